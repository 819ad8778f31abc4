"""Select the estimator's bandwidths inside and outside the noise band, relative to the default controller."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..law.assembly.sliding import SlidingModeSettings
from ..law.estimators.kalman import meets_circle_criterion
from ..type_aliases import Array
from .assessment import Assessment, assess_design
from .candidate_selection import select_candidate
from .settings import parse_settings
from .thresholds import DEFAULT_DISK_MARGIN, TARGET_JITTER_FRACTION

MAX_INNER_BANDWIDTH = 0.4  # In radians per sample.
MIN_INNER_BANDWIDTH_FRACTION = 0.2  # Relative to the design bandwidth.
# Ratios of the outer bandwidth to the inner one, tried in this order.
OUTER_BANDWIDTH_RATIOS = (8.0, 5.0, 3.0, 2.0, 1.4)
BANDWIDTH_STEP_FACTOR = 1.4  # The ratio between successive inner bandwidths.
RETAINED_MARGIN_FRACTION = 0.8  # Relative to the default controller's disk margin.
# If the jitter target is infeasible, this multiple of the minimum jitter replaces it.
JITTER_TOLERANCE_FACTOR = 1.5


def remove_noise_band(settings: SlidingModeSettings) -> SlidingModeSettings:
    """Return ``settings`` without ``noise_level``, and with the default predictor order and bandwidth."""
    default = parse_settings(settings.surface)
    return replace(settings, noise_level=None, order=default.order, bandwidth=default.bandwidth)


def select_band_bandwidths(settings: SlidingModeSettings, dt: float) -> tuple[float, float]:
    """Return the estimator's (inner, outer) bandwidths.

    The inner one is the highest that meets the margin and jitter targets. The outer one is the highest that
    also satisfies the circle criterion.
    """
    noise_level, linear_settings = cast(Array, settings.noise_level), settings
    if settings.reaching is not None:
        linear_settings = replace(
            settings, reaching=None, alpha=None, beta=parse_settings(settings.surface).beta
        )
    baseline = assess_design(remove_noise_band(linear_settings), dt)
    required_margin = (
        min(RETAINED_MARGIN_FRACTION * baseline.margin, DEFAULT_DISK_MARGIN) or DEFAULT_DISK_MARGIN
    )
    max_jitter = TARGET_JITTER_FRACTION * baseline.compute_jitter(noise_level)

    def evaluate_bandwidths(bandwidths: tuple[float, float]) -> Assessment:
        return assess_design(replace(linear_settings, band_bandwidths=bandwidths), dt)

    def meets_jitter_target(design: Assessment) -> bool:
        return design.margin >= required_margin and design.compute_jitter(noise_level) <= max_jitter

    def is_absolutely_stable(design: Assessment) -> bool:
        return design.margin >= required_margin and meets_circle_criterion(
            design.settings.build_estimator(dt)[0]
        )

    bandwidths = [min(MAX_INNER_BANDWIDTH / dt, (settings.bandwidth or np.inf) / OUTER_BANDWIDTH_RATIOS[-1])]
    while bandwidths[-1] / BANDWIDTH_STEP_FACTOR > MIN_INNER_BANDWIDTH_FRACTION * settings.surface.bandwidth:
        bandwidths.append(bandwidths[-1] / BANDWIDTH_STEP_FACTOR)
    trials = select_candidate(
        [(bandwidth, bandwidth) for bandwidth in bandwidths],
        evaluate_bandwidths,
        meets_jitter_target,
        improvement_factor=0,
    ).trials
    designs = [cast(Assessment, trial.design) for trial in trials]
    if not meets_jitter_target(designs[-1]):
        # Stabilising the plant requires a minimum gain, so a slower filter would not reduce the jitter.
        required_margin = min(required_margin, max(design.margin for design in designs)) * (1 - 1e-9)
        max_jitter = JITTER_TOLERANCE_FACTOR * min(
            design.compute_jitter(noise_level) for design in designs if design.margin >= required_margin
        )
    inner_bandwidth = next(filter(meets_jitter_target, designs)).settings.band_bandwidths[0]
    if settings.bandwidth is not None:
        return inner_bandwidth, settings.bandwidth
    pairs = [(inner_bandwidth, ratio * inner_bandwidth) for ratio in OUTER_BANDWIDTH_RATIOS]
    return (
        select_candidate(pairs, evaluate_bandwidths, is_absolutely_stable, improvement_factor=0)
        .trials[-1]
        .candidate
    )
