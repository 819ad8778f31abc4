"""Analysis of a loop with a periodic pattern of missing measurements, such as that of a slow sensor.

The law replaces a missing measurement by its prediction, which is equivalent to measurement noise equal to
the prediction error. The loop is therefore linear and periodic, and its stability and gains are those of the
system lifted over one period. The margins follow from these gains by the small-gain theorem, and are lower
bounds.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import copy_read_only, is_labelled, order_by_label, parse_array
from ..blocks.wiring import Wiring
from ..errors import DesignError
from ..law.element import Region
from ..law.law import Law
from ..law.loop import UNSTABLE_RADIUS, ClosedLoop
from ..numerics.frequency import compute_perron_scaling
from ..numerics.matrix_equations import compute_rms_gain
from ..numerics.periodic import PeriodicPhase, compute_floquet_poles, difference_output, lift_periodic_system
from ..numerics.slicot import compute_hinf_norm
from ..plant.model import LinearModel
from ..type_aliases import Array
from .loop_analysis import LoopAnalysis, build_analysis_loop, build_response_rows

# This bounds the period times the largest count of inputs, outputs or disturbances.
MAX_LIFTED_SIZE = 1000
PATTERN_SUGGESTION = (
    "pass one period of the pattern, true where a measurement is missing: one row for all outputs, "
    "one row per output, or {label: row}"
)


def parse_dropout_pattern(lost: Any, plant: LinearModel, wiring: Wiring) -> Array | None:
    """Return one row per measurement of the law over the common period, or None if nothing is missing."""
    labels = plant.output_labels
    if lost is None:
        return None
    if callable(lost):
        raise DesignError(f"lost is a function, whose period is unknown; {PATTERN_SUGGESTION}")
    if is_labelled(lost):
        rows = [
            np.atleast_1d(parse_array(row, "lost")) for row in order_by_label(lost, labels, "lost", False)
        ]
    else:
        rows = list(np.atleast_2d(parse_array(lost, "lost")))
    if len(rows) not in (1, len(labels)) or not all(_is_pattern(row) for row in rows):
        raise DesignError(f"lost is not a pattern for the outputs {list(labels)}; {PATTERN_SUGGESTION}")
    period = math.lcm(*map(len, rows))
    max_period = MAX_LIFTED_SIZE // max(len(labels), len(plant.input_labels), plant.disturbance_count)
    if period > max_period:
        raise DesignError(
            f"lost repeats after {period} samples, and analyze supports at most {max_period} for this "
            "plant; simulate it with sampled_response, or increase dt"
        )
    pattern = np.array([np.resize(row, period) for row in rows]) == 1
    if (pattern == pattern[0]).all():
        pattern = pattern[[0] * len(wiring.measurement_indices)]
    elif wiring.reads_state:
        raise DesignError("the controller reads the state, not the outputs; pass lost as one row")
    else:
        pattern = pattern[wiring.measurement_indices]
    return pattern if pattern.any() else None


def _is_pattern(row: Array) -> bool:
    return row.ndim == 1 and len(row) > 0 and bool(np.isin(row, (0, 1)).all())


def _build_phases(
    loop: ClosedLoop, law: Law, rows: Array, region: Region, pattern: Array
) -> list[PeriodicPhase]:
    """Return the state-space matrices from the loop's ports to `rows`, for each sample of `pattern`.

    The state is the loop's, augmented by the prediction of the next y.
    """
    p = law.measurement_count
    order = len(loop.transition)
    noise = loop.ports["noise"]
    signals = np.vstack([loop.transition, loop.convert_law_rows(law.outputs["predicted_y"]), rows, loop.y])
    state_matrix, port_matrix = loop.linearize(signals, region)
    # Each signal becomes a block of rows that multiply [state; prediction; ports].
    signals = np.hstack([state_matrix, np.zeros((len(signals), p)), port_matrix])
    prediction_error = np.eye(p, signals.shape[1], k=order) - signals[-p:]
    prediction_error[:, order + p :] += (
        law.prediction_on_r[:, law.layout["r"]] @ loop.linearize(loop.e[p:], region)[1]
    )
    order += p
    innovation = np.eye(p, signals.shape[1], k=order + noise.start) - prediction_error

    phase_by_mask = {}
    for mask in {tuple(column) for column in pattern.T}:
        missing_indices = np.flatnonzero(mask)
        noise_columns = order + noise.start + missing_indices
        prediction_error_rows = prediction_error[missing_indices]
        if law.completion is not None:
            is_missing = np.array(mask)
            prediction_error_rows += law.completion.compute_gain(is_missing) @ innovation[~is_missing]
        # With feedthrough, the noise on one output can reach another within the sample.
        coupling_matrix = np.eye(len(missing_indices)) - prediction_error_rows[:, noise_columns]
        prediction_error_rows[:, noise_columns] = 0
        system_matrix = signals[:-p].copy()
        system_matrix[:, noise_columns] = 0
        system_matrix += signals[:-p, noise_columns] @ np.linalg.solve(coupling_matrix, prediction_error_rows)
        phase_by_mask[mask] = PeriodicPhase(
            *(
                block
                for row_block in np.vsplit(system_matrix, [order])
                for block in np.hsplit(row_block, [order])
            )
        )
    return [phase_by_mask[tuple(column)] for column in pattern.T]


@np.errstate(all="ignore")
def compute_periodic_poles(
    plant: LinearModel, wiring: Wiring, law: Law, region: Region, pattern: Array
) -> Array:
    """Return the Floquet multipliers per sample, by decreasing magnitude."""
    loop = build_analysis_loop(plant, wiring, law)
    poles = compute_floquet_poles(_build_phases(loop, law, loop.u, region, pattern))
    return copy_read_only(poles[np.argsort(-abs(poles))])


def analyze_periodic_loop(
    plant: LinearModel, wiring: Wiring, law: Law, region: Region, pattern: Array
) -> LoopAnalysis:
    """Return the gains, and lower bounds on the margins, of the loop with the dropout `pattern`."""
    poles = compute_periodic_poles(plant, wiring, law, region, pattern)
    period = pattern.shape[1]
    reported_region = None if law.is_linear else region
    if abs(poles[0]) >= UNSTABLE_RADIUS:
        return LoopAnalysis(False, poles, law.dt, region=reported_region, _dropout_period=period)

    loop, u = build_analysis_loop(plant, wiring, law), slice(law.input_count)
    phases = _build_phases(loop, law, build_response_rows(plant, wiring, loop), region, pattern)
    # This system is S - I.
    complementary = _balance_channels([phase.select_channels(u, loop.ports["input"]) for phase in phases])
    centred = [phase._replace(D=phase.D + np.eye(law.input_count) / 2) for phase in complementary]
    noise = lift_periodic_system([phase.select_channels(u, loop.ports["noise"]) for phase in phases])
    disturbance_system = lift_periodic_system(
        [phase.select_channels(slice(law.input_count, None), loop.ports["disturbance"]) for phase in phases]
    )
    # A delay of d samples changes a signal by at most d times its first difference (Kao and Lincoln, "Simple
    # stability criteria for systems with time-varying delays", Automatica 40, 2004).
    difference_gain = compute_hinf_norm(*lift_periodic_system(difference_output(complementary)))
    return LoopAnalysis(
        stable=True,
        poles=poles,
        dt=law.dt,
        disk_margin=1 / compute_hinf_norm(*lift_periodic_system(centred)),
        delay_margin=law.dt / difference_gain if difference_gain else np.inf,
        noise_gain=0.0 if wiring.reads_state else compute_rms_gain(*noise) / math.sqrt(period),
        peak_noise_gain=0.0 if wiring.reads_state else compute_hinf_norm(*noise),
        disturbance_gain=compute_hinf_norm(*disturbance_system),
        region=reported_region,
        _time_unit=plant.time_unit,
        _dropout_period=period,
    )


def _balance_channels(phases: Sequence[PeriodicPhase]) -> list[PeriodicPhase]:
    """Apply the diagonal (Perron) scaling that minimises cross-coupling, so that units have no effect."""
    channels = [slice(index, index + 1) for index in range(len(phases[0].D))]
    rms_gains = [
        [
            compute_rms_gain(*lift_periodic_system([phase.select_channels(row, column) for phase in phases]))
            for column in channels
        ]
        for row in channels
    ]
    scale = compute_perron_scaling(np.array([rms_gains]))[0]
    return [PeriodicPhase(A, B / scale.T, scale * C, scale * D / scale.T) for A, B, C, D in phases]
