"""`SlidingModeController` and its factory function."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..blas_threads import limit_blas_threads
from ..blocks.block import LawBlock
from ..errors import DesignError, warn
from ..formatting import format_numbers, format_single_line
from ..law.assembly.reference_model import build_reference_model as sampled_model
from ..law.assembly.sliding import DEFAULT_BETA_RATIO, SlidingModeSettings
from ..law.constraint_options import OutputLimits, Wrap, parse_constraint_options
from ..law.constraints.pipeline import build_complete_law, check_constraint_options
from ..law.estimators.kalman_filter import KalmanFilter
from ..law.law import Law
from ..law.limits import LimitsLike, parse_actuator_options
from ..law.reaching.reaching import Reaching
from ..memory_limits import report_memory_error
from ..numerics.discretization import discretise_zero_order_hold
from ..plant.sampling.period import validate_period
from ..progress import show_progress
from ..surface.design_data import Surface
from ..surface.user_reference_model import ReferenceModel, validate_reference_model
from ..type_aliases import Array, Channels
from .large_signal_verification import UserPlant
from .law_factory import build_verified_law
from .nonlinear.controller_factory import design_nonlinear_controller
from .nonlinear.surface import NonlinearSurface
from .nonlinear.validation import InversionOptions
from .options import ControllerArguments, ControllerOptions
from .reference_model import DEFAULT_SETTLING_TIME_CONSTANTS, search_model_weights
from .robust_selection import select_controller_surface
from .surface import SlidingSurface, unwrap_surface, wrap_surface
from .thresholds import MAX_OVERSHOOT
from .verification import build_verified_design


class SlidingModeController(LawBlock):
    """A discrete ``control.NonlinearIOSystem``, made by `sliding_mode_controller`.

    Its inputs carry the plant's output labels, then ``r[i]`` if it tracks; its outputs carry the plant's
    input labels. It has the attributes ``surface``, ``dt``, ``alpha``, ``beta``, ``predictor_order``,
    ``predictor_bandwidth``, ``limits``, ``rate_limit``, ``output_limits``, ``wrap``, ``delay``,
    ``reference_order``, ``preview_time``, ``reaching``, ``noise_level``, ``estimator`` and ``specification``.

    See Also
    --------
    sliding_mode_controller, Stepper, export_c, control.NonlinearIOSystem
    """

    def __init__(
        self,
        surface: SlidingSurface,
        settings: SlidingModeSettings,
        law: Law,
        name: str | None,
        *,
        replaced_kind: str | None = None,
    ) -> None:
        scaled = surface.scaled if isinstance(surface, NonlinearSurface) else settings.surface.scaled
        super().__init__(law, scaled.plant.output_labels, scaled.plant.input_labels, name, scaled)
        self._surface, self._settings, self._replaced_kind = surface, settings, replaced_kind
        if (specification := unwrap_surface(surface).specification) is not None:
            self.specification = {
                "settling_time": specification.settling_time,
                "overshoot": 100 * MAX_OVERSHOOT,
            }

    @property
    def surface(self) -> SlidingSurface:
        return self._surface

    @property
    def alpha(self) -> float | Array:
        """The contraction per sample: a scalar, or an array if the channels differ. Likewise beta."""
        return _collapse_equal_values(self._settings.compute_alpha(self.dt))

    @property
    def beta(self) -> float | Array:
        beta = self._settings.beta
        return (1 - self.alpha) / self.dt if beta is None else _collapse_equal_values(beta)

    @property
    def predictor_order(self) -> int:
        return self._settings.order

    @property
    def predictor_bandwidth(self) -> float | None:
        return self._settings.bandwidth

    @property
    def reaching(self) -> Reaching | None:
        return self._settings.reaching

    @property
    def noise_level(self) -> float | Array | None:
        level = self._settings.noise_level
        return None if level is None else _collapse_equal_values(level)

    @property
    def estimator(self) -> KalmanFilter | None:
        return self._settings.estimator

    def _describe_settings(self) -> list[str]:
        beta, alpha = (format_numbers(np.ravel(rate)) for rate in (self.beta, self.alpha))
        unit = format_single_line(self._settings.surface.scaled.plant.time_unit)
        lines = [
            f"sliding mode controller on its {self.surface.kind} surface",
            f"dt = {self.dt:g}, beta = {beta}, alpha = {alpha}, predictor order {self.predictor_order}",
        ]
        if self.predictor_bandwidth:
            lines[-1] += f" at {self.predictor_bandwidth:.4g} rad/{unit}"
        if self._replaced_kind is not None:
            lines.append(
                f"it replaces the {self._replaced_kind} surface, which lacks margin at this dt and delay"
            )
        if self.reaching is not None:
            lines.append(f"reaching law {self.reaching}")
        if self.noise_level is not None:
            inner_bandwidth, outer_bandwidth = self._settings.band_bandwidths
            lines.append(
                f"noise level {format_numbers(np.ravel(self.noise_level))}: the estimator works at "
                f"{inner_bandwidth:.3g} rad/{unit} within its band, and {outer_bandwidth:.3g} outside"
            )
        if self.estimator is not None:
            lines.append(f"estimator {self.estimator}")
        if not self._law.is_linear and not isinstance(self.surface, NonlinearSurface):
            lines.append(
                "nonlinear: the stability check covers only its linear form "
                f"{' and '.join(self._law.regions)}, not the range between"
            )
        return lines

    def _describe_design(self) -> list[str]:
        return repr(self.surface).split("\n  ")[1:]


def _get_user_plant(surface: Surface, check: bool) -> UserPlant:
    """Return the plant on which to verify the law. A nonlinear model is only used with ``check``."""
    if surface.nonlinear is None or not check:
        return UserPlant(surface.scaled, surface.instances, None)
    if surface.nonlinear.description is None:
        warn(
            "the surface was pickled without its nonlinear model, whose functions cannot be pickled, so the "
            "setpoints are not limited; design the surface again, or pass check=False"
        )
    return UserPlant(surface.scaled, surface.instances, surface.nonlinear.description)


def _compute_regulator_gain(settings: SlidingModeSettings, dt: float) -> Array | None:
    """Return the state feedback that contracts s by alpha; None unless the regulator is to be governed."""
    surface, scaled = settings.surface, settings.surface.scaled
    if surface.tracking.outputs or (surface.is_explicit and surface.specification is None):
        return None
    # A nonlinear reaching law may have no linear term.
    alpha = settings.compute_alpha(dt).mean()
    if settings.reaching is not None:
        alpha = max(min(alpha, 1 - DEFAULT_BETA_RATIO * surface.bandwidth * dt), 0)
    Phi, Gamma = discretise_zero_order_hold(scaled.minimal, scaled.units.scale_time(dt))
    S = surface.state_rows
    K = np.linalg.solve(S @ Gamma @ scaled.directions, S @ Phi - alpha * S)
    return scaled.directions @ K @ scaled.decomposition.left


def _collapse_equal_values(values: Array) -> float | Array:
    return float(values[0]) if (values == values[0]).all() else values.copy()


@limit_blas_threads()
@show_progress("designing the controller")
def sliding_mode_controller(
    surface: SlidingSurface,
    dt: float | None = None,
    *,
    predictor_order: int | None = None,
    beta: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    check: bool = True,
    name: str | None = None,
    predictor_bandwidth: float | None = None,
    limits: LimitsLike | None = None,
    delay: int | None = None,
    reaching: Reaching | None = None,
    noise_level: ArrayLike | None = None,
    estimator: KalmanFilter | None = None,
    reference_model: ReferenceModel | None = None,
    rate_limit: ArrayLike | None = None,
    output_limits: OutputLimits | None = None,
    wrap: Wrap | None = None,
    reference_order: int = 0,
    feedforward: Channels | None = None,
    estimate: Sequence[str] | None = None,
    preview: bool | float = False,
) -> SlidingModeController:
    """Build the sampled controller that drives s to zero and cancels matched disturbances.

    With ``s[k+1] = F s[k] + G u[k] + g[k]`` and a prediction of the unknown g, the law is::

        u[k] = -inv(G) ((F - alpha I) s[k] + g_hat[k])

    u[k] is applied at the instant of y[k], with this sign. On a static or compensator surface, without
    ``noise_level`` or ``estimator``, u is held for the first ``predictor_order`` samples, while the predictor
    fills. The paper's M1 and M2 are orders 1
    and 2 with ``alpha=0``; MM1 and MM2 are orders 1 and 2 with a ``beta``.

    Parameters
    ----------
    surface : SlidingSurface
        One from ``kind="auto"``, without poles or Q, is replaced by an observer surface if, at this ``dt``
        and ``delay``, only that has a disk margin of 0.15 and is stable with a gain error of 20%. The
        controller's ``surface`` is the one in use.
    dt : float, optional
        Sampling period. By default a discrete plant's own, or a round period that resolves the dynamics and
        could be doubled without losing stability.
    predictor_order : int, optional
        Up to 10; by default 1, or 2 with a ``noise_level``. Each order thins the layer of s by a factor
        O(dt), and costs noise and margin. 0 turns the predictor off.
    beta, alpha : float or array_like, optional
        The reaching rate in 1/s, or the contraction ``alpha = 1 - beta dt`` in a sample, for all channels of
        s or for each. By default beta follows the surface's bandwidth. With ``reaching``, beta may be 0.
    check : bool
        Raise if the loop is unstable on the surface's plant or violates its settling time. If False, warn,
        keep the surface, and do not limit the setpoints of a linear design on a nonlinear model.
    name : str, optional
    predictor_bandwidth : float, optional
        Puts the predictor's poles at this many rad/s. By default they are deadbeat, or matched to the
        observer on an observer surface, or to a settling time. With a ``noise_level`` it is the estimator's
        bandwidth outside the band.
    limits : float, (lower, upper), NormLimit or CoupledLimits, optional
        One number for plus and minus that limit, or two bounds, each a number or one for each input.
        They are absolute, and must enclose the operating point's input.
    delay : int, optional
        Whole samples from measuring to acting, up to 100. The block holds the delay and predicts across it.
        By default 0, or 1 if the plant has D != 0.
    reaching : Switching, UnitVector, PowerRate or SuperTwisting, optional
        A nonlinear term in the reaching law.
    noise_level : float or array_like, optional
        The bound on each output's noise; about two standard deviations if it is Gaussian. The controller then
        uses a low estimator bandwidth within that band, and a high one outside it.
    estimator : KalmanFilter, optional
        Your own filter, in place of the predictor and any observer.
    reference_model : ReferenceModel, optional
        Your own weights for the model that shapes a step, in place of a ``settling_time``.
    rate_limit : float or array_like, optional
        The maximum change of u per unit of time.
    output_limits : dict, optional
        ``{output: (lower, upper)}``. A reference governor enforces them, and a corrective input acts when
        a disturbance drives a measured output towards one. A sudden disturbance can violate them briefly.
        They need a reference model, which a tracking surface has unless only ``poles`` or ``Q`` was given.
    wrap : dict, optional
        ``{output: period}``, for angles. The error is wrapped to half a period.
    reference_order : int
        How many derivatives of r the controller is given. It follows polynomials of that order exactly.
    feedforward : sequence of str or int, optional
        Those of the plant's disturbance inputs that are measured, by label or by their index among the
        disturbances. The controller reads them after r, and compensates them before they affect y.
    estimate : sequence of str, optional
        On a nonlinear surface for an `UncertainPlant`: the parameters to estimate, within their ranges.
    preview : bool or float
        For a trajectory that is known in advance; it needs a ``reference_order``. The stepper, the block and
        the C then take r and its derivatives at ``t + preview_time``, and simulations advance r themselves.
        True selects the time that tracks most accurately. A number is rounded to a multiple of dt.

    Returns
    -------
    SlidingModeController

    Raises
    ------
    DesignError
        If an option is invalid, both alpha and beta are given, ``|alpha| >= 1``, the loop would be unstable,
        or it cannot meet the surface's settling time. The message then suggests a verified fix.

    Warns
    -----
    DesignWarning
        If the disk margin is under 0.15, a gain error of 20% destabilises the loop, the limits can lock up,
        large steps fail, the setpoints had to be limited, or a nonlinear law's stability is in doubt.

    See Also
    --------
    output_sliding_surface, analyze, sampled_response, export_c

    Examples
    --------
    >>> import control_smc as smc
    >>> surface = smc.output_sliding_surface(smc.examples.aircraft(), poles=[-2])
    >>> smc.sliding_mode_controller(surface, dt=0.01, beta=3).alpha
    0.97
    """
    if isinstance(surface, NonlinearSurface):
        if preview:
            raise DesignError(
                "kind='nonlinear' does not support preview: it inverts only minimum-phase dynamics, which "
                "have no lag to anticipate; omit preview, or omit kind"
            )
        if feedforward is not None:
            raise DesignError(
                "kind='nonlinear' does not support feedforward; make each disturbance a parameter listed in "
                "estimate, or omit kind"
            )
        if reference_model is not None:
            raise DesignError("kind='nonlinear' plans each step from settling_time; omit reference_model")
        return SlidingModeController(
            *design_nonlinear_controller(
                surface,
                dt,
                delay,
                ControllerOptions(
                    predictor_order, beta, alpha, predictor_bandwidth, reaching, noise_level, estimator
                ),
                InversionOptions(limits, rate_limit, output_limits, wrap, reference_order, estimate, check),
            ),
            name,
        )
    if estimate is not None:
        raise DesignError(
            "estimate requires a nonlinear design; call output_sliding_surface with "
            "kind='nonlinear', or omit estimate"
        )
    record = unwrap_surface(surface)
    plant = record.scaled.plant
    period = None if dt is None and not plant.dt else validate_period(plant, dt)
    if period is not None and plant.has_unspecified_period and period != plant.dt:
        record = record.with_period(period)
    user_model = validate_reference_model(reference_model, record.tracking.outputs)
    if user_model is not None:
        if record.specification is not None:
            raise DesignError(
                "settling_time and reference_model both define the step response; specify only one"
            )
        record = replace(record, reference=None)
    actuator_options = parse_actuator_options(limits, delay, plant.origin.u, bool(plant.D.any()))
    constraint_options = parse_constraint_options(
        plant,
        rate_limit=rate_limit,
        output_limits=output_limits,
        wrap=wrap,
        reference_order=reference_order,
        feedforward=feedforward,
        preview=preview,
    )
    has_reference_model = (
        user_model is not None or record.reference is not None or constraint_options.reference_order
    )
    suggestion = "" if has_reference_model else "also pass settling_time to output_sliding_surface"
    check_constraint_options(constraint_options, record.scaled, record.tracking, suggestion)

    options = ControllerOptions(
        predictor_order, beta, alpha, predictor_bandwidth, reaching, noise_level, estimator
    )
    with report_memory_error("reduce delay or the order of the model"):
        replaced_kind, arguments = None, ControllerArguments(record, period, actuator_options, options)
        if check and (selected := select_controller_surface(arguments)) is not record:
            replaced_kind, surface = surface.kind, wrap_surface(selected)
            record = selected if user_model is None else replace(selected, reference=None)
        design = build_verified_design(record, period, actuator_options, options, check)
        record, weights, model = design.settings.surface, user_model or design.weights, None
        if weights is None and has_reference_model:
            weights = search_model_weights(record, DEFAULT_SETTLING_TIME_CONSTANTS / record.bandwidth)
        if weights is not None:
            model = sampled_model(
                record.scaled,
                record.tracking,
                weights,
                design.dt,
                actuator_options.delay,
                constraint_options.reference_order,
            )
        elif constraint_options.reference_order or constraint_options.output_limits:
            raise DesignError("no reference model was found; pass reference_model=ReferenceModel(Q, R)")
        parts = design.settings.build_components(design.dt, model)
        if design.stable:
            law = build_verified_law(
                parts,
                constraint_options,
                _get_user_plant(record, check),
                record.tracking,
                has_user_model=user_model is not None,
                regulator_gain=_compute_regulator_gain(design.settings, design.dt),
            )
        else:
            law = build_complete_law(
                parts, constraint_options, record.scaled, record.tracking, check_limits=False
            )
        return SlidingModeController(surface, design.settings, law, name, replaced_kind=replaced_kind)
