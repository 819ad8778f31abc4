"""Add the governor to a law, which then reads the governed reference instead of r."""

import numpy as np

from ....type_aliases import Array
from ...assembly.reference_model import compute_dc_gain, is_unstable
from ...augmentation import LawAugmentation
from ...element import Stage
from ...law import Law
from .admissible_set import AdmissibleSet, compute_admissible_set
from .command_lags import build_lagged_prediction
from .derivative_governor import build_derivative_update
from .disturbance_compensation import build_correction_updates, build_rollback_updates
from .prediction import (
    GovernorPrediction,
    GovernorProblem,
    GovernorUpdate,
    compute_decay_factor,
    stack_model_reference,
    sum_command_lags,
)
from .scalar_governor import build_scalar_update
from .steady_state_target import build_target_updates
from .vector_governor import build_holding_updates, build_vector_update

# Time constant of the low-pass filters that estimate the input disturbance and the output bias, in mean
# response times.
DISTURBANCE_FILTER_TIME = 0.5
# Time constant with which g is reduced by the clipped input, in mean response times.
BACK_CALCULATION_TIME = 0.25
TRANSLATION_TOLERANCE = 1e-12  # Smaller relative effects of a translation are round-off.
# These entries of z are states. The others are computed at each sample.
STATE_ENTRIES = (
    "steady_disturbance",
    "output_bias",
    "previous_input",
    "filtered_input",
    "corrective_input",
    "derivative_states",
    "g",
    "command_lags",
    "attenuation",
)
type Signals = dict[str, Array]


def with_governor(problem: GovernorProblem) -> Law:
    """Return the law with the governor's updates as stages before its own. The inner law reads::

    r       = [g; sum(derivative_states)]
    demand += null_space_input g_null + corrective_input
    """
    law, units = problem.law, problem.units
    prediction = build_lagged_prediction(problem)
    admissible = compute_admissible_set(problem, prediction)
    if admissible is None:
        return law
    updates = _build_updates(problem, prediction, admissible)
    states = {name: len(prediction.z[name]) for name in STATE_ENTRIES}
    states["allocation_offset"] = 0 if problem.bounded_combinations is None else len(problem.model.Phi)
    states |= {f"{update.name}_memory": update.memory_size for update in updates if update.memory_size}
    sizes = {update.name: update.writes.shape[1] + update.memory_size for update in updates}
    augmentation = LawAugmentation(law, states, before=sizes)

    argument, stages, memories = _build_state_vector(problem, prediction, augmentation), {}, {}
    # The elements compute in plain floats, so they see a large position only relative to g.
    shift = _find_translation(problem, prediction, admissible) @ argument
    argument = argument - shift
    for update in updates:
        rows, memory_name = update.reads @ argument, f"{update.name}_memory"
        value, memories[memory_name] = np.split(augmentation.new[update.name], [update.writes.shape[1]])
        if update.memory_size:
            rows = np.vstack([rows, augmentation.new[memory_name]])
        stages[update.name] = Stage(rows, update.element, is_constraint=True)
        argument = update.apply_result(prediction, argument, value)
    argument = argument + shift
    z = {name: rows @ argument for name, rows in prediction.z.items()}

    g, g_null = np.split(z["g"], [len(law.track)])
    reference = stack_model_reference(g, z["derivative_states"])
    reference = reference * np.resize(units.outputs[list(law.track)], len(reference))[:, None]
    augmentation.substitute_signal(
        "r", np.vstack([reference, augmentation.get_signal("r")[len(reference) :]]), at_start=False
    )
    corrective_input = np.eye(law.input_count, len(z["corrective_input"])) @ z["corrective_input"]
    demand = augmentation.demand + units.unscale_input_rows(
        problem.null_space_input @ g_null + corrective_input
    )

    predicted = {name: prediction.z[name] @ prediction.A @ argument for name in STATE_ENTRIES}
    return augmentation.build_law(
        update=predicted | memories | _compute_measured_updates(problem, augmentation, z, predicted, demand),
        initial=_compute_initial_state(problem, augmentation),
        stages=stages,
        demand=demand,
        outputs={"governed": reference[: len(g)]},
    )


def _compute_measured_updates(
    problem: GovernorProblem, augmentation: LawAugmentation, z: Signals, predicted: Signals, demand: Array
) -> Signals:
    """Return the next values of the states that depend on the measurement and the command.

    With b for the feedback's part of the command::

        disturbance+    = disturbance + (b - disturbance) / DISTURBANCE_FILTER_TIME, and likewise the bias
        previous_input+ = command - b
        back_off        = steady_gain (command - demand + corrective_input) / BACK_CALCULATION_TIME
        g+              = predicted g + back_off, which is subtracted from the slowest command lag

    Without this back-calculation, g would lead a saturated model, and would consume the slack that the
    corrective input creates. It delays a setpoint change without changing its final value. That matters in a
    schedule, whose inactive local controllers are always clipped. An unstable plant omits the corrective
    input: with a weak actuator it overshoots when g returns, which would sustain an oscillation at the limit.
    """
    law, model, units, mean_time = problem.law, problem.model, problem.units, problem.mean_time
    command = units.scale_input_rows(augmentation.get_signal("command"))
    clipped = command - units.scale_input_rows(demand)
    reallocated, next_offset = _compute_reallocated_input(
        problem, augmentation.new["allocation_offset"], clipped
    )
    b, filter_pole = (
        augmentation.get_output("feedback") + reallocated,
        compute_decay_factor(DISTURBANCE_FILTER_TIME * mean_time),
    )

    channel_count = len(z["g"])
    input_deficit = clipped
    if not is_unstable(model):
        input_deficit = clipped + np.eye(law.input_count, len(z["corrective_input"])) @ z["corrective_input"]
    to_g = np.eye(channel_count, len(law.track)) @ compute_dc_gain(model, law.track)
    back_off = (1 - compute_decay_factor(BACK_CALCULATION_TIME * mean_time)) * to_g @ input_deficit
    to_slowest_lag = np.eye(len(z["command_lags"]))[:, -channel_count:]
    return {
        "steady_disturbance": filter_pole * z["steady_disturbance"]
        + (1 - filter_pole) * _compute_disturbance(problem, b, z["filtered_input"]),
        "output_bias": filter_pole * z["output_bias"] + (1 - filter_pole) * z["output_error"],
        "previous_input": (command - b)[: len(z["previous_input"])],
        "g": predicted["g"] + back_off,
        "command_lags": predicted["command_lags"] - to_slowest_lag @ back_off,
        "allocation_offset": next_offset,
    }


def _compute_disturbance(problem: GovernorProblem, feedback: Array, filtered_input: Array) -> Array:
    """Return the feedback's input, minus the part that the weakest actuator would explain."""
    excess_gain = 1 / problem.input_gain[:, None] - 1
    return feedback - excess_gain * np.eye(len(feedback), len(filtered_input)) @ filtered_input


def _compute_initial_state(problem: GovernorProblem, augmentation: LawAugmentation) -> Signals:
    """Return the initial state: g equals y, and the command lags are zero."""
    law, units, b = problem.law, problem.units, augmentation.get_output("feedback")
    y = units.scale_output_rows(augmentation.get_signal("y"))[list(law.track)]
    command = units.scale_input_rows(augmentation.get_signal("command"))
    filtered_input = (command - b)[: len(augmentation.new["filtered_input"])]
    initial = {
        "steady_disturbance": _compute_disturbance(problem, b, filtered_input),
        "filtered_input": filtered_input,
        "output_bias": augmentation.get_output("model_error")[list(law.constraint_options.output_limits)],
        "previous_input": (command - b)[: len(augmentation.new["previous_input"])],
        "g": np.eye(len(augmentation.new["g"]), len(y)) @ y,
    }
    if law.get_size("initial_derivatives"):  # The fastest derivative state takes the plant's initial motion.
        initial["derivative_states"] = np.eye(
            len(augmentation.new["derivative_states"]), law.get_size("initial_derivatives")
        ) @ augmentation.get_signal("initial_derivatives")
    return initial


def _find_translation(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> Array:
    """Return the projection of z onto the equilibria, parametrised by g, that no constraint depends on.

    They exist for an output that integrates and has no limit. Subtracting them changes no decision.
    """
    size, model_indices = len(prediction.A), prediction.get_indices("x", "prefilter")
    change = prediction.A - np.eye(size)
    constraint_rows = np.vstack([admissible.transient.rows, admissible.steady_state.rows])
    projection = np.zeros((size, size))
    for index in prediction.get_indices("g")[: len(problem.law.track)]:
        direction = np.eye(size)[index]
        direction[model_indices] = np.linalg.lstsq(change[:, model_indices], -change[:, index])[0]
        if all(
            abs(rows @ direction).max(initial=0) <= TRANSLATION_TOLERANCE * abs(rows).max(initial=0)
            for rows in (change, constraint_rows)
        ):
            projection[:, index] = np.where(abs(direction) > TRANSLATION_TOLERANCE, direction, 0)
    return projection


def _build_updates(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> list[GovernorUpdate]:
    design = problem, prediction, admissible
    return [
        *build_holding_updates(*design),
        *([build_derivative_update(*design)] if problem.law.constraint_options.reference_order else []),
        *build_target_updates(*design),
        build_scalar_update(*design) if prediction.channel_count == 1 else build_vector_update(*design),
        *build_correction_updates(*design),
        *build_rollback_updates(*design),
    ]


def _build_state_vector(
    problem: GovernorProblem, prediction: GovernorPrediction, augmentation: LawAugmentation
) -> Array:
    """Return z at the start of a sample, as rows on the law's signals."""
    law, units, new = problem.law, problem.units, augmentation.new
    tracked_count, order_count = len(law.track), law.constraint_options.reference_order + 1
    r = units.scale_output_rows(
        augmentation.get_signal("r")[: tracked_count * order_count], law.track * order_count
    )
    x, prefilter = np.split(augmentation.get_output("model_state"), [len(problem.model.Phi)])
    accepted = new["g"] + sum_command_lags(new["command_lags"], prediction.channel_count)
    z = {name: new[name] for name in STATE_ENTRIES} | {
        "x": x - np.eye(len(x), len(new["allocation_offset"])) @ new["allocation_offset"],
        "prefilter": prefilter,
        "remainder": np.eye(len(accepted), tracked_count) @ (r[:tracked_count] - accepted[:tracked_count]),
        "derivatives": r[tracked_count:],
        "output_error": augmentation.get_output("model_error")[list(law.constraint_options.output_limits)],
    }
    if law.get_size("transfer_offset"):
        z["transfer_offset"] = units.scale_input_rows(augmentation.get_signal("transfer_offset"))
    # The other entries start at zero, and an update computes them.
    return np.vstack([z.get(name, np.zeros((len(rows), x.shape[1]))) for name, rows in prediction.z.items()])


def _compute_reallocated_input(
    problem: GovernorProblem, state_offset: Array, clipped: Array
) -> tuple[Array, Array]:
    """Return the input that control allocation redistributes, with the model's feedback, and the next offset.

    The prediction assumes the model's fixed allocation. It therefore treats that input as a disturbance, and
    subtracts its effect from the model's state: ``offset+ = (Phi - Gamma K) offset + Gamma reallocated``.
    """
    if problem.bounded_combinations is None:
        return 0 * clipped, state_offset
    model, gain = problem.model, compute_dc_gain(problem.model, problem.law.track)
    effort = clipped - np.linalg.pinv(gain) @ gain @ clipped - model.K @ state_offset
    return effort, model.Phi @ state_offset + model.Gamma @ effort
