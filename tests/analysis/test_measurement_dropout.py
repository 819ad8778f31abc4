"""`analyze` with a periodic dropout pattern, against an explicit loop around the stepper."""

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.analysis.measurement_dropout import analyze_periodic_loop
from control_smc.blocks.wiring import connect_controller
from control_smc.plant.description import get_linear_model

DT = 0.05
TROLLEY = ct.ss([[0, 1], [0, -0.3]], [[0], [2]], np.eye(2), 0, outputs=["position", "speed"])
TWO_INPUT_PLANT = ct.ss([[-1, 0.4], [-2, -0.5]], [[1, 0.5], [-0.4, 2]], np.eye(2), 0)


def make_dropout_pattern(period):
    """Return the dropout pattern of a sensor that is read once per `period` samples."""
    return np.arange(period) > 0


@pytest.fixture(scope="module")
def controller():
    return smc.sliding_mode_controller(smc.output_sliding_surface(TROLLEY, track=[0], settling_time=2), DT)


def simulate_explicit_loop(plant, controller, lost, noise, disturbance):
    """Return u and y, with one row per sample. `lost` has one row per output."""
    (A, B, C, _), step, x, rows = ct.ssdata(plant.sample(DT)), controller.stepper(), np.zeros(2), []
    step.reset(np.zeros(2), np.zeros(plant.ninputs))
    for k in range(len(noise)):
        y, dropout_mask = C @ x, [row[k % len(row)] for row in lost]
        measurement = [
            None if missing else value for missing, value in zip(dropout_mask, y + noise[k], strict=True)
        ]
        u = step(None if all(dropout_mask) else measurement)
        rows.append(np.r_[u, y])
        x = A @ x + B @ (u + disturbance[k])
    return np.array(rows)


def compute_impulse_responses(controller, lost, period, sample_count):
    """Return the impulse responses from noise and input disturbance: (signal, time, source, start)."""
    responses = np.zeros((3, sample_count, 3, sample_count))
    for source, start in np.ndindex(3, period):
        pulse = np.zeros((sample_count, 3))
        pulse[start, source] = 1
        response = simulate_explicit_loop(TROLLEY, controller, lost, pulse[:, :2], pulse[:, 2:]).T
        for shift in range(0, sample_count - start, period):
            responses[:, shift:, source, start + shift] = response[:, : sample_count - shift]
    return responses


@pytest.mark.parametrize(
    "lost", [[make_dropout_pattern(4), [0]], [make_dropout_pattern(2), [0, 0, 0, 1]], [[0, 0, 0, 1]] * 2]
)
def test_gains_match_explicit_loop(controller, lost):
    result = smc.analyze(TROLLEY, controller, lost=dict(zip(TROLLEY.output_labels, lost, strict=True)))
    impulse_responses = compute_impulse_responses(controller, lost, 4, 400)

    # The gain over a finite run is slightly below the infinite-horizon peak gain.
    def approximate_peak_gain(responses):
        return pytest.approx(np.linalg.norm(responses.reshape(400 * len(responses), -1), 2), rel=0.015)

    assert result.noise_gain == pytest.approx(np.linalg.norm(impulse_responses[0, :, :2, :4]) / 2)
    assert result.peak_noise_gain == approximate_peak_gain(impulse_responses[:1, :, :2])
    assert result.disturbance_gain == approximate_peak_gain(impulse_responses[1:, :, 2])
    assert 1 / result.disk_margin == approximate_peak_gain(impulse_responses[:1, :, 2] + np.eye(400) / 2)
    assert DT / result.delay_margin == approximate_peak_gain(
        np.diff(impulse_responses[:1, :, 2], axis=1, prepend=0)
    )


def measure_growth_factor(plant, controller, lost):
    """Return the growth factor per sample, measured over 20 periods of the pattern."""
    period = len(lost[0])
    disturbance = np.eye(40 * period, plant.ninputs)
    norms = np.linalg.norm(
        simulate_explicit_loop(plant, controller, lost, np.zeros((len(disturbance), 2)), disturbance), axis=1
    )
    peaks = norms.reshape(40, period).max(axis=1)
    return (peaks[-5:].max() / peaks[15:20].max()) ** (1 / (20 * period))


def test_slow_sensor_instability_matches_simulated_growth_rate(controller):
    result = smc.analyze(TROLLEY, controller, lost=make_dropout_pattern(30))
    assert smc.analyze(TROLLEY, controller).stable and not result.stable
    assert abs(result.poles[0]) == pytest.approx(
        measure_growth_factor(TROLLEY, controller, [make_dropout_pattern(30)] * 2), rel=2e-3
    )
    assert "UNSTABLE" in str(result) and "repeats every 30" in str(result)


def test_loop_is_stable_at_reported_gain_margin(controller):
    result = smc.analyze(TROLLEY, controller, lost=make_dropout_pattern(6))
    assert result.disk_margin < 0.9 * smc.analyze(TROLLEY, controller).disk_margin
    for gain in (result.gain_margin, 1 / result.gain_margin):
        assert measure_growth_factor(gain * TROLLEY, controller, [make_dropout_pattern(6)] * 2) < 1


def test_empty_dropout_pattern_matches_time_invariant_analysis(controller):
    plant, expected = get_linear_model(TROLLEY), smc.analyze(TROLLEY, controller)
    wiring = connect_controller(plant, controller)
    result = analyze_periodic_loop(plant, wiring, wiring.law.unconstrained, "near", np.zeros((2, 3), bool))
    for metric in ("disk_margin", "noise_gain", "peak_noise_gain", "disturbance_gain"):
        assert getattr(result, metric) == pytest.approx(getattr(expected, metric), rel=1e-3)
    assert 0.5 * expected.delay_margin < result.delay_margin <= expected.delay_margin
    assert str(smc.analyze(TROLLEY, controller, lost=[False])) == str(expected)


def test_margin_is_invariant_to_units_and_signal_order():
    gain = -ct.ss(np.eye(2), DT * np.eye(2), [[1, 0.3], [0.2, 1]], [[1, 0], [0.5, 1]], DT)
    units, lost = np.diag([1e4, 1e-2]), {"y[0]": make_dropout_pattern(3)}
    margin = smc.analyze(TWO_INPUT_PLANT, gain, lost=lost).disk_margin
    assert smc.analyze(
        TWO_INPUT_PLANT * units, np.linalg.inv(units) * gain, lost=lost
    ).disk_margin == pytest.approx(margin, rel=0.01)
    permuted = ct.ss(gain.A, gain.B[:, ::-1], gain.C, gain.D[:, ::-1], DT, inputs=["y[1]", "y[0]"])
    assert smc.analyze(TWO_INPUT_PLANT, permuted, lost=lost).disk_margin == pytest.approx(margin)
    assert smc.analyze(
        TWO_INPUT_PLANT, gain, lost={"y[1]": make_dropout_pattern(3)}
    ).disk_margin != pytest.approx(margin, rel=1e-3)


def test_worst_case_search_uses_dropout_pattern(controller):
    plants, lost = [TROLLEY, 0.6 * TROLLEY, 1.5 * TROLLEY], [make_dropout_pattern(5), [0] * 5]
    plants = [ct.ss(plant_instance, outputs=TROLLEY.output_labels) for plant_instance in plants]
    margins = [smc.analyze(plant_instance, controller, lost=lost).disk_margin for plant_instance in plants]
    result = smc.analyze(smc.UncertainPlant(plants), controller, lost=lost)
    assert (result.disk_margin, result.worst) == (min(margins), {"index": np.argmin(margins)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lost": lambda t: t > 1}, "period is unknown"),
        ({"lost": 10}, "not a pattern"),
        ({"lost": []}, "not a pattern"),
        ({"lost": np.ones((3, 4))}, "not a pattern"),
        ({"lost": {"positon": [0, 1]}}, "not among"),
        (
            {"lost": {"position": make_dropout_pattern(23), "speed": make_dropout_pattern(29)}},
            "repeats after 667 samples",
        ),
        ({"lost": [0, 1], "disturbance_rate": 1}, "needs every sample"),
    ],
)
def test_invalid_dropout_pattern_raises_design_error(controller, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.analyze(TROLLEY, controller, **options)


def test_dropouts_reject_frequency_plot_and_state_feedback(controller):
    with pytest.raises(smc.DesignError, match="no frequency response"):
        smc.analyze(TROLLEY, controller, lost={"position": make_dropout_pattern(2)}).plot()
    with pytest.raises(smc.DesignError, match="reads the state"):
        smc.analyze(TROLLEY, smc.lqr_baseline(TROLLEY, DT), lost={"position": make_dropout_pattern(2)})
