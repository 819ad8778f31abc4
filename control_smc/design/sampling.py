"""Selection of the default sampling period."""

from functools import cache, partial

import numpy as np

from ..law.assembly.sliding import DEFAULT_BETA_RATIO, SlidingModeSettings
from .assessment import Assessment, assess_design
from .settings import has_default_loop
from .thresholds import DEFAULT_DISK_MARGIN, MAX_LATENCY_FRACTION, RETAINED_PERFORMANCE_FRACTION

RESONANCE_DAMPING_RATIO = 0.3  # A mode with a lower damping ratio counts as a resonance.
SAMPLES_PER_REACHING_TIME = 5
CANDIDATE_PERIOD_COUNT = 21  # The 1-2-5 sequence covers seven decades with this many periods.
# The loop must remain stable when its period is multiplied by these factors.
NEXT_PERIOD_FACTOR, INTERMEDIATE_PERIOD_FACTOR = 2.5, 1.5
COMPARISON_PERIOD_DIVISOR = 4  # A design is compared with itself at dt divided by this value, then rounded.


def round_period(period: float) -> float:
    """Round ``period`` down to 1, 2 or 5 times a power of ten."""
    digits, exponent = f"{period * (1 + 1e-9):.12e}".split("e")
    leading_digit = max(digit for digit in (1, 2, 5) if digit <= float(digits))
    return float(f"{leading_digit}e{exponent}")


def compute_period_upper_bound(settings: SlidingModeSettings) -> float:
    """Return the period with five samples per reaching time and six per cycle of any excitable resonance."""
    surface, scaled = settings.surface, settings.surface.scaled
    poles = np.r_[np.linalg.eigvals(scaled.minimal.A), surface.design.movable_poles] * scaled.units.rate
    resonance_frequency = abs(poles[-poles.real < RESONANCE_DAMPING_RATIO * abs(poles)]).max(
        initial=2 * surface.tracking.frequencies[-1]
    )
    beta = 0 if settings.beta is None else settings.beta.max()
    return 1 / max(
        SAMPLES_PER_REACHING_TIME * beta,
        SAMPLES_PER_REACHING_TIME * DEFAULT_BETA_RATIO * surface.bandwidth,
        resonance_frequency,
    )


def assess_at_practical_period(
    settings: SlidingModeSettings, max_period: float = np.inf
) -> Assessment | None:
    """Assess the design at the longest rounded period up to ``max_period`` that is practical.

    Such a period can be doubled without instability, and costs little decay rate or disk margin.
    """
    assess_at = cache(lambda dt: assess_design(settings, dt))
    dt, first_stable = round_period(min(compute_period_upper_bound(settings), max_period)), None
    for _ in range(CANDIDATE_PERIOD_COUNT):
        if all(
            assess_at(period).decay_rate > 0
            for period in (dt, round_period(NEXT_PERIOD_FACTOR * dt), INTERMEDIATE_PERIOD_FACTOR * dt)
        ):
            design, assess_oversampled = (
                assess_at(dt),
                partial(assess_at, round_period(dt / COMPARISON_PERIOD_DIVISOR)),
            )
            is_fast = design.decay_rate >= RETAINED_PERFORMANCE_FRACTION * settings.surface.bandwidth / 2
            if (
                is_fast
                or design.decay_rate >= RETAINED_PERFORMANCE_FRACTION * assess_oversampled().decay_rate > 0
            ) and (
                design.margin >= DEFAULT_DISK_MARGIN
                or design.margin >= RETAINED_PERFORMANCE_FRACTION * assess_oversampled().margin
            ):
                return design
            first_stable = first_stable or design
        dt = round_period(dt / 2)
    return first_stable


def find_practical_period(settings: SlidingModeSettings, max_period: float = np.inf) -> float | None:
    design = assess_at_practical_period(settings, max_period)
    return None if design is None else design.dt


def select_default_period(settings: SlidingModeSettings) -> float | None:
    period, specification = settings.surface.period, settings.surface.specification
    if period is not None and has_default_loop(settings):
        return period
    if period is None or specification is None:
        return find_practical_period(settings)
    # The delay is in samples, so a shorter period shortens it.
    latency_bound = (
        MAX_LATENCY_FRACTION * specification.settling_time / max(settings.actuator.delay + settings.order, 1)
    )
    return find_practical_period(settings, max_period=min(period, latency_bound))
