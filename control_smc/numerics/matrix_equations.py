"""Lyapunov and Riccati equations in delta form. Each solver raises LinAlgError when it fails."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from . import slicot
from .balance import balance_matrix
from .delta_operator import DeltaSystem, compute_slowest_decay_rate

RESIDUAL_TOLERANCE = 1e-9
RESIDUAL_TOLERANCE_GROWTH = 100  # The factor by which each solver's result relaxes the tolerance.
MAX_SCHUR_ORDER = 100  # Above this order, doubling is faster than the Schur method in continuous time too.
MAX_DOUBLING_ITERATIONS = 60
DOUBLING_TOLERANCE = 1e-12


def _compute_real_schur(A: Array) -> tuple[Array, Array]:
    """Call LAPACK directly, because `scipy.linalg.schur` validates for longer than a small matrix takes."""
    if not A.size:
        return A, A
    T, _, _, _, U, _, failed = lapack.dgees(lambda real, imag: False, A, lwork=64 * len(A) + 8192)
    if failed:
        raise linalg.LinAlgError(f"the QR algorithm did not converge to a Schur form (dgees info={failed})")
    return T, U


class LyapunovSolver:
    """Solves both Lyapunov equations of a stable A from one Schur form (Bartels and Stewart, 1972)."""

    def __init__(self, A: Array, dt: float) -> None:
        self._dt = dt
        # The Cayley transform turns the discrete equations into continuous ones.
        cayley = np.linalg.inv(np.eye(len(A)) + dt / 2 * A) if dt else None
        self._T, self._U = _compute_real_schur(A if cayley is None else A @ cayley)
        self._right = self._U if cayley is None else cayley @ self._U
        self._left = self._U if cayley is None else cayley.T @ self._U
        if not (self._T.diagonal() < 0).all():
            raise linalg.LinAlgError("A is not stable")

    def compute_eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of A, which are cheap to compute from its Schur form."""
        values, vectors = np.linalg.eig(self._T)
        if self._dt:
            values = values / (1 - self._dt / 2 * values)
        return values, self._U @ vectors

    def solve_cost(self, Q: Array) -> Array:
        """Return P with ``A'P + PA + dt A'PA + Q = 0``."""
        return self._solve_transformed(self._right.T @ Q @ self._right, "T", "N")

    def solve_covariance(self, W: Array) -> Array:
        """Return X with ``AX + XA' + dt AXA' + W = 0``."""
        return self._solve_transformed(self._left.T @ W @ self._left, "N", "T")

    def _solve_transformed(self, forcing: Array, left_transpose: str, right_transpose: str) -> Array:
        if not forcing.size:
            return forcing
        solution, scale, _ = lapack.dtrsyl(
            self._T, self._T, -forcing, trana=left_transpose, tranb=right_transpose
        )
        return self._U @ solution @ self._U.T / scale


def solve_riccati(A: Array, B: Array, Q: Array, dt: float) -> tuple[Array, Array]:
    """Return P and the stabilising K of ``u = -Kx`` that minimise the integral of ``x'Qx + u'u``."""
    n, m = B.shape
    if n == 0:
        return np.zeros((0, 0)), np.zeros((m, 0))
    Q, G, Phi = (Q + Q.T) / 2, B @ B.T, np.eye(n) + dt * A
    # The solvers are ordered from fastest to most robust. Schur coordinates let SciPy's balancing
    # separate time scales that the original coordinates mix.
    solvers: list[Callable[[], Array]] = [
        lambda: _solve_riccati_doubling(Phi, dt * G, dt * Q) if dt else slicot.solve_riccati_schur(A, G, Q),
        lambda: _solve_riccati_qz(A, B, Q, dt, np.eye(n)),
        lambda: _solve_riccati_qz(A, B, Q, dt, linalg.schur(A)[1]),
    ]
    if n > MAX_SCHUR_ORDER and not dt:
        solvers.insert(0, lambda: _solve_riccati_doubling(*_apply_cayley_transform(A, G, Q)))
    solutions = []
    for solve in solvers:
        try:
            with np.errstate(all="ignore"), suppress_warnings(linalg.LinAlgWarning):
                P = solve()
                P = (P + P.T) / 2
                K = np.linalg.solve(np.eye(m) + dt * B.T @ P @ B, B.T @ P @ Phi)
                A_closed = A - B @ K
                if compute_slowest_decay_rate(np.linalg.eigvals(A_closed), dt) <= 0:
                    continue
        except ValueError:  # LinAlgError is a subclass.
            continue
        drift, stage_cost = A_closed.T @ P, Q + K.T @ K
        residual = np.linalg.norm(drift + drift.T + dt * drift @ A_closed + stage_cost)
        solutions.append((residual, P, K))
        # Repeated large residuals indicate ill-conditioning, which another solver would not fix.
        if residual <= RESIDUAL_TOLERANCE * RESIDUAL_TOLERANCE_GROWTH ** len(solutions) * np.linalg.norm(
            stage_cost
        ):
            break
    if not solutions:
        raise linalg.LinAlgError("the Riccati equation has no stabilising solution")
    return min(solutions, key=lambda entry: entry[0])[1:]


def _solve_riccati_qz(A: Array, B: Array, Q: Array, dt: float, basis: Array) -> Array:
    A, B, Q, R = basis.T @ A @ basis, basis.T @ B, basis.T @ Q @ basis, np.eye(B.shape[1])
    if dt:
        P = linalg.solve_discrete_are(np.eye(len(A)) + dt * A, B * dt**0.5, dt * (Q + Q.T) / 2, R)
    else:
        P = linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, R)
    return basis @ P @ basis.T


def _apply_cayley_transform(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Return a discrete Riccati equation that has the same solution as the continuous one."""
    identity = np.eye(len(A))
    shift = np.sqrt(linalg.norm(A, 1)) + 1  # The shift lies between the slow and the fast modes.
    inverse = np.linalg.inv(A - shift * identity)
    W = 2 * shift * np.linalg.inv(A.T - shift * identity + Q @ inverse @ G)
    return identity + W.T, inverse @ G @ W, W @ Q @ inverse


def _solve_riccati_doubling(A: Array, G: Array, P: Array) -> Array:
    """Solve a discrete Riccati equation by the structure-preserving doubling algorithm (Chu et al., 2004).

    `tune` calls this thousands of times with small matrices, for which NumPy's checks cost more than LAPACK.
    """
    n, identity = len(A), np.eye(len(A))
    for _ in range(MAX_DOUBLING_ITERATIONS):
        *_, solved, singular = lapack.dgesv(identity + G.dot(P), np.concatenate([A, G], axis=1))
        if singular:
            raise linalg.LinAlgError("I + G P is singular in the doubling iteration")
        solved_A, solved_G = solved[:, :n], solved[:, n:]
        A, G, P = A.dot(solved_A), G + A.dot(solved_G).dot(A.T), P + A.T.dot(P).dot(solved_A)
        if not lapack.dlange("M", A) > DOUBLING_TOLERANCE:
            break
    return P


def compute_kalman_gain(A: Array, C: Array, W: Array, dt: float) -> Array:
    """Return M of the current-form Kalman update ``x + M (y - Cx)``, for noise W on x and I on y."""
    Z, _ = solve_riccati(A.T, C.T, W, dt)
    return dt * np.linalg.solve(np.eye(len(C)) + dt * C @ Z @ C.T, C @ Z).T


def factor_semidefinite(matrix: Array) -> Array:
    """Return R with ``R R' = matrix``, for a semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def decorrelate_noise(system: DeltaSystem, D: Array) -> tuple[DeltaSystem, Array, Array]:
    """Return an uncorrelated filtering problem for unit noise that enters through B and D, and also on y.

    The other results are ``whitening`` and ``cross_gain``. A gain L for the new problem corresponds to
    ``cross_gain + L @ whitening`` for the original.
    """
    A, B, C, dt = system
    if not D.any():
        return system, np.eye(len(C)), np.zeros(C.T.shape)
    whitening = np.linalg.inv(np.linalg.cholesky(np.eye(len(D)) + D @ D.T))
    cross_gain = B @ D.T @ whitening.T @ whitening
    residual_factor = np.linalg.inv(np.linalg.cholesky(np.eye(D.shape[1]) + D.T @ D)).T
    return DeltaSystem(A - cross_gain @ C, B @ residual_factor, whitening @ C, dt), whitening, cross_gain


def compute_rms_gain(A: Array, B: Array, C: Array, D: Array) -> float:
    """Return the RMS norm of a stable discrete system's output, under white noise of unit variance."""
    A, scale = balance_matrix(A)
    B, C = B / scale[:, None], C * scale
    try:
        covariance = LyapunovSolver(A - np.eye(len(A)), 1.0).solve_covariance(B @ B.T)
    except np.linalg.LinAlgError:  # A pole is within rounding of the unit circle.
        return np.inf
    return float(np.sqrt(abs(np.trace(C @ covariance @ C.T)) + (D**2).sum()))
