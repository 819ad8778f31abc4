"""The shared verification: its criteria, its selection, and setpoint limits on nonlinear models."""

import math
import pickle
import re

import control as ct
import numpy as np
import pytest
from support import build_controller, design_surface

import control_smc as smc
from control_smc.design.findings import DIVERGED, NOMINAL_PLANT, Finding, report_findings, select_verified


def build_valve(exp=np.exp, unit=1.0, **options):
    """Return a plant whose gain from the stem to the flow equals ``1 + flow / unit``."""
    model = ct.nlsys(
        lambda t, x, u, params: [unit * (exp(x[1]) - 1) - x[0], 4 * (u[0] - x[1])],
        lambda t, x, u, params: x[:1],
        states=2,
        inputs="stem",
        outputs="flow",
    )
    return smc.Plant(model, **options)


def design_valve_controller(plant, **options):
    surface = design_surface(plant, track=[0], settling_time=3)
    return smc.sliding_mode_controller(surface, 0.05, **options)


def parse_upper_bound(controller):
    return float(re.search(r"setpoint of flow to the range from \S+ to (\S+)", repr(controller))[1])


@pytest.mark.parametrize(
    "severities, expected", [([[2], [], []], 1), ([[5], [2, 3], [3]], 1), ([[DIVERGED], [DIVERGED]], 0)]
)
def test_first_passing_or_least_severe_candidate_is_selected(severities, expected):
    def verify_candidate(index):
        return [Finding(severity, "fails", NOMINAL_PLANT, True) for severity in severities[index]]

    assert select_verified(range(len(severities)), verify_candidate)[0] == expected


def test_only_nominal_divergence_raises_design_error():
    with pytest.raises(smc.DesignError, match="with the nominal plant, it diverges"):
        report_findings([Finding(DIVERGED, "it diverges", NOMINAL_PLANT, True)], "Fix it", check=True)
    with pytest.warns(smc.DesignWarning, match="with mass = 2, it diverges"):
        report_findings([Finding(DIVERGED, "it diverges", "mass = 2", False)], "Fix it", check=True)


@pytest.mark.parametrize(
    "options", [{}, {"unit": 1e-6}, {"unit": 1e6}, {"exp": lambda value: math.exp(float(value))}]
)
def test_setpoint_is_limited_where_linearised_loop_loses_margin(options):
    unit = options.get("unit", 1)
    plant = build_valve(**options)
    with pytest.warns(smc.DesignWarning, match="limits the setpoint of flow"):
        controller = design_valve_controller(plant)
    bound = parse_upper_bound(controller)
    linearisation = build_valve().to_ss() * unit
    assert smc.analyze(linearisation * (1 + bound / unit), controller).disk_margin > 0.14
    assert smc.analyze(linearisation * (1 + 1.6 * bound / unit), controller).disk_margin < 0.15
    response = smc.sampled_response(plant, controller, 40, reference=100 * unit)
    assert response.y[0, -1] == pytest.approx(bound, rel=1e-2)


def test_clipped_trajectory_stops_at_bound_and_check_false_removes_it():
    plant = build_valve()
    surface = design_surface(plant, track=[0], settling_time=3)
    controller = build_controller(surface, 0.05, reference_order=1)
    response = smc.sampled_response(plant, controller, 80, reference=lambda t: 0.5 * t)
    assert response.y[0, -1] == pytest.approx(parse_upper_bound(controller), rel=1e-2)
    assert "setpoint" not in repr(smc.sliding_mode_controller(surface, 0.05, check=False))


def test_declared_range_with_margin_causes_no_warning():
    assert "setpoint" not in repr(design_valve_controller(build_valve(), limits=0.5))


def test_default_baseline_with_reference_model_gets_setpoint_limits():
    with pytest.warns(smc.DesignWarning, match="limits the setpoint of flow"):
        controller = smc.lqr_baseline(
            build_valve(), 0.05, kind="lqi", reference_model=smc.ReferenceModel(1, 1)
        )
    assert "limits the setpoint of flow" in repr(controller)


def test_surface_pickled_without_its_model_warns():
    surface = pickle.loads(pickle.dumps(design_surface(build_valve(), track=[0], settling_time=3)))
    with pytest.warns(smc.DesignWarning, match="pickled without its nonlinear model"):
        smc.sliding_mode_controller(surface, 0.05)


def test_headroom_is_selected_for_declared_range():
    def build_cart(mass):
        return ct.ss([[0, 1], [0, -1 / mass]], [[0], [1 / mass]], np.eye(2), 0)

    surface = design_surface(
        smc.UncertainPlant([build_cart(1), build_cart(3)], nominal=0), track=[0], settling_time=4
    )
    controller = build_controller(surface, 0.05, limits=50, output_limits={1: (-1, 1)})
    nominal, heavy = (
        abs(
            smc.sampled_response(build_cart(mass), controller, 60, reference=lambda t: 50 - 100 * (t > 20)).y[
                1
            ]
        ).max()
        for mass in (1, 3)
    )
    assert nominal < 0.97
    assert heavy < 1.03


def test_setpoint_range_of_model_with_dead_time_holds_with_weak_actuator():
    """The reactor of Seborg, Edgar and Mellichamp. Its dead time keeps the engine from tracing it."""

    def update_reactor(t, x, u, params):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]

    model = ct.nlsys(update_reactor, lambda t, x, u, params: x[1], states=2, inputs=1, outputs=1)
    point = ct.find_operating_point(model, [0.5, 350], [300], [350], output_indices=[0])
    plant = smc.Plant(model, operating_point=point, dead_time=0.02, dt=0.02)
    surface = design_surface(plant, track=[0], settling_time=1, kind="observer")
    controller = build_controller(surface, limits=(280, 320))
    weak = smc.UncertainPlant(plant, input_gain=(0.8, 1.2)).member(input_gain_0=0.8)
    run = smc.sampled_response(weak, controller, 16, reference=lambda t: np.where(t < 8, 300, 400))
    assert 351 < run.y[0, -1] < run.y.max() < run.y[0, -1] + 3
