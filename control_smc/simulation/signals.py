"""Validation and sampling of signals that are specified as constants, arrays or functions of time."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeGuard, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments import is_scalar, is_vector, parse_array, parse_vector
from ..errors import DesignError
from ..plant.validation.lti_conversion import MAX_SIZE
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .grid import Grid

# A vectorised call must match scalar calls to these tolerances; the second is relative to the largest value.
VECTORISED_RTOL = 1e-10
VECTORISED_ATOL = 1e-13


class TimeFunction:
    """A user's function of t, evaluated in one vectorised call if that matches its scalar calls."""

    def __init__(self, function: Callable[[Any], ArrayLike], channel_count: int, name: str) -> None:
        self._function = function
        self.channel_count = channel_count
        self.name = name
        self._is_vectorised = True

    def evaluate_scalar(self, t: float) -> Array:
        return self._validate_result(self._function(t), t)

    def __call__(self, times: Array) -> Array:
        """Return the values at `times`, with one row per channel."""
        if self._is_vectorised and len(times) > 1:
            values = self._evaluate_vectorised(times)
            if values is not None:
                return values
            self._is_vectorised = False
        results = [self._copy_result(self._function(t)) for t in times.tolist()]
        # The results are validated together, because validating each costs more than most functions do.
        with suppress(TypeError, ValueError):
            values = np.array(results).reshape(len(times), -1)
            if (
                values.dtype.kind in "biuf"
                and values.shape[1] in (1, self.channel_count)
                and np.isfinite(values).all()
            ):
                return np.broadcast_to(values.T, (self.channel_count, len(times))).astype(float)
        return np.array([self._validate_result(value, t) for value, t in zip(results, times, strict=True)]).T

    @staticmethod
    def _copy_result(value: object) -> object:
        """Copy a list or an array, because a function may reuse one buffer for all its results."""
        return value.copy() if isinstance(value, list | np.ndarray) else value

    def _validate_result(self, value: object, t: float) -> Array:
        return parse_vector(value, self.channel_count, f"{self.name}({t:g})", broadcast=True)

    def _evaluate_vectorised(self, times: Array) -> Array | None:
        """Return the values from one call on all `times`, or None if the function is not vectorised."""
        try:
            with suppress_warnings():
                result = self._function(times.copy())
            if isinstance(result, np.ndarray) and result.shape == (len(times), self.channel_count):
                result = result.T  # SciPy's splines return time on the first axis.
            # A scalar-valued function is broadcast to all channels.
            is_scalar_valued = isinstance(result, np.ndarray) and result.shape == times.shape
            rows: list[ArrayLike] = (
                [result] * self.channel_count if is_scalar_valued else list(cast(Array, result))
            )
            if len(rows) != self.channel_count or not any(np.shape(row) == times.shape for row in rows):
                return None
            values = parse_array([np.broadcast_to(row, times.shape) for row in rows], self.name)
        except Exception:  # A genuine error is raised again by the first scalar call.
            return None
        # A function can accept an array without being elementwise, as with max(t) or a norm.
        for index in {0, len(times) // 3, len(times) - 1, int(abs(values).sum(axis=0).argmax())}:
            if not np.allclose(
                self.evaluate_scalar(float(times[index])),
                values[:, index],
                rtol=VECTORISED_RTOL,
                atol=VECTORISED_ATOL * abs(values).max(),
            ):
                return None
        return values


def is_function(signal: object) -> TypeGuard[Callable[[Any], ArrayLike]]:
    return callable(signal) and not isinstance(signal, ct.InputOutputSystem)


def parse_signal(signal: object, channel_count: int, grid: Grid, name: str) -> Array | None:
    """Validate `signal` and return its values on `grid`, with one row per channel."""
    if signal is None:
        return None
    if is_function(signal):
        return TimeFunction(signal, channel_count, name)(grid.time)
    shape = (channel_count, len(grid.time[:: grid.stride]))
    array = parse_array(_stack_channels(signal, shape[1], name), name)
    if array.shape == shape or (channel_count == 1 and is_vector(array) and array.size == shape[1]):
        samples = array.reshape(shape)
        return samples if grid.stride == 1 else np.repeat(samples, grid.stride, axis=1)[:, : len(grid.time)]
    if is_scalar(array) or (is_vector(array) and array.size == channel_count):
        return np.broadcast_to(array.reshape(-1, 1), (channel_count, len(grid.time)))
    # The signal has a value at every grid time, although timepts skips some.
    if array.shape == (channel_count, len(grid.time)):
        return array
    suggestion = "; transpose it" if array.shape == shape[::-1] else ""
    raise DesignError(
        f"{name} has shape {array.shape}; pass a constant vector of length {channel_count}, an array of "
        f"shape {shape}, or a function of t{suggestion}"
    )


def _stack_channels(signal: object, time_count: int, name: str) -> object:
    """Stack a list of constants and time series, as ``input_output_response`` accepts, into an array."""
    if not isinstance(signal, list | tuple) or len(signal) > MAX_SIZE:
        return signal
    entries = [parse_array(entry, name) for entry in signal]
    if len({entry.shape for entry in entries}) < 2 and not any(entry.ndim == 2 for entry in entries):
        return signal
    rows = [
        np.atleast_2d(entry) if entry.shape[-1:] == (time_count,) else entry.reshape(-1, 1)
        for entry in entries
    ]
    return np.vstack([np.broadcast_to(row, (len(row), time_count)) for row in rows])
