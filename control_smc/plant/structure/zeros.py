"""Invariant zeros."""

from dataclasses import replace

import numpy as np

from ...errors import warn
from ...numerics import slicot
from ...type_aliases import Array
from ..description import System, get_linear_model
from ..scaling.scaled_plant import ScaledPlant, scale_plant
from .decomposition import split_range


def invariant_zeros(sys: System, tol: float | None = None) -> Array:
    """Return the values of s (or z) at which ``[[A - sI, B], [C, D]]`` has less than its normal rank.

    The plant is scaled first, so the result does not depend on units. Non-square plants are supported.

    Parameters
    ----------
    sys : Plant or system
    tol : float, optional
        Relative magnitude below which a coupling counts as zero; 1e-10 by default. With rounded data, a zero
        of a plant with more outputs than inputs is found only if ``tol`` exceeds the rounding error.

    Returns
    -------
    complex array, slowest first

    Warns
    -----
    DesignWarning
        If the transfer matrix is rank deficient at every frequency, so that the zeros do not characterise it.

    See Also
    --------
    check_plant, control.zeros

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.invariant_zeros(smc.examples.aircraft()).real.round(5)
    array([-0.17956])
    """
    scaled = scale_plant(replace(get_linear_model(sys), dependent_states=()), tol)
    zeros, rank = compute_scaled_zeros(scaled)
    B, C = np.vstack([scaled.system.B, scaled.D]), np.hstack([scaled.system.C, scaled.D])
    expected = min(split_range(matrix, scaled.tol * abs(matrix).max())[0].shape[1] for matrix in (B, C))
    if rank < expected:
        warn(
            f"the transfer matrix has rank {rank} at every frequency, not {expected}; only the points where "
            "the rank decreases further are returned. Check for a linearly dependent input or output",
        )
    return scaled.units.unscale_poles(zeros)


def compute_scaled_zeros(scaled: ScaledPlant) -> tuple[Array, int]:
    """Return the invariant zeros in scaled time, and the normal rank."""
    return slicot.compute_invariant_zeros(*scaled.system[:3], scaled.D, scaled.tol)
