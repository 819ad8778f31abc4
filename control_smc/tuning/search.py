"""The parts that all search strategies share: building designs, their cost, and verification.

A search minimises one metric, subject to bounds on every plant instance. `cma_search` and `sqp_search` are
the strategies.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..design.thresholds import MIN_DISK_MARGIN
from ..errors import DesignError
from ..numerics.step_response import SETTLING_BAND
from ..type_aliases import Array
from .active_instances import ActiveInstances
from .candidates import PRINTED_DIGITS, TuningCandidate, TuningTrial
from .evaluation import (
    FINE_POINT_COUNT,
    GROWTH_RATE,
    LARGE_STEP_VIOLATION,
    EvaluationCase,
    Evaluator,
    LargeStepEvaluator,
    MetricValues,
    NoiseSeeds,
)
from .families import ControllerFamily
from .metrics import (
    ERROR_AFTER_DEADLINE,
    UNIT_STEP_METRICS,
    Metric,
    compute_violation,
    get_objective_sign,
    is_margin,
)

INITIAL_PENALTY_WEIGHT = 5.0  # This weight multiplies ``log(metric / bound)``.
MAX_REPAIRABLE_VIOLATION = 0.3  # A design that violates a bound by a larger fraction is not repaired.
MAX_SETTLING_ERROR = 0.25  # Above this error at the settling time, the cost ignores the objective.
STEP_VARIATION_WEIGHT = (
    0.05  # A tenfold total variation of u in a unit step costs as much as 12% more noise gain.
)
COST_UNSTABLE, COST_UNBUILT = 1e5, 1e6  # Both exceed the cost of any stable design.
SLOWDOWN_WEIGHT = 2.0  # A 10% longer large-signal step costs as much as 21% more noise gain.
LARGE_STEP_TARGET_FRACTION = 0.7  # The search targets this fraction of the allowed limit_excess.
NOISE_DRAW_COUNT = 8  # Finalists are evaluated on this many noise draws.
MAX_REPAIR_COUNT = 3  # The search resumes this often after its result fails verification.


class SearchEntry(NamedTuple):
    candidate: TuningCandidate | None  # This is None if the design cannot be built.
    trial: TuningTrial | None
    values: dict[Metric, float]  # Each value is the worst over the plant instances.
    point: Array  # These are the decision variables.


@dataclass(eq=False)
class TuningSearch:
    family: ControllerFamily
    evaluator: Evaluator
    cases: ActiveInstances
    minimize: Metric
    require: dict[Metric, float]
    seed: int
    has_settling_time: bool = False
    targets: dict[Metric, float] = field(init=False)  # These are the bounds, tightened by a safety margin.
    penalty: float = INITIAL_PENALTY_WEIGHT

    def __post_init__(self) -> None:
        self.require = dict(self.require)
        if self.evaluator.scenario is None:
            self.require.pop("limit_excess", None)  # See `constrain_large_steps`.
        if self.require.get("recovery", 0) >= 1:
            del self.require["recovery"]  # No error exceeds its own peak.
        if self.has_settling_time:
            self.require = {
                name: bound for name, bound in self.require.items() if name not in ERROR_AFTER_DEADLINE
            }
            self.require["settling_error"] = SETTLING_BAND
            if self.evaluator.steps.has_first_step:
                self.require["first_step_error"] = SETTLING_BAND
        # The safety margin covers other noise draws, other plant instances and the coarse grids.
        uncertain = (
            self.evaluator.scenario is not None and self.evaluator.noise_level.any()
        ) or not self.cases.is_complete
        self.targets = dict(self.require)
        for metric in self.require:
            coarse = is_margin(metric) or (
                self.has_settling_time and metric in (*UNIT_STEP_METRICS, *ERROR_AFTER_DEADLINE.values())
            )
            self._tighten_target(metric, 0.03 if uncertain else 0.01 if coarse else 1e-3)
        self._monitored_metrics = list(dict.fromkeys([*self.require, "disk_margin", self.minimize]))
        self._seeds = [(self.seed, 1, draw) for draw in range(NOISE_DRAW_COUNT)]

    @contextmanager
    def constrain_large_steps(self, large_steps: LargeStepEvaluator, bound: float) -> Iterator[None]:
        """Also bound large-signal steps. The target is well inside ``bound``, as a governor is non-smooth."""
        self.evaluator.large_steps, self.require[LARGE_STEP_VIOLATION], self.targets[LARGE_STEP_VIOLATION] = (
            large_steps,
            bound,
            LARGE_STEP_TARGET_FRACTION * bound,
        )
        try:
            yield
        finally:
            self.evaluator.large_steps = None
            del self.require[LARGE_STEP_VIOLATION], self.targets[LARGE_STEP_VIOLATION]

    def _tighten_target(self, metric: Metric, fraction: float) -> None:
        self.targets[metric] -= get_objective_sign(metric) * fraction * abs(self.targets[metric])

    def build_entry(self, point: Array, digits: int = PRINTED_DIGITS) -> SearchEntry:
        try:
            with np.errstate(all="ignore"):
                candidate = self.family.build_candidate(point, digits)
                trial = candidate.build_trial()
        except DesignError, linalg.LinAlgError:
            return SearchEntry(None, None, {}, point)
        if not (np.isfinite(trial.law.update).all() and np.isfinite(trial.law.stages[-1].rows).all()):
            return SearchEntry(None, None, {}, point)
        return SearchEntry(candidate, trial, {}, point)

    def evaluate_entries(
        self,
        entries: Sequence[SearchEntry],
        cases: Sequence[EvaluationCase],
        seeds: NoiseSeeds,
        exact: bool = False,
        std_multiplier: float = 0,
        point_count: int = FINE_POINT_COUNT,
    ) -> list[SearchEntry]:
        trials = [entry.trial for entry in entries if entry.trial]
        results = iter(self.evaluator.evaluate(trials, cases, seeds, exact, std_multiplier, point_count))
        return [
            entry._replace(values=_reduce_to_worst(next(results))) if entry.trial else entry
            for entry in entries
        ]

    def compute_cost(self, entry: SearchEntry, bounds: dict[Metric, float] | None = None) -> float:
        values = entry.values
        if entry.trial is None:
            return COST_UNBUILT
        if values[GROWTH_RATE] > 0:
            return COST_UNSTABLE + min(float(np.log1p(1e6 * values[GROWTH_RATE])), 1e3)
        if not np.isfinite(values.get("error", 0)):
            return COST_UNSTABLE / 2
        # An infinite settling time has no gradient, so the error guides the search there.
        plateau = 20 + np.arcsinh(1e12 * values.get("error", 0)) / 4
        objective_value = values[self.minimize]
        if self.minimize == "settling_time" and entry.trial.settling_time:
            objective_value = entry.trial.settling_time
        objective = get_objective_sign(self.minimize) * np.arcsinh(1e12 * objective_value)
        total: float = objective if np.isfinite(objective) else -60 if objective < 0 else 60 + plateau
        # The reference model does not affect the noise gain, so this term limits its peak input and ringing.
        total += STEP_VARIATION_WEIGHT * np.log(values.get("step_variation") or 1)
        total += SLOWDOWN_WEIGHT * np.log(values.get("slowdown", 1))
        if self.has_settling_time and values["settling_error"] > MAX_SETTLING_ERROR:
            total = COST_UNSTABLE / 10  # Minimising the noise gain here would remove all feedback.
        # A small disk margin is penalised even if it has no bound.
        if "disk_margin" not in self.require:
            total += 0.3 * max(np.log(1.1 * MIN_DISK_MARGIN / (values["disk_margin"] + 1e-9)), 0)
        for metric, bound in (self.targets if bounds is None else bounds).items():
            violation = compute_violation(metric, values[metric], bound)
            if violation > 0:
                if is_margin(metric):
                    violation = bound / max(values[metric], 1e-9) - 1
                log_violation = np.log1p(violation)
                total += (
                    self.penalty * log_violation * (1 + log_violation)
                    if np.isfinite(violation)
                    else 10 * plateau
                )
        return float(min(total, COST_UNSTABLE / 2))

    def find_violations(self, entry: SearchEntry, bounds: dict[Metric, float]) -> dict[Metric, float]:
        """Return the relative violation of each violated bound."""
        if entry.trial is None or entry.values[GROWTH_RATE] > 0:
            return {GROWTH_RATE: np.inf}
        fractions = {
            metric: compute_violation(metric, entry.values[metric], bound) for metric, bound in bounds.items()
        }
        return {metric: fraction for metric, fraction in fractions.items() if fraction > 0}

    def rank_entries(self, entries: Sequence[SearchEntry], exact: bool = False) -> list[SearchEntry]:
        """Sort by feasibility and cost on all critical instances, at the mean plus one deviation."""
        entries = self.evaluate_entries(
            entries, self.cases.critical, self._seeds, exact=exact, std_multiplier=1
        )
        return sorted(
            entries,
            key=lambda entry: (
                bool(self.find_violations(entry, self.require)),
                self.compute_cost(entry, self.require),
            ),
        )

    def activate_worst_known(self, entry: SearchEntry) -> None:
        if entry.trial:
            self.cases.activate_worst_known(entry.trial, self._monitored_metrics, self._seeds[:1])

    def select_verified(self, entries: Sequence[SearchEntry]) -> SearchEntry:
        """Return the best entry, evaluated exactly and on the worst instances that a search finds for it."""
        self.activate_worst_known(min(entries, key=self.compute_cost))
        ranking = self.rank_entries(entries)
        trial, values = ranking[0].trial, ranking[0].values
        # A large violation persists under exact evaluation, unless a simulation determines it.
        violation = max(self.find_violations(ranking[0], self.require).values(), default=0)
        if trial and (
            violation <= MAX_REPAIRABLE_VIOLATION
            or (self.evaluator.scenario is not None and not values[GROWTH_RATE])
        ):
            # The margin, which is always monitored, falls before another metric grows fourfold.
            inactive_metrics = [
                name
                for name, bound in self.require.items()
                if 4 * values[name] < bound and not is_margin(name)
            ]
            self.cases.activate_worst_by_search(
                trial,
                [name for name in self._monitored_metrics if name not in inactive_metrics],
                self._seeds[:1],
            )
        # A nonlinear plant may reorder the best entries, but only the first has had a worst-case search.
        return self.rank_entries(ranking[: 3 if self.cases.is_complete else 1], exact=True)[0]

    def tighten_targets(self, violations: dict[Metric, float], has_new_instance: bool) -> None:
        """Tighten the targets of violated bounds; only slightly if a new instance is the cause."""
        for metric in set(violations) - {GROWTH_RATE}:
            self._tighten_target(
                metric, 0.01 if has_new_instance else min(violations[metric], MAX_REPAIRABLE_VIOLATION) + 0.01
            )


def assign_min_settling_time(entry: SearchEntry) -> SearchEntry:
    """If the settling time is the objective, assign the entry the minimum settling time that it meets."""
    if entry.trial is None or "min_settling_time" not in entry.values:
        return entry
    time = float(f"{1.005 * entry.values['min_settling_time']:.3g}")
    satisfied = {"settling_error": 0.0, "recovery": 0.0}
    if entry.values.get("first_step", np.inf) <= time:
        satisfied["first_step_error"] = 0.0
    return entry._replace(trial=entry.trial._replace(settling_time=time), values=entry.values | satisfied)


def _reduce_to_worst(values: MetricValues) -> dict[Metric, float]:
    """Return each metric's worst value. Growth rates are summed, so stabilising any instance is progress."""
    worst = {
        metric: float(array.min() if is_margin(metric) else array.max()) for metric, array in values.items()
    }
    return worst | {GROWTH_RATE: float(values[GROWTH_RATE].sum())}
