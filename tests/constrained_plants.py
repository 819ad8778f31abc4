"""Plants for tests of large steps, initialisation and trajectories, and a reference simulation loop."""

from functools import cache

import control as ct
import numpy as np
from support import build_controller, design_surface

SERVO = ct.ss(
    [[0, 1, 0], [0, -0.8, 25], [0, -3, -60]],
    [[0], [0], [90]],
    np.eye(3),
    0,
    outputs=["angle", "speed", "amps"],
)
# The DC gain is 0.8 K per percent.
OVEN = ct.ss([[-0.02, 0.016], [0, -0.25]], [[0], [0.25]], [[1, 0]], 0)
# The transfer functions are 1 / (s + 1) from the first input, and (1 - s) / (s + 1)^2 from the second.
OPPOSED = ct.ss([[-1, 2], [0, -1]], [[1, -1], [0, 1]], np.eye(2), 0)
SMOOTH_STEP = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])


def build_integrator_chain(order, gain=1.0):
    return ct.ss(np.eye(order, k=1), gain * np.eye(order)[:, -1:], np.eye(order), 0)


@cache
def design_servo_surface():
    return design_surface(SERVO, track=[0], settling_time=0.4)


def build_servo_controller(**options):
    return build_controller(design_servo_surface(), 0.004, **options)


def build_tracking_controller(plant, settling_time, dt, track=(0,), **options):
    return build_controller(
        design_surface(plant, track=list(track), settling_time=settling_time), dt, **options
    )


def simulate_loop(plant, dt, step, sample_count, x=0.0, disturbance=0.0):
    """Return y and u of the closed loop in which ``step(k, y)`` computes the input."""
    sampled, x, rows = plant.sample(dt), np.zeros(plant.nstates) + x, []
    for k in range(sample_count):
        u = step(k, plant.C @ x)
        rows.append(np.r_[plant.C @ x, u])
        x = sampled.A @ x + sampled.B @ (u + disturbance)
    return np.split(np.transpose(rows), [plant.noutputs])


def measure_settling_time(run, target, row=0):
    return run.t[np.flatnonzero(abs(run.y[row] / target - 1) > 0.02)[-1] + 1]


def make_smooth_step(distance, length, start=0.1):
    return lambda t: distance * SMOOTH_STEP(np.clip((t - start) / length, 0, 1))
