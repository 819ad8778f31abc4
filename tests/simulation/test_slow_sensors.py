"""Sensors that are sampled more slowly than the controller."""

import control as ct
import numpy as np
import pytest
from constrained_plants import SERVO, build_servo_controller, build_tracking_controller, simulate_loop
from support import assert_close, build_controller, call_without_warnings, convert_to_nlsys, design_surface

import control_smc as smc

TIME = 0.004 * np.arange(700)
LOST = np.array([np.arange(700) % period > 0 for period in (10, 1, 3)])
CONTROLLERS = {
    "governed": lambda: build_servo_controller(limits=12, delay=1),
    "wrapped": lambda: build_servo_controller(wrap={"angle": 7.0}),
    "observer": lambda: build_controller(
        design_surface(SERVO, track=[0], settling_time=0.4, kind="observer"), 0.004
    ),
    "lqg": lambda: smc.lqr_baseline(SERVO, 0.004, kind="lqg-dob", track=[0], Q=[100, 0.1, 0]),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_simulation_matches_stepper_loop_and_settles(name):
    controller = CONTROLLERS[name]()
    step = controller.stepper()
    y, u = simulate_loop(
        SERVO, 0.004, lambda k, y: step(np.where(LOST[:, k], None, y), 3), 700, disturbance=1
    )
    run = smc.sampled_response(SERVO, controller, TIME, reference=3, disturbance=1, lost=LOST)
    assert_close(np.vstack([run.y, run.u]), np.vstack([y, u]), 1e-6)
    assert abs(y[0, -50:] - 3).max() < 0.01


def test_noise_on_missing_measurements_has_no_effect():
    def simulate_inputs(noise):
        return smc.sampled_response(
            SERVO, build_servo_controller(), TIME, reference=3, noise=noise, lost=LOST
        ).u

    assert np.array_equal(simulate_inputs(100.0 * LOST), simulate_inputs(0))
    assert not np.allclose(simulate_inputs(np.outer([0, 1, 0], LOST[0])), simulate_inputs(0))


def test_all_forms_of_lost_are_equivalent():
    def simulate_inputs(lost, plant=SERVO):
        return smc.sampled_response(
            plant, build_servo_controller(), TIME, reference=3, disturbance=1, lost=lost
        ).u

    def get_dropout_mask(t):
        return [round(t / 0.004) % period > 0 for period in (10, 1, 3)]

    for lost in (get_dropout_mask, {"amps": LOST[2], "angle": LOST[0]}, [LOST[0], False, LOST[2]]):
        assert np.array_equal(simulate_inputs(lost), simulate_inputs(LOST))
    assert np.array_equal(simulate_inputs(LOST[2]), simulate_inputs(LOST[[2, 2, 2]]))
    assert_close(simulate_inputs(LOST, convert_to_nlsys(SERVO)), simulate_inputs(LOST), 1e-5)


def test_first_sample_requires_all_measurements():
    with pytest.raises(smc.DesignError, match="every sensor"):
        build_servo_controller().stepper()([None, 0, 0])
    with pytest.raises(smc.DesignError, match="every sensor"):
        build_servo_controller().stepper().reset([None, 0, 0])
    with pytest.raises(smc.DesignError, match="false at the first"):
        smc.sampled_response(SERVO, build_servo_controller(), TIME, lost=np.roll(LOST, 1, axis=1))


@pytest.mark.parametrize(("period", "diverges"), [(3, False), (60, True)])
def test_divergence_detection_uses_whole_dropout_pattern(period, diverges):
    plant, time = ct.ss(2.0, 1, 1, 0), 0.01 * np.arange(900)
    controller, lost = build_tracking_controller(plant, 1, 0.01), np.arange(900) % period > 0
    run = call_without_warnings(
        smc.sampled_response, ct.ss(2.5, 1, 1, 0), controller, time, reference=time, lost=lost
    )
    assert run.diverged == diverges == (abs(run.y[0, -1] - 9) > 9)


def test_static_and_observer_surfaces_tolerate_independent_dropouts():
    A = [[0, 1, 0, 0], [0, -0.3, -1, 0], [0, 0, 0, 1], [0, 0, 40, 0]]
    plant, time = ct.ss(A, [[0], [1], [0], [-4]], np.eye(4), 0), np.arange(1500) / 30
    lost = (np.random.default_rng(1).random((4, 1500)) < 0.1) & (time > 0)

    def simulate_design(kind, lost):
        controller = build_controller(
            design_surface(plant, track=[0], settling_time=1, kind=kind), 1 / 30, delay=1
        )
        return smc.sampled_response(plant, controller, time, reference=1, lost=lost)

    for kind, dropouts in (("static", lost), ("static", lost[0]), ("observer", lost)):
        response = simulate_design(kind, dropouts)
        assert abs(response.y[0, -100:] - 1).max() < 1e-6
