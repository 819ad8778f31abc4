"""Diagonal scaling of matrices: balancing and equilibration."""

import numpy as np
from scipy import linalg

from ..type_aliases import Array


def balance_matrix(A: Array) -> tuple[Array, Array]:
    """Return ``A / d[:, None] * d``, whose off-diagonal row and column norms are similar, and d.

    The entries of d are powers of two (Parlett and Reinsch, 1969).
    """
    if len(A) < 2:
        return A, np.ones(len(A))
    scale = linalg.lapack.dgebal(A - np.diag(np.diag(A)), scale=1, permute=0)[3]
    return A / scale[:, None] * scale, scale


def equilibrate_matrix(matrix: Array) -> tuple[Array, Array]:
    """Return row and column factors that bring the magnitudes of the nonzero entries closest to 1.

    The fit is least squares on the logarithms (Curtis and Reid, 1972), so the result does not depend on
    units.
    """
    nonzero_indices = np.argwhere(matrix)
    incidence = np.zeros((len(nonzero_indices), sum(matrix.shape)))
    np.put_along_axis(incidence, nonzero_indices + np.array([0, len(matrix)]), 1, axis=1)
    factors = np.exp(np.linalg.lstsq(incidence, -np.log(abs(matrix[matrix != 0])))[0])
    return factors[: len(matrix)], factors[len(matrix) :]
