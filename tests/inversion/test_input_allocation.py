"""Nonlinear designs with more inputs than tracked outputs, and with measured quaternions."""

from functools import cache

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.law.inversion.quaternions import find_quaternions
from control_smc.plant.description import get_description
from control_smc.plant.traced import trace_plant

# Three orthogonal wheels and a skewed spare.
WHEEL_AXES = np.c_[np.eye(3), np.ones(3) / np.sqrt(3)]
MAX_TORQUE = 0.05
TARGET = np.array([0.3, -0.4, 0.2])


def compute_satellite_rates(t, x, torques, params):
    scalar, vector, rate, wheel_momenta = x[0], x[1:4], x[4:7], x[7:]
    inertia = params["scale"] * np.array([9.0, 10, 7])
    momentum = inertia * rate + WHEEL_AXES @ wheel_momenta
    acceleration = -(WHEEL_AXES @ torques + np.cross(rate, momentum)) / inertia
    return np.r_[-vector @ rate / 2, (scalar * rate + np.cross(vector, rate)) / 2, acceleration, torques]


def make_satellite(scale=1.0):
    sys = ct.nlsys(compute_satellite_rates, None, states=11, inputs=4, params={"scale": scale})
    return smc.Plant(sys, operating_point=(np.eye(11)[0], 0))


@cache
def design_satellite_controller(has_kalman_filter=False):
    surface = smc.output_sliding_surface(
        make_satellite(), kind="nonlinear", track=[1, 2, 3], settling_time=40
    )
    return smc.sliding_mode_controller(
        surface,
        0.2,
        limits=MAX_TORQUE,
        output_limits=dict.fromkeys([1, 2, 3], (-0.6, 0.6)),
        estimator=smc.KalmanFilter(1e-8, input_noise=1e-7, step_noise=1e-8) if has_kalman_filter else None,
    )


@pytest.mark.parametrize("has_kalman_filter", [False, True])
def test_four_wheels_slew_heavier_satellite_with_minimum_norm_torques(has_kalman_filter):
    noise = 1e-5 * np.random.default_rng(0).standard_normal((11, 1001))
    controller = design_satellite_controller(has_kalman_filter)
    response = smc.sampled_response(make_satellite(1.2), controller, 200, reference=TARGET, noise=noise)
    is_unsaturated = abs(response.u).max(axis=0) < MAX_TORQUE
    u = response.u[:, is_unsaturated]
    assert response.y[1:4, -1] == pytest.approx(TARGET, abs=1e-3)
    assert u == pytest.approx(np.linalg.pinv(WHEEL_AXES) @ WHEEL_AXES @ u, abs=1e-12)


def test_analysis_excludes_null_space_momentum_and_matches_three_wheel_margin():
    def compute_rates(t, x, torques, params):
        return compute_satellite_rates(t, np.r_[x, np.zeros(4)], np.r_[torques, 0], {"scale": 1})[:7]

    plant = smc.Plant(ct.nlsys(compute_rates, None, states=7, inputs=3), operating_point=(np.eye(7)[0], 0))
    surface = smc.output_sliding_surface(plant, kind="nonlinear", track=[1, 2, 3], settling_time=40)
    limits = dict.fromkeys([1, 2, 3], (-0.6, 0.6))
    expected = smc.analyze(
        plant, smc.sliding_mode_controller(surface, 0.2, limits=MAX_TORQUE, output_limits=limits)
    )
    actual = smc.analyze(make_satellite(), design_satellite_controller())
    assert actual.disk_margin == pytest.approx(expected.disk_margin, rel=0.01)
    assert "1 untracked mode at z = 1" in str(actual)


@pytest.mark.parametrize("first_sign", [1, -1])
def test_quaternion_sign_flips_do_not_change_commands(first_sign):
    controller = design_satellite_controller()
    initial_state = np.r_[0.9, 0.3, -0.1, 0.3, np.zeros(7)]
    response = smc.sampled_response(make_satellite(1.2), controller, 20, initial_state, reference=TARGET)
    measurements = response.y.copy()
    measurements[:4] *= np.r_[first_sign, np.random.default_rng(0).choice([-1, 1], 100)]
    step = controller.stepper()
    assert np.transpose([step(y, TARGET) for y in measurements.T]) == pytest.approx(response.u, abs=1e-9)


@pytest.mark.parametrize(
    "modify_rates, expected_count",
    [
        (lambda rates, x: rates, 1),
        (lambda rates, x: rates - np.eye(11)[4] * x[1], 0),
        (lambda rates, x: rates - np.eye(11)[1] * x[1], 0),
    ],
    ids=["quaternion", "sign affects torque", "norm changes"],
)
def test_quaternion_requires_sign_symmetry_and_constant_norm(modify_rates, expected_count):
    def compute_rates(t, x, u, params):
        return modify_rates(compute_satellite_rates(t, x, u, {"scale": 1}), x)

    plant = smc.Plant(ct.nlsys(compute_rates, None, states=11, inputs=4), operating_point=(np.eye(11)[0], 0))
    assert len(find_quaternions(trace_plant(get_description(plant)))) == expected_count


def make_twin_heaters():
    def compute_rate(t, x, powers, params):
        return (powers.sum() - x**2) / 10

    return smc.Plant(ct.nlsys(compute_rate, None, states=1, inputs=2), operating_point=(2, [3.8, 0.2]))


def test_inputs_share_change_by_squared_range_around_operating_point():
    surface = smc.output_sliding_surface(make_twin_heaters(), kind="nonlinear", track=[0], settling_time=5)
    controller = smc.sliding_mode_controller(surface, 0.05, limits=(0, [20, 2]), output_limits={0: (1, 4)})
    response = smc.sampled_response(make_twin_heaters(), controller, 30, reference=3, disturbance=[-1, 0])
    assert response.y[0, -1] == pytest.approx(3, rel=1e-4)
    assert response.u[:, -1] == pytest.approx([3.8 + 6 * 100 / 101, 0.2 + 6 / 101], rel=1e-3)


def test_dependent_outputs_of_redundant_plant_raise_design_error():
    sys = ct.nlsys(lambda t, x, u, params: u.sum() - np.sin(x) * [1, 2], None, states=2, inputs=3)
    with pytest.raises(smc.DesignError, match="decoupling matrix is singular"):
        smc.output_sliding_surface(sys, kind="nonlinear", track=[0, 1], settling_time=1)
