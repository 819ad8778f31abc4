"""The time grid of a simulation."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..arguments import is_scalar, is_vector, parse_array, parse_positive_number
from ..errors import DesignError
from ..memory_limits import require_memory
from ..type_aliases import Array

MEMORY_SUGGESTION = "shorten timepts, increase dt, or split the run into segments"

# A spacing above this multiple of the shortest period means that timepts skips samples.
MIN_SKIPPING_RATIO = 1.001
# The error allowed in a time is a fraction of the step, plus the round-off of its floating-point type.
STEP_TOLERANCE = 1e-5
FLOAT32_TOLERANCE = 3e-7
FLOAT64_TOLERANCE = 1e-15
PERIOD_RATIO_TOLERANCE = 1e-6
MAX_PERIOD_DENOMINATOR = 100


class Grid(NamedTuple):
    """Uniformly spaced times that include every sampling instant; ``time[::stride]`` is the user's
    ``timepts``.
    """

    time: Array
    step: float
    stride: int = 1

    def count_substeps(self, dt: float) -> int:
        """Return the number of grid steps in one sampling period `dt`."""
        return round(dt / self.step)


def parse_grid(timepts: object, periods: Sequence[float], values_per_time: int, is_discrete: bool) -> Grid:
    """Validate `timepts` and return a grid that contains the sampling instants of all `periods`.

    `values_per_time` is the number of floats stored at each time, for the memory check.
    """
    if isinstance(timepts, np.ndarray | list | tuple | range):
        require_memory(
            (timepts.size if isinstance(timepts, np.ndarray) else len(timepts)) * values_per_time,
            MEMORY_SUGGESTION,
        )
    time = parse_array(timepts, "timepts", kinds="iuf")
    if is_scalar(time):
        return _build_uniform_grid(
            parse_positive_number(timepts, "the final time"), _find_common_step(periods), values_per_time
        )
    if not is_vector(time) or time.size < 2:
        raise DesignError(
            f"timepts has shape {time.shape}; pass a final time, or a vector of two or more times"
        )
    is_float32 = np.asarray(timepts).dtype == np.float32
    time = time.flatten()
    spacing = (time[-1] - time[0]) / (len(time) - 1)
    step, stride = periods[0], 1
    if spacing > MIN_SKIPPING_RATIO * min(periods):
        step = _find_common_step(periods)
        stride = round(spacing / step)
    elif spacing > 0:
        step = periods[0] / round(periods[0] / spacing)
    exact_time = np.rint(time[0] / step) * step + step * stride * np.arange(len(time))
    relative_tolerance = FLOAT32_TOLERANCE if is_float32 else FLOAT64_TOLERANCE
    tolerance = STEP_TOLERANCE * step + relative_tolerance * max(abs(time[0]), abs(time[-1]))
    for dt in periods:
        is_aligned = (
            abs(dt / step - round(dt / step)) < PERIOD_RATIO_TOLERANCE
            and abs(time[0] - round(time[0] / dt) * dt) <= tolerance
        )
        if (
            not is_aligned
            or abs(time - exact_time).max() > tolerance
            or (is_discrete and min(periods) > 1.5 * step)
        ):
            fraction_clause = "" if is_discrete else " or an integer fraction"
            raise DesignError(
                f"timepts is off the sampling grid; it must start at a multiple of dt = {dt:g} and "
                f"increase in uniform steps of dt, a multiple{fraction_clause} of it. Pass {dt:g} * "
                "np.arange(count), or a final time"
            )
    time = exact_time if is_float32 else time
    if stride == 1:
        return Grid(time, step)
    require_memory(len(time) * stride * values_per_time, MEMORY_SUGGESTION)
    fine_time = time[0] + step * np.arange((len(time) - 1) * stride + 1)
    fine_time[::stride] = time
    return Grid(fine_time, step, stride)


def _build_uniform_grid(final_time: float, step: float, values_per_time: int) -> Grid:
    """Return the grid from 0 to `final_time` in increments of `step`."""
    require_memory(final_time / step * values_per_time, MEMORY_SUGGESTION)
    if final_time / step < 1 - 1e-9:
        raise DesignError(
            f"the final time timepts={final_time:g} is less than one sample of {step:g}; increase timepts"
        )
    time = step * np.arange(int(final_time / step * (1 + 1e-12)) + 1)
    if abs(time[-1] - final_time) < 1e-9 * step + 1e-12 * final_time:
        time[-1] = final_time  # Round-off must not exceed final_time, where the user's data may end.
    return Grid(time, step)


def _find_common_step(periods: Sequence[float]) -> float:
    """Return the largest step that divides all `periods`."""
    min_period = min(periods)
    ratios = [Fraction(dt / min_period).limit_denominator(MAX_PERIOD_DENOMINATOR) for dt in periods]
    if not np.allclose([float(ratio) * min_period for ratio in ratios], periods, rtol=1e-9, atol=0):
        raise DesignError(
            f"the sampling periods {sorted(set(periods))} have no practical common divisor; use dt "
            "values that are multiples of one step"
        )
    return min_period / math.lcm(*(ratio.denominator for ratio in ratios))
