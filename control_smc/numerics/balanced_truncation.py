"""Balanced truncation of the stable part of a system, by the square-root method (Moore, 1981)."""

import numpy as np
from scipy import linalg

from ..type_aliases import Array
from . import slicot
from .delta_operator import DeltaSystem, select_unstable_poles


def compute_balanced_truncation(system: DeltaSystem, tol: float) -> tuple[Array, Array]:
    """Return a basis and its left inverse, for the unstable modes and the significant stable states.

    A state is significant if its Hankel singular value exceeds `tol` times the smaller of 1 and the largest
    value. The stable states of the result are balanced, whatever the original coordinates.
    """
    A, B, C, dt = system

    def is_stable(real: float, imaginary: float) -> bool:
        return not len(select_unstable_poles(np.array([complex(real, imaginary)]), dt))

    T, basis, stable_count = linalg.schur(A, sort=is_stable)
    left_inverse = basis.T.copy()
    if 0 < stable_count < len(A):
        coupling = linalg.solve_sylvester(
            T[:stable_count, :stable_count],
            -T[stable_count:, stable_count:],
            -T[:stable_count, stable_count:],
        )
        basis[:, stable_count:] += basis[:, :stable_count] @ coupling
        left_inverse[:stable_count] -= coupling @ left_inverse[stable_count:]
    if not stable_count:
        return basis, left_inverse
    # The Cayley transform gives a continuous system with the same Gramians.
    cayley = np.linalg.inv(np.eye(stable_count) + dt / 2 * T[:stable_count, :stable_count])
    continuous = T[:stable_count, :stable_count] @ cayley
    observability_factor = slicot.factor_gramian(continuous, C @ basis[:, :stable_count] @ cayley)
    controllability_factor = slicot.factor_gramian(continuous.T, (cayley @ left_inverse[:stable_count] @ B).T)
    U, hankel_values, Vt = np.linalg.svd(observability_factor @ controllability_factor.T)
    kept = hankel_values > tol * min(hankel_values[0], 1)
    roots = np.sqrt(hankel_values[kept])
    return (
        np.hstack(
            [basis[:, :stable_count] @ controllability_factor.T @ Vt[kept].T / roots, basis[:, stable_count:]]
        ),
        np.vstack(
            [
                (U[:, kept] / roots).T @ observability_factor @ left_inverse[:stable_count],
                left_inverse[stable_count:],
            ]
        ),
    )
