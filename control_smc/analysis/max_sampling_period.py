"""The shortest sampling period at which a loop becomes unstable."""

from typing import Any

import numpy as np

from ..blas_threads import limit_blas_threads
from ..design.assessment import assess_design
from ..design.sampling import compute_period_upper_bound, find_practical_period
from ..design.settings import parse_settings
from ..design.surface import SlidingSurface, unwrap_surface
from ..errors import DesignError
from ..law.limits import parse_actuator_options

SCAN_LOG_STEP = 0.03
# The scan starts at the default period divided by this, and ends at a multiple of the longest useful one.
SCAN_START_DIVISOR = 4
SCAN_END_FACTOR = 1e4
BISECTION_TOLERANCE = 1e-7
# A pole is resonant if its imaginary part exceeds this multiple of its real part.
MIN_RESONANCE_RATIO = 3
# These multiples of a resonance's half period, at which sampling aliases it, are also scanned.
ALIASING_FACTORS = (0.995, 0.999, 1, 1.001, 1.005, 2)

_FEEDBACK_OPTIONS = (
    "predictor_order",
    "beta",
    "alpha",
    "predictor_bandwidth",
    "limits",
    "delay",
    "reaching",
    "noise_level",
    "estimator",
)

# These do not change the linear feedback loop.
_IGNORED_OPTIONS = (
    "name",
    "check",
    "rate_limit",
    "output_limits",
    "wrap",
    "reference_order",
    "preview",
    "reference_model",
    "feedforward",
)


@limit_blas_threads()
def max_sampling_period(surface: SlidingSurface, **controller_options: Any) -> float:
    """Return the smallest dt at which the loop with the surface's plant is unstable.

    Periods are scanned in steps of 3%, and wherever sampling aliases a resonance, and the first loss of
    stability is then refined by bisection. The result is infinite if there is none within four decades.

    Parameters
    ----------
    surface : SlidingSurface
    **controller_options
        Those of `sliding_mode_controller` except dt. A specified beta or alpha stays fixed as dt varies.

    Raises
    ------
    DesignError
        If the plant is discrete, or no period gives a stable loop.

    See Also
    --------
    analyze : The margins at one period.

    Examples
    --------
    >>> import control_smc as smc
    >>> surface = smc.SlidingSurface(smc.examples.aircraft(), smc.examples.AIRCRAFT_H)
    >>> round(smc.max_sampling_period(surface, beta=3), 3)
    0.623
    """
    if any(controller_options.get(name) is not None for name in ("reaching", "noise_level", "estimator")):
        raise DesignError(
            "max_sampling_period covers linear laws with a predictor; omit reaching, noise_level and "
            "estimator. Near s = 0 an implicit reaching law is the linear one with alpha=0"
        )
    options = {name: value for name, value in controller_options.items() if name not in _IGNORED_OPTIONS}
    if unknown_options := set(options) - set(_FEEDBACK_OPTIONS):
        raise DesignError(
            f"{min(unknown_options)} is not an option of max_sampling_period; the options are "
            f"{', '.join(_FEEDBACK_OPTIONS)}"
        )
    record = unwrap_surface(surface)
    if surface.kind == "nonlinear":
        raise DesignError(
            "the maximum period of a surface of kind='nonlinear' depends on the operating point; "
            "call sliding_mode_controller with the intended dt, which verifies it, and analyze the "
            "result at the operating points of interest"
        )
    plant = record.scaled.plant
    limits = options.pop("limits", None)
    delay = options.pop("delay", None)
    actuator_options = parse_actuator_options(limits, delay, plant.origin.u, bool(plant.D.any()))
    settings = parse_settings(record, hardware=actuator_options, **options)
    scaled = settings.surface.scaled
    if scaled.plant.dt:
        raise DesignError(
            "the plant is discrete, so its period is fixed; design on a continuous model to vary dt"
        )
    stable_dt = find_practical_period(settings)
    if stable_dt is None:
        raise DesignError(
            f"no sampling period gives a stable loop with {controller_options}; relax these options"
        )
    stable_dt = stable_dt / SCAN_START_DIVISOR
    max_dt = SCAN_END_FACTOR * compute_period_upper_bound(settings)
    poles = np.r_[np.linalg.eigvals(scaled.system.A), settings.surface.modes] * scaled.units.rate
    aliasing_periods = np.outer(
        np.pi / poles.imag[poles.imag > MIN_RESONANCE_RATIO * abs(poles.real)], ALIASING_FACTORS
    )
    scanned_periods = np.exp(np.arange(np.log(stable_dt), np.log(max_dt), SCAN_LOG_STEP))
    for dt in np.unique(np.r_[scanned_periods, aliasing_periods[aliasing_periods > stable_dt]]):
        if assess_design(settings, dt).decay_rate <= 0:
            while dt - stable_dt > BISECTION_TOLERANCE * dt:
                midpoint = (stable_dt + dt) / 2
                stable_dt, dt = (
                    (midpoint, dt)
                    if assess_design(settings, midpoint).decay_rate > 0
                    else (stable_dt, midpoint)
                )
            return float(stable_dt)
        stable_dt = dt
    return np.inf
