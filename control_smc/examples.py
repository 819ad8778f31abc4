"""Example plants with labelled signals. Together they require every kind of linear surface."""

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .arguments import copy_read_only
from .errors import DesignError
from .type_aliases import Array

__all__ = [
    "AIRCRAFT_H",
    "AIRCRAFT_X0",
    "aircraft",
    "aircraft_disturbance",
    "cart_pendulum",
    "quadruple_tank",
    "two_mass_drive",
]

AIRCRAFT_H = copy_read_only(np.array([[0.035306, 0.082634, 0.076550], [0.011937, -0.210157, 0.008324]]))
AIRCRAFT_X0 = copy_read_only(np.array([-1.0, 2.0, 1.0, -2.0]))


def _make_continuous_system(A: object, B: object, C: object, **names: object) -> ct.StateSpace:
    """Specify every option, so that python-control's configurable defaults cannot change an example."""
    return ct.ss(A, B, C, 0, dt=0, remove_useless_states=False, **names)


def aircraft() -> ct.StateSpace:
    """The lateral dynamics of an aircraft, as printed by Nguyen, Edwards, Azimi and Su.

    It has a static surface. ``AIRCRAFT_H``, ``AIRCRAFT_X0`` and `aircraft_disturbance` complete
    their scenario.
    """
    return _make_continuous_system(
        [[-3.79, 0.04, -52, 0], [-0.14, -0.36, 4.24, 0], [0.06, -1, -0.27, 0.05], [1, 0.06, 0, 0]],
        [[25, 9.83], [1.42, -4.2], [0.01, 0.05], [0, 0]],
        [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]],
        states=["roll_rate", "yaw_rate", "sideslip", "bank_angle"],
        inputs=["aileron", "rudder"],
        outputs=["roll_rate", "yaw_rate", "bank_angle"],
        name="aircraft",
    )


def aircraft_disturbance(t: ArrayLike) -> Array:
    """The paper's f(t): zero, a step at 10 s, and sinusoids from 5 pi s. It accepts arrays."""
    t = np.asarray(t, float)
    waves = [np.where(t < 5 * np.pi, 2, 1 + np.sin(t / 2)), np.where(t < 5 * np.pi, -0.5, np.cos(t) / 2)]
    return np.where(t < 10, 0.0, waves)


def quadruple_tank(minimum_phase: bool = True) -> ct.StateSpace:
    """Two pumps and four tanks, with the lower levels measured, at the operating points of Johansson (2000).

    Each pump feeds a lower tank and the upper tank that drains into the other. With most of the flow
    going to the upper tanks the plant has an unstable zero, and needs an observer surface instead of a
    static one. Levels are in cm, and the pump and sensor signals in V.
    """
    area, outlet = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    level, pump, split = (
        ([12.4, 12.7, 1.8, 1.4], (3.33, 3.35), (0.70, 0.60))
        if minimum_phase
        else ([12.6, 13.0, 4.8, 4.9], (3.14, 3.29), (0.43, 0.34))
    )
    drain = outlet * np.sqrt(981 / (2 * np.array(level)))  # The derivative of Torricelli's law.
    feed = np.array([[split[0], 0], [0, split[1]], [0, 1 - split[1]], [1 - split[0], 0]]) * pump
    return _make_continuous_system(
        (np.eye(4, k=2) - np.eye(4)) * drain / area[:, None],
        feed / area[:, None],
        0.5 * np.eye(2, 4),
        states=["h1", "h2", "h3", "h4"],
        inputs=["pump1", "pump2"],
        outputs=["level1", "level2"],
        name="quadruple_tank",
    )


def cart_pendulum(nonlinear: bool = False) -> ct.NonlinearIOSystem:
    """A pendulum upright on a cart, with its rate unmeasured. It needs a compensator surface.

    The cart has 1 kg and viscous friction of 0.5 N s/m; the bob has 0.2 kg on a light rod of 0.5 m.
    The linear model is a StateSpace about the upright equilibrium; the nonlinear one has the same signals.
    """
    cart_mass, bob_mass, rod_length, friction, gravity = 1.0, 0.2, 0.5, 0.5, 9.81
    states = ["position", "angle", "speed", "angle_rate"]
    labels: dict[str, object] = {
        "states": states,
        "inputs": ["force"],
        "outputs": states[:3],
        "name": "cart_pendulum",
    }

    def compute_state_derivative(t: float, x: Array, u: Array, params: object) -> Array:
        sin, cos = np.sin(x[1]), np.cos(x[1])
        acceleration = (
            u[0] - friction * x[2] + bob_mass * sin * (rod_length * x[3] ** 2 - gravity * cos)
        ) / (cart_mass + bob_mass * sin**2)
        return np.array([x[2], x[3], acceleration, (gravity * sin - acceleration * cos) / rod_length])

    if nonlinear:
        return ct.nlsys(compute_state_derivative, lambda t, x, u, params: x[:3], dt=0, **labels)
    acceleration = np.array([0, -bob_mass * gravity, -friction, 0, 1]) / cart_mass
    rows = np.vstack([np.eye(2, 5, k=2), acceleration, (gravity * np.eye(5)[1] - acceleration) / rod_length])
    return _make_continuous_system(rows[:, :4], rows[:, 4:], np.eye(3, 4), **labels)


def two_mass_drive(sensor: str = "load") -> ct.StateSpace:
    """A motor that turns a load through an elastic shaft, with the speed of one of them measured.

    The inertias are 0.02 and 0.05 kg m^2, each with friction of 0.01 N m s; the shaft has a stiffness of
    40 N m and damping of 0.05 N m s. The "load" speed has relative degree two and needs an observer
    surface. The "motor" speed gives a static one, whose sliding motion is the load's oscillation.
    """
    if sensor not in ("load", "motor"):
        raise DesignError(f"sensor is {sensor!r}; pass 'load' or 'motor'")
    motor, load, friction, stiffness, damping = 0.02, 0.05, 0.01, 40.0, 0.05
    shaft = np.array([damping, -damping, stiffness])
    return _make_continuous_system(
        [(-shaft - [friction, 0, 0]) / motor, (shaft - [0, friction, 0]) / load, [1, -1, 0]],
        [[1 / motor], [0], [0]],
        [[sensor == "motor", sensor == "load", 0.0]],
        states=["motor_speed", "load_speed", "twist"],
        inputs=["torque"],
        outputs=[f"{sensor}_speed"],
        name="two_mass_drive",
    )
