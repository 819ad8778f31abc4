"""The power rate reaching law."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import broadcast_to_channels, parse_magnitudes
from ...errors import DesignError
from ...type_aliases import Array
from ..element import Element, Region, Stage
from .reaching import Reaching


@dataclass(frozen=True, eq=False)
class PowerSaturation(Element):
    """``clip(a, +/- gain |a|^power)``."""

    gain: Array
    power: Array

    C_FUNCTION = "apply_power"

    def apply(self, argument: Array, out: Array) -> None:
        bound = self.gain * abs(argument) ** self.power
        np.minimum(np.maximum(argument, -bound), bound, out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0


class PowerRate(Reaching):
    """``s' = -beta s - gain |s|^power sign(s)``: a high rate far from s = 0 and a low rate near it.

    A step that would cross s = 0 stops there, so s reaches 0 in finitely many samples without chatter.

    Parameters
    ----------
    gain : float or array_like
        Against a disturbance w on s', s stays within ``(w / gain)^(1 / power)``.
    power : float or array_like
        Between 0 and 1.

    See Also
    --------
    Switching, SuperTwisting, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.PowerRate(5, 0.5)
    PowerRate(gain=5.0, power=0.5)
    """

    def __init__(self, gain: ArrayLike, power: ArrayLike) -> None:
        self.gain, self.power = parse_magnitudes(gain, "gain"), parse_magnitudes(power, "power")
        if self.power.max() >= 1:
            raise DesignError(
                f"power holds {self.power.max():g}, so s would never reach 0; specify a power below 1"
            )

    def build_increment(
        self, s: Array, v: list[Array], memory: list[Array], alpha: Array, dt: float
    ) -> tuple[list[Stage], Array]:
        power = broadcast_to_channels(self.power, len(s), "power")
        # The stage reads alpha s, so the gain is divided by alpha^power. At alpha = 0 its input is 0.
        step_gain = (
            dt
            * broadcast_to_channels(self.gain, len(s), "gain")
            / np.where(alpha == 0, 1, abs(alpha)) ** power
        )
        return [Stage(alpha[:, None] * s, PowerSaturation(step_gain, power))], -v[0]
