"""Frequency responses of a stable sampled loop, and their peaks."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from ..type_aliases import Array
from .balance import balance_matrix


class FrequencySweep:
    """``C (zI - A)^-1 B + D`` on the unit circle, on a grid that is refined at the resonances."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, resonances: Array) -> None:
        A, scale = balance_matrix(A)
        self._T, basis = (
            linalg.schur(A, output="complex") if len(A) < 100 else linalg.rsf2csf(*linalg.schur(A))
        )
        self._B, self._C, self._D = basis.conj().T @ (B / scale[:, None]), C * scale @ basis, D
        self.poles = poles = np.diag(self._T)
        min_angle = max(abs(1 - poles).min() / 100, 1e-12)
        lightly_damped = np.r_[poles, resonances]
        lightly_damped = lightly_damped[
            (lightly_damped.imag > 0) & (abs(1 - abs(lightly_damped)) < 0.1 * np.angle(lightly_damped))
        ]
        resonant_angles = np.angle(lightly_damped)[:, None] + np.outer(
            abs(1 - abs(lightly_damped)) + 1e-9, [-1.5, 0, 1.5]
        )
        angles = np.r_[
            np.geomspace(min_angle, np.pi, int(40 * np.log10(np.pi / min_angle))), resonant_angles.ravel()
        ]
        self.angles = np.unique(np.clip(angles, min_angle, np.pi))
        self.values = self._evaluate_angles(self.angles)

    def _evaluate_angles(self, angles: Array) -> Array:
        """Vectorise back substitution over `angles`, because call overhead dominates for a small system."""
        order, inputs = self._B.shape
        if order * inputs * len(angles) > 2**20 or order > 60:
            return np.array([self.evaluate_angle(angle) for angle in angles])
        states, points = (
            np.zeros((order, inputs * len(angles)), complex),
            np.tile(np.exp(1j * angles), inputs),
        )
        driven = np.repeat(self._B, len(angles), axis=1)
        for row in reversed(range(order)):
            states[row] = (driven[row] + self._T[row, row + 1 :] @ states[row + 1 :]) / (
                points - self._T[row, row]
            )
        return (self._C @ states).reshape(len(self._C), inputs, len(angles)).transpose(2, 0, 1) + self._D

    def evaluate_angle(self, angle: float) -> Array:
        pencil = np.exp(1j * angle) * np.eye(len(self._T)) - self._T
        return self._C @ linalg.solve_triangular(pencil, self._B, check_finite=False) + self._D

    def find_peak(self, gain: Callable[[Array], float], upper_bounds: Array) -> float:
        """Return the maximum of `gain` over frequency. `upper_bounds` let most grid points be skipped."""
        max_gain, peak_index = -1.0, 0
        for index in np.argsort(-upper_bounds):
            if upper_bounds[index] <= max_gain:
                break
            max_gain, peak_index = max((max_gain, peak_index), (gain(self.values[index]), int(index)))
        low, high = (
            self.angles[max(peak_index - 1, 0)],
            self.angles[min(peak_index + 1, len(self.angles) - 1)],
        )
        refined = optimize.minimize_scalar(
            lambda angle: -gain(self.evaluate_angle(angle)),
            bounds=(low, high),
            options={"xatol": 1e-4 * (high - low)},
        )
        return float(max(max_gain, -refined.fun))

    def find_peak_gain(self, rows: slice, columns: slice) -> float:
        """Return the peak of the largest singular value, from the inputs `columns` to the outputs `rows`."""
        on_grid = np.linalg.norm(self.values[:, rows, columns], 2, axis=(1, 2))
        return self.find_peak(lambda value: compute_spectral_norm(value[rows, columns]), on_grid)


def compute_spectral_norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2))


def bound_structured_singular_value(matrix: Array) -> float:
    """Minimise the norm of ``D M inv(D)`` over diagonal D, which bounds the structured singular value.

    SLICOT's AB13MD finds the same bound, but can loop for ever. Every D gives a valid upper
    bound, so this search may stop early.
    """

    def compute_log_norm(log_scale: Array) -> tuple[float, Array]:
        scale = np.exp(np.clip(log_scale, -30, 30))
        left, values, right = np.linalg.svd(matrix * scale[:, None] / scale)
        return np.log(values[0]), abs(left[:, 0]) ** 2 - abs(right[0]) ** 2

    if len(matrix) == 1 or not matrix.any():
        return compute_spectral_norm(matrix)
    options = {"maxiter": 60, "gtol": 1e-4}
    return float(
        np.exp(optimize.minimize(compute_log_norm, np.zeros(len(matrix)), jac=True, options=options).fun)
    )


def compute_disk_margin(sweep: FrequencySweep, m: int) -> float:
    """Return the balanced multi-loop disk margin at the inputs (Seiler, Packard and Gahinet, 2020).

    The first m channels of `sweep` are S - I.
    """

    def compute_structured_gain(value: Array) -> float:
        centred = value[:m, :m] + np.eye(m) / 2
        scale = balance_matrix(abs(centred))[1]
        return bound_structured_singular_value(centred / scale[:, None] * scale)

    return 1 / sweep.find_peak(compute_structured_gain, _compute_perron_bounds(sweep, m))


def compute_disk_margin_lower_bound(sweep: FrequencySweep, m: int) -> float:
    """Return a cheap lower bound of `compute_disk_margin` on the grid."""
    return float(1 / _compute_perron_bounds(sweep, m).max())


def _compute_perron_bounds(sweep: FrequencySweep, m: int) -> Array:
    """For each angle, bound the structured singular value of S - I/2 by Perron scaling (Safonov, 1982)."""
    centred = sweep.values[:, :m, :m] + np.eye(m) / 2
    size = abs(centred)
    if m == 1:
        return size[:, 0, 0]
    scale = compute_perron_scaling(size)
    return np.linalg.norm(centred * scale / scale.transpose(0, 2, 1), 2, axis=(1, 2))


def compute_perron_scaling(sizes: Array) -> Array:
    """For each matrix M >= 0 of a stack, return a column d that nearly minimises ``norm(d M / d')``."""
    right = left = np.ones((*sizes.shape[:2], 1))
    for _ in range(6):
        right, left = sizes @ right, sizes.transpose(0, 2, 1) @ left
        right, left = (side / side.max(axis=1, keepdims=True) + 1e-30 for side in (right, left))
    return np.sqrt(left / right)


def compute_delay_margin(sweep: FrequencySweep, m: int) -> float:
    """Return the minimum delay on all inputs, in samples, that rotates a loop gain eigenvalue to -1."""

    def compute_centred_eigenvalues(value: Array) -> Array:
        # The loop gain has an eigenvalue of magnitude one exactly where S has one with real part 1/2.
        return np.sort(np.linalg.eigvals(value[..., :m, :m]) + 0.5)

    signs = compute_centred_eigenvalues(sweep.values).real < 0
    margin = 1.0 if signs[-1].any() else np.inf  # The gain may exceed one at the Nyquist frequency.
    for index, channel in np.argwhere(signs[1:] != signs[:-1]):
        angle = optimize.brentq(
            lambda angle, channel=channel: (
                compute_centred_eigenvalues(sweep.evaluate_angle(angle))[channel].real
            ),
            *sweep.angles[index : index + 2],
        )
        loop_gain = 1 / (compute_centred_eigenvalues(sweep.evaluate_angle(angle))[channel] + 0.5) - 1
        margin = min(margin, (np.angle(loop_gain) + np.pi) / angle)
    return float(margin)
