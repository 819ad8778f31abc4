"""Saturation of a vector's Euclidean norm, which preserves its direction."""

from dataclasses import dataclass

import numpy as np

from ..arguments import parse_positive_number
from ..errors import DesignError
from ..type_aliases import Array
from .element import Element, Region
from .limits import Limit


@dataclass(frozen=True, eq=False)
class Ball(Element):
    """``centre + (a - centre) min(1, radius / |a - centre|)``, with a radius for each channel."""

    radius: Array
    centre: Array

    C_FUNCTION = "apply_ball"

    def apply(self, argument: Array, out: Array) -> None:
        offset = argument - self.centre
        norm = np.hypot.reduce(offset, initial=0)
        out[:] = np.where(
            norm > self.radius,
            self.centre + offset * (self.radius / np.maximum(norm, self.radius)),
            argument,
        )

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0

    def get_output_bounds(self) -> tuple[Array, Array]:
        return self.centre - self.radius, self.centre + self.radius


class NormLimit(Limit):
    """``limits=NormLimit(radius)`` bounds the length of u, as a motor drive's voltage circle does.

    A longer command is shortened and keeps its direction. The anti-windup is that of box limits. With an
    operating point the length is that of the absolute u, and the circle must contain u0.

    See Also
    --------
    CoupledLimits, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.NormLimit(311.8)
    NormLimit(311.8)
    """

    def __init__(self, radius: float) -> None:
        self.radius = parse_positive_number(radius, "the radius of a NormLimit")

    def __repr__(self) -> str:
        return f"NormLimit({self.radius!r})"

    def build_element(self, equilibrium_input: Array) -> Ball:
        if (norm := np.linalg.norm(equilibrium_input)) > self.radius:
            raise DesignError(
                f"{self} does not enclose the operating point, where u has the length {norm:g}; pass a "
                "larger radius"
            )
        return Ball(np.full(len(equilibrium_input), self.radius), -equilibrium_input)
