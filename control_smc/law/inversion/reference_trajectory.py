"""The planned trajectory of the tracked outputs, which converges to a steady state if it is not updated.

The trajectory is the sum of two tables, each with a row per derivative and a column per output. The
*governed reference* is the accepted part of r, and its derivatives decay within one of `BRAKING_TIMES`; a
vehicle at cruise may also keep its rate. The *transient* decays to zero within the settling time. Both follow
Bessel filters, so a step has negligible overshoot. Time is in units of the settling time, so that the rows
have similar magnitudes.
"""

from collections.abc import Sequence
from functools import cache
from math import factorial, inf

import numpy as np
from scipy import linalg, signal

from ...tracing.graph import Value, Values, less, make_vector, map_elementwise, select
from ...type_aliases import Array

TRANSIENT_DURATION = 0.85  # In settling times. The remainder is a margin for the feedback.
DERIVATIVE_DURATION = 0.5
BRAKING_TIMES = (2.5, 1.2, 0.6, 0.3, 0.15)  # These time constants are in settling times.
SETTLING_BAND = 0.02


@cache
def _build_bessel_matrix(order: int) -> Array:
    """Return the companion matrix of a Bessel filter that settles to SETTLING_BAND in unit time."""
    A = np.eye(order, k=1)
    A[-1] = -signal.bessel(order, 1, analog=True, norm="delay")[1][:0:-1]
    poles, modes = np.linalg.eig(A)
    times = np.linspace(0, 5, 1001)
    error = (np.exp(np.outer(times, poles)) @ (modes[0] * np.linalg.inv(modes)[:, 0])).real
    A[-1] *= times[np.flatnonzero(abs(error) > SETTLING_BAND)[-1]] ** np.arange(order, 0, -1)
    return A


def _scale_companion_matrix(A: Array, time_scale: float) -> Array:
    scaled = A.copy()
    scaled[-1] /= time_scale ** np.arange(len(A), 0, -1)
    return scaled


def build_transient_transition(order: int, duration: float) -> Array:
    """Return the transient's state transition matrix over `duration`."""
    return linalg.expm(_scale_companion_matrix(_build_bessel_matrix(order), TRANSIENT_DURATION) * duration)


def list_braking_times(*, is_cruising: bool) -> tuple[float, ...]:
    """Return the braking times, longest first. A vehicle at cruise need not brake at all."""
    return (inf, *BRAKING_TIMES) if is_cruising else BRAKING_TIMES


def compute_braking_transition(order: int, duration: float, braking_time: float) -> Array:
    """Return the governed reference's state transition matrix over `duration`.

    The rate decays with the time constant `braking_time`, and the higher derivatives within
    DERIVATIVE_DURATION.
    """
    A = np.eye(order, k=1)
    if order > 1:
        polynomial = np.array([1, 1 / braking_time])
        if order > 2:
            bessel = _scale_companion_matrix(_build_bessel_matrix(order - 2), DERIVATIVE_DURATION)
            polynomial = np.polymul(polynomial, np.r_[1, -bessel[-1, ::-1]])
        A[-1, 1:] = -polynomial[:0:-1]
    return linalg.expm(A * duration)


def select_by_index(choices: Sequence[Array], index: Value) -> Values:
    """Return the expression for ``choices[index]``."""
    selected = choices[-1]
    for position in reversed(range(len(choices) - 1)):
        selected = map_elementwise(select, less(index, position + 0.5), choices[position], selected)
    return selected


def build_reference_transition(
    order: int, duration: float, braking_times: Sequence[float], braking_index: Value
) -> Values:
    """Return the governed reference's state transition matrix, for ``braking_times[braking_index]``."""
    transitions = [compute_braking_transition(order, duration, time) for time in braking_times]
    return select_by_index(transitions, braking_index)


def build_taylor_shift(order: int, duration: float) -> Array:
    """Return the matrix that advances a table by `duration`, with its last row held constant."""
    terms = (np.eye(order, k=k) * duration**k / factorial(k) for k in range(order))
    return sum(terms, np.zeros((order, order)))


def add_transient(governed: Values, transient: Values) -> Values:
    table = transient.copy()
    table[: len(governed)] += governed
    return table


def change_reference(
    governed: Values, transient: Values, change: Values, relative_dt: float
) -> tuple[Values, Values]:
    """Add `change` to `governed` and subtract it from `transient`, so that the trajectory is continuous.

    The highest derivative is an exception, since the inputs act on it directly and it may jump. Its change is
    treated as linear over the last sample, so a smooth reference trajectory leaves no transient.
    """
    absorbed, order = change.copy(), len(change)
    if order > 1:
        ramp_response = [relative_dt**k / factorial(k + 1) for k in reversed(range(order))]
        absorbed -= np.outer(ramp_response, change[-1])
    return governed + change, add_transient(-absorbed, transient)


def rescale_time(table: Values, time_unit: float) -> Values:
    """Convert a table of derivatives to derivatives per `time_unit`."""
    return table * make_vector(time_unit ** np.arange(len(table), dtype=float))[:, None]
