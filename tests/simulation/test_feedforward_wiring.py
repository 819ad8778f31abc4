"""A measured disturbance reaches the controller through every simulation interface."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from support import assert_close, convert_to_nlsys

import control_smc as smc
from control_smc.blocks.block import LawBlock
from control_smc.law.constraint_options import ConstraintOptions
from control_smc.law.law import build_linear_law

MODEL = ct.ss(-1, [[2, 3, -4]], 1, 0, inputs=["steam", "wind", "inlet"], outputs=["heat"])
POINT, DT = ([5], [1, 7, 20]), 0.1
PLANT = smc.Plant(MODEL, inputs=["steam"], operating_point=POINT)
TIME = DT * np.arange(120)
F = np.array([np.cos(TIME), np.sin(2 * TIME)])
# This PI controller reads [y; r; inlet], and its feedforward cancels the inlet.
PI = ct.ss(1, [[-DT, DT, 0]], 1, [[-1, 1, 2]], DT, inputs=["heat", "r[0]", "inlet"], outputs=["steam"])
LAW = build_linear_law(PI.A, PI.B, PI.C, PI.D, DT, np.array([5.0, 5, 20]), np.ones(1), 2)
BLOCK = LawBlock(
    replace(LAW, constraint_options=ConstraintOptions(feedforward={1: "inlet"})), ["heat"], ["steam"], None
)


def compute_expected_output():
    """Return y for r = 6 with only the wind disturbance, since the feedforward cancels the inlet."""
    sampled, x, integral, outputs = MODEL.sample(DT), 0.0, 0.0, []
    for wind in F[0]:
        outputs.append(5 + x)
        u, integral = integral + 1 - x, integral + DT * (1 - x)
        x = sampled.A[0, 0] * x + sampled.B[0, :2] @ [u, wind]
    return np.array(outputs)


@pytest.mark.parametrize("controller", [BLOCK, PI])
@pytest.mark.parametrize("lost", [None, np.zeros(120)], ids=["time-invariant", "stepwise"])
def test_sampled_response_supplies_measured_disturbance(controller, lost):
    run = smc.sampled_response(PLANT, controller, TIME, reference=6, disturbance=F, lost=lost)
    assert_close(run.y, compute_expected_output())


@pytest.mark.parametrize("controller", [BLOCK, PI])
def test_closed_loop_supplies_measured_disturbance(controller):
    loop = smc.closed_loop(PLANT, controller)
    assert loop.input_labels == ["f[0]", "f[1]", "noise[0]", "r[0]"]
    assert_close(ct.input_output_response(loop, TIME, [*F, 0, 6], [5, 0]).y[0], compute_expected_output())


def test_stepper_and_block_accept_measured_disturbance():
    assert BLOCK.input_labels == ["heat", "r[0]", "inlet"]
    step = BLOCK.stepper()
    for values in (23, [23], np.array([23.0]), {"inlet": 23}):
        assert step(5, feedforward=values) == pytest.approx(1 + 2 * 3)
    with pytest.raises(smc.DesignError, match=r"measures \['inlet'\]; pass their values"):
        step(5)
    with pytest.raises(smc.DesignError, match="measures no disturbance"):
        LawBlock(LAW, ["heat"], ["steam"], None).stepper()(5, feedforward=1)


def test_measured_disturbance_is_absolute_and_matched_by_label_or_index():
    shifted_plant = smc.Plant(MODEL[:, [0, 2, 1]], inputs=["steam"], operating_point=([5], [1, 21, 7]))
    assert smc.sampled_response(shifted_plant, BLOCK, TIME).u[0, 0] == pytest.approx(1 + 2 * 1)
    unlabelled_plant = smc.Plant(convert_to_nlsys(MODEL), inputs=[0], operating_point=([3], [1, 27, 20]))
    run = smc.sampled_response(unlabelled_plant, BLOCK, TIME, [5], disturbance=[0, 2])
    assert run.u[0, 0] == pytest.approx(1 + 2 * 2)


def test_missing_disturbance_input_raises_or_warns():
    with pytest.raises(smc.DesignError, match="measures the disturbances"):
        smc.sampled_response(smc.Plant(MODEL[:, :2], inputs=["steam"]), BLOCK, TIME)
    with pytest.warns(smc.DesignWarning, match="feedforward does not measure it"):
        run = smc.sampled_response(
            smc.Plant(MODEL[:, 0], operating_point=([5], [1])), BLOCK, TIME, disturbance=1
        )
    assert run.u[0, 0] == 1
    with pytest.warns(smc.DesignWarning, match="feedforward does not measure it"):
        smc.sampled_response(PLANT, BLOCK, TIME, disturbance=1, disturbance_matrix=[1])


def test_unlabelled_block_measures_no_disturbance():
    # The disturbance is u[1].
    plant = smc.Plant(ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0), inputs=[0])
    run = smc.sampled_response(plant, ct.ss([], [], [], [[0, 1]], DT), TIME, disturbance=1)
    assert_close(run.u, run.y[1])


@pytest.mark.parametrize("lost", [None, np.arange(120) % 3 == 1])
def test_feedforward_simulation_matches_stepper(lost):
    surface = smc.output_sliding_surface(PLANT, track=[0], settling_time=2)
    controller = smc.sliding_mode_controller(surface, DT, limits=(-1, 3), feedforward=["inlet", "wind"])
    step, sampled, x, outputs = controller.stepper(), MODEL.sample(DT), np.zeros(1), []
    for k, (wind, inlet) in enumerate(F.T):
        outputs.append(5 + x[0])
        y = None if lost is not None and lost[k] else outputs[-1]
        u = step(y, 6, feedforward={"wind": 7 + wind, "inlet": 20 + inlet})
        x = sampled.A @ x + sampled.B @ np.r_[u - 1, wind, inlet]
    run = smc.sampled_response(PLANT, controller, TIME, reference=6, disturbance=F, lost=lost)
    assert_close(run.y, outputs, 1e-6)
    if lost is None:
        block = ct.input_output_response(smc.closed_loop(PLANT, controller), TIME, [*F, 0, 6], [5, 0])
        assert_close(block.y[0], outputs, 1e-6)
