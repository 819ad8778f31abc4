"""Missing measurements on surfaces whose estimator has no plant model."""

import control as ct
import numpy as np
import pytest
from constrained_plants import SERVO, build_servo_controller, build_tracking_controller
from support import build_controller

import control_smc as smc
from control_smc.law.measurement_completion import MeasurementCompletion

BALL_ON_BEAM = ct.ss(
    [[0, 1, 0, 0], [0, 0, 7, 0], [0, 0, 0, 1], [5, 0, 0, -2]], [[0], [0], [0], [10]], np.eye(4), 0
)


def scale_input_gain(plant, gain):
    return ct.ss(plant.A, gain * plant.B, plant.C, 0)


@pytest.mark.parametrize("gain", [0.8, 1.2])
@pytest.mark.parametrize("slow_output", range(3))
def test_slow_sensor_does_not_destabilise_static_surface(slow_output, gain):
    controller, indices = build_servo_controller(limits=24, delay=1), np.arange(2000)
    assert controller.surface.kind == "static"
    plant, lost = scale_input_gain(SERVO, gain), np.outer(np.eye(3)[slow_output], indices % 20 > 0)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(lost.shape)
    response = smc.sampled_response(
        plant,
        controller,
        0.004 * indices,
        reference=5,
        disturbance=3.0 * (indices > 400),
        noise=noise,
        lost=lost,
    )
    assert abs(response.y[0, -300:] - 5).max() < 0.02
    assert smc.analyze(plant, controller, lost=lost[:, :20]).stable


@pytest.mark.parametrize("gain", [0.85, 1.15])
def test_independent_dropouts_do_not_destabilise_unstable_plant(gain):
    controller = build_tracking_controller(BALL_ON_BEAM, 2, 0.025, delay=1)
    assert controller.surface.kind == "static"
    for seed in range(4):
        lost = np.random.default_rng(seed).random((4, 800)) < 0.25
        lost[:, 0] = False
        response = smc.sampled_response(
            scale_input_gain(BALL_ON_BEAM, gain), controller, 0.025 * np.arange(800), reference=1, lost=lost
        )
        assert abs(response.y[0, -100:] - 1).max() < 0.01


def test_observer_is_absent_from_linear_form_and_has_linear_cost_in_plant_order():
    """The plant is a chain of 30 thermal masses."""
    A = np.eye(30, k=1) + np.eye(30, k=-1) - 2.1 * np.eye(30)
    plant = ct.ss(A, np.eye(30, 1), np.eye(1, 30), 0)
    controller = build_controller(smc.SlidingSurface(plant, 1), 0.02)
    assert controller.to_ss().nstates == len(controller.initial_state([0])) == 1
    assert len(smc.analyze(plant, controller).poles) == 31
    assert np.count_nonzero(controller._law.update) < 5 * 30


def test_completed_measurement_gives_kalman_update_of_valid_sensors():
    generator = np.random.default_rng(0)
    root, C, R = generator.standard_normal((5, 5)), generator.standard_normal((4, 5)), np.diag([1, 2, 3, 4])
    P, y, is_missing = root @ root.T, generator.standard_normal(4), np.array([False, True, False, True])
    S, completed = C @ P @ C.T + R, np.empty(4)
    element = MeasurementCompletion(S / S.diagonal(), np.zeros(4), 4)
    element.apply(np.r_[is_missing, np.zeros(4), y], completed)

    valid = np.flatnonzero(~is_missing)
    expected = P @ C[valid].T @ np.linalg.solve(S[np.ix_(valid, valid)], y[valid])
    np.testing.assert_allclose(P @ C.T @ np.linalg.solve(S, completed), expected)


@pytest.mark.parametrize("gain", [0.8, 1.2])
@pytest.mark.parametrize("gravity_ratio", [1, 1.15])
def test_saturated_pendulum_survives_dropouts_with_model_error_load_and_noise(gain, gravity_ratio):
    """H y is the difference of two speed terms, each of which is four times as large."""

    def make_pendulum(gain, gravity_ratio):
        A = [[0, 1, 0, 0], [0, -0.3, -1, 0], [0, 0, 0, 1], [0, 0, 36 * gravity_ratio, 0]]
        return smc.Plant(ct.ss(A, [[0, 0], [gain, 1], [0, 0], [-4 * gain, 0]], np.eye(4), 0), inputs=[0])

    controller = build_tracking_controller(make_pendulum(1, 1), 1, 1 / 30, limits=25)
    assert controller.surface.kind == "static"
    times = np.arange(600) / 30
    signals = {"reference": np.where(times < 10, 3 * np.sign(np.sin(2 * times)), 0.3), "disturbance": 0.5}
    for seed in range(6):
        generator = np.random.default_rng(seed)
        lost = (generator.random((4, len(times))) < 0.1) & (times > 0)
        noise = generator.uniform(-1e-3, 1e-3, lost.shape)
        response = smc.sampled_response(
            make_pendulum(gain, gravity_ratio), controller, times, lost=lost, noise=noise, **signals
        )
        assert abs(response.y[0, -100:] - 0.3).max() < 0.03


def test_revolution_of_valid_angle_does_not_affect_completed_speed():
    controller, commands = build_servo_controller(wrap={"angle": 2 * np.pi}), []
    for revolutions in (0, 1):
        step = controller.stepper()
        for _ in range(5):
            step([3, 0, 0], 3)
        commands.append(step([3.01 - 2 * np.pi * revolutions, None, 0], 3))
    np.testing.assert_allclose(*commands, rtol=1e-6)
