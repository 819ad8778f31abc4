"""A design with redundant actuators is never much worse than one with a single actuator."""

import control as ct
import numpy as np
import pytest
from support import assert_stable_and_rejecting, build_controller, design_surface, measure_step_response

import control_smc as smc

s = ct.tf("s")


def build_parallel_plant(common, *actuators):
    """Return the plant in which the actuators' outputs are summed and drive ``common``, with one sensor."""
    total = ct.ss([], [], [], np.ones((1, len(actuators))))
    joined = ct.ss(common) * total * ct.append(*map(ct.ss, actuators))
    return ct.ss(joined.A, joined.B, joined.C, joined.D)


# Each case holds the common dynamics, the actuators, a settling time and a sampling period.
CASES = {
    "heater and cooler": (1 / (80 * s + 1), [1 / (9 * s + 1), -1 / (11 * s + 1)], 200, 1),
    "three in odd units": (
        1 / (80 * s + 1),
        [1e-4 / (9 * s + 1), -3e5 / (11 * s + 1), 1 / (6 * s + 1)],
        200,
        1,
    ),
    "two motors": (1 / (s**2 + s), [1 / (0.02 * s + 1), -4 / (0.03 * s + 1)], 2, 0.01),
    "fast valves": (ct.tf(1, 1), [4 / (s + 4), 9 / (s + 9)], 25, 1),
}


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("asked", ["nothing", "track", "step", "decay"])
@pytest.mark.parametrize("name", CASES)
def test_redundant_actuators_keep_single_actuator_margin(name, asked, sampled):
    common, actuators, time, dt = CASES[name]
    request = {"track": [0]} if asked in ("track", "step") else {}
    request |= {"settling_time": time} if asked in ("step", "decay") else {}
    margins = []
    for plant in (build_parallel_plant(common, actuators[0]), build_parallel_plant(common, *actuators)):
        plant = plant.sample(dt) if sampled else plant
        controller = build_controller(design_surface(plant, **request), dt if asked == "step" else None)
        margins.append(smc.analyze(plant, controller).disk_margin)
    assert margins[1] > 0.6 * min(margins[0], 0.8)
    if asked == "step":
        assert measure_step_response(plant, controller, 3 * time)[0] <= time


def test_fixed_allocation_splits_input_and_rejects_disturbance():
    common, actuators, time, dt = CASES["heater and cooler"]
    plant = build_parallel_plant(common, *actuators)
    surface = smc.output_sliding_surface(plant, track=[0], settling_time=time)
    assert "inputs, one for each row of H: u[0] with u[1]" in repr(surface)
    single_actuator_plant = build_parallel_plant(common, actuators[0])
    single = build_controller(design_surface(single_actuator_plant, track=[0], settling_time=time), dt)
    assert (
        smc.analyze(plant, build_controller(surface, dt)).noise_gain
        < smc.analyze(single_actuator_plant, single).noise_gain
    )
    assert_stable_and_rejecting(plant, build_controller(design_surface(plant)))
    for options in ({}, {"noise_level": 1e-3}, {"delay": 2}):
        controller = build_controller(surface, dt, limits=0.7, **options)
        run = smc.sampled_response(plant, controller, 8 * time, reference=1, disturbance=[0.1, 0])
        assert run.y[0, -1] == pytest.approx(1, abs=1e-3)
        np.testing.assert_allclose(run.u[:, -1], [0.45, -0.45], atol=0.03)


def test_warning_names_unused_actuator():
    plant = build_parallel_plant(1 / (s - 0.3), 1 / (0.1 * s + 1), (1 - s) / (s + 1) ** 2)
    with pytest.warns(smc.DesignWarning, match=r"holds u\[1\] constant"):
        surface = smc.output_sliding_surface(plant, track=[0])
    assert not smc.sampled_response(plant, build_controller(surface), 20, reference=1).u[1].any()
    assert len(design_surface(plant, Q=1, track=[0]).H) == 2
