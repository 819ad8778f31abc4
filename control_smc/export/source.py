"""Generate the C header and the C source file of a law."""

import numpy as np

from ..blocks.deployment import Deployment
from ..engine.law_runner import get_initialization_references
from ..formatting import format_numbers
from ..law.element import Stage
from ..law.law import Law
from ..type_aliases import Array
from .coefficient_table import CoefficientTable, build_coefficient_table, find_accumulating_states
from .operation_count import count_step_operations
from .signal_names import ExportedSignal, format_entry_names, list_signals
from .stages import StageCodeGenerator
from .syntax import Dialect, format_comment_body, format_wrapped_list, render_template

# If a step has more coefficients or signals, its loops are not unrolled, because compilation would be slow.
MAX_UNROLLED_ENTRIES = 1500
MAX_UNROLLED_SIGNALS = 128  # The unrolling pragma in source.c.in has the same limit.
DOUBLE_FLOAT_CODE_FACTOR = 10  # A coefficient expands to this many times more code with pairs of floats.


def _build_placeholders(law: Law, dialect: Dialect) -> dict[str, object]:
    stages = [*law.stages, *(stage for stage, _ in law.initialization.stages)]
    if law.completion is not None:
        stages.append(Stage(np.zeros((3 * law.measurement_count, 0)), law.completion))
    return dialect.placeholders | {
        "dt": dialect.format_literal(law.dt),
        "measurements": law.measurement_count,
        "references": law.reference_count,
        "no_references": not law.reference_count,
        "scheduled": law.get_size("schedule"),
        "needs_r": law.get_size("schedule") or len(law.constraint_options.feedforward),
        "has_deferred_start": get_initialization_references(law).start
        < get_initialization_references(law).stop,
        "deferred_first": get_initialization_references(law).start,
        "deferred_end": get_initialization_references(law).stop,
        "tracks": int(bool(law.track)),
        "inputs": law.input_count,
        "delay": law.delay,
        "no_delay": not law.delay,
        "limited_queue": law.delay and law.is_limited,
        "states": len(law.update),
        "queue": law.get_size("queue"),
        "output_offset": "Z_QUEUE" if law.delay else "Z_COMMAND",
        "held": "z[Z_LAST + i]" if "last" in law.layout else f"{dialect.name}_zero",
        "signals": law.update.shape[1],
        "startup": law.startup_samples,
        "start_scratch": law.initialization.stages or (law.delay and law.is_limited),
        "max_stage_size": max(max(len(stage.rows), stage.size) for stage in stages),
        "work": max(1, *(stage.element.get_array_length("work", len(stage.rows)) for stage in stages)),
        "split": dialect.double_float,
        "double": dialect.real == "double",
        "plain": not dialect.double_float,
    }


def generate_header(deployment: Deployment, dialect: Dialect, notes: list[str]) -> str:
    law, (title, *settings) = deployment.law, deployment.description

    def list_channels(
        symbol: str, labels: list[str], operating_point: Array, first: int = 0, prefix: str = ""
    ) -> list[str]:
        return [
            f'    {symbol}[{index}]  {prefix}"{label}"'
            + (
                f", operating point {format_numbers([value])}"
                if value and not deployment.local_controllers
                else ""
            )
            for index, (label, value) in enumerate(zip(labels, operating_point, strict=False), first)
        ]

    measured = "The plant's states" if law.reads_state else "Measurements"
    lines = [title[0].upper() + title[1:], *(f"    {line}" for line in settings), ""]
    lines += [measured, *list_channels("y", deployment.measurement_labels, law.origin)]
    if law.reference_count:
        tracked = [deployment.measurement_labels[index] for index in law.track]
        if tracked:
            lines += ["References, for", *list_channels("r", tracked, law.origin[law.measurement_count :])]
        for power in range(1, law.constraint_options.reference_order + 1):
            lines += list_channels(
                "r", tracked, np.zeros(len(tracked)), power * len(tracked), f"derivative {power} of "
            )
        if labels := list(law.constraint_options.feedforward.values()):
            first = get_initialization_references(law).stop - len(labels)
            lines += [
                "Measured disturbances",
                *list_channels("r", labels, law.origin[law.measurement_count + first :], first),
            ]
        lines += [f"    r[{law.reference_count - 1}]  the scheduling value"] * law.get_size("schedule")
    lines += [
        "Inputs of the plant",
        *list_channels("u", deployment.actuator_labels, law.equilibrium_input),
        "",
    ]
    lines += ["All signals are absolute, in the plant's own units, and u includes its sign.", *notes]
    state_fields = [
        _append_comment(f"        {dialect.name}_sum {signal.name}[{signal.size}];", signal.description)
        for signal in list_signals(deployment)
        if signal.offset < len(law.update)
    ]
    operations = count_step_operations(law, double_float=dialect.double_float)
    parts = {
        "first_step_operations": operations.first_step,
        "step_operations": operations.later_step,
        "description": format_comment_body(lines),
        "members": "\n".join(state_fields),
    }
    return render_template("header.h.in", _build_placeholders(law, dialect) | parts)


def generate_source(deployment: Deployment, dialect: Dialect) -> str:
    law, signals = deployment.law, list_signals(deployment)
    coefficient_table = build_coefficient_table(law, signals, dialect)
    calls = [coefficient_table.step[-1], *coefficient_table.step, *coefficient_table.start]
    elements = [(call.name, call.stage.element) for call in calls]
    if law.completion is not None:
        elements.append(("completion", law.completion))
    stages = StageCodeGenerator(elements, signals, dialect)
    signal_offsets = [
        _append_comment(f"    {item.symbol} = {item.offset},", f"[{item.size}] {item.description}")
        for item in signals
    ]
    row_offsets = np.cumsum([0, *(len(block.rows) for block in coefficient_table.blocks)])
    blocks = [
        _append_comment(f"    {block.symbol} = {first},", f"[{len(block.rows)}] {block.description}")
        for block, first in zip(coefficient_table.blocks, row_offsets, strict=False)
    ]
    parts = {
        "signal_offsets": "\n".join(signal_offsets),
        "blocks": "\n".join(blocks),
        "point": _format_operating_point(law, dialect),
        "table": _format_table(coefficient_table, signals, dialect),
        "accumulates": dialect.format_table(
            "accumulates",
            np.r_[find_accumulating_states(law), 0].astype(int),
            "Whether each state's row of UPDATE is its change, and not its next value.",
        ),
        "constants": stages.generate_constants(),
        "functions": stages.generate_functions(),
        "step_calls": stages.generate_stage_calls(coefficient_table.step),
        "start_calls": stages.generate_stage_calls(coefficient_table.start),
        "limiting": stages.generate_element_call(coefficient_table.step[-1].stage.element, "INPUTS", 8)
        if law.is_limited
        else "",
        "completion": "" if law.completion is None else stages.generate_element_call(law.completion, 0, 8),
        "unrolled": _should_unroll(law, dialect),
    }
    return render_template("source.c.in", _build_placeholders(law, dialect) | parts)


def _should_unroll(law: Law, dialect: Dialect) -> bool:
    matrices = [*(stage.rows for stage in law.stages), law.update, law.outputs["predicted_y"]]
    coefficient_count = sum(int(np.count_nonzero(matrix)) for matrix in matrices)
    coefficient_count *= DOUBLE_FLOAT_CODE_FACTOR if dialect.double_float else 1
    is_small = coefficient_count <= MAX_UNROLLED_ENTRIES and law.update.shape[1] <= MAX_UNROLLED_SIGNALS
    return is_small and not law.is_scheduled


def _append_comment(code: str, text: str) -> str:
    return f"{code} /* {text.strip()} */" if text else code


def _format_operating_point(law: Law, dialect: Dialect) -> str:
    tables = [
        dialect.format_table("operating_y", law.origin[: law.measurement_count], "The operating point."),
        dialect.format_table("operating_u", law.equilibrium_input),
    ]
    if law.reference_count:
        tables.append(dialect.format_table("operating_r", law.origin[law.measurement_count :]))
    return "\n".join(tables)


def _format_table(
    coefficient_table: CoefficientTable, signals: list[ExportedSignal], dialect: Dialect
) -> str:
    """Return the table in compressed sparse row form, with each coefficient beside the name of its signal."""
    table, entries = coefficient_table.table, format_entry_names(signals)
    kind, values = dialect.format_coefficients(table.data)
    lines = [f"static const {kind} {dialect.name}_coefficients[{table.nnz + 1}] = {{"]
    row = 0
    for block in coefficient_table.blocks:
        lines.append(f"    /* ---- {block.symbol}: {block.description} ---- */")
        for label in block.labels:
            span = range(table.indptr[row], table.indptr[row + 1])
            terms = [f"{values[item]} /* {entries[table.indices[item]]} */" for item in span]
            if terms:
                lines.append(format_wrapped_list(f"/* {label}: */ ", terms, ",", 4))
            row += 1
    lines += [
        f"    {dialect.format_coefficients(np.zeros(1))[1][0]} /* unused: C has no empty arrays */",
        "};",
        "",
    ]
    lines += [
        dialect.format_table(
            "column_indices",
            np.r_[table.indices, 0].astype(int),
            "The index in z of the signal that each coefficient multiplies.",
        ),
        dialect.format_table(
            "row_offsets",
            table.indptr.astype(int),
            "Row k has the entries from row_offsets[k] up to row_offsets[k + 1].",
        ),
    ]
    return "\n".join(lines)
