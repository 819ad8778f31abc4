"""Verify a linear design in large steps on the user's model, and select the safeguards with which it passes.

The candidates differ only in their `Safeguards`, so all have the same linear loop. Each is simulated on the
nominal plant, on the declared ranges, and with the default actuator gain errors.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import DesignWarning, warn
from ..law.constraints.setpoint_limits import (
    describe_setpoint_limits,
    get_setpoint_limits,
    with_setpoint_limits,
)
from ..law.law import Law
from ..law.loop import has_growing_mode
from ..plant.description import PlantDescription, System, get_description
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.uncertainty.instances import PlantInstance, PlantSet
from ..plant.uncertainty.worst_case_search import find_worst_instance
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .findings import NOMINAL_PLANT, Finding, get_worst_finding, report_findings, select_verified
from .large_signal_checks import (
    OUTPUT_LIMITS_SUGGESTION,
    UNCHECKED_LIMITS_MESSAGE,
    count_settling_samples,
    discretize_instance,
    needs_large_signal_check,
    plan_large_steps,
    plan_regulator_steps,
    simulate_linear_design,
)
from .robustness import TUNE_SUGGESTION, warn_about_infeasible_instance
from .setpoint_range import BranchEnd, scan_setpoint_range
from .simulated_plants import SimulatedPlant, build_simulated_plant
from .step_simulation import Step, StepCase, StepSequence, list_gain_cases
from .thresholds import MIN_DISK_MARGIN

SIDE_SIGNS = np.array([[-1], [1]])  # The lower and the upper end of a range, as rows.
MAX_CANDIDATE_COUNT = 5
MAX_HEADROOM = 0.5  # More would halve the speed of large steps, which the user should decide.
RANGE_REDUCTION_FACTOR = 0.7  # Applied twice if a step fails outright, and not only by violating a limit.
INPUT_REDUCTION_FACTOR = 0.7
MIN_INPUT_FRACTION = 0.5  # No further reduction is tried below this.
GROSS_SEVERITY = 5  # A milder violation of output_limits does not justify a smaller setpoint range.
GAIN_CASE_SEQUENCE_COUNT = 2  # The last sequences are the hardest: all outputs at once, or the whole range.
INTERIOR_STEP_FRACTION = 0.85  # Test setpoints keep this distance from a declared limit's equilibrium.
# Instances evaluated in addition to the corners; few, since each needs a long simulation.
INTERIOR_SAMPLES_PER_PARAMETER = 5
# Without declared ranges, slower loops are not simulated, so that a default design stays fast. The governor's
# cost per sample grows with the inputs, so these limits are divided by the square of their number.
MAX_DEFAULT_SETTLING_SAMPLES = 2000
MAX_CALLBACK_SETTLING_SAMPLES = 200


class Safeguards(NamedTuple):
    """The settings that make large steps safer and leave the linear loop unchanged."""

    headroom: float = 0.0  # See `ReferenceModel`.
    input_fraction: float = (
        1.0  # The factor on the input with which the governor plans for an unstable plant.
    )
    range_fraction: Array | float = 1.0  # The allowed fraction of the scanned range, by side and output.


class UserPlant(NamedTuple):
    """What the user stated about a plant beyond the linear model that is designed for."""

    scaled: ScaledPlant
    instances: PlantSet | None
    nonlinear: PlantDescription | None  # None for a linear plant.


def get_nonlinear_description(sys: System) -> PlantDescription | None:
    """Return the description of ``sys`` if its model is nonlinear."""
    description = get_description(sys)
    return None if description.source.functions is None else description


def select_safeguards(
    build_law: Callable[[Safeguards], Law], plant: UserPlant, *, adjusts_headroom: bool, is_regulator: bool
) -> Law:
    """Return the first law that passes the large-signal verification, or else the best one with a warning.

    ``adjusts_headroom`` is False if the user's own reference model fixes the headroom.
    """
    law = build_law(Safeguards())
    warn_about_infeasible_instance(plant.instances, law)
    if "model_state" not in law.outputs or law.reads_state:
        return law
    verifier = _LargeSignalVerifier(law, plant, is_regulator)
    findings: list[Finding] = []

    def generate_candidates() -> Iterator[Law]:
        safeguards: Safeguards | None = Safeguards()
        for index in range(MAX_CANDIDATE_COUNT):
            if safeguards is None:
                return
            with suppress_warnings(DesignWarning) if index else nullcontext():
                candidate = build_law(safeguards) if index else law
            yield with_setpoint_limits(candidate, verifier.compute_bounds(safeguards.range_fraction))
            safeguards = verifier.tighten_safeguards(
                safeguards, get_worst_finding(findings), adjusts_headroom
            )

    def verify_candidate(candidate: Law) -> list[Finding]:
        findings[:] = verifier.verify_law(candidate)
        return list(findings)

    selected, remaining = select_verified(generate_candidates(), verify_candidate)
    if remaining:
        report_findings(
            remaining,
            "Widen limits" if is_regulator else _suggest_fix(get_worst_finding(remaining), law, plant),
            check=False,
        )
    verifier.warn_about_range(selected)
    return selected


def _suggest_fix(finding: Finding, law: Law, plant: UserPlant) -> str:
    if not law.constraint_options.output_limits:
        return OUTPUT_LIMITS_SUGGESTION
    if plant.instances is not None and not finding.is_nominal:
        return TUNE_SUGGESTION
    return "Tighten output_limits to leave a margin, or use a slower step response"


class _LargeSignalVerifier:
    """Holds what all candidates share: the setpoint range, the simulated plants and the planned steps."""

    def __init__(self, law: Law, plant: UserPlant, is_regulator: bool) -> None:
        self._is_regulator = is_regulator
        self._law = law
        self._plant = plant
        self._origin = law.origin[list(law.track)]
        self._is_unstable = has_growing_mode(plant.scaled.user_plant.discretise_matrices(law.dt)[0])
        self._branch_ends: list[list[BranchEnd]] | None = None
        if plant.nonlinear is not None:
            self._branch_ends = scan_setpoint_range(plant.nonlinear, law, plant.scaled.units)
        ends = self._branch_ends or [[BranchEnd(0.0, False, False)] * len(law.track)] * 2
        self._distances, is_bound, loses_margin = np.moveaxis(np.array(ends, float), 2, 0)
        self._is_bound, self._loses_margin = is_bound > 0, loses_margin > 0
        self._simulated_instances: dict[bytes, SimulatedPlant] = {}

    def compute_bounds(self, range_fraction: Array | float) -> Array:
        """Return the rows of lower and upper bounds on the references."""
        distances = range_fraction * self._distances
        # A branch that ends at a declared limit, or not at all, is bounded only if steps along it fail.
        is_bound = self._is_bound | (distances < self._distances)
        return self._origin + np.where(is_bound, distances, np.inf) * SIDE_SIGNS

    def tighten_safeguards(
        self, safeguards: Safeguards, finding: Finding, adjusts_headroom: bool
    ) -> Safeguards | None:
        """Return the safeguards that address ``finding``, or None if there are none."""
        violation = finding.limit_violation
        if adjusts_headroom and violation is not None and violation.output_index not in self._law.track:
            headroom = 1 - (1 - safeguards.headroom) / (1 + violation.percent / 100)
            if headroom <= MAX_HEADROOM:
                return safeguards._replace(headroom=headroom)
        distances = (np.array(finding.endpoints)[:, None] - self._origin) * SIDE_SIGNS
        allowed = safeguards.range_fraction * self._distances
        is_involved = (distances > RANGE_REDUCTION_FACTOR * allowed).any(axis=0) & (allowed > 0)
        # A step across the whole range may fail by its length alone, so the longer side is reduced first.
        is_involved &= allowed > RANGE_REDUCTION_FACTOR * np.where(is_involved, allowed, 0).max(axis=0)
        if is_involved.any() and (violation is None or finding.severity > GROSS_SEVERITY):
            factors = np.where(is_involved, RANGE_REDUCTION_FACTOR ** (1 if violation else 2), 1)
            return safeguards._replace(range_fraction=factors * safeguards.range_fraction)
        if violation is None and self._is_unstable and safeguards.input_fraction > MIN_INPUT_FRACTION:
            return safeguards._replace(input_fraction=INPUT_REDUCTION_FACTOR * safeguards.input_fraction)
        return None

    @cached_property
    def _nominal(self) -> SimulatedPlant:
        nonlinear = self._plant.nonlinear
        model = (
            self._plant.scaled.user_plant
            if nonlinear is None or self._branch_ends is None
            else nonlinear.simulation_model
        )
        return build_simulated_plant(model, self._law.dt)

    @cached_property
    def _settling_samples(self) -> int | None:
        """The loop's settling time in samples, or None if no large steps are to be simulated."""
        law, (scaled, instances, _) = self._law, self._plant
        nominal = scaled.user_plant.with_period(law.dt)
        models = (
            [nominal]
            if instances is None
            else (instance.linear.with_period(law.dt) for instance in instances.build_initial_instances())
        )
        if not needs_large_signal_check(law, models) and not np.isfinite(self.compute_bounds(1)).any():
            return None
        count = count_settling_samples(discretize_instance(nominal, law.dt), law)
        if instances is not None:
            if count is None:
                warn(UNCHECKED_LIMITS_MESSAGE)
            return count
        max_count = (
            MAX_DEFAULT_SETTLING_SAMPLES if self._nominal.is_compiled else MAX_CALLBACK_SETTLING_SAMPLES
        )
        return count if count is not None and count * law.input_count**2 <= max_count else None

    def _plan_steps(self, law: Law, sample_count: int) -> list[list[Step]]:
        """Return the steps, as deviations from the operating point."""
        nominal = discretize_instance(self._plant.scaled.user_plant.with_period(law.dt), law.dt)
        if self._is_regulator:
            return plan_regulator_steps(nominal, law, sample_count)
        plans = plan_large_steps(nominal, law, sample_count, self._plant.scaled.units.outputs)
        if self._branch_ends is None:
            return plans
        # Beyond the scanned equilibria the model may be undefined, so the steps stay within them.
        bounds = get_setpoint_limits(law) - self._origin
        distances = self._distances * np.where(self._loses_margin, 1, INTERIOR_STEP_FRACTION)
        lower, upper = np.minimum(distances, abs(bounds)) * SIDE_SIGNS
        plans = [
            [step._replace(setpoint=np.clip(step.setpoint, lower, upper)) for step in plan] for plan in plans
        ]
        if self._plant.scaled.user_plant.dependent_states:
            # A conserved norm excludes the corners of the range, so the steps stay in the axes' convex hull.
            plans = [[_shrink_to_hull(step, lower, upper) for step in plan] for plan in plans]
        for axis in np.eye(len(lower))[np.isfinite(bounds).any(axis=0)]:
            ends = np.where(np.isfinite(bounds), [lower, upper], 0) * axis
            plans += [[Step(first), Step(second), Step(0 * axis)] for first, second in (ends, ends[::-1])]
        return plans

    def verify_law(self, law: Law) -> list[Finding]:
        if (sample_count := self._settling_samples) is None:
            return []
        scaled, instances, _ = self._plant
        plans = self._plan_steps(law, sample_count)

        def simulate(case: StepCase) -> list[Finding]:
            return simulate_linear_design(law, case, sample_count, scaled.plant.output_labels).findings

        def build_sequences(x0: Array, y0: Array) -> list[StepSequence]:
            origin = y0[list(law.track)]
            return [
                StepSequence(x0, [step._replace(setpoint=origin + step.setpoint) for step in plan])
                for plan in plans
            ]

        sequences = build_sequences(scaled.user_plant.origin.x, scaled.user_plant.origin.y)
        findings = simulate(StepCase(NOMINAL_PLANT, self._nominal, sequences))
        is_compiled = self._nominal.is_compiled
        is_too_slow = not is_compiled and sample_count * law.input_count**2 > MAX_CALLBACK_SETTLING_SAMPLES
        if is_too_slow or any(item.severity > GROSS_SEVERITY for item in findings):
            return findings

        def compute_severity(instance: PlantInstance) -> float:
            model, key = get_description(instance.plant).simulation_model, instance.coordinates.tobytes()
            if key not in self._simulated_instances:
                self._simulated_instances[key] = build_simulated_plant(model, law.dt)
            name = f"the plant instance with {instance.description}"
            case = StepCase(
                name, self._simulated_instances[key], build_sequences(model.origin.x, model.origin.y)
            )
            result = simulate_linear_design(law, case, sample_count, scaled.plant.output_labels)
            findings.extend(result.findings)
            return result.limit_violation.percent

        if instances is not None:
            interior_count = INTERIOR_SAMPLES_PER_PARAMETER * instances.dimension if is_compiled else 0
            budget = len(instances.list_initial_coordinates()) + interior_count
            find_worst_instance(instances, compute_severity, budget)
        for case in list_gain_cases(self._nominal, sequences[-GAIN_CASE_SEQUENCE_COUNT:], instances):
            findings += simulate(case)
        return findings

    def warn_about_range(self, law: Law) -> None:
        """Warn if the setpoint limits exclude equilibria that the plant has."""
        is_reduced = not np.allclose(get_setpoint_limits(law), self.compute_bounds(1), rtol=1e-9, atol=0)
        if is_reduced or self._loses_margin.any():
            cause = "large steps fail" if is_reduced else f"the disk margin falls below {MIN_DISK_MARGIN:g}"
            limits = ", and ".join(describe_setpoint_limits(law, self._plant.scaled.plant.output_labels))
            warn(
                f"the controller {limits}, since beyond that {cause} on the nonlinear model. For a wider "
                "range use kind='nonlinear', or scheduled_controller on designs with check=False"
            )


def _shrink_to_hull(step: Step, lower: Array, upper: Array) -> Step:
    extents = np.where(step.setpoint < 0, lower, upper)
    fractions = step.setpoint / np.where(extents == 0, np.inf, extents)
    return step._replace(setpoint=step.setpoint / max(fractions.sum(), 1))
