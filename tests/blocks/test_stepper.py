"""The stepper: reports of the applied input, labelled arguments, validation and copies."""

import copy
import pickle
import warnings

import control as ct
import numpy as np
import pandas as pd
import pytest
from constrained_plants import OVEN, SERVO, build_servo_controller, build_tracking_controller
from support import build_controller, design_surface, make_paper_controller

import control_smc as smc

PLANT, DT = ct.ss([[-0.5, 1], [0, -4]], [[0], [4]], np.eye(2), 0), 0.02
SAMPLED = PLANT.sample(DT)
CONTROLLERS = {
    "reference model": build_controller(design_surface(PLANT, track=[0], settling_time=2), DT),
    "explicit poles": build_controller(design_surface(PLANT, [-2, -3], track=[0]), DT, delay=1),
    "observer": build_controller(
        design_surface(PLANT, track=[0], settling_time=2, kind="observer"), DT, delay=1
    ),
    "lqi": smc.lqr_baseline(PLANT, DT, [1, 0, 10], kind="lqi", track=[0]),
    "pi": smc.classical_baseline(ct.tf([2, 1.5], [1, 0]), DT, track=[0], sys=PLANT),
}


def simulate_loop(controller, actuator, reference, report):
    """Return the first output, the commanded input and the applied input, one row each."""
    step, x, applied, rows = controller.stepper(), np.zeros(2), np.zeros(1), []
    for k in range(1500):
        u = step(x, reference, applied=applied if report else None)
        applied = actuator(k, u, applied)
        rows.append((x[0], *u, *applied))
        x = SAMPLED.A @ x + SAMPLED.B @ applied
    return np.transpose(rows)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_applied_prevents_windup_under_rate_limit(name):
    def apply_rate_limit(k, u, last):
        return last + np.clip(u - last, -0.15 * DT, 0.15 * DT)

    with_report, without_report = (
        simulate_loop(CONTROLLERS[name], apply_rate_limit, 1, report)[0] for report in (True, False)
    )
    assert (
        abs(with_report[-300:] - 1).max() < 0.01
        and abs(with_report[300:] - 1).max() < 0.5 * abs(without_report[300:] - 1).max()
    )


@pytest.mark.parametrize("name", CONTROLLERS)
def test_transfer_from_manual_control_is_bumpless(name):
    def apply_manual_input(k, u, last):
        return np.array([0.5]) if k < 1000 else u

    with_report, without_report = (
        simulate_loop(CONTROLLERS[name], apply_manual_input, 1, report)[2] for report in (True, False)
    )
    assert abs(with_report - 0.5).max() < 1e-3 and abs(without_report - 0.5).max() > 0.1


def test_reported_saturation_equals_declared_limits():
    unlimited, limited, applied = (
        make_paper_controller("MM2").stepper(),
        make_paper_controller("MM2", limits=1).stepper(),
        None,
    )
    for y in np.random.default_rng(0).standard_normal((20, 3)) / 20:
        applied = np.clip(unlimited(y, applied=applied), -1, 1)
        np.testing.assert_allclose(applied, limited(y), atol=1e-9)


def test_float32_measurement_equals_its_float64_value():
    single, double = CONTROLLERS["observer"].stepper(), CONTROLLERS["observer"].stepper()
    for y in np.random.default_rng(0).standard_normal((2, 8), np.float32).T:
        assert np.array_equal(single(y, 1), double(y.astype(float), 1))


def test_reference_for_regulator_raises():
    with pytest.raises(smc.DesignError, match="takes no r"):
        make_paper_controller("MM1").stepper()([0, 0, 0], 1)


def simulate_oven(actuator, target=lambda y: 50, plant=OVEN, samples=2000):
    """Return the warnings of an oven's loop, and its final mean temperature."""
    step, sampled = build_tracking_controller(plant, 40, 0.5, limits=(0, 100)).stepper(), plant.sample(0.5)
    x, applied, ys = np.zeros(2), None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k in range(samples):
            ys.append(plant.C @ x)
            applied = actuator(k, step(ys[-1], target(ys[-1]), applied=applied))
            x = sampled.A @ x + sampled.B @ applied
    return [str(item.message) for item in caught], np.mean(ys[-400:])


@pytest.mark.parametrize("actuator", [lambda k, u: 0.8 * u, lambda k, u: np.minimum(u, 40)])
def test_persistent_actuator_error_warns_once(actuator):
    messages, final_temperature = simulate_oven(actuator)
    assert (
        final_temperature < 49
        and len(messages) == 1
        and "persistent actuator error: u[0] has been" in messages[0]
    )
    assert "below u" in messages[0]


@pytest.mark.parametrize(
    "case",
    [
        {"actuator": lambda k, u: u},
        {"actuator": lambda k, u: np.round(u)},
        {"actuator": lambda k, u: 100 * np.clip(u / 12.5 - k % 8, 0, 1)},  # Pulse-width modulation.
        {"actuator": lambda k, u: np.minimum(u, 64)},  # It saturates only during the transient.
        {"actuator": lambda k, u: np.array([30.0]), "target": lambda y: y},  # Manual control.
    ],
)
def test_harmless_actuator_error_does_not_warn(case):
    assert simulate_oven(**case)[0] == []


def test_oscillation_on_undeclared_rate_limit_warns():
    step, sampled = build_servo_controller(delay=1).stepper(), SERVO.sample(0.004)
    x, applied, angles = np.zeros(3), np.zeros(1), []
    with pytest.warns(smc.DesignWarning, match="does not settle at r.*declare its rate_limit"):
        for _ in range(4000):
            applied = applied + np.clip(step(x, 10, applied=applied) - applied, -0.06, 0.06)
            x = sampled.A @ x + sampled.B @ applied
            angles.append(x[0])
    assert np.ptp(angles[-2000:]) > 20


TANKS = ct.ss(
    [[-1, 0.2], [0.1, -2]], np.eye(2), np.eye(2), 0, inputs=["heat", "fan"], outputs=["temp", "flow"]
)


@pytest.mark.parametrize("container", [dict, pd.Series])
@pytest.mark.parametrize("order", [0, 1])
def test_labelled_values_match_positional_values(container, order):
    controller = build_tracking_controller(TANKS, 2, 0.02, track=["flow", "temp"], reference_order=order)
    positional, labelled = controller.stepper(), controller.stepper()
    positional.reset([1, 2], [3, 4])
    labelled.reset(container({"flow": 2, "temp": 1}), container({"fan": 4, "heat": 3}))
    r, by_label = (
        ([[5, 6], [7, 8]], {"temp": [6, 8], "flow": [5, 7]}) if order else ([5, 6], {"temp": 6, "flow": 5})
    )
    for k in range(5):
        expected = positional([k, 2], r, applied=[1, -1])
        y = container({"time": 9, "flow": 2, "temp": k})
        assert np.array_equal(
            labelled(y, container(by_label), applied=container({"fan": -1, "heat": 1})), expected
        )
    assert np.array_equal(labelled({"flow": None, "temp": 1}), positional([1, None]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": {"temp": 1}}, r"no value for \['flow'\]"),
        ({"y": [1, 2], "r": {"tmep": 1}}, "names 'tmep'"),
        ({"y": [None, np.nan]}, "NaN"),
        ({"y": [None, 1, 2]}, "length 2"),
        ({"y": np.ma.array([1.0, 2.0], mask=[1, 0])}, "masked"),
        ({"y": [1, 2], "r": [None]}, "must contain numbers"),
        ({"y": [1, 2], "applied": [np.inf, 0]}, "infinity"),
        ({"y": [1, 2], "schedule": 1.0}, "omit schedule"),
        ({"y": [1e308, -1e308]}, "overflows"),
    ],
)
def test_invalid_argument_raises_and_preserves_state(arguments, message):
    step = build_tracking_controller(TANKS, 2, 0.02).stepper()
    for _ in range(5):
        step([1, 2])
    before = copy.copy(step)
    with pytest.raises(smc.DesignError, match=message):
        step(**arguments)
    assert np.array_equal(step(None), before(None))


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda step: pickle.loads(pickle.dumps(step))])
def test_copied_stepper_is_independent(clone):
    step = CONTROLLERS["observer"].stepper()
    earlier_inputs = [step([k, 1], 2) for k in range(5)]
    first, other = earlier_inputs[-1].copy(), clone(step)
    inputs = [[item([1, k], 2, applied=0.5) for k in range(5)] for item in (step, other)]
    assert np.array_equal(*inputs) and np.array_equal(earlier_inputs[-1], first)
