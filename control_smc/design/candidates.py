"""Ordered tables of candidate surfaces, and the design of one candidate."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..plant.scaling.scale_factors import compute_natural_frequency, find_nonzero_poles, remove_delay_poles
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.structure.bandwidth_limits import compute_attainable_bandwidth, count_delay_samples
from ..plant.structure.preconditions import require_stabilisable
from ..surface.compensator import design_compensator
from ..surface.design_data import RuleFactors, Surface
from ..surface.dissipative import design_dissipative
from ..surface.observer import design_observer
from ..surface.request import InfeasibleError, SurfaceRequest
from ..surface.static import design_static
from ..surface.verification import verify_surface

KINDS = ("static", "compensator", "observer")
METHODS = {
    "static": design_static,
    "compensator": design_compensator,
    "observer": design_observer,
    "dissipative": design_dissipative,
}
# Balanced truncation drops stable states below these fractions of the plant's gain.
TRUNCATION_TOLERANCES = (1e-9, 1e-6, 1e-3)

# Each variant is a factor on the bandwidth and factors on the default rule, in order of preference.
DEFAULT_FACTORS = RuleFactors()
LOW_GAIN_FACTORS = RuleFactors(shift=0.5, integral=0.5, observer=3, predictor=0.5, reaching=2)
MIN_GAIN_FACTORS = RuleFactors(shift=0.1, integral=0.2, observer=10, predictor=0.15, reaching=3)
MARGIN_VARIANTS = (
    (1, LOW_GAIN_FACTORS),
    (0.5, DEFAULT_FACTORS),
    (2, LOW_GAIN_FACTORS),
    (0.5, LOW_GAIN_FACTORS),
    (1, MIN_GAIN_FACTORS),
    (0.25, LOW_GAIN_FACTORS),
    (4, MIN_GAIN_FACTORS),
    (0.1, MIN_GAIN_FACTORS),
)
# With roll-off the sliding poles mirror the unstable zeros, so they do not indicate the bandwidth.
CAPPED_FACTORS = RuleFactors(observer=0.3, max_bandwidth=1)
ROLL_OFF_VARIANTS = ((1, RuleFactors(max_bandwidth=1)), (1, CAPPED_FACTORS), (0.5, CAPPED_FACTORS))
# For outputs that decay too slowly. The second is nearly deadbeat, for settling within a few samples.
HIGH_GAIN_FACTORS = RuleFactors(shift=3, predictor=2)
MAX_GAIN_FACTORS = RuleFactors(shift=2, integral=1, observer=10, predictor=3, reaching=2.2)


class SurfaceCandidate(NamedTuple):
    method: str
    bandwidth: float | None = None  # In rad/s; None keeps the rate to which the plant is already scaled.
    factors: RuleFactors = DEFAULT_FACTORS
    truncation: float = 0.0
    max_radians_per_sample: float = 0.5  # Caps the bandwidth for a discrete plant.


def expand_kind(kind: str) -> tuple[str, ...]:
    return KINDS if kind == "auto" else (kind,)


def list_variants(
    method: str, bandwidth: float, variant_table: tuple[tuple[float, RuleFactors], ...]
) -> list[SurfaceCandidate]:
    return [SurfaceCandidate(method, factor * bandwidth, factors) for factor, factors in variant_table]


def compute_default_bandwidth(request: SurfaceRequest) -> float:
    """Return the plant's natural frequency, raised towards tracked frequencies, capped by zeros and delay."""
    scaled, dt = request.scaled, request.scaled.plant.dt
    bandwidth = scaled.units.rate
    if dt and count_delay_samples(scaled).any():
        poles = find_nonzero_poles(scaled.minimal.A, linalg.norm(scaled.system.A)) * bandwidth
        bandwidth = compute_natural_frequency(remove_delay_poles(poles, dt), dt)
    return compute_attainable_bandwidth(scaled, max(bandwidth, request.tracking.frequencies[-1] / 2))


@lru_cache(maxsize=4)  # Several candidates share a bandwidth.
def _scale_to_bandwidth(scaled: ScaledPlant, bandwidth: float) -> ScaledPlant:
    try:
        with np.errstate(over="raise", invalid="raise"):
            scaled = scaled.with_frequency_scale(bandwidth)
        require_stabilisable(scaled)
    except FloatingPointError, ValueError:
        raise InfeasibleError(
            f"scaling the plant to bandwidth {bandwidth:.3g} exceeds double precision"
        ) from None
    return scaled


def design_surface(request: SurfaceRequest, candidate: SurfaceCandidate) -> Surface:
    """Return the candidate's verified surface, or raise InfeasibleError."""
    scaled, bandwidth = request.scaled, candidate.bandwidth
    if bandwidth is not None and scaled.plant.dt:
        bandwidth = min(bandwidth, candidate.max_radians_per_sample / scaled.plant.dt)
    if bandwidth is not None and bandwidth != scaled.units.rate:
        scaled = _scale_to_bandwidth(scaled, bandwidth)
    if not scaled.directions.size:
        raise InfeasibleError(
            "the input-output gain is below double precision, as in a long chain of lags; "
            "omit the fastest lags from sys"
        )
    try:
        if candidate.truncation:
            scaled = scaled.truncate_states(candidate.truncation)
        request = replace(request, scaled=scaled, factors=candidate.factors)
        return verify_surface(request, METHODS[candidate.method](request))
    except linalg.LinAlgError:
        raise InfeasibleError(
            f"a surface of kind {candidate.method!r} was not found: a mode is numerically uncontrollable "
            "or unobservable. Reduce the order of sys, or increase tol"
        ) from None
