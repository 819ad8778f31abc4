"""A six-joint robot arm, modelled with the recursive Newton-Euler algorithm.

The parameter values are typical, and describe no particular hardware.
"""

import control as ct
import numpy as np

JOINT_AXES = [2, 1, 1, 2, 1, 2]  # The index of each joint's axis in its link frame.
JOINT_OFFSETS = np.array([[0, 0, 10], [0, 5, 20], [40, 0, 0], [35, 0, 5], [0, 5, 10], [5, 0, 5]]) / 100
MASS_CENTRES = np.array([[0, 0, 10], [20, 0, 0], [18, 0, 2], [0, 2, 5], [2, 0, 2], [0, 1, 5]]) / 100
MASSES = [4.0, 6.0, 3.0, 1.2, 1.0, 0.3]
INERTIAS = np.array([[20, 20, 10], [20, 100, 100], [10, 50, 50], [3, 3, 2], [2, 2, 2], [1, 1, 1]]) / 1000
ROTOR_INERTIA = 0.05
VISCOUS_FRICTION = 0.5
GRAVITY = 9.81
MAX_TORQUES = np.array([150.0, 150, 100, 28, 28, 28])
HOME_ANGLES = np.array([0, -0.6, 1, 0.2, 0.5, 0])
NOMINAL_PAYLOAD = 1.0


def build_rotations(angles):
    rotations = []
    for axis, c, s in zip(JOINT_AXES, np.cos(angles), np.sin(angles), strict=True):
        rows = [[c, -s, 0], [s, c, 0], [0, 0, 1.0]] if axis == 2 else [[c, 0, s], [0, 1.0, 0], [-s, 0, c]]
        rotations.append(np.array(rows))
    return rotations


def compute_torques(rotations, speeds, accelerations, gravity, payload):
    """Return the inverse dynamics: a forward pass for the motion, and a backward pass for the forces."""
    omega, alpha, acceleration, wrenches = np.zeros(3), np.zeros(3), np.array([0, 0, gravity]), []
    for i, R in enumerate(rotations):
        axis, offset, centre = np.eye(3)[JOINT_AXES[i]], JOINT_OFFSETS[i], MASS_CENTRES[i]
        acceleration = R.T @ (
            acceleration + np.cross(alpha, offset) + np.cross(omega, np.cross(omega, offset))
        )
        omega = R.T @ omega
        alpha = R.T @ alpha + np.cross(omega, axis * speeds[i]) + axis * accelerations[i]
        omega = omega + axis * speeds[i]
        mass = MASSES[i] + (payload if i == 5 else 0)
        force = mass * (acceleration + np.cross(alpha, centre) + np.cross(omega, np.cross(omega, centre)))
        moment = INERTIAS[i] * alpha + np.cross(omega, INERTIAS[i] * omega) + np.cross(centre, force)
        wrenches.append((force, moment))
    force, moment, torques = np.zeros(3), np.zeros(3), []
    for i in reversed(range(6)):
        if i < 5:
            force = rotations[i + 1] @ force
            moment = rotations[i + 1] @ moment + np.cross(JOINT_OFFSETS[i + 1], force)
        force, moment = force + wrenches[i][0], moment + wrenches[i][1]
        torques.append(moment[JOINT_AXES[i]])
    return np.array(torques[::-1])


def compute_rates(t, x, torques, params):
    rotations, speeds, payload = build_rotations(x[:6]), x[6:], params["payload"]
    mass_matrix = np.array(
        [compute_torques(rotations, np.zeros(6), unit, 0.0, payload) for unit in np.eye(6)]
    )
    bias = compute_torques(rotations, speeds, np.zeros(6), GRAVITY, payload) + VISCOUS_FRICTION * speeds
    return np.concatenate([speeds, np.linalg.solve(mass_matrix + ROTOR_INERTIA * np.eye(6), torques - bias)])


def make_robot_arm():
    """Return the model and its operating point (x0, u0)."""
    model = ct.nlsys(compute_rates, None, states=12, inputs=6, params={"payload": NOMINAL_PAYLOAD})
    holding = compute_torques(
        build_rotations(HOME_ANGLES), np.zeros(6), np.zeros(6), GRAVITY, NOMINAL_PAYLOAD
    )
    return model, (np.r_[HOME_ANGLES, np.zeros(6)], holding)
