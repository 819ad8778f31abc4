"""Warning and error messages built from a design's metrics and selection trials."""

from collections.abc import Iterator
from contextlib import suppress
from copy import replace

import numpy as np
from scipy import linalg

from ..errors import warn
from ..formatting import format_roots, format_single_line
from ..law.estimators.estimator import Estimator
from ..law.estimators.kalman import meets_circle_criterion
from ..numerics import slicot
from ..numerics.delta_operator import compute_slowest_decay_rate
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.structure.bandwidth_limits import describe_bandwidth_limits
from ..plant.structure.zeros import compute_scaled_zeros
from ..plant.tracking.internal_model import Tracking
from ..surface.design_data import OutputSurfaceForm
from ..surface.fixed_allocation import FixedAllocationPlant
from ..surface.request import InfeasibleError, NoOutputSurfaceError, SurfaceRequest
from ..type_aliases import Array
from . import thresholds
from .assessment import Assessment, assess_design
from .candidate_selection import Selection
from .candidates import KINDS, SurfaceCandidate, design_surface
from .settings import parse_settings

# A reaching rate of this multiple of the fastest sliding pole barely perturbs the sliding motion.
INSTANT_REACHING_FACTOR = 10
MAX_STEP_HORIZON = 100  # Any overshoot peaks within this many time constants of the design.
SLOW_ZERO_FACTOR = 2  # Overshoot is attributed to a zero below this multiple of the fastest pole.
CONJUGATE_MAGNITUDE_TOLERANCE = 1.0001  # Makes the message name both zeros of a conjugate pair.


def build_selection_error(selection: Selection[SurfaceCandidate], kind: str) -> InfeasibleError:
    """Return an error that joins the first error message of each surface kind."""
    errors = {trial.candidate.method: str(trial.error) for trial in reversed(selection.trials)}
    hint = '; kind="auto" tries the other kinds of surface too' if kind in KINDS[:2] else ""
    return InfeasibleError("; ".join(dict.fromkeys(errors[name] for name in KINDS if name in errors)) + hint)


def warn_about_surface(
    design: Assessment, request: SurfaceRequest, selection: Selection[SurfaceCandidate], kind: str
) -> None:
    notes = [
        *_describe_selection(design, request, selection),
        *_describe_sliding_motion(design, request),
        *(_describe_slow_zero(design, request) if kind == "auto" else ()),
        *_describe_step_response(design),
    ]
    if notes:
        warn(". ".join(notes))


def _describe_selection(
    design: Assessment, request: SurfaceRequest, selection: Selection[SurfaceCandidate]
) -> Iterator[str]:
    kind, scaled = design.surface.design.kind, design.scaled
    errors = [trial.error for trial in selection.trials if trial.candidate.method in KINDS[:2]]
    if kind == "observer" and errors and not isinstance(errors[-1], NoOutputSurfaceError):
        reason = "it has more margin than a surface on the outputs" if None in errors else errors[-1]
        yield f'Using kind="observer", since {reason}'
    if kind == "static" and request.observer_poles is not None:
        yield 'A static H meets the request, so observer_poles is unused; kind="compensator" would use it'
    if isinstance(scaled, FixedAllocationPlant) and not (used := scaled.allocation.any(axis=1)).all():
        unused_labels = ", ".join(
            format_single_line(scaled.plant.input_labels[index]) for index in np.flatnonzero(~used)
        )
        yield f"The design holds {unused_labels} constant for a better loop; poles or Q use every input"


def _describe_sliding_motion(design: Assessment, request: SurfaceRequest) -> Iterator[str]:
    surface, scaled, settling_time = design.surface, design.scaled, request.settling_time
    (A, B, C, dt), form, unit = scaled.system, surface.design.form, scaled.plant.time_unit
    parts = (surface.modes, request.poles), (surface.design.observer_poles, request.observer_poles)
    rate = min(
        (compute_slowest_decay_rate(poles, dt) for poles, user_poles in parts if user_poles is None),
        default=np.inf,
    )
    if settling_time is None and rate < min(
        thresholds.MARGINAL_DECAY_RATE,
        compute_slowest_decay_rate(scaled.decomposition.hidden, dt) / thresholds.HIDDEN_MODE_RATE_RATIO,
    ):
        suggestion = 'kind="observer" has more freedom to speed it up'
        if surface.design.kind == "observer":
            suggestion = "That mode is weakly controllable, weakly observable or weakly weighted by Q"
        yield (
            f"The design is barely stable: its slowest mode decays at {rate * scaled.units.rate:.2g}/{unit}, "
            f"in a plant with natural frequency {scaled.units.rate:.2g} rad/{unit}. {suggestion}"
        )
    has_uncontrollable_modes = len(scaled.decomposition.uncontrollable) and not surface.tracking.outputs
    if (
        settling_time
        and has_uncontrollable_modes
        and design.compute_response_metrics(
            thresholds.HORIZON_FACTOR * settling_time, np.eye(len(A))
        ).settling_time
        > settling_time
    ):
        uncontrollable_poles = format_roots(scaled.units.unscale_poles(scaled.decomposition.uncontrollable))
        yield (
            f"The modes at {uncontrollable_poles} are uncontrollable and decay slower than "
            f"settling_time={settling_time:g}"
        )
    if isinstance(form, OutputSurfaceForm):
        gain = linalg.norm(np.hstack([form.Hy, form.Hz]), 2) * linalg.norm(C @ B, 2)
        # Large entries of H may only reflect scaling, so the default loop's disk margin decides.
        if gain > thresholds.GAIN_WARNING_THRESHOLD and design.margin < thresholds.MIN_DISK_MARGIN:
            yield (
                "H has a very high gain, so it amplifies noise and model errors. A pole is probably placed "
                "away from a near-zero: increase tol to the data's accuracy, or pass poles nearer the plant's"
            )


def _describe_slow_zero(design: Assessment, request: SurfaceRequest) -> Iterator[str]:
    """Describe an invariant zero that slows a default regulator, if another design decays much faster."""
    surface, scaled, ratio = design.surface, design.scaled, thresholds.SIGNIFICANT_BANDWIDTH_RATIO
    if (
        request.is_explicit
        or request.settling_time
        or request.tracking.outputs
        or not isinstance(surface.design.form, OutputSurfaceForm)
        or len(scaled.system.A) > thresholds.MAX_SEARCH_STATE_COUNT
    ):
        return
    zeros, dt = compute_scaled_zeros(scaled)[0], scaled.system.dt
    zero_rate = compute_slowest_decay_rate(zeros, dt)
    rate = scaled.units.unscale_frequency(zero_rate)
    if zero_rate < thresholds.MARGINAL_DECAY_RATE or ratio * rate > surface.bandwidth:
        return
    with suppress(InfeasibleError):
        observer = design_surface(replace(request, user_observer_poles=None), SurfaceCandidate("observer"))
        faster_rate = assess_design(parse_settings(observer, predictor_order=0), design.dt).decay_rate
        if faster_rate > ratio * rate:
            unit = scaled.plant.time_unit
            yield (
                f"An invariant zero, which no H can move, decays at only {rate:.2g}/{unit}, "
                "so the states and "
                f'inputs settle long after the outputs. kind="observer" with predictor_order=0 decays at '
                f"{faster_rate:.2g}/{unit}, but rejects no constant disturbance; another sensor can give both"
            )


def _describe_step_response(design: Assessment) -> Iterator[str]:
    surface, weights, effects = design.surface, design.surface.reference, []
    if weights is None or surface.specification is None:
        return
    if weights.coupling > thresholds.COUPLING_WARNING_THRESHOLD:
        effects.append(f"moves another tracked output by {weights.coupling:.0%} of its scale")
    if weights.undershoot > thresholds.MAX_UNDERSHOOT:
        effects.append(f"undershoots by {weights.undershoot:.0%}")
    if effects:
        causes = " and ".join(
            describe_bandwidth_limits(surface.scaled, surface.tracking) or ["nearly collinear inputs"]
        )
        yield f"A step {' and '.join(effects)}, because of {causes}; a longer settling_time reduces that"


def warn_about_tracking(design: Assessment, weights_integrators: bool) -> None:
    """Warn about slow integrators or overshoot in a surface that has no reference model.

    ``weights_integrators`` is False if the user's Q does not cover the internal model.
    """
    surface, scaled, rows = design.surface, design.scaled, list(design.surface.tracking.outputs)
    (A, B, C, _), D, poles = scaled.minimal, scaled.D, surface.design.movable_poles
    if not weights_integrators:
        driven = scaled.minimal._replace(B=B @ scaled.directions)
        F, G, _, _ = surface.tracking.augment_system(driven, scaled.units.rate, C, D @ scaled.directions)
        S, reaching = (
            np.hstack([surface.state_rows, surface.design.form.Hz]),
            INSTANT_REACHING_FACTOR * abs(poles).max(initial=1),
        )
        warn_about_slow_integrators(
            scaled, surface.tracking, F - G @ np.linalg.solve(S @ G, S @ F + reaching * S)
        )
    if not surface.tracking.is_integrator_only or design.decay_rate <= 0:
        return
    overshoot = design.compute_response_metrics(
        min(thresholds.HORIZON_FACTOR / design.decay_rate, MAX_STEP_HORIZON / surface.bandwidth)
    ).overshoot
    if overshoot > thresholds.OVERSHOOT_WARNING_THRESHOLD:
        zeros = slicot.compute_invariant_zeros(A, B, C[rows], D[rows], scaled.tol)[0]
        cause = "its poles are too lightly damped"
        if len(zeros) and abs(zeros).min() < SLOW_ZERO_FACTOR * abs(poles).max():
            slowest = scaled.units.unscale_poles(
                zeros[abs(zeros) <= CONJUGATE_MAGNITUDE_TOLERANCE * abs(zeros).min()]
            )
            cause = f"the poles are faster than its zero at {format_roots(slowest)}"
        labels = " or ".join(format_single_line(scaled.plant.output_labels[row]) for row in rows)
        warn(
            f"a step on {labels} overshoots by about {overshoot:.0%}: {cause}. Also specify settling_time, "
            "which shapes the step independently of the feedback"
        )


def warn_about_slow_integrators(scaled: ScaledPlant, tracking: Tracking, A_closed: Array) -> None:
    """Warn if Q barely weights the integrators. ``A_closed`` is the closed-loop matrix of ``[x; z]``."""
    with suppress(linalg.LinAlgError):
        poles, vectors = np.linalg.eig(A_closed)
        participation = abs(vectors * np.linalg.inv(vectors).T)[-tracking.state_count :].sum(axis=0)
        integrator_rate, other_rates = (
            -poles.real[participation > 0.5].max(initial=-np.inf),
            abs(poles[participation <= 0.5]),
        )
        if (
            len(other_rates)
            and 0 < integrator_rate < thresholds.MIN_INTEGRATOR_RATE_FRACTION * other_rates.min()
        ):
            rate, other_rate = (
                scaled.units.unscale_frequency(integrator_rate),
                scaled.units.unscale_frequency(other_rates.min()),
            )
            unit, weight_count = scaled.plant.time_unit, len(scaled.system.A) + tracking.state_count
            warn(
                f"Q barely weights the tracking integrators, so offsets decay at {rate:.2g}/{unit} in a loop "
                f"whose other modes exceed {other_rate:.2g} rad/{unit}. "
                f"Pass Q with {weight_count} weights, the last "
                f"{tracking.state_count} for the integrators; "
                f"start with {(other_rate / 2) ** 2:.1g} times the weight of "
                "their outputs"
            )


def warn_about_noise_band(estimator: Estimator) -> None:
    if estimator.band is not None and not meets_circle_criterion(estimator):
        warn(
            "the estimator is stable within its noise band and far outside it, but the circle criterion "
            "gives no guarantee in between; simulate large disturbances, "
            "or reduce the ratio of the bandwidths"
        )
