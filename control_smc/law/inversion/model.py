"""The design data that all stages share, and the numerical integration of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ...plant.traced import TracedPlant
from ...tracing.differentiation import compute_directional_derivative, find_dependencies, substitute_nodes
from ...tracing.graph import Values, apply_operation, make_vector
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from ..constraint_options import ConstraintOptions
from ..estimators.kalman import NoiseCovariances
from .normal_form import NormalForm
from .quaternions import Quaternion, find_quaternions
from .sensors import SensorChains

# Programs have no infinity or NaN test, so they compare with this bound, which is finite in single precision.
FINITE_BOUND = 1e30


@dataclass(frozen=True, eq=False, kw_only=True)
class InversionDesign:
    """The data of a nonlinear design, in the user's absolute units."""

    model: TracedPlant  # The observer's model, which includes the fast states.
    form: NormalForm  # The inverted model, in which the fast states are at their quasi-steady values.
    sensors: SensorChains
    feedback_rows: tuple[int, ...]  # The indices in ``form.rows`` that the linear law reads.
    # The inverse leaves ``retained_dynamics @ (rows - planned rows)`` in the highest derivatives uncancelled.
    retained_dynamics: Array
    lead_time: float  # The mean lag of the fast states, by which the inverse predicts ahead.
    noise: NoiseCovariances | None = None  # If set, the observer is an extended Kalman filter.
    settling_time: float
    dt: float
    delay: int
    lower: Array  # The limits on u.
    upper: Array
    input_effect: Array  # The change of each output in one sample when the inputs cross their whole range.
    norm_limit: float | None = None  # The bound on the Euclidean norm of u.
    constraints: ConstraintOptions
    reference_bounds: Array  # Row 0 is the lower bound of each reference, and row 1 the upper bound.
    step_sizes: Array | None = None  # The largest admissible step in each output, once the scan has found it.
    substep_count: int  # The integration steps per sample that the model's fastest mode requires.
    for_analysis: bool = False  # If True, the governor is disabled and the estimators' gains are constant.

    @cached_property
    def is_slow(self) -> Array:
        """A mask of the states of `model` that are states of `form`."""
        return find_dependencies(self.form.plant.x, self.model.x)

    @cached_property
    def quaternions(self) -> list[Quaternion]:
        return find_quaternions(self.model)

    def wrap_differences(self, differences: Values, output_indices: Sequence[int]) -> Values:
        """Reduce the differences of periodic outputs to within half a period of 0."""
        result = make_vector(differences)
        for row, output_index in enumerate(output_indices):
            if period := self.constraints.wrap.get(output_index):
                result[row] = result[row] - period * apply_operation("floor", result[row] / period + 0.5)
        return result


def discretise_linearisation(plant: TracedPlant, dt: float) -> list[Array]:
    """Return Phi and Gamma of the plant at its operating point, under a zero-order hold."""
    A, B, _ = plant.matrices
    n, m = B.shape
    return np.hsplit(linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)[:n], [n])


def integrate_midpoint(
    code: ProgramBuilder,
    rate: Values,
    state: Values,
    *,
    duration: float,
    step_count: int,
    constants: Values,
    tangents: Values,
    stiff_part: Array | None = None,
) -> tuple[Values, Values]:
    """Return the state after `duration`, by the explicit midpoint rule, and its directional derivatives.

    `rate` is an expression in the variables `state` and `constants`. Each column of `tangents` is a direction
    in ``[state; constants]``. The term ``stiff_part @ state`` of `rate` is integrated exactly, which makes
    this the exponential midpoint rule (Hochbruck and Ostermann, Exponential integrators, 2010).
    """
    h, n = duration / step_count, len(state)
    L = np.zeros((n, n)) if stiff_part is None else stiff_part
    stiff = np.flatnonzero(L.any(axis=0))
    L = L[np.ix_(stiff, stiff)]

    def integrate_rate(rate: Values, interval: float) -> Values:
        increment = interval * rate
        if len(stiff):
            increment[stiff] = np.linalg.solve(L, linalg.expm(L * interval) - np.eye(len(L))) @ rate[stiff]
        return increment

    def take_step(x: Values, sensitivity: Values) -> tuple[Values, Values]:
        half_step = integrate_rate(substitute_nodes(rate, state, x), h / 2)
        midpoint_rate = substitute_nodes(rate, state, x + half_step)
        midpoint_rate[stiff] -= L @ half_step[stiff]
        next_x = x + integrate_rate(midpoint_rate, h)
        directions = np.vstack([sensitivity, tangents[n:]])
        return next_x, propagate_tangents(next_x, make_vector(x, constants), directions)

    if step_count == 1:
        return take_step(state, tangents[:n])
    x, sensitivity = code.store_values(state, tangents[:n])
    with code.emit_loop(step_count):
        code.assign_values(*zip((x, sensitivity), take_step(x, sensitivity), strict=True))
    return x, sensitivity


def propagate_tangents(values: Values, variables: Values, tangents: Values) -> Values:
    """Return the Jacobian of `values` with respect to `variables`, multiplied by `tangents`."""
    columns = [compute_directional_derivative(values, variables, tangent) for tangent in tangents.T]
    return make_vector(*columns).reshape(len(columns), len(values)).T
