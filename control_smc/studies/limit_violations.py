"""Reporting of the runs in a study that violate a controller's ``output_limits``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..blocks.wiring import Wiring
from ..errors import warn
from ..formatting import format_single_line
from ..law.limit_violation import VIOLATION_WARNING_PERCENT, LimitViolation
from ..simulation.limit_violation import measure_limit_violation
from ..simulation.simulation_record import SimulationTrace

VIOLATION_HEADING = "past limit (%)"


def has_output_limits(wiring: Wiring) -> bool:
    return wiring.law is not None and bool(wiring.law.constraint_options.output_limits)


class _RunViolation(NamedTuple):
    violation: LimitViolation
    run_description: str  # This phrase identifies the run in a message.


class LimitMonitor:
    """Measures the output limit violation of each run of one controller, and keeps the largest."""

    def __init__(self, name: object, labels: Sequence[str]) -> None:
        self._name, self._labels = name, labels
        self.largest: _RunViolation | None = None

    def record_run(self, trace: SimulationTrace, wiring: Wiring, run_description: str = "") -> float:
        """Return the violation of `trace` in percent, and keep it if it is the largest so far.

        Like the other metrics, it is infinite for a diverged run and NaN after a solver failure. It is also
        NaN for a controller without ``output_limits``.
        """
        violation = measure_limit_violation(trace, wiring)
        if violation is None or trace.solver_failed:
            return np.nan
        if trace.failure:
            return np.inf
        if violation.percent > (
            VIOLATION_WARNING_PERCENT if self.largest is None else self.largest.violation.percent
        ):
            self.largest = _RunViolation(violation, run_description)
        return violation.percent

    def merge_runs(self, other: LimitMonitor) -> None:
        """Add the runs of `other`, as if they followed this monitor's own."""
        largest = filter(None, (self.largest, other.largest))
        self.largest = max(largest, key=lambda run: run.violation.percent, default=None)

    def format_notes(self) -> list[str]:
        """Return one line that describes the largest violation, or no lines if all limits held."""
        if self.largest is None:
            return []
        return [
            f"under {format_single_line(self._name)}{self.largest.run_description}, "
            f"{self.largest.violation.describe(self._labels)}"
        ]

    def warn_if_violated(self) -> None:
        for note in self.format_notes():
            warn(
                f"{note}; design for that plant and its disturbances, or tighten output_limits to leave "
                "a margin"
            )
