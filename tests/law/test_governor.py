"""Large setpoint changes under input limits, rate limits and output limits."""

import control as ct
import numpy as np
import pytest
from constrained_plants import (
    OVEN,
    SERVO,
    build_integrator_chain,
    build_servo_controller,
    build_tracking_controller,
    design_servo_surface,
    measure_settling_time,
    simulate_loop,
)
from support import (
    AIRCRAFT,
    DT,
    PAPER,
    X0,
    assert_close,
    build_controller,
    call_without_warnings,
    design_surface,
)

import control_smc as smc


@pytest.mark.parametrize("distance, gain, force", [(3, 1, 1), (400, 1, 1), (-2e-7, 1e-12, 5e3)])
def test_double_integrator_settles_within_150_percent_of_minimum_time(distance, gain, force):
    min_time, mass = 2 * np.sqrt(abs(distance) / (gain * force)), build_integrator_chain(2, gain)
    run = smc.sampled_response(
        mass, build_tracking_controller(mass, 1, 0.02, limits=force), 3 * min_time, reference=distance
    )
    assert (run.y[0] / distance).max() < 1.005 and abs(run.u).max() < 0.95 * force
    assert min_time * 0.85 < measure_settling_time(run, distance) < 1.5 * min_time + 1


@pytest.mark.parametrize("overload", [0, 3])
def test_triple_integrator_converges_after_large_step_and_overload(overload):
    chain = build_integrator_chain(3)
    signals = {"reference": 50, "disturbance": lambda t: overload * ((t > 1) & (t < 3))}
    run = smc.sampled_response(chain, build_tracking_controller(chain, 2, 0.04, limits=1), 90, **signals)
    assert run.y[0, -1] == pytest.approx(50) and (overload or run.y[0].max() < 50.1)


def test_inactive_constraints_do_not_change_the_input():
    bounds = {"limits": 24, "rate_limit": 5000, "output_limits": {"speed": (-99, 99)}}
    signals = {"reference": lambda t: np.where(t < 1, 1, -0.5), "disturbance": lambda t: 1.0 * (t > 0.5)}
    unconstrained, bounded = (
        smc.sampled_response(SERVO, variant, 2, **signals)
        for variant in (build_servo_controller(), build_servo_controller(**bounds))
    )
    assert_close(bounded.u, unconstrained.u)
    assert unconstrained.governed_reference is None
    assert_close(bounded.governed_reference, signals["reference"](unconstrained.t))


@pytest.mark.parametrize("load", [0, -1.5])
def test_rate_and_output_limits_hold_under_constant_disturbance(load):
    controller = build_servo_controller(
        limits=24, delay=1, rate_limit=80, output_limits={"speed": (-40, 70), 2: (-5, 5)}
    )
    r = {"reference": lambda t: np.select([t < 1, t < 6], [0, 200], 100)}
    run = smc.sampled_response(SERVO, controller, 11, disturbance=load, **r)
    _, speed, amps = run.y[:, run.t > 1]
    assert 68 < speed.max() < 70.7 and -40.4 < speed.min() < -39 and 4.8 < abs(amps).max() < 5.05
    assert abs(np.diff(run.u, prepend=0)).max() <= 80 * 0.004 * (1 + 1e-12)
    assert run.y[0].max() < 200.5 and run.y[0, -1] == pytest.approx(100, abs=1e-3)


def test_feasible_setpoint_is_reached_and_infeasible_one_causes_no_windup():
    controller = build_tracking_controller(OVEN, 100, 1, limits=(0, 100))
    r = {"reference": lambda t: np.select([t < 700, t < 3000], [0.8 * 88.5, 500], 40)}
    y = smc.sampled_response(OVEN, controller, 3200, disturbance=-10, **r).y[0]
    assert y[699] == pytest.approx(0.8 * 88.5, abs=1e-3) and y[2999] == pytest.approx(0.8 * 90, abs=1e-3)
    assert abs(y[3120:] - 40).max() < 0.02 * 32


def test_late_disturbance_rolls_reference_back_within_output_limit():
    plant = ct.ss(-np.eye(2), [[1, 0], [1, 1]], np.eye(2), 0)
    controller = build_tracking_controller(
        smc.Plant(plant, inputs=[0]), 2, 0.04, output_limits={1: (-np.inf, 5)}
    )
    run = smc.sampled_response(
        smc.Plant(plant, inputs=[0]), controller, 30, reference=4, disturbance=lambda t: 3.0 * (t > 5)
    )
    np.testing.assert_allclose(run.y[:, -1], [2, 5], atol=1e-3)


@pytest.mark.parametrize("gain", [1, 0.95, 0.8])
def test_unstable_plant_keeps_input_reserve_at_equilibrium(gain):
    controller = build_tracking_controller(ct.ss(2, 1, 1, 0), 1, 0.01, limits=4)
    run = smc.sampled_response(ct.ss(2, gain, 1, 0), controller, 16, reference=lambda t: 9.0 * (t < 8))
    assert run.y[0, 799] == pytest.approx(2 * 0.9 * gain, rel=0.02) and abs(run.y[0, -1]) < 1e-3


def test_unstable_plant_does_not_saturate_during_full_range_reversal():
    inverted_pendulum = ct.ss(ct.tf(1, [1, 0, -1]))
    r = {"reference": lambda t: np.where(t < 30, 5, -5)}
    run = smc.sampled_response(
        inverted_pendulum, build_tracking_controller(inverted_pendulum, 1, 1 / 60, limits=1), 60, **r
    )
    assert abs(run.u).max() < 0.995 and run.y[0, -1] < -0.89


def test_saturated_axis_does_not_delay_decoupled_axis():
    axes = ct.append(build_integrator_chain(2), ct.ss(-1, 1, 1, 0))
    run = smc.sampled_response(
        axes, build_tracking_controller(axes, 2, 0.05, [0, 2], limits=1), 14, reference=[8, 5]
    )
    np.testing.assert_allclose(run.y[[0, 2], -1], [8, 1], atol=1e-3)
    assert run.y[0].max() < 1.02 * 8


def test_norm_limit_is_reached_and_holds_with_rate_limit():
    windings = ct.ss([[-80, 400], [-400, -80]], 50 * np.eye(2), np.eye(2), 0)
    max_current = 100 * 50 / np.hypot(80, 400)
    controller = build_tracking_controller(
        windings, 0.02, 4e-4, [0, 1], limits=smc.NormLimit(100), rate_limit=[2e4, 1e4]
    )
    signals = {"reference": lambda t: [0 * t, np.where(t < 0.15, 0.99 * max_current, 90)]}
    run = smc.sampled_response(
        windings, controller, 0.3, disturbance=lambda t: [0, 60 * (t > 0.27)], **signals
    )
    np.testing.assert_allclose(
        run.y[:, [370, 670]].T, [[0, 0.99 * max_current], [0, max_current]], atol=0.01 * max_current
    )
    assert np.linalg.norm(run.u, axis=0).max() <= 100 * (1 + 1e-12)
    assert (abs(np.diff(run.u)).max(axis=1) <= np.array([8, 4]) * (1 + 1e-12)).all()


@pytest.mark.parametrize("limits", [None, 24])
def test_reported_saturation_causes_no_windup(limits):
    step, actual, distance = build_servo_controller(limits=limits, delay=1).stepper(), np.zeros(1), 100

    def apply_saturated_step(k, y):
        actual[:] = np.clip(step(y, distance, applied=actual), -2, 2)
        return actual

    angle = simulate_loop(SERVO, 0.004, apply_saturated_step, 1500)[0][0]
    assert angle.max() < 1.1 * distance and abs(angle[-200:] / distance - 1).max() < 0.01


@pytest.mark.parametrize(
    "build_controller",
    [
        lambda **rate: build_controller(PAPER, DT, beta=3, **rate),
        lambda **rate: call_without_warnings(smc.lqr_baseline, AIRCRAFT, DT, Q=1, **rate),
        lambda **rate: call_without_warnings(
            smc.lqr_baseline, AIRCRAFT, DT, kind="lqg-dob", limits=2, **rate
        ),
    ],
)
def test_regulators_and_baselines_satisfy_rate_limit(build_controller):
    run = smc.sampled_response(AIRCRAFT, build_controller(rate_limit=[30, 20]), 40, X0 / 4)
    assert_close(abs(np.diff(run.u, prepend=0)).max(axis=1), [0.3, 0.2])
    assert abs(run.x[:, -1]).max() < 1e-2


def test_baselines_satisfy_output_limits_with_reference_model():
    options = {"track": [0], "limits": 24, "output_limits": {"speed": (-50, 50)}}
    pid = ct.tf([0.4, 8, 20], [1, 0])
    for build_baseline in (
        lambda **extra_options: smc.lqr_baseline(
            SERVO, 0.004, [99, 0, 0, 999], kind="lqi", **options, **extra_options
        ),
        lambda **extra_options: smc.classical_baseline(pid, 0.004, sys=SERVO, **options, **extra_options),
    ):
        with pytest.raises(smc.DesignError, match=r"reference_model=ReferenceModel\(Q, R\)"):
            build_baseline()
        run = smc.sampled_response(
            SERVO, build_baseline(reference_model=smc.ReferenceModel(1, 0.1)), 4, reference=100
        )
        assert 49 < run.y[1].max() < 50.5 and run.y[0, -1] == pytest.approx(100, abs=0.01)


def test_output_limits_with_poles_require_settling_time():
    request, bounds = {"track": [0], "poles": [-15, -20, -25]}, {"output_limits": {1: (-30, 30)}}
    with pytest.raises(smc.DesignError, match="pass settling_time"):
        build_controller(design_surface(SERVO, **request), 0.002, **bounds)
    controller = build_controller(design_surface(SERVO, settling_time=0.5, **request), 0.002, **bounds)
    assert smc.sampled_response(SERVO, controller, 2, reference=30).y[1].max() < 30.3


def test_plot_shows_limits_and_governed_reference():
    controller = build_servo_controller(limits=24, output_limits={"speed": (-40, 70)})
    plot = smc.sampled_response(SERVO, controller, 2, reference=60).plot(error=True)
    assert {"governed reference", "limit", "reference"} <= {
        text.get_text() for text in plot.legend.get_texts()
    }
    assert {line.get_ydata()[0] for line in plot.axes[1, 0].lines} >= {-40, 70}
    assert plot.axes[3, 0].get_ylabel() == "angle - r" and plot.lines[3, 0][0].get_ydata()[0] == -60
    assert "keeps speed from -40 to 70" in repr(controller)
    with pytest.raises(smc.DesignError, match="requires a reference"):
        smc.sampled_response(SERVO, controller, 1).plot(error=True)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"rate_limit": 0}, "one positive number"),
        ({"rate_limit": (-3, 3)}, "maximum absolute change"),
        ({"rate_limit": [1, 2]}, "rate_limit has 2 values"),
        ({"rate_limit": np.nan}, "NaN"),
        ({"output_limits": (-1, 1)}, "a dict"),
        ({"output_limits": {"torque": (-1, 1)}}, "not an output"),
        ({"output_limits": {1: (1, -1)}}, "lower below upper"),
        ({"output_limits": {1: 5}}, r"\(lower, upper\)"),
        ({"output_limits": {1: (-1, 1), "speed": (-2, 2)}}, "twice"),
        ({"output_limits": {0: (-1, 1)}, "wrap": {0: 6}}, "has no bounds"),
        ({"wrap": {0: 0}}, "positive"),
        ({"wrap": 6.28}, "a dict"),
        ({"reference_order": 7}, "from 0 to 6"),
        ({"reference_model": smc.ReferenceModel(1, 1)}, "specify only one"),
    ],
)
def test_invalid_constraint_options_raise(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.sliding_mode_controller(design_servo_surface(), 0.004, **options)


@pytest.mark.parametrize(
    "plant, request_, options, message",
    [
        (SERVO, {}, {"output_limits": {1: (-1, 1)}}, r"track=\[...\]"),
        (SERVO, {"track": [0], "frequencies": [0, 0]}, {"output_limits": {1: (-1, 1)}}, "ramps and sines"),
        (SERVO, {}, {"reference_order": 1}, r"track=\[...\]"),
        (SERVO, {"track": [1], "frequencies": [9]}, {"reference_order": 1}, "add 0 to frequencies"),
        (
            ct.ss(-np.eye(2), [[1], [0]], np.eye(2), 0),
            {"track": [0]},
            {"output_limits": {1: (-1, 1)}},
            "no input affects",
        ),
    ],
)
def test_unsupported_constraints_raise(plant, request_, options, message):
    with pytest.raises(smc.DesignError, match=message):
        build_controller(design_surface(plant, **request_), **options)


def test_infinite_limits_are_dropped():
    controller = build_servo_controller(rate_limit=[np.inf], output_limits={0: (-np.inf, np.inf)})
    assert controller.rate_limit is None and not controller.output_limits


def test_monte_carlo_runs_match_single_simulations():
    tanks = smc.examples.quadruple_tank()
    controller = build_tracking_controller(tanks, 40, 2, [0, 1], limits=1)
    draws = {"runs": 17, "state_spread": 0.5, "keep_traces": True}
    for run in smc.monte_carlo(tanks, {"": controller}, 150, reference=[5, 0], **draws).responses[""][::8]:
        assert_close(
            smc.sampled_response(tanks, controller, 150, run.x[:, 0], reference=[5, 0]).u, run.u, 1e-7
        )


def test_constraints_independent_of_reference_add_no_governor():
    valves = ct.ss(-1, [[1, -1]], 1, 0)
    run = smc.sampled_response(
        valves, build_tracking_controller(valves, 2, 0.04, limits=(0, np.inf)), 6, reference=-50
    )
    assert (
        run.governed_reference is None and run.y[0, -1] == pytest.approx(-50, abs=0.01) and run.u.min() == 0
    )
    axes = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    controller = build_tracking_controller(axes, 2, 0.04, output_limits={1: (-1, 1)})
    assert smc.sampled_response(axes, controller, 6, reference=50).y[0, -1] == pytest.approx(50, abs=0.01)


def build_near_integrator(pole, gain=1):
    return ct.ss([[pole, gain], [0, -10]], [[0], [10]], [[1, 0]], 0)


@pytest.mark.parametrize("pole", [-1e-2, -1e-3])
@pytest.mark.parametrize("gain", [2, 3])
def test_gain_error_on_near_integrator_causes_little_overshoot(pole, gain):
    controller = build_tracking_controller(build_near_integrator(pole), 3, 0.02, limits=(-0.05, 1))
    y = smc.sampled_response(build_near_integrator(pole, gain), controller, 60, reference=5).y[0]
    assert y.max() < 1.1 * 5
    assert y[-1] == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize("pole", [1e-3, 1e-2, 0.1])
def test_unstable_plant_tracks_from_operating_point_near_limit(pole):
    controller = build_tracking_controller(build_near_integrator(pole), 3, 0.02, limits=(-0.05, 1))
    y = smc.sampled_response(build_near_integrator(pole), controller, 60, reference=0.3).y[0]
    assert y.max() < 1.05 * 0.3
    assert y[-1] == pytest.approx(0.3, rel=0.02)


# The manual allows 1% of the step.
@pytest.mark.parametrize("gain, max_output", [(1, 2.015), (1.1, 2.15)])
def test_inverse_response_output_can_leave_its_limit(gain, max_output):
    plant = ct.ss(ct.tf([-0.5, 1], [1, 2, 1]))
    controller = build_tracking_controller(plant, 5, 0.1, output_limits={0: (-2, 2)})
    run = smc.sampled_response(gain * plant, controller, 100, reference=lambda t: np.where(t < 40, 9, 0.5))
    assert run.y[0, 399] >= 1.98 and run.y.max() <= max_output
    assert abs(run.y[0, -1] - 0.5) < 1e-3


def test_minimum_phase_output_converges_to_its_limit():
    run = smc.sampled_response(
        OVEN, build_tracking_controller(OVEN, 150, 2, output_limits={0: (-5, 60)}), 900, reference=80
    )
    assert abs(run.y[0, -1] - 60) < 0.02


@pytest.mark.parametrize("step", [0.5, -0.5])
def test_output_on_limit_does_not_block_coupled_output(step):
    tanks = smc.examples.quadruple_tank(minimum_phase=False)
    controller = build_tracking_controller(tanks, 500, 10, [0, 1], output_limits={0: (-1, 1)})
    run = smc.sampled_response(tanks, controller, 12000, reference=lambda t: [3, step * (t > 4000)])
    np.testing.assert_allclose(run.y[:2, -1], [1, step], atol=0.006)
    assert run.y[0].max() < 1.005


@pytest.mark.parametrize("rate_limit, duration", [([4, 0.3], 5), ([6, 0.6], 3), ([8, 0.8], 2)])
def test_rate_limited_reversal_moves_no_coupled_output_past_its_setpoint(rate_limit, duration):
    """The second input is much slower, so an overshoot of the first output would speed up the second."""
    A = np.diag([-1, -0.4, -5, -3]) + np.eye(4, k=2)
    plant = ct.ss(A, [[0, 0], [0, 0], [1, 0.4], [-0.2, 1]], np.eye(2, 4), 0)
    controller = build_tracking_controller(plant, 2, 0.05, [0, 1], rate_limit=rate_limit)
    times, amplitudes = 0.05 * np.arange(400), np.array([[1], [-0.7]])
    pulse = np.sin(np.pi * np.minimum(times / duration, 1)) ** 2
    y = smc.sampled_response(plant, controller, times, reference=amplitudes * pulse).y
    assert (y / amplitudes).min() > -0.03
    assert abs(y[:, -1]).max() < 1e-3
