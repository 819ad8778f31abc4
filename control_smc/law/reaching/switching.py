"""The switching law of Gao, with a boundary layer, or in the implicit form of Acary and Brogliato."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import broadcast_to_channels, parse_magnitudes
from ...errors import DesignError
from ...type_aliases import Array
from ..box_saturation import Box
from ..element import Element, Region, Stage
from .reaching import Reaching


@dataclass(frozen=True, eq=False)
class Sign(Element):
    C_FUNCTION = "apply_sign"

    def apply(self, argument: Array, out: Array) -> None:
        np.sign(argument, out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return np.inf if region == "near" else 0.0


class Switching(Reaching):
    """``s' = -beta s - gain sign(s)``, for each channel on its own.

    Parameters
    ----------
    gain : float or array_like
        In units of s per unit of time. It must exceed the predictor's residual disturbance.
    layer : float or array_like, optional
        By default the sign is that of the next s, so s reaches 0 in finitely many samples without chatter:
        ``s+ = alpha s - clip(alpha s, +/- gain dt)``. A positive layer replaces the sign by
        ``clip(s / layer, +/- 1)``, and needs ``(beta + gain / layer) dt < 2``. 0 is the plain sign, which
        chatters with amplitude ``gain dt / (2 - beta dt)``.

    See Also
    --------
    UnitVector, PowerRate, SuperTwisting, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.Switching([5, 2], layer=0.1)
    Switching(gain=[5.0, 2.0], layer=0.1)
    """

    def __init__(self, gain: ArrayLike, layer: ArrayLike | None = None) -> None:
        self.gain = parse_magnitudes(gain, "gain")
        self.layer = None if layer is None else parse_magnitudes(layer, "layer", allow_zero=True)
        if self.layer is not None and self.layer.any() and not self.layer.all():
            raise DesignError("layer mixes 0 with positive widths; pass 0 alone for the plain sign")

    @property
    def is_discontinuous(self) -> bool:
        return self.layer is not None and not self.layer.any()

    def build_saturation(self, bound: Array) -> Element:
        return Box(-bound, bound)

    def build_sign(self) -> Element:
        return Sign()

    def build_increment(
        self, s: Array, v: list[Array], memory: list[Array], alpha: Array, dt: float
    ) -> tuple[list[Stage], Array]:
        step_gain = dt * broadcast_to_channels(self.gain, len(s), "gain")
        if self.layer is None:
            return [Stage(alpha[:, None] * s, self.build_saturation(step_gain))], -v[0]
        layer = broadcast_to_channels(self.layer, len(s), "layer")
        if self.is_discontinuous:
            return [Stage(s, self.build_sign())], -step_gain[:, None] * v[0]
        if (layer_gain := (1 - alpha + step_gain / layer).max()) >= 2:
            raise DesignError(
                f"the layer is unstable at dt = {dt:g}: (beta + gain / layer) dt is {layer_gain:.3g}, "
                "not below 2; widen the layer, or omit it"
            )
        return [Stage(s, self.build_saturation(layer))], -(step_gain / layer)[:, None] * v[0]
