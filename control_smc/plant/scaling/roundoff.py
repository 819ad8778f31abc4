"""Remove, for design only, the round-off entries near 1e-16 that conversions leave instead of zeros.

Scaling would treat such an entry as a real channel in small units. An entry below `ROUNDOFF_RATIO` times the
largest in its row or column of ``[[A, B], [C, D]]`` is a candidate. It is removed if it also changes no pole
and no entry of the transfer matrix by more than the fraction `MAX_RELATIVE_EFFECT`, at the plant's natural
frequencies. This test is independent of units.

The test does not apply to a channel that consists only of candidates, to a hidden state, or to a plant
without a natural frequency. Those are evaluated in the user's units, and only if the other entries are well
scaled in those units. The dominant entries of an input or output are never removed.
"""

import numpy as np
from scipy import linalg

from ...numerics.balance import balance_matrix
from ...type_aliases import Array
from .scale_factors import compute_natural_frequency, find_nonzero_poles

ROUNDOFF_RATIO = 1e-12
MAX_RELATIVE_EFFECT = 1e-10
# The largest ratio between the other entries, unless the model has round-off entries elsewhere.
MAX_WELL_SCALED_RATIO = 1e6


def remove_roundoff(
    A: Array, B: Array, C: Array, D: Array, dt: float, rate: float = np.inf
) -> tuple[Array, Array, Array, Array]:
    """Return the matrices without round-off entries, or the same objects if there are none.

    An entry is kept if it affects a loop with a bandwidth as low as `rate` rad/s.
    """
    system_matrix, n = np.block([[A, B], [C, D]]), len(A)
    magnitudes = abs(system_matrix)
    candidates = (magnitudes > 0) & (
        magnitudes < ROUNDOFF_RATIO * np.maximum.outer(magnitudes.max(axis=1), magnitudes.max(axis=0))
    )
    candidates[n:] &= magnitudes[n:] < magnitudes[n:].max(axis=1, keepdims=True) / MAX_WELL_SCALED_RATIO
    candidates[:, n:] &= magnitudes[:, n:] < magnitudes[:, n:].max(axis=0) / MAX_WELL_SCALED_RATIO
    # A retained entry may add a slow pole, at whose frequency other candidates are significant, so iterate.
    while candidates.any():
        frequencies = compute_characteristic_frequencies(np.where(candidates, 0, system_matrix)[:n, :n], dt)
        test_frequencies = np.r_[frequencies if len(frequencies) else 1.0]
        test_frequencies = np.r_[test_frequencies, min(rate * (dt or 1), test_frequencies.min())]
        try:
            effects = (
                compute_sensitivities(system_matrix, n, dt, test_frequencies),
                _compute_signal_fractions(system_matrix, n, dt, test_frequencies[0]),
            )
        except linalg.LinAlgError:
            break
        (below_channel_gain, below_both_gains, below_either_gain), is_dominated = (
            effect < MAX_RELATIVE_EFFECT / (magnitudes + 1e-290) for effect in effects
        )
        confirmed = candidates & below_channel_gain & is_dominated & bool(len(frequencies))
        if (
            confirmed.any()
            and _compute_dynamic_range(magnitudes[~(candidates & below_either_gain)]) < 1 / ROUNDOFF_RATIO
        ):
            confirmed = candidates & below_either_gain
        elif _compute_dynamic_range(magnitudes[~(candidates & below_both_gains)]) < MAX_WELL_SCALED_RATIO:
            confirmed = candidates & below_both_gains
        if (confirmed == candidates).all():
            system_matrix[candidates] = 0
            return system_matrix[:n, :n], system_matrix[:n, n:], system_matrix[n:, :n], system_matrix[n:, n:]
        candidates = confirmed
    return A, B, C, D


def _compute_dynamic_range(magnitudes: Array) -> float:
    return float(magnitudes.max() / magnitudes[magnitudes > 0].min())


def compute_characteristic_frequencies(A: Array, dt: float) -> Array:
    """Return the natural frequency and the fastest pole's magnitude, per sample for a discrete plant.

    The result is empty for a continuous chain of integrators.
    """
    poles = find_nonzero_poles(A - np.eye(len(A)) * bool(dt))
    if dt:
        return np.array([compute_natural_frequency(poles, 1.0), abs(poles).max(initial=0.1)])
    return np.array([compute_natural_frequency(poles, 0), abs(poles).max()] if len(poles) else [])


def compute_sensitivities(system_matrix: Array, n: int, dt: float, frequencies: Array) -> Array:
    """Return, for each entry, the largest relative change of a pole or a channel per unit change of it.

    The first of the three matrices normalises each channel by its own gain. The second normalises it by the
    neighbouring gains if it is negligible in both its row and its column, and the third if in either.
    """
    C, D = system_matrix[n:, :n], system_matrix[n:, n:]
    max_sensitivities, term_magnitudes = np.zeros((3, *system_matrix.shape)), np.zeros(D.shape)
    with np.errstate(all="ignore"):
        for frequency in np.geomspace(frequencies.min(), frequencies.max(), 4):
            inverse, states, output_gains, input_gains = _compute_path_gains(system_matrix, n, dt, frequency)
            # Where a gain cancels or has rolled off, the magnitude of its terms bounds the round-off error.
            term_magnitudes = np.maximum(term_magnitudes, abs(C) @ abs(states) + abs(D))
            gain = abs(C @ states + D) + 1e-4 * term_magnitudes + 1e-300
            row_maxima, column_maxima = gain.max(axis=1), gain.max(axis=0)
            reference_gains = (
                gain,
                np.minimum.outer(row_maxima, column_maxima),
                np.maximum.outer(row_maxima, column_maxima),
            )
            for bound, reference_gain in zip(max_sensitivities, reference_gains, strict=True):
                gains = np.where(gain < ROUNDOFF_RATIO * reference_gain, reference_gain, gain)
                for column, input_gain in zip(gains.T, input_gains.T, strict=True):
                    np.maximum(
                        bound, np.outer((output_gains / column[:, None]).max(axis=0), input_gain), out=bound
                    )
            max_sensitivities[:, :n, :n] = np.maximum(max_sensitivities[:, :n, :n], abs(inverse.T))
    return max_sensitivities


def _compute_signal_fractions(system_matrix: Array, n: int, dt: float, frequency: float) -> Array:
    """Return each entry's fraction of the signals in its row and column, per unit of the entry.

    An entry of a hidden state affects no channel, but is significant unless other entries dominate it.
    """
    with np.errstate(all="ignore"):
        _, _, output_gains, input_gains = _compute_path_gains(system_matrix, n, dt, frequency)
        magnitudes = abs(system_matrix)
        row_fractions, column_fractions = np.full((2, *system_matrix.shape), np.inf)
        for input_gain in input_gains.T:
            row_fractions = np.fmin(
                row_fractions,
                np.outer(1 / (magnitudes @ input_gain), np.where(input_gain > 0, input_gain, np.nan)),
            )
        for output_gain in output_gains:
            column_fractions = np.fmin(
                column_fractions,
                np.outer(np.where(output_gain > 0, output_gain, np.nan), 1 / (output_gain @ magnitudes)),
            )
    return np.maximum(row_fractions, column_fractions)


def _compute_path_gains(
    system_matrix: Array, n: int, dt: float, frequency: float
) -> tuple[Array, Array, Array, Array]:
    """Return the resolvent, the state response, and the gains from rows to y and from u to columns."""
    inverse, C = (
        compute_resolvent(system_matrix[:n, :n] - np.eye(n) * bool(dt), frequency),
        system_matrix[n:, :n],
    )
    states = inverse @ system_matrix[:n, n:]
    output_gains, input_gains = (
        np.hstack([C @ inverse, np.eye(len(C))]),
        np.vstack([states, np.eye(states.shape[1])]),
    )
    return inverse, states, abs(output_gains), abs(input_gains)


def compute_resolvent(A: Array, frequency: float) -> Array:
    """Return ``(sI - A)^-1`` at ``|s| = frequency``, off the imaginary axis to avoid resonances."""
    A, scale = balance_matrix(A)
    return np.linalg.inv(frequency * np.exp(1.1j) * np.eye(len(A)) - A) * scale[:, None] / scale
