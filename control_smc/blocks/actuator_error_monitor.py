"""Warn when the actuator persistently deviates from u, and the loop therefore does not reach r."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..formatting import format_single_line
from ..law.law import Law
from ..type_aliases import Array

# Samples are first averaged in blocks, so that pulse-width modulation does not count as an actuator error.
BLOCK_SAMPLES = 32
# The window doubles while an actuator error persists, so that slow convergence is still detected.
INITIAL_WINDOW_BLOCKS = 8
CONVERGENCE_RATIO = 0.97  # A tracking error that shrinks below this ratio per window is converging.
# The minimum actuator error and tracking error, as fractions of the largest mean of u, and of r or y.
OFFSET_THRESHOLDS = 0.01, 0.02  # Smaller means are quantisation, or a settled output.
OSCILLATION_THRESHOLDS = 0.05, 0.2  # Smaller mean magnitudes are the ripple of a relay.
ONE_SIDED_RATIO = 0.9  # An error has one sign if its mean exceeds this fraction of its mean magnitude.


class WindowErrors(NamedTuple):
    """The mean errors over one window. Entries below their threshold are 0."""

    actuator_error: Array
    tracking_error: Array

    def persists_from(self, previous: WindowErrors) -> bool:
        is_stalled = (self.tracking_error > CONVERGENCE_RATIO * previous.tracking_error) & (
            previous.tracking_error > 0
        )
        return bool(
            (self.actuator_error * previous.actuator_error > 0).any()
            and (is_stalled.any() or not len(is_stalled))
        )


class ActuatorErrorMonitor:
    """Warn once of a persistent ``applied - u``. Manual control passes y as r, so it never warns."""

    def __init__(self, law: Law, input_labels: Sequence[str]) -> None:
        self._law, self._input_labels = law, input_labels
        self._block_sum, self._sample_count = np.zeros(law.update.shape[1]), 0
        self._window_sums, self._block_count, self._window_blocks = np.zeros(()), 0, INITIAL_WINDOW_BLOCKS
        self._max_u, self._max_y = np.zeros(law.input_count), np.zeros(len(law.track))
        self._previous_errors: tuple[WindowErrors, WindowErrors] | None = None  # Offset and oscillation.
        self._has_warned = False

    def record_sample(self, signals: Array) -> None:
        """Accumulate one sample's signals, which include the actuator error reported at that sample."""
        self._block_sum += signals
        self._sample_count += 1
        if self._sample_count == BLOCK_SAMPLES:
            if not self._has_warned:
                self._record_block(self._block_sum / BLOCK_SAMPLES)
            self._block_sum[:], self._sample_count = 0, 0

    def _record_block(self, mean: Array) -> None:
        law = self._law
        y = mean[law.layout["y"]][list(law.track)]
        r = law.outputs["target"] @ mean if "target" in law.outputs else mean[law.layout["r"]][: len(y)]
        block = np.concatenate([mean[law.applied_slice], mean[law.layout["actuator_error"]], r, y, r - y])
        self._window_sums = self._window_sums + np.array([block, abs(block)])
        self._block_count += 1
        if self._block_count == self._window_blocks:
            self._evaluate_window(self._window_sums / self._block_count)
            self._window_sums, self._block_count = np.zeros(()), 0

    def _evaluate_window(self, means: Array) -> None:
        """Compare a window with the previous one. `means` has a row of means and one of mean magnitudes."""
        m, tracked_count = self._law.input_count, len(self._law.track)
        u, actuator_error, r, y, tracking_error = np.split(
            means, np.cumsum([m, m, tracked_count, tracked_count]), axis=1
        )
        self._max_u = np.maximum(self._max_u, u[1])
        self._max_y = np.max([self._max_y, r[1], y[1]], axis=0)
        offset, oscillation = (
            self._apply_thresholds(actuator_error[0], tracking_error[0], *OFFSET_THRESHOLDS),
            self._apply_thresholds(actuator_error[1], tracking_error[1], *OSCILLATION_THRESHOLDS),
        )
        if self._previous_errors is not None:
            is_one_sided = (abs(actuator_error[0]) > ONE_SIDED_RATIO * actuator_error[1]).any()
            is_oscillating = tracked_count and oscillation.persists_from(self._previous_errors[1])
            if offset.persists_from(self._previous_errors[0]) and (is_one_sided or not is_oscillating):
                self._warn_of_offset(offset.actuator_error)
            elif is_oscillating:
                self._warn_of_oscillation(oscillation.actuator_error)
        if any(
            errors.actuator_error.any() and errors.tracking_error.any() for errors in (offset, oscillation)
        ) or (not tracked_count and offset.actuator_error.any()):
            self._previous_errors, self._window_blocks = (offset, oscillation), 2 * self._window_blocks
        else:
            self._previous_errors, self._window_blocks = None, INITIAL_WINDOW_BLOCKS

    def _apply_thresholds(
        self,
        actuator_error: Array,
        tracking_error: Array,
        min_actuator_error: float,
        min_tracking_error: float,
    ) -> WindowErrors:
        return WindowErrors(
            np.where(abs(actuator_error) > min_actuator_error * self._max_u, actuator_error, 0),
            np.where(abs(tracking_error) > min_tracking_error * self._max_y, abs(tracking_error), 0),
        )

    def _describe_error(self, actuator_error: Array, side: str | None = None) -> str:
        self._has_warned, index = True, int(np.flatnonzero(actuator_error)[0])
        side = side or ("above" if actuator_error[index] > 0 else "below")
        return (
            f"applied shows a persistent actuator error: "
            f"{format_single_line(self._input_labels[index])} has been "
            f"{abs(actuator_error[index]):.3g} {side} u on average for "
            f"{BLOCK_SAMPLES * self._window_blocks} samples"
        )

    def _warn_of_oscillation(self, actuator_error: Array) -> None:
        warn(
            f"{self._describe_error(actuator_error, 'away from')}, while y does not settle at r. The "
            "actuator cannot follow; declare its rate_limit and limits, so that u stays within them"
        )

    def _warn_of_offset(self, actuator_error: Array) -> None:
        effect = "y stays away from r" if self._law.track else "y may settle with an offset"
        manual_advice = "pass y as r" if self._law.track else "this is to be expected"
        warn(
            f"{self._describe_error(actuator_error)}. The controller treats that as saturation and does not "
            f"compensate for it, so {effect}. If it is a limit, declare it in limits. If it is a gain error, "
            f"a relay or a dead band, omit applied. In manual control, {manual_advice}"
        )
