"""Gain scheduling, on a valve with a flow-dependent gain and on a plant with an exogenous parameter."""

import pickle
from functools import cache
from itertools import repeat

import control as ct
import numpy as np
import pytest
from constrained_plants import (
    build_tracking_controller,
    make_smooth_step,
    measure_settling_time,
    simulate_loop,
)
from support import assert_close, build_controller, call_without_warnings, design_surface

import control_smc as smc

FLOWS = np.geomspace(1, 30, 6)
VALVE = ct.nlsys(
    lambda t, x, u, params: [np.exp(x[1]) - x[0], 4 * (u[0] - x[1])],
    lambda t, x, u, params: x[:1],
    states=2,
    inputs="stem",
    outputs="flow",
)


def linearise_valve(flow):
    return smc.Plant(VALVE, operating_point=([flow, np.log(flow)], [np.log(flow)]))


@cache
def build_valve_schedule(flows=tuple(FLOWS), **options):
    controllers = [
        build_tracking_controller(linearise_valve(flow), 3, 0.05, limits=(-1, 4), **options) for flow in flows
    ]
    return smc.scheduled_controller(controllers, flows, by="flow")


def build_lag(gain):
    return ct.ss(-1, gain, 1, 0)


@cache
def build_exogenous_schedule():
    return smc.scheduled_controller(
        [build_tracking_controller(build_lag(gain), 2, 0.04) for gain in (4, 1, 2)], [4, 1, 2]
    )


@pytest.mark.parametrize("flow", [1.4, 8, 21])
def test_interpolated_controller_starts_bumplessly_and_settles(flow):
    start = [flow, np.log(flow)]
    run = smc.sampled_response(
        VALVE, build_valve_schedule(), 20, start, reference=lambda t: flow * (1 + 0.02 * (t >= 10))
    )
    assert abs(run.y[0, run.t < 10] / flow - 1).max() < 0.03
    info = run.step_info()
    assert info["SettlingTime"] < 1.15 * 3 and info["Overshoot"] < 5


def test_trajectory_across_range_respects_limits():
    trajectory = make_smooth_step(25, 20)
    controller = build_valve_schedule(reference_order=1, rate_limit=1, delay=1)
    run = smc.sampled_response(VALVE, controller, 25, [1, 0], reference=lambda t: 1 + trajectory(t))
    assert abs(run.y[0] / (1 + trajectory(run.t)) - 1).max() < 0.1 and abs(np.diff(run.u)).max() < 0.05


def test_unreachable_reference_causes_no_windup():
    run = smc.sampled_response(
        VALVE, build_valve_schedule(), 40, [1, 0], reference=lambda t: np.where(t < 30, 500, 25)
    )
    assert run.u.max() == 4 and run.y[0, 599] == pytest.approx(np.exp(4), rel=1e-3)
    assert abs(run.y[0, run.t > 36] - 25).max() < 0.5


@pytest.mark.parametrize("value, gain", [(-5, 1), (2, 2), (4, 4), (90, 4)])
def test_local_controller_applies_at_and_beyond_its_point(value, gain):
    local_result = smc.sampled_response(
        build_lag(3), build_tracking_controller(build_lag(gain), 2, 0.04), 3, reference=2, disturbance=1
    )
    run = smc.sampled_response(
        build_lag(3), build_exogenous_schedule(), 3, reference=2, disturbance=1, schedule=value
    )
    assert_close(run.u, local_result.u)


def test_mixed_controllers_switch_bumplessly():
    plant = ct.ss([[-1, 1], [0, -3]], [[0], [3]], np.eye(2), 0)
    shifted, options = smc.Plant(plant, operating_point=([2, 2], [2])), {"limits": (-9, 9), "delay": 1}
    controllers = [
        build_controller(design_surface(plant, track=[0], Q=1), 0.02, predictor_order=2, **options),
        build_tracking_controller(shifted, 3, 0.02, **options),
        call_without_warnings(smc.lqr_baseline, shifted, 0.02, kind="lqg-dob", track=[0], **options),
        smc.classical_baseline(ct.tf([1, 1], [1, 0]), 0.02, track=[0], sys=plant, **options),
    ]
    step = call_without_warnings(smc.scheduled_controller, controllers, range(4)).stepper()
    step.reset([5, 5], [4])
    values = np.random.default_rng(0).uniform(-1, 4, 60)
    y, u = simulate_loop(
        plant, 0.02, lambda k, y: step(None if k % 5 == 4 else y, 5, schedule=values[k]), 60, 5, disturbance=1
    )
    assert abs(u - 4).max() < 1e-8
    y, u = simulate_loop(
        plant, 0.02, lambda k, y: step(y, 2, schedule=1.5 + 2 * np.sin(k / 60)), 1500, 5, disturbance=1
    )
    assert y[0, -1] == pytest.approx(2, abs=1e-4)


def test_block_stepper_simulator_and_pickle_agree():
    controller, time = pickle.loads(pickle.dumps(build_exogenous_schedule())), 0.04 * np.arange(60)
    assert controller.input_labels == ["y[0]", "r[0]", "schedule"] and controller.points.tolist() == [1, 2, 4]
    value = 0.5 + 2 * time
    run = smc.sampled_response(build_lag(2), controller, time, [0.3], reference=1, schedule=value)
    loop = ct.interconnect(
        [build_lag(2).sample(0.04), controller], inplist=["r[0]", "schedule"], outlist=["u[0]"]
    )
    assert_close(ct.input_output_response(loop, time, [1 + 0 * time, value], [0.3, 0]).y, run.u)
    step = controller.stepper()
    assert_close(
        simulate_loop(build_lag(2), 0.04, lambda k, y: step(y, 1, schedule=value[k]), 60, 0.3)[1], run.u
    )
    assert smc.closed_loop(build_lag(2), controller).input_labels[-1] == "schedule"


def test_schedule_supports_wrap_and_feedthrough():
    wrapped_controllers = [
        build_tracking_controller(ct.ss(0, gain, 1, 0), 1, 0.02, wrap={0: 360}) for gain in (1, 2)
    ]
    controller = smc.scheduled_controller(wrapped_controllers, [1, 2])
    run = smc.sampled_response(ct.ss(0, 1.5, 1, 0), controller, 3, [170], reference=-170, schedule=1.5)
    assert run.y[0, -1] == pytest.approx(190, abs=1e-3) and run.step_info()["Overshoot"] < 5
    with pytest.raises(smc.DesignError, match="no first and last point"):
        smc.scheduled_controller(wrapped_controllers, [1, 2], by=0)
    feedthrough_controllers = [build_tracking_controller(ct.ss(-1, gain, 1, 0.2), 3, 0.02) for gain in (1, 2)]
    controller = smc.scheduled_controller(feedthrough_controllers, [1, 2], by=0)
    assert (
        measure_settling_time(
            smc.sampled_response(ct.ss(-1, 1.5, 1, 0.2), controller, 9, [1], reference=1.5), 1.5
        )
        < 4
    )


def test_coarse_grid_warning_suggests_valid_point():
    def build_schedule(gains):
        return smc.scheduled_controller(
            [build_tracking_controller(build_lag(gain), 2, 0.04) for gain in gains], gains
        )

    with pytest.warns(smc.DesignWarning, match="1 and 30 are too far apart.*unstable.*add a point at 15.5"):
        build_schedule([1, 30])
    with pytest.warns(smc.DesignWarning, match="acts very differently, so add a point at 3.5"):
        build_schedule([1, 6])
    assert "proves nothing about fast changes" in repr(build_schedule([1, 3.5, 6]))
    with pytest.warns(smc.DesignWarning, match="nothing is checked"):
        smc.scheduled_controller([smc.classical_baseline(ct.tf(gain, 1), 0.1) for gain in (1, 2)], [1, 2])


def test_schedule_analysis_matches_simulation():
    analysis = smc.analyze(smc.UncertainPlant(linearise_valve, {"flow": (1, 30)}), build_valve_schedule())
    assert (
        analysis.stable and analysis.disk_margin <= analysis.disk_margins.min() < 1.02 * analysis.disk_margin
    )
    flow = analysis.values[3]
    step = {"reference": lambda t: flow * (1 + 1e-4 * (t >= 60))}
    info = smc.sampled_response(linearise_valve(flow), build_valve_schedule(), 70, **step).step_info()
    assert info["SettlingTime"] == pytest.approx(analysis.settling_times[3], abs=0.051)
    assert "proves nothing about fast changes" in repr(analysis)
    plot = analysis.plot(units={"flow": "L/s"})
    assert plot.axes[1, 0].get_xlabel() == "flow (L/s)"
    assert_close(plot.lines[1, 0][0].get_ydata(), analysis.settling_times)


def test_analyze_finds_instability_beyond_scheduled_range():
    analysis = smc.analyze(smc.UncertainPlant(build_lag, {"gain": (1, 60)}), build_exogenous_schedule())
    assert not analysis.stable and analysis.worst["gain"] > 10 and np.isinf(analysis.settling_times[-1])
    assert np.isnan(analysis.plot().lines[1, 0][0].get_ydata()[-1])
    two_parameter_plant = smc.UncertainPlant(
        lambda pole, gain: ct.ss(-pole, gain, 1, 0), {"pole": (1, 2), "gain": (1, 4)}
    )
    assert smc.analyze(two_parameter_plant, build_exogenous_schedule(), schedule="gain").values[
        [0, -1]
    ].tolist() == [1, 4]
    local_result = smc.analyze(build_lag(2), build_exogenous_schedule().controllers[1]).disk_margin
    assert smc.analyze(build_lag(2), build_exogenous_schedule(), schedule=2).disk_margin == local_result
    for action, message in (
        (
            lambda: smc.analyze(two_parameter_plant, build_exogenous_schedule()),
            "name of the UncertainPlant's parameter",
        ),
        (
            lambda: smc.analyze(two_parameter_plant, build_exogenous_schedule(), schedule="mass"),
            "not among the parameters",
        ),
        (lambda: smc.analyze(linearise_valve(2).to_ss(), build_valve_schedule()), "sys has none"),
        (
            lambda: smc.analyze(build_lag(2), build_exogenous_schedule().controllers[0], schedule=1),
            "not scheduled",
        ),
        (
            lambda: smc.matched_baseline(build_lag(2), build_exogenous_schedule(), 3, [1]),
            "each of its local controllers",
        ),
    ):
        with pytest.raises(smc.DesignError, match=message):
            action()


def test_compare_and_monte_carlo_accept_schedule_and_dropouts():
    signals = {"reference": 1, "schedule": lambda t: 1 + t, "lost": lambda t: 1 < t < 1.2}
    run = smc.sampled_response(
        build_lag(2), build_exogenous_schedule(), 3, disturbance=lambda t: t, **signals
    )
    both = {"scheduled": build_exogenous_schedule(), "fixed": build_exogenous_schedule().controllers[0]}
    result = smc.compare(build_lag(2), both, 3, disturbance=lambda t: t, **signals)
    assert_close(result.responses["scheduled"].u, run.u)
    assert result.plot(error=True).axes[1, 0].get_ylabel() == "y[0] - r"
    draw = {"draw": lambda generator: {"disturbance": lambda t: t, "reference": 1}, "keep_traces": True}
    instances = smc.UncertainPlant([build_lag(2)] * 2)
    study = smc.monte_carlo(instances, both, 3, runs=2, **draw, **signals)
    assert_close(study.responses["scheduled"][1].u, run.u)
    with pytest.raises(smc.DesignError, match="error=True is not supported"):
        smc.compare(instances, both, 3, **signals).plot(error=True)


def test_frozen_schedule_matches_its_state_space_form():
    frozen = build_exogenous_schedule().frozen(2.5).to_ss()
    runs = [
        smc.sampled_response(build_lag(2), item, 2, disturbance=1, schedule=value)
        for item, value in ((frozen, None), (build_exogenous_schedule(), 2.5))
    ]
    assert_close(runs[0].u, runs[1].u)


@pytest.mark.parametrize(
    "other, message",
    [
        (lambda: build_tracking_controller(build_lag(2), 2, 0.02), "differ in dt"),
        (lambda: build_tracking_controller(build_lag(2), 2, 0.04, limits=3), "differ in limits"),
        (lambda: build_tracking_controller(build_lag(2), 2, 0.04, delay=1), "differ in delay"),
        (lambda: build_tracking_controller(build_lag(2), 2, 0.04, rate_limit=1), "differ in rate_limit"),
        (
            lambda: build_tracking_controller(build_lag(2), 2, 0.04, reference_order=1),
            "differ in reference_order",
        ),
        (lambda: build_controller(design_surface(build_lag(2)), 0.04), "differ in tracked outputs"),
        (
            lambda: build_tracking_controller(ct.ss(-1, 1, 1, 0, outputs="level"), 2, 0.04),
            "differ in measurements",
        ),
        (build_exogenous_schedule, "scheduled already"),
        (lambda: ct.tf(1, 1, 0.04), "classical_baseline"),
    ],
)
def test_incompatible_controllers_raise_design_error(other, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.scheduled_controller([build_exogenous_schedule().controllers[0], other()], [1, 2])


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda item: smc.scheduled_controller(item, [1, 2, 1]), "holds 1 twice"),
        (lambda item: smc.scheduled_controller(item, [1, 2]), "each of the 3"),
        (lambda item: smc.scheduled_controller(item, [1, 2, np.nan]), "NaN"),
        (lambda item: smc.scheduled_controller(item[:1], [1]), "from 2 to 100"),
        (lambda item: smc.scheduled_controller(repeat(item[0]), [1, 2]), "controllers, not more"),
        (lambda item: smc.scheduled_controller(set(item), [1, 2, 4]), "a set has no order"),
        (lambda item: smc.scheduled_controller(item, {1, 2, 4}), "a set has no order"),
        (lambda item: smc.scheduled_controller(item, [-1e308, 0, 1e308]), "too large"),
        (lambda item: smc.scheduled_controller(item, [0, 5e-324, 1]), "too close to tell apart;"),
        (
            lambda item: smc.scheduled_controller(build_valve_schedule().controllers[:2], [0, 1e-20], by=0),
            "too close",
        ),
        (lambda item: smc.scheduled_controller(item[0], [1]), "must be a list"),
        (lambda item: smc.scheduled_controller(item, [1, 2, 4], by="speed"), "not an output"),
        (lambda item: smc.scheduled_controller(item, [1, 2, 4], by=[0, 0]), "one output"),
        (lambda item: build_exogenous_schedule().stepper()([0], [1]), "schedule=value"),
        (
            lambda item: build_exogenous_schedule().stepper()([0], [1], schedule=np.nan),
            "schedule contains NaN",
        ),
        (lambda item: build_exogenous_schedule().stepper().reset([1]), "pass u too"),
        (lambda item: item[0].stepper()([0], [1], schedule=1), "omit schedule"),
        (lambda item: smc.sampled_response(build_lag(1), build_exogenous_schedule(), 1), "as schedule="),
        (lambda item: smc.sampled_response(build_lag(1), item[0], 1, schedule=1), "omit schedule"),
        (lambda item: build_exogenous_schedule().to_ss(), "frozen"),
        (lambda item: build_exogenous_schedule().initial_state([0]), "frozen"),
    ],
)
def test_invalid_points_and_values_raise_design_error(action, message):
    with pytest.raises(smc.DesignError, match=message):
        action(build_exogenous_schedule().controllers)


def test_different_time_units_warn():
    minutes = build_tracking_controller(smc.Plant(build_lag(2), time_unit="min"), 2, 0.04)
    with pytest.warns(smc.DesignWarning, match="differ in time_unit"):
        smc.scheduled_controller([build_exogenous_schedule().controllers[0], minutes], [1, 2])
