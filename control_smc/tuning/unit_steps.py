"""The metrics of a design for a settling time: its responses to unit reference and input steps.

`design.operating_points` defines the first step, which is measured if the operating points of the plant
instances differ.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..design.operating_points import compute_first_step_errors, subtract_without_roundoff
from ..numerics.step_response import SETTLING_BAND, find_settling_index, measure_step_errors
from ..type_aliases import Array
from .batched_loops import LoopBatch

RECOVERY_SETTLING_TIMES = 3  # The residual error of an input step is measured after this many settling times.
HORIZON_SETTLING_TIMES = (
    4  # The fine grid spans this many settling times, and the coarse grid 16 times as many.
)
# The components of an error start at these multiples of its deadline.
COMPONENT_START_TIMES = np.array([1, 1.03, 1.15, 1.4, 1.9, 2.8])
BOUND_FRACTION = 0.97  # The minimum settling time is measured at this fraction of each bound.


@dataclass(frozen=True, eq=False)
class UnitStepEvaluator:
    """Computes the unit step metrics of a batch of loops."""

    scales: Array  # These are the output scales.
    recovery: float | None = None  # This bound is set only if the settling time is minimised.
    has_first_step: bool = False
    first_step: float | None = None  # This deadline is set if it differs from the settling time.

    def compute_metrics(self, loops: LoopBatch, settling_time: float, point_count: int) -> dict[str, Array]:
        """Return the metrics of unit input steps, and of reference steps or else unit initial states.

        ``settling_error`` is the maximum error from the settling time on, which is smooth in the design.
        ``first_step_error`` is the same for the first step. With a bound on ``recovery``,
        ``min_settling_time`` is the minimum feasible settling time.
        """
        dt, tracking = loops.law.dt, bool(loops.law.track)
        settling_samples = count_samples(settling_time, dt)
        errors, u, index = self._compute_step_responses(loops, settling_samples, point_count)
        times, disturbance_count = np.r_[index, np.inf] * dt, loops.inputs.stop - loops.inputs.start
        step_count = errors.shape[3] - disturbance_count - self.has_first_step
        step_errors, disturbance_errors = (
            errors[:, :, :, :step_count],
            errors[:, :, :, step_count : step_count + disturbance_count],
        )

        def compute_errors_after(deadline: float, magnitudes: Array) -> Array:
            # The point before the deadline is included, in case the deadline lies between two points.
            edges = np.maximum(np.searchsorted(index, COMPONENT_START_TIMES * deadline / dt + 1e-6) - 1, 0)
            return np.maximum.reduceat(magnitudes, edges, axis=-1).reshape(*magnitudes.shape[:2], -1)

        def compute_settling_time(magnitudes: Array, bound: float) -> Array:
            return times[np.minimum(find_settling_index(magnitudes, bound), len(index)).astype(int)].max(
                axis=2
            )[..., None]

        if tracking:
            # Each error is divided by its output's scale, and each step is one scale of its own output.
            scales = self.scales[list(loops.law.track)]
            steps = measure_step_errors(step_errors * (scales / scales[:, None])[..., None])
            magnitude = abs(np.einsum("lpiit->lpit", step_errors))
            inputs, increments = np.split(abs(u[:, :, :, :step_count]), 2, axis=2)
            # Differences between points could alias ringing, so the increments are integrated instead.
            total_variation = inputs[..., 0] + increments @ np.diff(index, prepend=-1)
            metrics = {
                "overshoot": 100 * np.maximum(steps.overshoot, 0),
                "coupling": steps.coupling,
                "step_effort": inputs.max(axis=(2, 4)),
                "step_variation": total_variation.max(axis=2),
            }
        else:
            metrics, magnitude = {}, _normalise_by_peak(np.linalg.norm(step_errors, axis=2))
        # Relative to the peak so far, a growing error exceeds 1, which gives the search a gradient.
        residual = _normalise_by_peak(
            abs(disturbance_errors).max(axis=2),
            int(np.searchsorted(index, RECOVERY_SETTLING_TIMES * settling_samples)),
        )
        metrics |= {
            "settling_time": compute_settling_time(magnitude, SETTLING_BAND),
            "settling_error": compute_errors_after(settling_time, magnitude),
            "recovery": compute_errors_after(RECOVERY_SETTLING_TIMES * settling_time, residual),
            "disturbance_error": abs(disturbance_errors).max(axis=(3, 4)) * (1 if tracking else self.scales),
        }
        if self.has_first_step:
            startup_error = abs(errors[:, :, :, -1])
            first_step_error = self._compute_first_step_errors(
                loops, magnitude, startup_error, disturbance_errors
            )
            metrics["first_step"] = compute_settling_time(first_step_error, SETTLING_BAND)
            metrics["first_step_error"] = compute_errors_after(
                self.first_step or settling_time, first_step_error
            )
            metrics["startup_error"] = startup_error.max(axis=-1)
            if self.first_step is None:
                magnitude = first_step_error
        if self.recovery is not None:
            min_time = np.maximum(
                compute_settling_time(magnitude, BOUND_FRACTION * SETTLING_BAND),
                compute_settling_time(residual, BOUND_FRACTION * self.recovery) / RECOVERY_SETTLING_TIMES,
            )
            metrics["min_settling_time"] = np.minimum(min_time, times[-2])
        return metrics

    def _compute_step_responses(
        self, loops: LoopBatch, settling_samples: float, point_count: int
    ) -> tuple[Array, Array, Array]:
        """Return the errors, u with its increments, and sample indices, for each step or initial state."""
        plants, track, n = loops.plants, list(loops.law.track), loops.plants.Phi.shape[1]
        initial_state_count = 0 if track else plants.initial_states.shape[2]
        columns = initial_state_count + loops.inputs.stop + self.has_first_step
        constant_inputs = np.zeros((len(plants.Phi), loops.B.shape[-1], columns))
        constant_inputs[
            :, : loops.inputs.stop, initial_state_count : initial_state_count + loops.inputs.stop
        ] = np.eye(loops.inputs.stop)
        initial_states = np.zeros((*loops.A.shape[:3], columns))
        if not track:
            initial_states[:, :, :n, :initial_state_count] = plants.initial_states
            initial_states[:, :, n:, :initial_state_count] = loops.start @ plants.C @ plants.initial_states
        if (
            self.has_first_step
        ):  # The instance starts at its own operating point, which is also the reference.
            input_offset, offset = _compute_equilibrium_offsets(loops)
            constant_inputs[:, loops.input_disturbance, -1] = input_offset
            constant_inputs[:, loops.noise, -1] = offset
            initial_states[:, :, n:, -1:] = loops.start @ offset[..., None]

        if track:
            errors = loops.y[:, :, track] - np.eye(len(track), loops.y.shape[-1], k=loops.order)
        else:
            errors = loops.y / self.scales[:, None]
        if self.has_first_step:
            constant_inputs[:, loops.r, -1] = offset[:, track]
            errors[..., loops.order :][..., loops.noise] += np.eye(len(self.scales))[track]
        stride = _select_stride(settling_samples, point_count)
        rows = np.concatenate([errors, loops.u, loops.u_increment], axis=2)
        signals, index = loops.compute_responses(
            rows,
            initial_states,
            constant_inputs,
            stride,
            math.ceil(HORIZON_SETTLING_TIMES * settling_samples / stride),
        )
        return signals[:, :, : errors.shape[2]], signals[:, :, errors.shape[2] :], index

    def _compute_first_step_errors(
        self, loops: LoopBatch, steps: Array, startup_errors: Array, disturbance_errors: Array
    ) -> Array:
        track, equilibrium_input = (
            list(loops.law.track),
            np.maximum(abs(loops.plants.u_equilibrium), abs(loops.law.equilibrium_input)),
        )
        disturbance_peaks = abs(disturbance_errors[:, :, :, : loops.law.input_count]).max(axis=-1)
        return compute_first_step_errors(
            steps,
            startup_errors,
            disturbance_peaks,
            equilibrium_input,
            _compute_equilibrium_offsets(loops)[1][:, track],
            self.scales[track],
        )


def count_samples(duration: float, dt: float) -> float:
    """Return ``duration / dt`` without round-off, so that the grids do not depend on the unit of time."""
    return float(f"{duration / dt:.12g}")


def _compute_equilibrium_offsets(loops: LoopBatch) -> tuple[Array, Array]:
    """Return each plant's input and measurement offsets from the operating point of the law."""
    law, plants = loops.law, loops.plants
    return subtract_without_roundoff(law.equilibrium_input, plants.u_equilibrium), subtract_without_roundoff(
        plants.y_equilibrium, law.origin[: law.measurement_count]
    )


def _select_stride(settling_samples: float, point_count: int) -> int:
    """Return a stride that covers the horizon in ``point_count`` points and hits the settling time."""
    min_stride, whole_samples = (
        math.ceil(HORIZON_SETTLING_TIMES * settling_samples / point_count),
        int(settling_samples + 1e-6),
    )
    return min(
        range(min_stride, min_stride + min(min_stride // 2, 200) + 1),
        key=lambda stride: whole_samples % stride,
    )


def _normalise_by_peak(magnitudes: Array, point_count: int | None = None) -> Array:
    """Divide each response by its peak within ``point_count`` points, ignoring round-off responses."""
    peaks = magnitudes[..., :point_count].max(axis=-1, keepdims=True)
    return magnitudes / np.maximum(peaks, 1e-12 * peaks.max(axis=-2, keepdims=True) + 1e-300)
