"""Constraints and interfaces of a nonlinear controller, on a link that is 40% heavier than its model."""

import pickle

import control as ct
import numpy as np
import pytest
from export.compiled import CompiledController
from nonlinear_models import (
    DT,
    LIMIT,
    compute_heavy_link_rates,
    compute_link_rates,
    design_link_controller,
    design_link_surface,
    design_surface,
    get_link_controller,
    make_link,
    make_uncertain_link,
    simulate_loop,
)

import control_smc as smc

PERIOD = 2 * np.pi


@pytest.mark.parametrize(
    "options",
    [{}, {"delay": 0}, {"delay": 4}, {"reaching": smc.SuperTwisting(5, 10)}, {"limits": None}],
    ids=str,
)
def test_large_step_has_no_overshoot_and_mass_estimate_converges(options):
    stepper = get_link_controller(**options).stepper()
    (angle, _), _ = simulate_loop(stepper, compute_heavy_link_rates, [0, 0], 3, 200)
    assert abs(angle[130:] - 3).max() < 0.06 and angle.max() < 3.06
    assert stepper.estimated_parameters == {"mass": pytest.approx(1.4, abs=0.01)}


def test_parameter_estimate_stays_within_range():
    stepper = get_link_controller().stepper()
    simulate_loop(stepper, lambda x, u: make_link(1.9).dynamics(0, x, u), [0, 0], 0.8, 200)
    assert stepper.estimated_parameters["mass"] == pytest.approx(1.5)


def test_governor_avoids_saturation_in_long_step():
    (angle, _), u = simulate_loop(get_link_controller().stepper(), compute_heavy_link_rates, [0, 0], 25, 700)
    assert angle.max() < 25.1 and angle[-1] == pytest.approx(25, abs=0.01)
    assert (abs(u) > 0.999 * LIMIT).mean() < 0.02


def test_infeasible_setpoint_converges_to_input_reserve_bound():
    controller = design_link_controller(limits=5)
    (angle, _), _ = simulate_loop(controller.stepper(), compute_heavy_link_rates, [0, 0], 1.5, 400)
    assert (
        4 * 1.4 * np.sin(angle[-1]) == pytest.approx(5 - 0.02 * 10, abs=0.02) and np.ptp(angle[-50:]) < 1e-3
    )


def test_rate_and_output_limits_hold():
    controller = design_link_controller(rate_limit=20, output_limits={"angle": (-1, 2), "speed": (-1.5, 1.5)})
    (angle, speed), u = simulate_loop(controller.stepper(), compute_heavy_link_rates, [0, 0], 3, 400)
    assert angle[-1] > 1.99 and angle.max() < 2.02
    assert 1.3 < speed.max() < 1.53
    assert abs(np.diff(u)).max() <= 20 * DT + 1e-12


def test_wrapped_angle_takes_shorter_direction():
    def read_encoder(k, x):
        return [(x[0] + np.pi) % PERIOD - np.pi, x[1]]

    stepper = design_link_controller(wrap={"angle": PERIOD}).stepper()
    (angle, _), _ = simulate_loop(
        stepper, compute_heavy_link_rates, [2.8, 0], -2.8, 200, measure=read_encoder
    )
    assert angle[-1] == pytest.approx(PERIOD - 2.8, abs=1e-3) and angle.min() > 2.7


def make_quintic(size, duration):
    polynomial = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6]) * size
    return lambda t: [polynomial.deriv(k)(min(t / duration, 1)) / duration**k for k in range(3)]


def test_feasible_trajectory_is_tracked_without_lag():
    trajectory = make_quintic(6, 2.5)
    (angle, _), _ = simulate_loop(
        get_link_controller(reference_order=2).stepper(), compute_heavy_link_rates, [0, 0], trajectory, 300
    )
    assert abs(angle - [trajectory(k * DT)[0] for k in range(300)]).max() < 0.01


@pytest.mark.parametrize("duration", [1, 0.4, 0.1])
def test_infeasible_trajectory_does_not_overshoot(duration):
    (angle, _), _ = simulate_loop(
        get_link_controller(reference_order=2).stepper(),
        compute_heavy_link_rates,
        [0, 0],
        make_quintic(6, duration),
        350,
    )
    assert angle.max() < 6.1 and angle[-1] == pytest.approx(6, abs=0.01)


def test_bumpless_transfer_initialises_mass_estimate():
    stepper, equilibrium_input = get_link_controller().stepper(), 4 * 1.4 * np.sin(1.2)
    stepper.reset([1.2, 0], equilibrium_input)
    _, u = simulate_loop(stepper, compute_heavy_link_rates, [1.2, 0], 1.2, 50)
    assert abs(u - equilibrium_input).max() < 0.02
    assert stepper.estimated_parameters["mass"] == pytest.approx(1.4, abs=0.01)


def test_transfer_is_bumpless_without_parameter_estimation():
    stepper, equilibrium_input = get_link_controller(estimate=()).stepper(), 4 * 1.4 * np.sin(1.2)
    stepper.reset([1.2, 0], equilibrium_input)
    assert (
        abs(simulate_loop(stepper, compute_heavy_link_rates, [1.2, 0], 1.2, 50)[1] - equilibrium_input).max()
        < 0.02
    )


def test_manual_control_causes_no_windup():
    def actuate(k, u):
        return 0 * u if k < 200 else u

    (angle, _), _ = simulate_loop(
        get_link_controller().stepper(), compute_heavy_link_rates, [0, 0], 6, 500, actuate=actuate
    )
    assert angle.max() < 6.1 and angle[-1] == pytest.approx(6, abs=0.01)


def test_step_converges_with_dropouts_and_slow_sensor():
    def measure(k, x):
        return None if 30 < k < 60 else [None if k % 4 else x[0], x[1]]

    (angle, _), _ = simulate_loop(
        get_link_controller().stepper(), compute_heavy_link_rates, [0, 0], 3, 250, measure=measure
    )
    assert angle.max() < 3.06 and angle[-1] == pytest.approx(3, abs=0.005)


def test_overflowing_measurement_raises_and_preserves_state():
    stepper, undisturbed = get_link_controller().stepper(), get_link_controller().stepper()
    for y in ([0.1, 0], [1e200, 1e200]):  # The first outlier is clipped, and the second is believed.
        stepper(y, 1)
        undisturbed(y, 1)
    with pytest.raises(smc.DesignError, match="overflows"):
        stepper([1e200, 1e200], 1)
    assert stepper([0.1, 0], 1) == undisturbed([0.1, 0], 1)


def test_block_simulator_and_pickled_copy_match_stepper():
    times = DT * np.arange(60)
    response = smc.sampled_response(
        make_uncertain_link().member(mass=1.4), get_link_controller(), times, reference=1.0
    )
    stepper = pickle.loads(pickle.dumps(get_link_controller())).stepper()
    stepped = np.array([[*stepper(y, 1), stepper.estimated_parameters["mass"]] for y in response.y.T]).T
    block = ct.input_output_response(get_link_controller(), times, np.vstack([response.y, np.ones(60)]))
    assert stepped[0] == pytest.approx(response.u[0], abs=1e-6) and block.y[0] == pytest.approx(
        response.u[0], abs=1e-6
    )
    assert stepped[1] == pytest.approx(response.estimated_parameters["mass"])


def test_nonlinear_controller_runs_on_linear_plant():
    response = smc.sampled_response(
        design_link_surface().plant, get_link_controller(), DT * np.arange(200), reference=0.1
    )
    assert response.success and response.y[0, -1] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
def test_exported_c_matches_stepper_in_closed_loop(dtype, tolerance):
    controller, trajectory = get_link_controller(reference_order=2), make_quintic(3, 1.5)
    compiled = CompiledController(controller, dtype, ["-O0"])
    python_states, c_states = (
        simulate_loop(stepper, compute_heavy_link_rates, [0, 0], trajectory, 200)[0]
        for stepper in (controller.stepper(), compiled)
    )
    assert abs(python_states[0] - c_states[0]).max() < tolerance and "malloc" not in compiled.source


def test_linearised_disturbance_gain_matches_simulation():
    controller, angle = get_link_controller(estimate=()), 2.5
    plant = smc.Plant(make_link(), operating_point=([angle, 0], [4 * np.sin(angle)]))
    peak, times = smc.analyze(plant, controller).disturbance_gain, DT * np.arange(500)
    amplitudes = []
    for frequency in (9, 14, 20):
        response = smc.sampled_response(
            plant, controller, times, reference=angle, disturbance=1e-3 * np.sin(frequency * times)
        )
        amplitudes.append(np.hypot(*abs(response.y[:, 300:] - [[angle], [0]]).max(axis=1)) / 1e-3)
    assert 0.8 * peak < max(amplitudes) < 1.02 * peak


def test_baseline_runs_inside_inversion():
    surface = design_link_surface()
    linear = smc.lqr_baseline(surface.chains, DT, [1, 0.01, 30], 1e-3, kind="lqg-dob", track=[0], delay=1)
    (angle, _), _ = simulate_loop(
        surface.invert(linear, limits=LIMIT, estimate=["mass"]).stepper(),
        compute_heavy_link_rates,
        [0, 0],
        3,
        200,
    )
    assert angle.max() < 3.06 and angle[-1] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("rate_limit", [None, 40])
def test_norm_limit_holds_under_disturbance(rate_limit):
    def compute_rates(t, x, u, params):
        return [*x[2:], *(u - 0.2 * x[2:] * abs(x[2:]))]

    surface = design_surface(compute_rates, (np.zeros(4), [0, 0]), [0, 1], 1)
    controller = smc.sliding_mode_controller(surface, DT, limits=smc.NormLimit(5), rate_limit=rate_limit)
    model = ct.nlsys(compute_rates, None, states=4, inputs=2)
    response = smc.sampled_response(
        model,
        controller,
        10,
        reference=[4, 3],
        disturbance=lambda t: [6.0 * (3 < t < 3.6), -2.0 * (3 < t < 3.6)],
    )
    assert np.hypot(*response.u).max() == pytest.approx(5, rel=1e-9)
    assert abs(np.diff(response.u)).max() <= (rate_limit or np.inf) * DT * (1 + 1e-5)
    assert response.y[:2, -1] == pytest.approx([4, 3], abs=0.01)


def test_warning_names_output_and_omits_specified_options():
    surface = design_surface(
        compute_link_rates, ([0, 0], [0]), [0], 3, lambda x: x[:1], {"mass": (0.3, 3)}, mass=1.0
    )
    with pytest.warns(smc.DesignWarning, match=r"mass = .*y\[0\].*nominal values of \['mass'\]") as warnings:
        smc.sliding_mode_controller(surface, 0.02, limits=20, output_limits={0: (-3, 3)}, estimate=[])
    assert "output_limits" not in str(warnings[0].message).partition("You can")[2]
