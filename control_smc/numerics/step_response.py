"""Step responses of discrete systems, and their metrics."""

from typing import NamedTuple

import numpy as np

from ..type_aliases import Array

SETTLING_BAND = 0.02
POINTS_PER_OCTAVE = 16
HORIZON_TIME_CONSTANTS = 6.0  # The prediction horizon, in time constants of the slowest mode.


def compute_free_response(
    A: Array, C: Array, initial_states: Array, point_count: int, stride: int = 1
) -> Array:
    """Return ``C A^k initial_states`` at every `stride`-th k, shaped (row of C, initial state, point)."""
    transition, states = np.linalg.matrix_power(A, stride), initial_states
    while states.shape[1] < point_count * initial_states.shape[1]:  # Each iteration doubles the horizon.
        states, transition = np.hstack([states, transition @ states]), transition @ transition
    return (C @ states).reshape(len(C), -1, initial_states.shape[1])[:, :point_count].transpose(0, 2, 1)


def find_settling_index(errors: Array, band: Array | float = SETTLING_BAND) -> Array:
    """Return the index along the last axis from which `errors` stays within `band`, or infinity.

    This defines every settling time in the package. NaN is outside the band.
    """
    outside = ~(abs(errors) <= band)
    settled = (outside.shape[-1] - outside[..., ::-1].argmax(axis=-1)) * outside.any(axis=-1)
    return np.where(outside[..., -1], np.inf, settled)


def find_decay_index(errors: Array) -> Array:
    """Return the settling index of a transient, with a band of 2% of its peak."""
    return find_settling_index(errors, SETTLING_BAND * abs(errors).max(axis=-1, keepdims=True))


class UnitStepMetrics(NamedTuple):
    """The metrics of a unit step on each reference."""

    settling: Array  # In points of the time grid.
    overshoot: Array
    undershoot: Array
    coupling: Array  # The peak of any other tracked output, in the units of the errors.


def measure_step_errors(errors: Array) -> UnitStepMetrics:
    """Compute the metrics from ``y - r`` with the shape (..., output, reference, point)."""
    direct_errors = np.einsum("...iit->...it", errors)
    cross_peaks = abs(errors).max(axis=-1) * (1 - np.eye(errors.shape[-2]))
    return UnitStepMetrics(
        find_settling_index(direct_errors),
        direct_errors.max(axis=-1),
        -1 - direct_errors.min(axis=-1),
        cross_peaks.max(axis=-2),
    )


def compute_prediction_rows(A: Array, rows: Array, radius: float) -> tuple[Array, Array]:
    """Return nearly logarithmically spaced times k and ``rows A^k``, until a mode of `radius` has decayed."""
    horizon = HORIZON_TIME_CONSTANTS / max(1 - radius, 1e-12)
    times, predicted_rows, stride = [0], [rows], 1
    while times[-1] < horizon:
        if times[-1] >= 2 * POINTS_PER_OCTAVE * stride:
            A, stride = A @ A, 2 * stride
        times.append(times[-1] + stride)
        predicted_rows.append(predicted_rows[-1] @ A)
    return np.array(times), np.array(predicted_rows)


def compute_mean_response_time(A: Array, errors: Array, initial_states: Array) -> float:
    """Return the largest integral of absolute error after a unit step, over the outputs, in samples."""
    times, predicted_rows = compute_prediction_rows(A, errors, abs(np.linalg.eigvals(A)).max())
    return max(
        float(
            np.trapezoid(abs(np.einsum("tij,ji->ti", predicted_rows, initial_states)), times, axis=0).max()
        ),
        1.0,
    )
