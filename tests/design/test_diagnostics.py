"""Warnings are issued only for real problems, and their suggestions work."""

import re

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, DT, PAPER, build_controller, design_surface, measure_step_response

import control_smc as smc

NEAR_CANCELLATION = ct.tf([1, -1.3], [1, 1, -2])  # An unstable zero lies just above an unstable pole.


@pytest.mark.parametrize(
    "plant, build_design",
    [
        (AIRCRAFT, lambda: smc.sliding_mode_controller(PAPER, DT, alpha=0, predictor_order=2)),
        (AIRCRAFT, lambda: smc.sliding_mode_controller(PAPER, 0.6, beta=3)),
        (NEAR_CANCELLATION, lambda: smc.sliding_mode_controller(design_surface(NEAR_CANCELLATION))),
        (NEAR_CANCELLATION, lambda: smc.lqr_baseline(NEAR_CANCELLATION, DT, kind="lqg")),
    ],
)
def test_small_disk_margin_warning_reports_value(plant, build_design):
    with pytest.warns(smc.DesignWarning, match="disk margin is only") as caught:
        controller = build_design()
    reported = float(re.search(r"only (\S+),", str(caught[0].message))[1])
    assert reported == pytest.approx(smc.analyze(plant, controller).disk_margin, rel=0.05) and reported < 0.15


def test_unstable_loop_warns_when_check_is_false():
    with pytest.warns(smc.DesignWarning, match="unstable, so its disk margin is 0"):
        smc.sliding_mode_controller(PAPER, 0.65, beta=3, check=False)


def test_overshoot_warning_names_slow_zero():
    plant = ct.ss(ct.tf([1, 0.1], [1, 1, 2, 0]))
    with pytest.warns(smc.DesignWarning, match="faster than its zero at -0.1") as caught:
        surface = smc.output_sliding_surface(plant, [-1, -1.5, -2], track=[0], kind="observer")
    reported = float(re.search(r"about (\d+)%", str(caught[0].message))[1])
    assert measure_step_response(plant, build_controller(surface, DT), 30)[1] == pytest.approx(
        reported, rel=0.1
    )
    cancelled = smc.output_sliding_surface(plant, [-0.1, -1.5, -2], track=[0], kind="observer")
    assert measure_step_response(plant, build_controller(cancelled, DT), 30)[1] < 1
    timed = smc.output_sliding_surface(plant, [-1, -1.5, -2], track=[0], kind="observer", settling_time=5)
    assert measure_step_response(plant, build_controller(timed, DT), 30)[1] < 5


@pytest.mark.parametrize("sliding", [True, False])
def test_weakly_weighted_integrators_cause_warning(sliding):
    motor = ct.ss([[-1, 0.02], [0, -3]], [[0], [1]], np.eye(2), 0) if sliding else AIRCRAFT

    def build_design(Q):
        if sliding:
            return smc.output_sliding_surface(motor, Q=Q, track=[0])
        return smc.lqr_baseline(motor, DT, Q, kind="lqi", track=[1, 2])

    with pytest.warns(smc.DesignWarning, match="Q barely weights the tracking integrators") as caught:
        build_design(1)
    size, factor = re.search(
        r"Pass Q with (\d+) weights.*start with (\S+) times", str(caught[0].message)
    ).groups()
    build_design(np.r_[np.ones(motor.nstates), np.full(int(size) - motor.nstates, float(factor))])


def test_observer_fallback_warning_states_cause():
    with pytest.warns(smc.DesignWarning, match="the plant's dt is too long for a robustly stable") as caught:
        smc.output_sliding_surface(ct.tf([1, 2], [1, 0, -1]).sample(1))
    assert len(str(caught[0].message)) < 110


def test_fast_poles_with_margin_cause_no_gain_warning():
    plant = ct.ss(np.eye(3, k=1) - 1e-3 * np.eye(3), np.eye(3)[:, 2:], np.eye(3), 0)
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant, [-20, -30]))
    assert smc.analyze(plant, controller).disk_margin > 0.3


def test_instability_is_attributed_to_long_delay():
    with pytest.raises(smc.DesignError, match='delay of 90 samples is the cause.*kind="observer"'):
        smc.sliding_mode_controller(PAPER, DT, delay=90)
    assert smc.analyze(
        AIRCRAFT, build_controller(design_surface(AIRCRAFT, kind="observer"), DT, delay=90)
    ).stable


def test_slow_invariant_zero_sets_printed_settling_time():
    plant = ct.ss(ct.tf([1, 0.05], [1, 2, 2]))
    surface = design_surface(plant)
    response = smc.sampled_response(plant, build_controller(surface), surface.settling_time, [1, 1])
    assert 0.005 < abs(response.x[:, -1]).max() / abs(response.x).max() < 0.03
    tracking = design_surface(plant, track=[0], settling_time=2)
    assert "the slowest mode of the states takes about" in repr(tracking)


def test_slow_invariant_zero_warning_suggests_faster_design():
    plant = ct.ss(ct.tf([1, 0.05], [1, 2, 2]))
    with pytest.warns(smc.DesignWarning, match="invariant zero.*only 0.05/s") as caught:
        smc.output_sliding_surface(plant)
    reported = float(re.search(r"predictor_order=0 decays at (\S+)/s", str(caught[0].message))[1])
    controller = build_controller(design_surface(plant, kind="observer"), 0.01, predictor_order=0)
    radius = abs(ct.feedback(plant.sample(0.01), controller.to_ss(), sign=1).poles()).max()
    assert -np.log(radius) / 0.01 == pytest.approx(reported, rel=0.1)
