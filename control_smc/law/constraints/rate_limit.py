"""The rate limit of the command."""

from dataclasses import dataclass

import numpy as np

from ...type_aliases import Array
from ..augmentation import LawAugmentation
from ..box_saturation import Box
from ..element import Element, Region, Stage
from ..law import Law
from ..norm_saturation import Ball


@dataclass(frozen=True, eq=False)
class ScaledSaturation(Element):
    """Direction-preserving saturation: scale the argument until it is within bounds that enclose 0."""

    lower: Array
    upper: Array

    C_FUNCTION = "apply_scaled_saturation"

    def apply(self, argument: Array, out: Array) -> None:
        bound_ratio = np.maximum(argument / self.upper, argument / self.lower)
        np.divide(argument, bound_ratio.max(axis=0, initial=1), out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0


def with_last_command(law: Law) -> Law:
    """Add a state that stores the previous command.

    The actuator error corrects it by the fraction ``1 / (delay + 1)``, because a correction takes effect only
    after the delay.
    """
    augmentation = LawAugmentation(law, states={"last": law.input_count})
    command = augmentation.get_signal("command")
    next_command = command + augmentation.get_signal("actuator_error") / (law.delay + 1)
    return augmentation.build_law(update={"last": next_command}, initial={"last": command})


def with_limited_demand(law: Law) -> Law:
    """Add the saturation as a separate stage, so that later stages can read the saturated demand."""
    augmentation = LawAugmentation(law, after={"limited": law.input_count})
    stage = law.stages[-1].with_rows(augmentation.demand)
    return augmentation.build_law(stages={"limited": stage}, demand=augmentation.new["limited"])


def with_rate_limit(law: Law, max_change: Array) -> Law:
    """Add ``command = last + clip(demand - last, +/- max_change)``, for a demand within the limits."""
    augmentation = LawAugmentation(law, after={"change": law.input_count})
    last = augmentation.get_signal("last")
    # A change that preserves its direction cannot leave the ball of a norm limit.
    element = (
        ScaledSaturation(-max_change, max_change)
        if isinstance(law.limit_element, Ball)
        else Box(-max_change, max_change)
    )
    stage = Stage(augmentation.demand - last, element, is_constraint=True)
    return augmentation.build_law(stages={"change": stage}, demand=last + augmentation.new["change"])
