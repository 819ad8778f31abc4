"""Every violation of an output limit is reported."""

import control as ct
import numpy as np
import pytest
from constrained_plants import build_tracking_controller

import control_smc as smc


def build_motor(inertia):
    return ct.ss([[0, 0.1 / inertia], [-100, -200]], [[0], [1000]], np.eye(2), 0, outputs=["speed", "amps"])


def design_current_limited_controller(plant, bounds=(-20, 20)):
    return build_tracking_controller(plant, 0.1, 0.001, limits=48, output_limits={"amps": bounds})


@pytest.mark.parametrize("sign", [1, -1])
def test_output_limit_violation_warns_with_its_magnitude(sign):
    """The disturbance raises the back EMF until the supply voltage cannot limit the current."""
    plant = ct.ss(build_motor(0.001).A, [[0, 1], [1000, 0]], np.eye(2), 0, outputs=["speed", "amps"])
    plant = smc.Plant(plant, inputs=[0])
    with pytest.warns(smc.DesignWarning, match=f"amps reaches .* its output limit of {sign * 20} by"):
        run = smc.sampled_response(
            plant, design_current_limited_controller(plant), 1, reference=0, disturbance=-sign * 4000
        )
    assert run.limit_excess == pytest.approx(100 * (abs(run.y[1]).max() / 20 - 1))
    assert run.limit_excess > 50 and "output limit" in repr(run)


def test_limit_excess_is_zero_when_limits_hold():
    plant = build_motor(0.001)
    run = smc.sampled_response(plant, design_current_limited_controller(plant), 1, reference=300)
    assert abs(run.y[1]).max() > 15 and run.limit_excess < 0.5
    assert (
        smc.sampled_response(plant, build_tracking_controller(plant, 0.1, 0.001), 1, reference=1).limit_excess
        is None
    )


def test_initial_violation_is_not_counted():
    plant = build_motor(0.001)
    assert (
        smc.sampled_response(
            plant, design_current_limited_controller(plant), 0.5, [0, 30], reference=0
        ).limit_excess
        == 0
    )


def test_limit_excess_is_relative_to_operating_point():
    room = ct.ss([[-0.01]], [[0.01, 0.01]], [[1]], 0, outputs=["kelvin"])
    plant = smc.Plant(room, inputs=[0], operating_point=([300], [0, 300]))
    controller = build_tracking_controller(plant, 50, 1, limits=5, output_limits={0: (-np.inf, 310)})
    with pytest.warns(smc.DesignWarning, match="limit of 310 by 20%"):
        run = smc.sampled_response(plant, controller, 2000, reference=300, disturbance=17)
    assert run.limit_excess == pytest.approx(20, abs=0.1)
