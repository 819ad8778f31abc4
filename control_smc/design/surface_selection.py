"""Surface selection: for user-specified poles or Q, by default, or for a settling time."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np

from ..formatting import round_up
from ..numerics.delta_operator import compute_slowest_decay_rate
from ..plant.structure.bandwidth_limits import (
    compute_attainable_bandwidth,
    compute_growth_rate,
    compute_roll_off_frequency,
)
from ..surface.design_data import Specification, Surface, compute_design_bandwidth
from ..surface.request import InfeasibleError, SurfaceRequest
from . import thresholds
from .assessment import Assessment, assess_design
from .candidate_selection import Selection, select_candidate
from .candidates import (
    HIGH_GAIN_FACTORS,
    MARGIN_VARIANTS,
    MAX_GAIN_FACTORS,
    ROLL_OFF_VARIANTS,
    TRUNCATION_TOLERANCES,
    SurfaceCandidate,
    compute_default_bandwidth,
    design_surface,
    expand_kind,
    list_variants,
)
from .reference_model import build_settling_time_error
from .sampling import (
    COMPARISON_PERIOD_DIVISOR,
    assess_at_practical_period,
    compute_period_upper_bound,
    round_period,
)
from .settings import parse_settings

SETTLING_TIME_CONSTANTS = 4.0  # The feedback bandwidth times the settling time: exp(-4) is 2%.
# Predictor bandwidths relative to the feedback's. Finite values bound the noise gain.
PREDICTOR_BANDWIDTH_RATIOS = (4, 12, 40)
RESCALING_POLE_THRESHOLD = (
    10  # If the scaled poles exceed this magnitude, the plant is rescaled to their bandwidth.
)
BANDWIDTH_TOLERANCE_FACTOR = 1.25  # A design within this factor of the plant's natural frequency is reused.
LAST_PERIOD_DIVISOR = 100  # The last period tried is the default divided by this value.
# Parameters of the search for the lowest bandwidth at which the outputs settle in time.
# The first bandwidth is raised by this factor, since the outputs peak before they decay.
INITIAL_BANDWIDTH_FACTOR = 1.5
# Fractions of the settling time; the remainder is a reserve for another dt.
MIN_TIME_FRACTION, TARGET_TIME_FRACTION, MAX_TIME_FRACTION = 0.65, 0.8, 0.95
MAX_BANDWIDTH_STEP = 3  # The maximum factor on the bandwidth per iteration.
MAX_ITERATIONS, MAX_LAST_KIND_ITERATIONS = 4, 8
# A slow design is simulated for this many settling times to find the time that it achieves.
EXTENDED_HORIZON_FACTOR = 1e4
# Factors on the shortest achieved time, tried for the error message's suggestion.
SUGGESTED_TIME_FACTORS = (1.1, 1.5, 3, 10)


class SlowDecayError(InfeasibleError):
    """The candidate settles in ``achieved_time``, which exceeds the requested settling time."""

    def __init__(self, achieved_time: float) -> None:
        super().__init__("no surface on the outputs is fast enough")
        self.achieved_time = achieved_time


def select_surface(request: SurfaceRequest, kind: str) -> Selection[SurfaceCandidate]:
    scaled, poles = request.scaled, request.poles
    if poles is not None and scaled.directions.shape[1] > 1:
        # Multiple inputs leave freedom to minimise the gain, which must be evaluated within a decade of the
        # poles.
        bandwidth = compute_design_bandwidth(poles, scaled.system.dt)
        if bandwidth > RESCALING_POLE_THRESHOLD:
            request = replace(
                request, scaled=scaled.with_frequency_scale(scaled.units.unscale_frequency(bandwidth))
            )
    if request.is_explicit:
        return _select_first_feasible(request, kind)
    if request.settling_time is None:
        return _select_default(request, kind)
    return (
        _select_for_tracking(request, kind)
        if request.tracking.outputs
        else _select_for_regulation(request, kind)
    )


def assess_candidate(request: SurfaceRequest, candidate: SurfaceCandidate) -> Assessment:
    """Assess the candidate's default loop; raise InfeasibleError if it has no surface or is unstable."""
    surface = design_surface(request, candidate)
    if request.settling_time is None:
        return _require_stable(_assess_default_loop(surface))
    return _assess_for_settling_time(surface, request.settling_time)


def _has_margin(design: Assessment, margin: float) -> bool:
    is_output_surface = design.surface.design.kind != "observer"
    return design.margin >= (
        thresholds.OUTPUT_SURFACE_MARGIN_FRACTION * margin if is_output_surface else margin
    )


def _assess_default_loop(surface: Surface, max_period: float = np.inf) -> Assessment:
    """Assess the default options at their default period; the result is unstable if none exists."""
    settings, dt = parse_settings(surface), surface.scaled.plant.dt
    if dt:
        return assess_design(settings, dt)
    design = assess_at_practical_period(settings, max_period)
    return design or replace(assess_design(settings, compute_period_upper_bound(settings)), law=None)


def _select_first_feasible(request: SurfaceRequest, kind: str) -> Selection[SurfaceCandidate]:
    """Select the first kind whose sampled loop is stable, at the plant's natural frequency."""
    candidates = [SurfaceCandidate(name) for name in expand_kind(kind)]
    # A list of poles fixes the model order, which excludes truncation.
    if "observer" in expand_kind(kind) and request.user_poles is None and request.user_observer_poles is None:
        candidates += [SurfaceCandidate("observer", truncation=tol) for tol in TRUNCATION_TOLERANCES]
        if not request.is_explicit and not request.tracking.outputs:
            candidates.append(SurfaceCandidate("dissipative"))

    def evaluate_candidate(candidate: SurfaceCandidate) -> Assessment:
        surface, time = design_surface(request, candidate), request.settling_time
        if time is not None:
            surface = replace(surface, specification=Specification(time, None, sets_feedback=False))
        design = _assess_default_loop(surface, thresholds.MAX_LATENCY_FRACTION * (time or np.inf))
        if kind == "auto" and design.surface.design.kind != "observer":
            errors = (
                (0, -thresholds.FIXED_PERIOD_GAIN_ERROR, thresholds.FIXED_PERIOD_GAIN_ERROR)
                if request.scaled.plant.dt
                else ()
            )
            if any(design.with_plant(gains=1 + error).decay_rate <= 0 for error in errors):
                raise InfeasibleError(
                    "the plant's dt is too long for a robustly stable surface on the outputs"
                )
            if design.law is None:
                raise InfeasibleError("no sampling period stabilises a surface on the outputs")
        return design

    # If none is stable the first is kept, since non-default options may stabilise it.
    return select_candidate(
        candidates, evaluate_candidate, lambda design: request.is_explicit or design.decay_rate > 0
    )


def _select_default(request: SurfaceRequest, kind: str) -> Selection[SurfaceCandidate]:
    """Select the first feasible design, unless its margin is small or its bandwidth is unattainable.

    Any replacement is also stable at the first design's period, so that period suits either result.
    """
    scaled, is_tracking, first_selection = (
        request.scaled,
        bool(request.tracking.outputs),
        _select_first_feasible(request, kind),
    )
    initial_design = first_selection.best
    if initial_design is None or len(scaled.system.A) > thresholds.MAX_SEARCH_STATE_COUNT:
        return first_selection
    name, bandwidth = initial_design.surface.design.kind, compute_default_bandwidth(request)
    if name != "observer" and not is_tracking:
        return first_selection  # The paper's surface is kept; the controller warns if its margin is small.
    roll_off = compute_roll_off_frequency(scaled, bandwidth) if name == "observer" else np.inf
    is_at_natural_frequency = (
        1 / BANDWIDTH_TOLERANCE_FACTOR < bandwidth / scaled.units.rate < BANDWIDTH_TOLERANCE_FACTOR
    )
    initial_candidate = SurfaceCandidate(name)
    candidates = [initial_candidate if is_at_natural_frequency else SurfaceCandidate(name, bandwidth)]
    if roll_off < np.inf:
        candidates += list_variants(name, bandwidth, ROLL_OFF_VARIANTS)
    if name == "observer" and request.user_observer_poles is None:
        candidates.append(SurfaceCandidate(name, bandwidth, truncation=TRUNCATION_TOLERANCES[1]))
    if "observer" in expand_kind(kind):
        candidates += list_variants("observer", bandwidth, MARGIN_VARIANTS)

    def evaluate_candidate(candidate: SurfaceCandidate) -> Assessment:
        design = initial_design
        if candidate is not initial_candidate:
            surface = design_surface(request, candidate)
            if (
                initial_design.decay_rate > 0
                and assess_design(parse_settings(surface), initial_design.dt).decay_rate <= 0
            ):
                raise InfeasibleError("the loop is unstable at the initial design's sampling period")
            design = _assess_default_loop(surface)
        return _require_stable(design if np.isinf(roll_off) else replace(design, roll_off=roll_off))

    margin = (
        thresholds.MIN_DISK_MARGIN if is_at_natural_frequency else thresholds.BANDWIDTH_LIMITED_DISK_MARGIN
    )
    if is_tracking:
        margin = thresholds.DEFAULT_DISK_MARGIN
    best, trials = select_candidate(
        candidates, evaluate_candidate, lambda design: _has_margin(design, margin)
    )
    return Selection(best or initial_design, first_selection.trials + trials)


def _require_stable(design: Assessment) -> Assessment:
    if not design.margin:
        raise InfeasibleError(
            f"the {design.surface.design.kind} surface's loop is unstable at dt = {design.dt:g}"
        )
    return design


def _assess_for_settling_time(surface: Surface, time: float) -> Assessment:
    """Assess the surface at the period and predictor bandwidth that become the defaults for ``time``."""
    scaled, observer = surface.scaled, surface.design.kind == "observer"
    dt = round_period(
        min(
            time / thresholds.SAMPLES_PER_SETTLING_TIME,
            compute_period_upper_bound(parse_settings(surface)) / 2,
        )
    )
    periods = [scaled.plant.dt] if scaled.plant.dt else [dt, round_period(dt / COMPARISON_PERIOD_DIVISOR)]
    bandwidths = [None] if observer else [factor * surface.bandwidth for factor in PREDICTOR_BANDWIDTH_RATIOS]
    roll_off = compute_roll_off_frequency(scaled, scaled.units.rate) if observer else np.inf

    def evaluate_candidate(candidate: tuple[float, float | None]) -> Assessment:
        timed = replace(surface, specification=Specification(time, candidate[1]))
        return replace(assess_design(parse_settings(timed), candidate[0]), roll_off=roll_off)

    def select_best(candidates: Iterable[tuple[float, float | None]]) -> Assessment:
        selection = select_candidate(
            candidates, evaluate_candidate, lambda design: design.margin >= thresholds.TARGET_DISK_MARGIN
        )
        return cast(Assessment, selection.best)

    best = select_best(product(periods, bandwidths))
    if not best.margin and not scaled.plant.dt:
        # Fast zeros can require this period. Below it, another kind at a practical period is preferable.
        best = select_best(product([round_period(dt / LAST_PERIOD_DIVISOR)], [*bandwidths, None]))
    return _require_stable(best)


def _select_for_tracking(request: SurfaceRequest, kind: str) -> Selection[SurfaceCandidate]:
    """Select a feedback with margin and a comparable bandwidth; the reference model sets the step."""
    scaled, time, kind_names = request.scaled, cast(float, request.settling_time), expand_kind(kind)
    bandwidth = compute_attainable_bandwidth(
        scaled, max(SETTLING_TIME_CONSTANTS / time, request.tracking.frequencies[-1] / 2)
    )
    variant_table = (
        ROLL_OFF_VARIANTS + MARGIN_VARIANTS
        if compute_roll_off_frequency(scaled, bandwidth) < np.inf
        else MARGIN_VARIANTS
    )
    candidates = [SurfaceCandidate(name, bandwidth) for name in kind_names] + list_variants(
        kind_names[-1], bandwidth, variant_table
    )

    def evaluate_candidate(candidate: SurfaceCandidate) -> Assessment:
        surface = design_surface(request, candidate)
        rate = compute_slowest_decay_rate(surface.design.movable_poles, surface.scaled.system.dt)
        if candidate.method != kind_names[-1] and rate < thresholds.MIN_SLIDING_POLE_RATE:
            raise SlowDecayError(np.inf)
        return _assess_for_settling_time(surface, time)

    candidates.append(SurfaceCandidate(kind_names[-1]))
    return select_candidate(
        candidates, evaluate_candidate, lambda design: _has_margin(design, thresholds.TARGET_DISK_MARGIN)
    )


def _select_for_regulation(request: SurfaceRequest, kind: str) -> Selection[SurfaceCandidate]:
    """Select a regulator, whose feedback alone must meet the settling time."""
    time, kind_names = cast(float, request.settling_time), expand_kind(kind)
    bandwidth = max(
        INITIAL_BANDWIDTH_FACTOR * SETTLING_TIME_CONSTANTS / time, compute_growth_rate(request.scaled)
    )

    def evaluate_candidate(candidate: SurfaceCandidate) -> Assessment:
        """Find the lowest sufficient bandwidth by fixed-point iteration on the settling time."""
        bandwidth, best, min_time = candidate.bandwidth or request.scaled.units.rate, None, np.inf
        for iteration in range(
            MAX_LAST_KIND_ITERATIONS if candidate.method == kind_names[-1] else MAX_ITERATIONS
        ):
            try:
                design = _assess_for_settling_time(
                    design_surface(request, candidate._replace(bandwidth=bandwidth)), time
                )
            except InfeasibleError:
                if not iteration:
                    raise
                break
            achieved_time = design.compute_response_metrics(thresholds.HORIZON_FACTOR * time).settling_time
            min_time = min(
                min_time,
                achieved_time
                if achieved_time < np.inf
                else design.compute_response_metrics(EXTENDED_HORIZON_FACTOR * time).settling_time,
            )
            if achieved_time <= (time if request.scaled.plant.dt else MAX_TIME_FRACTION * time):
                best = design
                if achieved_time >= MIN_TIME_FRACTION * time:
                    break
            bandwidth *= np.clip(
                achieved_time / (TARGET_TIME_FRACTION * time), 1 / MAX_BANDWIDTH_STEP, MAX_BANDWIDTH_STEP
            )
        if best is None:
            raise SlowDecayError(min_time)
        return best

    candidates = [SurfaceCandidate(name, bandwidth) for name in kind_names]
    candidates += [
        SurfaceCandidate(kind_names[-1], bandwidth, HIGH_GAIN_FACTORS),
        SurfaceCandidate(kind_names[-1]),
    ]
    if request.scaled.plant.dt:
        candidates.append(
            SurfaceCandidate(kind_names[-1], bandwidth, MAX_GAIN_FACTORS, max_radians_per_sample=2)
        )
    return select_candidate(
        candidates, evaluate_candidate, lambda design: _has_margin(design, thresholds.TARGET_DISK_MARGIN)
    )


def build_slow_decay_error(
    request: SurfaceRequest, kind: str, selection: Selection[SurfaceCandidate]
) -> InfeasibleError | None:
    """If every design settles too slowly, return an error that suggests a verified settling time."""
    achieved_time = min(
        (error.achieved_time for *_, error in selection.trials if isinstance(error, SlowDecayError)),
        default=np.inf,
    )
    if achieved_time == np.inf or request.settling_time is None:
        return None
    times = (round_up(factor * achieved_time) for factor in SUGGESTED_TIME_FACTORS)
    feasible_times = (
        time for time in times if _select_for_regulation(replace(request, settling_time=time), kind).best
    )
    return build_settling_time_error(request, request.settling_time, next(feasible_times, None))
