"""The unit vector law of Edwards and Spurgeon."""

from dataclasses import dataclass

import numpy as np

from ...type_aliases import Array
from ..element import Element, Region
from ..norm_saturation import Ball
from .switching import Switching


@dataclass(frozen=True, eq=False)
class Direction(Element):
    """``a / |a|``, and 0 at 0."""

    C_FUNCTION = "apply_direction"

    def apply(self, argument: Array, out: Array) -> None:
        length = np.hypot.reduce(argument, initial=0)
        np.divide(argument, length + (length == 0), out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return np.inf if region == "near" else 0.0


class UnitVector(Switching):
    """``s' = -beta s - gain s / |s|``: the channels of s reach zero together.

    ``gain`` and ``layer`` are as in `Switching`, with the length of s in place of the size of each channel.

    See Also
    --------
    Switching, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.UnitVector(5)
    UnitVector(gain=5.0)
    """

    def build_saturation(self, bound: Array) -> Element:
        return Ball(bound, np.zeros(len(bound)))

    def build_sign(self) -> Element:
        return Direction()
