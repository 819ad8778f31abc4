"""Detect symmetric signals, such as a drone's rotors.

They share decision variables, so that a symmetric plant gets a symmetric controller. Otherwise a centred
disturbance would accelerate the drone sideways.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..plant.model import LinearModel
from ..type_aliases import Array
from .design_models import compute_sampled_response

SYMMETRY_TOLERANCE = 1e-6  # Linearisation round-off explains a relative difference up to this value.


class SymmetryGroups(NamedTuple):
    """The group index of each signal. Groups are numbered from 0, in the order of their first signals."""

    inputs: Array
    outputs: Array


def find_symmetry_groups(
    models: Sequence[LinearModel], dt: float, frequency: float, attributes: Array
) -> SymmetryGroups:
    """Group the signals whose gains at ``frequency``, over all ``models``, are equal up to a permutation.

    ``attributes`` has one row per output with further values that must match, such as the noise level.
    """
    gains = np.array([abs(compute_sampled_response(model, dt, np.array([frequency]))[0]) for model in models])
    input_gains = np.sort(gains.reshape(-1, gains.shape[2]).T)
    output_gains = np.sort(gains.transpose(1, 0, 2).reshape(gains.shape[1], -1))
    return SymmetryGroups(
        _assign_groups(input_gains, input_gains[:, :0]), _assign_groups(output_gains, attributes)
    )


def _assign_groups(gains: Array, attributes: Array) -> Array:
    same_gains = (abs(gains[:, None] - gains) <= SYMMETRY_TOLERANCE * gains[:, -1:]).all(axis=-1)
    first_match = (same_gains & (attributes[:, None] == attributes).all(axis=-1)).argmax(axis=1)
    return np.unique(first_match, return_inverse=True)[1]
