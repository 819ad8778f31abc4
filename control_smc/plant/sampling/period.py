"""Validate a controller's sampling period against the plant's."""

from ...arguments import parse_positive_number
from ...errors import DesignError
from ..model import Model
from .downsampling import compute_period_ratio


def validate_period(plant: Model, dt: object, *, multiple: bool = False) -> float:
    """Return the sampling period for `dt`, which defaults to that of a discrete plant.

    With `multiple`, it may be a whole multiple of the plant's period; the caller must then call
    `with_period`.
    """
    if plant.dt and dt is None:
        return plant.dt
    period = parse_positive_number(dt, "the sampling period dt")
    if not plant.dt or plant.has_unspecified_period:
        return period
    if compute_period_ratio(period, plant.dt) == 1:
        return plant.dt
    if not multiple:
        raise DesignError(
            f"dt is {period:g}, but the plant is discrete with dt = {plant.dt:g}; use the plant's dt, or "
            f"design for Plant(sys, dt={period:.12g})"
        )
    return period
