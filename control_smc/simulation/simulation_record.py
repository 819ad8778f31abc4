"""The recorded signals of one simulation, and the detection of divergence."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..law.law import Law
from ..type_aliases import Array

OVERFLOW_THRESHOLD = 1e150  # The square of this value is still finite.
UNBOUNDED_GROWTH_MESSAGE = "the state grows, and keeps growing when the run is extended with constant signals"

# These thresholds of `is_diverging` are ratios between peak magnitudes of one state.
MIN_GROWTH = 1.001  # It compares the last quarter of the run with the first half.
CLEAR_GROWTH = 2  # Below this ratio, the loop must also be locally unstable.
MIN_EXTENSION_GROWTH = 1.002  # It compares consecutive extensions of the run.
MIN_OSCILLATION_GROWTH = 1.3  # It compares the last two extensions.
MIN_TOTAL_OSCILLATION_GROWTH = 3  # It compares the last extension with the run.


class SimulationTrace(NamedTuple):
    """The signals of one run, as absolute values with one row per channel and one column per time."""

    x: Array
    y: Array
    u: Array
    s: Array | None
    f: Array | None  # This is the controller's disturbance estimate.
    failure: str | None = None
    # The ODE solver failed, which implies nothing about the loop's stability.
    solver_failed: bool = False
    governed: Array | None = None  # This is the reference governor's output.
    # This is the reference, shifted by whole revolutions to the branch of a wrapped output.
    target: Array | None = None
    # These are the parameter estimates minus their nominal values.
    parameters: Array | None = None

    @property
    def diverged(self) -> bool:
        return self.failure is not None and not self.solver_failed


def select_reported_outputs(law: Law | None, record_estimates: bool = True) -> dict[str, Array]:
    """Return the output matrices of `law` that a trace records, by name."""
    names = ["sliding", "target", *(["disturbance", "governed", "parameters"] if record_estimates else [])]
    return {} if law is None else {name: law.outputs[name] for name in names if name in law.outputs}


def split_reported_outputs(
    law: Law, output_matrices: Mapping[str, Array], record: Array, drives: list[int]
) -> dict[str, Array]:
    """Split `record` into the named outputs, as absolute values and in the order of the plant's inputs."""
    outputs, first_row = {}, 0
    for name, matrix in output_matrices.items():
        outputs[name] = record[first_row : first_row + len(matrix)]
        first_row += len(matrix)
    for name in {"target", "governed"} & set(outputs):
        outputs[name] = outputs[name] + law.origin[list(law.track), None]
    if "disturbance" in outputs and drives != sorted(drives):
        outputs["disturbance"] = outputs["disturbance"][np.argsort(drives)]
    return outputs


def assemble_trace(
    x: Array, y: Array, u: Array, outputs: Mapping[str, Array], failure: str | None
) -> SimulationTrace:
    s, f, governed, target = map(outputs.get, ("sliding", "disturbance", "governed", "target"))
    return SimulationTrace(x, y, u, s, f, failure, False, governed, target, outputs.get("parameters"))


def mask_after_overflow(trace: SimulationTrace, time: Array) -> SimulationTrace:
    """Set all signals to NaN from the first overflow on, and record the overflow as the failure."""
    if trace.solver_failed or all(
        signal.min() > -OVERFLOW_THRESHOLD and signal.max() < OVERFLOW_THRESHOLD
        for signal in (trace.x, trace.u)
    ):
        return trace
    overflow_index = int(
        (
            (abs(trace.x) < OVERFLOW_THRESHOLD).all(axis=0) & (abs(trace.u) < OVERFLOW_THRESHOLD).all(axis=0)
        ).argmin()
    )
    for signal in (trace.x, trace.y, trace.u, trace.s, trace.f, trace.governed, trace.parameters):
        if signal is not None:
            signal[:, overflow_index:] = np.nan
    cause = f"{trace.failure}; " if trace.failure else ""
    return trace._replace(
        failure=f"{cause}the signals are no longer finite at t = {time[overflow_index]:g}, "
        "and NaN from there on"
    )


def is_diverging(
    x: Array,
    extend_run: Callable[[], Array],
    is_locally_unstable: Callable[[], bool],
    roundoff_level: Array | float = 0.0,
) -> bool:
    """Return whether growth of the deviations `x` is due to instability, not to a ramp or a slow transient.

    `extend_run` simulates the same duration again with the reference and the disturbance held constant.
    `is_locally_unstable` tests the linearisation at the current state. Each state is compared only with
    itself, so the result does not depend on units. Values below `roundoff_level` are ignored.
    """
    length = x.shape[1]
    early_peak = abs(x[:, : (length + 1) // 2]).max(axis=1)
    late_peak = abs(x[:, 3 * length // 4 :]).max(axis=1)
    growing = (late_peak > MIN_GROWTH * early_peak) & (late_peak > roundoff_level)
    if not growing.any() or (
        (late_peak < CLEAR_GROWTH * early_peak)[growing].all() and not is_locally_unstable()
    ):
        return False
    peaks, extensions = [late_peak], []
    for _ in range(3):
        extensions.append(extend_run())
        peaks.append(abs(extensions[-1]).max(axis=1))
        if not peaks[-1].max() < OVERFLOW_THRESHOLD:
            return True
        growing &= peaks[-1] > MIN_EXTENSION_GROWTH * peaks[-2]
        if not growing.any():
            return False
    if (growing & (peaks[3] - peaks[2] > peaks[2] - peaks[1])).any() and is_locally_unstable():
        return True
    # Saturated integrators are marginally stable, but can oscillate with growing amplitude.
    oscillates = np.diff(np.hstack(extensions) > 0).any(axis=1)
    growing &= peaks[3] > MIN_TOTAL_OSCILLATION_GROWTH * late_peak
    growing &= peaks[3] > MIN_OSCILLATION_GROWTH * peaks[2]
    return bool((growing & oscillates).any())
