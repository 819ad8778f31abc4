"""Exclude from a loop the modes at z = 1 that take no part in its feedback.

A nonlinear design does not regulate an untracked state that has no preferred value, such as the null-space
momentum of redundant reaction wheels. That state is marginally stable, and has no effect on the margins.
"""

from copy import replace

import numpy as np
from scipy import linalg

from ..law.element import Region
from ..law.loop import ClosedLoop
from ..numerics.balance import balance_matrix

NEUTRAL_DISTANCE = 1e-9  # From z = 1.
# The largest residue of the neutral modes in u, relative to the norms of the loop's matrices.
MAX_RELATIVE_RESIDUE = 1e-8


def deflate_neutral_modes(loop: ClosedLoop, region: Region) -> tuple[ClosedLoop, int]:
    """Return `loop` with its neutral modes moved to z = 0 by their spectral projector, and their number."""
    A, B, C, _ = loop.to_state_space(loop.u, region)
    if not np.isfinite(A).all():
        return loop, 0
    A, scale = balance_matrix(A)
    B, C = B / scale[:, None], C * scale
    T, Z, count = linalg.schur(
        A, sort=lambda real, imaginary: np.hypot(real - 1, imaginary) < NEUTRAL_DISTANCE
    )
    if not 0 < count < len(A):
        return loop, 0
    coupling = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
    projector = Z[:, :count] @ np.hstack([np.eye(count), coupling]) @ Z.T
    if linalg.norm(C @ projector @ B) > MAX_RELATIVE_RESIDUE * linalg.norm(C) * linalg.norm(B):
        return loop, 0
    return replace(
        loop, transition=loop.transition - scale[:, None] * projector / scale @ loop.transition
    ), count
