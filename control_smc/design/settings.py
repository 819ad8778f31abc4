"""Validate the options of a sliding mode controller, and fill in their defaults."""

import numpy as np

from ..arguments import (
    broadcast_to_channels,
    order_by_label,
    parse_integer,
    parse_magnitudes,
    parse_number,
    parse_positive_number,
    parse_vector,
)
from ..errors import DesignError
from ..formatting import format_numbers
from ..law.assembly.sliding import DEFAULT_BETA_RATIO, SlidingModeSettings
from ..law.estimators.estimator import MAX_PREDICTOR_ORDER
from ..law.estimators.kalman_filter import validate_filter
from ..law.limits import ActuatorOptions, parse_actuator_options
from ..law.reaching.reaching import Reaching
from ..surface.design_data import Surface
from ..type_aliases import Array


def parse_settings(
    surface: Surface,
    predictor_order: object = None,
    beta: object = None,
    alpha: object = None,
    predictor_bandwidth: object = None,
    hardware: ActuatorOptions | None = None,
    reaching: object = None,
    noise_level: object = None,
    estimator: object = None,
) -> SlidingModeSettings:
    plant, kalman, noise_bounds = surface.scaled.plant, validate_filter(estimator), None
    if reaching is not None and not isinstance(reaching, Reaching):
        raise DesignError(
            f"reaching is {reaching!r:.40}; pass Switching(gain), UnitVector(gain), PowerRate(gain, power) "
            "or SuperTwisting(k1, k2)"
        )
    if kalman is not None and any(
        value is not None for value in (predictor_order, predictor_bandwidth, noise_level)
    ):
        raise DesignError(
            "estimator replaces predictor_order, predictor_bandwidth and noise_level; omit them"
        )
    if noise_level is not None:
        noise_level = order_by_label(noise_level, plant.output_labels, "noise_level", 0)
        noise_bounds = broadcast_to_channels(
            parse_magnitudes(noise_level, "noise_level", allow_zero=True), len(plant.C), "noise_level"
        )
        noise_bounds = noise_bounds if noise_bounds.any() else None
    if predictor_order is not None:
        order = parse_integer(predictor_order, "predictor_order", 0, MAX_PREDICTOR_ORDER)
    elif kalman is not None:
        order = kalman.order
    else:
        order = 1 if noise_bounds is None else 2
    bandwidth = None
    if predictor_bandwidth is not None:
        bandwidth = parse_positive_number(predictor_bandwidth, "predictor_bandwidth")
        if not order and noise_bounds is None:
            raise DesignError("predictor_order=0 turns the predictor off; omit predictor_bandwidth")
    elif surface.specification is not None and order and kalman is None and noise_bounds is None:
        bandwidth = surface.specification.bandwidth
    hardware = hardware or parse_actuator_options(None, None, plant.origin.u, bool(plant.D.any()))
    return SlidingModeSettings(
        surface,
        order,
        *_parse_reaching_rates(surface, alpha, beta, reaching),
        bandwidth,
        hardware,
        reaching,
        kalman,
        noise_bounds,
    )


def _parse_reaching_rates(
    surface: Surface, alpha: object, beta: object, reaching: Reaching | None
) -> tuple[Array | None, Array | None]:
    channel_count = len(surface.user_s)
    if alpha is not None and beta is not None:
        raise DesignError(
            "alpha and beta are equivalent (alpha = 1 - beta dt); specify one of them, not both"
        )
    if reaching is not None and not reaching.TAKES_BETA:
        if alpha is not None or beta is not None:
            raise DesignError(f"{type(reaching).__name__} has no linear term; omit beta and alpha")
        return None, None
    if alpha is None:
        default = DEFAULT_BETA_RATIO * surface.factors.reaching * surface.bandwidth
        rates = parse_magnitudes(default if beta is None else beta, "beta", allow_zero=reaching is not None)
        return None, broadcast_to_channels(rates, channel_count, "beta")
    contraction = (
        parse_vector(alpha, channel_count, "alpha")
        if np.size(np.asarray(alpha, object)) > 1
        else np.full(channel_count, parse_number(alpha, "alpha"))
    )
    if contraction.min() <= -1 or contraction.max() > 1 or (contraction.max() == 1 and reaching is None):
        raise DesignError(
            f"alpha is {format_numbers(np.unique(contraction))}, so s would not converge; specify |alpha| < 1"
        )
    return contraction, None


def has_default_loop(settings: SlidingModeSettings) -> bool:
    """Return whether all options except the limits equal those of ``sliding_mode_controller(surface)``."""
    default = parse_settings(settings.surface)
    compared_fields = ("order", "bandwidth", "reaching", "estimator")
    return (
        all(getattr(settings, name) == getattr(default, name) for name in compared_fields)
        and settings.noise_level is None
        and settings.actuator.delay == default.actuator.delay
        and settings.beta is not None
        and bool((settings.beta == default.beta).all())
    )
