"""Per-channel saturation, and its complement, the dead zone."""

from dataclasses import dataclass

import numpy as np

from ..type_aliases import Array
from .element import Element, Region


@dataclass(frozen=True, eq=False)
class Box(Element):
    """``clip(a, lower, upper)``."""

    lower: Array
    upper: Array

    C_FUNCTION = "apply_box"

    def apply(self, argument: Array, out: Array) -> None:
        np.minimum(argument, self.upper, out=out)
        np.maximum(out, self.lower, out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0

    def get_output_bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper


@dataclass(frozen=True, eq=False)
class DeadZone(Box):
    """``a - clip(a, lower, upper)``."""

    C_FUNCTION = "apply_dead_zone"

    def apply(self, argument: Array, out: Array) -> None:
        np.subtract(argument, np.maximum(np.minimum(argument, self.upper), self.lower), out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return 1 - super().get_linearised_gain(region)


def create_unbounded_box(channel_count: int) -> Box:
    return Box(np.full(channel_count, -np.inf), np.full(channel_count, np.inf))


def is_unbounded(element: Element) -> bool:
    return isinstance(element, Box) and bool(np.isinf(element.lower).all() and np.isinf(element.upper).all())
