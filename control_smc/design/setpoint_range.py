"""The setpoints at which a linear law keeps a disk margin on the user's nonlinear model.

The equilibria are followed from the operating point along each tracked output, with the other tracked outputs
held, by natural-parameter continuation with a tangent predictor (Allgower and Georg, 1990). The loop is
closed around the linearisation at each one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..law.law import Law
from ..law.loop import SampledPlant
from ..numerics.finite_differences import estimate_jacobian
from ..plant.description import PlantDescription
from ..plant.model_builder import build_linear_model
from ..plant.scaling.units import Units
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .assessment import compute_min_margin
from .thresholds import MIN_DISK_MARGIN

MAX_CONTINUATION_STEPS = 60
MAX_NEWTON_ITERATIONS = 12
# Relative to the length of the continuation step: the residual at which Newton's method stops, and the one
# that is accepted once round-off prevents further progress.
NEWTON_TOLERANCE, MAX_RESIDUAL = 1e-7, 1e-3
DIFFERENCE_STEP = 1e-4  # Relative; large enough for a model that is evaluated in single precision.
INITIAL_STEP = 0.05  # Relative to the output's operating value, or in its unit if that value is zero.
RESOLUTION = 0.02  # The end of a branch is located to this fraction of its distance.
# In initial steps: a branch that extends this far counts as unbounded. An output whose operating value is
# zero has no known scale, so it is followed further.
MAX_DISTANCE, MAX_DISTANCE_FROM_ZERO = 1e4, 1e12
# Relative changes of the scaled Jacobian in one step: one that leaves the margin as it is, one that allows a
# longer step, and one that could skip an unstable interval.
NEGLIGIBLE_CHANGE, SMALL_CHANGE, MAX_CHANGE = 0.01, 0.2, 0.5
FAST_STEP_FACTOR = 8


class BranchEnd(NamedTuple):
    """The last acceptable equilibrium in one direction of one tracked output."""

    distance: float  # From the operating point, in the output's unit.
    is_bound: bool  # False if the branch ends at a declared limit, or does not end.
    loses_margin: bool


class _Equilibrium(NamedTuple):
    point: Array  # The states, followed by the actuators.
    jacobian: Array  # Of the state's rate and of y, with respect to ``point``.
    y: Array


def scan_setpoint_range(description: PlantDescription, law: Law, units: Units) -> list[list[BranchEnd]]:
    """Return the branch ends below and above the operating point, each with one entry per tracked output."""
    with np.errstate(all="ignore"), suppress_warnings():
        scan = _EquilibriumScan(description, law, units)
        return [[scan.follow_branch(index, sign) for index in range(len(law.track))] for sign in (-1, 1)]


class _EquilibriumScan:
    def __init__(self, description: PlantDescription, law: Law, units: Units) -> None:
        source = description.source
        self._description = description
        self._law = law
        self._n = n = len(source.state_labels)
        self._dependent_states = description.linear.dependent_states
        self._equations = np.r_[:n, n + np.array(law.track)]
        self._column_scales = np.r_[units.states[:n], units.inputs]
        rate_scale = units.rate * (source.sys.dt if source.sys.dt not in (0, True) else 1)
        self._row_scales = np.r_[units.states[:n] * rate_scale, units.outputs]
        A, B, C, D = source.matrices
        jacobian = np.block([[A - np.eye(n) * bool(source.sys.dt), B], [C, D]])
        columns = np.r_[:n, n + np.array(description.actuators)]
        x0, v0, y0 = source.origin
        self._origin = _Equilibrium(np.r_[x0, v0][columns], jacobian[:, columns], y0)
        self._min_margin = min(MIN_DISK_MARGIN, self._compute_margin(self._origin) / 2)

    def follow_branch(self, index: int, sign: int) -> BranchEnd:
        """Follow the equilibria while the tracked output ``index`` moves in the direction ``sign``."""
        output = self._law.track[index]
        if output in self._law.constraint_options.wrap or not self._min_margin:
            return BranchEnd(0.0, is_bound=False, loses_margin=False)
        step = initial_step = INITIAL_STEP * (abs(self._origin.y[output]) or 1.0)
        max_distance = initial_step * (MAX_DISTANCE if self._origin.y[output] else MAX_DISTANCE_FROM_ZERO)
        direction = sign * np.eye(len(self._law.track))[index]
        current = checked = self._origin
        distance, obstacle = 0.0, None
        for _ in range(MAX_CONTINUATION_STEPS):
            if step < RESOLUTION * distance / 2 or distance > max_distance:
                break
            following = self._solve_equilibrium(current, (distance + step) * direction, step * direction)
            change = np.inf if following is None else self._measure_change(current, following)
            if following is None:
                obstacle = "no equilibrium"
            elif change > MAX_CHANGE and step > RESOLUTION * distance:
                pass
            elif self._violates_limits(following):
                obstacle = "limits"
            elif (
                is_changed := self._measure_change(checked, following) > NEGLIGIBLE_CHANGE
            ) and not self._has_margin(following):
                obstacle = "margin"
            else:
                current, checked = following, following if is_changed else checked
                distance += step
                if obstacle is None or obstacle == "no equilibrium":  # Newton's method may have overstepped.
                    step *= (
                        FAST_STEP_FACTOR if change < NEGLIGIBLE_CHANGE else 2 if change < SMALL_CHANGE else 1
                    )
                    obstacle = None
                continue
            step /= 2 if distance else FAST_STEP_FACTOR
        is_bound = distance > 0 and step < RESOLUTION * distance and obstacle in ("margin", "no equilibrium")
        return BranchEnd(distance, is_bound, loses_margin=is_bound and obstacle == "margin")

    def _evaluate_model(self, point: Array) -> Array:
        """Return the state's rate, or its change per sample, followed by y; NaN outside the domain."""
        source, x = self._description.source, point[: self._n]
        assert source.functions is not None
        v = source.origin.u.copy()
        v[self._description.actuators] = point[self._n :]
        try:
            rate = source.functions.update(0.0, x.copy(), v.copy()) - x * bool(source.sys.dt)
            return np.concatenate([rate, source.functions.output(0.0, x.copy(), v)])
        except Exception:  # A model can reject a state outside its domain with any exception.
            return np.full(len(self._row_scales), np.nan)

    def _scale_jacobian(self, jacobian: Array) -> Array:
        return jacobian * self._column_scales / self._row_scales[:, None]

    def _solve_equilibrium(self, start: _Equilibrium, offset: Array, step: Array) -> _Equilibrium | None:
        """Return the equilibrium with tracked outputs at ``offset``, which is ``step`` beyond ``start``."""
        n, rows, scales = self._n, self._equations, self._column_scales
        target = np.r_[np.zeros(n), self._origin.y[list(self._law.track)] + offset]
        point, jacobian, residual = start.point, start.jacobian, -np.r_[np.zeros(n), step]
        step_length = abs(residual / self._row_scales[rows]).max()
        # The equations of the dependent states are redundant. In their place, the trapezoidal rule keeps each
        # conserved quantity constant.
        dependent = list(self._dependent_states)
        normals = start_normals = self._compute_normals(jacobian)
        error = np.inf
        for _ in range(MAX_NEWTON_ITERATIONS):
            matrix = self._scale_jacobian(jacobian)[rows]
            if dependent:
                matrix[dependent] = normals
            row_norms = np.maximum(abs(matrix).max(axis=1), 1)
            scaled_residual = residual / self._row_scales[rows] / row_norms
            point = point - scales * np.linalg.lstsq(matrix / row_norms[:, None], scaled_residual, 1e-9)[0]
            values = self._evaluate_model(point)
            increments = DIFFERENCE_STEP * np.maximum(abs(point), step_length * scales)
            differences = [
                self._evaluate_model(point + delta) - self._evaluate_model(point - delta)
                for delta in np.diag(increments)
            ]
            jacobian, residual = np.transpose(differences) / (2 * increments), values[rows] - target
            if not (np.isfinite(jacobian).all() and np.isfinite(values).all()):
                return None
            if dependent:
                normals = (start_normals + self._compute_normals(jacobian)) / 2
                residual[dependent] = self._row_scales[dependent] * (
                    normals @ ((point - start.point) / scales)
                )
            previous_error = error
            error = abs(residual / self._row_scales[rows] / row_norms).max() / step_length
            if error < NEWTON_TOLERANCE or previous_error / 2 < error < MAX_RESIDUAL:
                return _Equilibrium(point, jacobian, values[n:])
        return None

    def _fit_conserved_rows(self, jacobian: Array) -> Array:
        """Return W on the scaled states, with the identity in the dependent ones, that best conserves W x."""
        dependent, rates = list(self._dependent_states), self._scale_jacobian(jacobian)[: self._n]
        others = np.setdiff1d(np.arange(self._n), dependent)
        W = np.eye(self._n)[dependent]
        W[:, others] = -np.linalg.lstsq(rates[others].T, rates[dependent].T)[0].T
        return W

    def _compute_normals(self, jacobian: Array) -> Array:
        """Return the unit gradients of the conserved quantities with respect to the scaled ``point``."""
        W = self._fit_conserved_rows(jacobian)
        return np.pad(W / np.linalg.norm(W, axis=1, keepdims=True), ((0, 0), (0, len(jacobian.T) - self._n)))

    def _measure_change(self, first: _Equilibrium, second: _Equilibrium) -> float:
        before, after = self._scale_jacobian(first.jacobian), self._scale_jacobian(second.jacobian)
        return float((abs(after - before) / np.maximum(np.maximum(abs(before), abs(after)), 1)).max())

    def _violates_limits(self, equilibrium: _Equilibrium) -> bool:
        law = self._law
        u = equilibrium.point[self._n :] - law.equilibrium_input
        saturated = u.copy()
        if law.limits is not None:
            law.limits.build_element(law.equilibrium_input).apply(u, saturated)
        return not np.allclose(saturated, u, atol=0) or any(
            not lower <= equilibrium.y[index] <= upper
            for index, (lower, upper) in law.constraint_options.output_limits.items()
            if lower <= self._origin.y[index] <= upper
        )

    def _has_margin(self, equilibrium: _Equilibrium) -> bool:
        if self._compute_margin(equilibrium) >= self._min_margin:
            return True
        # The fixed difference steps are fast, but only an adaptive estimate may justify a bound.
        jacobian = estimate_jacobian(self._evaluate_model, equilibrium.point).derivatives
        return bool(np.isfinite(jacobian).all()) and (
            self._compute_margin(equilibrium._replace(jacobian=jacobian)) >= self._min_margin
        )

    def _compute_margin(self, equilibrium: _Equilibrium) -> float:
        description, law, n = self._description, self._law.unconstrained, self._n
        source = description.source
        jacobian = equilibrium.jacobian.copy()
        if dependent := list(self._dependent_states):  # Remove the error of the differences from d(W x)/dt.
            errors = self._fit_conserved_rows(jacobian) @ (jacobian[:n] / self._row_scales[:n, None])
            jacobian[dependent] -= errors * self._row_scales[dependent, None]
        on_inputs = np.zeros((len(jacobian), len(source.input_labels)))
        on_inputs[:, description.actuators] = jacobian[:, n:]
        A = jacobian[:n, :n] + np.eye(n) * bool(source.sys.dt)
        matrices = A, on_inputs[:n], jacobian[n:, :n], on_inputs[n:]
        model = build_linear_model(source, description.actuators, description.timing, matrices)
        model = replace(model, dependent_states=self._dependent_states).with_period(law.dt)
        plant = SampledPlant(*model.discretise_matrices(law.dt), model.C, model.D * bool(law.delay))
        return compute_min_margin(plant, law, law.regions[:1])
