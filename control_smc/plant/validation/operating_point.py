"""Validate an operating point, and linearise a nonlinear system at it."""

from collections.abc import Callable, Sequence

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...arguments import parse_signal_values
from ...errors import DesignError
from ...formatting import format_numbers, format_single_line
from ...numerics.finite_differences import PLATEAU_TOLERANCE, estimate_jacobian
from ...tracing.program import TracedProgram
from ...type_aliases import Array
from ..scaling.roundoff import compute_characteristic_frequencies, compute_resolvent, compute_sensitivities
from .lti_conversion import Matrices

type PointLike = ct.OperatingPoint | Sequence[ArrayLike | None]
type SystemFunction = Callable[[float, Array, Array], Array]

POINT_TOLERANCE = 1e-6  # The relative error allowed in an operating point.
# Values below this may be a solver's approximate zeros, or real values in very small units.
NEAR_ZERO_THRESHOLD = 1e-8
DISCRETE_PROBE_STEP = 0.25  # This does not reach the next integer, with either truncation or rounding.


def validate_operating_point(
    value: object, state_labels: Sequence[str], input_labels: Sequence[str], output_labels: Sequence[str]
) -> tuple[Array | None, Array, Array | None]:
    """Return x0, u0 and y0 as vectors. Either x0 or y0 may be None."""
    if isinstance(value, ct.OperatingPoint):
        value = (value.states, value.inputs, value.outputs)
    if not isinstance(value, Sequence) or isinstance(value, str) or len(value) not in (2, 3):
        raise DesignError(
            "operating_point must be a control.OperatingPoint, (x0, u0), (x0, u0, y0) or, for a linear "
            "model, (None, u0, y0)"
        )
    x, u, y = [*value, None][:3]
    if u is None or (x is None and y is None):
        raise DesignError(
            "operating_point has no x0 or no u0, as when control.find_operating_point fails; try another "
            "initial guess. A linear model also accepts (None, u0, y0)"
        )
    return (
        None if x is None else parse_signal_values(x, state_labels, "the operating point's x0"),
        parse_signal_values(u, input_labels, "the operating point's u0"),
        None if y is None else parse_signal_values(y, output_labels, "the operating point's y0"),
    )


class Linearisation:
    """A system's finite-difference Jacobian at a point.

    The rows are the updates of x and then y, and the columns are x and then u. If `program` is given, it is a
    faster equivalent of both functions on ``[t; x; u]``.
    """

    def __init__(
        self,
        update: SystemFunction,
        output: SystemFunction,
        x: Array,
        u: Array,
        dt: float,
        *,
        program: TracedProgram | None = None,
    ) -> None:
        self.n = n = len(x)
        self.point, self.dt, self._update = np.r_[x, u], dt, update

        def evaluate_system(point: Array) -> Array:
            return np.concatenate([update(0.0, point[:n], point[n:]), output(0.0, point[:n], point[n:])])

        self._evaluate_system = evaluate_system
        self.jacobian, self.errors, self._linear_range, self._noise = estimate_jacobian(
            evaluate_system if program is None else lambda point: program([0.0, *point.tolist()]), self.point
        )
        with np.errstate(all="ignore"):
            self.values = evaluate_system(self.point.copy())
        self.increment_jacobian = np.nan_to_num(
            self.jacobian
        )  # For a discrete system, this has A - I instead of A.
        if dt:
            self.values[:n] -= x
            diagonal = np.diag_indices(n)
            is_integrator = abs(self.jacobian[diagonal] - 1) <= np.minimum(4 * self.errors[diagonal], 1e-4)
            self.jacobian[diagonal] = np.where(is_integrator, 1, self.jacobian[diagonal])
            self.errors[diagonal] *= ~is_integrator
            self.increment_jacobian[diagonal] = np.nan_to_num(self.jacobian[diagonal]) - 1

    @property
    def matrices(self) -> Matrices:
        derivatives, n = self.jacobian, self.n
        return derivatives[:n, :n], derivatives[:n, n:], derivatives[n:, :n], derivatives[n:, n:]

    def _compute_frequencies(self) -> Array:
        frequencies = compute_characteristic_frequencies(np.nan_to_num(self.matrices[0]), self.dt)
        return frequencies if len(frequencies) else np.ones(1)

    def compute_tolerances(self) -> Array:
        """Return, for each row, the residual that a relative error of `POINT_TOLERANCE` in the point
        explains.

        A variable that is zero has no relative error. Its scale comes from the model's curvature, and from
        the errors that the other variables propagate to it at the plant's natural frequency.
        """
        n, gains = self.n, abs(self.increment_jacobian)
        point_errors = POINT_TOLERANCE * abs(self.point) + 1e-9 * self._linear_range
        point_errors[:n] += (
            abs(compute_resolvent(self.increment_jacobian[:n, :n], self._compute_frequencies()[0]))
            @ (gains @ point_errors + self._noise)[:n]
        )
        return gains @ point_errors + 4 * self._noise

    def normalise_residual(self, residual: Array, rows: slice) -> Array:
        """Return the magnitude of each residual of `rows`, divided by its tolerance."""
        if not residual.any():
            return abs(residual)
        with np.errstate(all="ignore"):
            return np.where(
                np.isnan(residual), np.inf, abs(residual) / (self.compute_tolerances()[rows] + 1e-300)
            )

    def may_be_roundoff(self, residual: Array, rows: slice) -> bool:
        """Return whether every violation is near zero and depends only on variables that are near zero.

        Such a violation is round-off unless the units are very small, which only the user knows.
        """
        is_violated = self.normalise_residual(residual, rows) > 1
        gains = abs(self.increment_jacobian[rows][is_violated])
        is_near_zero = abs(residual[is_violated]) <= NEAR_ZERO_THRESHOLD * gains.sum(axis=1) + 1e-12
        return bool(is_near_zero.all() and (abs(self.point[gains.any(axis=0)]) <= NEAR_ZERO_THRESHOLD).all())

    def describe_residual(self, labels: Sequence[str]) -> str:
        """Return a description of the residual, or an empty string if the point is an equilibrium."""
        residual = self.values[: self.n]
        violations = self.normalise_residual(residual, slice(self.n))
        if (violations <= 1).all():
            return ""
        expression, worst_label = (
            "x+ - x" if self.dt else "dx/dt",
            format_single_line(labels[int(violations.argmax())]),
        )
        return f"the residual {expression} is {format_numbers(residual)}, largest for {worst_label}"

    def compute_steady_drift(self) -> Array:
        """Return the rates of the states that drift, as in a vehicle at cruise, or zeros if none do.

        A state drifts if its rate is nonzero and no rate changes along the resulting motion.
        """
        states = slice(self.n)
        x, u, change = self.point[states], self.point[self.n :], self.values[states]
        drift = np.where(self.normalise_residual(change, states) > 1, change, 0)
        if (
            not drift.any()
            or not np.isfinite(drift).all()
            or self.increment_jacobian[states, states][:, drift != 0].any()
        ):
            return np.zeros(self.n)
        for time in np.geomspace(1e-6, 1e6, 9):
            drifted_state = x + time * drift
            try:
                with np.errstate(all="ignore"):
                    drifted_change = self._update(0.0, drifted_state.copy(), u.copy()) - (
                        drifted_state if self.dt else 0
                    )
            except Exception:  # The drifted state is outside the model's domain.
                return np.zeros(self.n)
            if (
                self.normalise_residual(drifted_change - change, states)[
                    ~np.isclose(drifted_change, change, POINT_TOLERANCE, 0)
                ]
                > 1
            ).any():
                return np.zeros(self.n)
        return drift

    def is_discrete_valued(self, column: int) -> bool:
        """Return whether the model treats variable `column` as an integer or a flag.

        The model is then constant on one side of the point, or undefined on both sides.
        """
        undefined_count = 0
        for step in (-DISCRETE_PROBE_STEP, DISCRETE_PROBE_STEP):
            point = self.point.copy()
            point[column] += step
            try:
                with np.errstate(all="ignore"):
                    if np.array_equal(self._evaluate_system(point), self._evaluate_system(self.point.copy())):
                        return True
            except Exception:  # A failed lookup may raise any exception.
                undefined_count += 1
        return undefined_count == 2

    def find_inaccurate_entry(self) -> tuple[int, int] | None:
        """Return the index of the inaccurate Jacobian entry with the largest effect, if significant."""
        inexact = self.errors > PLATEAU_TOLERANCE * abs(self.increment_jacobian)
        if not inexact.any():
            return None
        effects = compute_sensitivities(self.jacobian, self.n, self.dt, self._compute_frequencies())[1].clip(
            0, 1e200
        )
        effects *= inexact * self.errors
        row, column = np.unravel_index(np.nan_to_num(effects).argmax(), effects.shape)
        return (int(row), int(column)) if effects[row, column] > PLATEAU_TOLERANCE else None
