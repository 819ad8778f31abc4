"""Enforce the output limits on every plant instance in large-signal steps.

Building and simulating a governor takes twenty times as long as the other metrics, and many designs
satisfy the limits anyway, so the search first ignores them. If its result violates a limit on an untracked
output, the reference model gets headroom, which changes no linear metric. If that is insufficient or too
slow, the search resumes with large-signal steps on the worst instance.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..design.large_signal_checks import count_settling_samples, discretize_instance
from ..law.limit_violation import LimitViolation
from ..type_aliases import Array
from .candidates import TuningTrial
from .evaluation import EvaluationCase, LargeStepEvaluator
from .search import SLOWDOWN_WEIGHT, SearchEntry, TuningSearch

MAX_HEADROOM_ITERATIONS = 5  # The headroom of one design is increased at most this often.
ACCEPTABLE_HEADROOM = 0.15  # Up to this headroom, resuming the search is not worth its time.


class WorstLargeStep(NamedTuple):
    violation: LimitViolation
    case: EvaluationCase
    large_steps: LargeStepEvaluator


def find_worst_large_step(search: TuningSearch, trial: TuningTrial) -> WorstLargeStep | None:
    """Return the worst step over the known instances, or None if the loop is too slow to simulate."""
    law = trial.build_constrained_law()
    sample_count = count_settling_samples(discretize_instance(search.cases.nominal.linear, law.dt), law)
    if sample_count is None:
        return None
    large_steps = LargeStepEvaluator(sample_count, search.evaluator.steps.scales)
    result = [
        WorstLargeStep(large_steps.compute_violation(trial, case), case, large_steps)
        for case in search.cases.known
    ]
    return max(result, key=lambda step: step.violation.percent)


class _CheckedEntry(NamedTuple):
    entry: SearchEntry
    worst: WorstLargeStep

    @property
    def headroom(self) -> float:
        return cast(TuningTrial, self.entry.trial).headroom


def enforce_output_limits(
    search: TuningSearch, best: SearchEntry, bound: float, resume: Callable[[Array], SearchEntry]
) -> SearchEntry:
    """Return the design with the minimum output limit violation that satisfies all other bounds."""

    def compute_rank(checked: _CheckedEntry) -> tuple[float, float]:
        slowdown_cost = -SLOWDOWN_WEIGHT * np.log(1 - checked.headroom)
        return max(checked.worst.violation.percent, bound), search.compute_cost(
            checked.entry, search.require
        ) + slowdown_cost

    incumbent = _increase_headroom(search, best, bound)
    if incumbent is None:
        return best
    violation, case, large_steps = incumbent.worst
    if violation.percent <= bound and incumbent.headroom <= ACCEPTABLE_HEADROOM:
        return incumbent.entry
    large_steps.cases = [case]
    search.cases.activate(case)
    with search.constrain_large_steps(large_steps, bound):
        point = incumbent.entry.point
        entry = resume(np.pad(point, (0, search.family.variable_count - len(point))))
    entry.values.pop("slowdown", None)
    result = (
        None if search.find_violations(entry, search.require) else _increase_headroom(search, entry, bound)
    )
    return min(filter(None, (incumbent, result)), key=compute_rank).entry


def _increase_headroom(search: TuningSearch, entry: SearchEntry, bound: float) -> _CheckedEntry | None:
    """Return the minimum violation over increasing headrooms, or None if the loop is too slow to simulate.

    The violation is not monotonic in the headroom, so a larger violation does not end the search.
    """
    trial = cast(TuningTrial, entry.trial)
    worst = find_worst_large_step(search, trial)
    if worst is None:
        return None
    checked = [_CheckedEntry(entry, worst)]
    for _ in range(MAX_HEADROOM_ITERATIONS):
        if worst.violation.percent <= bound or worst.violation.output_index in trial.law.track:
            break
        entry = search.build_entry(
            search.family.with_headroom(entry.point, 1 + worst.violation.percent / 100)
        )
        if entry.trial is None:
            break
        new_trial = entry.trial._replace(settling_time=trial.settling_time)
        # The headroom may have slowed the scenario.
        (entry,) = search.rank_entries([entry._replace(trial=new_trial)], exact=True)
        worst = (
            None
            if search.find_violations(entry, search.require)
            else find_worst_large_step(search, new_trial)
        )
        if worst is None:
            break
        checked.append(_CheckedEntry(entry, worst))
    return min(checked, key=lambda result: result.worst.violation.percent)
