"""The governor preserves stability and all limits for any reference, and compensates for disturbances."""

from functools import cache

import control as ct
import numpy as np
import pytest
from constrained_plants import (
    SERVO,
    SMOOTH_STEP,
    build_integrator_chain,
    build_servo_controller,
    build_tracking_controller,
    make_smooth_step,
    simulate_loop,
)
from scipy import linalg
from support import assert_close, build_controller, call_without_warnings, design_surface

import control_smc as smc
from control_smc.blocks.block import get_block_record
from control_smc.engine.law_runner import LawRunner

REVOLUTION = 2 * np.pi
PENDULUM = smc.examples.cart_pendulum()


@cache
def design_pendulum_surface():
    return design_surface(PENDULUM, track=[0], settling_time=3)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(
    "bounds, final_position",
    [({"limits": 2}, 4), ({"rate_limit": 5}, 4), ({"output_limits": {0: (-1, 1.5)}}, 1.5)],
)
def test_infeasible_trajectory_keeps_pendulum_stable(bounds, final_position, order):
    controller = build_controller(design_pendulum_surface(), 0.02, reference_order=order, **bounds)
    run = smc.sampled_response(PENDULUM, controller, 40, reference=make_smooth_step(4, 2))
    assert run.y[0, -1] == pytest.approx(final_position, rel=0.01)
    assert run.y[0].max() < (1.02 if "output_limits" in bounds else 1.25) * final_position


def test_ramp_with_velocity_step_is_rejoined():
    mass = build_integrator_chain(2)
    run = smc.sampled_response(
        mass,
        build_tracking_controller(mass, 1, 0.02, limits=1, reference_order=2),
        90,
        reference=lambda t: [3 * t, 3 + 0 * t, 0 * t],
    )
    assert abs(run.y[0] - 3 * run.t).max() > 4
    assert abs(run.y[0] - 3 * run.t)[-50:].max() < 1e-3


def test_infeasible_derivatives_are_attenuated_to_limit_overshoot():
    mass = build_integrator_chain(2)
    controller = build_tracking_controller(mass, 1, 0.02, limits=1, rate_limit=2, reference_order=2)
    assert (
        smc.sampled_response(mass, controller, 60, reference=make_smooth_step(30, 4)).y[0].max() < 1.15 * 30
    )


@pytest.mark.parametrize("gain, volts, max_ratio", [(1, 5, 1.1), (1, -5, 1.1), (1.3, 0, 1.05)])
def test_output_limit_applies_to_measured_output(gain, volts, max_ratio):
    """An input disturbance acts while the servo runs at its speed limit."""
    controller = build_servo_controller(limits=24, output_limits={"speed": (-60, 60)})
    plant, target = ct.ss(SERVO.A, gain * SERVO.B, SERVO.C, 0), 150 * (np.sign(volts) or 1)
    signals = {"reference": target, "disturbance": lambda t: volts * (t > 1)}
    run = call_without_warnings(smc.sampled_response, plant, controller, 5, **signals)
    assert abs(run.y[1]).max() < max_ratio * 60
    assert run.y[0, -1] == pytest.approx(target, abs=0.01)


def test_corrective_input_keeps_nonminimum_phase_plant_stable():
    plant = ct.ss(ct.tf([-1, 1], [1, 2, 1]))
    controller = build_tracking_controller(plant, 6, 0.1, output_limits={0: (-1, 1)})
    run = call_without_warnings(
        smc.sampled_response, plant, controller, 120, reference=3, disturbance=lambda t: 0.3 * (t > 30)
    )
    assert abs(run.y[0, -200:] - 1).max() < 0.01


def test_corrective_input_respects_input_limits_of_unstable_plant():
    controller = build_controller(design_pendulum_surface(), 0.02, limits=2, output_limits={0: (-1, 1)})
    run = call_without_warnings(
        smc.sampled_response, PENDULUM, controller, 50, reference=3, disturbance=lambda t: 0.5 * (t > 15)
    )
    assert abs(run.y[0, -1] - 1) < 0.02


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_infeasible_setpoint_converges_to_nearest_feasible_equilibrium(unit):
    """The inputs of two equal lags are rotated by 30 degrees, so the feasible equilibria form a rotated
    square.
    """
    rotation = np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    plant, infeasible_target = ct.ss(-np.eye(2), rotation / unit, np.eye(2), 0), np.array([3.0, 1])
    controller = build_tracking_controller(plant, 2, 0.05, [0, 1], limits=unit)
    for first in ([-5, 2], [0.2, 9], [1, -9]):
        run = smc.sampled_response(
            plant, controller, 40, reference=lambda t, a=first: np.where(t < 15, a, infeasible_target)
        )
        np.testing.assert_allclose(
            run.y[:, -1], rotation @ np.clip(rotation.T @ infeasible_target, -1, 1), atol=2e-3
        )


def test_multivariable_response_is_insensitive_to_rounding_errors():
    tanks = smc.examples.quadruple_tank(minimum_phase=False)
    controller, times = build_tracking_controller(tanks, 400, 8, [0, 1], limits=1), 8.0 * np.arange(900)
    r = np.repeat([[9, -9, 1], [-4, -9, 0.5]], 300, axis=1)
    noise = 1e-6 * np.random.default_rng(0).standard_normal((tanks.noutputs, len(times)))
    clean, noisy = (
        smc.sampled_response(tanks, controller, times, reference=r, noise=noise_sequence).y
        for noise_sequence in (0, noise)
    )
    assert_close(noisy, clean, 2e-3)


def test_vector_governor_settles_within_120_percent_of_scalar_governor():
    def measure_axis_settling(plant, track, r):
        run = smc.sampled_response(
            plant, build_tracking_controller(plant, 2, 0.05, track, limits=1), 30, reference=r
        )
        return run.t[np.flatnonzero(abs(run.y[0] - 8) > 0.16)[-1]]

    mass = build_integrator_chain(2)
    assert measure_axis_settling(ct.append(mass, mass), [0, 2], [8, 0]) < 1.2 * measure_axis_settling(
        mass, [0], 8
    )


@pytest.mark.parametrize("gain", [2, 3])
def test_gain_error_on_several_near_integrators_causes_little_overshoot(gain):
    def build_axes(gain):
        return ct.append(
            *(ct.ss([[pole, gain], [0, -10]], [[0], [10]], [[1, 0]], 0) for pole in (-1e-3, -1e-2))
        )

    controller = build_tracking_controller(build_axes(1), 3, 0.05, [0, 1], limits=(-0.05, 1))
    y = smc.sampled_response(build_axes(gain), controller, 80, reference=[5, 3]).y
    assert (y.max(axis=1) < [5.6, 3.6]).all()
    np.testing.assert_allclose(y[:, -1], [5, 3], rtol=0.02)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("direction", [1, -1])
def test_lagging_wrapped_axis_loses_no_revolutions(direction, order):
    mass = build_integrator_chain(2)
    step = build_tracking_controller(
        mass, 1, 0.02, limits=2, reference_order=order, wrap={0: REVOLUTION}
    ).stepper()

    def compute_input(k, y):
        r = [direction * 40 * SMOOTH_STEP.deriv(j)(min(k / 150, 1)) / 3**j for j in range(order + 1)]
        return step(
            [y[0] % REVOLUTION, y[1]], np.c_[[r[0] % REVOLUTION, *r[1:]]] if order else r[0] % REVOLUTION
        )

    assert simulate_loop(mass, 0.02, compute_input, 1500)[0][0, -1] == pytest.approx(direction * 40, abs=1e-3)


def test_wrapped_axis_takes_shortest_direction_after_step_or_disturbance():
    mass = build_integrator_chain(2)
    controller = build_tracking_controller(mass, 1, 0.02, limits=2, wrap={0: REVOLUTION})
    reversed_step = smc.sampled_response(mass, controller, 10, reference=lambda t: np.where(t < 0.1, 3, -0.5))
    assert reversed_step.y[0, -1] == pytest.approx(-0.5, abs=1e-3)
    disturbed = smc.sampled_response(mass, controller, 60, reference=0, disturbance=lambda t: 12.0 * (t < 1))
    assert disturbed.y[0, -1] > 2 * REVOLUTION
    assert np.sin(disturbed.y[0, -1] / 2) == pytest.approx(0, abs=1e-3)


def test_inactive_local_controller_does_not_overshoot_setpoint():
    """The plant is a conical tank with a rate-limited valve.

    Its gain falls by a factor of 40 over the step.
    """

    def compute_tank_derivative(t, x, u, params):
        return [(x[1] - 0.1 * np.sqrt(abs(x[0]))) / (10 * x[0] ** 2), u[0] - x[1]]

    tank, levels = (
        ct.nlsys(compute_tank_derivative, lambda t, x, u, params: x[:1], inputs=1, outputs=1, states=2),
        np.geomspace(0.15, 1.1, 6),
    )
    designs = []
    for level, flow in zip(levels, 0.1 * np.sqrt(levels), strict=True):
        surface = design_surface(
            smc.Plant(tank, operating_point=([level, flow], [flow])), track=[0], settling_time=25
        )
        designs.append(build_controller(surface, 0.25, limits=(0, 0.5), rate_limit=0.025))
    controller = smc.scheduled_controller(designs, levels, by=0)
    level = smc.sampled_response(tank, controller, 150, [0.16, 0.04], reference=1).y[0]
    assert level.max() < 1.2
    assert level[-1] == pytest.approx(1, abs=1e-3)


def test_export_contains_only_elements_of_selected_options(tmp_path):
    def export_source(**options):
        return (
            smc.export_c(build_servo_controller(**options), tmp_path, "law")[1]
            .read_text()
            .lower()
            .replace("_", "")
        )

    plain, full = (
        export_source(limits=12),
        export_source(limits=12, reference_order=1, output_limits={1: (-9, 9)}),
    )
    for part in ("derivativegovernor", "outputcorrection", "activesetprojection"):
        assert f"apply{part}(" not in plain
    assert "applyderivativegovernor(" in full
    assert "applyactivesetprojection(" not in full


def test_cancelled_setpoint_change_brakes_promptly():
    """Braking requires the cart to increase its force first, while the step already uses all the slack."""
    controller = build_controller(design_pendulum_surface(), 0.02, limits=2)
    run = smc.sampled_response(PENDULUM, controller, 120, reference=lambda t: 2000.0 * (t < 10))
    speed = np.diff(run.y[0])
    assert run.t[speed.argmax()] < 10 + 2 * 3
    assert abs(run.y[0, -1]) < 0.01


@pytest.mark.parametrize("start", [0, 20])
def test_steady_state_target_includes_input_disturbance(start):
    rotation = np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    plant, target, load = (
        ct.ss(-np.eye(2), rotation, np.eye(2), 0),
        rotation @ [0.9, 0.2],
        np.array([-0.4, 0.1]),
    )
    controller = build_tracking_controller(plant, 2, 0.05, [0, 1], limits=1)
    run = smc.sampled_response(
        plant, controller, 150, reference=target, disturbance=lambda t: load * (t >= start)
    )
    np.testing.assert_allclose(run.y[:, -1], rotation @ [0.6, 0.2], atol=0.01)


def test_steady_state_target_is_feasible_without_derivative_states():
    """r exceeds the limit while its derivative has the opposite sign.

    Accepting both would cause a deadlock.
    """
    lags = ct.ss(-np.eye(2), [[1, 0.3], [-0.3, 1]], np.eye(2), 0)
    controller = build_tracking_controller(
        lags, 2, 0.05, [0, 1], limits=5, output_limits={0: (-1, 1)}, reference_order=2
    )
    law = get_block_record(controller).law
    step = LawRunner(law)
    accepted = []

    def compute_input(k, y):
        u = step.step(y, np.array([3, 0, -0.5 * (k > 100), 0, 0, 0]))
        governed_reference = step.signals[law.layout["g"]]
        accepted.append(governed_reference[0] + step.signals[law.layout["command_lags"]][::2].sum())
        return u

    simulate_loop(lags, 0.05, compute_input, 200)
    assert max(accepted[101:]) < 1.02 * accepted[100]


@pytest.mark.parametrize("order", [0, 2])
def test_pendulum_survives_large_transients_with_20_percent_weak_actuator(order):
    controller = build_controller(design_pendulum_surface(), 0.02, limits=2, reference_order=order)
    weak_plant = ct.ss(PENDULUM.A, 0.8 * PENDULUM.B, PENDULUM.C, 0)
    run = smc.sampled_response(weak_plant, controller, 30, reference=make_smooth_step(20, 2))
    assert run.y[0, -1] == pytest.approx(20, rel=0.01)
    assert run.y[0].max() < 1.05 * 20


def test_pendulum_survives_rate_limited_trajectory_with_weak_actuator():
    controller = build_controller(design_pendulum_surface(), 0.02, rate_limit=5, reference_order=2)
    weak_plant = ct.ss(PENDULUM.A, 0.8 * PENDULUM.B, PENDULUM.C, 0)
    run = smc.sampled_response(weak_plant, controller, 30, reference=make_smooth_step(20, 1))
    assert run.y[0, -1] == pytest.approx(20, rel=0.01)


def test_declared_input_gain_sets_the_reserve_of_an_unstable_plant():
    plant = smc.UncertainPlant(ct.ss(2, 1, 1, 0), input_gain=(0.55, 1.45))
    controller = build_tracking_controller(plant, 1, 0.01, limits=4)
    run = smc.sampled_response(ct.ss(2, 0.55, 1, 0), controller, 20, reference=9)
    assert run.y[0, -1] == pytest.approx(0.9 * 2 * 0.55, rel=0.02)


@pytest.mark.parametrize("seed", [16, 19, 24])
def test_output_limit_holds_while_redundant_inputs_saturate(seed):
    """The optimiser exploits the gaps between the table's rows, and the violations must not accumulate."""
    generator = np.random.default_rng(seed)
    A = linalg.block_diag([[-0.25, 0.4], [-0.4, -0.25]], [[-0.2, 0.35], [-0.35, -0.2]])
    plant = ct.ss(A, generator.normal(size=(4, 3)), np.eye(4), 0)
    controller = build_tracking_controller(
        plant, 6, 0.1, [0, 1], limits=0.5, output_limits={3: (-0.3, 0.3)}, check=False
    )
    r = np.repeat(np.c_[20 * generator.normal(size=(2, 3)), [0, 0]], 600, axis=1)
    y = smc.sampled_response(plant, controller, 0.1 * np.arange(2400), reference=r).y
    assert abs(y[3]).max() < 1.02 * 0.3
    assert abs(y[:2, -1]).max() < 1e-3
