"""Warn about an input or output whose entries all have the magnitude of round-off errors.

Design keeps such a signal, since it may be a real one in a very small unit, and scales it up. If the entries
are only round-off, the controller uses the signal with a gain near 1e16. The model alone cannot distinguish
the two cases.
"""

import numpy as np

from ...errors import warn
from ...type_aliases import Array
from ..model import LinearModel
from .roundoff import ROUNDOFF_RATIO, compute_characteristic_frequencies, compute_resolvent

# Entries above this magnitude are attributed to units, and do not raise the round-off threshold.
MAX_TERM_MAGNITUDE = 1e3
NEGLIGIBLE_GAIN = 1e-9  # Relative to the largest channel gain, or to 1 if that is larger.


def warn_of_negligible_channels(plant: LinearModel) -> None:
    inputs, outputs = np.vstack([plant.B, plant.D]), np.hstack([plant.C, plant.D])
    max_entry = max(abs(matrix).max(initial=0) for matrix in (plant.A, inputs, outputs))
    roundoff_threshold = ROUNDOFF_RATIO * min(max_entry, MAX_TERM_MAGNITUDE)
    for signal_kind, labels, magnitudes, axis in (
        ("input", plant.input_labels, abs(inputs).max(axis=0), 0),
        ("output", plant.output_labels, abs(outputs).max(axis=1), 1),
    ):
        is_negligible = (magnitudes > 0) & (magnitudes < roundoff_threshold)
        if not is_negligible.any():
            continue
        # Small entries may be due to the state units, as in a slow transfer function, so check the gains too.
        gains = _compute_channel_gains(plant).max(axis=axis)
        is_negligible &= gains < NEGLIGIBLE_GAIN * max(gains.max(), 1)
        if is_negligible.any():
            warn(
                _format_warning(
                    signal_kind,
                    [labels[index] for index in np.flatnonzero(is_negligible)],
                    magnitudes[is_negligible].max(),
                )
            )


@np.errstate(all="ignore")
def _compute_channel_gains(plant: LinearModel) -> Array:
    """Return the gain of each channel at the plant's natural frequency."""
    frequencies = compute_characteristic_frequencies(plant.A, plant.dt)
    A_increment = plant.A - np.eye(len(plant.A)) * bool(plant.dt)
    return abs(
        plant.C @ compute_resolvent(A_increment, frequencies[0] if len(frequencies) else 1.0) @ plant.B
        + plant.D
    )


def _format_warning(signal_kind: str, labels: list[str], magnitude: float) -> str:
    matrices = "B and D" if signal_kind == "input" else "C and D"
    subject = (
        f"the {signal_kind} {labels[0]!r} has"
        if len(labels) == 1
        else f"each of the {signal_kind}s {labels} has"
    )
    return (
        f"{subject} no entry above {magnitude:.2g} in {matrices}, which looks like rounding error. The "
        f"design treats it as a real {signal_kind} in a very small unit, and may use it with a very high "
        "gain. If it has no effect, set those entries to zero or remove it from the model; otherwise "
        "express it in a unit that makes the entries larger"
    )
