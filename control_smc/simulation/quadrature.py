"""Adaptive quadrature of a disturbance function through the plant, between samples.

The function is fitted by a least-squares polynomial on each step, and the polynomial is integrated exactly,
so a stiff plant costs nothing extra. A step with a large residual, such as one that contains a discontinuity,
is subdivided. The nodes are less than a tenth of a step apart, so every pulse of that length contains a node.
"""

from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..errors import warn
from ..numerics.discretization import compute_hold_moments
from ..type_aliases import Array
from .grid import Grid
from .signals import TimeFunction

TERM_COUNT = 7
SUBDIVISION_COUNT = 4
MAX_DEPTH = 16
CHUNK_LENGTH = 2**16  # This many steps are fitted at once.
FIT_TOLERANCE = 1e-9
# From this depth on, a segment is so short that it is treated as constant.
MIN_CONSTANT_DEPTH = MAX_DEPTH - 3
# These bound the number of subdivided segments, for a function that no polynomial fits.
BASE_SEGMENT_BUDGET = 100_000
SEGMENT_BUDGET_PER_STEP = 100
MAX_SPLIT_COUNT = 8 * CHUNK_LENGTH
_CENTRE_NODE = slice(5, 6)
# The end nodes lie just inside the step, so that a discontinuity at a sampling instant affects only one step.
NODES = np.clip(np.linspace(0, 1, 12), 1e-9, 1 - 1e-9)
_VANDERMONDE = polynomial.polyvander(NODES, TERM_COUNT - 1)
_VALUES_TO_RESIDUAL = np.linalg.qr(_VANDERMONDE, mode="complete")[0][:, TERM_COUNT:].T
_VALUES_TO_COEFFICIENTS = np.linalg.pinv(_VANDERMONDE)
_VALUES_TO_DERIVATIVES = _VALUES_TO_COEFFICIENTS * [[factorial(j)] for j in range(TERM_COUNT)]

# Each depth has the function values, of shape (channel, node, segment), and the indices of the subdivided
# segments.
type AdaptiveFit = list[tuple[Array, Array]]


class PolynomialSegment(NamedTuple):
    """The polynomial ``f(t) = coefficients @ ((t - start) / width) ** [0, 1, ...]`` on one interval."""

    start: float
    width: float
    coefficients: Array


class DisturbanceQuadrature:
    """A piecewise polynomial fit of a disturbance function on a grid.

    The fit does not depend on the plant, so the most recent chunk is cached.
    """

    def __init__(self, function: TimeFunction, grid: Grid) -> None:
        self.function, self._grid = function, grid
        self._cached_chunk: tuple[int, AdaptiveFit] | None = None

    @cached_property
    def grid_values(self) -> Array:
        return self.function(self._grid.time)

    def _get_chunk(self, first_step: int) -> AdaptiveFit:
        if self._cached_chunk is None or self._cached_chunk[0] != first_step:
            self._cached_chunk = (
                first_step,
                self._fit_steps(self._grid.time[:-1][first_step : first_step + CHUNK_LENGTH]),
            )
        return self._cached_chunk[1]

    def get_segments(self, index: int) -> list[PolynomialSegment]:
        """Return the segments of step `index`, which give a nonlinear plant the same f as a linear one."""
        fit = self._get_chunk(index - index % CHUNK_LENGTH)
        segments = list[PolynomialSegment]()
        pending = [(0, index % CHUNK_LENGTH, float(self._grid.time[index]), self._grid.step)]
        while pending:
            depth, segment_index, start, width = pending.pop()
            values = fit[depth][0][:, :, segment_index]
            split_indices = fit[depth][1]
            rank = int(split_indices.searchsorted(segment_index))
            if rank < len(split_indices) and split_indices[rank] == segment_index:
                pending += [
                    (
                        depth + 1,
                        SUBDIVISION_COUNT * rank + part,
                        start + part * width / SUBDIVISION_COUNT,
                        width / SUBDIVISION_COUNT,
                    )
                    for part in reversed(range(SUBDIVISION_COUNT))
                ]
            elif depth < MIN_CONSTANT_DEPTH and (values != values[:, :1]).any():
                segments.append(PolynomialSegment(start, width, values @ _VALUES_TO_COEFFICIENTS.T))
            elif segments and np.array_equal(segments[-1].coefficients, values[:, _CENTRE_NODE]):
                segments[-1] = segments[-1]._replace(width=segments[-1].width + width)
            else:
                segments.append(PolynomialSegment(start, width, values[:, _CENTRE_NODE]))
        return segments

    def compute_coefficients(self) -> tuple[Array, Array]:
        """Return the coefficients, of shape (power, channel, step), and the indices of the subdivided steps.

        The coefficients of a subdivided step are not valid; use `get_segments` for it.
        """
        step_count = len(self._grid.time) - 1
        coefficients = np.zeros((TERM_COUNT, self.function.channel_count, step_count + 1))
        subdivided_steps = []
        for first_step in range(0, step_count, CHUNK_LENGTH):
            values, split_indices = self._get_chunk(first_step)[0]
            # Subtracting the first value makes the fit of a constant exact.
            differences = values - values[:, :1]
            differences[:, :, split_indices] = 0
            chunk = coefficients[:, :, first_step : first_step + values.shape[2]]
            chunk[:] = np.swapaxes(_VALUES_TO_COEFFICIENTS @ differences, 0, 1)
            chunk[0] += values[:, 0]
            subdivided_steps.append(first_step + split_indices)
        return coefficients if coefficients[1:].any() else coefficients[:1], np.concatenate(subdivided_steps)

    def compute_forcing(self, A: Array, E: Array) -> Array:
        """Return the zero-state response of ``x' = Ax + Ef`` over each step, as columns; the last one is
        zero.
        """
        starts = self._grid.time[:-1]
        forcing = np.zeros((len(starts) + 1, len(A)))
        rules: list[tuple[Array, Array]] = []
        for first_step in range(0, len(starts), CHUNK_LENGTH):
            fit = self._get_chunk(first_step)
            while len(rules) < len(fit):
                Phi, moments = compute_hold_moments(
                    A, E, self._grid.step / SUBDIVISION_COUNT ** len(rules), TERM_COUNT
                )
                rules.append((Phi, (np.stack(moments, axis=2) @ _VALUES_TO_DERIVATIVES).reshape(len(A), -1)))
            child_responses = np.zeros((len(A), 0))
            for depth, (values, split_indices) in reversed(list(enumerate(fit))):
                responses = rules[depth][1] @ values.reshape(-1, values.shape[2])
                if len(split_indices):
                    responses[:, split_indices] = accumulate_forcing(
                        rules[depth + 1][0], child_responses, SUBDIVISION_COUNT
                    )
                child_responses = responses
            forcing[first_step : first_step + child_responses.shape[1]] = child_responses.T
        return forcing.T

    def _fit_steps(self, starts: Array) -> AdaptiveFit:
        """Fit the steps that begin at `starts`, and subdivide those whose residual exceeds the tolerance."""
        fit: AdaptiveFit = []
        width, magnitude = self._grid.step, np.zeros((1, 1, 1))
        segment_budget = SEGMENT_BUDGET_PER_STEP * len(starts) + BASE_SEGMENT_BUDGET
        for depth in range(MAX_DEPTH):
            times = starts + width * NODES[:, None]
            values = self.function(times.ravel()).reshape(-1, *times.shape)
            magnitude = np.maximum(magnitude, abs(values).max(axis=(1, 2), keepdims=True))
            # A short segment contributes little to its step, so its tolerance is larger.
            split_indices = np.flatnonzero(
                (abs(_VALUES_TO_RESIDUAL @ values) > FIT_TOLERANCE * 2**depth * magnitude).any(axis=(0, 1))
            )
            segment_budget -= SUBDIVISION_COUNT * len(split_indices)
            if segment_budget < 0 or len(split_indices) > MAX_SPLIT_COUNT:
                warn(
                    f"{self.function.name} varies too rapidly to integrate accurately between "
                    "samples; pass random or rapidly switching signals as an array, which is held "
                    "over each step",
                )
                split_indices = split_indices[:0]
            fit.append((values, split_indices if depth < MAX_DEPTH - 1 else split_indices[:0]))
            if not len(split_indices):
                break
            width /= SUBDIVISION_COUNT
            starts = (starts[split_indices, None] + width * np.arange(SUBDIVISION_COUNT)).ravel()
        return fit


def accumulate_forcing(Phi: Array, responses: Array, step_count: int) -> Array:
    """Combine the zero-state responses of each group of `step_count` consecutive steps into one."""
    total = responses[:, ::step_count]
    for part in range(1, step_count):
        total = Phi @ total + responses[:, part::step_count]
    return total
