"""Design a sliding mode law for the chains of each candidate structure, and select the best whole law."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ...errors import DesignError, DesignWarning
from ...law.assembly.assembly import assemble_law
from ...law.assembly.initialization import with_initialization
from ...law.assembly.sliding import SlidingModeSettings
from ...law.estimators.kalman_filter import KalmanFilter, validate_filter
from ...law.inversion.law import InvertingLaw
from ...law.limits import parse_actuator_options
from ...plant.sampling.period import validate_period
from ...plant.traced import TracedPlant
from ...warning_filters import suppress_warnings
from ..assessment import Assessment
from ..options import ControllerArguments, ControllerOptions, assess_feedback
from ..surface import unwrap_surface
from ..verification import build_verified_design, warn_about_nonlinearity
from .structure import StructureOptions
from .structure_selection import ChainLaw, select_inverting_law
from .surface import NonlinearSurface, generate_surfaces
from .validation import InversionOptions

# The ratio of measurement to process variance in a filter that copies its measurements.
PASS_THROUGH_VARIANCE_RATIO = 1e-4


def design_nonlinear_controller(
    surface: NonlinearSurface,
    dt: object,
    delay: object,
    options: ControllerOptions,
    plant_options: InversionOptions,
) -> tuple[NonlinearSurface, SlidingModeSettings, InvertingLaw]:
    """Return the selected structure's surface, the settings of its sliding mode law, and the whole law."""
    request, estimator = surface.request, validate_filter(options.estimator)
    designs: dict[StructureOptions, tuple[NonlinearSurface, Assessment]] = {}
    if dt is None:
        default = _assess_chain_loop(surface, None, delay, options, plant_options.check)
        period = surface.select_default_period(default.dt)
    else:
        period = validate_period(unwrap_surface(surface).scaled.plant, dt)

    def generate_chain_laws(model: TracedPlant) -> Iterator[ChainLaw]:
        candidates = [
            candidate._replace(reads_all_rows=estimator is not None)
            for candidate in request.list_structure_options(model)
        ]
        others = [candidate for candidate in candidates if candidate != surface.structure_options]
        surfaces = generate_surfaces(request, surface.design_surface, model, others)
        if estimator is None:
            surfaces = chain([surface], surfaces)
        errors = []
        while True:
            try:
                with suppress_warnings(DesignWarning):
                    if (result := next(surfaces, None)) is None:
                        break
                if isinstance(result, DesignError):
                    raise result
                if result.structure_options in designs:
                    continue
                feedback = _assess_chain_loop(result, period, delay, options, plant_options.check)
            except DesignError as error:
                errors.append(error)
                continue
            designs[result.structure_options] = result, feedback
            law = with_initialization(assemble_law(feedback.settings.build_components(period)), None, False)
            yield ChainLaw(result.structure_options, law, range(law.measurement_count))
        if not designs:
            raise errors[0]

    selected, law = select_inverting_law(
        request, generate_chain_laws, plant_options._replace(estimator=estimator)
    )
    surface, feedback = designs[selected.structure_options]
    warn_about_nonlinearity(feedback)
    return surface, feedback.settings, law


def _assess_chain_loop(
    surface: NonlinearSurface, dt: float | None, delay: object, options: ControllerOptions, check: bool
) -> Assessment:
    """Return the sliding mode law for ``surface.chains``, with its defaults filled in."""
    record = unwrap_surface(surface)
    if options.estimator is None:
        options = options._replace(noise_level=surface.map_noise_level(options.noise_level))
    else:
        options = options._replace(estimator=_build_pass_through_filter(surface))
    actuator_options = parse_actuator_options(None, delay, record.scaled.plant.origin.u)
    feedback = assess_feedback(ControllerArguments(record, dt, actuator_options, options))
    if feedback is None or not feedback.margin:
        build_verified_design(record, dt, actuator_options, options, check)  # This reports the cause.
    assert feedback is not None
    return feedback


def _build_pass_through_filter(surface: NonlinearSurface) -> KalmanFilter:
    """Return a filter that copies the rows, which are already filtered, and simulates the fast states."""
    chains = surface.chains
    orders = np.concatenate([np.arange(degree) for degree in surface.relative_degree])
    variances = np.pad(surface.settling_time ** (-2.0 * orders), (0, chains.nstates - len(orders)))
    return KalmanFilter(PASS_THROUGH_VARIANCE_RATIO * chains.C @ variances, process_noise=variances)
