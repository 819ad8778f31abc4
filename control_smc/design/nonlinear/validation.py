"""Validate the controller options that apply to the nonlinear plant, and collect the design data."""

from math import ceil
from typing import NamedTuple

import numpy as np

from ...arguments import broadcast_to_channels, order_limits_by_label
from ...errors import DesignError
from ...formatting import format_single_line
from ...law.constraint_options import ConstraintOptions, SignalLabels, parse_constraint_options
from ...law.estimators.kalman import NoiseCovariances
from ...law.estimators.kalman_filter import KalmanFilter, parse_filter_covariances
from ...law.inversion.model import InversionDesign, discretise_linearisation
from ...law.inversion.steady_motion import compute_cruise_rates
from ...law.law import Law
from ...law.limits import Bounds, parse_actuator_options
from ...law.norm_saturation import NormLimit
from ...plant.traced import LINEAR_DESIGN_SUGGESTION, TracedPlant
from ...type_aliases import Array
from .request import NonlinearRequest
from .structure import InversionStructure
from .verification import MAX_SUBSTEP_COUNT

MAX_DELAY = 20  # In samples. The law integrates the model over each of them.
MAX_SIMULATION_SUBSTEP_COUNT = 1000  # Integration steps of the full model per sample, during verification.


class InversionOptions(NamedTuple):
    """The user's options that apply to the plant and not to the chains, before validation."""

    limits: object
    rate_limit: object
    output_limits: object
    wrap: object
    reference_order: object
    estimate: object
    check: bool
    estimator: KalmanFilter | None = None


def build_design(
    request: NonlinearRequest, structure: InversionStructure, linear_law: Law, options: InversionOptions
) -> InversionDesign:
    dt = linear_law.dt
    if linear_law.delay > MAX_DELAY:
        raise DesignError(
            f"delay is {linear_law.delay} samples, but kind='nonlinear' supports at most {MAX_DELAY}; "
            f"increase dt, or {LINEAR_DESIGN_SUGGESTION}"
        )
    constraints = parse_constraint_options(
        SignalLabels(request.inputs, request.outputs),
        rate_limit=options.rate_limit,
        output_limits=options.output_limits,
        wrap=options.wrap,
        reference_order=options.reference_order,
    )
    plant = structure.form.plant
    lower, upper, norm_limit = parse_input_bounds(request, plant, options)
    for index, (low, high) in constraints.output_limits.items():
        if not low <= plant.y0[index] <= high:
            raise DesignError(
                f"output_limits bounds {format_single_line(request.outputs[index])} to [{low:g}, {high:g}], "
                f"but it is {plant.y0[index]:g} at the operating point; specify an operating_point within "
                "the bounds"
            )
    _validate_cruise(request, plant, constraints)
    spectral_radius = abs(np.linalg.eigvals(plant.matrices[0])).max()
    full_spectral_radius = abs(np.linalg.eigvals(structure.model.matrices[0])).max()
    if spectral_radius * dt > MAX_SUBSTEP_COUNT or full_spectral_radius * dt > MAX_SIMULATION_SUBSTEP_COUNT:
        raise DesignError(
            f"the model has a mode at {full_spectral_radius:.3g} rad/{request.description.timing.time_unit}, "
            f"which is too fast to integrate with dt={dt:g}; replace that state by its steady-state value, "
            f"decrease dt, or {LINEAR_DESIGN_SUGGESTION}"
        )
    input_ranges = np.where(np.isfinite(upper - lower), upper - lower, abs(plant.u0))
    return InversionDesign(
        model=structure.model,
        form=structure.form,
        sensors=structure.sensors,
        feedback_rows=structure.feedback_rows,
        retained_dynamics=structure.retained_dynamics,
        lead_time=structure.lead_time,
        noise=None
        if options.estimator is None
        else _parse_noise(request, options.estimator, structure.form.input_directions[1]),
        settling_time=request.settling_time,
        dt=dt,
        delay=linear_law.delay,
        lower=lower,
        upper=upper,
        input_effect=abs(plant.matrices[2] @ discretise_linearisation(plant, dt)[1]) @ input_ranges,
        norm_limit=norm_limit,
        constraints=constraints,
        reference_bounds=np.outer([-np.inf, np.inf], np.ones(len(request.track))),
        substep_count=max(ceil(spectral_radius * dt), 1),
    )


def parse_input_bounds(
    request: NonlinearRequest, plant: TracedPlant, options: InversionOptions
) -> tuple[Array, Array, float | None]:
    """Return the lower and upper bounds of u, and the bound of its norm."""
    m = len(request.inputs)
    limits = parse_actuator_options(order_limits_by_label(options.limits, request.inputs), 0, plant.u0).limits
    lower, upper = plant.saturation
    norm_limit = None
    if isinstance(limits, Bounds) and type(limits) is Bounds:
        lower = np.maximum(lower, broadcast_to_channels(limits.lower, m, "limits"))
        upper = np.minimum(upper, broadcast_to_channels(limits.upper, m, "limits"))
    elif isinstance(limits, NormLimit):
        norm_limit = limits.radius
        lower, upper = np.maximum(lower, -norm_limit), np.minimum(upper, norm_limit)
    elif limits is not None:
        raise DesignError(
            f"limits is a {type(limits).__name__}, but kind='nonlinear' supports only a box or a NormLimit; "
            "pass one that lies inside it"
        )
    return lower, upper, norm_limit


def _validate_cruise(request: NonlinearRequest, plant: TracedPlant, constraints: ConstraintOptions) -> None:
    """Reject the options that conflict with tracked outputs that drift at the operating point."""
    rates = compute_cruise_rates(plant, range(len(plant.h)))
    if not rates[list(request.track)].any():
        return
    for index in np.flatnonzero(rates):
        drift = f"{format_single_line(request.outputs[index])} changes at the rate {rates[index]:g}"
        if index in request.track and not constraints.reference_order:
            raise DesignError(
                f"{drift} at the operating point, so it must follow a trajectory; pass reference_order=2, or "
                "track its rate instead"
            )
        if index in constraints.output_limits:
            raise DesignError(
                f"{drift} at the operating point, so a cruise would cross its output_limits; omit that "
                "limit, and keep the reference within it"
            )


def _parse_noise(
    request: NonlinearRequest, estimator: KalmanFilter, to_directions: Array
) -> NoiseCovariances:
    """Return the covariances, with those of the input disturbance mapped by `to_directions`."""
    if estimator.band is not None:
        raise DesignError(
            "estimator has a band, but kind='nonlinear' runs a single extended Kalman filter; omit band "
            "and outside"
        )
    state_labels = request.description.source.state_labels
    noise = parse_filter_covariances(
        estimator, states=state_labels, inputs=request.inputs, outputs=request.outputs
    )
    if not any(covariance.any() for covariance in (noise.process, noise.inputs, *noise.drifts)):
        raise DesignError(
            "estimator has only measurement_noise, so it would ignore the measurements; specify step_noise, "
            "input_noise or process_noise"
        )
    return noise._replace(drifts=tuple(to_directions @ drift @ to_directions.T for drift in noise.drifts))
