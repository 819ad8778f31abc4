"""Measure the violation of a law's ``output_limits``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formatting import format_single_line
from ..type_aliases import Array
from .law import Law

VIOLATION_WARNING_PERCENT = 3.0  # A violation above this percentage causes a warning.


class LimitViolation(NamedTuple):
    """The peak violation of one bound, as a percentage of its distance from the operating point."""

    percent: float  # This is 0 if no limit was violated.
    output_index: int
    value: float  # The output's extreme value.
    bound: float

    def describe(self, labels: Sequence[str]) -> str:
        return (
            f"{format_single_line(labels[self.output_index])} reaches {self.value:.4g}, which passes its "
            f"output limit of {self.bound:g} by {self.percent:.0f}%"
        )


def compute_limit_violation(measured: Array, law: Law) -> LimitViolation:
    """Return the largest violation in `measured`, which has one row per output.

    `law` must have at least one output limit.
    """
    violations = []
    for index, (lower, upper) in law.constraint_options.output_limits.items():
        y = measured[index][np.isfinite(measured[index])]
        for side, bound in ((-1, lower), (1, upper)):
            if np.isfinite(bound):
                violation = _compute_peak_violation(side * (y - bound))
                slack = side * (bound - law.origin[index])
                if slack <= 0:  # The operating point is not strictly feasible, so it provides no scale.
                    slack = upper - lower if upper - lower < np.inf else abs(y - bound).max(initial=0)
                violations.append(
                    LimitViolation(
                        violation and 100 * violation / slack, index, bound + side * violation, bound
                    )
                )
    return max(violations, key=lambda entry: entry.percent)


def _compute_peak_violation(violation: Array) -> float:
    """Return the peak violation, ignoring an infeasible start that recovers without getting worse."""
    feasible_indices = np.flatnonzero(violation <= 0)
    if len(feasible_indices) and violation[: feasible_indices[0] + 1].max() <= violation[0]:
        violation = violation[feasible_indices[0] :]
    elif not len(feasible_indices) and len(violation) and violation.max() <= violation[0]:
        violation = violation[-1:]
    return float(violation.max(initial=0))
