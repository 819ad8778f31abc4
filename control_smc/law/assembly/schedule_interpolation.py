"""Gain scheduling: local laws run in parallel, and their commands are interpolated by a scheduling variable.

Their states differ, so their matrices cannot be interpolated. Instead every law runs at each sample and
receives the interpolated command. Each estimator therefore remains valid, and the transfer between laws is
bumpless.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...memory_limits import require_memory
from ...type_aliases import Array
from ..box_saturation import create_unbounded_box
from ..element import Element, Region, Stage
from ..law import Initialization, Law
from ..signals import create_named_signals


@dataclass(frozen=True, eq=False)
class UnitConstant(Element):
    """The constant 1, which multiplies the offsets between operating points."""

    C_FUNCTION = "apply_unit_constant"

    def apply(self, argument: Array, out: Array) -> None:
        np.add(argument, 1, out=out)

    def get_linearised_gain(self, region: Region) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class Interpolation(Element):
    """Linear interpolation of ``[value; one block per point]`` at that value, padded with zeros.

    Outside the range of `points` the nearest block is used. The linearisation is taken at `frozen_value`.
    """

    points: Array
    interior_count: int  # The number of points between the first and the last.
    width: int  # The length of one block.
    frozen_value: float = 0.0

    C_FUNCTION = "apply_interpolation"

    def _interpolate_blocks(self, value: float, blocks: Array) -> Array:
        lower, fraction = locate_interval(self.points, value)
        pair = blocks[lower * self.width : (lower + 2) * self.width]
        return (1 - fraction) * pair[: self.width] + fraction * pair[self.width :]

    def apply(self, argument: Array, out: Array) -> None:
        out[: self.width] = self._interpolate_blocks(argument[0], argument[1:])
        out[self.width :] = 0

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        return np.pad(
            self._interpolate_blocks(self.frozen_value, np.eye(size)[1:]), ((0, size - self.width), (0, 0))
        )


def locate_interval(points: Array, value: float) -> tuple[int, float]:
    """Return the index of the interval nearest to `value`, and the fractional position within it."""
    lower = int(points[1:-1].searchsorted(value, side="right"))
    return lower, min(max((value - points[lower]) / (points[lower + 1] - points[lower]), 0.0), 1.0)


class LocalLaw(NamedTuple):
    law: Law
    output_indices: list[int]  # The indices of its measurements among those of the scheduled law.


class LawSchedule(NamedTuple):
    local_laws: Sequence[LocalLaw]
    points: Array
    by: int | None  # The index of the scheduling measurement, or None for an external signal.
    base_index: int  # The index of a local law that reads every measurement and supplies the operating point.
    feedthrough: bool = False


def freeze_schedule(schedule: LawSchedule, value: float) -> Law:
    """Return the unconstrained law for a constant scheduling `value`, which is no longer an input."""
    lower, fraction = locate_interval(schedule.points, value)
    pair = [
        local_law._replace(law=local_law.law.core or local_law.law)
        for local_law in schedule.local_laws[lower : lower + 2]
    ]
    if (
        fraction in (0, 1)
        and pair[round(fraction)].output_indices == schedule.local_laws[schedule.base_index].output_indices
    ):
        return pair[round(fraction)].law
    return _combine_laws(
        pair, schedule.local_laws[schedule.base_index].law, np.array([0.0, 1.0]), 0, False, fraction
    )


def build_scheduled_law(schedule: LawSchedule) -> Law:
    local_laws, points, by, base, feedthrough = schedule
    law = local_laws[base].law
    return _combine_laws(local_laws, law, points if by is None else points - law.origin[by], by, feedthrough)


def _combine_laws(
    local_laws: Sequence[LocalLaw],
    base: Law,
    points: Array,
    by: int | None,
    feedthrough: bool,
    frozen_value: float = 0.0,
) -> Law:
    m, laws = base.input_count, [local_law.law for local_law in local_laws]
    interpolated_names = [
        name for name in ("disturbance", "governed") if all(name in law.outputs for law in laws)
    ]
    widths = [m, base.measurement_count, *(len(laws[0].outputs[name]) for name in interpolated_names)]
    z, layout = _allocate_signals(laws, base, sum(widths), by is None)

    stages = [Stage(0 * z["one"], UnitConstant(), is_constraint=True)]
    initial_stages, final_stages = [(stages[0], layout["one"])], []
    update = []
    from_measurement = []
    at_equilibrium = []
    blocks = [z["schedule"] if by is None else z["y"][[by]]]
    for index, (law, output_indices) in enumerate(local_laws):
        local, conditioned = _build_local_signals(z, index, law, output_indices, base)
        offset = layout[f"v{index}"].start - law.order
        for stage, destination in law.initialization.stages:
            relocated = slice(destination.start + offset, destination.stop + offset)
            initial_stages.append((stage.with_rows(stage.rows @ local), relocated))
            # The motion is estimated again from the interpolated command.
            if destination == law.layout.get("initial_derivatives"):
                final_stages.append((stage.with_rows(stage.rows @ conditioned), relocated))
        stages += [stage.with_rows(stage.rows @ local) for stage in law.stages]
        w, command = law.layout["w"], law.layout["command"]
        update.append(law.update @ conditioned)
        at_equilibrium.append(law.initialization.at_equilibrium[w] @ conditioned)
        from_measurement.append(
            law.initialization.from_measurement[w] @ local
            + law.initialization.at_equilibrium[w, command] @ (conditioned - local)[command]
        )

        prediction = z["y"].copy()
        prediction[output_indices] += (
            law.outputs["predicted_y"] + law.prediction_on_r - law.get_signal("y")
        ) @ local
        blocks += [local[command] + z["command"] - conditioned[command], prediction]
        blocks += [law.outputs[name] @ local for name in interpolated_names]
        if "governed" in interpolated_names:
            blocks[-1] += z["r"][: len(law.track)] - local[law.layout["r"]][: len(law.track)]

    demand, *interpolated_outputs = np.split(z["interpolation"][: sum(widths)], np.cumsum(widths)[:-1])
    limit = (
        create_unbounded_box(m) if base.limits is None else base.limits.build_element(base.equilibrium_input)
    )
    stages.append(
        Stage(
            np.vstack(blocks),
            Interpolation(points, len(laws) - 2, sum(widths), frozen_value),
            is_constraint=True,
        )
    )
    stages.append(Stage(demand, limit, is_constraint=True))
    initial_stages += [(stages[-2], layout["interpolation"]), (stages[-1], layout["command"])]

    commands = np.tile(z["command"], (1 + base.delay, 1))  # The rows are the previous command and the queue.
    starts = Initialization(
        np.vstack([*from_measurement, commands]),
        np.vstack([*at_equilibrium, commands]),
        (*initial_stages, *final_stages),
    )
    if feedthrough:  # With feedthrough, the first u affects the first y, so it cannot depend on it.
        starts.from_measurement[layout["queue"]] = 0
    outputs = dict(zip(["predicted_y", *interpolated_names], interpolated_outputs, strict=True))
    if "target" in laws[0].outputs:
        local = _build_local_signals(z, 0, *local_laws[0], base)[0]
        outputs["target"] = (
            z["r"][: len(base.track)]
            + (laws[0].outputs["target"] - laws[0].get_signal("r")[: len(base.track)]) @ local
        )
    return replace(
        base,
        layout=layout,
        stages=tuple(stages),
        update=np.vstack([*update, z["command"]]),
        initialization=starts,
        origin=np.append(base.origin, np.zeros(len(z["schedule"]))),
        outputs=outputs,
        startup_samples=max(law.startup_samples for law in laws),
        is_scheduled=True,
        prediction_covariance=_average_prediction_covariances(local_laws, base),
        core=None,
    )


def _average_prediction_covariances(local_laws: Sequence[LocalLaw], base: Law) -> Array | None:
    """Return the covariance of the local predictions' mixture; None unless each has one for all outputs."""
    covariances = []
    for law, output_indices in local_laws:
        if law.prediction_covariance is None or len(output_indices) < base.measurement_count:
            return None
        order = np.argsort(output_indices)
        covariances.append(law.prediction_covariance[np.ix_(order, order)])
    return np.mean(covariances, axis=0)


def _allocate_signals(
    laws: Sequence[Law], base: Law, width: int, has_external_variable: bool
) -> tuple[dict[str, Array], dict[str, slice]]:
    sizes = {f"w{index}": len(law.update) for index, law in enumerate(laws)}
    sizes |= {"last": base.input_count, "queue": base.get_size("queue"), "one": 1}
    sizes |= {f"v{index}": law.external_slice.start - law.order for index, law in enumerate(laws)}
    sizes |= {
        "interpolation": 1 + len(laws) * width,
        "command": base.input_count,
        "y": base.measurement_count,
    }
    sizes |= {
        "r": base.reference_count,
        "schedule": int(has_external_variable),
        "actuator_error": base.input_count,
    }
    require_memory(5 * sum(sizes.values()) ** 2, "use fewer points, or reduce the model")
    z, layout = create_named_signals(sizes)
    return z, layout | {
        "w": slice(0, layout["queue"].start),
        "r": slice(layout["r"].start, layout["schedule"].stop),
    }


def _build_local_signals(
    z: dict[str, Array], index: int, law: Law, output_indices: list[int], base: Law
) -> tuple[Array, Array]:
    """Return a local law's signals about its operating point, with its own and with the actual command."""
    shift = np.outer(base.equilibrium_input - law.equilibrium_input, z["one"])
    origin = np.r_[base.origin[output_indices], base.origin[base.measurement_count :]]
    inputs = np.vstack([z["y"][output_indices], z["r"]]) + np.outer(origin - law.origin, z["one"])
    queue = z["queue"] + np.tile(shift, (law.delay, 1))
    local = np.vstack([z[f"w{index}"], queue, z[f"v{index}"], inputs, z["actuator_error"]])
    conditioned = local.copy()
    conditioned[law.layout["command"]] = z["command"] + shift
    return local, conditioned
