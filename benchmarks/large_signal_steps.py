"""Large-step settling times relative to the minimum time, simulation speed, and the cost of a schedule."""

import warnings
from functools import partial

import control as ct
import numpy as np
from plants import SERVO
from scipy import optimize, sparse
from timing import measure_seconds

import control_smc as smc

SEGMENT_COUNT = 150  # The number of segments of the time-optimal input.


def build_integrator_chain(order: int) -> ct.StateSpace:
    return ct.ss(np.eye(order, k=1), np.eye(order, 1, k=1 - order), np.eye(order), 0)


STEP_CASES = {  # Each case has a plant, a settling time, dt, a step size and the limits.
    "mass, 10": (build_integrator_chain(2), 2, 0.02, 10, {"limits": 1}),
    "mass, 1000": (build_integrator_chain(2), 2, 0.02, 1000, {"limits": 1}),
    "three integrators, 1": (build_integrator_chain(3), 2, 0.02, 1, {"limits": 1}),
    "three integrators, 100": (build_integrator_chain(3), 2, 0.02, 100, {"limits": 1}),
    "servo, 1000 rad": (SERVO, 0.5, 0.002, 1000, {"limits": 12}),
    "servo, 10 rad at 30 V/s": (SERVO, 0.5, 0.002, 10, {"limits": 12, "rate_limit": 30}),
    "servo, 100 rad within 60 rad/s and 6 A": (
        SERVO,
        0.5,
        0.002,
        100,
        {"limits": 12, "output_limits": {1: (-60, 60), 2: (-6, 6)}},
    ),
}


def compute_max_displacement(
    plant: ct.StateSpace,
    time: float,
    limits: float,
    rate_limit: float = np.inf,
    output_limits: dict | None = None,
) -> float:
    """Return the largest rest-to-rest displacement of the first state, by a linear programme in x and u."""
    sampled, n = plant.sample(time / SEGMENT_COUNT), plant.nstates
    steps = sparse.kron(sparse.eye(SEGMENT_COUNT), np.eye(n)) - sparse.kron(
        sparse.eye(SEGMENT_COUNT, k=-1), sampled.A
    )
    dynamics = sparse.hstack([steps, -sparse.kron(sparse.eye(SEGMENT_COUNT), sampled.B)])
    states = [(output_limits or {}).get(index, (None, None)) for index in range(n)]
    bounds = (
        states * (SEGMENT_COUNT - 1)
        + [(None, None)]
        + [(0, 0)] * (n - 1)
        + [(-limits, limits)] * SEGMENT_COUNT
    )

    changes = sparse.eye(SEGMENT_COUNT + 1, SEGMENT_COUNT) - sparse.eye(
        SEGMENT_COUNT + 1, SEGMENT_COUNT, k=-1
    )
    changes = sparse.hstack([sparse.csr_array((SEGMENT_COUNT + 1, n * SEGMENT_COUNT)), changes])
    max_change = np.full(2 * SEGMENT_COUNT + 2, min(rate_limit * sampled.dt, 2 * limits))
    objective = -np.eye(len(bounds))[n * (SEGMENT_COUNT - 1)]
    return -optimize.linprog(
        objective,
        sparse.vstack([changes, -changes]),
        max_change,
        dynamics,
        np.zeros(n * SEGMENT_COUNT),
        bounds,
    ).fun


def benchmark_large_steps() -> None:
    for name, (plant, settling_time, dt, distance, bounds) in STEP_CASES.items():
        reach = partial(compute_max_displacement, plant, **bounds)
        min_time = optimize.brentq(
            lambda time, reach=reach, objective=distance: reach(time) - objective,
            settling_time / 10,
            50 * settling_time,
            rtol=1e-3,
        )
        surface = smc.output_sliding_surface(plant, track=[0], settling_time=settling_time)
        controller = smc.sliding_mode_controller(surface, dt, **bounds)
        step = smc.sampled_response(
            plant, controller, 3 * min_time + 2 * settling_time, reference=distance
        ).step_info()
        achieved_time = step["SettlingTime"]
        print(
            f"{name:40} minimum {min_time:5.2f}, settles in {achieved_time:5.2f}: "
            f"{achieved_time / min_time:.2f} x; "
            f"overshoot {step['Overshoot']:.2f}%"
        )


def benchmark_simulation() -> None:
    surface = smc.output_sliding_surface(SERVO, track=[0], settling_time=0.5)
    controller, time = (
        smc.sliding_mode_controller(surface, 0.002, limits=12, delay=1),
        0.002 * np.arange(20_000),
    )
    loop = ct.interconnect([SERVO.sample(0.002), controller], inplist=["r[0]"], outlist=SERVO.output_labels)
    for distance, period in ((1000, 5), (100, 2), (1000, 3), (5, 1)):
        r = distance * (time // period % 2 == 0)
        simulate = partial(smc.sampled_response, SERVO, controller, time, reference=r)
        active_fraction = np.mean(abs(simulate().governed_reference[0] - r) > 1e-6)
        ratio = measure_seconds(partial(ct.input_output_response, loop, time, r)) / measure_seconds(
            simulate, 5
        )
        label = f"{distance:4} rad every {period} s, governor acting {active_fraction:4.0%}"
        print(f"{label}: {ratio:4.0f} x input_output_response")

    tanks = smc.examples.quadruple_tank()
    surface = smc.output_sliding_surface(tanks, track=[0, 1], settling_time=60)
    controller, time = smc.sliding_mode_controller(surface, 1, limits=1), np.arange(20_000.0)
    loop = ct.interconnect(
        [tanks.sample(1), controller], inplist=["r[0]", "r[1]"], outlist=tanks.output_labels
    )
    r = np.outer([2, 1], time // 200 % 2 == 0)
    simulate = partial(smc.sampled_response, tanks, controller, time, reference=r)
    active_fraction = np.mean(abs(simulate().governed_reference - r).max(axis=0) > 1e-6)
    ratio = measure_seconds(partial(ct.input_output_response, loop, time, r)) / measure_seconds(simulate, 5)
    print(f"two tank levels, governor acting {active_fraction:4.0%}: {ratio:4.0f} x input_output_response")


def benchmark_schedules() -> None:
    costs = {}
    for count in (2, 4, 8, 16, 32, 64):
        gains, controllers = np.linspace(1, 2, count), []
        for gain in gains:
            plant = ct.ss(SERVO.A, gain * SERVO.B, SERVO.C, 0)
            surface = smc.output_sliding_surface(plant, track=[0], settling_time=0.5)
            controllers.append(smc.sliding_mode_controller(surface, 0.002, limits=12))
        step = smc.scheduled_controller(controllers, gains).stepper()
        costs[count] = (
            measure_seconds(lambda step=step: [step([0, 0, 0], 0, schedule=1.5) for _ in range(100)], 5) / 100
        )
        per_point = costs[count] / count / (costs[2] / 2)
        print(f"{count:2} points: {1e6 * costs[count]:5.1f} us a step; for each point, {per_point:.2f} x")


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    benchmark_large_steps()
    benchmark_simulation()
    benchmark_schedules()
