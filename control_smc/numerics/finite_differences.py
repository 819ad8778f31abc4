"""Jacobians by central differences, for functions whose units and precision are unknown.

Each variable is perturbed by a geometric sequence of steps that spans many decades. The difference quotients
form a plateau, with round-off error at smaller steps and truncation error at larger ones. The derivative is
the plateau at the smallest steps, because larger ones skip a ripple or a narrow dead zone. The exception is a
plateau on which quantisation hides one term of the function.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..type_aliases import Array

STEP_RATIO = np.exp(1.5)  # Irrational, so that no ripple or binary grid stays in phase with the steps.
PLATEAU_TOLERANCE = 0.02  # The relative error below which difference quotients agree.
LINEARITY_TOLERANCE = 1e-4  # The relative change of the derivative at which a function is nonlinear.
# Each extension adds three decades of steps, for a variable whose scale far exceeds both its value and 1.
MAX_EXTENSION_COUNT = 4


class JacobianEstimate(NamedTuple):
    derivatives: Array  # NaN at a discontinuity or at the boundary of the function's domain.
    errors: Array  # Estimates. At a kink, half the difference of the one-sided derivatives.
    linear_range: Array  # For each variable, the step at which a derivative starts to change, or 0.
    noise: Array  # The round-off error of each function value.


class _StepSequence:
    """Central differences along one variable. Rows correspond to steps, the smallest first."""

    def __init__(self, function: Callable[[Array], Array], point: Array, value: Array, index: int) -> None:
        self.function, self.point, self.value, self.index = function, point, value, index
        size = abs(point[index])
        finest = max(1e-13 * size, 1e-27)
        self.steps = np.zeros(0)
        self.quotients, self.second_differences = np.zeros((2, 0, len(value)))
        self.append_steps(
            finest * STEP_RATIO ** np.arange(np.log(0.2 * max(size, 1) / finest) // np.log(STEP_RATIO) + 1)
        )

    def append_steps(self, steps: Array) -> None:
        above, below, widths = self.evaluate_both_sides(0.0, steps)
        quotients = (above - below) / widths
        self.steps = np.r_[self.steps, steps]
        self.quotients = np.vstack([self.quotients, np.where(np.isfinite(quotients), quotients, np.nan)])
        self.second_differences = np.vstack(
            [self.second_differences, abs(above + below - 2 * self.value) / widths]
        )

    def evaluate_both_sides(self, offsets: Array | float, steps: Array | float) -> tuple[Array, Array, Array]:
        """Return the values above and below (NaN outside the domain), and the widths of the intervals."""
        ends = self.point[self.index] + np.array([offsets + steps, offsets - steps])
        values = np.full((ends.size, len(self.value)), np.nan)
        for row, end in enumerate(ends.flat):
            perturbed = self.point.copy()
            perturbed[self.index] = end
            with suppress(Exception):  # A model may raise any exception outside its domain.
                values[row] = self.function(perturbed)
        return values[: ends.shape[1]], values[ends.shape[1] :], (ends[0] - ends[1])[:, None]

    def is_curved(self) -> bool:
        """Return whether the largest step has left the range in which the function is linear, or defined."""
        change = abs(self.quotients[-1] - self.quotients[-2]) + self.second_differences[-1]
        return not (change <= LINEARITY_TOLERANCE * abs(self.quotients[-1])).all()

    def estimate_term_magnitudes(self) -> Array:
        """Return this variable's contribution to each value, whose round-off remains after cancellation."""
        size = abs(self.point[self.index])
        return np.nan_to_num(abs(self.quotients[np.searchsorted(self.steps, 1e-5 * size)])) * size


class _DerivativeEstimate(NamedTuple):
    derivative: float
    error: float
    linear_range: float = 0.0
    noise: float = 0.0
    needs_larger_steps: bool = False


def estimate_jacobian(function: Callable[[Array], Array], point: Array) -> JacobianEstimate:
    """Estimate the Jacobian. A derivative within its error of zero becomes 0, to avoid false coupling."""
    with np.errstate(all="ignore"):
        value = function(point.copy())
        sequences = [_StepSequence(function, point, value, index) for index in range(len(point))]
        term_magnitudes = abs(value) + sum(sequence.estimate_term_magnitudes() for sequence in sequences)
        table = np.stack([_estimate_column(sequence, term_magnitudes) for sequence in sequences], axis=1)
    quotients, errors, ranges, noises = table.transpose(2, 0, 1)[:4]
    shortest = np.where(ranges > 0, ranges, np.inf).min(axis=0)
    return JacobianEstimate(quotients, errors, np.where(shortest < np.inf, shortest, 0), noises.max(axis=1))


def _estimate_column(sequence: _StepSequence, term_magnitudes: Array) -> Array:
    """Return the fields of `_DerivativeEstimate` for each function value."""
    entries = np.zeros((len(term_magnitudes), len(_DerivativeEstimate._fields)))
    for extension in range(MAX_EXTENSION_COUNT + 1):
        if extension:
            sequence.append_steps(sequence.steps[-1] * STEP_RATIO ** np.arange(1, 6))
        is_dependent = np.nan_to_num(sequence.quotients).any(axis=0) | np.nan_to_num(
            sequence.second_differences
        ).any(axis=0)
        for row in np.flatnonzero(is_dependent | np.isnan(sequence.quotients[0])).tolist():
            entries[row] = _estimate_derivative(sequence, row, term_magnitudes[row])
        # A variable near zero has no known scale unless the function shows curvature.
        has_scale = abs(sequence.point[sequence.index]) > 1e-6 or sequence.is_curved()
        if is_dependent.any() and has_scale and not entries[:, -1].any():
            break
    return entries


def _estimate_derivative(sequence: _StepSequence, row: int, term_magnitudes: float) -> _DerivativeEstimate:
    steps, quotients = sequence.steps, sequence.quotients[:, row]
    finest = abs(quotients[:4])
    is_discontinuous = (
        finest[3] > 0
        and (finest[:3] > 1.5 * finest[1:]).all()
        and finest[0] * steps[0] > 1e-9 * term_magnitudes
    )
    if is_discontinuous or np.isnan(finest).any():
        return _DerivativeEstimate(np.nan, np.inf)
    # A deviation from linearity at one step is also possible at every larger step.
    deviations = np.maximum.accumulate(abs(np.diff(quotients)) * steps[:-1])
    errors = (deviations + 2e-16 * term_magnitudes) / steps[:-1] + 4e-16 * abs(quotients[:-1])
    errors[np.isnan(errors)] = np.inf
    errors[0] = np.inf  # A single agreement may be a coincidence.
    start = 0
    while True:
        best, on_plateau = _find_finest_plateau(quotients, errors, start)
        threshold_index = _find_quantisation_threshold(sequence, row, errors, best)
        if threshold_index is None:
            break
        start = threshold_index
    derivative, error = float(quotients[best]), float(errors[best])
    changed = np.flatnonzero(
        abs(quotients[best:] - derivative) > LINEARITY_TOLERANCE * abs(derivative) + 10 * error
    )
    resolved = abs(derivative) > error
    return _DerivativeEstimate(
        derivative if resolved else 0.0,
        max(
            error if resolved else 0.0,
            _estimate_derivative_jump(sequence.second_differences[:, row], errors, on_plateau),
        ),
        steps[best + changed[0]] if resolved and len(changed) else 0.0,
        deviations[on_plateau] if error < PLATEAU_TOLERANCE * abs(derivative) else 0.0,
        best >= len(errors) - 3 and error > 1e-9 * abs(derivative) and quotients[-1] != 0,
    )


def _find_finest_plateau(quotients: Array, errors: Array, start: int) -> tuple[int, int]:
    """Return the indices of the most accurate and the smallest step of the first plateau from `start`.

    Without a plateau, both are the step with the smallest error.
    """
    relative_errors = (errors / (np.nan_to_num(abs(quotients[:-1])) + 1e-300))[start:]
    agreeing = (start + np.flatnonzero(relative_errors <= PLATEAU_TOLERANCE)).tolist()
    if not agreeing and relative_errors.min() < 0.5:
        agreeing = [start + int(relative_errors.argmin())]
    sizes = abs(quotients[start : agreeing[0] if agreeing else None])
    shrinks = (sizes[:-1] > 0) & (sizes[:-1] < sizes[1:] / 3)
    if not agreeing or (shrinks[:-2] & shrinks[1:-1] & shrinks[2:]).any():
        most_accurate = start + int(errors[start : agreeing[0] if agreeing else None].argmin())
        return most_accurate, most_accurate  # The quotient vanishes with the step, as for x**3.
    best, values, bounds = agreeing[0], quotients.tolist(), errors.tolist()
    for index in agreeing:
        if abs(values[index] - values[best]) > 4 * (bounds[index] + bounds[best]):
            break
        if bounds[index] <= bounds[best]:
            best = index
    return best, agreeing[0]


def _find_quantisation_threshold(sequence: _StepSequence, row: int, errors: Array, best: int) -> int | None:
    """If quantisation hid a term from the steps up to `best`, return the first step that resolves it.

    A quantisation interval ends abruptly. Beyond it, small steps give the same derivative although the secant
    differs. Beyond a real nonlinearity, such as a saturation, they give a different derivative.
    """
    quotients = sequence.quotients[:, row]
    changes = abs(quotients[best:] - quotients[best])
    beyond = np.flatnonzero(changes > 100 * errors[best])
    if not len(beyond):
        return None
    end, change = best + int(beyond[0]), changes[beyond[0]]
    if change < 100 * changes[beyond[0] - 1]:  # Truncation error grows only as STEP_RATIO**2.
        return None
    step = sequence.steps[end]
    above, below, widths = sequence.evaluate_both_sides(
        step * np.sqrt([2, 5, 11, 23, 47]) * [1, -1, 1, -1, 1], step / 300
    )
    is_unchanged = abs((above - below)[:, row] / widths[:, 0] - quotients[best]) < 0.02 * change
    return min(end, len(errors) - 1) if is_unchanged.sum() >= 3 and best < len(errors) - 1 else None


def _estimate_derivative_jump(second_differences: Array, errors: Array, index: int) -> float:
    """Return half the difference of the one-sided derivatives, unless it vanishes with the step."""
    near = second_differences[index + 1 : index + 4]
    if len(near) == 3 and near.min() > 0.7 * near.max() and near.min() > errors[index]:
        return float(near.min())
    return 0.0
