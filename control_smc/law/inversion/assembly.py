"""Assemble one law from an `InversionDesign` and a linear law for the integrator chains.

======== ===================================================================================================
Stage    Result
======== ===================================================================================================
observe  The state and parameter estimates, and the state predicted across the delay.
govern   A planned trajectory that follows r within the limits, and the chains' error from it.
...      The linear law's stages, which regulate that error to 0.
invert   The u that makes each chain's highest derivative equal the planned one plus the linear law's output.
predict  The observer's state at the next sample.
command  The inverse's u, saturated again to remove round-off.
======== ===================================================================================================
"""

from dataclasses import fields, replace

import numpy as np

from ...tracing.graph import Values, make_vector
from ...tracing.program_builder import ProgramBuilder
from ..constraint_options import ConstraintOptions
from ..element import Stage
from ..law import Initialization, Law
from ..limits import Bounds
from ..norm_saturation import NormLimit
from .governor import InverseStates, add_governor_stage
from .inverse import add_inverse_stage, solve_equilibrium
from .law import InvertingLaw
from .law_builder import LawBuilder, SymbolLayout
from .linearisation import Lineariser, ParameterRange
from .model import InversionDesign
from .observer import InitialStates, StateEstimate, add_observer_stage, add_prediction_stage, create_observer
from .program_element import ProgramElement
from .quaternions import align_quaternions
from .steady_gains import build_observer_model
from .steady_motion import compute_cruise_rates, has_drift


def build_inverting_law(design: InversionDesign, linear_law: Law, lineariser: Lineariser) -> InvertingLaw:
    """Return the law, with `lineariser` from `build_lineariser` for the same arguments."""
    plant = design.form.plant
    law = _assemble_law(design, linear_law)
    inverting_law = InvertingLaw(
        **{field.name: getattr(law, field.name) for field in fields(law)},
        lineariser=lineariser,
        has_drift=has_drift(plant, design.form.track),
    )
    return replace(inverting_law, core=inverting_law.linearise_at(plant.y0, plant.u0, {}))


def build_lineariser(design: InversionDesign, linear_law: Law) -> Lineariser:
    """Return the law without constraints, which is much cheaper to assemble and has the same margins."""
    plant, constraints = design.form.plant, design.constraints
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(plant.u)))
    design = replace(
        design,
        lower=unbounded[0],
        upper=unbounded[1],
        norm_limit=None,
        constraints=ConstraintOptions(wrap=constraints.wrap, reference_order=constraints.reference_order),
        reference_bounds=np.outer([-np.inf, np.inf], np.ones(len(design.form.track))),
        for_analysis=True,
    )
    return Lineariser(
        _assemble_law(design, linear_law),
        {name: ParameterRange(*values) for name, values in plant.estimated.items()},
        build_observer_model(create_observer(design)),
        compute_cruise_rates(plant, design.form.track),
    )


def _assemble_law(design: InversionDesign, linear_law: Law) -> Law:
    form, constraints = design.form, design.constraints
    plant, graph = form.plant, form.plant.graph
    builder = LawBuilder(graph)
    m, p, chain_count = len(plant.u), len(plant.h), len(form.track)
    origin = np.r_[plant.y0, plant.y0[list(form.track)], np.zeros(chain_count * constraints.reference_order)]
    input_deviations = graph.create_symbols(len(origin))
    queue = graph.create_symbols(design.delay, m)
    feedback = graph.create_symbols(chain_count)
    command, actuator_error = graph.create_symbols(2, m)
    y, r = np.split(input_deviations + origin, [p])

    linear_state = builder.add_state("linear", linear_law.order)
    initial = InitialStates(
        builder.add_state("estimate", len(design.model.x)),
        builder.add_state("last_command", m),
        builder.add_state("started_at_equilibrium"),
    )
    last_actuator_error = builder.add_state("previous_actuator_error", m)
    inverse_states = InverseStates(
        builder.add_state("extension", len(form.extension)),
        builder.add_state("inverse_solution", chain_count),
        initial.u + plant.u0,
        builder.add_state("transient", max(form.degrees) + 1, chain_count),
        builder.add_state("chain_disturbance", chain_count),
        builder.add_state("was_saturated"),
    )
    observer = create_observer(design)
    estimate = add_observer_stage(
        builder, observer, initial, y=y, queue=queue, actuator_error=last_actuator_error
    )
    plan = add_governor_stage(
        builder, design, estimate, inverse_states, r=r, actuator_error=last_actuator_error
    )
    initial_feedback = _add_bumpless_transfer_stage(builder, design, initial, estimate, plan.inverse_states)
    demand = add_inverse_stage(builder, design, estimate, plan, feedback=feedback)
    applied_input = (queue[0] if design.delay else demand) + plant.u0
    prediction = add_prediction_stage(builder, observer, estimate, applied_input)
    builder.next_states |= {"last_command": command, "previous_actuator_error": actuator_error}

    linear_stage_outputs = graph.create_symbols(linear_law.layout["command"].start - linear_law.order)
    stage_outputs = {name: stage.outputs for name, stage in builder.stages.items()}
    final_stage_outputs = {
        "linear_stages": linear_stage_outputs,
        "linear_output": feedback,
        "invert": stage_outputs.pop("invert"),
        "predict": stage_outputs.pop("predict"),
        "command": command,
    }
    layout = SymbolLayout(
        builder.states
        | {"queue": queue}
        | stage_outputs
        | final_stage_outputs
        | {"y": input_deviations[:p], "r": input_deviations[p:], "actuator_error": actuator_error}
    )
    select_rows = layout.select_rows
    slices = layout.slices | {"w": slice(0, layout.slices["queue"].start)}

    # This matrix maps the whole law's signals to the linear law's, whose reference and actuator error are 0.
    to_linear = np.zeros((linear_law.update.shape[1], slices["actuator_error"].stop))
    state_per_feedback = linear_law.initialization.at_equilibrium[:, linear_law.layout["command"]]
    to_linear[: linear_law.order] = select_rows(linear_state) + state_per_feedback @ select_rows(
        initial_feedback
    )
    to_linear[linear_law.order : linear_law.layout["command"].stop] = select_rows(
        linear_stage_outputs, feedback
    )
    to_linear[linear_law.layout["y"]] = select_rows(plan.error)

    stages = [
        Stage(select_rows(stage.inputs), stage.element, is_constraint=True)
        for stage in builder.stages.values()
    ]
    stages[-2:-2] = [stage.with_rows(stage.rows @ to_linear) for stage in linear_law.stages]
    limits = Bounds(design.lower, design.upper) if design.norm_limit is None else NormLimit(design.norm_limit)
    stages.append(Stage(select_rows(demand), limits.build_element(plant.u0), is_constraint=True))
    update = select_rows(*[builder.next_states.get(name, state) for name, state in builder.states.items()])
    update[slices["linear"]] = (
        linear_law.to_recursion().transition @ to_linear[: linear_law.external_slice.stop]
    )

    outputs = {"predicted_y": select_rows(prediction), "governed": select_rows(plan.governed_reference)}
    if plant.estimated:
        range_widths = [[high - low] for low, _, high in plant.estimated.values()]
        outputs["parameters"] = np.array(range_widths) * select_rows(estimate.theta)
    if constraints.wrap:
        outputs["target"] = select_rows(plan.unwrapped_reference)
    if linear_law.sliding is not None:
        outputs["sliding"] = linear_law.sliding @ to_linear
    law = Law(
        layout={name: span for name, span in slices.items() if span.stop > span.start or name == "queue"},
        stages=tuple(stages),
        update=update,
        initialization=_build_initialization(design, layout, input_deviations[:p], command),
        dt=design.dt,
        origin=origin,
        equilibrium_input=plant.u0,
        outputs=outputs,
        constraint_options=constraints,
        track=form.track,
    )
    return replace(law, limits=limits if law.is_limited else None)


def _add_bumpless_transfer_stage(
    builder: LawBuilder,
    design: InversionDesign,
    initial: InitialStates,
    estimate: StateEstimate,
    inverse_states: InverseStates,
) -> Values:
    """Return the linear law's output that reproduces the initial input, or 0 after the first sample."""
    form, code = design.form, ProgramBuilder(builder.graph)
    (initial_feedback,) = code.store_values(np.zeros(len(form.W)))
    with code.emit_if(estimate.is_first_sample * initial.is_at_equilibrium):
        X = make_vector(estimate.x, inverse_states.extension)
        code.assign_values(
            (initial_feedback, form.evaluate_at(form.top, X, inverse_states.W, estimate.theta, estimate.bias))
        )
    return builder.add_stage("bumpless_transfer", code, initial_feedback)[0]


def _build_initialization(
    design: InversionDesign, layout: SymbolLayout, y: Values, command: Values
) -> Initialization:
    """Initialise the law at the model's equilibrium for y.

    One stage solves for that equilibrium. It writes the input to the command's slice, and the state and the
    constant 1 just before that slice.
    """
    plant, slices = design.form.plant, layout.slices
    signal_count = slices["actuator_error"].stop
    code = ProgramBuilder(plant.graph)
    x, u = solve_equilibrium(code, design, align_quaternions(design.quaternions, y + plant.y0, plant.y0))
    element = ProgramElement.from_program(
        "find_equilibrium", code.build_program(x - plant.x0, 1.0, u - plant.u0)
    )
    output_slice = slice(slices["command"].start - len(x) - 1, slices["command"].stop)
    state_and_one = np.eye(len(x) + 1, signal_count, k=output_slice.start)

    from_measurement = np.zeros((slices["queue"].stop, signal_count))
    from_measurement[slices["estimate"]][design.is_slow] = state_and_one[:-1]
    from_measurement[slices["last_command"]] = layout.select_rows(command)
    from_measurement[slices["queue"]] = np.tile(layout.select_rows(command), (design.delay, 1))
    from_equilibrium = from_measurement.copy()
    from_equilibrium[slices["started_at_equilibrium"]] = state_and_one[-1]
    stage = Stage(layout.select_rows(code.inputs), element, is_constraint=True)
    return Initialization(from_measurement, from_equilibrium, ((stage, output_slice),))
