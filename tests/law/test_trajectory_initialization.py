"""Bumpless transfer to a plant that is already tracking its reference trajectory."""

import control as ct
import numpy as np
import pytest
from constrained_plants import OVEN, SERVO, build_tracking_controller
from polynomial_trajectories import BELT, PolynomialTrajectory, compute_tracking_errors
from support import build_controller, call_without_warnings, design_surface

import control_smc as smc

REVOLUTION = 2 * np.pi
GANTRY = ct.ss(np.kron(BELT.A, [[1, 0], [0.2, 1]]), np.kron(BELT.B, [[1, 0.3], [0, 2]]), np.eye(4), 0)
IN_MICRONS = ct.ss(BELT.A, 1e-3 * BELT.B, np.diag([1e6, 6e7]), 0)
OPTIONS = [{}, {"limits": 900, "rate_limit": 1e5, "delay": 2}, {"noise_level": 1e-3}]


def compute_transfer_errors(controller, trajectory, sample_count=60):
    step = controller.stepper()
    step.reset(trajectory.compute_y(-1), trajectory.compute_u(-1))
    return compute_tracking_errors(step, trajectory, sample_count)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "plant, time, start",
    [
        (BELT, 1, [[300], [10], [-2]]),
        (BELT[0, 0], 1, [[300], [10], [-2]]),  # Without a speed sensor, u indicates the motion.
        (BELT, 1, [[300], [0], [5]]),  # u also indicates it at zero speed.
        (IN_MICRONS, 1, [[3e4], [1e4], [0]]),
        (SERVO, 0.4, [[-40], [-20], [30]]),
        (OVEN, 100, [[150], [0.05], [0]]),
        (GANTRY, 1, [[5, -8], [2, -3], [0, 1]]),
    ],
)
def test_initialization_on_trajectory_is_bumpless(plant, time, start, options):
    controller = build_tracking_controller(
        plant, time, time / 100, range(len(start[0])), reference_order=2, **options
    )
    assert max(compute_transfer_errors(controller, PolynomialTrajectory(plant, time / 100, start))) < 1e-7


@pytest.mark.parametrize("options", OPTIONS[:2])
def test_speed_sensor_detects_motion_under_input_disturbance(options):
    trajectory = PolynomialTrajectory(SERVO, 0.004, [[3], [20]], load=-6)
    step = build_tracking_controller(SERVO, 0.4, 0.004, reference_order=1, **options).stepper()
    assert max(compute_tracking_errors(step, trajectory, applied=trajectory.compute_u(-1))) < 0.01


@pytest.mark.parametrize("plant, load", [(BELT, 0), (BELT, -5), (BELT[0, 0], 0), (BELT[0, 0], -20)])
def test_stationary_plant_is_not_initialized_as_moving(plant, load):
    """With a disturbance of -5, the equilibrium input equals the trajectory's input."""
    controller = build_tracking_controller(plant, 1, 0.01, reference_order=1)
    y = np.eye(plant.noutputs)[0] * 3
    immediate = controller.stepper()
    after_one_sample = controller.stepper()
    for step in (immediate, after_one_sample):
        step.reset(y, -load)
    after_one_sample(y, [3, 0])
    if plant.noutputs == 1:  # Without a speed sensor, the controller waits for the change of y.
        assert immediate(y, [3, 10]) == pytest.approx(-load, abs=1e-9)
    assert immediate(y, [3, 10]) == pytest.approx(after_one_sample(y, [3, 10]), rel=1e-3)


def test_plant_slower_than_trajectory_is_initialized_at_measured_speed():
    slower = PolynomialTrajectory(BELT, 0.01, [[0], [7]])
    step = build_tracking_controller(BELT, 1, 0.01, reference_order=1).stepper()
    running = build_tracking_controller(BELT, 1, 0.01, reference_order=1).stepper()
    step.reset(slower.compute_y(0), slower.compute_u(-1))
    running(slower.compute_y(-1), slower.compute_r(-1), applied=slower.compute_u(-2))
    assert step(slower.compute_y(0), [0, 10]) == pytest.approx(
        running(slower.compute_y(0), [0, 10]), rel=1e-3
    )


def test_unknown_input_defaults_to_model_input():
    trajectory = PolynomialTrajectory(BELT, 0.01, [[300], [10]])
    controller = build_tracking_controller(BELT, 1, 0.01, reference_order=1, rate_limit=99)
    step = controller.stepper()
    step.reset(trajectory.compute_y(0))
    assert max(compute_tracking_errors(step, trajectory)) < 1e-7
    ramp = smc.sampled_response(BELT, controller, 1, [300, 10], reference=lambda t: [[300 + 10 * t], [10]])
    assert abs(ramp.u - 5).max() < 1e-6


def test_initialization_near_input_limit_is_bumpless():
    controller = build_tracking_controller(BELT, 1, 0.01, reference_order=1, limits=6)
    assert max(compute_transfer_errors(controller, PolynomialTrajectory(BELT, 0.01, [[0], [10]]), 300)) < 1e-7


def test_dead_time_states_are_initialized_on_trajectory():
    delayed_plant = smc.Plant(BELT, dead_time=0.035, dt=0.01)
    trajectory = PolynomialTrajectory(delayed_plant.to_ss(), 0.01, [[4], [10], [3]])
    assert (
        max(
            compute_transfer_errors(
                build_tracking_controller(delayed_plant, 1.5, 0.01, reference_order=2), trajectory
            )
        )
        < 1e-7
    )


def test_wrapped_angle_is_initialized_in_any_revolution():
    controller = build_tracking_controller(BELT, 1, 0.01, reference_order=1, wrap={0: REVOLUTION}, limits=50)
    assert (
        max(
            compute_transfer_errors(
                controller, PolynomialTrajectory(BELT, 0.01, [[1000 * REVOLUTION + 3], [10]])
            )
        )
        < 1e-7
    )


def test_baselines_initialize_on_trajectory():
    options = {"track": [0], "reference_order": 1, "limits": 50}
    for controller in (
        call_without_warnings(smc.lqr_baseline, BELT, 0.01, kind="lqi", **options),
        call_without_warnings(smc.lqr_baseline, BELT, 0.01, kind="lqg-dob", **options),
        smc.classical_baseline(ct.tf([8, 20, 10], [0.02, 1, 0]), 0.01, sys=BELT[0, 0], **options),
    ):
        trajectory = PolynomialTrajectory(BELT if controller.ninputs > 3 else BELT[0, 0], 0.01, [[300], [10]])
        assert max(compute_transfer_errors(controller, trajectory)) < 1e-6


@pytest.mark.parametrize("plant", [BELT, BELT[0, 0]])
def test_schedule_initializes_on_trajectory(plant):
    surfaces = [
        design_surface(smc.Plant(plant, operating_point=([point, 0], 0)), track=[0], settling_time=time)
        for point, time in ((0, 1), (100, 1.2))
    ]
    controllers = [build_controller(surface, 0.01, reference_order=1, limits=50) for surface in surfaces]
    controller = smc.scheduled_controller(controllers, [0, 100], by=0)
    assert max(compute_transfer_errors(controller, PolynomialTrajectory(plant, 0.01, [[40], [10]]))) < 1e-7


@pytest.mark.parametrize("speed", [0, 10])
@pytest.mark.parametrize("is_u_known", [True, False])
def test_measured_disturbance_is_initialized_at_steady_state(speed, is_u_known):
    disturbed_plant = smc.Plant(ct.ss(BELT.A, [[0, 0], [1, 1]], BELT.C, 0), inputs=[0])
    step = build_tracking_controller(
        disturbed_plant, 1, 0.01, reference_order=int(speed > 0), feedforward=["u[1]"], limits=50
    ).stepper()
    trajectory = PolynomialTrajectory(BELT, 0.01, [[300], [speed]][: 1 + (speed > 0)], load=-8)
    step.reset(trajectory.compute_y(0), trajectory.compute_u(-1) if is_u_known else None)
    assert max(compute_tracking_errors(lambda y, r, **_: step(y, r, feedforward=[-8]), trajectory)) < 1e-7


@pytest.mark.parametrize("options", [{}, {"limits": 20, "rate_limit": 900, "delay": 1}, {"preview": 0.1}])
@pytest.mark.parametrize("order", [1, 2])
def test_second_sample_confirms_speed_of_mass_with_encoder_only(order, options):
    mass = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    controller = build_tracking_controller(mass, 1, 0.01, reference_order=order, **options)
    heavier, noise = ct.ss(mass.A, 0.8 * mass.B, mass.C, 0), 1e-5 * np.random.default_rng(0).normal(size=301)
    moving, stationary = (
        smc.sampled_response(heavier, controller, 3, [40, speed], reference=lambda t: 40 - 3 * t, noise=noise)
        for speed in (-3, 0)
    )
    assert abs(moving.u).max() < 0.1
    assert stationary.u[0, :10].min() < -10
    assert abs(stationary.y[0, -1] - 31) < 0.01
