"""Fundamental bandwidth limits of a plant: unstable zeros, unstable poles and dead time."""

from collections.abc import Sequence

import numpy as np

from ...numerics import slicot
from ...numerics.delta_operator import (
    compute_slowest_decay_rate,
    convert_to_continuous_poles,
    select_unstable_poles,
)
from ...type_aliases import Array
from ..scaling.scaled_plant import ScaledPlant
from ..tracking.internal_model import Tracking


def count_delay_samples(scaled: ScaledPlant) -> Array:
    """Return each output's dead time in samples, excluding the one sample of the zero-order hold."""
    plant = scaled.plant
    samples = np.zeros(len(plant.C), int)
    if plant.dt:
        is_reached, is_delayed = (plant.B != 0).any(axis=1), ~plant.D.any(axis=1)
        for _ in range(len(plant.A)):
            is_delayed &= ~((plant.C != 0) @ is_reached)
            if not is_delayed.any():
                break
            samples += is_delayed
            is_reached = (plant.A != 0) @ is_reached
        samples[is_delayed] = 0
    return samples


def find_unstable_zeros(scaled: ScaledPlant, rows: Sequence[int] = ()) -> Array:
    """Return the unstable zeros from the inputs to the outputs `rows` (default: all), in delta form."""
    A, B, C, dt = scaled.minimal
    selected_rows = list(rows) or slice(None)
    zeros = slicot.compute_invariant_zeros(A, B, C[selected_rows], scaled.D[selected_rows], scaled.tol)[0]
    return select_unstable_poles(zeros, dt)


def describe_bandwidth_limits(scaled: ScaledPlant, tracking: Tracking) -> list[str]:
    """Return a description of each property that limits the bandwidth of the tracked outputs."""
    causes, dt = [], scaled.plant.dt
    if zero_description := scaled.format_unstable_poles(find_unstable_zeros(scaled, tracking.outputs)):
        causes.append(f"the unstable zeros at {zero_description}")
    if samples := count_delay_samples(scaled)[list(tracking.outputs) or slice(None)].max():
        causes.append(f"a dead time of {samples * dt:g}")
    elif dt:
        causes.append(f"the plant's dt of {dt:g}")
    return causes


def compute_equivalent_delay(scaled: ScaledPlant, min_frequency: float) -> float:
    """Return the dead time plus the lag of the unstable zeros' all-pass factor, in the user's time unit.

    Zeros below `min_frequency` rad/s are ignored, because the loop performs better operating above them.
    """
    zeros = scaled.units.unscale_frequency(1) * convert_to_continuous_poles(
        find_unstable_zeros(scaled), scaled.system.dt
    )
    zeros = zeros[abs(zeros) > min_frequency]
    return float(
        (2 * zeros.real / abs(zeros) ** 2).sum() + count_delay_samples(scaled).max() * scaled.plant.dt
    )


def compute_growth_rate(scaled: ScaledPlant) -> float:
    """Return the growth rate of the fastest unstable mode in 1/s, which is a lower bound on the bandwidth."""
    return scaled.units.unscale_frequency(
        max(-compute_slowest_decay_rate(np.linalg.eigvals(scaled.minimal.A), scaled.system.dt), 0)
    )


def compute_attainable_bandwidth(scaled: ScaledPlant, requested_bandwidth: float) -> float:
    """Return the attainable bandwidth in rad/s that is nearest to `requested_bandwidth`.

    The crossover frequency must be below the reciprocal of the equivalent delay (Skogestad and Postlethwaite,
    Multivariable Feedback Control). Each zero constrains one input direction only, so the delay is divided by
    the number of inputs.
    """
    delay = compute_equivalent_delay(scaled, 0.03 * requested_bandwidth) / scaled.directions.shape[1]
    bandwidth = max(
        min(requested_bandwidth, 0.5 / delay) if delay > 0 else requested_bandwidth,
        compute_growth_rate(scaled),
    )
    return min(bandwidth, 0.3 / scaled.plant.dt) if scaled.plant.dt else bandwidth


def compute_roll_off_frequency(scaled: ScaledPlant, bandwidth: float) -> float:
    """Return the frequency in rad/s above which a loop of this `bandwidth` should roll off, or infinity.

    Above unstable zeros in every input direction, loop gain does not improve performance. If the zeros
    approximate a dead time, as in a Pade approximant, the model's phase is also wrong there. An unstable
    plant may still need that gain, and then gets no roll-off.
    """
    zeros = scaled.units.unscale_frequency(1) * convert_to_continuous_poles(
        find_unstable_zeros(scaled), scaled.system.dt
    )
    magnitudes = np.sort(abs(zeros[zeros.real > 0.1 * abs(zeros)]))
    magnitudes, input_count = magnitudes[magnitudes > 0.5 * bandwidth], scaled.directions.shape[1]
    if len(magnitudes) < input_count or compute_growth_rate(scaled) > 0.1 * magnitudes[0]:
        return np.inf
    return 1.3 * float(magnitudes[input_count - 1])
