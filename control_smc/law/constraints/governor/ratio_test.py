"""The ratio test: the largest fraction of a step that a table of bounds admits.

A row that already violates its bound has zero slack, so a step may not increase the violation. A zero step is
therefore always admissible.
"""

from dataclasses import dataclass

import numpy as np

from ....type_aliases import Array
from ...element import Element, Region

# A row that changes by less than this fraction of its limit is never active.
ABSOLUTE_TOLERANCE = 1e-10
# Tolerance relative to the terms of a row's change. Single precision needs it to move along a bound.
RELATIVE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class TableConstrainedElement(Element):
    """An element that enforces ``lower <= table @ argument[:column_count] <= upper``."""

    table: Array
    lower: Array
    upper: Array
    row_count: int
    column_count: int

    def compute_slack(self, argument: Array) -> Slack:
        value = self.table @ argument[: self.column_count]
        return Slack(self.lower - value, self.upper - value)

    # The C function takes these constants as parameters.
    absolute_tolerance = ABSOLUTE_TOLERANCE
    relative_tolerance = RELATIVE_TOLERANCE

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0


@dataclass
class Slack:
    """The signed distance of each row to its lower and its upper bound."""

    below: Array
    above: Array

    def compute_step_fraction(self, effect: Array, step: Array) -> float:
        """Return the largest admissible fraction of `step`, at most 1."""
        change = effect @ step
        slack = ABSOLUTE_TOLERANCE + np.maximum(np.where(change > 0, self.above, -self.below), 0)
        required = abs(change) - RELATIVE_TOLERANCE * (abs(effect) @ abs(step))
        binding = required > slack
        return float((slack[binding] / required[binding]).min(initial=1))

    def consume(self, change: Array) -> None:
        self.below -= change
        self.above -= change


@dataclass(frozen=True, eq=False)
class RatioTest(TableConstrainedElement):
    """Map ``[z; desired]`` to the largest admissible fraction of the step ``desired + offset``."""

    effect: Array  # The effect of a step on each row.
    offset: Array
    width: int

    C_FUNCTION = "apply_ratio_test"

    def apply(self, argument: Array, out: Array) -> None:
        desired = argument[self.column_count :] + self.offset
        out[:] = self.compute_slack(argument).compute_step_fraction(self.effect, desired) * desired

    def compute_jacobian(self, region: Region, size: int) -> Array:
        return np.eye(self.width, size, k=self.column_count)
