import re

import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    DT,
    X0,
    build_controller,
    call_without_warnings,
    design_surface,
    make_paper_controller,
)

import control_smc as smc

MOTOR = ct.ss([[-80, 300], [-300, -80]], 25 * np.eye(2), np.eye(2), 0)


def test_norm_limit_preserves_command_direction():
    unconstrained, limited = (
        make_paper_controller("M1").stepper(),
        make_paper_controller("M1", limits=smc.NormLimit(2)).stepper(),
    )
    for y in ([0, 0, 0], [1, -2, 3]):
        demand, u = unconstrained(y), limited(y)
    np.testing.assert_allclose(u, 2 * demand / np.linalg.norm(demand))


@pytest.mark.parametrize("request_", [{}, {"poles": [-300, -400]}])
def test_norm_limit_causes_no_windup(request_):
    controller = build_controller(
        design_surface(MOTOR, track=[0, 1], **request_), 1e-4, limits=smc.NormLimit(100), delay=1
    )
    run = smc.sampled_response(MOTOR, controller, 1.1, reference=lambda t: [0, np.where(t < 1, 50, 2)])
    assert np.linalg.norm(run.u, axis=0).max() == pytest.approx(100, abs=1e-10)
    assert abs(run.y[:, run.t > 1.05].T - [0, 2]).max() < 0.04


def count_locked_runs(controller, **signals):
    """Return the number of runs that end in saturation although their setpoint is feasible."""
    starts = 300 * np.random.default_rng(0).standard_normal((12, 4))
    runs = (smc.sampled_response(AIRCRAFT, controller, 600, x0, **signals) for x0 in starts)
    return sum(abs(run.u[:, -1]).max() >= 2.5 for run in runs)


def test_box_limits_warn_of_lockup_and_coupled_limits_prevent_it():
    with pytest.warns(smc.DesignWarning, match="CoupledLimits"):
        plain = smc.lqr_baseline(AIRCRAFT, 0.05, Q=1, kind="lqg-dob", limits=2.5)
    coupled = smc.lqr_baseline(AIRCRAFT, 0.05, Q=1, kind="lqg-dob", limits=smc.CoupledLimits(-2.5, 2.5))
    assert (
        count_locked_runs(plain, disturbance=[1.5, -1]) > 3
        and count_locked_runs(coupled, disturbance=[1.5, -1]) == 0
    )


def test_coupled_limits_equal_box_limits_without_lockup():
    first, second = (
        smc.sampled_response(AIRCRAFT, make_paper_controller("MM1", limits=limits), 3, X0).u
        for limits in (1, smc.CoupledLimits(-1, 1))
    )
    assert np.array_equal(first, second)


def test_unpreventable_lockup_warns(monkeypatch):
    monkeypatch.setattr(
        "control_smc.law.constraints.coupled_limits.compute_saturation_gain", lambda plant, law: -np.eye(2)
    )
    with pytest.warns(smc.DesignWarning, match="no coupling of the limits prevents it"):
        smc.lqr_baseline(AIRCRAFT, DT, limits=smc.CoupledLimits(-1, 1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: smc.NormLimit(0), "positive"),
        (lambda: smc.CoupledLimits(-np.ones((2, 2)), 1), "one value per input"),
        (
            lambda: call_without_warnings(
                smc.lqr_baseline, ct.ss(-np.eye(60), np.eye(60), np.eye(60), 0), DT, delay=100
            ),
            "at most 83",
        ),
    ],
)
def test_invalid_actuator_options_raise(call, message):
    with pytest.raises(smc.DesignError, match=message):
        call()


PROCESS = smc.Plant(ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0), operating_point=([0, 0], [4, 60]))


@pytest.mark.parametrize("pairs", [[(2, 5), (40, 90)], ((2, 5), (40, 90)), np.array([[2, 5], [40, 90]])])
def test_ambiguous_limit_pairs_warn(pairs):
    surface, suggestion = design_surface(PROCESS), ([2.0, 40.0], [5.0, 90.0])
    with pytest.warns(smc.DesignWarning, match=re.escape(f"write limits={suggestion}")):
        smc.sliding_mode_controller(surface, 0.01, limits=pairs)
    assert np.array_equal(smc.sliding_mode_controller(surface, 0.01, limits=suggestion).limits, suggestion)


@pytest.mark.parametrize("inputs", [2, 3])
def test_invalid_limit_pairs_raise_with_corrected_form(inputs):
    plant, pairs = (
        ct.ss(-np.eye(inputs), np.eye(inputs), np.eye(inputs), 0),
        [(-1, 2), (-3, 4), (-5, 6)][:inputs],
    )
    suggestion = tuple(np.transpose(pairs).astype(float).tolist())
    with pytest.raises(smc.DesignError, match=re.escape(f"write limits={suggestion}")):
        smc.lqr_baseline(plant, 0.01, limits=pairs)


def test_automatic_limit_coupling_appears_in_repr():
    plant = ct.ss(np.diag([-2.0, -0.5]), [[1.2, 0.7], [0.55, 0.31]], np.eye(2), 0)
    assert "coupled" in repr(build_controller(design_surface(plant, track=[0, 1], settling_time=2), limits=1))
    assert "coupled" not in repr(
        build_controller(design_surface(PROCESS, track=[0, 1], settling_time=2), limits=99)
    )
