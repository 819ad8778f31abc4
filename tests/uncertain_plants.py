"""Plants whose instances differ in operating point or stability, and a reference simulation loop."""

import control as ct
import numpy as np

import control_smc as smc


def make_hoist(mass, unit=1.0):
    """Return a hoist under gravity, whose height is in units of ``unit`` metres."""
    model = ct.ss([[0, 1], [0, 0]], [[0], [1 / mass]], [[1 / unit, 0]], 0)
    return smc.Plant(model, operating_point=([0, 0], [9.81 * mass]))


def make_tank(valve):
    """Return a tank whose equilibrium is a level of 1 with an inflow of ``valve``."""
    return smc.Plant(ct.ss(-valve / 10, 0.2, 1, 0), operating_point=([1], [valve]))


def make_cart(mass):
    return ct.ss([[0, 1], [0, -0.2 / mass]], [[0], [1 / mass]], np.eye(2), 0, outputs=["position", "speed"])


def make_magnet(negative_stiffness):
    """Return an unstable plant whose equilibrium input is proportional to ``negative_stiffness``."""
    return ct.ss([[0, 1], [negative_stiffness, 0]], [[0], [1]], [[1, 0]], 0)


def simulate_loop(plant, controller, r, sample_count, u_equilibrium=0.0, y_equilibrium=0.0):
    """Return y and u from equilibrium, one row per sample. ``r`` may be a function of time."""
    A, B, C, _ = ct.ssdata(smc.Plant(plant).to_ss().sample(controller.dt))
    step, x, history = controller.stepper(), np.zeros(len(A)), []
    for k in range(sample_count):
        y = C @ x + y_equilibrium
        u = step(y, r(k * controller.dt) if callable(r) else r)
        x = A @ x + B @ (u - u_equilibrium)
        history.append((y, u.copy()))
    return [np.array(signal) for signal in zip(*history, strict=True)]


def measure_first_step(plant, controller, sample_count, u_equilibrium, y_equilibrium=0.0):
    """Return the worst settling time of steps of plus and minus the start-up error, and that error."""
    startup_error = abs(
        simulate_loop(plant, controller, y_equilibrium, sample_count, u_equilibrium, y_equilibrium)[0]
        - y_equilibrium
    ).max()
    errors = [
        simulate_loop(plant, controller, r, sample_count, u_equilibrium, y_equilibrium)[0] - r
        for r in y_equilibrium + np.array([startup_error, -startup_error])
    ]
    return controller.dt * (
        np.flatnonzero(abs(np.hstack(errors)).max(axis=1) > 0.02 * startup_error)[-1] + 1
    ), startup_error
