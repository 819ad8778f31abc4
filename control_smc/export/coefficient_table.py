"""A law as one sparse coefficient table, and the sequence of stage calls in the C."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..law.box_saturation import Box
from ..law.constraints.coupled_limits import CoupledBox
from ..law.element import Element, Stage
from ..law.law import Law
from ..law.norm_saturation import Ball
from ..type_aliases import Array
from .signal_names import ExportedSignal, find_signal, format_entry_names, make_unique_identifier
from .syntax import Dialect

# A state is accumulated with a compensated sum if it retains more than this fraction of itself per sample.
MIN_ACCUMULATOR_RETENTION = 0.5


class RowBlock(NamedTuple):
    """Consecutive rows of the coefficient table with one purpose."""

    symbol: str  # The C constant for the index of its first row.
    description: str
    rows: Array
    labels: list[str]  # A description of each row.


class StageCall(NamedTuple):
    """The call of one stage in the C."""

    name: str
    stage: Stage
    rows: str  # The C constant of its row block.
    signal_slice: slice  # The slice of z that stores its result.
    repeat_count: int
    # Whether this initialisation stage reads the command and writes another signal.
    needs_u: bool


class CoefficientTable(NamedTuple):
    blocks: list[RowBlock]
    table: sparse.csr_array
    step: list[StageCall]
    start: list[StageCall]  # These stages run before the initialisation.


def compute_increment_rows(law: Law) -> Array:
    """Return the rows of ``w+ - w``. This delta form preserves the precision of a slow pole."""
    return law.update - np.eye(*law.update.shape)


def find_accumulating_states(law: Law) -> Array:
    """Return a mask of the states that are updated in delta form, because they retain most of their value."""
    return np.diagonal(law.update) > MIN_ACCUMULATOR_RETENTION


def compute_update_rows(law: Law) -> Array:
    """Return the rows of ``w+ - w`` for the accumulating states, and of ``w+`` for the others."""
    return np.where(find_accumulating_states(law)[:, None], compute_increment_rows(law), law.update)


def build_coefficient_table(law: Law, signals: list[ExportedSignal], dialect: Dialect) -> CoefficientTable:
    blocks: dict[bytes, RowBlock] = {}  # Stages with identical rows share one block.
    names: set[str] = set()
    command = law.layout["command"]

    def build_calls(stages: list[tuple[Stage, slice]], prefix: str) -> list[StageCall]:
        stage_calls = []
        for _, identical in groupby(stages, lambda item: (item[0].rows.tobytes(), item[0].element, item[1])):
            (stage, signal_slice), *repeated = identical
            name = make_unique_identifier(prefix + find_signal(signals, signal_slice.start).name, names)
            names.add(name)
            labels = [f"a[{index}] of {name}" for index in range(len(stage.rows))]
            new_block = RowBlock(
                f"ROWS_{name.upper()}", f'the argument of the stage "{name}"', stage.rows, labels
            )
            block = blocks.setdefault(stage.rows.tobytes(), new_block)
            needs_u = bool(prefix) and signal_slice != command and bool(stage.rows[:, command].any())
            stage_calls.append(StageCall(name, stage, block.symbol, signal_slice, 1 + len(repeated), needs_u))
        return stage_calls

    last = law.stages[-1]._replace(element=_tighten_limit(law.limit_element, law.equilibrium_input, dialect))
    step = build_calls(list(zip([*law.stages[:-1], last], law.stage_slices, strict=True)), "")
    start = build_calls(list(law.initialization.stages), "start_")
    all_blocks = [*blocks.values(), *_build_linear_blocks(law, format_entry_names(signals))]
    return CoefficientTable(
        all_blocks, sparse.vstack([sparse.csr_array(item.rows) for item in all_blocks], "csr"), step, start
    )


def _build_linear_blocks(law: Law, entries: list[str]) -> list[RowBlock]:
    state, y = entries[: law.order], entries[law.layout["y"]]

    def build_block(symbol: str, meaning: str, rows: Array, label: str, names: list[str]) -> RowBlock:
        return RowBlock(symbol, meaning, rows, [label.format(entry) for entry in names[: len(rows)]])

    update_labels = [
        f"change in {entry}" if accumulates else f"next {entry}"
        for entry, accumulates in zip(state, find_accumulating_states(law), strict=False)
    ]
    return [
        RowBlock(
            "UPDATE", "the next w, or its change over one sample", compute_update_rows(law), update_labels
        ),
        build_block(
            "PREDICTION",
            "the prediction of the next y, for a missing measurement",
            law.outputs["predicted_y"],
            "next {}",
            y,
        ),
        build_block(
            "PREDICTION_ON_R",
            "the contribution of the next r to that prediction",
            law.prediction_on_r,
            "added to {}",
            y,
        ),
        build_block(
            "PREDICTION_AT_EQUILIBRIUM",
            "the prediction directly after initialisation",
            law.equilibrium_prediction,
            "next {}",
            y,
        ),
        build_block(
            "INITIAL_STATE",
            "the initial w and queue, from y alone",
            law.initialization.from_measurement,
            "initial {}",
            state,
        ),
        build_block(
            "EQUILIBRIUM_STATE",
            "the initial w and queue, at the equilibrium of y and the command",
            law.initialization.at_equilibrium,
            "equilibrium {}",
            state,
        ),
    ]


def _tighten_limit(limit: Element, equilibrium_input: Array, dialect: Dialect) -> Element:
    """Return `limit` tightened by a rounding error, so that u satisfies it after rounding to float."""
    if dialect.real == "double":
        return limit
    if isinstance(limit, Ball):
        return replace(
            limit, radius=limit.radius * (1 - (len(equilibrium_input) + 6) * dialect.unit_roundoff)
        )
    if isinstance(limit, Box | CoupledBox):
        return replace(
            limit,
            lower=-_round_bound_down(-limit.lower, -equilibrium_input),
            upper=_round_bound_down(limit.upper, equilibrium_input),
        )
    return limit


def _round_bound_down(upper: Array, equilibrium_input: Array) -> Array:
    """Return a float bound on deviations whose rounded sum with `equilibrium_input` does not exceed the true
    bound.
    """

    def round_down(values: Array) -> Array:
        with np.errstate(over="ignore"):
            nearest = values.astype(np.float32)
        return np.where(nearest > values, np.nextafter(nearest, np.float32(-np.inf)), nearest).astype(float)

    return round_down(round_down(equilibrium_input + upper) - equilibrium_input.astype(np.float32))
