"""A user's PID or other LTI controller as a baseline, with limits, anti-windup and a delay."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal

from ..arguments import broadcast_to_channels, parse_indices, parse_integer, parse_positive_number
from ..blocks.block import Baseline, get_block_record
from ..blocks.stepper import Stepper
from ..design.large_signal_verification import UserPlant
from ..design.law_factory import build_verified_law
from ..design.robustness import warn_about_infeasible_instance
from ..errors import DesignError, DesignWarning, warn
from ..formatting import format_count, format_numbers
from ..law.assembly.assembly import Feedback, LawComponents
from ..law.assembly.disturbance_feedforward import design_disturbance_feedforward
from ..law.assembly.initialization import PlantEquilibria, compute_loop_equilibria, with_initialization
from ..law.constraint_options import OutputLimits, SignalLabels, Wrap, parse_constraint_options
from ..law.constraints.feedforward import with_feedforward
from ..law.constraints.pipeline import check_constraint_options, with_constraints
from ..law.element import Stage
from ..law.estimators.estimator import Estimator
from ..law.law import Initialization, Law
from ..law.limits import (
    MAX_DELAY,
    ActuatorOptions,
    Bounds,
    Limit,
    LimitsLike,
    parse_actuator_options,
    parse_limits,
)
from ..law.loop import SampledPlant
from ..law.signals import create_named_signals, create_signals
from ..numerics import slicot
from ..numerics.block_matrices import build_block_diagonal
from ..numerics.delta_operator import is_same_period
from ..numerics.matrix_equations import compute_kalman_gain
from ..plant.description import System, SystemLike, get_linear_model, get_simulation_model
from ..plant.model import AnyModel, LinearModel
from ..plant.sampling.period import validate_period
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.tracking.internal_model import Tracking
from ..plant.tracking.tracked_outputs import validate_tracking
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..plant.validation.lti_conversion import Matrices, convert_scipy_system, extract_matrices
from ..progress import show_progress
from ..surface.user_reference_model import ReferenceModel, validate_reference_model
from ..type_aliases import Array, Channels
from ..warning_filters import suppress_warnings
from .reference_model import REFERENCE_MODEL_HINT, with_reference_model

ARGUMENT_DESCRIPTION, TITLE = "the controller", "classical baseline"


class ClassicalOptions(NamedTuple):
    """The validated arguments of `classical_baseline`, stored until a plant is known."""

    system: Matrices
    dt: float
    track: Channels | None
    limits: LimitsLike | None
    delay: int
    name: str | None
    rate_limit: ArrayLike | None
    wrap: Wrap | None
    feedforward: Channels | None = None


class ClassicalBaseline(Baseline):
    """The result of `classical_baseline`. Its labels and operating point come from the connected plant."""

    _reads_output_subset = True

    def __init__(
        self, options: ClassicalOptions, plant: AnyModel | None = None, linear: LinearModel | None = None
    ) -> None:
        self._options, self._is_bound_to_plant = options, plant is not None
        (system, dt, track, limits, delay, name, *_), wrap = options, options.wrap
        (m, error_count), has_feedthrough = system[3].shape, False
        if plant is None:
            track_items = (
                list(range(error_count)) if track is None else np.ravel(np.asarray(track, object)).tolist()
            )
            if not all(isinstance(item, str | numbers.Real) for item in track_items):
                raise DesignError(f"track is {track!r:.40}; pass indices or labels of the plant's outputs")
            measured_labels = [item if isinstance(item, str) else f"y[{item}]" for item in track_items]
            self._tracked_indices = (
                []
                if any(isinstance(item, str) for item in track_items)
                else [int(item) for item in track_items]
            )
            input_labels = [f"u[{index}]" for index in range(m)]
            y0 = np.zeros(len(track_items))
            equilibrium_input = _clip_zero_to_limits(parse_limits(limits), m)
            if isinstance(wrap, Mapping):
                wrap = {key if isinstance(key, str) else f"y[{key}]": value for key, value in wrap.items()}
        else:
            self._tracked_indices = _resolve_tracked_indices(options, plant)
            measured_labels = [plant.output_labels[index] for index in self._tracked_indices]
            input_labels = list(plant.input_labels)
            y0 = plant.origin.y[self._tracked_indices]
            equilibrium_input = plant.origin.u
            has_feedthrough = bool(plant.feedthrough[self._tracked_indices].any())
            periods = parse_constraint_options(plant, wrap=wrap).wrap
            wrap = {
                plant.output_labels[index]: periods[index]
                for index in periods
                if index in self._tracked_indices
            }
        if len(measured_labels) != error_count:
            raise DesignError(
                f"the controller maps {format_count(error_count, 'error')} to {format_count(m, 'input')}, "
                f"but track names {format_count(len(measured_labels), 'output')}; name one for each error "
                "with track=[...]"
            )
        disturbances = () if plant is None else plant.disturbance_labels
        constraints = parse_constraint_options(
            SignalLabels(input_labels, measured_labels, disturbances),
            rate_limit=options.rate_limit,
            wrap=wrap,
            feedforward=options.feedforward,
        )
        law = replace(
            _build_law(
                system,
                dt,
                parse_actuator_options(limits, delay or None, equilibrium_input, has_feedthrough),
                y0,
                equilibrium_input,
            ),
            constraint_options=constraints,
        )
        law = with_initialization(
            law, _compute_plant_equilibria(law, linear, self._tracked_indices), has_feedthrough
        )
        if linear is not None and constraints.feedforward:
            scaled = scale_plant(linear.with_period(law.dt))
            law = with_feedforward(
                law, design_disturbance_feedforward(law, scaled, self._tracked_indices), scaled
            )
        super().__init__(
            with_constraints(law),
            measured_labels,
            input_labels,
            name,
            None,
            TITLE,
            _describe_matrices(system),
        )
        self._linear_model = linear

    def adapt_to_plant(self, plant: AnyModel) -> ClassicalBaseline:
        if self._is_bound_to_plant:
            return self
        return ClassicalBaseline(self._options, plant, plant if isinstance(plant, LinearModel) else None)

    def stepper(self) -> Stepper:
        """Return a new stepper. It takes y in the order of ``track``, or selects those from a longer y."""
        if self._tracked_indices != sorted(self._tracked_indices) == list(range(len(self._tracked_indices))):
            warn(
                f"this stepper reads y, like r, in the order of track={self._tracked_indices}; pass "
                f"y[{self._tracked_indices}], or permute the inputs of C instead"
            )
        return Stepper(self._law, self.input_labels, self.output_labels, self._tracked_indices)


def _resolve_tracked_indices(options: ClassicalOptions, plant: AnyModel) -> list[int]:
    track, (m, error_count) = options.track, options.system[3].shape
    rows = list(
        parse_indices(plant.output_labels, slice(None) if track is None else track, "track", "output")
    )
    if (len(plant.input_labels), len(rows)) != (m, error_count):
        raise DesignError(
            f"the controller maps {format_count(error_count, 'error')} to {format_count(m, 'input')}, but "
            f"there are {format_count(len(rows), 'tracked output')} and "
            f"{format_count(len(plant.input_labels), 'input')}; name its outputs with track=[...]"
        )
    return rows


def _describe_matrices(system: Matrices) -> list[str]:
    pairs = zip("ABCD", system, strict=True)
    return [f"sampled {letter} = {format_numbers(matrix.ravel(), 36)}" for letter, matrix in pairs]


def _compute_plant_equilibria(law: Law, plant: LinearModel | None, rows: list[int]) -> PlantEquilibria | None:
    """Return the plant's equilibria by tracked output, or None if the controller has no integrator."""
    if plant is None or not (abs(np.linalg.eigvals(law.linearize()[0]) - 1) < 1e-7).any():
        return None
    scaled = scale_plant(plant)
    tracked_units = replace(scaled.units, outputs=scaled.units.outputs[rows])
    tracked_system = scaled.minimal._replace(C=scaled.minimal.C[rows])
    Phi, Gamma = plant.discretise_matrices(law.dt)
    return compute_loop_equilibria(
        tracked_system,
        scaled.D[rows],
        tracked_units,
        SampledPlant(Phi, Gamma, plant.C[rows], plant.D[rows]),
        law,
    )


def _build_model_following_baseline(
    options: ClassicalOptions,
    sys: System,
    user_model: object,
    output_limits: object,
    reference_order: object,
    preview: object,
) -> Baseline:
    """Return a baseline in which C acts on the deviation from a reference model."""
    plant = get_linear_model(sys)
    (A, B, C, D), scaled = options.system, scale_plant(plant.with_period(options.dt))
    tracking = validate_tracking(scaled, _resolve_tracked_indices(options, plant))
    units = scaled.units
    m, p, rows = len(D), len(plant.C), list(tracking.outputs)
    constraints = parse_constraint_options(
        plant,
        rate_limit=options.rate_limit,
        output_limits=output_limits,
        wrap=options.wrap,
        reference_order=reference_order,
        preview=preview,
        feedforward=options.feedforward,
    )
    model = validate_reference_model(user_model, tracking.outputs)
    check_constraint_options(
        constraints, scaled, tracking, "" if model or constraints.reference_order else REFERENCE_MODEL_HINT
    )
    actuator = parse_actuator_options(
        options.limits, options.delay or None, plant.origin.u, bool(plant.D.any())
    )

    # The estimate is C's state and y, which are held constant across the delay.
    q, y, _ = create_signals(len(A), p, m)
    error, size = -units.unscale_output_rows(y)[rows], len(A) + p
    hold_model = np.eye(size), np.zeros((size, m)), np.eye(size)[len(A) :], np.zeros((p, m))
    estimator = Estimator(A @ q + B @ error, np.vstack([q, y]), np.zeros((len(A), p)), *hold_model)
    feedback = Feedback(-units.scale_input_rows(C @ q + D @ error)[:, :size], np.zeros((m, len(rows))), 0.0)
    parts = LawComponents(
        estimator, feedback, actuator, Tracking(tracking.outputs, ()), options.dt, units, plant.origin
    )
    parts = with_reference_model(parts, scaled, tracking, model, constraints.reference_order)
    user_plant = UserPlant(scaled, get_plant_set(sys), nonlinear=None)
    law = build_verified_law(parts, constraints, user_plant, tracking, has_user_model=model is not None)
    lines = _describe_matrices(options.system)
    return Baseline(law, plant.output_labels, plant.input_labels, options.name, scaled, TITLE, lines)


@show_progress("designing the baseline")
def classical_baseline(
    C: SystemLike,
    dt: float | None,
    *,
    track: Channels | None = None,
    limits: LimitsLike | None = None,
    delay: int = 0,
    sys: System | None = None,
    name: str | None = None,
    reference_model: ReferenceModel | None = None,
    rate_limit: ArrayLike | None = None,
    output_limits: OutputLimits | None = None,
    wrap: Wrap | None = None,
    reference_order: int = 0,
    feedforward: Channels | None = None,
    preview: bool | float = False,
) -> Baseline:
    """Any LTI controller from ``r - y`` to u, a PID say, as a block for `compare` and the rest.

    Its anti-windup is back-calculation, at a rate equal to the frequency of its zeros: for a PID
    that is the usual tracking time ``sqrt(Ti Td)``, and for a PI it is Ti.

    Parameters
    ----------
    C : StateSpace, TransferFunction, or an LTI system of SciPy
        A continuous one is sampled by Tustin's rule, and an unfiltered derivative by a backward difference.
    dt : float
        The sampling period; None takes a discrete controller's own.
    track : sequence of int or str, optional
        The outputs y that it controls; by default all.
    limits, delay
        As in `sliding_mode_controller`, but it does not predict across the delay.
    sys : Plant or system, optional
        The plant whose labels and operating point it takes. Simulation and analysis supply their own, so
        this is needed only for `interconnect`, a stepper or `export_c`.
    name : str, optional
    rate_limit, wrap
        As in `sliding_mode_controller`.
    reference_model, output_limits, reference_order, preview
        Likewise; they need ``sys``. C then acts on the deviation from a reference model, whose input is fed
        forward, and the block reads all of the plant's outputs.
    feedforward
        As in `sliding_mode_controller`; it needs ``sys``.

    See Also
    --------
    lqr_baseline, compare

    Examples
    --------
    >>> import control as ct, control_smc as smc
    >>> pi = smc.classical_baseline(ct.tf([2, 2], [1, 0]), 0.01, limits=1.5)
    >>> smc.sampled_response(ct.tf(1, [1, 1]), pi, 10, reference=1).y[0, -1].round(3)
    np.float64(1.0)
    """
    C = convert_scipy_system(C, ARGUMENT_DESCRIPTION)
    if not isinstance(C, ct.StateSpace | ct.TransferFunction):
        raise DesignError(
            f"C must be a linear system, not {type(C).__name__}; a PID is control.tf([kd, kp, ki], [1, 0])"
        )
    system_dt = None if C.dt is True else C.dt
    period = parse_positive_number(system_dt if dt is None and system_dt else dt, "the sampling period dt")
    if system_dt and not is_same_period(period, system_dt):
        raise DesignError(
            f"dt is {period:g}, but C is discrete with dt = {system_dt:g}; pass dt=None, or a continuous C"
        )
    system = extract_matrices(C, ARGUMENT_DESCRIPTION) if C.dt else _discretize_controller(C, period)
    delay_samples = parse_integer(delay, "delay (in samples)", 0, MAX_DELAY)
    options = ClassicalOptions(
        system, period, track, limits, delay_samples, name, rate_limit, wrap, feedforward
    )
    if feedforward is not None and sys is None:
        raise DesignError("feedforward needs a plant model, but sys is None; specify sys=...")
    if (
        reference_model is not None
        or preview
        or output_limits
        or parse_integer(reference_order, "reference_order", 0, 99)
    ):
        if sys is None:
            raise DesignError(
                "reference_model, reference_order, preview and output_limits need a plant model, but sys is "
                f"None; specify sys=..., and for output_limits {REFERENCE_MODEL_HINT}"
            )
        validate_period(get_linear_model(sys), period, multiple=True)
        return _build_model_following_baseline(
            options, sys, reference_model, output_limits, reference_order, preview
        )
    if sys is None:
        return ClassicalBaseline(options)
    linear = None if feedforward is None else get_linear_model(sys)
    # A PID needs no linear model, but one improves its initial state.
    with suppress(DesignError), suppress_warnings(DesignWarning):
        linear = get_linear_model(sys)
    baseline = ClassicalBaseline(options, get_simulation_model(sys), linear)
    warn_about_infeasible_instance(get_plant_set(sys), get_block_record(baseline).law)
    return baseline


def _discretize_controller(C: ct.StateSpace | ct.TransferFunction, dt: float) -> Matrices:
    derivative = np.zeros((C.noutputs, C.ninputs))
    if isinstance(C, ct.TransferFunction):
        numerators = [list(row) for row in C.num_list]
        for row, column in np.ndindex(derivative.shape):
            num, den = numerators[row][column], C.den_list[row][column]
            if len(num) == len(den) + 1:
                derivative[row, column] = num[0] / den[0]
                numerators[row][column] = (num - derivative[row, column] * np.r_[den, 0])[1:]
        C = ct.tf(numerators, C.den_list, 0)
    A, B, output_matrix, D = extract_matrices(C, ARGUMENT_DESCRIPTION)
    if len(A):
        try:
            A, B, output_matrix, D, _ = signal.cont2discrete((A, B, output_matrix, D), dt, "bilinear")
        except linalg.LinAlgError:
            raise DesignError(
                f"C has a pole at 2 / dt = {2 / dt:g}, which Tustin's rule cannot map; change dt"
            ) from None
    # The backward difference needs these previous errors.
    stored_errors = np.eye(C.ninputs)[derivative.any(axis=0)]
    A = build_block_diagonal(A, np.zeros((len(stored_errors), len(stored_errors))))
    return (
        A,
        np.vstack([B, stored_errors]),
        np.hstack([output_matrix, -derivative @ stored_errors.T / dt]),
        D + derivative / dt,
    )


def _clip_zero_to_limits(limits: Limit | None, input_count: int) -> Array:
    """Return the default equilibrium input, which applies until a plant supplies an operating point."""
    if not isinstance(limits, Bounds):
        return np.zeros(input_count)
    return np.clip(
        0,
        broadcast_to_channels(limits.lower, input_count, "limits"),
        broadcast_to_channels(limits.upper, input_count, "limits"),
    )


def _build_law(
    system: Matrices, dt: float, actuator: ActuatorOptions, y0: Array, equilibrium_input: Array
) -> Law:
    A, B, C, D = system
    m, error_count = D.shape
    sizes = {
        "w": len(A),
        "queue": actuator.delay * m,
        "command": m,
        "y": error_count,
        "r": error_count,
        "actuator_error": m,
    }
    z, layout = create_named_signals(sizes)
    error = z["r"] - z["y"]
    demand = C @ z["w"] + D @ error
    saturation_error = z["command"] + z["actuator_error"] - demand
    initial_state = 0 * np.vstack([z["w"], z["queue"]])
    return Law(
        layout,
        (Stage(demand, actuator.element, is_constraint=True),),
        A @ z["w"] + B @ error + _compute_back_calculation_gain(system) @ saturation_error,
        Initialization(initial_state, initial_state),
        dt,
        np.r_[y0, y0],
        equilibrium_input,
        outputs={"predicted_y": -error, "predicted_y_on_r": z["r"]},  # A dropout holds the last error.
        limits=actuator.limits,
        track=tuple(range(error_count)),
    )


def _compute_back_calculation_gain(system: Matrices) -> Array:
    """Return the gain from the saturation error to the states. It moves only poles that would wind up."""
    A, B, C, D = system
    if not len(A):
        return np.zeros(C.T.shape)
    zeros = slicot.compute_invariant_zeros(A, B, C, D, 1e-10)[0]
    zero_frequencies = abs(np.log(zeros[(zeros.real > 0) & (abs(zeros - 1) > 1e-12)].astype(complex)))
    tracking_rate = min(float(np.exp(np.log(zero_frequencies).mean())), 0.5) if len(zero_frequencies) else 0.5
    # As the process noise tends to zero, a Kalman filter reflects unstable poles and keeps stable ones.
    row_norms = np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    growth = np.exp(tracking_rate / 2)
    try:
        M = compute_kalman_gain(
            growth * A - np.eye(len(A)), C / row_norms, (1e-4 * tracking_rate) ** 2 * np.eye(len(A)), 1.0
        )
    except linalg.LinAlgError:
        raise DesignError("C has a slow unobservable mode; remove it with control.minreal") from None
    return A @ M / row_norms.T
