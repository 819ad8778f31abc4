"""Step response metrics, under the names that ``control.step_info`` uses."""

from collections.abc import Sequence

import numpy as np

from ..numerics.step_response import find_settling_index
from ..type_aliases import Array

# A step is undefined if its height is below these fractions of the output's excursion and of the target.
MIN_HEIGHT_TO_EXCURSION = 1e-6
MIN_HEIGHT_TO_TARGET = 1e-9

STEP_INFO_KEYS = (
    "RiseTime",
    "SettlingTime",
    "SettlingMin",
    "SettlingMax",
    "Overshoot",
    "Undershoot",
    "Peak",
    "PeakTime",
    "SteadyStateValue",
)


def find_step_index(reference: Array) -> int | None:
    """Return the index at which `reference` steps: 0 if it is constant, None if it changes more than once."""
    change_indices = np.flatnonzero(np.diff(reference)) + 1
    return int(change_indices.max(initial=0)) if len(change_indices) <= 1 else None


def compute_step_info(
    time: Array,
    y: Array,
    reference: Array,
    settling_band: float = 0.02,
    rise_limits: Sequence[float] = (0.1, 0.9),
) -> dict[str, float]:
    """Return the metrics of one output `y` whose `reference` is a step.

    Times are measured from the step, and percentages are relative to its height.
    """
    step_index, target = find_step_index(reference) or 0, reference[-1]
    time, y = time[step_index:] - time[step_index], y[step_index:]
    info = dict.fromkeys(STEP_INFO_KEYS, np.nan) | {"SteadyStateValue": target}
    if np.isfinite(y).all():
        info |= {"Peak": abs(y).max(), "PeakTime": time[abs(y).argmax()]}
    if np.isfinite(y).all() and abs(target - y[0]) > MIN_HEIGHT_TO_EXCURSION * abs(
        y - y[0]
    ).max() + MIN_HEIGHT_TO_TARGET * abs(target):
        normalised_y = (y - y[0]) / (target - y[0])
        info |= {
            "Overshoot": 100 * max(normalised_y.max() - 1, 0),
            "Undershoot": 100 * abs(normalised_y.min()),
        }
        if np.isfinite(settled_index := find_settling_index(normalised_y - 1, settling_band)):
            info["SettlingTime"] = time[int(settled_index)]
        if normalised_y.max() >= rise_limits[1]:
            rise_start, rise_end = ((normalised_y >= level).argmax() for level in rise_limits)
            info |= {
                "RiseTime": time[rise_end] - time[rise_start],
                "SettlingMin": min(y[rise_end:].min(), target),
                "SettlingMax": max(y[rise_end:].max(), target),
            }
    return {key: float(value) for key, value in info.items()}
