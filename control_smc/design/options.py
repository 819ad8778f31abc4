"""Defaults for the controller options that depend on the sampling period."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..law.assembly.sliding import SlidingModeSettings
from ..law.estimators.kalman_filter import KalmanFilter
from ..law.limits import ActuatorOptions
from ..law.reaching.reaching import Reaching
from ..surface.design_data import Surface
from ..surface.request import InfeasibleError
from .assessment import Assessment, assess_design
from .candidate_selection import select_candidate
from .noise_band import remove_noise_band, select_band_bandwidths
from .reference_model import check_regulator_settling
from .sampling import select_default_period
from .settings import parse_settings
from .thresholds import DEFAULT_DISK_MARGIN

# Factors on the default (beta, predictor bandwidth), tried when dt or delay differs from the design's.
RETUNING_FACTORS = ((1, 1), (0.5, 0.5), (0.5, 3), (0.25, 0.25), (0.1, 0.1), (1.5, 1), (2, 2), (3, 1))
# With tracking, the reference model meets the settling time, so beta dt need not be deadbeat.
MAX_TRACKING_BETA_DT = 0.7


class ControllerOptions(NamedTuple):
    """The user-specified options of the law; None selects the default."""

    predictor_order: int | None = None
    beta: ArrayLike | None = None
    alpha: ArrayLike | None = None
    predictor_bandwidth: float | None = None
    reaching: Reaching | None = None
    noise_level: ArrayLike | None = None
    estimator: KalmanFilter | None = None


class ControllerArguments(NamedTuple):
    """The validated arguments of `sliding_mode_controller` that determine the feedback."""

    surface: Surface
    dt: float | None
    actuator_options: ActuatorOptions
    options: ControllerOptions

    def build_settings(self) -> SlidingModeSettings:
        return parse_settings(self.surface, hardware=self.actuator_options, **self.options._asdict())

    def with_options(self, **changes: Any) -> ControllerArguments:
        return self._replace(options=self.options._replace(**changes))


def assess_feedback(arguments: ControllerArguments) -> Assessment | None:
    """Assess the feedback with all defaults filled in; return None if no default period is stable."""
    settings, options = arguments.build_settings(), arguments.options
    dt = arguments.dt or select_default_period(
        settings if settings.noise_level is None else remove_noise_band(settings)
    )
    if dt is None:
        return None
    arguments.surface.tracking.check_period(dt)
    # Each default is independent of whether the user specified the other option.
    default_arguments = arguments.with_options(
        beta=None, alpha=None, predictor_bandwidth=None, noise_level=None
    )
    default = _retune_defaults(default_arguments.build_settings(), dt)
    if options.beta is None and options.alpha is None:
        settings = replace(settings, beta=default.beta)
    if settings.noise_level is not None:
        settings = replace(settings, band_bandwidths=select_band_bandwidths(settings, dt))
    elif options.predictor_bandwidth is None:
        settings = replace(settings, bandwidth=default.bandwidth)
    return assess_design(settings, dt)


def _retune_defaults(default: SlidingModeSettings, dt: float) -> SlidingModeSettings:
    """Adapt the default beta and predictor bandwidth of a settling time to ``dt`` and the delay."""
    surface, specification = default.surface, default.surface.specification
    is_design_period = dt == surface.period and not default.actuator.delay
    if specification is None or not specification.sets_feedback or default.beta is None or is_design_period:
        return default
    is_tracking = bool(surface.tracking.outputs)
    beta = np.minimum(default.beta, (MAX_TRACKING_BETA_DT if is_tracking else 1) / dt)

    def evaluate_factors(factors: tuple[float, float]) -> Assessment:
        bandwidth = default.bandwidth and factors[1] * default.bandwidth
        design = assess_design(
            replace(default, beta=np.minimum(factors[0] * beta, 1 / dt), bandwidth=bandwidth), dt
        )
        if design.settings.reaching is not None:
            # Far from s = 0 the law reduces to its linear term, which needs a margin too.
            far_design = assess_design(replace(design.settings, reaching=None), dt)
            design = min(design, far_design, key=lambda assessment: assessment.margin)
        if not design.margin or (not is_tracking and check_regulator_settling(design)):
            raise InfeasibleError("the retuned loop is unstable or violates settling_time")
        return design

    best = select_candidate(
        RETUNING_FACTORS, evaluate_factors, lambda design: design.margin >= DEFAULT_DISK_MARGIN
    ).best
    return replace(default, beta=beta) if best is None else best.settings
