"""The Kalman decomposition into minimal, uncontrollable and unobservable parts."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...numerics import slicot
from ...numerics.delta_operator import DeltaSystem
from ...type_aliases import Array


class KalmanDecomposition(NamedTuple):
    basis: Array  # The columns span the minimal part.
    left: Array  # The coordinates of the minimal part are left @ x.
    uncontrollable: Array
    unobservable: Array  # The unobservable modes of the controllable part.

    @property
    def hidden(self) -> Array:
        return np.r_[self.uncontrollable, self.unobservable]


def split_range(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """Return orthonormal bases of the range of `matrix` and of its orthogonal complement.

    Singular values up to `threshold` count as zero.
    """
    vectors, singular_values, _ = np.linalg.svd(matrix)
    rank = int((singular_values > threshold).sum())
    return vectors[:, :rank], vectors[:, rank:]


def find_controllable_subspace(A: Array, B: Array, tol: float, input_norm: float) -> tuple[Array, Array]:
    """Return a basis of the controllable subspace, and the uncontrollable modes.

    B counts as zero below ``tol * input_norm``.
    """
    n = len(A)
    B = split_range(B, tol * input_norm)[0]
    if not B.size:
        return np.zeros((n, 0)), np.linalg.eigvals(A)
    rotation, order = slicot.compute_controllability_staircase(A / max(linalg.norm(A), 1), B, tol)
    basis, complement = rotation[:, :order], rotation[:, order:]
    # Round-off accumulates in the staircase form, so apply the Popov-Belevitch-Hautus eigenvector test as
    # well.
    while basis.size:
        reduced = basis.T @ A @ basis
        vectors = np.linalg.eig(reduced.T)[1]
        uncontrollable_vectors = vectors[:, linalg.norm(B.T @ basis @ vectors, axis=0) < tol / 10]
        if not uncontrollable_vectors.size:
            break
        dropped, kept = split_range(
            np.hstack([uncontrollable_vectors.real, uncontrollable_vectors.imag]), 1e-4
        )
        if linalg.norm(dropped.T @ reduced @ kept) > tol * max(linalg.norm(A), 1):
            break  # Nearly parallel eigenvectors do not span an invariant subspace.
        basis, complement = basis @ kept, np.hstack([complement, basis @ dropped])
    return basis, np.linalg.eigvals(complement.T @ A @ complement)


def decompose_system(
    system: DeltaSystem, tol: float, sizes: tuple[float, float] | None = None
) -> KalmanDecomposition:
    """Return the Kalman decomposition.

    Ranks are relative to the norms `sizes`, by default those of B and C.
    """
    A, B, C, _ = system
    input_norm, output_norm = sizes or (linalg.norm(B), linalg.norm(C))
    controllable_basis, uncontrollable = find_controllable_subspace(A, B, tol, input_norm)
    if not len(uncontrollable):
        controllable_basis = np.eye(len(A))  # Keep the scaled coordinates, whose zeros are exact.
    controllable_part = system.project_states(controllable_basis)
    observable_basis, unobservable = find_controllable_subspace(
        controllable_part.A.T, controllable_part.C.T, tol, output_norm
    )
    basis = controllable_basis @ observable_basis if len(unobservable) else controllable_basis
    return KalmanDecomposition(basis, basis.T, uncontrollable, unobservable)
