"""Find a plant's admissible equilibria by natural-parameter continuation along the tracked outputs."""

from typing import NamedTuple

import numpy as np

from ...law.inversion.constraint_prediction import (
    compute_regularity,
    compute_steady_input_bounds,
    compute_steady_norm_bound,
)
from ...law.inversion.model import InversionDesign
from ...law.inversion.quaternions import find_quaternions
from ...numerics.balance import equilibrate_matrix
from ...plant.traced import TracedPlant
from ...tracing.differentiation import compute_symbolic_jacobian, substitute_nodes
from ...tracing.graph import less, make_vector, map_elementwise
from ...tracing.program_builder import compile_expressions
from ...type_aliases import Array
from .structure import compute_zeros, select_unstable_zeros

# The reasons for which a branch terminates, as they are printed.
INPUT_LIMIT = "the limits"
OUTPUT_LIMIT = "output_limits"
SINGULARITY = "a singular point"
UNSTABLE_ZERO = "an unstable zero"
NO_EQUILIBRIUM = "the end of its equilibria"
INVERSION_FAILURES = SINGULARITY, UNSTABLE_ZERO, NO_EQUILIBRIUM

MAX_CONTINUATION_STEPS = 60
MAX_NEWTON_ITERATIONS = 12
INITIAL_STEP = 0.25
# The step halves above the first relative change of the Jacobian, and doubles below the second.
MAX_JACOBIAN_CHANGE = 0.5
SMALL_JACOBIAN_CHANGE = 0.2


class PlantEquilibrium(NamedTuple):
    x: Array
    u: Array
    y: Array  # The tracked outputs.
    jacobian: Array  # Of [f; y] with respect to [x; u], on the states that affect the tracked outputs.


class EquilibriumBranch(NamedTuple):
    equilibria: list[PlantEquilibrium]  # These are ordered outwards from the operating point.
    distances: list[float]  # The distance of each equilibrium, in units of `direction`.
    direction: Array
    termination: str | None  # This is None if the branch reached its maximum distance.


class EquilibriumSolver:
    """Solves for the equilibria of `plant`, which may be another plant instance than the design's."""

    def __init__(self, plant: TracedPlant, design: InversionDesign) -> None:
        self.plant, self._design = plant, design
        form, track = design.form, list(design.form.track)
        limited_outputs = list(design.constraints.output_limits)
        self._states = [
            index
            for index in plant.find_upstream_states([*track, *limited_outputs])
            if not plant.drifting[index]
        ]
        rates = make_vector(plant.f)
        for quaternion in find_quaternions(plant):
            # Baumgarte stabilisation excludes the equilibria whose quaternion does not have unit norm.
            q = plant.x[quaternion.states]
            rates[quaternion.states] -= q * (q @ q - 1) / design.settling_time
        equations = make_vector(rates[self._states], plant.h[track])
        jacobian = compute_symbolic_jacobian(equations, make_vector(plant.x[self._states], plant.u))
        if form.is_redundant:
            efforts = plant.graph.create_symbols(len(track))
            directions = compute_symbolic_jacobian(form.allocate_efforts(efforts), efforts)
            directions = substitute_nodes(directions, efforts, form.compute_efforts(plant.u))
            state_columns, input_columns = np.hsplit(jacobian, [len(self._states)])
            effort_columns = input_columns @ directions
            is_significant = map_elementwise(
                less, 1e-9 * abs(input_columns) @ abs(directions), abs(effort_columns)
            )
            jacobian = np.hstack([state_columns, is_significant * effort_columns])
        values = make_vector(equations, jacobian, plant.h[limited_outputs])
        self._program = compile_expressions(
            make_vector(plant.x, plant.u), substitute_nodes(values, plant.theta, np.zeros(len(plant.theta)))
        )
        self._unknown_count = len(equations)
        self._regularity = None
        if plant.graph is form.plant.graph:
            extension, W = form.compute_steady_extension(plant.u)
            regularity = form.evaluate_at(
                make_vector(compute_regularity(form)),
                make_vector(form.plant.x, extension),
                W,
                0 * plant.theta,
                0 * form.bias,
            )
            self._regularity = compile_expressions(make_vector(plant.x, plant.u), regularity)
        nominal_jacobian = self._evaluate_equations(plant.x0, plant.u0)[1]
        self.origin = PlantEquilibrium(plant.x0, plant.u0, plant.y0[track], nominal_jacobian)
        self._zero_count = len(self._compute_zeros(nominal_jacobian))
        self._row_scale, self._column_scale = equilibrate_matrix(
            abs(nominal_jacobian) * (abs(plant.evaluate_at_operating_point(jacobian)) > 0)
        )

    def _evaluate_equations(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return ``[f; y]``, its Jacobian and the limited outputs."""
        n = self._unknown_count
        values = self._program(np.append(x, u))
        return values[:n], values[n : n + n * n].reshape(n, n), values[n + n * n :]

    def _compute_zeros(self, J: Array) -> Array:
        n, T = len(self._states), self._design.settling_time
        return compute_zeros(T * J[:n, :n], T * J[:n, n:], J[n:, :n])

    def _scale_jacobian(self, matrix: Array) -> Array:
        return self._row_scale[:, None] * matrix * self._column_scale

    def solve_equilibrium(self, guess: PlantEquilibrium, y: Array) -> PlantEquilibrium | None:
        """Return the equilibrium with tracked outputs y, or None if Newton's method fails from `guess`."""
        x, u, n = guess.x.copy(), guess.u.copy(), len(self._states)
        form = self._design.form
        target, initial_norm = np.r_[np.zeros(n), y], None
        for _ in range(MAX_NEWTON_ITERATIONS):
            values, J, _ = self._evaluate_equations(x, u)
            residual = values - target
            residual[n:] = self._design.wrap_differences(residual[n:], self._design.form.track)
            if not np.isfinite(np.append(residual, J)).all():
                return None
            norm = abs(self._row_scale * residual).max()
            initial_norm = norm if initial_norm is None else initial_norm
            efforts = form.compute_efforts(u) if form.is_redundant else u
            magnitude = abs(np.append(x[self._states], efforts) / self._column_scale).max()
            if norm <= 1e-7 * initial_norm + 1e-13 * magnitude:
                return PlantEquilibrium(x, u, y, J)
            scaled_step = np.linalg.lstsq(self._scale_jacobian(J), self._row_scale * residual, 1e-12)[0]
            step = self._column_scale * scaled_step
            x[self._states] -= step[:n]
            u = form.allocate_efforts(efforts - step[n:]).astype(float) if form.is_redundant else u - step[n:]
        return None

    def find_violation(self, equilibrium: PlantEquilibrium) -> str | None:
        """Return the reason for which `equilibrium` is inadmissible, or None if it is admissible."""
        design = self._design
        x, u, _, J = equilibrium
        lower, upper = compute_steady_input_bounds(design.lower, design.upper, design.form.plant.u0)
        if ((u < lower) | (u > upper)).any() or np.linalg.norm(u) > compute_steady_norm_bound(design):
            return INPUT_LIMIT
        outputs = self._evaluate_equations(x, u)[2]
        output_limits = design.constraints.output_limits.values()
        if any(not low <= y <= high for y, (low, high) in zip(outputs, output_limits, strict=True)):
            return OUTPUT_LIMIT
        if self._regularity is not None and not self._regularity(np.r_[x, u])[0] >= 1:
            return SINGULARITY
        # Round-off turns infinite zeros into large finite ones, so only as many count as the origin has.
        if self._zero_count and len(select_unstable_zeros(self._compute_zeros(J)[: self._zero_count])):
            return UNSTABLE_ZERO
        nominal_determinant = np.linalg.det(self._scale_jacobian(self.origin.jacobian))
        determinant = np.linalg.det(self._scale_jacobian(J))
        has_changed_sign = abs(nominal_determinant) > 1e-9 and nominal_determinant * determinant <= 0
        return SINGULARITY if has_changed_sign else None

    def continue_branch(
        self, start: PlantEquilibrium, direction: Array, max_distance: float
    ) -> EquilibriumBranch:
        """Follow the equilibria from `start` along `direction`, with a step size adapted to the Jacobian."""
        equilibria, distances, step, termination = [start], [0.0], INITIAL_STEP, None
        for _ in range(MAX_CONTINUATION_STEPS):
            distance = distances[-1]
            step = min(step, max_distance - distance)
            if step < 1e-3 * max(distance, 0.1):
                break
            candidate = self.solve_equilibrium(equilibria[-1], start.y + (distance + step) * direction)
            violation = NO_EQUILIBRIUM if candidate is None else self.find_violation(candidate)
            if candidate is None or violation:
                step, termination = step / 2, violation
                continue
            before = self._scale_jacobian(equilibria[-1].jacobian)
            after = self._scale_jacobian(candidate.jacobian)
            change = abs(after - before).max() / max(abs(before).max(), abs(after).max())
            # A large change of the Jacobian could hide a singularity between the two points.
            if change > MAX_JACOBIAN_CHANGE and step > 0.01 * distance:
                step /= 2
                continue
            equilibria.append(candidate)
            distances.append(distance + step)
            step *= 2 if change < SMALL_JACOBIAN_CHANGE and termination is None else 1
        is_complete = distances[-1] >= 0.999 * max_distance
        return EquilibriumBranch(equilibria, distances, direction, None if is_complete else termination)
