"""Move the governed reference towards r, as far as a prediction finds admissible.

A *candidate* covers a fraction of the way from the verified reference to r. It is accepted if it violates no
constraint by more than the current trajectory does. The fraction doubles after a success and shrinks after a
failure. The derivatives of r have their own fraction and take priority over its value, so the trajectory
first matches the rate of a ramp and then closes the remaining distance.

Each sample takes a fixed maximum number of Newton iterations, and a prediction continues in the next sample.
This is safe because the current trajectory stays admissible in the meantime. A candidate that matches the
derivatives of r is tested with a *coasting* interval before it brakes. During that interval the governed
reference follows small changes in those derivatives without waiting for a prediction. These changes are held
apart as a *provisional* part, which is withdrawn unless another candidate is accepted in time.
"""

from enum import IntEnum
from functools import reduce
from math import ceil

import numpy as np

from ...tracing.graph import (
    Value,
    Values,
    apply_operation,
    clip,
    less,
    logical_not,
    make_vector,
    map_elementwise,
    maximum,
    minimum,
    select,
)
from ...tracing.program_builder import ProgramBuilder
from .constraint_prediction import (
    MAX_NEWTON_STEP,
    TIME_CONSTANTS_PER_SETTLING_TIME,
    ConstraintPredictor,
    PredictionStart,
    estimate_step_sizes,
)
from .derivative_attenuation import emit_attenuation
from .law_builder import LawBuilder
from .model import InversionDesign
from .reference_trajectory import (
    build_reference_transition,
    build_taylor_shift,
    change_reference,
    compute_braking_transition,
    select_by_index,
)

# The work of a sample is bounded by these rates of typical predictions.
PREDICTIONS_PER_SETTLING_TIME = 110
MAX_PREDICTIONS_PER_SAMPLE = 4
TYPICAL_ITERATIONS_PER_POINT = 2.1
COASTING_PREDICTION_COUNT = 2  # The coasting interval lasts for this many typical predictions.
MAX_PROVISIONAL_FRACTION = 0.25  # A fraction of the largest admissible step.
PREDICTIONS_PER_CHECK = 4  # The current trajectory is predicted again after this many predictions.
FRACTION_SHRINK_FACTOR = 1 / 3
# The next three are fractions of the largest admissible step. Below the first, the step changes by
# FINE_STEP_FACTOR instead, so that it recovers quickly after a long series of rejections.
FINE_STEP = 5e-3
MIN_STEP = 1e-6
ROLLBACK_STEP = 1e-2
FINE_STEP_FACTOR = 10
ROLLBACK_THRESHOLD = 2e-3  # Above this violation in steady state, the governed reference is moved back.
MIN_DERIVATIVE_FRACTION = 1e-4  # Its complement must differ from 1 in single precision.
# A jump of r by this fraction of its distance from the governed reference resets the step fraction to 1.
NEW_REFERENCE_THRESHOLD = 0.1
# Above this violation the current trajectory is replaced by a stop, if the stop has a smaller violation.
STOP_VIOLATION_THRESHOLD = 0.15
# A full step may cause this violation, so that a constraint that it does not affect cannot block it.
VIOLATION_TOLERANCE = 1e-4


class PredictionMode(IntEnum):
    """The trajectory that a prediction tests."""

    REFERENCE = 0
    CURRENT = 1
    STOP = 2
    ROLLBACK = 3  # A small step away from r.
    DERIVATIVES = 4  # The candidate without its change of value.
    OTHER_BRAKING_TIME = 5  # The same, with a neighbouring braking time.


class ReferenceUpdate:
    """Emits the code that updates the variables `governed` and `transient`."""

    def __init__(
        self,
        builder: LawBuilder,
        code: ProgramBuilder,
        design: InversionDesign,
        start: PredictionStart,
        governed: Values,
        transient: Values,
    ) -> None:
        self._builder, self._code, self._design, self._start = builder, code, design, start
        self._governed, self._transient = governed, transient
        self._predictor = ConstraintPredictor(design)
        self._relative_dt = design.dt / design.settling_time
        self._has_derivatives = len(governed) > 1
        iterations_per_prediction = self._predictor.point_count * (
            1 if self._predictor.is_solved_directly else TYPICAL_ITERATIONS_PER_POINT
        )
        predictions_per_sample = min(
            PREDICTIONS_PER_SETTLING_TIME * self._relative_dt, MAX_PREDICTIONS_PER_SAMPLE
        )
        self._iteration_count = ceil(predictions_per_sample * iterations_per_prediction)
        samples_per_prediction = iterations_per_prediction / self._iteration_count
        self._latency = int(samples_per_prediction)
        self._coasting_samples = ceil(COASTING_PREDICTION_COUNT * samples_per_prediction)
        self._states: dict[str, Value] = {}

    def emit(
        self, desired: Values, *, reference_change: Values, is_saturated: Value
    ) -> tuple[Values, dict[str, Value]]:
        """Move towards the variables `desired`. Return the next governed reference and the next states."""
        code, governed, transient = self._code, self._governed, self._transient
        if self._design.for_analysis or not self._predictor.constraint_count:
            updated = change_reference(governed, transient, desired - governed, self._relative_dt)
            code.assign_values(*zip((governed, transient), updated, strict=True))
            return self._build_braking_transition(0.0) @ governed, {}
        self._add_states()
        assert self._design.step_sizes is not None
        self._step_sizes = self._design.step_sizes
        (self._verified,) = code.store_values(governed - self._provisional)
        # A vehicle cannot follow a bend at all unless it keeps the reference's speed and curvature.
        if self._has_derivatives and not self._predictor.is_cruising:
            self._states |= emit_attenuation(
                self._builder,
                code,
                desired,
                is_infeasible=is_saturated + self._derivative_complement + less(self._fraction, 1),
                step_sizes=estimate_step_sizes(self._design),
                degrees=self._design.form.degrees,
                relative_dt=self._relative_dt,
            )

        # The step fraction from earlier samples is valid only while the reference changes little.
        jump_threshold = NEW_REFERENCE_THRESHOLD * abs(desired[0] - self._verified[0])
        is_new = sum(map_elementwise(less, jump_threshold, abs(reference_change)))
        # The first sample also solves for the initial equilibrium, so a spread prediction starts later.
        (may_search,) = code.store_values(self._fraction if self._latency else 1.0)
        code.assign_values(
            (self._fraction, select(is_new + logical_not(self._fraction), 1, self._fraction)),
            (self._is_feasible, select(is_saturated, 0, self._is_feasible)),
        )
        with code.emit_if(
            may_search * (self._is_running + is_saturated + abs(desired - self._verified).sum())
        ):
            self._emit_search(desired)

        target = self._verified.copy()
        if self._has_derivatives:
            orders = np.arange(1, len(governed))[:, None]
            bound = MAX_PROVISIONAL_FRACTION * self._step_sizes
            bound = bound * float(TIME_CONSTANTS_PER_SETTLING_TIME) ** orders
            deviation = map_elementwise(clip, desired[1:] - target[1:], -bound, bound)
            code.assign_values(
                (self._provisional[0], 0),
                (self._provisional[1:], map_elementwise(select, self._coasting_countdown, deviation, 0)),
            )
            target = target + self._provisional
        _, new_transient = change_reference(governed, transient, target - governed, self._relative_dt)
        code.assign_values((governed, target), (transient, new_transient))
        if not self._has_derivatives:
            return governed, self._states

        (transition,) = code.store_values(
            map_elementwise(
                select,
                self._coasting_countdown,
                build_taylor_shift(len(governed), self._relative_dt),
                self._build_braking_transition(self._braking_index),
            )
        )
        return transition @ governed, self._states | {
            "provisional_reference": transition @ self._provisional,
            "candidate_reference": transition @ self._candidate,
            "coasting_countdown": maximum(self._coasting_countdown - 1, 0.0),
        }

    def _add_state(self, name: str, *shape: int) -> Value:
        (self._states[name],) = self._code.store_values(self._builder.add_state(name, *shape))
        return self._states[name]

    def _add_states(self) -> None:
        def add_derivative_state(name: str, *shape: int) -> Value:
            return self._add_state(name, *shape) if self._has_derivatives else 0.0

        shape = self._governed.shape
        self._prediction = self._predictor.create_state(self._builder.graph, shape[0], len(self._transient))
        variables = self._states["prediction"] = make_vector(*self._prediction)
        self._code.assign_values((variables, self._builder.add_state("prediction", len(variables))))
        self._is_running = self._add_state("is_predicting")
        self._mode = self._add_state("prediction_mode")
        self._check_countdown = self._add_state("check_countdown")
        self._is_feasible = self._add_state("is_feasible")
        self._allowed_violations = self._add_state("allowed_violations", self._predictor.constraint_count)
        self._current_violation = self._add_state("current_violation")
        self._steady_violation = self._add_state("steady_violation")
        self._fraction = self._add_state("step_fraction")
        self._candidate = self._add_state("candidate_reference", *shape)
        self._candidate_fraction = self._add_state("candidate_fraction")
        self._provisional = add_derivative_state("provisional_reference", *shape)
        # This is 1 minus the fraction, so that the initial fraction is 1.
        self._derivative_complement = add_derivative_state("derivative_fraction_complement")
        self._coasting_countdown = add_derivative_state("coasting_countdown")
        self._braking_index = add_derivative_state("braking_time_index")
        self._other_braking_index = add_derivative_state("other_braking_time_index")

    def _build_braking_transition(self, braking_index: Value) -> Values:
        return build_reference_transition(
            len(self._governed), self._relative_dt, self._predictor.braking_times, braking_index
        )

    def _is_mode(self, mode: PredictionMode) -> Value:
        if mode >= PredictionMode.DERIVATIVES and not self._has_derivatives:
            return 0.0
        return apply_operation("equal", self._mode, mode)

    def _measure_distance(self, desired: Values) -> Value:
        """Return the distance to `desired` in largest admissible steps, which is at least MIN_STEP."""
        return reduce(maximum, abs(desired[0] - self._verified[0]) / self._step_sizes, MIN_STEP)

    def _emit_search(self, desired: Values) -> None:
        """Predict candidates until one reaches `desired` or this sample's iterations are used."""
        code = self._code
        (has_arrived,) = code.store_values(0)
        with code.emit_loop(self._iteration_count) as loop:
            with code.emit_if(logical_not(self._is_running)):
                self._emit_candidate(desired)
            exit_early = self._is_mode(PredictionMode.REFERENCE) * logical_not(sum(self._allowed_violations))
            has_ended, has_failed = self._predictor.emit_iteration(
                code, self._prediction, self._start, exit_early=exit_early
            )
            with code.emit_if(has_ended):
                self._emit_decision(desired, logical_not(has_failed), has_arrived)
            loop.should_continue = logical_not(has_arrived)

    def _emit_candidate(self, desired: Values) -> None:
        """Select the next candidate, and start its prediction."""
        code, verified = self._code, self._verified
        with code.emit_if(self._is_mode(PredictionMode.REFERENCE) * less(self._check_countdown, 0.5)):
            code.assign_values(
                (self._mode, select(self._is_feasible, PredictionMode.REFERENCE, PredictionMode.CURRENT)),
                (self._allowed_violations, 0),
                (self._check_countdown, PREDICTIONS_PER_CHECK),
                (self._is_feasible, 0),
            )
        is_reference, is_current, is_stop, is_rollback, _, is_other_braking = map(
            self._is_mode, PredictionMode
        )
        is_step = logical_not(is_current + is_stop + is_rollback)
        distance = self._measure_distance(desired)
        code.assign_values((self._fraction, maximum(self._fraction, MIN_STEP / distance)))
        fractions = np.full((len(verified), 1), is_step * (1 - self._derivative_complement), object)
        fractions[0] = select(is_rollback, -ROLLBACK_STEP / distance, is_reference * self._fraction)
        partial_step = verified + fractions * (desired - verified)
        candidate = map_elementwise(select, map_elementwise(less, fractions, 1), partial_step, desired)
        stop = np.zeros(verified.shape, object)
        stop[0] = self._governed[0] + self._transient[0]
        code.assign_values(
            (self._candidate, map_elementwise(select, is_stop, stop, candidate)),
            (self._candidate_fraction, fractions[0, 0]),
            (self._is_running, 1),
        )

        governed, transient = change_reference(
            self._governed, self._transient, self._candidate - self._governed, self._relative_dt
        )
        braking_index = select(is_other_braking, self._other_braking_index, self._braking_index)
        if self._has_derivatives:
            total_samples = self._latency + self._coasting_samples
            coasting_samples = select(
                is_step * logical_not(self._derivative_complement),
                total_samples,
                logical_not(is_stop) * self._coasting_countdown,
            )
            coasted = self._build_coasting_shift(total_samples, braking_index) @ governed
            governed = governed + coasting_samples / total_samples * (coasted - governed)
        self._predictor.emit_start(
            code,
            self._prediction,
            self._start,
            governed=governed,
            transient=transient,
            braking_index=braking_index,
        )

    def _build_coasting_shift(self, sample_count: int, braking_index: Value) -> Values:
        """Return the map from a table that coasts for `sample_count` to one that brakes from the start.

        Both have the same trajectory after the coasting interval.
        """
        order, duration = len(self._governed), sample_count * self._relative_dt
        shifts = [
            compute_braking_transition(order, -duration, braking_time) @ build_taylor_shift(order, duration)
            for braking_time in self._predictor.braking_times
        ]
        return select_by_index(shifts, braking_index)

    def _emit_decision(self, desired: Values, is_solvable: Value, has_arrived: Value) -> None:
        """Accept or reject the candidate, set the variable `has_arrived`, and select the next mode."""
        code, allowed, predictor = self._code, self._allowed_violations, self._predictor
        is_reference, is_current, is_stop, is_rollback, _, is_other_braking = map(
            self._is_mode, PredictionMode
        )
        violations, steady_violation, distance = code.store_values(
            predictor.compute_violations(self._prediction),
            predictor.compute_steady_violation(self._prediction),
            self._measure_distance(desired),
        )
        max_violation = reduce(maximum, violations)
        # The tolerance adds only to a real violation, or a slow ramp could accumulate it without bound.
        tolerance = VIOLATION_TOLERANCE * select(is_reference, self._candidate_fraction, 1)
        is_real = map_elementwise(less, 2 * VIOLATION_TOLERANCE, allowed)
        bounds = map_elementwise(
            select, is_real, allowed + tolerance, map_elementwise(maximum, allowed, tolerance)
        )
        is_admissible = logical_not(sum(map_elementwise(less, bounds, violations)) + is_current)
        is_admissible = is_admissible * select(is_rollback, less(steady_violation, self._steady_violation), 1)
        is_better = less(max_violation, self._current_violation - STOP_VIOLATION_THRESHOLD / 2)
        is_accepted, needs_slower_braking = code.store_values(
            is_solvable * select(is_stop, is_better, is_admissible),
            is_solvable * predictor.has_only_input_violations(violations, bounds),
        )
        with code.emit_if(is_accepted):
            code.assign_values(
                (self._verified, self._candidate), (self._is_feasible, logical_not(less(0, max_violation)))
            )
            if self._has_derivatives:
                is_matched = logical_not(is_stop + is_rollback + self._derivative_complement)
                braking_index = select(is_other_braking, self._other_braking_index, self._braking_index)
                code.assign_values(
                    (self._coasting_countdown, is_matched * self._coasting_samples),
                    (self._braking_index, braking_index),
                )
        with code.emit_if(is_current + (is_stop + is_rollback) * is_accepted):
            code.assign_values(
                (allowed, map_elementwise(select, is_solvable, map_elementwise(maximum, violations, 0.0), 0)),
                (self._current_violation, select(is_solvable, max_violation, MAX_NEWTON_STEP)),
                (self._steady_violation, steady_violation),
            )

        is_full_step = logical_not(less(self._candidate_fraction, 1) + self._derivative_complement)
        code.assign_values((has_arrived, is_reference * is_accepted * is_full_step))
        needs_stop = (
            is_current * less(STOP_VIOLATION_THRESHOLD, self._current_violation) * (not predictor.is_cruising)
        )
        needs_rollback = less(ROLLBACK_THRESHOLD, steady_violation) * less(ROLLBACK_STEP, distance)
        next_mode = select(is_current * needs_rollback, PredictionMode.ROLLBACK, PredictionMode.REFERENCE)
        next_mode, is_too_far = code.store_values(
            select(needs_stop, PredictionMode.STOP, next_mode), is_reference * logical_not(is_accepted)
        )
        if self._has_derivatives:
            self._emit_derivative_search(is_accepted, needs_slower_braking, next_mode, is_too_far)
        is_fine = less(self._fraction * distance, FINE_STEP)
        fraction = select(is_too_far, select(is_fine, 1 / FINE_STEP_FACTOR, FRACTION_SHRINK_FACTOR), 1)
        fraction = self._fraction * select(
            is_reference * is_accepted, select(is_fine, FINE_STEP_FACTOR, 2), fraction
        )
        code.assign_values(
            (self._fraction, minimum(fraction, 1.0)),
            (self._mode, next_mode),
            (self._check_countdown, select(has_arrived, 0, maximum(self._check_countdown - 1, 0.0))),
            (self._is_running, 0),
        )

    def _emit_derivative_search(
        self, is_accepted: Value, needs_slower_braking: Value, next_mode: Value, is_too_far: Value
    ) -> None:
        """Adapt the derivatives' fraction, and update the variables `next_mode` and `is_too_far`.

        A rejected candidate is tried again without its change of value, to find which part is at fault.
        """
        is_reference, _, _, _, is_derivatives, is_other_braking = map(self._is_mode, PredictionMode)
        is_retry, is_rejected = is_derivatives + is_other_braking, logical_not(is_accepted)
        has_motion = less(0, abs(self._candidate[1:]).sum() + abs(self._verified[1:]).sum())
        # Slower braking needs less input, and faster braking avoids the other constraints.
        last_index = len(self._predictor.braking_times) - 1
        neighbour = clip(self._braking_index + select(needs_slower_braking, -1, 1), 0, last_index)
        tries_other_braking = is_derivatives * is_rejected * (neighbour != self._braking_index)
        factor = select(is_retry * logical_not(tries_other_braking), FRACTION_SHRINK_FACTOR, 1)
        factor = select((is_reference + is_retry) * is_accepted, 2, factor)
        fraction = clip(factor * (1 - self._derivative_complement), MIN_DERIVATIVE_FRACTION, 1)
        mode = select(is_too_far * has_motion, PredictionMode.DERIVATIVES, next_mode)
        self._code.assign_values(
            (next_mode, select(tries_other_braking, PredictionMode.OTHER_BRAKING_TIME, mode)),
            (is_too_far, is_too_far * logical_not(has_motion) + is_retry * is_accepted),
            (self._derivative_complement, 1 - fraction),
            (self._other_braking_index, neighbour),
        )
