"""The large-signal steps on which a linear design is verified.

The governor predicts with the nominal model. A plant instance with more inertia then draws more current than
predicted, which no linear metric shows. So the complete law is simulated with setpoint changes of several
times the nearest limit, and with reversals during the transfer.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from ..engine.time_invariant_loop import simulate_from_equilibrium
from ..law.box_saturation import create_unbounded_box
from ..law.law import Law
from ..law.limit_violation import LimitViolation
from ..law.loop import SampledPlant, has_growing_mode
from ..law.responses import compute_unit_step_metrics, simulate_free_response
from ..plant.model import LinearModel
from ..type_aliases import Array
from .simulated_plants import build_simulated_plant
from .step_simulation import CaseResult, Step, StepCase, StepSequence, simulate_case

# Pairs of a setpoint, in multiples of the step that reaches the nearest limit, and its duration in settling
# times. The last step continues until the outputs have settled.
SETPOINT_SEQUENCE = ((2, 3), (-2, 4), (10, 6), (-10, 2), (10, 2), (-10, 8), (0, None))
# The linear loop's own step response is verified separately, so in large steps only gross errors count.
TRACKING_TOLERANCE = 10
MAX_SETTLING_SAMPLES = 100_000  # Loops that settle more slowly are not checked.
SATURATING_MAGNITUDE = 1e30
# The weight of a transient peak of u, relative to its steady-state value, in sizing a saturating step.
TRANSIENT_PEAK_WEIGHT = 0.1
# A regulator returns from an equilibrium that needs this fraction of the input. With the smaller weight, that
# equilibrium is far away on a plant with integrators.
REGULATOR_STEP_FRACTION, REGULATOR_PEAK_WEIGHT = 0.5, 0.01
NEGLIGIBLE_STEP_RESPONSE = 1e-9  # A smaller scaled step response is round-off.
# The largest setpoint of a wrapped angle, in revolutions, such that a reversal keeps its direction.
MAX_WRAPPED_STEP_FRACTION = 0.24
OUTPUT_LIMITS_SUGGESTION = "Specify output_limits within which the plant is recoverable, or widen limits"
UNCHECKED_LIMITS_MESSAGE = (
    "the limits were not checked in large-signal steps, "
    f"since a step does not settle within {MAX_SETTLING_SAMPLES} "
    "samples; increase dt, or simulate the largest expected setpoint changes"
)


def discretize_instance(model: LinearModel, dt: float) -> SampledPlant:
    """Discretise ``model``, without the round-off entries of its feedthrough."""
    return SampledPlant(*model.discretise_matrices(dt), model.C, model.D * model.feedthrough)


def needs_large_signal_check(law: Law, models: Iterable[LinearModel]) -> bool:
    """Return whether large steps can violate a limit or diverge; saturation only slows a stable plant."""
    if law.constraint_options.output_limits:
        return True
    if not (law.is_limited or law.constraint_options.rate_limit) or "governed" not in law.outputs:
        return False
    return any(has_growing_mode(model.discretise_matrices(law.dt)[0]) for model in models)


def count_settling_samples(plant: SampledPlant, law: Law) -> int | None:
    """Return the linear loop's longest settling time in samples; None beyond `MAX_SETTLING_SAMPLES`."""
    linear = law.unconstrained
    for sample_count in MAX_SETTLING_SAMPLES // 10 ** np.arange(3, -1, -1):
        with np.errstate(all="ignore"):
            settling_count = (
                compute_unit_step_metrics(
                    plant, linear, linear.regions[0], 2 * sample_count * law.dt
                ).settling.max()
                / law.dt
            )
        if settling_count <= sample_count:
            return max(math.ceil(settling_count), 10)
    return None


def plan_large_steps(plant: SampledPlant, law: Law, sample_count: int, scales: Array) -> list[list[Step]]:
    """Return step sequences on each tracked output and on all together, relative to the operating point.

    ``sample_count`` is the loop's settling time in samples, and ``scales`` are the outputs' typical sizes.
    """
    if law.constraint_options.output_limits:
        step_sizes = _compute_output_limit_steps(plant, law, sample_count, scales)
    else:
        step_sizes = _compute_saturating_steps(plant, law, sample_count, TRANSIENT_PEAK_WEIGHT)
    directions = [np.diag(step_sizes)[index] for index in np.flatnonzero(step_sizes)]
    if len(directions) > 1:
        directions += [step_sizes, step_sizes * (-1) ** np.arange(len(step_sizes))]
    periods = np.array([law.constraint_options.wrap.get(output, np.inf) for output in law.track])
    max_setpoint = MAX_WRAPPED_STEP_FRACTION * periods
    return [
        [
            Step(np.clip(multiple * direction, -max_setpoint, max_setpoint), duration)
            for multiple, duration in SETPOINT_SEQUENCE
        ]
        for direction in directions
    ]


def plan_regulator_steps(plant: SampledPlant, law: Law, sample_count: int) -> list[list[Step]]:
    """Return, for each tracked output, a step to a distant equilibrium and the return from it."""
    step_sizes = _compute_saturating_steps(plant, law, sample_count, REGULATOR_PEAK_WEIGHT)
    periods = np.array([law.constraint_options.wrap.get(output, np.inf) for output in law.track])
    step_sizes = np.minimum(REGULATOR_STEP_FRACTION * step_sizes, MAX_WRAPPED_STEP_FRACTION * periods)
    return [[Step(step), Step(0 * step)] for step in np.diag(step_sizes)[step_sizes > 0]]


def simulate_linear_design(
    law: Law, case: StepCase, sample_count: int, output_labels: Sequence[str]
) -> CaseResult:
    return simulate_case(
        law, case, sample_count * law.dt, output_labels=output_labels, tracking_tolerance=TRACKING_TOLERANCE
    )


def simulate_worst_violation(
    model: LinearModel, law: Law, sample_count: int, scales: Array
) -> LimitViolation:
    """Return the worst violation of ``output_limits`` in the planned steps; infinite on divergence."""
    x0, _, y0 = model.origin
    sequences = [
        StepSequence(x0, [step._replace(setpoint=y0[list(law.track)] + step.setpoint) for step in plan])
        for plan in plan_large_steps(discretize_instance(model, law.dt), law, sample_count, scales)
    ]
    case = StepCase(model.name, build_simulated_plant(model, law.dt), sequences)
    return simulate_linear_design(law, case, sample_count, model.output_labels).limit_violation


def describe_violation(violation: LimitViolation, model: LinearModel) -> str:
    return "the plant diverges" if violation.percent == np.inf else violation.describe(model.output_labels)


def _compute_output_limit_steps(plant: SampledPlant, law: Law, sample_count: int, scales: Array) -> Array:
    """Return the step on each reference whose linear response reaches an output limit, or 0."""
    linear, track, identity = law.unconstrained, list(law.track), np.eye(len(law.track))
    initial_states = np.vstack([np.zeros((len(plant.Phi), len(track))), identity])
    with np.errstate(all="ignore"):
        y = simulate_free_response(
            plant, linear, linear.regions[0], 2 * sample_count * law.dt, initial_states, identity, identity
        ).y
    peaks, step_sizes = np.nan_to_num(abs(y).max(axis=-1)), np.full(len(track), np.inf)
    for (output, bounds), reference in product(
        law.constraint_options.output_limits.items(), range(len(track))
    ):
        slacks = [abs(bound - law.origin[output]) for bound in bounds]
        slack = min((slack for slack in slacks if 0 < slack < np.inf), default=scales[output])
        if peaks[output, reference] > NEGLIGIBLE_STEP_RESPONSE * scales[output] / scales[track[reference]]:
            step_sizes[reference] = min(step_sizes[reference], slack / peaks[output, reference])
    return np.where(np.isfinite(step_sizes), step_sizes, 0)


def _compute_saturating_steps(plant: SampledPlant, law: Law, sample_count: int, peak_weight: float) -> Array:
    """Return the step on each reference that saturates an input or its rate, or 0 if none does."""
    linear = law.unconstrained.with_limit(create_unbounded_box(law.input_count))
    limit = linear.limit_element if law.limits is None else law.limits.build_element(law.equilibrium_input)
    max_changes = law.dt * np.array(law.constraint_options.rate_limit or np.inf)
    step_sizes, saturated_input = np.zeros(len(law.track)), np.empty(law.input_count)
    for index in range(len(step_sizes)):
        r = np.zeros((linear.reference_count, 2 * sample_count))
        r[index] = 1
        with np.errstate(all="ignore"):
            u = np.nan_to_num(simulate_from_equilibrium(plant, linear, r)[1])
            sizes = list(max_changes / (peak_weight * abs(np.diff(u)).max(axis=1)))
        required_input = np.maximum(abs(u[:, -1]), peak_weight * abs(u).max(axis=1))
        # Saturating a very large input reveals the bounds.
        for magnitude in (-SATURATING_MAGNITUDE, SATURATING_MAGNITUDE):
            limit.apply(magnitude * required_input, saturated_input)
            clipped = abs(saturated_input) < abs(magnitude * required_input) / 2
            sizes += list(abs(saturated_input[clipped]) / required_input[clipped])
        step_sizes[index] = min((size for size in sizes if 0 < size < np.inf), default=0)
    return step_sizes
