"""Connecting controllers to plants, by label and by position."""

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, DT, TIME, X0, assert_close, design_surface, make_paper_controller

import control_smc as smc

SHORT_TIME = TIME[:100]
SISO = ct.ss(ct.tf([1, 3], [1, -1, 2]))
UNLABELLED = ct.ss(AIRCRAFT.A, AIRCRAFT.B, AIRCRAFT.C, 0)


@pytest.mark.parametrize("plant", [AIRCRAFT, UNLABELLED, SISO, smc.examples.two_mass_drive()])
def test_control_interconnect_matches_sampled_response(plant):
    controller, x0 = smc.sliding_mode_controller(design_surface(plant), DT), np.ones(plant.nstates, int)
    assert isinstance(controller, ct.NonlinearIOSystem)
    loop = ct.interconnect([plant.sample(DT), controller], inplist=[], outlist=plant.output_labels)
    assert_close(
        ct.input_output_response(loop, SHORT_TIME, 0, [x0, 0]).y,
        smc.sampled_response(plant, controller, SHORT_TIME, x0).y,
    )


def test_two_controllers_run_in_one_interconnection():
    plants = [AIRCRAFT, SISO]
    laws = [
        smc.sliding_mode_controller(design_surface(plant), DT, beta=beta)
        for plant, beta in zip(plants, (3, 8), strict=True)
    ]
    blocks = [plant.sample(DT) for plant in plants] + laws
    loop = ct.interconnect(blocks, inplist=[], outlist=AIRCRAFT.output_labels + SISO.output_labels)
    combined = ct.input_output_response(loop, SHORT_TIME, 0, [np.ones(6), 0])
    separate = [
        smc.sampled_response(plant, law, SHORT_TIME, 1).y for plant, law in zip(plants, laws, strict=True)
    ]
    assert_close(combined.y, np.vstack(separate))


@pytest.mark.parametrize("kind", ["lqr", "lqg", "lqg-dob"])
def test_closed_loop_accepts_baselines(kind):
    baseline, noise = smc.lqr_baseline(AIRCRAFT, DT, kind=kind), [0.1, 0, -0.1]
    loop = smc.closed_loop(AIRCRAFT, baseline)
    assert loop.output_labels == AIRCRAFT.output_labels + AIRCRAFT.input_labels
    run = smc.sampled_response(AIRCRAFT, baseline, SHORT_TIME, X0, disturbance=[1, 2], noise=noise)
    assert_close(
        ct.input_output_response(loop, SHORT_TIME, [1, 2, *noise], X0 if kind == "lqr" else [X0, 0]).y,
        np.vstack([run.y, run.u]),
    )


def test_signals_are_wired_by_label_in_any_order():
    shuffled = AIRCRAFT[[2, 0, 1], [1, 0]]
    first, second = (
        smc.sampled_response(plant, make_paper_controller("MM1"), SHORT_TIME, X0)
        for plant in (AIRCRAFT, shuffled)
    )
    assert_close(np.vstack([second.x, second.u[::-1]]), np.vstack([first.x, first.u]))


@pytest.mark.parametrize(
    "controller, message",
    [
        ("PID", "must be a discrete python-control system"),
        (ct.ss(-1, [[1, 1, 1]], [[1], [1]], 0), "specify a sampling period"),
        (ct.ss([], [], [], np.ones((1, 3)), DT), "drive its 2 inputs"),
        (ct.ss([], [], [], np.ones((2, 5)), DT), "reads 5 signals"),
    ],
)
def test_incompatible_controller_raises(controller, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.closed_loop(AIRCRAFT, controller)


def test_partially_matching_labels_keep_their_indices_and_warn():
    K = np.array([[-1, 0, -2], [0, 3, 0]])
    block = ct.ss([], [], [], K[:, [2, 0, 1]], DT, inputs=["bank_angle", "roll", "yaw_rate"])
    with pytest.warns(smc.DesignWarning, match=r"\['roll'\] match no label.*\['roll_rate'\]"):
        run = smc.sampled_response(AIRCRAFT, block, SHORT_TIME, X0)
    assert_close(run.u, K @ run.y)


def test_scaled_state_feedback_reads_plant_state():
    plant = ct.ss([[0, 1], [2, -1]], [[0], [1]], [[1, 1], [3, 0]], 0)
    baseline = smc.lqr_baseline(plant, DT)
    for scaled, factor in (
        (2 * baseline, 2),
        (baseline * 2, 2),
        (-(baseline / -0.5), 2),
        (baseline + baseline, 2),
    ):
        run = smc.sampled_response(plant, scaled, SHORT_TIME, 1)
        assert_close(run.u, factor * baseline.D @ run.x)
    with pytest.warns(smc.DesignWarning, match="as many outputs as states"):
        smc.analyze(plant, ct.ss([], [], [], baseline.D, DT))


def test_ambiguous_wiring_raises():
    with pytest.raises(smc.DesignError, match="must be equal"):
        smc.closed_loop(AIRCRAFT.sample(0.02), make_paper_controller("MM1"))
    with pytest.raises(smc.DesignError, match="both an input and an output"):
        smc.closed_loop(ct.ss(-1, 1, 1, 0, inputs="v", outputs="v"), ct.ss([], [], [], -1, DT))
    plant = smc.Plant(AIRCRAFT, operating_point=(1, 0))
    with pytest.raises(smc.DesignError, match="unclear which outputs"):
        smc.analyze(plant, smc.sliding_mode_controller(design_surface(plant, track=[2]), DT).to_ss())
