"""Build the complete law from its parts and its constraint options.

Each step augments the law so far, and is skipped unless an option requires it. `law.signals` describes the
signals that each step adds.

========================= =========================== ========================================================
Step                      Requires                    Reason for its position
========================= =========================== ========================================================
assembly
lock-up protection        the closed loop             later steps copy the saturation element
dropout observer          a model-free estimator      the initialisation solves for its state
bumpless transfer         a reference model           the initialisation solves for its offset
initialisation            the plant's equilibria      it requires a law that is still linear
trajectory initialisation the initialisation          it also requires a linear law
feedforward               the initialisation          the limits and the governor must include its input
reference governor        model_state, model_error,   it predicts the demand before saturation, and reads the
                          feedback                    clipped amount from the command
allocation, saturation    the demand                  a rate limit must approach a value within the limits
rate limit                the saturated demand        no later stage may change the command
angle wrapping            the equilibrium start       it shifts all earlier states at the wrap boundary
derivative weights        a reference model           every earlier step must read the same weighted reference
speed confirmation        trajectory initialisation   it corrects all earlier states at the second sample
preview                                               every earlier step reads the present reference
========================= =========================== ========================================================
"""

from dataclasses import replace

import numpy as np

from ...errors import DesignError
from ...plant.scaling.scaled_plant import ScaledPlant
from ...plant.scaling.units import Units
from ...plant.tracking.internal_model import Tracking
from ...plant.uncertainty.instances import PlantSet
from ...type_aliases import Array
from ..assembly.assembly import LawComponents, assemble_law
from ..assembly.derivative_weighting import with_derivative_weights, with_preview
from ..assembly.disturbance_feedforward import DisturbanceFeedforward, design_disturbance_feedforward
from ..assembly.dropout_prediction import with_dropout_observer
from ..assembly.initialization import PlantEquilibria, compute_loop_equilibria, with_initialization
from ..assembly.reference_model import SampledModel, compute_model_response_time
from ..assembly.trajectory_initialization import with_speed_confirmation, with_trajectory_initialization
from ..assembly.trajectory_timing import design_trajectory_timing
from ..constraint_options import ConstraintOptions
from ..law import Law
from ..loop import discretize_plant
from .angle_wrapping import with_angle_wrapping
from .bumpless_transfer import with_bumpless_transfer
from .control_allocation import AllocationMatrices, design_allocation, with_control_allocation
from .coupled_limits import with_lockup_protection
from .feedforward import with_feedforward
from .governor.actuator_reserve import compute_planning_gain
from .governor.assembly import with_governor
from .governor.prediction import GovernorProblem
from .governor.steady_state_target import compute_null_space_input
from .rate_limit import with_last_command, with_limited_demand, with_rate_limit


def build_complete_law(
    parts: LawComponents,
    options: ConstraintOptions,
    scaled: ScaledPlant,
    tracking: Tracking,
    *,
    reads_state: bool = False,
    check_limits: bool = True,
    instances: PlantSet | None = None,
    input_fraction: float = 1.0,
    is_regulator: bool = False,
) -> Law:
    """Return the assembled law with its initialisation and constraints.

    ``check_limits=True`` tests for saturation lock-up, and requires a stable loop. `instances`
    supplies the declared actuator gains of an uncertain plant, and `input_fraction` reduces the input with
    which the governor plans. `is_regulator` marks a law whose references are to be removed.
    """
    model, units, feedthrough = parts.model, parts.units, bool(scaled.D.any())
    law = replace(assemble_law(parts), constraint_options=options, reads_state=reads_state)
    plant, equilibria = discretize_plant(scaled, law.dt, reads_state), None
    if tracking.outputs and tracking.frequencies[0] == 0:
        equilibria = compute_loop_equilibria(*scaled.by_actuator, units, plant, law)

    # A constant governed reference is not a safe fallback for a ramp or a sine, so those have no governor.
    is_bounded = law.is_limited or bool(options.output_limits)
    is_governed = (
        model is not None and tracking.is_integrator_only and (is_bounded or bool(options.rate_limit))
    )
    allocation, null_space_input = None, np.zeros((law.input_count, 0))
    if model is not None and equilibria is not None and is_governed and is_bounded:
        allocation, null_space_input = _select_allocation(law, model, equilibria, units)
    if check_limits and allocation is None:
        law = with_lockup_protection(plant, law, couple=model is not None)
    feedforward_model = None
    if options.feedforward:
        feedforward_model = design_disturbance_feedforward(
            replace(law, track=()) if is_regulator else law, scaled
        )
    if parts.dropout_bandwidth is not None:
        law = with_dropout_observer(law, scaled, parts.dropout_bandwidth)

    core = with_initialization(law, equilibria, feedthrough)
    if model is None:
        return with_constraints(_with_optional_feedforward(core, feedforward_model, scaled))

    mean_time = compute_model_response_time(model, law.track)
    if law.input_count > len(law.track):
        reallocates = allocation is not None or (null_space_input.size > 0 and law.is_limited)
        law = with_initialization(
            with_bumpless_transfer(law, mean_time), equilibria, feedthrough, reallocates
        )
    else:
        law = core
    unmeasured_speed = None
    if options.reference_order:
        law, unmeasured_speed = with_trajectory_initialization(law, plant, units, mean_time, feedthrough)
    feedforward_core = _with_optional_feedforward(core, feedforward_model, scaled)
    law = replace(
        feedforward_core if law is core else _with_optional_feedforward(law, feedforward_model, scaled),
        core=feedforward_core,
    )
    if is_governed:
        bounded_combinations = None if allocation is None else allocation.equilibrium_effect
        law = with_governor(
            GovernorProblem(
                law=law,
                plant=plant,
                model=model,
                units=units,
                mean_time=mean_time,
                null_space_input=null_space_input,
                bounded_combinations=bounded_combinations,
                input_gain=input_fraction * compute_planning_gain(model, instances),
            )
        )
    if allocation is None:
        law = with_constraints(law)
    else:
        law = _with_optional_wrapping(
            _with_optional_rate_limit(with_control_allocation(law, allocation.G, units))
        )

    # A model that has ramps or sines in its prefilter extrapolates r without the derivatives.
    preview_time = 0.0
    if options.reference_order and tracking.is_integrator_only:
        timing = design_trajectory_timing(law, model, mean_time)
        law, preview_time = with_derivative_weights(law, timing, units), timing.preview
    if unmeasured_speed is not None:
        law = with_speed_confirmation(law, unmeasured_speed, units)
    return with_preview(law, preview_time)


def _select_allocation(
    law: Law, model: SampledModel, equilibria: PlantEquilibria, units: Units
) -> tuple[AllocationMatrices | None, Array]:
    """Return the direct allocation if it is safe, and otherwise the null-space inputs that the governor
    allocates.
    """
    allocation = design_allocation(law, model, equilibria, units)
    if allocation is None:
        return None, compute_null_space_input(model, law.track)
    return allocation, np.zeros((law.input_count, 0))


def _with_optional_feedforward(
    law: Law, feedforward_model: DisturbanceFeedforward | None, scaled: ScaledPlant
) -> Law:
    return law if feedforward_model is None else with_feedforward(law, feedforward_model, scaled)


def with_constraints(law: Law) -> Law:
    """Return `law` with the constraints that require no reference model."""
    if law.constraint_options.rate_limit and law.is_limited:
        law = with_limited_demand(law)
    return _with_optional_wrapping(_with_optional_rate_limit(law))


def _with_optional_rate_limit(law: Law) -> Law:
    rates = law.constraint_options.rate_limit
    if rates or (law.startup_samples and law.track):
        law = with_last_command(law)
    return with_rate_limit(law, law.dt * np.array(rates)) if rates else law


def _with_optional_wrapping(law: Law) -> Law:
    return with_angle_wrapping(law, law.constraint_options.wrap) if law.constraint_options.wrap else law


def check_constraint_options(
    options: ConstraintOptions, scaled: ScaledPlant, tracking: Tracking, suggestion: str = ""
) -> None:
    """Raise `DesignError` for unsupported options. `suggestion` is for a law without a reference model."""
    if options.reference_order and not tracking.outputs:
        raise DesignError(
            f"reference_order={options.reference_order} requires tracked outputs; specify track=[...]"
        )
    if options.reference_order and tracking.frequencies[0]:
        raise DesignError(
            f"reference_order={options.reference_order} requires integral action to track polynomials; "
            "add 0 to frequencies"
        )
    if options.preview and not tracking.is_integrator_only:
        raise DesignError(
            f"preview={options.preview} would shift the phase of the ramps and sines of frequencies; omit "
            "one of the two"
        )
    if not options.output_limits:
        return
    prefix = "output_limits are enforced by a reference governor"
    if not tracking.outputs:
        raise DesignError(f"{prefix}, but this controller has no reference; specify track=[...]")
    if not tracking.is_integrator_only:
        raise DesignError(
            f"{prefix}, which cannot track the ramps and sines of frequencies; omit one of the two"
        )
    if suggestion:
        raise DesignError(
            f"{prefix}, which requires a reference model, and this controller has none; {suggestion}"
        )
    for index in options.output_limits:
        if not (scaled.minimal.C[index].any() or scaled.D[index].any()):
            raise DesignError(
                f"no input affects {scaled.plant.output_labels[index]!r}; remove it from output_limits"
            )
