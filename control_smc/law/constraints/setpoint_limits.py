"""Bounds on the references, which keep a linear design where its loop is stable on a nonlinear plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...formatting import format_single_line
from ...type_aliases import Array
from ..augmentation import LawAugmentation
from ..element import Element, Region, Stage
from ..law import Law


@dataclass(frozen=True, eq=False)
class SetpointSaturation(Element):
    """Clip the references in ``[r; r'; ...]``, and set the derivatives of each clipped one to zero."""

    lower: Array
    upper: Array
    tracked_count: int

    C_FUNCTION = "apply_setpoint_saturation"

    def apply(self, argument: Array, out: Array) -> None:
        r = argument[: self.tracked_count]
        clipped = np.clip(r, self.lower, self.upper)
        out[:] = np.where(np.resize(clipped == r, len(argument)), argument, 0)
        out[: self.tracked_count] = clipped

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0


def with_setpoint_limits(law: Law, bounds: Array) -> Law:
    """Return ``law`` with its references clipped to ``bounds``, whose rows are absolute minima and maxima."""
    if not np.isfinite(bounds).any():
        return law
    size = len(law.track) * (law.constraint_options.reference_order + 1)
    augmented = LawAugmentation(law, before={"setpoint": size})
    r = augmented.get_signal("r")
    lower, upper = bounds - law.origin[list(law.track)]
    stage = Stage(r[:size], SetpointSaturation(lower, upper, len(law.track)), is_constraint=True)
    augmented.substitute_signal("r", np.vstack([augmented.new["setpoint"], r[size:]]))
    return augmented.build_law(stages={"setpoint": stage}, at_start=["setpoint"])


def get_setpoint_limits(law: Law) -> Array:
    """Return the rows of absolute lower and upper bounds on the references; infinite where there is none."""
    for stage in law.stages:
        if isinstance(stage.element, SetpointSaturation):
            return np.array([stage.element.lower, stage.element.upper]) + law.origin[list(law.track)]
    return np.outer([-np.inf, np.inf], np.ones(len(law.track)))


def describe_setpoint_limits(law: Law, output_labels: Sequence[str]) -> list[str]:
    """Return a line of the printout for each reference that has bounds."""
    return [
        f"limits the setpoint of {format_single_line(output_labels[index])} to the range from {lower:.4g} to "
        f"{upper:.4g}"
        for index, (lower, upper) in zip(law.track, get_setpoint_limits(law).T, strict=True)
        if np.isfinite([lower, upper]).any()
    ]


def remove_setpoint_limits(law: Law) -> Law:
    """Return ``law`` with infinite bounds on its references."""
    if "setpoint" not in law.layout:
        return law
    infinity = np.full(len(law.track), np.inf)
    unbounded = SetpointSaturation(-infinity, infinity, len(law.track))

    def widen_stage(stage: Stage) -> Stage:
        return stage._replace(element=unbounded) if isinstance(stage.element, SetpointSaturation) else stage

    initial_stages = tuple((widen_stage(stage), indices) for stage, indices in law.initialization.stages)
    return replace(
        law,
        stages=tuple(map(widen_stage, law.stages)),
        initialization=law.initialization._replace(stages=initial_stages),
    )
