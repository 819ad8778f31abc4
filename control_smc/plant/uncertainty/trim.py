"""Continuation of an equilibrium as a model's parameters change."""

from collections.abc import Callable

import numpy as np

from ...errors import DesignError
from ...type_aliases import Array
from ..scaling.scale_factors import compute_equilibration
from ..validation.system_functions import SystemFunctions
from ..validation.validated_system import ValidatedSystem

MAX_NEWTON_ITERATIONS = 20  # Per continuation step.
MAX_BROYDEN_ITERATIONS = 30
BROYDEN_TOLERANCE = 1e-12  # The required reduction of the scaled residual.
MAX_CONTINUATION_STEPS = 40  # Including rejected steps.
MIN_CONTINUATION_STEP = 2.0**-10
STEP_RELATIVE_ACCURACY = 1e-8  # The accuracy of a Newton step, relative to its largest entry.


def trim_equilibrium(
    interpolate_model: Callable[[float], SystemFunctions], nominal: ValidatedSystem, actuators: list[int]
) -> tuple[Array, Array]:
    """Return x0 and u0 of an equilibrium that has as many of the leading outputs of `nominal` as possible.

    States that drift at the nominal point keep their rates. ``interpolate_model(fraction)`` is the model with
    that fraction of the parameter change. Broyden's method, which needs no new Jacobian, solves most cases.
    The others use Newton's method with natural-parameter continuation, starting with the full change.
    """
    x, u, _ = nominal.origin
    solver = _EquilibriumSolver(nominal, actuators)
    point, progress, step_size = np.r_[x, u], 0.0, 1.0
    if (solution := solver.solve_with_broyden_updates(interpolate_model(1.0), point)) is not None:
        return solution[: len(x)], solution[len(x) :]
    for _ in range(MAX_CONTINUATION_STEPS):
        solution = solver.solve(interpolate_model(progress + step_size), point)
        if solution is None:
            step_size /= 2
        elif progress + step_size == 1:
            return solution[: len(x)], solution[len(x) :]
        else:
            point, progress = solution, progress + step_size
            step_size = min(2 * step_size, 1 - progress)
        if step_size < MIN_CONTINUATION_STEP:
            break
    with np.errstate(all="ignore"):
        # An exception from the model is more informative than the error below.
        solver.compute_residual(interpolate_model(1.0), point)
    raise DesignError(
        "no equilibrium was found with the outputs of operating_point: continuation from the system's "
        f"params failed at {progress:.0%} of the parameter change. Narrow ranges, or pass a function that "
        "returns each instance as Plant(sys, operating_point=...)"
    )


class _EquilibriumSolver:
    """A damped Newton method on the states and actuators.

    A step is accepted if the next Newton correction is smaller. Unlike the residual norm, this criterion is
    independent of units (the natural monotonicity test in Deuflhard, Newton Methods for Nonlinear Problems).
    """

    def __init__(self, nominal: ValidatedSystem, actuators: list[int]) -> None:
        (A, B, C, D), self.drift = nominal.jacobians_and_drift
        self.n, self.dt, self.y = len(A), nominal.sys.dt, nominal.origin.y
        self.free_indices = [*range(self.n), *(self.n + index for index in actuators)]
        jacobian = np.block([[A - np.eye(self.n) * bool(self.dt), B], [C, D]])
        # The selected rows are the equations that can be satisfied at the nominal point.
        self._nominal_rows, self._nominal_inverse, self._nominal_scales = self._invert_jacobian(jacobian)
        self._row_scales = compute_equilibration(jacobian[:, self.free_indices])[0][self._nominal_rows]
        assert nominal.functions is not None
        nominal_point = np.r_[nominal.origin[:2]]
        self._nominal_residual = self.compute_residual(nominal.functions, nominal_point)
        # A relative reduction alone would accept a wrong point after an enormous initial residual.
        term_magnitudes = (abs(jacobian) @ abs(nominal_point))[self._nominal_rows]
        self._max_residuals = np.where(term_magnitudes > 0, STEP_RELATIVE_ACCURACY * term_magnitudes, np.inf)

    @np.errstate(all="ignore")
    def solve_with_broyden_updates(self, model: SystemFunctions, point: Array) -> Array | None:
        """Return the equilibrium by Broyden's method from the nominal Jacobian, or None if that fails."""
        residual = self._compute_residual_or_nan(model, point)
        if np.array_equal(residual, self._nominal_residual):
            return point
        rows, inverse, scales = self._nominal_rows, self._nominal_inverse, self._nominal_scales
        residual = residual[rows]
        tolerance = BROYDEN_TOLERANCE * np.linalg.norm(self._row_scales * residual)
        step = inverse @ residual
        zero_thresholds = STEP_RELATIVE_ACCURACY * abs(step).max() * scales
        for _ in range(MAX_BROYDEN_ITERATIONS):
            # As in `_apply_step`, a variable that is zero at the equilibrium must become exactly zero.
            values = point[self.free_indices] - step * scales
            point = point.copy()
            point[self.free_indices] = np.where(abs(values) < zero_thresholds, 0, values)
            residual = self._compute_residual_or_nan(model, point)[rows]
            if np.linalg.norm(self._row_scales * residual) <= tolerance:
                return point if (abs(residual) <= self._max_residuals).all() else None
            correction = inverse @ residual
            if not np.linalg.norm(correction) < np.linalg.norm(step):
                return None
            inverse = inverse + np.outer(correction, step @ inverse) / (step @ (step - correction))
            step = inverse @ residual
        return None

    def compute_residual(self, model: SystemFunctions, point: Array) -> Array:
        x, u = point[: self.n], point[self.n :]
        change = model.update(0.0, x.copy(), u.copy()) - (x if self.dt else 0)
        return np.r_[change - self.drift, model.output(0.0, x.copy(), u.copy()) - self.y]

    def _compute_residual_or_nan(self, model: SystemFunctions, point: Array) -> Array:
        try:
            return self.compute_residual(model, point)
        except Exception:  # Outside its domain, the model may raise any exception.
            return np.full(self.n + len(self.y), np.nan)

    def _invert_jacobian(self, jacobian: Array) -> tuple[list[int], Array, Array]:
        """Return the independent rows, the map from residuals to a scaled step, and the step's scales."""
        row_scales, scales = compute_equilibration(jacobian[:, self.free_indices])
        scaled_jacobian = jacobian[:, self.free_indices] * scales * row_scales[:, None]
        selected_rows = _select_independent_rows(scaled_jacobian, self.n)
        return (
            selected_rows,
            np.linalg.pinv(scaled_jacobian[selected_rows]) * row_scales[selected_rows],
            scales,
        )

    @np.errstate(all="ignore")
    def solve(self, model: SystemFunctions, point: Array) -> Array | None:
        residual, equation_count = self._compute_residual_or_nan(model, point), len(self._nominal_rows)
        if not np.isfinite(residual).all():
            return None
        for iteration in range(MAX_NEWTON_ITERATIONS):
            linearisation = model.linearise(point[: self.n], point[self.n :])
            selected_rows, inverse, scales = self._invert_jacobian(linearisation.increment_jacobian)
            if not iteration:
                equation_count = min(equation_count, len(selected_rows))
            if len(selected_rows) < equation_count:
                return None  # The Jacobian has lost rank: the inputs no longer affect an output.
            violation = linearisation.normalise_residual(residual, slice(None))[selected_rows].max()
            # A point that is already within tolerance is returned exactly; any other is refined further.
            if violation <= (1e-2 if 0 < iteration < MAX_NEWTON_ITERATIONS - 1 else 1):
                return point
            step = inverse @ residual[selected_rows]
            for fraction in 0.5 ** np.arange(12):
                next_point = self._apply_step(point, fraction * step, scales)
                next_residual = self._compute_residual_or_nan(model, next_point)
                if np.isfinite(next_residual).all() and np.linalg.norm(
                    inverse @ next_residual[selected_rows]
                ) < np.linalg.norm(step):
                    break
            else:
                return point if violation <= 1 else None
            point, residual = next_point, next_residual
        return None

    def _apply_step(self, point: Array, step: Array, scales: Array) -> Array:
        """Return the next iterate, with entries below the accuracy of `step` set to zero.

        A velocity that is zero at equilibrium must be exactly zero, because it has no scale for a tolerance.
        The next, shorter step restores a real value that is zeroed here.
        """
        values = point[self.free_indices] - step * scales
        values[abs(values) < STEP_RELATIVE_ACCURACY * abs(step).max() * scales] = 0
        next_point = point.copy()
        next_point[self.free_indices] = values
        return next_point


def _select_independent_rows(matrix: Array, required_count: int) -> list[int]:
    """Return the first `required_count` row indices, and that of each later row that increases the rank."""
    selected_rows, rank = list(range(required_count)), np.linalg.matrix_rank(matrix[:required_count], 1e-7)
    for row in range(required_count, len(matrix)):
        if np.linalg.matrix_rank(matrix[[*selected_rows, row]], 1e-7) > rank:
            selected_rows, rank = [*selected_rows, row], rank + 1
    return selected_rows
