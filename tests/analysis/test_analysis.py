import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    DT,
    KINDS,
    LAWS,
    PAPER,
    close_lti_loop,
    make_example_design,
    make_paper_controller,
    measure_steady_state_peaks,
)

import control_smc as smc


def test_mm1_has_published_disk_margin():
    result = smc.analyze(AIRCRAFT, make_paper_controller("MM1"))
    assert result.stable and result.disk_margin == pytest.approx(0.655, abs=5e-4)
    assert "0.655 (5.9 dB, 36 deg)" in str(result)


@pytest.mark.parametrize("kind", KINDS)
def test_gains_match_python_control(kind):
    plant, surface = make_example_design(kind)
    controller = smc.sliding_mode_controller(surface)
    result, block, sampled = smc.analyze(plant, controller), controller.to_ss(), plant.sample(controller.dt)
    disturbance_to_y, noise_to_u = close_lti_loop(plant, controller), ct.feedback(block, sampled, sign=1)
    frequencies = np.geomspace(1e-3, np.pi, 1000) / controller.dt
    assert result.disk_margin == pytest.approx(ct.disk_margins(-block * sampled, frequencies)[0], rel=1e-3)
    assert result.disturbance_gain == pytest.approx(ct.linfnorm(disturbance_to_y)[0], rel=1e-4)
    assert result.peak_noise_gain == pytest.approx(ct.linfnorm(noise_to_u)[0], rel=1e-4)
    impulses = ct.impulse_response(noise_to_u, controller.dt * np.arange(2000)).y * controller.dt
    assert result.noise_gain == pytest.approx(np.sqrt((impulses**2).sum()), rel=1e-4)
    assert abs(result.poles[0]) == pytest.approx(abs(disturbance_to_y.poles()).max())


def test_delay_margin_separates_stable_from_unstable_delays():
    plant, compute_disturbance_gain = ct.tf([1], [1, 1, 0]), ct.tf([-2], [1], 0.02)
    samples = int(smc.analyze(plant, compute_disturbance_gain).delay_margin / 0.02)
    stable = [
        smc.analyze(plant, compute_disturbance_gain * ct.tf([1], [1] + [0] * delay, 0.02)).stable
        for delay in (samples, samples + 1)
    ]
    assert samples > 10 and stable == [True, False]


def test_unstable_loop_has_zero_margins():
    result = smc.analyze(AIRCRAFT, make_paper_controller("MM1", 0.65, check=False))
    assert (result.stable, result.disk_margin, result.delay_margin, result.noise_gain) == (
        False,
        0,
        0,
        np.inf,
    )
    with pytest.raises(smc.DesignError, match="unstable"):
        result.plot()


@pytest.mark.parametrize("name", ["M1", "MM1"])
def test_layer_bound_holds_and_is_tight(name):
    bound = smc.analyze(AIRCRAFT, make_paper_controller(name), disturbance_rate=0.5).layer_bound
    assert 0.8 * bound < measure_steady_state_peaks(AIRCRAFT, make_paper_controller(name))[0] <= bound


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_triangle_wave_disturbance_approaches_layer_bound(kind, order):
    plant, surface = make_example_design(kind)
    controller = smc.sliding_mode_controller(surface, predictor_order=order)
    layers = []
    for half_period in controller.dt * np.array([2, 5, 10, 20, 50]):
        run = smc.sampled_response(
            plant,
            controller,
            2000 * controller.dt,
            disturbance=lambda t, half_period=half_period: (
                [abs(t % (2 * half_period) - half_period)] * plant.ninputs
            ),
        )
        layers.append(abs(run.sliding[..., 1500:]).max())
    bound = smc.analyze(plant, controller, disturbance_rate=1).layer_bound
    assert 0.5 * bound < max(layers) <= bound


def test_unsupported_controllers_raise_design_error():
    with pytest.raises(smc.DesignError, match="no sliding variable"):
        smc.analyze(AIRCRAFT, smc.lqr_baseline(AIRCRAFT, DT), disturbance_rate=1)
    with pytest.raises(smc.DesignError, match="nonlinear block"):
        smc.analyze(AIRCRAFT, ct.nlsys(None, lambda t, x, y, _: -y[:2], inputs=3, outputs=2, dt=DT))


@pytest.mark.parametrize("name, period", [("M1", 0.775), ("M2", 0.562), ("MM1", 0.623), ("MM2", 0.495)])
def test_max_sampling_period_is_stability_boundary(name, period):
    max_period = smc.max_sampling_period(PAPER, **LAWS[name])
    assert max_period == pytest.approx(period, abs=1e-3)
    radii = [
        abs(
            close_lti_loop(AIRCRAFT, make_paper_controller(name, factor * max_period, check=False)).poles()
        ).max()
        for factor in (0.999, 1.001)
    ]
    assert radii[0] < 1 < radii[1]


@pytest.mark.parametrize("lost", [None, [0, 1]])
def test_disturbance_gain_includes_feedforward(lost):
    model = ct.ss(-1, [[2, 0, 6]], 1, 0, inputs=["valve", "idle", "load"], outputs="level")
    plant = smc.Plant(model, inputs=["valve"])

    def compute_disturbance_gain(feedforward):
        block = ct.ss([], [], [], [[-1, feedforward]], 0.01, inputs=["level", "load"], outputs="valve")
        return smc.analyze(plant, block, lost=lost).disturbance_gain

    # In steady state, 3 level = (6 + 2 feedforward) load.
    assert [compute_disturbance_gain(0), compute_disturbance_gain(-2)] == pytest.approx([2, 2 / 3], rel=1e-3)
