"""Lookup tables as expressions: a binary tree of comparisons selects the coefficients of one segment."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from .graph import UntraceableError, Value, Values, less, make_vector, map_elementwise, select


def _select_segment(x: Value, knots: Any, rows: Values) -> Values:
    """Return the entry of `rows` for the interval that contains `x`, or for the nearest interval."""
    if len(rows) == 1:
        return rows[0]
    half = len(rows) // 2
    below, above = (
        _select_segment(x, knots[: half + 1], rows[:half]),
        _select_segment(x, knots[half:], rows[half:]),
    )
    return map_elementwise(select, less(x, knots[half]), below, above)


def _evaluate_piecewise_polynomial(x: Value, knots: Any, coefficients: Any) -> Value:
    """Evaluate by Horner's method.

    `coefficients` has one column per interval, with the highest power first.
    """
    start, total, *lower_coefficients = _select_segment(
        x, knots, np.column_stack([knots[:-1], *coefficients])
    )
    for coefficient in lower_coefficients:
        total = total * (x - start) + coefficient
    return total


def _interpolate_linearly(x: Value, knots: Any, values: Any) -> Value:
    widths = np.diff(np.asarray(knots, float))
    return _evaluate_piecewise_polynomial(
        x, knots, [np.diff(values) / np.where(widths > 0, widths, np.inf), values[:-1]]
    )


def _fill_outside_knots(x: Value, knots: Any, inside: Value, left: Value, right: Value) -> Value:
    return select(less(x, knots[0]), left, select(less(knots[-1], x), right, inside))


def interpolate_table(
    x: Any, xp: Any, fp: Any, left: Value = None, right: Value = None, period: float | None = None
) -> Any:
    if period is not None:
        period = abs(period)
        knots = np.asarray(xp, float) % period
        order = np.argsort(knots)
        order = np.r_[order[-1], order, order[0]]
        knots = knots[order] + np.r_[-period, np.zeros(len(knots)), period]
        return interpolate_table(np.asarray(x, object) % period, knots, make_vector(fp)[order])
    values = make_vector(fp)
    fill_values = values[0] if left is None else left, values[-1] if right is None else right
    return map_elementwise(
        lambda query: _fill_outside_knots(query, xp, _interpolate_linearly(query, xp, values), *fill_values),
        x,
    )


def _evaluate_interp1d(table: Any, x: Any) -> Any:
    probe_points = (2 * table.x[1:] + table.x[:-1]) / 3
    if table.y.ndim > 1 or not np.allclose(
        table(probe_points), np.interp(probe_points, table.x, table.y), 1e-12, 0
    ):
        raise UntraceableError(
            "interp1d is supported only with kind='linear' and one-dimensional y; use CubicSpline for "
            "cubic interpolation"
        )
    if isinstance(table.fill_value, str):
        return map_elementwise(lambda query: _interpolate_linearly(query, table.x, table.y), x)
    return interpolate_table(x, table.x, table.y, *np.broadcast_to(table.fill_value, 2))


def _evaluate_spline(table: Any, x: Any, nu: int = 0) -> Any:
    table = table.derivative(nu) if nu else table
    if table.c.ndim > 2 or table.extrapolate == "periodic":
        raise UntraceableError(
            "a spline must be scalar-valued and not periodic; wrap a periodic argument with %"
        )

    def evaluate_entry(query: Value) -> Value:
        inside = _evaluate_piecewise_polynomial(query, table.x, table.c)
        return (
            inside if table.extrapolate else _fill_outside_knots(query, table.x, inside, math.nan, math.nan)
        )

    return map_elementwise(evaluate_entry, x)


def _evaluate_grid(table: Any, point: Any) -> Any:
    coordinates = make_vector(point)
    if table.method != "linear" or not len(coordinates) == len(table.grid) == table.values.ndim:
        raise UntraceableError(
            "RegularGridInterpolator is supported only with method='linear', scalar values and one query "
            "point"
        )
    total = np.asarray(table.values, object)
    for x, knots in zip(coordinates, table.grid, strict=True):
        segments = [make_vector(knots[k : k + 2], total[k : k + 2]) for k in range(len(knots) - 1)]
        start, end, *corners = _select_segment(x, knots, np.array(segments))
        low, high = make_vector(corners).reshape(2, *total.shape[1:])
        total = low + (high - low) * ((x - start) / (end - start))
    if table.bounds_error or table.fill_value is not None:
        outside = math.nan if table.bounds_error else table.fill_value
        for x, knots in zip(coordinates, table.grid, strict=True):
            total = _fill_outside_knots(x, knots, total, outside, outside)
    return total if isinstance(point, tuple) else make_vector(total)


INTERPOLATOR_OVERLOADS: dict[type, Callable[..., Any]] = {
    interpolate.interp1d: _evaluate_interp1d,
    interpolate.PPoly: _evaluate_spline,
    interpolate.CubicSpline: _evaluate_spline,
    interpolate.PchipInterpolator: _evaluate_spline,
    interpolate.Akima1DInterpolator: _evaluate_spline,
    interpolate.RegularGridInterpolator: _evaluate_grid,
}
