"""Actuator dynamics and contacts, which the inverse must not cancel."""

import math

import control as ct
import numpy as np
import pytest
from nonlinear_models import design_surface, simulate_loop
from scipy import linalg

import control_smc as smc
from control_smc.design.nonlinear.structure_selection import Severity
from control_smc.law.inversion.model import integrate_midpoint
from control_smc.tracing.graph import Graph
from control_smc.tracing.program_builder import ProgramBuilder

HOVER_THRUST = 4.9


def make_bicopter(lag_order, time_constant=0.03):
    """Return a planar multirotor whose thrusts follow the commands through `lag_order` equal lags."""

    def compute_rates(t, x, u, params):
        thrusts = x[6:8]
        lift = thrusts.sum() / params["mass"]
        body = [-lift * math.sin(x[2]), lift * math.cos(x[2]) - 9.8, 25 * (thrusts[1] - thrusts[0])]
        return np.r_[x[3:6], body, (np.r_[x[8:], u] - x[6:]) * lag_order / time_constant]

    state = np.r_[np.zeros(6), np.full(2 * lag_order, HOVER_THRUST)]
    model = ct.nlsys(
        compute_rates,
        lambda t, x, u, p: x[[0, 1, 2, 5]],
        states=len(state),
        inputs=2,
        outputs=4,
        params={"mass": 1},
    )
    return smc.Plant(model, operating_point=(state, [HOVER_THRUST] * 2))


@pytest.mark.parametrize("lag_order", [1, 2, 3])
def test_actuator_lag_of_any_order_keeps_margin_and_step_response(lag_order):
    plant = make_bicopter(lag_order)
    surface = smc.output_sliding_surface(plant, kind="nonlinear", track=[0, 1], settling_time=1.5)
    controller = smc.sliding_mode_controller(surface, 0.01, limits=(0, 12), delay=1)
    response = smc.sampled_response(make_bicopter(lag_order, 0.04), controller, 6, reference=[3, 1])
    assert surface.relative_degree == (4, 4)
    assert smc.analyze(plant, controller).disk_margin > 0.3
    assert abs(response.y[2]).max() > 0.5
    assert response.y[0].max() < 3.1
    assert response.y[:2, -1] == pytest.approx([3, 1], abs=0.01)


def test_actuator_lag_does_not_bias_parameter_estimate():
    plants = smc.UncertainPlant(make_bicopter(1), {"mass": (0.8, 1.4)}, nominal={"mass": 1})
    surface = smc.output_sliding_surface(plants, kind="nonlinear", track=[0, 1], settling_time=2)
    controller = smc.sliding_mode_controller(surface, 0.01, limits=(0, 12), estimate=["mass"])
    response = smc.sampled_response(make_bicopter(1), controller, 6, reference=[0, 0.5])
    assert abs(response.estimated_parameters["mass"] - 1).max() < 0.02


def test_lead_time_compensates_lag_in_trajectory_tracking():
    def compute_rates(t, x, u, params):
        return [x[1], x[2] - 20 * math.sin(x[0]), 50 * (u[0] - x[2])]

    surface = design_surface(compute_rates, (np.zeros(3), [0]), [0], 1, lambda x: x[:1])
    stepper = smc.sliding_mode_controller(surface, 0.005, reference_order=2).stepper()

    def compute_reference(t):
        return [1 - math.cos(t), math.sin(t), math.cos(t)]

    x, _ = simulate_loop(
        stepper,
        lambda x, u: compute_rates(0, x, u, {}),
        np.zeros(3),
        compute_reference,
        1200,
        0.005,
        lambda k, x: x[:1],
    )
    assert abs(x[0] - (1 - np.cos(0.005 * np.arange(1200))))[400:].max() < 1e-3


def test_structure_with_more_margin_is_selected_on_unstable_plant():
    def compute_rates(t, x, volts, params):
        return [x[1], 10 - 10 * (x[2] / x[0]) ** 2, 5 * (volts[0] - x[2])]

    surface = design_surface(compute_rates, ([1, 0, 1], [1]), [0], 1.4, lambda x: x[[0, 2]])
    controller = smc.sliding_mode_controller(surface, 0.01, output_limits={0: (0.7, 1.3)})
    assert not surface.chains.A[-1].any()
    assert np.sort(np.linalg.eigvals(controller.surface.chains.A).real) == pytest.approx(
        [-5, -(20**0.5), 0], abs=1e-6
    )


def test_poles_for_integrator_chains_are_accepted_with_fast_actuator():
    model = ct.nlsys(lambda t, x, u, p: [x[1], x[2], 500 * (u[0] - x[2])], None, states=3, inputs=1)
    surface = smc.output_sliding_surface(model, [-5, -6], kind="nonlinear", track=[0], settling_time=1)
    assert np.sort(surface.poles.real) == pytest.approx([-6, -5])


def test_lift_off_from_stiff_contact_reaches_setpoint():
    def compute_rates(t, x, u, params):
        contact = -1e5 * x[0] - 300 * x[1] if x[0] < 0 else 0
        return [x[1], u[0] - 10 + contact]

    surface = design_surface(compute_rates, ([0.5, 0], [10]), [0], 1, lambda x: x[:1])
    controller = smc.sliding_mode_controller(surface, 0.02, limits=(0, 20), output_limits={0: (0.1, 2)})
    model = ct.nlsys(compute_rates, lambda t, x, u, p: x[:1], states=2, inputs=1, outputs=1)
    response = smc.sampled_response(model, controller, 4, [-1e-4, 0], reference=1)
    assert response.y.max() < 1.1
    assert response.y[0, -1] == pytest.approx(1, abs=0.01)


def test_exponential_midpoint_rule_is_accurate_on_stiff_system():
    A = np.array([[-1.0, 2, 0], [0, 0, 4000], [0, -4000, -8000]])
    graph = Graph()
    x = graph.create_symbols(3)
    code = ProgramBuilder(graph, x)
    next_x, _ = integrate_midpoint(
        code,
        A @ x + [0, 0, 4000],
        x,
        duration=0.05,
        step_count=2,
        constants=x[:0],
        tangents=np.zeros((3, 0)),
        stiff_part=A * np.outer([0, 1, 1], [0, 1, 1]),
    )
    equilibrium = np.linalg.solve(A, [0, 0, -4000])
    expected = equilibrium + linalg.expm(0.05 * A) @ ([1, 0, 0] - equilibrium)
    assert code.build_program(next_x)(np.array([1.0, 0, 0])) == pytest.approx(expected, abs=2e-3)


def test_actuator_with_quadratic_drag_is_not_cancelled():
    def compute_rates(t, x, u, params):
        return [x[1], 10 * x[2] ** 2 - 10, 20 * (2 * u[0] - x[2] - x[2] ** 2)]

    surface = design_surface(compute_rates, ([0, 0, 1], [1]), [0], 2, lambda x: x[:1])
    stepper = smc.sliding_mode_controller(surface, 0.01, limits=(0.3, 2)).stepper()
    x, _ = simulate_loop(
        stepper, lambda x, u: compute_rates(0, x, 0.9 * u, {}), [0, 0, 1], 3, 700, measure=lambda k, x: x[:1]
    )
    assert surface.relative_degree == (2,)
    assert x[0, -1] == pytest.approx(3, abs=0.01)


def test_failure_on_declared_plant_outweighs_undeclared_divergence():
    passes_declared = Severity(undeclared=np.inf)
    assert passes_declared.is_better_than(Severity(declared=3))
    assert not Severity(declared=3).is_better_than(passes_declared)
    assert Severity(undeclared=2).is_better_than(passes_declared)
