"""Search by multi-start SQP with successive halving (Jamieson and Talwalkar, 2016).

It handles the metrics of the linear loop, whose components are smooth in the decision variables (see
`batched_loops`). The merit has many local minima, so many start points get a few iterations each, and only
the best continue. The start points are a fixed low-discrepancy sequence, so the seed has no effect.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

from scipy.stats import qmc

from ..type_aliases import Array
from .design_problem import DesignProblem, StabilisationProblem
from .evaluation import COARSE_POINT_COUNT, FINE_POINT_COUNT
from .minimax import solve_minimax
from .search import MAX_REPAIR_COUNT, MAX_REPAIRABLE_VIOLATION, SearchEntry, TuningSearch
from .step_family import StepFamily


class SqpStage(NamedTuple):
    budget_fraction: float
    iteration_count: int  # The stage continues as many points as its budget allows at this many iterations.
    penalty_weight: float
    varies_model: bool = True  # A new design model takes as long to build as the rest of an iteration.
    point_count: int = COARSE_POINT_COUNT  # The unit step responses have this many points.


PENALTY_WEIGHT = 12.0  # A constraint violation of 1% costs as much as 12% of the objective.
# A low penalty weight lets the first stages cross infeasible regions between local minima.
HALVING_STAGES = (
    SqpStage(budget_fraction=0.4, iteration_count=4, penalty_weight=4.0, varies_model=False),
    SqpStage(budget_fraction=0.22, iteration_count=6, penalty_weight=4.0),
    SqpStage(budget_fraction=0.1, iteration_count=8, penalty_weight=PENALTY_WEIGHT),
)
SAMPLING_BUDGET_FRACTION = 0.05  # This fraction of the budget evaluates possible start points.
SAMPLING_HALF_WIDTH = 2.5  # They lie within this distance of 0, or less if there are many variables.
FINAL_BUDGET_FRACTION = 0.15  # The best point gets at most this fraction, and so does each repair.
MIN_FINAL_ITERATION_COUNT = 6
TRIAL_STEPS_PER_ITERATION = 4  # An iteration evaluates about this many designs besides its Jacobian.
STABILISATION_ITERATION_COUNT = 8


class SqpSearch:
    def __init__(self, search: TuningSearch, design_count: int, progress: Callable[[float], None]) -> None:
        self._search, self._design_count, self._progress = search, design_count, progress
        self._family = cast(StepFamily, search.family)
        self._evaluation_count = 0

    def run(self) -> SearchEntry:
        """Return the verified design from the best start point."""
        points = sorted(self._sample_start_points(), key=self._compute_rank)
        for stage in HALVING_STAGES:
            start_count = math.ceil(self._count_iterations(stage.budget_fraction) / stage.iteration_count)
            points = [self._optimise_point(point, stage) for point in points[:start_count]]
            points.sort(key=self._compute_rank)
            self._search.activate_worst_known(self._search.build_entry(points[0]))
        return self.resume(points[0])

    def resume(self, point: Array) -> SearchEntry:
        """Converge from ``point`` on the fine grid, and again while the result fails verification."""
        search = self._search
        iteration_count = max(
            math.ceil(self._count_iterations(FINAL_BUDGET_FRACTION)), MIN_FINAL_ITERATION_COUNT
        )
        stage = SqpStage(FINAL_BUDGET_FRACTION, iteration_count, PENALTY_WEIGHT, point_count=FINE_POINT_COUNT)
        for _ in range(MAX_REPAIR_COUNT + 1):
            point = self._optimise_point(point, stage)
            cases = list(search.cases.critical)
            best = search.select_verified(search.evaluate_entries([search.build_entry(point)], cases, []))
            violations = search.find_violations(best, search.require)
            has_new_instance = len(search.cases.critical) > len(cases)
            if not violations or (
                max(violations.values()) > MAX_REPAIRABLE_VIOLATION and not has_new_instance
            ):
                break
            search.tighten_targets(violations, has_new_instance)
        return best

    def _count_iterations(self, budget_fraction: float) -> float:
        designs_per_iteration = self._family.variable_count + TRIAL_STEPS_PER_ITERATION
        return budget_fraction * max(self._design_count, 1) / designs_per_iteration

    def _count_designs(self, design_count: int) -> None:
        self._evaluation_count += design_count
        self._progress(min(self._evaluation_count / max(self._design_count, 1), 0.99))

    def _sample_start_points(self) -> list[Array]:
        """Return the family's own start points, and Halton points about the centre."""
        family = self._family
        sample_count = math.ceil(SAMPLING_BUDGET_FRACTION * self._design_count)
        samples = qmc.Halton(family.variable_count, rng=0).random(sample_count)
        half_width = SAMPLING_HALF_WIDTH * family.std**0.5
        return [*family.preset_points, *map(family.snap_to_grid, half_width * (2 * samples - 1))]

    def _build_problem(self, problem_type: type[DesignProblem], point_count: int) -> DesignProblem:
        return problem_type(
            search=self._search,
            cases=list(self._search.cases.critical),
            point_count=point_count,
            count_designs=self._count_designs,
        )

    def _compute_rank(self, point: Array) -> tuple[int, float]:
        """Return a key that sorts stable designs by merit, then unstable ones by growth rate."""
        for category, problem_type in enumerate((DesignProblem, StabilisationProblem)):
            if (
                components := self._build_problem(problem_type, COARSE_POINT_COUNT).evaluate_point(point)
            ) is not None:
                return category, components.compute_merit(PENALTY_WEIGHT)
        return 2, 0.0

    def _optimise_point(self, point: Array, stage: SqpStage) -> Array:
        """Stabilise the loop on every critical plant instance if necessary, then minimise the merit."""
        bounds = self._family.get_variable_bounds(point, stage.varies_model)
        problem = self._build_problem(DesignProblem, stage.point_count)
        if problem.evaluate_point(point) is None:
            point = solve_minimax(
                self._build_problem(StabilisationProblem, COARSE_POINT_COUNT),
                point,
                bounds,
                penalty_weight=0,
                iteration_count=STABILISATION_ITERATION_COUNT,
            )
        return solve_minimax(
            problem, point, bounds, penalty_weight=stage.penalty_weight, iteration_count=stage.iteration_count
        )
