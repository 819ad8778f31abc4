"""Large-signal steps of a complete law on a plant, and the criteria that every design must meet in them.

Linear designs, nonlinear designs, baselines and `tune` differ only in the steps that they plan.
"""

from collections.abc import Iterator, Sequence
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from ..engine.law_operations import get_law_operations
from ..engine.memory_layout import MemoryLayout
from ..engine.program import Operation, OperationList
from ..formatting import format_numbers, format_single_line
from ..law.law import Law
from ..law.limit_violation import VIOLATION_WARNING_PERCENT, LimitViolation, compute_limit_violation
from ..plant.uncertainty.instances import PlantSet
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .findings import DIVERGED, NOMINAL_PLANT, Finding, list_default_gains
from .simulated_plants import SimulatedPlant

# Timeouts in settling times: for a whole step, and for y to follow once the governed reference has stopped.
STEP_TIMEOUT = 30
SETTLING_TIMEOUT = 4
STARTUP_DURATION = 2  # The settling times for which the first setpoint is the initial output.
# Fractions of the step size.
SETTLING_BAND = 0.02
MAX_STEP_OVERSHOOT = 0.1
MAX_STARTUP_TRANSIENT = 0.2
MIN_GOVERNOR_PROGRESS = 1e-3  # Per settling time; a slower governed reference counts as stopped.
DIVERGENCE_THRESHOLD = 10
MAX_CHATTER = 0.02  # The mean second difference of u, as a fraction of its range.
UNDECLARED_TOLERANCE = 3.0  # The factor on every limit for a plant that the user did not declare.
NO_VIOLATION = LimitViolation(0.0, 0, 0.0, 0.0)


class Step(NamedTuple):
    """A change to an absolute setpoint.

    With a ``duration`` in settling times, the setpoint may be unreachable and the step is interrupted, so
    only divergence and ``output_limits`` count. Without one, the outputs must also settle well.
    """

    setpoint: Array
    duration: int | None = None


class StepSequence(NamedTuple):
    """Successive steps from an equilibrium state. The law starts without knowing the equilibrium input."""

    initial_state: Array
    steps: Sequence[Step]
    # The tracked outputs at that state, without the round-off that would count as a tiny step.
    initial_setpoint: Array | None = None


class StepCase(NamedTuple):
    """A plant and its steps. ``input_gain`` multiplies the deviation of u from the law's operating point.

    With ``output_rates``, the plant and the steps are in a frame that moves at those rates, as a cruising
    vehicle does. The law receives y and r in the fixed frame.
    """

    name: str
    plant: SimulatedPlant
    sequences: Sequence[StepSequence]
    input_gain: float = 1.0
    is_declared: bool = True
    output_rates: Array | None = None


class CaseResult(NamedTuple):
    """The findings of a case, and its trajectory with one column for each finite sample."""

    findings: list[Finding]
    limit_violation: LimitViolation  # The worst one, even if it is tolerated; infinite after a divergence.
    states: Array
    inputs: Array


def list_gain_cases(
    plant: SimulatedPlant, sequences: Sequence[StepSequence], instances: PlantSet | None
) -> list[StepCase]:
    """Return the cases with the default actuator gain errors."""
    return [
        StepCase(name, plant, sequences, input_gain=gain, is_declared=False)
        for name, gain in list_default_gains(instances)
    ]


def simulate_case(
    law: Law,
    case: StepCase,
    settling_time: float,
    *,
    output_labels: Sequence[str],
    input_spans: Array | float = inf,
    tracking_tolerance: float = 1.0,
) -> CaseResult:
    """Simulate the sequences of ``case``, and return the criteria that they violate.

    ``input_spans`` are the widths of the input limits, against which chatter is measured.
    ``tracking_tolerance`` multiplies the limits of all criteria except divergence and ``output_limits``.
    """
    tolerance = 1.0 if case.is_declared else UNDECLARED_TOLERANCE
    loop = _StepLoop(law, case, settling_time, input_spans, tolerance * tracking_tolerance, output_labels)
    findings, worst_violation = [], NO_VIOLATION
    is_nominal = case.name == NOMINAL_PLANT
    with np.errstate(all="ignore"), suppress_warnings():
        for sequence in case.sequences:
            for setpoints, severities, y in loop.run_sequence(sequence):
                subject = f"a step from {format_numbers(setpoints[0])} to {format_numbers(setpoints[1])}"
                endpoints = (*setpoints, y[list(law.track), 0])
                findings += [
                    Finding(severity, f"{subject} {description}", case.name, is_nominal, None, endpoints)
                    for description, severity in severities.items()
                    if severity > 1
                ]
                violation = NO_VIOLATION
                if DIVERGED in severities.values():
                    violation = violation._replace(percent=inf)
                elif law.constraint_options.output_limits:
                    violation = compute_limit_violation(y, law)
                severity = violation.percent / (tolerance * VIOLATION_WARNING_PERCENT)
                if 1 < severity < inf:
                    description = f"{violation.describe(output_labels)} in {subject}"
                    findings.append(
                        Finding(severity, description, case.name, is_nominal, violation, endpoints)
                    )
                worst_violation = max(worst_violation, violation, key=lambda item: item.percent)
    states, inputs = loop.get_trajectory()
    if states.size and (replacement := case.plant.get_replacement(states, inputs)) is not None:
        return simulate_case(
            law,
            case._replace(plant=replacement),
            settling_time,
            output_labels=output_labels,
            input_spans=input_spans,
            tracking_tolerance=tracking_tolerance,
        )
    return CaseResult(findings, worst_violation, states, inputs)


class _StepLoop:
    """The closed loop of one case, advanced one settling time at a time."""

    def __init__(
        self,
        law: Law,
        case: StepCase,
        settling_time: float,
        input_spans: Array | float,
        tolerance: float,
        output_labels: Sequence[str],
    ) -> None:
        self._law = law
        self._track = list(law.track)
        self._interval_samples = max(ceil(settling_time / law.dt), 4)
        self._tracked_labels = np.array([format_single_line(output_labels[index]) for index in law.track])
        self._is_declared = case.is_declared
        self._input_spans = input_spans
        self._tolerance = tolerance
        self._output_rates = case.output_rates
        self._trajectory = [np.zeros((case.plant.state_count + law.input_count, 0))]
        plant, p = case.plant, law.measurement_count
        self._layout = layout = MemoryLayout(
            {
                "law": law.update.shape[1],
                "y": p,
                "x": plant.state_count,
                "u": law.input_count,
                "governed": len(law.track),
                "frame": 0 if case.output_rates is None else p,
                "workspace": plant.workspace_size,
            }
        )
        self._memory = layout.allocate_memory()

        applied = case.input_gain * layout.select_signal("law")[law.applied_slice]
        apply_input = Operation(
            applied + layout.build_constant_rows(law.equilibrium_input), layout.get_offset("u")
        )
        measured = layout.select_signal("y") - layout.build_constant_rows(law.origin[:p])
        governed = law.outputs.get("governed", law.get_signal("r")[: len(law.track)])
        advance_frame = []
        if case.output_rates is not None:
            frame, rates = layout.select_signal("frame"), case.output_rates
            r, m = layout.select_signal("law")[law.layout["r"]], len(law.track)
            measured = measured + frame
            governed = governed @ layout.select_signal("law") - frame[self._track]
            advance_frame = [
                Operation(frame + layout.build_constant_rows(law.dt * rates), layout.get_offset("frame")),
                Operation(
                    r[:m] + layout.build_constant_rows(law.dt * rates[self._track]), law.layout["r"].start
                ),
            ]
        # A plant with feedthrough has a delay, so its u is known before y is measured.
        measure = [apply_input, *plant.build_output(layout), Operation(measured, law.layout["y"].start)]
        step = get_law_operations(law)
        update = [apply_input, Operation(governed, layout.get_offset("governed"))]
        update_plant = plant.build_update(layout)
        self._measurement = OperationList(measure)
        self._startup = OperationList(
            [*measure, *step.stages[:-1], *update, *update_plant, step.update, *advance_frame]
        )
        self._running = OperationList(
            [*measure, *step.stages, *update, *update_plant, step.update, *advance_frame]
        )

    def get_trajectory(self) -> list[Array]:
        """Return x and u at the finite samples of all sequences so far."""
        trajectory = np.hstack(self._trajectory)
        return np.split(trajectory[:, np.isfinite(trajectory).all(axis=0)], [-self._law.input_count])

    def run_sequence(
        self, sequence: StepSequence
    ) -> Iterator[tuple[tuple[Array, Array], dict[str, float], Array]]:
        """Yield each step's start and target, the severity of each criterion by its description, and y."""
        start = self._start_at(sequence.initial_state)
        if sequence.initial_setpoint is not None:
            start = sequence.initial_setpoint
        startup_y: Array | None = self._simulate(STARTUP_DURATION)[0]
        setpoints = np.array([start, *(step.setpoint for step in sequence.steps)])
        for step in sequence.steps:
            if (step.setpoint == start).all():
                continue
            r = self._memory[self._law.layout["r"]]
            r[: len(start)] = step.setpoint - self._law.origin[self._track]
            if self._output_rates is not None:
                r[: len(start)] += self._memory[self._layout.slices["frame"]][self._track]
            if step.duration is None:
                origin = self._locate_start(start, step.setpoint) if startup_y is None else start
                severities, y = self._settle(origin, step.setpoint, startup_y)
            else:
                severities, y = self._hold(step, np.ptp(setpoints, axis=0))
            yield (start, step.setpoint), severities, y
            if DIVERGED in severities.values():
                return
            start, startup_y = step.setpoint, None

    def _locate_start(self, setpoint: Array, target: Array) -> Array:
        """Return the start of a step: the previous ``setpoint``, or y if it is not on the way to ``target``.

        After a timeout the outputs can be far from the previous setpoint, which is no fault of the next step.
        """
        y = self._memory[self._layout.slices["y"]][self._track]
        distance = abs(y - target)
        is_beyond = (y - target) * (setpoint - target) < 0
        is_displaced = distance > np.where(is_beyond, SETTLING_BAND, 1) * abs(setpoint - target)
        return np.where((setpoint != target) & is_displaced, y, setpoint)

    def _start_at(self, state: Array) -> Array:
        """Initialise the plant at ``state`` and the law from its output; return the tracked outputs."""
        law, slices = self._law, self._layout.slices
        self._memory = memory = self._layout.allocate_memory()
        memory[slices["x"]] = state
        self._measurement.run(memory, [], [], 0, 1)
        y = memory[slices["y"]].copy()
        e = law.origin.copy()
        e[: len(y) + len(self._track)] = np.r_[y, y[self._track]]
        if self._output_rates is not None:
            e[len(y) + len(self._track) :][: len(self._track)] = self._output_rates[self._track]
        memory[slices["law"]] = law.compute_initial_signals(e)
        if law.startup_samples:
            memory[law.layout["command"]] = law.get_startup_command(memory)
            self._startup.run(memory, [], [], 0, law.startup_samples)
        return y[self._track]

    def _simulate(self, interval_count: int) -> tuple[Array, Array]:
        """Return y and u over ``interval_count`` settling times. They are NaN after an overflow."""
        sample_count = interval_count * self._interval_samples
        y, x, u = (self._layout.slices[name] for name in ("y", "x", "u"))
        record = np.full((u.stop - y.start, sample_count), np.nan)
        if np.isfinite(self._memory).all():
            self._running.run(self._memory, [], [(y.start, record)], 0, sample_count)
        self._trajectory.append(record[x.start - y.start :])
        return record[: x.start - y.start], record[u.start - y.start :]

    def _hold(self, step: Step, spans: Array) -> tuple[dict[str, float], Array]:
        """Simulate for the step's duration, or until the outputs are stationary; return the severities and y.

        ``spans`` are the ranges of the sequence's setpoints.
        """
        outputs, is_stepped = [], spans > 0
        for _ in range(step.duration or 0):
            outputs.append(self._simulate(1)[0])
            errors = (outputs[-1][self._track] - step.setpoint[:, None])[is_stepped] / spans[is_stepped, None]
            if not abs(errors).max() < DIVERGENCE_THRESHOLD:
                return {"diverges": DIVERGED}, np.hstack(outputs)
            y = np.hstack(outputs)
            if (np.ptp(outputs[-1], axis=1) <= SETTLING_BAND * np.ptp(y, axis=1)).all():
                break
        return {}, np.hstack(outputs)

    def _settle(self, start: Array, target: Array, startup_y: Array | None) -> tuple[dict[str, float], Array]:
        """Simulate until the outputs settle or a timeout expires; return the severities and y."""
        track, is_stepped = self._track, target != start

        def normalise_error(tracked: Array) -> Array:
            """Return the error of the stepped outputs, which is -1 at ``start`` and 0 at ``target``."""
            return (tracked - target[:, None])[is_stepped] / (target - start)[is_stepped, None]

        def name_worst_output(errors: Array) -> str:
            return (
                f"in {self._tracked_labels[is_stepped][np.nan_to_num(errors, nan=inf).max(axis=1).argmax()]}"
            )

        outputs, stopped_count, remaining = [], 0, inf
        settling_timeout = min(SETTLING_TIMEOUT * self._tolerance, STEP_TIMEOUT / 2)
        for _ in range(STEP_TIMEOUT):
            y, u = self._simulate(1)
            outputs.append(y)
            error = abs(normalise_error(y[track]))
            if not error.max() < DIVERGENCE_THRESHOLD:
                return {f"diverges {name_worst_output(error)}": DIVERGED}, np.hstack(outputs)
            governed = self._memory[self._layout.slices["governed"]] + self._law.origin[track]
            previous, remaining = remaining, abs(normalise_error(governed[:, None])).max()
            is_moving = SETTLING_BAND / 2 < remaining < previous - MIN_GOVERNOR_PROGRESS
            stopped_count = 0 if is_moving else stopped_count + 1
            if error.max() < SETTLING_BAND / 2 or stopped_count > settling_timeout:
                break

        y, half = np.hstack(outputs), u.shape[1] // 2
        overshoot = normalise_error(y[track]).max()
        chatter = (abs(np.diff(u[:, half:], 2)).mean(axis=1) / self._input_spans).max()
        ratios = {
            f"overshoots by {overshoot:.0%} {name_worst_output(normalise_error(y[track]))}": overshoot
            / MAX_STEP_OVERSHOOT,
            f"leaves u chattering by {chatter:.0%} of its range": chatter / MAX_CHATTER,
        }
        if stopped_count > settling_timeout and remaining > SETTLING_BAND:
            # The steps are planned for the declared plants, so another plant may be unable to reach them.
            if self._is_declared:
                description = f"is stopped by the governor {remaining:.0%} short {name_worst_output(error)}"
                ratios[description] = remaining / SETTLING_BAND
        elif stopped_count > settling_timeout:
            final_error = error[:, half:].max()
            description = (
                f"still has an error of {final_error:.0%} {name_worst_output(error)} after {len(outputs)} "
                "settling times"
            )
            ratios[description] = final_error / SETTLING_BAND
        if startup_y is not None:
            deviations = abs(normalise_error(startup_y[track]) + 1)
            transient = deviations.max()
            description = f"is preceded by a start-up transient of {transient:.0%} of its size"
            description += f" {name_worst_output(deviations)}"
            ratios[description] = transient / MAX_STARTUP_TRANSIENT
        return {description: ratio / self._tolerance for description, ratio in ratios.items()}, y
