"""The super-twisting law, in the implicit form with conditioning of Seeber and Andritsch (2025).

With ``lambda = k2 - k1^2 / 4``, the rate v asked of s and the integral z obey::

    v  = z - (2 lambda T + k1 sqrt(|s| - lambda T^2)) sign(s)     if |s| > k2 T^2, else z - 2 s / T
    z+ = z + clip((v_applied - z) / 2, +/- k2 T)

The memory is z and the unclipped increment. Clipping it only at the next sample lets a user's loop still
report the applied input.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import broadcast_to_channels, parse_magnitudes
from ...type_aliases import Array
from ..box_saturation import Box
from ..element import Element, Region, Stage
from .reaching import Reaching


@dataclass(frozen=True, eq=False)
class TwistingFunction(Element):
    """``T (z - v) / 2`` as a function of s, which equals s within ``threshold = k2 T^2``."""

    threshold: Array
    offset: Array  # lambda T^2
    gain: Array  # k1 T / 2

    C_FUNCTION = "apply_twist"

    def apply(self, argument: Array, out: Array) -> None:
        magnitude = abs(argument)
        curve = self.offset + self.gain * np.sqrt(np.maximum(magnitude, self.threshold) - self.offset)
        np.copysign(np.minimum(magnitude, curve), argument, out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0


class SuperTwisting(Reaching):
    """``s' = -k1 |s|^(1/2) sign(s) + z`` and ``z' = -k2 sign(s)``, for each channel, free of chatter.

    It has no beta, and z can replace the predictor. If a disturbance w on s' has ``|w'| <= L < k2``, and
    ``k1^2 > k2 + L``, then ``|s| <= L dt^2`` after a finite time. Close to s = 0 it is the deadbeat law M1.

    Parameters
    ----------
    k1, k2 : float or array_like
        ``k2 = 1.1 L`` and ``k1 = 1.5 sqrt(L)`` are the usual choice.

    See Also
    --------
    Switching, PowerRate, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.SuperTwisting(2, 2)
    SuperTwisting(k1=2.0, k2=2.0)
    """

    STAGE_COUNT, MEMORY_COUNT, TAKES_BETA = 2, 2, False

    def __init__(self, k1: ArrayLike, k2: ArrayLike) -> None:
        self.k1, self.k2 = parse_magnitudes(k1, "k1"), parse_magnitudes(k2, "k2")

    def build_increment(
        self, s: Array, v: list[Array], memory: list[Array], alpha: Array, dt: float
    ) -> tuple[list[Stage], Array]:
        k1, k2 = broadcast_to_channels(self.k1, len(s), "k1"), broadcast_to_channels(self.k2, len(s), "k2")
        twist = TwistingFunction(k2 * dt**2, (k2 - k1**2 / 4) * dt**2, k1 * dt / 2)
        z = memory[0] + v[0]
        return [Stage(memory[1], Box(-k2 * dt, k2 * dt)), Stage(s, twist)], dt * z - 2 * v[1]

    def update_memory(self, v: list[Array], memory: list[Array], achieved: Array, dt: float) -> list[Array]:
        z = memory[0] + v[0]
        return [z, (achieved / dt - z) / 2]
