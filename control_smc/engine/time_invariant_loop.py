"""Simulate a time-invariant loop: in the engine, or in SLICOT if it is linear and large."""

from typing import NamedTuple

import numpy as np

from ..law.box_saturation import is_unbounded
from ..law.law import Law
from ..law.loop import PortGains, SampledPlant, close_loop
from ..law.recursion import Recursion
from ..numerics import slicot
from ..type_aliases import Array
from . import extension_loader
from .program import Operation, OperationList

SLICOT_CHUNK_SAMPLES = 2048  # The arrays of one SLICOT call then fit in the cache.
SLICOT_MIN_STATES = 40  # With more states, SLICOT matches the engine, and is faster with a good BLAS.


class LoopSimulation(NamedTuple):
    """A loop to simulate from `state`. For `startup_samples` samples its command is `startup_command`."""

    loop: Recursion
    state: Array
    startup_samples: int
    signals: list[Array]  # Row blocks of the loop's input d, with one column per sample.
    sample_count: int
    output_rows: Array  # The record holds ``output_rows @ [z; v; d]``, followed by the command.
    startup_command: Array


def simulate_loop(problem: LoopSimulation) -> tuple[Array, Array]:
    """Return the record and the final state. The record has one column per sample, and NaN after overflow."""
    loop, command = problem.loop, problem.loop.stage_slices[-1]
    (order, width), recorded_count = loop.transition.shape, len(problem.output_rows)
    record = np.empty((recorded_count + command.stop - command.start, problem.sample_count))
    memory = np.zeros(width + recorded_count)  # The layout is [z; v; d; recorded outputs].
    memory[:order], memory[command] = problem.state, problem.startup_command
    offsets = np.cumsum([command.stop, *map(len, problem.signals)]).tolist()
    inputs = list(zip(offsets, problem.signals, strict=False))
    records = [(width, record[:recorded_count]), (command.start, record[recorded_count:])]

    stages = [
        Operation(stage.rows, signal_slice.start, stage.element)
        for stage, signal_slice in zip(loop.stages, loop.stage_slices, strict=True)
    ]
    final_operations = [Operation(problem.output_rows, width), Operation(loop.transition, 0)]
    next_sample = OperationList(stages[:-1] + final_operations).run(
        memory, inputs, records, 0, min(problem.startup_samples, problem.sample_count)
    )
    is_linear = all(is_unbounded(stage.element) for stage in loop.stages)
    if is_linear and (order > SLICOT_MIN_STATES or extension_loader.native is None):
        next_sample = _run_linear(problem, memory[:order], record, next_sample)
    else:
        next_sample = OperationList(stages + final_operations).run(
            memory, inputs, records, next_sample, problem.sample_count
        )
    record[:, next_sample:] = np.nan
    return record, memory[:order]


def simulate_from_equilibrium(
    plant: SampledPlant,
    law: Law,
    r: Array,
    input_disturbance: Array | float = 0.0,
    sensor_offset: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Return y and u of the closed loop, starting from equilibrium.

    The constant `input_disturbance` adds to u, and `sensor_offset` to y. All signals are deviations from the
    law's operating point, with one column per sample. They are NaN after an overflow.
    """
    n, p = len(plant.Phi), law.measurement_count
    input_disturbance, sensor_offset = (
        np.zeros(law.input_count) + input_disturbance,
        np.zeros(p) + sensor_offset,
    )
    loop = close_loop(
        plant,
        law,
        "r",
        steady=PortGains(
            (plant.Gamma @ input_disturbance)[:, None], (plant.D @ input_disturbance + sensor_offset)[:, None]
        ),
    )
    w = law.compute_initial_signals(law.origin + np.r_[sensor_offset, r[:, 0]])[: law.order]
    signals, output_rows = [np.asarray(r, float), np.ones((1, r.shape[1]))], np.vstack([loop.y, loop.u])
    record, _ = simulate_loop(
        LoopSimulation(
            loop,
            np.r_[np.zeros(n), w],
            law.startup_samples,
            signals,
            r.shape[1],
            output_rows,
            law.get_startup_command(w),
        )
    )
    return record[:p], record[p : len(output_rows)]


def _run_linear(problem: LoopSimulation, z: Array, record: Array, first: int) -> int:
    """Advance `z` in place from the sample `first`, and return the index of the next sample."""
    loop = problem.loop
    output_rows = np.vstack(
        [problem.output_rows, np.eye(problem.output_rows.shape[1])[loop.stage_slices[-1]]]
    )
    A, B, C, D = map(np.asfortranarray, (*loop.linearize(loop.transition), *loop.linearize(output_rows)))
    # SLICOT needs at least one input.
    B, D = (np.asfortranarray(np.pad(block, ((0, 0), (0, 1)))) for block in (B, D))
    while first < problem.sample_count and np.isfinite(z).all():
        last = min(first + SLICOT_CHUNK_SAMPLES, problem.sample_count)
        d = np.zeros((B.shape[1], last - first), order="F")
        np.concatenate([block[:, first:last] for block in problem.signals], out=d[:-1])
        z[:], record[:, first:last] = slicot.simulate_state_space(A, B, C, D, d, z)
        first = last
    return first
