import re

import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    assert_close,
    build_controller,
    convert_to_nlsys,
    design_surface,
    make_tank_plant,
)

import control_smc as smc

TRANSFER_MATRIX = ct.tf([[[2], [1, 1]], [[-1], [3]]], [[[3, 1], [2, 1]], [[1, 1, 0], [1, 0]]])
SUBSTEP_COUNT = 10  # The number of fine steps per sample.


def simulate_on_fine_grid(entry, dead_time, u, dt):
    """Return the response to held inputs, with the dead time applied as a shift on a finer grid."""
    fine_input = np.r_[np.zeros(round(dead_time / dt * SUBSTEP_COUNT)), np.repeat(u, SUBSTEP_COUNT)][
        : SUBSTEP_COUNT * len(u)
    ]
    return ct.forced_response(ct.ss(entry).sample(dt / SUBSTEP_COUNT), inputs=fine_input).outputs[
        ::SUBSTEP_COUNT
    ]


@pytest.mark.parametrize("dead_time", [0, 0.35, [0.5, 1.15], [[0.05, 1.3], [2, 0.85]]])
def test_sampled_model_is_exact_for_fractional_delays(dead_time):
    u, times = np.random.default_rng(0).standard_normal((2, 30)), np.broadcast_to(dead_time, (2, 2))
    expected = [
        sum(simulate_on_fine_grid(TRANSFER_MATRIX[i, j], times[i, j], u[j], 0.5) for j in (0, 1))
        for i in (0, 1)
    ]
    assert_close(
        ct.forced_response(smc.Plant(TRANSFER_MATRIX, dead_time=dead_time, dt=0.5).to_ss(), inputs=u).y,
        expected,
    )


def test_shared_integrator_is_controllable_with_per_output_dead_times():
    plant = smc.Plant(ct.tf([[[1]], [[2]]], [[[1, 0]], [[1, 1, 0]]]), dead_time=[0.3, 0.7], dt=0.2)
    run = smc.sampled_response(
        plant, build_controller(design_surface(plant, track=[0])), 60, reference=1, disturbance=0.1
    )
    assert run.y[:, -1] == pytest.approx([1, 2], abs=1e-5)


def test_nonlinear_dead_time_matches_linear_dead_time():
    linear, wrapped = (
        smc.Plant(sys, dead_time=[0.025, 0.06], dt=0.02) for sys in (AIRCRAFT, convert_to_nlsys(AIRCRAFT))
    )
    controller = build_controller(design_surface(linear))
    expected_run, actual_run = (
        smc.sampled_response(sys, controller, 1, 1, disturbance=np.cos) for sys in (linear, wrapped)
    )
    assert_close(actual_run.y, expected_run.y, 1e-7)


def test_settling_time_is_met_with_dead_time_at_operating_point():
    plant = make_tank_plant(dead_time=[25, 0], dt=10)
    controller = smc.sliding_mode_controller(
        design_surface(plant, track=[0], settling_time=300), limits=(0, 0.1)
    )
    run = smc.sampled_response(plant, controller, 900, reference=4.1)
    assert (run.y[0, :3] == 4).all() and run.step_info()["SettlingTime"] <= 300


def test_state_limit_error_suggests_feasible_period():
    with pytest.raises(smc.DesignError, match="limit is 500") as caught:
        smc.Plant(AIRCRAFT, dead_time=1e3, dt=1e-6)
    dt = float(re.search(r"dt = (\S+) would fit", str(caught.value))[1])
    assert 450 < smc.Plant(AIRCRAFT, dead_time=1e3, dt=dt).to_ss().nstates <= 500


@pytest.mark.parametrize(
    "sys, options, message",
    [
        (AIRCRAFT, {"dead_time": 1}, "requires a sampling period"),
        (AIRCRAFT, {"dead_time": -1, "dt": 1}, "must be non-negative"),
        (AIRCRAFT, {"dead_time": np.ones((2, 2)), "dt": 1}, r"shape \(3, 2\)"),
        (AIRCRAFT.sample(0.1), {"dead_time": 0.15}, "whole samples"),
        (AIRCRAFT.sample(0.1), {"dt": 0.25}, "use the plant's"),
        (convert_to_nlsys(AIRCRAFT), {"dead_time": np.eye(3, 2), "dt": 1}, "no transfer matrix"),
        (ct.ss(1, 1, 1, 0), {"dt": 1e4}, "shorten dt"),
    ],
)
def test_invalid_dead_time_raises_design_error(sys, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.Plant(sys, **options)
