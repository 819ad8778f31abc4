"""Settling times, reference models and tracked frequencies."""

import re

import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    PLANTS,
    build_controller,
    call_without_warnings,
    design_surface,
    measure_step_response,
    rescale_units,
)

import control_smc as smc

SLOW_ZERO = ct.ss(ct.tf([4, 0.2], [1, 1, 2, 0]))
NONMINIMUM_PHASE = ct.ss(ct.tf([-1, 1], [1, 3, 2]))
STEPS = {
    "aircraft": (AIRCRAFT, 2, 2),
    "pendulum": (PLANTS["compensator"], 0, 3),
    "drive": (PLANTS["observer"], 0, 0.3),
    "drive in odd units": (rescale_units(PLANTS["observer"], np.random.default_rng(0)), 0, 0.1),
    "slow zero": (SLOW_ZERO, 0, 3),
    "unstable zero": (NONMINIMUM_PHASE, 0, 6),
    "far faster than the plant": (ct.tf(1, [100, 1]), 0, 0.5),
    "far slower than the plant": (ct.tf(1e4, [1, 150, 1e4]), 0, 20),
    "discrete": (ct.tf(1, [1, 1, 0]).sample(0.05), 0, 2),
    "dead time": (smc.Plant(ct.tf(2, [10, 1]), dead_time=3.3, dt=0.5), 0, 20),
}


@pytest.mark.parametrize("name", STEPS)
def test_step_meets_settling_time_with_margin(name):
    plant, output, settling_time = STEPS[name]
    controller = smc.sliding_mode_controller(
        design_surface(plant, track=[output], settling_time=settling_time)
    )
    settling, overshoot = measure_step_response(plant, controller, 4 * settling_time, output)
    assert settling_time / 2 <= settling <= settling_time and overshoot <= 5
    assert smc.analyze(plant, controller).disk_margin > 0.3


@pytest.mark.parametrize("output", [0, 1])
def test_step_has_low_cross_coupling(output):
    tank = smc.examples.quadruple_tank()
    controller = smc.sliding_mode_controller(
        smc.output_sliding_surface(tank, track=[0, 1], settling_time=30), 1
    )
    assert measure_step_response(tank, controller, 200, output, np.eye(2)[output])[0] <= 30
    assert (
        abs(smc.sampled_response(tank, controller, 200, reference=np.eye(2)[output]).y[1 - output]).max()
        < 0.03
    )


@pytest.mark.parametrize(
    "plant, settling_time", [(PLANTS["compensator"], 2), (PLANTS["observer"], 0.3), (SLOW_ZERO, 5)]
)
def test_regulator_outputs_decay_within_settling_time(plant, settling_time):
    controller = build_controller(design_surface(plant, settling_time=settling_time))
    for x0 in np.eye(plant.nstates):
        run = smc.sampled_response(plant, controller, 3 * settling_time, x0)
        assert abs(run.y[:, run.t >= settling_time]).max() <= 0.03 * abs(run.y).max()


@pytest.mark.parametrize(
    "plant, options, cause",
    [
        (NONMINIMUM_PHASE, {"track": [0], "settling_time": 0.01}, "unstable zeros at 1"),
        (STEPS["dead time"][0], {"track": [0], "settling_time": 2}, "dead time of"),
        (STEPS["dead time"][0], {"settling_time": 2}, "dead time of"),
        (STEPS["discrete"][0], {"track": [0], "settling_time": 0.06}, "plant's dt of 0.05"),
    ],
)
def test_infeasible_settling_time_error_suggests_feasible_time(plant, options, cause):
    with pytest.raises(smc.DesignError, match=cause) as caught:
        design_surface(plant, **options)
    suggested_time = float(re.search(r"settling_time=(\S+) can be met", str(caught.value))[1])
    controller = build_controller(design_surface(plant, **options | {"settling_time": suggested_time}))
    assert (
        "track" not in options
        or measure_step_response(plant, controller, 4 * suggested_time)[0] <= suggested_time
    )


def build_gravity_arm():
    """Return an arm with only an angle sensor, linearised horizontally, where gravity has zero stiffness."""

    def compute_derivative(t, x, u, params):
        return [x[1], (u[0] - 0.05 * x[1] - 4.9 * np.cos(x[0])) / 0.25]

    model = ct.nlsys(compute_derivative, lambda t, x, u, params: x[:1], states=2, inputs=1, outputs=1)
    return smc.Plant(model, operating_point=([0, 0], [4.9]))


@pytest.mark.parametrize("feedback", [{"poles": [-25, -30]}, {"Q": [1e3, 1, 3e5]}])
def test_high_gain_feedback_with_slow_model_rejects_gravity(feedback):
    arm = build_gravity_arm()
    timed, untimed = (
        build_controller(design_surface(arm, track=[0], **feedback, **time))
        for time in ({"settling_time": 1}, {})
    )
    assert (timed.dt, timed.beta, timed.predictor_bandwidth) == (untimed.dt, untimed.beta, None)
    np.testing.assert_array_equal(timed.surface.H, untimed.surface.H)
    settling, overshoot = measure_step_response(arm, timed, 3)
    assert 0.6 < settling <= 1 and overshoot < 5
    assert build_controller(timed.surface, 0.001).beta == untimed.beta


def test_slow_poles_with_short_settling_time_get_sufficient_sampling_rate():
    motor = ct.tf(1, [1, 1, 0])
    controller = build_controller(design_surface(motor, [-0.5, -0.6], track=[0], settling_time=0.1))
    assert measure_step_response(motor, controller, 2)[0] <= 0.1


def test_regulator_poles_meet_settling_time():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    run = smc.sampled_response(
        plant, build_controller(design_surface(plant, [-5], settling_time=1.5)), 5, [1, 0]
    )
    assert abs(run.y[:, run.t >= 1.5]).max() < 0.02 * abs(run.y).max()


def test_settling_time_error_names_dt_and_delay():
    lag = ct.tf(1, [1, 1])
    surface = design_surface(lag, track=[0], settling_time=1)
    assert measure_step_response(lag, smc.sliding_mode_controller(surface, 0.05, delay=4), 4)[0] <= 1
    with pytest.raises(smc.DesignError, match="dt = 0.1 and a delay of 10 samples; settling_time=1.. can"):
        build_controller(design_surface(lag, track=[0], settling_time=1, kind="observer"), 0.1, delay=10)
    with pytest.warns(smc.DesignWarning, match="cannot be met"):
        smc.sliding_mode_controller(
            design_surface(lag, track=[0], settling_time=1, kind="observer"), 0.1, delay=10, check=False
        )
    with pytest.raises(smc.DesignError, match="settling_time=1 is missed"):
        smc.sliding_mode_controller(design_surface(lag, settling_time=1), beta=0.5)


def test_large_undershoot_warns():
    plant = ct.tf([-1, 1], [1, 20, 100])
    with pytest.warns(
        smc.DesignWarning, match="undershoots by .*, because of the unstable zeros at 1"
    ) as caught:
        surface = smc.output_sliding_surface(plant, track=[0], settling_time=3, kind="observer")
    reported = float(str(caught[0].message).split("undershoots by ")[1].split("%")[0]) / 100
    assert -smc.sampled_response(plant, build_controller(surface), 3, reference=1).y.min() == pytest.approx(
        reported, rel=0.05
    )


def test_default_model_cancels_slow_zero_and_reports_settling_time():
    surface = design_surface(SLOW_ZERO, track=[0])
    settling, overshoot = measure_step_response(SLOW_ZERO, build_controller(surface), 200)
    assert overshoot < 5 and 0.5 < settling / surface.settling_time < 1.5
    assert f"settles in about {surface.settling_time:.2g} s; settling_time=" in repr(surface)


@pytest.mark.parametrize("request_", [{}, {"track": [0]}, {"track": [0], "settling_time": 14}])
@pytest.mark.parametrize("order", [1, 2, 5])
def test_pade_design_has_margin_on_exact_delay(order, request_):
    lag = ct.tf(3, [8, 1])
    controller = build_controller(design_surface(lag * ct.tf(*ct.pade(2, order)), **request_))
    assert smc.analyze(smc.Plant(lag, dead_time=2, dt=controller.dt), controller).disk_margin > 0.3


@pytest.mark.parametrize("factor", [0.85, 1.15])
def test_default_quadruple_integrator_design_tolerates_gain_error(factor):
    chain = ct.tf(1, [1, 0, 0, 0, 0])
    assert smc.analyze(factor * chain, build_controller(design_surface(chain, track=[0]))).stable


@pytest.mark.parametrize("kind", ["static", "observer", "explicit", "lqi"])
@pytest.mark.parametrize(
    "frequencies, signal",
    [
        ([0, 0], lambda t: 0.01 * t - 1),
        ([3], lambda t: np.sin(3 * t)),
        ([0, 2, 6], lambda t: 1 + np.sin(2 * t) + np.cos(6 * t) / 9),
    ],
)
def test_internal_model_tracks_exactly_with_model_error_limits_and_delay(frequencies, signal, kind):
    plant, actuator_options = ct.ss([[-1, 2], [-1, -3]], [[0], [4]], np.eye(2), 0), {"limits": 5, "delay": 2}
    tracking = {"track": [0], "frequencies": frequencies}
    if kind == "lqi":
        controller = call_without_warnings(
            smc.lqr_baseline, plant, 0.01, kind=kind, **tracking, **actuator_options
        )
    else:
        options = {"Q": 1} if kind == "explicit" else {"kind": kind}
        controller = build_controller(design_surface(plant, **tracking, **options), 0.01, **actuator_options)
    perturbed = ct.ss(1.1 * plant.A, 0.85 * plant.B, plant.C, 0)
    run = smc.sampled_response(perturbed, controller, 100, [-60, 0], reference=signal, disturbance=signal)
    assert abs(run.u).max() == 5 and abs(run.y[0] - signal(run.t))[-300:].max() < 1e-6


@pytest.mark.parametrize(
    "plant, options, message",
    [
        (SLOW_ZERO, {"frequencies": [1]}, "specify track"),
        (SLOW_ZERO, {"track": [0], "frequencies": [-1]}, "non-negative"),
        (SLOW_ZERO, {"track": [0], "frequencies": np.arange(51)}, "at most 50"),
        (SLOW_ZERO.sample(0.1), {"track": [0], "frequencies": [40]}, "Nyquist"),
        (ct.tf([1, 0, 4], [1, 3, 3, 1]), {"track": [0], "frequencies": [2]}, "zero at 2 rad/s"),
        (ct.ss(-1, 1, 1, 0, inputs=["r[0]"]), {"track": [0]}, "needed for a reference"),
        (SLOW_ZERO, {"settling_time": 0}, "positive"),
        (SLOW_ZERO, {"settling_time": 1, "Q": 1}, "poles or Q alone set how fast the outputs decay"),
    ],
)
def test_invalid_specification_raises_design_error(plant, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant, **options)
