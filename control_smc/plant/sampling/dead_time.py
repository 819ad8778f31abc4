"""Exact sampled models of plants with dead time.

A dead time of ``d`` samples plus a fraction makes two past inputs act within one sampling period (Astrom and
Wittenmark, Computer-Controlled Systems):

    x[k+1] = Phi x[k] + Gamma_new u[k-d] + Gamma_old u[k-d-1]

The state vector is the plant's state followed by the past inputs, grouped by input and ordered newest first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...arguments import is_labelled, is_vector, order_by_label, order_matrix_by_label, parse_array
from ...errors import DesignError
from ...formatting import round_up
from ...numerics.block_matrices import build_block_diagonal
from ...numerics.delta_operator import DeltaSystem
from ...numerics.discretization import discretise_zero_order_hold
from ...numerics.ode import OdeIntegrator
from ...type_aliases import Array
from ..validation.lti_conversion import MAX_SIZE, Matrices
from ..validation.operating_point import SystemFunction

# A delay within this many samples of an integer is rounded to that integer.
WHOLE_SAMPLE_TOLERANCE = 1e-6


def validate_dead_time(
    value: Any, output_labels: Sequence[str], input_labels: Sequence[str], period: float
) -> Array:
    """Return the dead times in samples, as one row shared by all outputs or as one row per output."""
    output_count, input_count = len(output_labels), len(input_labels)
    value = order_matrix_by_label(value, output_labels, input_labels, "dead_time")
    if input_count == 1 and is_labelled(value) and set(value.keys()) & set(output_labels) - set(input_labels):
        value = order_by_label(value, output_labels, "dead_time", 0)
    dead_times = parse_array(order_by_label(value, input_labels, "dead_time", 0), "dead_time", kinds="iuf")
    if dead_times.size == 1 or (
        is_vector(dead_times)
        and dead_times.size == input_count
        and dead_times.shape != (output_count, input_count)
    ):
        dead_times = np.broadcast_to(dead_times.ravel(), (1, input_count))
    elif input_count == 1 and is_vector(dead_times) and dead_times.size == output_count:
        dead_times = dead_times.reshape(output_count, 1)
    elif dead_times.shape != (output_count, input_count):
        raise DesignError(
            f"dead_time has shape {dead_times.shape}; specify a scalar, one value for each of the "
            f"{input_count} inputs, or an array of shape {(output_count, input_count)}"
        )
    if dead_times.min() < 0:
        raise DesignError(f"dead_time contains {dead_times.min():g}; every dead time must be non-negative")
    samples = (dead_times[:1] if (dead_times == dead_times[0]).all() else dead_times) / period
    return np.where(abs(samples - samples.round()) < WHOLE_SAMPLE_TOLERANCE, samples.round(), samples)


class DelayRegister:
    """The layout of the shift register that stores the past inputs."""

    def __init__(self, samples: Array, state_count: int, period: float) -> None:
        max_delays = samples.max(axis=0)
        if (size := state_count + np.ceil(max_delays).sum()) > MAX_SIZE:
            available_state_count = MAX_SIZE - state_count - np.count_nonzero(max_delays)
            suggestion = "reduce the model order first"
            if available_state_count > 0:
                suggestion = f"dt = {round_up(period * max_delays.sum() / available_state_count):g} would fit"
            raise DesignError(
                f"dead_time and dt={period:g} require a model of {size:.0f} states, but the limit is "
                f"{MAX_SIZE}; {suggestion}"
            )
        self.lengths = np.ceil(max_delays).astype(int)
        self.size = int(self.lengths.sum())
        self._offsets = np.cumsum(self.lengths) - self.lengths
        # Indices into [register; u] of the register's contents at the next sample.
        self.next_indices = [
            self.get_tap_index(channel, age)
            for channel, length in enumerate(self.lengths)
            for age in range(length)
        ]

    def get_tap_index(self, channel: int, age: float) -> int:
        """Return the index into ``[register; u]`` of input `channel`, delayed by `age` samples."""
        return int(self._offsets[channel] + age - 1 if age else self.size + channel)

    def get_tap_indices(self, ages: Array) -> list[int]:
        return [self.get_tap_index(channel, age) for channel, age in enumerate(ages)]

    def list_labels(self, input_labels: Sequence[str]) -> tuple[str, ...]:
        return tuple(
            f"{label}(k-{age + 1})"
            for label, length in zip(input_labels, self.lengths, strict=True)
            for age in range(length)
        )


def build_delayed_matrices(
    blocks: Sequence[tuple[Matrices, Array]], register: DelayRegister, period: float, discrete: bool
) -> Matrices:
    """Return the zero-order-hold model of a sum of systems, each with its own input delays in samples."""
    width = register.size + len(register.lengths)
    transitions, input_matrices, feedthrough = [], [], np.zeros((len(blocks[0][0][2]), width))
    for (A, B, C, D), delay_samples in blocks:
        system = DeltaSystem(A, B, C, 0.0)
        Phi, Gamma = (A, B) if discrete else discretise_zero_order_hold(system, period)
        if not np.isfinite(Phi).all():
            raise DesignError(
                f"the plant's state transition matrix overflows double precision at dt = {period:g}; "
                "shorten dt"
            )
        input_matrix = np.zeros((len(A), width))
        for channel, delay in enumerate(delay_samples):
            Gamma_new = Gamma[:, channel]
            if delay % 1:
                Gamma_new = discretise_zero_order_hold(system, period * (1 - delay % 1))[1][:, channel]
            input_matrix[:, register.get_tap_index(channel, np.floor(delay))] += Gamma_new
            input_matrix[:, register.get_tap_index(channel, np.ceil(delay))] += Gamma[:, channel] - Gamma_new
            feedthrough[:, register.get_tap_index(channel, np.ceil(delay))] += D[:, channel]
        transitions.append(Phi)
        input_matrices.append(input_matrix)
    transition = build_block_diagonal(*transitions)
    state_equation = np.block(
        [
            [transition, np.vstack(input_matrices)],
            [np.zeros((register.size, len(transition))), np.eye(width)[register.next_indices]],
        ]
    )
    output_equation, n = np.hstack([*(C for (_, _, C, _), _ in blocks), feedthrough]), len(state_equation)
    return state_equation[:, :n], state_equation[:, n:], output_equation[:, :n], output_equation[:, n:]


@dataclass(frozen=True, eq=False)
class DelayedFunctions:
    """A nonlinear system with input delays, as a discrete system whose state includes the shift register."""

    inner_update: SystemFunction
    inner_output: SystemFunction
    delay_samples: Array
    register: DelayRegister
    period: float
    is_discrete: bool

    def update(self, t: float, state: Array, u: Array) -> Array:
        n = len(state) - self.register.size
        x, history = state[:n], np.concatenate([state[n:], u])
        if self.is_discrete:
            x = self.inner_update(t, x, history[self.register.get_tap_indices(self.delay_samples)])
        else:
            solver, fractions = OdeIntegrator(n), self.delay_samples % 1
            for start, end in pairwise(sorted({0.0, *fractions, 1.0})):
                held_input = history[
                    self.register.get_tap_indices(np.floor(self.delay_samples) + (fractions > start))
                ]
                derivative = partial(self._compute_derivative, held_input)
                x = solver.integrate_interval(
                    derivative, t + start * self.period, (end - start) * self.period, x
                )
        return np.concatenate([x, history[self.register.next_indices]])

    def _compute_derivative(self, u: Array, t: float, x: Array) -> Array:
        return self.inner_update(t, x, u)

    def output(self, t: float, state: Array, u: Array) -> Array:
        n = len(state) - self.register.size
        history = np.concatenate([state[n:], u])
        return self.inner_output(
            t, state[:n], history[self.register.get_tap_indices(np.ceil(self.delay_samples))]
        )
