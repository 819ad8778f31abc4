"""Periodic discrete systems. Lifting over one period makes them time-invariant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..type_aliases import Array


class PeriodicPhase(NamedTuple):
    """``x+ = A x + B d`` and ``e = C x + D d``, at one sample of the period."""

    A: Array
    B: Array
    C: Array
    D: Array

    def select_channels(self, rows: slice, columns: slice) -> PeriodicPhase:
        return PeriodicPhase(self.A, self.B[:, columns], self.C[rows], self.D[rows, columns])


def compute_floquet_poles(phases: Sequence[PeriodicPhase]) -> Array:
    """Return the eigenvalues of the monodromy matrix, each as its principal root for one sample."""
    product, exponent = np.eye(len(phases[0].A)), 0.0
    for phase in phases:
        product = phase.A @ product
        scale = abs(product).max() or 1.0  # Factored out, because a long period can overflow.
        product, exponent = product / scale, exponent + np.log(scale)
    if not np.isfinite(product).all():
        return np.array([np.inf + 0j])
    return np.linalg.eigvals(product).astype(complex) ** (1 / len(phases)) * np.exp(exponent / len(phases))


def lift_periodic_system(phases: Sequence[PeriodicPhase]) -> PeriodicPhase:
    """Return the system from all the inputs of a period to all its outputs, the earliest first."""
    n, m = phases[0].B.shape
    state, outputs = np.eye(n, n + m * len(phases)), []
    for index, (A, B, C, D) in enumerate(phases):
        input_columns = slice(n + index * m, n + (index + 1) * m)
        outputs.append(C @ state)
        outputs[-1][:, input_columns] += D
        state = A @ state
        state[:, input_columns] += B
    rows = np.vstack(outputs)
    return PeriodicPhase(state[:, :n], state[:, n:], rows[:, :n], rows[:, n:])


def difference_output(phases: Sequence[PeriodicPhase]) -> list[PeriodicPhase]:
    """Return the system whose output is the first difference of this system's output."""
    p, n = phases[0].C.shape
    return [
        PeriodicPhase(
            np.hstack([np.vstack([A, C]), np.zeros((n + p, p))]), np.vstack([B, D]), np.c_[C, -np.eye(p)], D
        )
        for A, B, C, D in phases
    ]
