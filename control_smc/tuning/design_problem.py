"""The metrics of the linear loop as a minimax problem in the decision variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..type_aliases import Array
from .candidates import FULL_DIGITS
from .evaluation import GROWTH_RATE, EvaluationCase, MetricValues
from .metrics import Metric, get_objective_sign, is_margin
from .minimax import MinimaxComponents
from .search import SLOWDOWN_WEIGHT, STEP_VARIATION_WEIGHT, TuningSearch

DIFFERENCE_STEP = 2e-3  # This is the finite-difference step of a decision variable.
GOVERNED_DIFFERENCE_STEP = 0.02  # The violation in large-signal steps has small discontinuities.
# The bound on recovery permits a nearly constant offset, which saves a little noise. So the error
# long after a disturbance is penalised: 5% of its peak costs as much as 20% more noise gain.
RESIDUAL_WEIGHT, NEGLIGIBLE_RESIDUAL = 0.1, 0.01
MAX_LOG_VIOLATION = 30.0  # An infinite or undefined metric has this logarithmic violation.


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignProblem:
    """The logarithms of the objective and of the bounded metrics, with one row per plant instance.

    They are undefined where the design cannot be built, or where any of ``cases`` is unstable.
    """

    search: TuningSearch
    cases: Sequence[EvaluationCase]
    point_count: int  # The unit step responses have this many points.
    count_designs: Callable[[int], None]

    def evaluate_point(self, point: Array) -> MinimaxComponents | None:
        return self._evaluate_points([point], self.cases)[0]

    def compute_jacobian(self, point: Array, components: MinimaxComponents, indices: Array) -> Array:
        """Return forward differences on the instances that are the worst for some component.

        The other instances are assigned the gradient of the worst one, since they seldom limit a step.
        """
        worst_rows = components.values.argmax(axis=0)
        rows = np.unique(worst_rows)
        size = DIFFERENCE_STEP if self.search.evaluator.large_steps is None else GOVERNED_DIFFERENCE_STEP
        steps = np.where(point > 0.5, -size, size)  # The steps point away from the variable bounds.
        indices = indices[::-1]  # The design model is perturbed last, so the others reuse its cached parts.
        base, *perturbed = self._evaluate_points(
            [point, *(point + np.diag(steps)[indices])], [self.cases[row] for row in rows]
        )
        jacobian = np.zeros((*components.values.shape, len(point)))
        for index, neighbour in zip(indices, perturbed, strict=True):
            if base is not None and neighbour is not None:
                jacobian[rows, :, index] = (neighbour.values - base.values) / steps[index]
        other_rows = np.setdiff1d(np.arange(len(self.cases)), rows)
        jacobian[other_rows] = jacobian[worst_rows, np.arange(len(worst_rows))]
        return jacobian

    def _evaluate_points(
        self, points: Sequence[Array], cases: Sequence[EvaluationCase]
    ) -> list[MinimaxComponents | None]:
        self.count_designs(len(points))
        trials = [self.search.build_entry(point, FULL_DIGITS).trial for point in points]
        evaluator, built_trials = self.search.evaluator, [trial for trial in trials if trial]
        results = iter(evaluator.evaluate_components(built_trials, cases, self.point_count))
        return [self._build_components(next(results)) if trial else None for trial in trials]

    def _build_components(self, values: MetricValues) -> MinimaxComponents | None:
        if values[GROWTH_RATE].any():
            return None
        search = self.search
        objective_values = np.clip(np.nan_to_num(values[search.minimize], nan=np.inf), 1e-300, 1e300)
        objective = get_objective_sign(search.minimize) * np.log(objective_values)
        for metric, weight in (("step_variation", STEP_VARIATION_WEIGHT), ("slowdown", SLOWDOWN_WEIGHT)):
            if metric in values:
                objective = objective + weight * np.log(values[metric].max())
        if "recovery" in search.targets:
            final_residual = values["recovery"][:, -1].max()
            objective = objective + RESIDUAL_WEIGHT * np.log1p(final_residual / NEGLIGIBLE_RESIDUAL)
        groups = [objective]
        groups += [
            _compute_log_violation(name, values[name], bound) for name, bound in search.targets.items()
        ]
        group_indices = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
        return MinimaxComponents(np.hstack(groups), group_indices)


class StabilisationProblem(DesignProblem):
    """The growth of each plant instance's loop in one settling time, which is 0 once it is stable."""

    def _build_components(self, values: MetricValues) -> MinimaxComponents:
        # The lowest angle of the frequency grid is inversely proportional to the settling time in samples.
        growth = values[GROWTH_RATE] / self.search.evaluator.angles[0]
        return MinimaxComponents(np.log1p(growth), np.zeros(1, int))


def _compute_log_violation(metric: Metric, values: Array, bound: float) -> Array:
    """Return ``log(value / bound)`` if violated; otherwise a linear fraction, as a value may be 0."""
    if is_margin(metric):
        fraction = bound / np.maximum(values, 1e-300) - 1
    else:
        fraction = (values - bound) / (abs(bound) or 1)
    fraction = np.clip(np.nan_to_num(fraction, nan=np.inf), -1, np.expm1(MAX_LOG_VIOLATION))
    return np.where(fraction > 0, np.log1p(abs(fraction)), fraction)
