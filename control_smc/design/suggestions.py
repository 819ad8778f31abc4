"""Suggestions for error messages. Each suggested change is evaluated first, so it is known to work."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from ..errors import DesignError
from ..formatting import format_count
from ..law.assembly.sliding import DEFAULT_BETA_RATIO, SlidingModeSettings
from ..plant.scaling.scaled_plant import scale_plant
from ..surface.request import InfeasibleError, SurfaceRequest
from .assessment import Assessment
from .candidate_selection import select_candidate
from .options import ControllerArguments, assess_feedback
from .reference_model import attach_reference_model
from .sampling import find_practical_period
from .surface_design import select_design
from .thresholds import MAX_SEARCH_STATE_COUNT

type SuggestedChange = tuple[
    str, ControllerArguments
]  # A description, and the arguments with that change applied.
BETA_FACTORS = (1, 0.3, 3)  # Factors on the default beta, tried in this order.
PREDICTOR_BANDWIDTH_FACTORS = (4, 1, 0.25)  # Predictor bandwidths relative to the surface's bandwidth.
PERIOD_EXCLUSION_FACTOR = 0.99  # Excludes the failing period from the search.


def suggest_fixes(
    arguments: ControllerArguments, settings: SlidingModeSettings, dt: float | None, margin: float = 0.0
) -> str:
    """Describe changes that yield a disk margin above ``margin`` and meet any settling time."""
    plant, delay = arguments.surface.scaled.plant, arguments.actuator_options.delay

    def evaluate_change(change: SuggestedChange) -> Assessment:
        design = assess_feedback(change[1])
        if design is None or design.margin <= margin:
            raise InfeasibleError(f"the disk margin does not exceed {margin:g}")
        if (
            design.surface.specification is not None
            and (error := attach_reference_model(design)[1]) is not None
        ):
            raise error
        return design

    def find_first_fix(changes: Iterable[SuggestedChange]) -> list[str]:
        best, trials = select_candidate(changes, evaluate_change)
        return [] if best is None else [trials[-1].candidate[0]]

    fixes = (
        find_first_fix(_generate_option_changes(arguments, settings))
        if len(plant.A) <= MAX_SEARCH_STATE_COUNT
        else []
    )
    without_delay = arguments._replace(
        actuator_options=arguments.actuator_options._replace(delay=int(plant.D.any()))
    )
    delay_description = f"the delay of {format_count(delay, 'sample')} is the cause, so shorten it"
    if delay > without_delay.actuator_options.delay and find_first_fix([(delay_description, without_delay)]):
        # A shorter dt would help only by shortening the delay, which is impossible for physical dead time.
        fixes.insert(0, delay_description)
    elif dt is not None and not plant.dt:
        condition = f", if the delay is then still {format_count(delay, 'sample')}" if delay else ""
        # A period can also be too short to resolve in double precision.
        period = find_practical_period(
            settings, max_period=PERIOD_EXCLUSION_FACTOR * dt
        ) or find_practical_period(settings)
        if period is not None:
            description = f"use a period that works, such as dt = {period:g}{condition}"
            fixes += find_first_fix([(description, arguments._replace(dt=period))])
    return ", or ".join(fixes) or "try tune, since no change of one option was found to help"


def _generate_option_changes(
    arguments: ControllerArguments, settings: SlidingModeSettings
) -> Iterator[SuggestedChange]:
    surface, scaled, specification = (
        arguments.surface,
        arguments.surface.scaled,
        arguments.surface.specification,
    )
    if settings.order != 1 and settings.estimator is None:
        yield "set predictor_order=1", arguments.with_options(predictor_order=1)
    for factor in BETA_FACTORS if settings.reaching is None or settings.reaching.TAKES_BETA else ():
        beta = float(f"{factor * DEFAULT_BETA_RATIO * surface.bandwidth:.2g}")
        description = f"set beta={beta:g}" + ("" if settings.alpha is None else " in place of alpha")
        if settings.beta is not None and beta < settings.beta.max():
            description = f"lower beta to {beta:g}"
        yield description, arguments.with_options(beta=beta, alpha=None)
    for factor in PREDICTOR_BANDWIDTH_FACTORS if settings.order and settings.estimator is None else ():
        bandwidth = float(f"{factor * surface.bandwidth:.2g}")
        yield f"set predictor_bandwidth={bandwidth:g}", arguments.with_options(predictor_bandwidth=bandwidth)
    for name in ("reaching", "noise_level", "estimator"):
        if getattr(settings, name) is not None:
            yield f"omit {name}", arguments.with_options(**{name: None})

    model, kind, description = scaled.user_plant, "observer", 'use the default surface of kind="observer"'
    if (
        specification is not None
        and specification.sets_feedback
        and arguments.dt is not None
        and not model.dt
    ):
        Phi, Gamma = model.discretise_matrices(arguments.dt)
        model, kind = replace(model, A=Phi, B=Gamma, disturbance_matrices=None, dt=arguments.dt), "auto"
        description = f'design the surface for Plant(sys, dt={arguments.dt:g}), with kind="auto"'
    elif specification is not None or surface.design.kind == "observer":
        return
    with suppress(DesignError):
        request = SurfaceRequest(scale_plant(model, scaled.tol), surface.tracking)
        alternative = select_design(
            replace(request, settling_time=specification and specification.settling_time), kind
        )[0].surface
        if len(alternative.user_s) == len(surface.user_s) or (
            arguments.options.beta is None and settings.alpha is None
        ):
            yield description, arguments._replace(surface=alternative)
