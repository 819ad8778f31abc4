"""Find a model's measured unit quaternions, and keep their signs continuous.

The quaternions q and -q are the same attitude, and an attitude sensor may return either at any sample.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...plant.traced import TracedPlant
from ...tracing.evaluation import evaluate_batch
from ...tracing.graph import Values, less, make_vector, select
from ...type_aliases import Array

NORM_TOLERANCE = 1e-4  # At the operating point, which the user may have rounded.
SYMMETRY_TOLERANCE = 1e-9
SAMPLE_COUNT = 3


class Quaternion(NamedTuple):
    states: list[int]
    odd_outputs: list[int]  # The outputs that change sign with the quaternion.
    measurements: list[int]  # The outputs that are its four entries. This is empty unless all are measured.


def find_quaternions(plant: TracedPlant) -> list[Quaternion]:
    """Return each four consecutive states whose norm stays 1, and whose sign affects no other derivative."""
    n, generator = len(plant.x), np.random.default_rng(0)
    symbols, expressions = make_vector(plant.x, plant.u, plant.theta), make_vector(plant.f, plant.h)
    centre = np.r_[plant.x0, plant.u0, np.zeros(len(plant.theta))]
    quaternions = []
    for start in range(n - 3):
        states = list(range(start, start + 4))
        if abs(np.linalg.norm(plant.x0[states]) - 1) > NORM_TOLERANCE:
            continue
        points = centre + 0.1 * np.where(centre == 0, 1, centre) * generator.random(
            (SAMPLE_COUNT, len(centre))
        )
        points[:, states] /= np.linalg.norm(points[:, states], axis=1, keepdims=True)
        flipped_points = points.copy()
        flipped_points[:, states] *= -1
        values, flipped_values = (
            evaluate_batch(expressions, symbols, rows) for rows in (points, flipped_points)
        )
        is_even, is_odd = (_is_negligible(values - sign * flipped_values, values) for sign in (1, -1))
        rates = values[states]
        keeps_norm = _is_negligible((points.T[states] * rates).sum(axis=0), abs(rates).sum(axis=0))
        if (
            keeps_norm
            and is_odd[states].all()
            and np.delete(is_even[:n], states).all()
            and (is_even | is_odd).all()
        ):
            is_entry = np.array([[output is state for output in plant.h] for state in plant.x[states]])
            measurements = is_entry.argmax(axis=1).tolist() if is_entry.any(axis=1).all() else []
            quaternions.append(Quaternion(states, np.flatnonzero(~is_even[n:]).tolist(), measurements))
    return quaternions


def _is_negligible(residuals: Array, values: Array) -> Array:
    return (abs(residuals) <= SYMMETRY_TOLERANCE * abs(values)).all(axis=-1)


def align_quaternions(quaternions: Iterable[Quaternion], y: Values, expected_y: Values) -> Values:
    """Return y with each measured quaternion in the hemisphere of its value in `expected_y`."""
    aligned = make_vector(y)
    for _, odd_outputs, measurements in quaternions:
        if measurements:
            aligned[odd_outputs] *= select(less(y[measurements] @ expected_y[measurements], 0), -1, 1)
    return aligned
