"""Scan the equilibria of each plant instance, and select the setpoints that verification simulates."""

from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...formatting import format_single_line
from ...law.inversion.constraint_prediction import find_admissible_steps
from ...law.inversion.model import InversionDesign
from ...law.inversion.steady_motion import compute_cruise_rates, find_drift_directions, remove_drift
from ...plant.description import get_description
from ...plant.traced import TracedPlant, prepare_for_inversion, trace_plant
from ...plant.uncertainty.instances import annotate_instance_errors
from ...type_aliases import Array
from .equilibrium_continuation import (
    INVERSION_FAILURES,
    EquilibriumBranch,
    EquilibriumSolver,
    PlantEquilibrium,
)
from .request import NonlinearRequest

MAX_INSTANCE_COUNT = 8  # The nominal plant is not counted.
# Distances are in units of the largest step that the governor accepts at once.
MAX_BRANCH_DISTANCE = 200
MAX_SETPOINT_DISTANCE = 40
OPEN_BRANCH_SETPOINT_DISTANCE = 3  # This applies on a branch that does not terminate.
# Fractions of the distance to a branch's termination point, for a setpoint and for the reference bounds.
SETPOINT_FRACTION = 0.85
REFERENCE_BOUND_FRACTION = 0.92
DIAGONAL_FRACTION = 0.7  # The fraction of each output's setpoint distance when all outputs change together.
# A branch covers this fraction of a periodic output's period, so a step across it does not wrap.
MAX_PERIOD_FRACTION = 0.24
NOMINAL = "the nominal plant"


class ScannedInstance(NamedTuple):
    name: str
    plant: TracedPlant  # The user's unmodified model.
    solver: EquilibriumSolver
    # The branches with all outputs decreasing and increasing. There are none if the operating point's outputs
    # are inadmissible.
    branches: list[EquilibriumBranch]


class EquilibriumScan:
    """`axis_branches` holds the nominal plant's decreasing and increasing branch for each tracked output."""

    def __init__(self, request: NonlinearRequest, design: InversionDesign) -> None:
        self._request, self._design = request, design
        self._y0 = design.form.plant.y0[list(request.track)]
        self._model = model = design.form.plant.full_order or design.form.plant
        self._is_cruising = bool(compute_cruise_rates(model, request.track).any())
        solver = EquilibriumSolver(self.remove_drift(model), design)
        self.axis_branches: list[EquilibriumBranch] = []
        self.step_sizes = find_admissible_steps(design)
        has_input_limits = np.isfinite(design.upper - design.lower).any()
        for index, step in zip(request.track, np.diag(self.step_sizes), strict=True):
            is_limited = has_input_limits or index in design.constraints.output_limits
            max_distance = MAX_BRANCH_DISTANCE if is_limited else 2 * OPEN_BRANCH_SETPOINT_DISTANCE
            if self._is_cruising:
                max_distance = OPEN_BRANCH_SETPOINT_DISTANCE
            elif index in design.constraints.wrap:
                max_distance = MAX_PERIOD_FRACTION * design.constraints.wrap[index] / step.max()
            self.axis_branches += [
                solver.continue_branch(solver.origin, sign * step, max_distance) for sign in (-1, 1)
            ]

        plant_set = request.plant_set
        self.instances = [self._scan_instance(NOMINAL, trace_plant(request.description, plant_set), solver)]
        corners = [] if plant_set is None else plant_set.build_initial_instances()[1:]
        for corner in corners[:: -(-len(corners) // MAX_INSTANCE_COUNT) or 1]:
            with annotate_instance_errors(corner.values):
                plant = trace_plant(get_description(corner.plant), plant_set, (), corner.values)
            solver = EquilibriumSolver(self.remove_drift(prepare_for_inversion(plant)), design)
            self.instances.append(self._scan_instance(corner.description, plant, solver))
        self.reference_bounds = self._compute_reference_bounds()

    def remove_drift(self, plant: TracedPlant) -> TracedPlant:
        return remove_drift(plant, self._model, self._request.track)

    def _scan_instance(self, name: str, plant: TracedPlant, solver: EquilibriumSolver) -> ScannedInstance:
        start = solver.origin if name == NOMINAL else solver.solve_equilibrium(solver.origin, self._y0)
        if start is None or (name != NOMINAL and solver.find_violation(start)):
            return ScannedInstance(name, plant, solver, [])
        if len(self._y0) == 1:
            branches = []
            for axis in self.axis_branches:
                branch = solver.continue_branch(start, axis.direction, axis.distances[-1])
                branches.append(branch._replace(termination=branch.termination or axis.termination))
        else:
            steps = np.array([_get_setpoint_distance(axis) * axis.direction for axis in self.axis_branches])
            branches = [
                solver.continue_branch(start, DIAGONAL_FRACTION * steps[side::2].sum(axis=0), 1)
                for side in (0, 1)
            ]
        return ScannedInstance(name, plant, solver, branches)

    def _find_nearest_failure(self, side: int) -> tuple[str, EquilibriumBranch]:
        """Return the instance name and branch with the nearest inversion failure, if any has one."""
        branches = [
            (instance.name, instance.branches[side]) for instance in self.instances if instance.branches
        ]
        return min(
            branches, key=lambda pair: (pair[1].termination not in INVERSION_FAILURES, pair[1].distances[-1])
        )

    def _compute_reference_bounds(self) -> Array:
        """Exclude every instance's inversion failures. The scan is exhaustive only for a single output."""
        bounds = np.outer([-np.inf, np.inf], np.ones(len(self._y0)))
        for side in (0, 1) if len(self._y0) == 1 else ():
            if (branch := self._find_nearest_failure(side)[1]).termination in INVERSION_FAILURES:
                bounds[side] = self._y0 + REFERENCE_BOUND_FRACTION * branch.distances[-1] * branch.direction
        return bounds

    def select_setpoints(
        self, instance: ScannedInstance, branches: list[EquilibriumBranch]
    ) -> list[PlantEquilibrium]:
        """Return an equilibrium on each branch, inside its termination point and the reference bounds."""
        setpoints = []
        for branch in branches:
            y = np.clip(self._y0 + _get_setpoint_distance(branch) * branch.direction, *self.reference_bounds)
            guess = [
                equilibrium
                for equilibrium in branch.equilibria
                if (abs(equilibrium.y - self._y0) <= abs(y - self._y0)).all()
            ][-1]
            setpoints.append(instance.solver.solve_equilibrium(guess, y) or guess)
        return setpoints

    def format_ranges(self) -> list[str]:
        lines = []
        for i, index in enumerate(self._request.track):
            ends = []
            for side, branch in enumerate(self.axis_branches[2 * i : 2 * i + 2]):
                if np.isfinite(bound := self.reference_bounds[side, i]):
                    ends.append(f"{bound:.4g} (before {self._find_nearest_failure(side)[1].termination})")
                else:
                    ends.append(f"{branch.equilibria[-1].y[i]:.4g} ({branch.termination or 'or further'})")
            label = format_single_line(self._request.outputs[index])
            subject = "cruises with offsets" if self._is_cruising else "has equilibria"
            if find_drift_directions(self._design.form.plant, self._request.track).size:
                subject = "can be held"
            lines.append(f"{label} {subject} from {ends[0]} to {ends[1]}")
        return lines

    def _format_outputs(self, branch: EquilibriumBranch) -> str:
        """Return the label and the last value of each output that changes along `branch`."""
        values = zip(self._request.track, branch.equilibria[-1].y, branch.direction, strict=True)
        return ", ".join(
            f"{format_single_line(self._request.outputs[index])} = {value:.4g}"
            for index, value, change in values
            if change
        )

    def warn_of_failures(self) -> None:
        branches = [self._find_nearest_failure(side) for side in (0, 1)]
        if len(self._y0) > 1:
            failed_axes = [axis for axis in self.axis_branches if axis.termination in INVERSION_FAILURES]
            branches = [(NOMINAL, axis) for axis in failed_axes] or branches
        failures = [
            f"at {self._format_outputs(branch)}, {name} reaches {branch.termination}"
            for name, branch in branches
            if branch.termination in INVERSION_FAILURES
        ]
        if failures:
            suggestion = "Narrow" if self._design.constraints.output_limits else "Specify"
            warn(
                f"the model cannot be inverted everywhere within the limits: {'; '.join(failures)}. The "
                f"governor does not accept a reference beyond that point. {suggestion} output_limits to "
                "exclude it"
            )
        if names := [instance.name for instance in self.instances if not instance.branches]:
            warn(
                f"the controller cannot hold the operating point's outputs for {'; '.join(names)}: that "
                "equilibrium violates the limits or is not invertible. Widen limits, or narrow the parameter "
                "ranges"
            )


def _get_setpoint_distance(branch: EquilibriumBranch) -> float:
    max_distance = MAX_SETPOINT_DISTANCE if branch.termination else OPEN_BRANCH_SETPOINT_DISTANCE
    return min(SETPOINT_FRACTION * branch.distances[-1], max_distance)
