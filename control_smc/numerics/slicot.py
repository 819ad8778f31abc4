"""Every call to slycot. Arguments are copied wherever a routine would overwrite them."""

import numpy as np
import slycot
from scipy import linalg
from slycot.exceptions import SlycotError, SlycotWarning

from ..type_aliases import Array
from ..warning_filters import suppress_warnings


def _copy_fortran_order(matrix: Array) -> Array:
    return np.array(matrix, order="F")


def compute_invariant_zeros(A: Array, B: Array, C: Array, D: Array, tol: float) -> tuple[Array, int]:
    """Return the invariant zeros and the normal rank of the transfer matrix."""
    (n, m), p = B.shape, len(C)
    workspace = 8 * (n + max(m, p)) + 64  # The wrapper's default is too small for some shapes.
    order, rank, *_, Af, Bf = slycot.ab08nd(
        n, m, p, *map(_copy_fortran_order, (A, B, C, D)), equil="S", tol=tol, ldwork=workspace
    )
    zeros = linalg.eigvals(Af[:order, :order], Bf[:order, :order])
    return zeros[np.isfinite(zeros)], int(rank)


def compute_controllability_staircase(A: Array, B: Array, tol: float) -> tuple[Array, int]:
    """Return an orthogonal basis whose leading columns span the controllable subspace, and their count."""
    n, m = B.shape
    _, _, order, _, _, basis, _ = slycot.ab01nd(
        n, m, _copy_fortran_order(A), _copy_fortran_order(B), jobz="I", tol=tol
    )
    return basis, int(order)


def solve_riccati_schur(A: Array, G: Array, Q: Array) -> Array:
    """Solve ``A'P + PA - PGP + Q = 0``."""
    try:
        return slycot.sb02md(
            len(A), _copy_fortran_order(A), _copy_fortran_order(G), _copy_fortran_order(Q), "C", scal="G"
        )[0]
    except SlycotError as error:
        raise linalg.LinAlgError("the Hamiltonian has no stable subspace") from error


def factor_gramian(A: Array, C: Array) -> Array:
    """Return R such that ``X = R'R`` solves ``A'X + XA + C'C = 0``, by Hammarling's method (1982).

    R has twice as many correct digits as a factorisation of a computed X.
    """
    n, C = len(A), linalg.qr(C, mode="economic")[1]  # SB03OD allows no more rows than states.
    padded = np.zeros((n, n), order="F")
    padded[: len(C)] = C
    with suppress_warnings(SlycotWarning):
        try:
            root, scale, _ = slycot.sb03od(
                n, len(C), _copy_fortran_order(A), np.zeros((n, n), order="F"), padded, "C"
            )
        except SlycotError as error:
            raise linalg.LinAlgError("A is not stable") from error
    return np.triu(root[:n, :n]) / scale


def place_poles_schur(A: Array, B: Array, poles: Array) -> Array:
    """Return K that assigns `poles`, repeated ones too, to ``A - BK``, by Varga's Schur method (1981).

    The routine can fail without an error, so the caller must verify the poles.
    """
    n, m = B.shape
    upper = poles[poles.imag > 0]
    ordered = np.r_[poles[poles.imag == 0], np.c_[upper, upper.conj()].ravel()]
    keep_left_of = -2 * linalg.norm(A) - 1  # No mode lies to the left of this, so all are moved.
    with suppress_warnings(SlycotWarning):
        try:
            return -slycot.sb01bd(
                n, m, n, keep_left_of, _copy_fortran_order(A), _copy_fortran_order(B), ordered, "C"
            )[5]
        except SlycotError as error:
            raise linalg.LinAlgError("pole placement failed") from error


def compute_hinf_norm(A: Array, B: Array, C: Array, D: Array) -> float:
    """Return the H-infinity norm of a stable discrete system, or infinity if it is marginally stable."""
    n, m = B.shape
    with suppress_warnings(SlycotWarning):
        try:
            matrices = map(_copy_fortran_order, (A, np.eye(n), B, C, D))
            return float(slycot.ab13dd("D", "I", "S", "D", n, m, len(C), *matrices, 1e-5)[0])
        except SlycotError:
            return np.inf


def simulate_state_space(
    A: Array, B: Array, C: Array, D: Array, inputs: Array, state: Array
) -> tuple[Array, Array]:
    """Step ``x+ = Ax + Bu, y = Cx + Du`` over the columns of ``inputs``; return the last x+ and all y."""
    return slycot.tf01md(len(A), len(inputs), len(C), inputs.shape[1], A, B, C, D, inputs, state.copy())
