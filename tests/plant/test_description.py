"""Operating points, disturbance inputs and feedthrough."""

import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    DT,
    assert_close,
    build_controller,
    design_surface,
    make_static_gain,
    make_tank_model,
    make_tank_plant,
)

import control_smc as smc

TANK = make_tank_plant()
SURFACE = smc.output_sliding_surface(TANK, track=["level"], settling_time=200)
# The second output is an accelerometer.
SPRING = ct.ss([[0, 1], [-9, -0.2]], [[0], [3]], [[1, 0], [-9, -0.2]], [[0], [3]])


def test_nonlinear_plant_is_linearised_at_operating_point():
    model = TANK.to_ss()
    assert (model.A.item(), model.B.item()) == pytest.approx((-0.01 / 8, 0.5), rel=1e-8)
    assert model.input_labels == ["pump"] and "disturbances: ['leak']" in repr(TANK)
    point = ct.find_operating_point(make_tank_model(), [3], [0.025, 0.005])
    assert smc.Plant(TANK, operating_point=point).operating_point.outputs == pytest.approx([4])


@pytest.mark.parametrize("kind", ["sliding", "lqi", "classical"])
def test_signals_are_absolute_and_disturbance_leaves_no_offset(kind):
    actuator_options = {"limits": (0.001, 0.05), "delay": 1}
    controller = {
        "sliding": lambda: smc.sliding_mode_controller(SURFACE, 2, **actuator_options),
        "lqi": lambda: smc.lqr_baseline(TANK, 2, [1, 1e-3], 1e3, kind="lqi", **actuator_options),
        "classical": lambda: smc.classical_baseline(ct.tf([0.1, 2e-3], [1, 0]), 2, **actuator_options),
    }[kind]()
    assert (smc.sampled_response(TANK, controller, 20).u == 0.025).all()
    run = smc.sampled_response(TANK, controller, 1500, reference=6.25, disturbance=0.01)
    assert (run.y[0, 0], run.y[0, -1], run.u[0, -1], run.u.max()) == pytest.approx(
        (4, 6.25, 0.04, 0.05), rel=1e-4
    )


def test_metrics_and_lti_block_use_deviation_variables():
    model = TANK.to_ss()
    absolute_controller, deviation_controller = (
        build_controller(design_surface(plant, [-0.02], track=[0]), 2) for plant in (TANK, model)
    )
    assert_close(absolute_controller.to_ss()(0.5j), deviation_controller.to_ss()(0.5j))
    metrics = smc.compare(
        smc.Plant(model, operating_point=(4, 0.025)), {"": absolute_controller}, 400, 4.1
    ).metrics[""]
    assert metrics == pytest.approx(
        smc.compare(model, {"": deviation_controller}, 400, 0.1).metrics[""], rel=1e-6, abs=1e-12
    )


def test_public_functions_accept_plant():
    controller = build_controller(SURFACE, 2)
    assert smc.check_plant(TANK).ok and not len(smc.invariant_zeros(TANK))
    assert smc.SlidingSurface(TANK, 2).plant.input_labels == ["pump"]
    baseline = smc.matched_baseline(TANK, controller, 300, reference=4.2)
    study = smc.monte_carlo(TANK, {"ours": controller, "baseline": baseline}, 300, runs=1, reference=4.2)
    assert study.metrics["ours"]["peak_effort"] == pytest.approx(
        study.metrics["baseline"]["peak_effort"], rel=1e-4
    )
    block = ct.input_output_response(
        smc.closed_loop(TANK, controller), 2.0 * np.arange(30), [0.01, 0, 4.2], [4, 0]
    )
    run = smc.sampled_response(TANK, controller, 58, reference=4.2, disturbance=0.01)
    assert_close(block.y, np.vstack([run.y, run.u]), 1e-7)


def test_analyze_reports_gain_from_disturbance_inputs():
    model = ct.ss([[-1, 1], [0, -2]], [[0, 5], [1, 0]], [[1, 0]], [[0, 0.1]])
    plant = smc.Plant(model, inputs=[0])
    controller = build_controller(design_surface(plant, track=[0]), 0.02)
    block = np.array([[1], [0]]) * controller.to_ss()[:, :1]
    expected = ct.linfnorm(ct.feedback(model.sample(0.02), block, sign=1)[0, 1])[0]
    assert smc.analyze(plant, controller).disturbance_gain == pytest.approx(expected, rel=1e-4)


def test_feedthrough_adds_delay_and_matches_python_control():
    controller = build_controller(design_surface(SPRING), DT)
    assert controller.delay == 1 and "delay of 1 sample" in repr(controller)
    time, sampled = DT * np.arange(1500), SPRING.sample(DT, name="plant")
    loop = ct.interconnect([sampled, controller], inplist=["plant.u[0]"], outlist=sampled.output_labels)
    run = smc.sampled_response(SPRING, controller, time, [1, 0], disturbance=2)
    assert_close(run.y[:, :200], ct.input_output_response(loop, time[:200], 2, [1, 0]).y)
    assert abs(run.y[:, -1]).max() < 1e-6


@pytest.mark.parametrize(
    "action, message",
    [
        (
            lambda: smc.Plant(make_tank_model(), operating_point=([4], [0.03, 0.005])),
            "dx/dt is 0.0025, largest for h",
        ),
        (lambda: smc.Plant(make_tank_model(), operating_point=([4], [0.025, 0.005], [5])), "omit y0"),
        (lambda: smc.Plant(make_tank_model(), operating_point=[4]), r"\(x0, u0\)"),
        (lambda: smc.Plant(make_tank_model(), operating_point=(None, None)), "initial guess"),
        (lambda: smc.Plant(AIRCRAFT, inputs=[]), "at least one actuator"),
        (lambda: smc.Plant(AIRCRAFT, inputs=["flap"]), "not an input"),
        (lambda: smc.sliding_mode_controller(SURFACE, limits=(-0.01, 0.01)), "not enclose .*u = 0.025"),
        (lambda: smc.sliding_mode_controller(SURFACE, limits=smc.NormLimit(0.02)), "larger radius"),
        (lambda: build_controller(design_surface(SPRING), delay=0), "algebraic loop"),
        (lambda: smc.analyze(SPRING[1, 0], make_static_gain(-1)), "algebraic loop"),
        (lambda: smc.SlidingSurface(SPRING, [1, 1]), "H D is not zero"),
        (
            lambda: smc.analyze(TANK, build_controller(design_surface(ct.ss(-1, [[1, 1]], 1, 0)))),
            r"inputs=\[...\]",
        ),
    ],
)
def test_invalid_description_raises_design_error(action, message):
    with pytest.raises(smc.DesignError, match=message):
        action()


@pytest.mark.parametrize(
    "plant, controller, message",
    [
        (
            ct.nlsys(lambda t, x, u, _: u - x - 9.8, None, inputs=1, states=1),
            make_static_gain(-1),
            "origin is no equilibrium",
        ),
        (
            ct.nlsys(lambda t, x, u, _: u - abs(x) ** 0.5, None, inputs=1, states=1),
            make_static_gain(-1),
            "has a linear model",
        ),
        (TANK, build_controller(design_surface(TANK.to_ss()), 2), "controller has none"),
        (TANK.to_ss(), build_controller(SURFACE, 2), "equilibrium"),
    ],
)
def test_simulation_warns_on_operating_point_mismatch(plant, controller, message):
    with pytest.warns(smc.DesignWarning) as caught:
        smc.sampled_response(plant, controller, 2 * controller.dt, 4)
    assert message in str(caught[0].message)
