"""Conserved quantities: combinations ``W x`` of states that no input changes, such as a quaternion's norm.

Each is an uncontrollable mode at s = 0, so no loop around the full model is asymptotically stable. The plant
stays on one level set of ``W x``, however, and there one *dependent state* per quantity follows from the
others. Design and analysis therefore use a model that is identical on the level set ``W x = 0``, and in which
``W x`` decays. Another level set acts on that loop as a constant disturbance, which integral action rejects.
"""

import numpy as np
from scipy import linalg

from ...type_aliases import Array
from ..scaling.scale_factors import compute_equilibration

# The relative accuracy to which the terms of d(W x)/dt must cancel. It allows for finite-difference errors.
CANCELLATION_TOLERANCE = 1e-7


def find_dependent_states(A: Array, B: Array, dt: float) -> tuple[int, ...]:
    """Return one state index for each quantity that all the inputs in `B` leave constant."""
    if not len(A):
        return ()
    increments = _stack_increments(A, B, dt)
    row_factors, column_factors = compute_equilibration(increments)
    scaled = row_factors[:, None] * increments * column_factors
    if not np.isfinite(scaled).all():
        return ()
    vectors, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    null_basis = vectors[:, singular_values <= CANCELLATION_TOLERANCE * singular_values[0]].T
    if not len(null_basis):
        return ()
    candidates = np.sort(linalg.qr(null_basis, mode="r", pivoting=True)[1][: len(null_basis)]).tolist()
    # A slow mode also gives a small singular value. Only the componentwise test is independent of units.
    W = _solve_conserved_rows(increments, candidates)
    is_conserved = (abs(W @ increments) <= CANCELLATION_TOLERANCE * abs(W) @ abs(increments)).all(axis=1)
    return tuple(index for index, holds in zip(candidates, is_conserved, strict=True) if holds)


def compute_level_set_projection(A: Array, B: Array, dt: float, dependent_states: tuple[int, ...]) -> Array:
    """Return the projection onto ``W x = 0`` that changes only the `dependent_states`."""
    projection = np.eye(len(A))
    indices = list(dependent_states)
    projection[indices] -= _solve_conserved_rows(_stack_increments(A, B, dt), indices)
    return projection


def _stack_increments(A: Array, B: Array, dt: float) -> Array:
    """Return the matrix from ``[x; u]`` to x' or, for a discrete plant, to ``x+ - x``."""
    increments = np.hstack([A, B])
    if dt:
        changes = A.diagonal() - 1
        np.fill_diagonal(increments, np.where(abs(changes) <= 4 * np.finfo(float).eps, 0, changes))
    return increments


def _solve_conserved_rows(increments: Array, dependent_states: list[int]) -> Array:
    """Return the W that minimises ``W increments`` and is the identity in the `dependent_states`."""
    W = np.eye(len(increments))[dependent_states]
    others = np.setdiff1d(np.arange(len(increments)), dependent_states)
    if len(others):
        row_factors, column_factors = compute_equilibration(increments[others])
        scaled = row_factors[:, None] * increments[others] * column_factors
        weights = np.linalg.lstsq(scaled.T, (increments[dependent_states] * column_factors).T)[0].T
        weights[abs(weights) <= CANCELLATION_TOLERANCE * abs(weights).max(axis=1, keepdims=True)] = 0
        W[:, others] = -weights * row_factors
    return W
