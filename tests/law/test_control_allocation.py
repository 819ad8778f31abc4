"""Large setpoint changes with several inputs, especially with more inputs than tracked outputs."""

import control as ct
import numpy as np
import pytest
from constrained_plants import OPPOSED, build_tracking_controller

import control_smc as smc

# The states are the room temperature, the measured temperature of the heating element, and the cooling power.
ROOM = ct.ss(
    [[-0.02, 0.02, -0.01], [0, -0.2, 0], [0, 0, -0.25]], [[0, 0], [0.2, 0], [0, 0.25]], np.eye(2, 3), 0
)


def simulate_two_setpoints(plant, controller, time, first_setpoint, second_setpoint):
    """Return the response, and the index of the last sample before r changes from `first_setpoint` to
    `second_setpoint`.
    """
    times = controller.dt * np.arange(round(2 * time / controller.dt))
    r = np.where(times < time, np.c_[first_setpoint], np.c_[second_setpoint])
    return smc.sampled_response(plant, controller, times, reference=r), len(times) // 2 - 2


@pytest.mark.parametrize("rate, duration", [(None, 2250), (1, 2350)])
def test_heater_and_cooler_act_alone_without_steady_state_error(rate, duration):
    r = {"reference": lambda t: np.select([t < 500, t < 1000, t < 2000], [95, -45, 300], 20)}
    run = smc.sampled_response(
        ROOM, build_tracking_controller(ROOM, 150, 1, limits=(0, 100), rate_limit=rate), duration, **r
    )
    np.testing.assert_allclose(run.y[0, [499, 999, 1999, -1]], [95, -45, 100, 20], atol=0.1)
    np.testing.assert_allclose(run.u[:, [499, 999]], [[95, 0], [0, 90]], atol=0.5)


def test_allocation_respects_limit_on_untracked_output():
    controller = build_tracking_controller(ROOM, 150, 1, limits=(0, 100), output_limits={1: (-10, 60)})
    run, switch_index = simulate_two_setpoints(ROOM, controller, 700, [95], [-30])
    assert run.y[1].max() < 60.1 and run.y[0, switch_index] > 54 and abs(run.y[0, -1] + 30) < 0.1


@pytest.mark.parametrize("growth, distance", [(0, 30), (0.1, 5)])
def test_unidirectional_thrusters_brake_without_overshoot(growth, distance):
    A = [[0, 1, 0, 0], [growth, 0, 1, -0.6], [0, 0, -20, 0], [0, 0, 0, -15]]
    craft = ct.ss(A, [[0, 0], [0, 0], [20, 0], [0, 15]], [[1, 0, 0, 0]], 0)
    controller = build_tracking_controller(craft, 2, 0.04, limits=(0, 1), rate_limit=1)
    run, switch_index = simulate_two_setpoints(craft, controller, 30, [distance], [-2])
    np.testing.assert_allclose(run.y[0, [switch_index, -1]], [distance, -2], atol=1e-3)
    assert run.y.max() < 1.01 * distance and run.y.min() > -2.1


@pytest.mark.parametrize("unit", [1, 1e-5])
@pytest.mark.parametrize("target, reached", [(1.1, 1.1), (40, 1.2)])
def test_nonminimum_phase_input_compensates_for_saturated_input(target, reached, unit):
    plant = ct.ss(OPPOSED.A, OPPOSED.B / [1, unit], OPPOSED.C, 0)
    max_input = np.array([0.2, unit])
    run, switch_index = simulate_two_setpoints(
        plant, build_tracking_controller(plant, 4, 0.08, limits=(-max_input, max_input)), 40, [target], [0]
    )
    assert abs(run.y[0, switch_index] - reached) < (1e-4 if target == reached else 0.005 * reached)
    assert run.y[0, :switch_index].max() <= 1.02 * reached
    assert abs(run.y[0, -1]) < 1e-4 and abs(run.u[:, -1] / max_input).max() < 1e-4


def test_allocation_is_unchanged_while_limits_are_inactive():
    unconstrained, limited = (
        build_tracking_controller(OPPOSED, 4, 0.08, limits=limits)
        for limits in (None, ([-0.2, -1], [0.2, 1]))
    )
    first, second = (
        smc.sampled_response(OPPOSED, variant, 10, reference=0.02).u for variant in (unconstrained, limited)
    )
    np.testing.assert_allclose(first, second, atol=1e-12)


@pytest.mark.parametrize("order", [0, 1])
def test_redundant_motors_have_zero_steady_state_input(order):
    A = [[0, 1, 0, 0], [-9, -1, 9, 0.3], [0, 0, 0, 1], [18, 0.6, -18, -1.6]]
    shaft = ct.ss(A, [[0, 0], [1, 0], [0, 0], [0, 2]], np.eye(4), 0)
    run = smc.sampled_response(
        shaft, build_tracking_controller(shaft, 3, 0.05, limits=1, reference_order=order), 90, reference=60
    )
    assert abs(run.y[0, -1] - 60) < 1e-6 and abs(run.u[:, -1]).max() < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_random_redundant_plants_recover_from_infeasible_setpoint(seed):
    generator = np.random.default_rng(seed)
    m, n, tracked_count = 2 + seed % 2, 4, 1 + seed % 3 // 2
    A, B = generator.normal(size=(n, n)), generator.normal(size=(n, m))
    A -= (np.linalg.eigvals(A).real.max() + (0.5 if seed % 4 else -0.1)) * np.eye(n)
    plant, max_input = ct.ss(A, B, np.eye(n), 0), generator.uniform(0.3, 1, m)
    gain = -np.linalg.solve(A, B)[:tracked_count]
    target = gain @ (0.75 * max_input * np.sign(gain[0]))
    controller = build_tracking_controller(
        plant, 8, 0.16, range(tracked_count), limits=(-max_input, max_input)
    )
    run, switch_index = simulate_two_setpoints(plant, controller, 130, 5 * target, -target)
    assert run.y[0, switch_index] > target[0]
    np.testing.assert_allclose(run.y[:tracked_count, -1], -target, atol=1e-2 * abs(target).max())


@pytest.mark.parametrize("seed", range(0, 32, 2))
def test_random_square_plants_recover_from_infeasible_setpoint(seed):
    generator, unstable = np.random.default_rng(seed), seed % 4 > 0
    A, B = generator.normal(size=(2, 2)), generator.normal(size=(2, 2))
    A -= (np.linalg.eigvals(A).real.max() + (-0.2 if unstable else 0.5)) * np.eye(2)
    plant, gain = ct.ss(A, B, np.eye(2), 0), -np.linalg.solve(A, B)
    boundary_output = gain @ (0.7 * np.sign(gain[0]))
    controller = build_tracking_controller(
        plant, 6, 0.12, [0, 1], limits=1, rate_limit=0.5 if unstable else None
    )
    first_setpoint = 10 * abs(boundary_output).max() * generator.normal(size=2)
    run, _ = simulate_two_setpoints(plant, controller, 90, first_setpoint, -0.3 * boundary_output)
    errors = abs(run.y.T + 0.3 * boundary_output)[run.t > (160 if unstable else 110)]
    assert errors.max() < 0.02 * abs(boundary_output).max()
