"""Angle wrapping.

The law operates within half a revolution of the operating point. When an angle crosses the wrap boundary, the
state is shifted by the equilibrium state of one revolution, so all signals stay bounded.

The tracking error takes the shorter direction, except for the accumulated angle error: the part of r's
continuous motion that the shaft has not yet followed. A shaft that lags a trajectory therefore loses no
revolutions, and one that a disturbance displaces does not unwind.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...type_aliases import Array
from ..augmentation import LawAugmentation
from ..element import Element, Region, Stage
from ..law import Law

# A larger change of r in one sample, as a fraction of the period, is a setpoint change.
MAX_CONTINUOUS_CHANGE = 0.125


def _round_to_period(angle: Array, period: Array) -> Array:
    return period * np.floor(angle / period + 0.5)


@dataclass(frozen=True, eq=False)
class NearestMultiple(Element):
    """The multiple of ``period`` that is nearest to the argument."""

    period: Array

    C_FUNCTION = "apply_nearest_multiple"

    def apply(self, argument: Array, out: Array) -> None:
        out[:] = _round_to_period(argument, self.period)

    def get_linearised_gain(self, region: Region) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class WrapDirection(Element):
    """Map ``[r - angle; change of r; accumulated error]`` to ``[offset to subtract from r; accumulated
    error]``.
    """

    period: Array
    angle_count: int

    C_FUNCTION = "apply_wrap_direction"
    # The C function takes these constants as parameters.
    max_change = MAX_CONTINUOUS_CHANGE

    def apply(self, argument: Array, out: Array) -> None:
        difference, change, accumulated_error = argument.reshape(3, -1)
        compute_increment_rows = change - _round_to_period(change, self.period)
        accumulated_error = accumulated_error + compute_increment_rows * (
            abs(compute_increment_rows) < MAX_CONTINUOUS_CHANGE * self.period
        )
        offset = _round_to_period(difference - accumulated_error, self.period)
        error = difference - offset
        out[:] = np.r_[offset, np.clip(accumulated_error, np.minimum(error, 0), np.maximum(error, 0))]

    def get_linearised_gain(self, region: Region) -> float:
        return 0.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        return np.zeros((2 * self.angle_count, size))


def with_angle_wrapping(law: Law, periods: Mapping[int, float]) -> Law:
    """Wrap each measurement in `periods`, where ``nearest`` rounds to a multiple of the period::

    angle  = y - nearest(y)
    w     += w_equilibrium nearest(angle - previous_angle)
    r      = r - nearest(r - angle - accumulated_error)
    """
    wrapped, angle_count = list(periods), len(periods)
    tracked = [index for index in wrapped if index in law.track]
    states = {
        "previous_angle": angle_count,
        "previous_target": len(tracked),
        "accumulated_error": len(tracked),
    }
    before = {"revolutions": angle_count, "wrap_jump": angle_count} | (
        {"wrap_direction": 2 * len(tracked)} if tracked else {}
    )
    augmentation = LawAugmentation(law, states, before)
    new, y, r = augmentation.new, augmentation.get_signal("y"), augmentation.get_signal("r")

    rounding, angle = NearestMultiple(np.array(list(periods.values()))), y[wrapped] - new["revolutions"]
    stages = {
        "revolutions": Stage(y[wrapped], rounding, is_constraint=True),
        "wrap_jump": Stage(angle - new["previous_angle"], rounding, is_constraint=True),
    }
    y[wrapped] = angle
    augmentation.substitute_signal("y", y)
    state_per_angle = law.initialization.at_equilibrium[law.layout["w"], law.layout["y"]][:, wrapped]
    augmentation.substitute_signal("w", augmentation.get_signal("w") + state_per_angle @ new["wrap_jump"])

    reference_indices = [law.track.index(index) for index in tracked]
    angle_indices = [wrapped.index(index) for index in tracked]
    update = {
        "previous_angle": angle,
        "previous_target": r[reference_indices],
        "accumulated_error": new["accumulated_error"],
    }
    outputs = {}
    if tracked:
        argument = np.vstack(
            [
                r[reference_indices] - angle[angle_indices],
                r[reference_indices] - new["previous_target"],
                new["accumulated_error"],
            ]
        )
        stages["wrap_direction"] = Stage(
            argument, WrapDirection(rounding.period[angle_indices], len(tracked)), is_constraint=True
        )
        reference_offset, update["accumulated_error"] = np.split(new["wrap_direction"], 2)
        r[reference_indices] -= reference_offset
        augmentation.substitute_signal("r", r)
        update["previous_target"] = r[reference_indices]
        outputs = _build_outputs(
            augmentation, reference_indices, angle_indices, angle - new["previous_angle"] - new["wrap_jump"]
        )
    initial = {"previous_angle": angle, "previous_target": angle[angle_indices]}
    return augmentation.build_law(
        update=update, initial=initial, stages=stages, outputs=outputs, at_start=["revolutions"]
    )


def _build_outputs(
    augmentation: LawAugmentation,
    reference_indices: list[int],
    angle_indices: list[int],
    last_increment: Array,
) -> dict[str, Array]:
    """Return the outputs that wrapping changes.

    A reference is reported in the revolution of its measurement.
    """
    law, r = augmentation.law, augmentation.get_signal("r")
    revolution_offset = (
        np.eye(len(law.track))[:, reference_indices] @ augmentation.new["revolutions"][angle_indices]
    )
    outputs = {"target": r[: len(law.track)] + revolution_offset}
    if "governed" in law.outputs:
        outputs["governed"] = augmentation.get_output("governed") + revolution_offset
    # The unwrapped r may jump by a period, so the angle's last increment predicts the next one.
    gain = law.prediction_on_r[:, law.layout["r"]][:, reference_indices]
    outputs["predicted_y"] = augmentation.get_output("predicted_y") + gain @ (
        r[reference_indices] + last_increment[angle_indices]
    )
    outputs["predicted_y_on_r"] = augmentation.convert_rows(law.prediction_on_r) - gain @ r[reference_indices]
    return outputs
