"""A reference trajectory with its derivatives, either supplied by the user or computed from r."""

from collections.abc import Callable
from contextlib import suppress
from math import factorial
from typing import cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..arguments import parse_array
from ..errors import DesignError
from ..type_aliases import Array
from .grid import Grid
from .signals import TimeFunction, is_function, parse_signal

# A stencil is smooth if its high-order differences are at most this fraction of its first differences.
MAX_SMOOTH_DIFFERENCE_RATIO = 0.05
# The degree of the interpolating polynomial exceeds the highest derivative order by this.
EXTRA_DEGREE = 4
ROUNDOFF = 4 * np.finfo(float).eps


def parse_trajectory(signal: object, tracked_count: int, order: int, grid: Grid) -> Array | None:
    """Validate `signal`, and return r and its derivatives in the shape (order + 1, tracked_count, time)."""
    if signal is None:
        return None
    if not order:
        return cast(Array, parse_signal(signal, tracked_count, grid, "reference"))[None]
    if is_function(signal):
        return _sample_function(signal, (order + 1, tracked_count), grid)

    shape = (order + 1, tracked_count)
    requested_count = len(grid.time[:: grid.stride])
    with suppress(DesignError):
        r = cast(Array, parse_signal(signal, tracked_count, grid, "reference"))
        if np.shape(np.asarray(signal, object))[-1:] == (requested_count,):
            return _extrapolate_to_grid(
                differentiate_reference(r[:, :: grid.stride], order, grid.step * grid.stride), grid
            )
        return differentiate_reference(r, order, grid.step)
    rows = parse_array(signal, "reference")
    for time_count in (1, len(grid.time), requested_count):
        if _has_shape(rows.shape, (*shape, time_count)):
            rows = rows.reshape(*shape, time_count)
            return (
                _extrapolate_to_grid(rows, grid)
                if time_count == requested_count
                else np.broadcast_to(rows, (*shape, len(grid.time)))
            )
    raise DesignError(
        f"reference has shape {rows.shape}; pass r and its derivatives in the shape "
        f"{(*shape, requested_count)}, or {shape} if constant, or r alone in the shape "
        f"{(tracked_count, requested_count)}, or a function of t"
    )


def _has_shape(actual: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    """Return whether the shapes are equal, ignoring axes of length one."""
    return [length for length in actual if length != 1] == [length for length in expected if length != 1]


def _sample_function(function: Callable[[ArrayLike], ArrayLike], shape: tuple[int, int], grid: Grid) -> Array:
    """Sample `function`, which returns either r alone or r and its derivatives, on `grid`."""
    (row_count, tracked_count) = shape
    first_value = parse_array(function(float(grid.time[0])), "reference(t)")
    if _has_shape(first_value.shape, shape):
        flattened = TimeFunction(
            lambda t: np.reshape(function(t), (-1, *np.shape(t))), row_count * tracked_count, "reference"
        )
        return flattened(grid.time).reshape(*shape, -1)
    if first_value.size != 1 and not _has_shape(first_value.shape, (tracked_count,)):
        raise DesignError(
            f"reference(t) has shape {first_value.shape}; return the shape {shape}, with a row for r and "
            f"for each derivative, or r alone in the shape {(tracked_count,)}"
        )
    return differentiate_reference(
        TimeFunction(function, tracked_count, "reference")(grid.time), row_count - 1, grid.step
    )


def _extrapolate_to_grid(rows: Array, grid: Grid) -> Array:
    """Extrapolate `rows`, sampled at every ``grid.stride``-th time, to the other times by Taylor series."""
    if grid.stride == 1:
        return rows
    held = np.repeat(rows, grid.stride, axis=2)[..., : len(grid.time)]
    return _extrapolate(held, grid.step * (np.arange(len(grid.time)) % grid.stride))


def _extrapolate(rows: Array, elapsed: Array) -> Array:
    """Advance each column of `rows` by its time in `elapsed`, with the Taylor series."""
    result = rows.copy()
    for power in range(1, len(rows)):
        result[:-power] += rows[power:] * elapsed**power / factorial(power)
    return result


def advance_trajectory(rows: Array, step_count: int, step: float) -> Array:
    """Return `rows` (derivative, output, time) `step_count` steps later, by Taylor series after their end."""
    indices = np.arange(rows.shape[2]) + step_count
    known = np.minimum(indices, rows.shape[2] - 1)
    return _extrapolate(rows[..., known], step * (indices - known))


def differentiate_reference(r: Array, order: int, step: float) -> Array:
    """Return `r` and its derivatives up to `order`, by essentially non-oscillatory (ENO) differentiation.

    Each sample uses the interpolating polynomial of the smoothest stencil that contains it (Harten, Engquist,
    Osher and Chakravarthy, J. Comput. Phys. 71, 1987). A stencil with a discontinuity or a corner is never
    used, so a step in `r` causes no impulse. Where no stencil is smooth, the derivatives are zero.
    """
    result, degree = np.zeros((order + 1, *r.shape)), order + EXTRA_DEGREE
    result[0] = r
    if r.shape[1] <= degree:
        return result
    stencils = sliding_window_view(r, degree + 1, axis=1)
    magnitudes = abs(stencils).max(axis=2)
    smoothness_indicator = abs(np.diff(r, degree - 1))
    # Noise can make a single difference small by chance.
    smoothness_indicator = np.maximum(smoothness_indicator[:, 1:], smoothness_indicator[:, :-1])
    smoothness_indicator[smoothness_indicator <= 2**degree * ROUNDOFF * magnitudes] = 0
    smoothness_indicator[
        smoothness_indicator
        > MAX_SMOOTH_DIFFERENCE_RATIO * sliding_window_view(abs(np.diff(r)), degree, axis=1).max(axis=2)
    ] = np.inf

    # The smoothest stencil is selected; a tie goes to the one that extends furthest ahead.
    best_indicator = np.full(r.shape, np.inf)
    stencil_count = smoothness_indicator.shape[1]
    for offset in range(degree + 1):
        samples = slice(offset, offset + stencil_count)
        is_smoother = smoothness_indicator < best_indicator[:, samples]
        best_indicator[:, samples][is_smoother] = smoothness_indicator[is_smoother]
        weights = np.linalg.inv(np.vander(np.arange(degree + 1.0) - offset, increasing=True))[1 : order + 1]
        coefficients = (stencils[is_smoother] - r[:, samples][is_smoother][:, None]) @ weights.T
        coefficients[
            abs(coefficients) <= ROUNDOFF * np.outer(magnitudes[is_smoother], abs(weights).sum(axis=1))
        ] = 0
        result[1:, :, samples][:, is_smoother] = coefficients.T
    return result * np.array([factorial(power) / step**power for power in range(order + 1)])[:, None, None]
