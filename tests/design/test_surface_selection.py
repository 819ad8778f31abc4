"""Each row of the candidate tables is tested on a small plant whose design fails or degrades without it."""

import control as ct
import numpy as np
import pytest
from support import build_controller, close_lti_loop, design_surface, measure_step_response

import control_smc as smc

s = ct.tf("s")


def compute_design_margin(plant, **request):
    return smc.analyze(plant, build_controller(design_surface(plant, **request))).disk_margin


def build_lag_chain(rates):
    n = len(rates) + 1
    return ct.ss(np.eye(n, k=-1) - np.diag(np.r_[rates, 0]), np.eye(n, 1), np.eye(n)[-1:], 0)


def test_long_settling_time_keeps_feedback_at_natural_frequency():
    assert compute_design_margin(1 / (s**2 + 1), track=[0], settling_time=1e4) > 0.5
    assert compute_design_margin(s / (s**2 + 1e-4 * s + 1), settling_time=1e4) > 0.5


def test_static_surface_with_fast_zeros_gets_short_period():
    assert compute_design_margin((s**2 + s + 100) / (s + 1) ** 3, settling_time=3, kind="static") > 0.5


def test_shorter_period_is_preferred_to_observer():
    assert design_surface((s + 30) / (s + 1) ** 2, track=[0], settling_time=3).kind == "static"


def test_static_surface_accepts_reduced_margin():
    plant = ct.ss(1 / (s - 1)).sample(0.3)
    surface = design_surface(plant, track=[0], settling_time=5)
    assert surface.kind == "static"
    assert 0.4 <= smc.analyze(plant, build_controller(surface)).disk_margin < 0.5


def test_output_surface_with_slow_pole_is_rejected():
    plant = ct.ss(np.eye(3, k=-1) - np.eye(3), np.eye(3, 1), [[0, 0, 1], [1, 0, 0]], 0)
    assert design_surface(plant, track=[0], settling_time=0.1).poles.real.max() < -0.15 * 4 / 0.1


def test_output_surface_unstable_under_gain_error_is_rejected():
    plant = ct.ss([[2, 3], [-2, -2]], [[1], [2]], [[0, -2], [2, 0]], 0).sample(0.4)
    assert compute_design_margin(plant, kind="static") < 0.05
    assert compute_design_margin(plant) > 0.5


def test_delay_poles_do_not_set_bandwidth():
    plant = ct.ss(1 / (s * (s + 1))).sample(0.1) * ct.ss(ct.tf(1, [1, 0, 0, 0], 0.1))
    assert compute_design_margin(plant) > 0.4


def test_high_gain_candidate_regulates_near_unstable_zero():
    assert compute_design_margin((1 - s) / (s + 1) ** 2, settling_time=3) > 0.06


def test_negligible_states_are_truncated():
    plant = build_lag_chain(np.logspace(2, -2, 23))
    assert abs(close_lti_loop(plant, build_controller(design_surface(plant))).poles()).max() < 1


def test_bandwidth_with_negligible_input_gain_is_skipped():
    plant = build_lag_chain(np.logspace(-4, 4, 11))
    assert abs(close_lti_loop(plant, build_controller(design_surface(plant))).poles()).max() < 1


def test_negligible_input_gain_error_suggests_valid_fix():
    rates = np.logspace(-2, 6, 14)
    plant = build_lag_chain(rates)
    with pytest.raises(smc.DesignError, match="below double precision.*omit the fastest lags"):
        design_surface(plant)
    slow, fast = rates[rates < 0.1], rates[rates >= 0.1]
    controller = build_controller(design_surface(build_lag_chain(slow) / fast.prod()))
    assert abs(close_lti_loop(plant, controller).poles()).max() < 1


def test_poles_with_settling_time_get_sufficient_sampling_rate():
    plant = 1 / (100 * s + 1)
    controller = build_controller(design_surface(plant, poles=[-0.01], track=[0], settling_time=1))
    settling, overshoot = measure_step_response(ct.ss(plant), controller, 20)
    assert controller.dt <= 0.1 and settling <= 1 and overshoot <= 5


def test_fast_zeros_do_not_force_short_period():
    plant = ct.zpk([-2, -10, -20], [0, -0.1, -0.2, -1], 1)
    surface = design_surface(plant, track=[0], settling_time=1000)
    assert build_controller(surface).dt >= 5
    assert smc.analyze(plant, build_controller(surface, 5)).disk_margin > 0.5
