"""The findings of a verification, and the selection of a controller by them."""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import NamedTuple

from ..errors import DesignError, warn
from ..law.limit_violation import LimitViolation
from ..plant.uncertainty.instances import PlantSet
from ..type_aliases import Array
from .thresholds import ACTUATOR_GAIN_ERROR

NOMINAL_PLANT = "the nominal plant"
DIVERGED = inf  # The severity of a divergence.


class Finding(NamedTuple):
    """A criterion that a controller violates on one plant."""

    severity: float  # The metric divided by its limit, so it exceeds 1.
    description: str
    plant_name: str
    is_nominal: bool
    limit_violation: LimitViolation | None = None  # Set if the criterion is `output_limits`.
    # The previous and the new setpoint of the step that failed, and the tracked outputs at its start.
    endpoints: tuple[Array, ...] = ()

    def describe(self) -> str:
        return f"with {self.plant_name}, {self.description}"


def list_default_gains(instances: PlantSet | None) -> list[tuple[str, float]]:
    """Return the name and actuator gain of each default case; none if the user declared ``input_gain``."""
    if instances is not None and instances.gain_names:
        return []
    return [
        (f"actuators {ACTUATOR_GAIN_ERROR:.0%} {comparison} than the model's", 1 + sign * ACTUATOR_GAIN_ERROR)
        for sign, comparison in ((-1, "weaker"), (1, "stronger"))
    ]


def get_worst_finding(findings: Sequence[Finding]) -> Finding:
    """Return the most severe finding. Among equally severe ones, that of the nominal plant is preferred."""
    return max(findings, key=lambda finding: (finding.severity, finding.is_nominal))


def select_verified[T](
    candidates: Iterable[T], verify: Callable[[T], list[Finding]]
) -> tuple[T, list[Finding]]:
    """Return the first candidate without findings, or else the earliest with the least severe ones.

    Each candidate is verified before the next is drawn, so a generator can adapt it to the findings.
    """
    failures = []
    for candidate in candidates:
        findings = verify(candidate)
        if not findings:
            return candidate, findings
        failures.append((candidate, findings))

    def rank_failure(failure: tuple[T, list[Finding]]) -> tuple[bool, float]:
        worst = get_worst_finding(failure[1])
        return worst.is_nominal and worst.severity == DIVERGED, worst.severity

    return min(failures, key=rank_failure)


def report_findings(findings: Sequence[Finding], suggestion: str, check: bool) -> None:
    """Warn about the worst finding. With ``check``, raise DesignError if the nominal plant diverges."""
    if not findings:
        return
    worst = get_worst_finding(findings)
    message = f"{worst.describe()}. {suggestion[0].upper()}{suggestion[1:]}"
    if check and worst.is_nominal and worst.severity == DIVERGED:
        raise DesignError(f"{message}. check=False builds the controller anyway")
    warn(message)
