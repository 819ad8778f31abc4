"""LQ baselines, built on the same law as the sliding mode controllers so that they get the same options."""

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ..arguments import order_weight_by_label, parse_array, parse_integer, parse_weight_matrix
from ..blas_threads import limit_blas_threads
from ..blocks.block import Baseline, to_port_labels, validate_name
from ..blocks.state_feedback import build_state_feedback
from ..design.diagnostics import warn_about_noise_band, warn_about_slow_integrators
from ..design.findings import report_findings
from ..design.large_signal_verification import UserPlant, get_nonlinear_description
from ..design.law_factory import build_verified_law
from ..design.margin_verification import verify_loop
from ..errors import DesignError
from ..formatting import format_numbers
from ..law.assembly.assembly import Feedback, LawComponents, assemble_law
from ..law.constraint_options import OutputLimits, SignalLabels, Wrap, parse_constraint_options
from ..law.constraints.pipeline import check_constraint_options
from ..law.estimators.covariances import compute_baseline_covariances
from ..law.estimators.estimator import Estimator
from ..law.estimators.kalman import KalmanModel
from ..law.estimators.kalman_filter import KalmanFilter, build_kalman_estimator, validate_filter
from ..law.limits import ActuatorOptions, LimitsLike, parse_actuator_options
from ..law.loop import discretize_plant
from ..numerics.delta_operator import convert_to_delta_form
from ..numerics.discretization import discretise_zero_order_hold
from ..numerics.matrix_equations import solve_riccati
from ..plant.description import System, get_linear_model
from ..plant.sampling.period import validate_period
from ..plant.scaling.negligible_channels import warn_of_negligible_channels
from ..plant.scaling.scaled_plant import ScaledPlant, scale_plant
from ..plant.structure.preconditions import require_stabilisable
from ..plant.tracking.internal_model import Tracking
from ..plant.tracking.tracked_outputs import validate_tracking
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..progress import show_progress
from ..surface.regulator import get_estimator_structure
from ..surface.request import build_state_weight, has_integrator_weights
from ..surface.user_reference_model import ReferenceModel, validate_reference_model
from ..type_aliases import Array, Channels
from .reference_model import REFERENCE_MODEL_HINT, with_reference_model

BASELINE_KINDS = ("lqr", "lqg", "lqi", "lqg-dob")


@limit_blas_threads()
@show_progress("designing the baseline")
def lqr_baseline(
    sys: System,
    dt: float | None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    *,
    kind: str = "lqr",
    track: Channels | None = None,
    limits: LimitsLike | None = None,
    delay: int | None = None,
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    disturbance_noise: ArrayLike | None = None,
    disturbance_order: int = 1,
    name: str | None = None,
    frequencies: ArrayLike | None = None,
    estimator: KalmanFilter | None = None,
    reference_model: ReferenceModel | None = None,
    rate_limit: ArrayLike | None = None,
    output_limits: OutputLimits | None = None,
    wrap: Wrap | None = None,
    reference_order: int = 0,
    feedforward: Channels | None = None,
    preview: bool | float = False,
    governor: bool = False,
) -> ct.NonlinearIOSystem:
    """A discrete LQ controller that minimises the sum of ``x'Qx + u'Ru`` over the samples.

    Parameters
    ----------
    sys : Plant or system
    dt : float
        The sampling period; None takes a discrete plant's own, and a whole multiple of that will do too.
    Q, R : array_like, optional
        A matrix, its diagonal or a scalar; identities by default. Q may go on to weight the integrators.
    kind : {"lqr", "lqg", "lqi", "lqg-dob"}
        "lqr" reads the exact state, free of noise. The others read y through a current-form Kalman filter
        whose estimate starts at the first measurement. "lqi" adds integral action on the tracked outputs.
        "lqg-dob" also estimates the matched disturbance and cancels it.
    track : sequence of int or str, optional
        As in `output_sliding_surface`, for any kind but "lqr". "lqi" tracks all outputs by default.
    limits, delay
        As in `sliding_mode_controller`, with the same anti-windup and prediction.
    process_noise, measurement_noise, disturbance_noise : array_like, optional
        Covariances in one sample: of noise on the states, of noise on y, and of the change in the
        disturbance. Omitted ones are scaled to the plant and to ``measurement_noise`` so that the filter
        is a few times faster than the plant, or follows a disturbance within about ten samples if that is
        faster still.
    disturbance_order : int
        1 models the disturbance as a random walk, 2 its slope, and so on to 4.
    name : str, optional
    frequencies : array_like, optional
        As in `output_sliding_surface`.
    estimator : KalmanFilter, optional
        Replaces the covariances and the order. It can model steps and ramps together, and have a band.
    reference_model, rate_limit, output_limits, wrap, reference_order, feedforward, preview
        As in `sliding_mode_controller`. ``output_limits`` need a ``reference_model``. For "lqr", ``wrap``
        names states.
    governor : bool
        Give a regulator with ``limits`` or ``rate_limit`` a reference governor although Q or R is specified.
        With the default weights it always has one.

    Returns
    -------
    StateSpace or NonlinearIOSystem
        "lqr" without limits, delay or an operating point is a static gain ``D = -K``. The others start up and
        saturate, and have ``to_ss``, ``initial_state`` and ``stepper`` like a sliding mode controller.

    Raises
    ------
    DesignError
        If an argument is invalid or does not apply to the kind, or a Riccati equation has no stable solution.

    Warns
    -----
    DesignWarning
        If the disk margin is under 0.15, the limits can lock up, or Q barely weights the integrators.

    See Also
    --------
    matched_baseline, classical_baseline, compare, control.dlqr

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.lqr_baseline(smc.examples.aircraft(), 0.01, kind="lqg-dob").input_labels
    ['roll_rate', 'yaw_rate', 'bank_angle']
    """
    if not isinstance(kind, str) or kind not in BASELINE_KINDS:
        raise DesignError(f"kind is {kind!r}; expected one of {BASELINE_KINDS}")
    order = parse_integer(disturbance_order, "disturbance_order", 1, 4)
    if kind != "lqg-dob" and (disturbance_noise is not None or order > 1):
        raise DesignError(
            f"kind {kind!r} has no disturbance model; use kind='lqg-dob', or omit disturbance_noise and "
            "disturbance_order"
        )
    if kind == "lqr" and any(option is not None for option in (track, process_noise, measurement_noise)):
        raise DesignError("kind 'lqr' has no integrators or filter; use 'lqi' to track, or 'lqg' for noise")
    noises = (process_noise, measurement_noise, disturbance_noise)
    kalman = validate_filter(estimator)
    if kalman is not None:
        if order > 1 or any(noise is not None for noise in noises):
            raise DesignError("estimator replaces the covariances and disturbance_order; omit them")
        if kind == "lqr" or bool(kalman.order) != (kind == "lqg-dob"):
            raise DesignError(
                f"kind={kind!r} does not match the estimator: one with step_noise or ramp_noise needs "
                "kind='lqg-dob', and any other needs 'lqg' or 'lqi'"
            )
    plant = get_linear_model(sys)
    dt = validate_period(plant, dt, multiple=True)
    scaled = scale_plant(plant.with_period(dt))
    require_stabilisable(scaled, from_outputs=kind != "lqr")
    warn_of_negligible_channels(plant)
    Q = order_weight_by_label(Q, plant.state_labels, "Q", allow_extra_labels=True)
    R = order_weight_by_label(R, plant.input_labels, "R")
    noises = (
        order_weight_by_label(process_noise, plant.state_labels, "process_noise"),
        order_weight_by_label(measurement_noise, plant.output_labels, "measurement_noise"),
        order_weight_by_label(disturbance_noise, plant.input_labels, "disturbance_noise"),
    )
    tracking = validate_tracking(
        scaled, range(len(plant.C)) if kind == "lqi" and track is None else track, frequencies
    )
    tracking.check_period(dt)
    actuator = parse_actuator_options(limits, delay, plant.origin.u, kind != "lqr" and bool(plant.D.any()))
    user_model = validate_reference_model(reference_model, tracking.outputs)
    labels = to_port_labels(plant.state_labels) if kind == "lqr" else plant.output_labels
    constraints = parse_constraint_options(
        SignalLabels(plant.input_labels, labels, plant.disturbance_labels),
        rate_limit=rate_limit,
        output_limits=output_limits,
        wrap=wrap,
        reference_order=reference_order,
        feedforward=feedforward,
        preview=preview,
    )
    check_constraint_options(
        constraints,
        scaled,
        tracking,
        "" if user_model or constraints.reference_order else REFERENCE_MODEL_HINT,
    )

    parts = build_lq_components(scaled, dt, kind, Q, R, tracking, actuator, kalman or (order, *noises))
    law, sampled = assemble_law(parts), discretize_plant(scaled, dt, kind == "lqr")
    parts = with_reference_model(parts, scaled, tracking, user_model, constraints.reference_order)
    report_findings(
        verify_loop(sampled, law, get_plant_set(sys)),
        "Change the ratio of Q to R, or the filter's covariances, or let tune search them",
        check=False,
    )
    if not has_integrator_weights(parse_array(1 if Q is None else Q, "Q"), len(plant.A), tracking):
        warn_about_slow_integrators(scaled, tracking, _compute_lq_gain(scaled, dt, Q, R, tracking)[1])
    if kalman is not None and kalman.band is not None:
        warn_about_noise_band(build_kalman_estimator(kalman, scaled, scaled.units.scale_time(dt)))
    # A fully specified baseline gets no setpoint limits, and a regulator's governor only on request.
    is_default = Q is None and R is None
    is_governed_regulator = (is_default or governor) and not tracking.outputs
    law = build_verified_law(
        parts,
        constraints,
        UserPlant(scaled, get_plant_set(sys), get_nonlinear_description(sys) if is_default else None),
        tracking,
        has_user_model=user_model is not None,
        regulator_gain=_compute_lq_gain(scaled, dt, Q, R, tracking)[0] if is_governed_regulator else None,
        reads_state=kind == "lqr",
    )
    if (
        kind == "lqr"
        and not law.is_limited
        and not law.delay
        and plant.point is None
        and not constraints.to_keywords()
    ):
        return build_state_feedback(
            law.linearize(), dt, list(labels), list(plant.input_labels), validate_name(name)
        )
    design_options = {"Q": 1 if Q is None else Q, "R": 1 if R is None else R, "frequencies": frequencies}
    design_options |= dict(
        zip(("process_noise", "measurement_noise", "disturbance_noise"), noises, strict=True)
    )
    description = [
        f"{option} = {format_numbers(parse_array(value, option).ravel(), 36)}"
        for option, value in design_options.items()
        if value is not None
    ]
    if kalman is not None:
        description.append(f"estimator {kalman}")
    elif kind == "lqg-dob":
        description.append(f"disturbance_order = {order}")
    return Baseline(law, labels, plant.input_labels, name, scaled, f"{kind} baseline", description)


def build_lq_components(
    scaled: ScaledPlant,
    dt: float,
    kind: str,
    Q: object,
    R: object,
    tracking: Tracking,
    actuator: ActuatorOptions,
    kalman: KalmanFilter | tuple[int, object, object, object],
    cached_estimator: Estimator | None = None,
) -> LawComponents:
    """Return the law's components for validated options.

    `kalman` is the user's filter, or a disturbance order and three covariances. `cached_estimator` is that
    filter's estimator, if the caller has already built it.
    """
    units, point, period = scaled.units, scaled.plant.origin, scaled.units.scale_time(dt)
    Phi, Gamma = discretise_zero_order_hold(scaled.system, period)
    (n, m), K = Gamma.shape, _compute_lq_gain(scaled, dt, Q, R, tracking)[0]
    on_state = K[:, :n]
    if kind == "lqr":
        estimator = Estimator(
            np.zeros((0, n + m)), np.eye(n, n + m), np.zeros((0, n)), Phi, Gamma, np.eye(n), 0 * Gamma
        )
        units, point = units.with_state_measurement(), point._replace(y=point.x)
    else:
        try:
            if isinstance(kalman, KalmanFilter):
                estimator = cached_estimator or build_kalman_estimator(kalman, scaled, period)
                on_state = on_state @ scaled.decomposition.basis
            else:
                estimator = _build_default_filter(
                    scaled, period, kalman[0] if kind == "lqg-dob" else 0, kalman[1:]
                )
        except linalg.LinAlgError:
            raise DesignError(
                "no stable Kalman filter was found; make process_noise excite every undamped mode, "
                "reduce the ratio between the covariances, or reduce dt"
            ) from None
    on_estimate = on_state @ np.eye(on_state.shape[1], len(estimator.Phi))
    if estimator.disturbance is not None:
        on_estimate = on_estimate + estimator.disturbance
    # The back-calculation rate matches the rate at which the loop rejects an input error.
    anti_windup_gain = min(1.0, abs(np.trace(K[:, :n] @ Gamma)) / m + period)
    feedback = Feedback(
        np.hstack([on_estimate, K[:, n:]]), np.zeros((m, len(tracking.outputs))), anti_windup_gain
    )
    return LawComponents(estimator, feedback, actuator, tracking, dt, units, point)


def _build_default_filter(
    scaled: ScaledPlant, period: float, order: int, covariances: tuple[object, object, object]
) -> Estimator:
    directions = get_estimator_structure(scaled).disturbance_directions if order else scaled.directions[:, :0]
    model = KalmanModel(scaled.system, scaled.D, period, directions, order)
    return model.build_estimator(
        compute_baseline_covariances(scaled, period, order, *covariances),
        np.linalg.pinv(scaled.system.C, rtol=1e-6),
    )


def _compute_lq_gain(
    scaled: ScaledPlant, dt: float, Q: object, R: object, tracking: Tracking
) -> tuple[Array, Array]:
    """Return the LQ gain K and the closed-loop state matrix in delta form."""
    units, period = scaled.units, scaled.units.scale_time(dt)
    weight = units.scale_weight(build_state_weight(scaled, 1 if Q is None else Q, tracking), tracking)
    effort = parse_weight_matrix(1 if R is None else R, len(units.inputs), "R", definite=True)
    root = units.scale_input_rows(np.linalg.inv(np.linalg.cholesky(effort)).T)
    sampled = convert_to_delta_form(
        *discretise_zero_order_hold(scaled.system, period), scaled.system.C, period
    )
    A, B, *_ = tracking.augment_system(sampled, units.rate, sampled.C, scaled.D)
    try:
        K = root @ solve_riccati(A, B @ root, weight, period)[1]
        return K, A - B @ K
    except linalg.LinAlgError:
        raise DesignError(
            "no stabilising LQ gain was found; make Q weight every undamped mode, reduce the ratio "
            "between Q and R, or reduce dt"
        ) from None
