"""Plots of time responses."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from ..errors import DesignError
from ..type_aliases import Array
from .subplot_grid import SubplotGrid, format_axis_label, get_line_style, validate_units

MAX_CHANNEL_COUNT = 6
# A sliding variable gets no subplot if it stays below this fraction of the terms that cancel in it.
SLIDING_ROUNDING_LEVEL = 1e-8


class ResponseCurves(NamedTuple):
    name: str
    time: Array
    outputs: Array
    inputs: Array
    sliding: Array | None
    sliding_scale: float = 0.0  # The magnitude of the terms that cancel in s.
    bounds: Array | None = None  # Rows are the lower and upper input limits.
    radius: float | None = None  # The limit on the norm of u.
    output_limits: Mapping[int, tuple[float, float]] = frozendict()
    governed: Mapping[int, Array] = frozendict()  # The governed references, by output index.
    time_unit: str = "s"


def is_line_style(keyword: str) -> bool:
    return hasattr(plt.Line2D, f"set_{keyword}")


def plot_time_responses(
    runs: Sequence[ResponseCurves],
    outputs: Sequence[str],
    inputs: Sequence[str],
    references: Mapping[int, Array],
    title: str,
    fmt: Sequence[str],
    style: Mapping[str, Any],
    error: bool = False,
    units: Mapping[str, str] | None = None,
) -> ct.ControlPlot:
    """Plot outputs and, with `error`, tracking errors on the left, and inputs and |s| on the right."""
    units = validate_units(units, [*outputs, *inputs])
    if max(len(outputs), len(inputs)) > MAX_CHANNEL_COUNT:
        title += f" (first {MAX_CHANNEL_COUNT} channels)"
    outputs, inputs = outputs[:MAX_CHANNEL_COUNT], inputs[:MAX_CHANNEL_COUNT]
    extra_labels = []
    if any(run.radius is not None for run in runs):
        extra_labels.append("norm of u")
    sliding_peak, sliding_scale = _measure_sliding_variable(runs)
    if sliding_peak > SLIDING_ROUNDING_LEVEL * sliding_scale:
        extra_labels.append("largest |s|")
    if error and not references:
        raise DesignError("error=True requires a reference, and this response has none; omit error")
    errors = [row for row in references if error and row < len(outputs)]
    left = [format_axis_label(label, units) for label in outputs]
    left += [format_axis_label(outputs[row], units, " - r") for row in errors]
    right = [*(format_axis_label(label, units) for label in inputs), *extra_labels]
    grid = SubplotGrid([left, right], f"time ({runs[0].time_unit})", title)
    last_row = len(inputs) + len(extra_labels) - 1
    for index, run in enumerate(runs):
        line_style = {
            "fmt": fmt,
            **({} if fmt else get_line_style(index)),
            **cbook.normalize_kwargs(dict(style), plt.Line2D),
        }
        step_style = {"drawstyle": "steps-post", **line_style}
        for row in range(len(outputs)):
            grid.draw_line(row, 0, run.time, run.outputs[row], run.name, **line_style)
        for panel, row in enumerate(errors, len(outputs)):
            grid.draw_line(panel, 0, run.time, run.outputs[row] - references[row], **line_style)
        for row in range(len(inputs)):
            grid.draw_line(row, 1, run.time, run.inputs[row], **step_style)
        if "norm of u" in extra_labels:
            grid.draw_line(len(inputs), 1, run.time, np.linalg.norm(run.inputs, axis=0), **step_style)
        if run.sliding is not None and "largest |s|" in extra_labels:
            grid.draw_line(last_row, 1, run.time, abs(run.sliding).max(axis=0), **line_style)
    for index, run in enumerate(runs):
        for row, governed_reference in run.governed.items():
            if row < len(outputs):
                thin_style = {
                    "color": grid.lines[row, 0][index].get_color(),
                    "linestyle": "-.",
                    "linewidth": 0.7,
                }
                grid.draw_line(row, 0, run.time, governed_reference, "governed reference", (), **thin_style)
    for row, reference in references.items():
        if row < len(outputs):
            grid.draw_line(
                row, 0, runs[0].time, reference, "reference", color="k", linestyle=":", drawstyle="steps-post"
            )
    limits = {(len(inputs), run.radius) for run in runs if run.radius is not None}
    for run in runs:
        if run.bounds is not None:
            limits |= {
                (row, level)
                for row in range(len(inputs))
                for level in run.bounds[:, row]
                if np.isfinite(level)
            }
    for row, level in sorted(limits):
        grid.mark_limit(row, 1, level)
    for row, level in sorted(
        {(row, level) for run in runs for row, pair in run.output_limits.items() for level in pair}
    ):
        if row < len(outputs) and np.isfinite(level):
            grid.mark_limit(row, 0, level)
    if "largest |s|" in extra_labels:
        axes = grid.axes[last_row, 1]
        axes.set_yscale("log")
        axes.set_ylim(max(axes.get_ylim()[0], 0.1 * SLIDING_ROUNDING_LEVEL * sliding_scale), 3 * sliding_peak)
    return grid.build_control_plot()


def _measure_sliding_variable(runs: Sequence[ResponseCurves]) -> tuple[float, float]:
    """Return the peak of |s|, and the magnitude of the terms that cancel in it."""
    peak = scale = 0.0
    for run in runs:
        if run.sliding is not None:
            peak = max(peak, abs(run.sliding).max(initial=0, where=np.isfinite(run.sliding)))
            scale = max(scale, peak, run.sliding_scale)
    return peak, scale


def plot_with_python_control(
    response: ct.TimeResponseData,
    fmt: Sequence[str],
    title: str | None,
    options: Mapping[str, Any],
    units: Mapping[str, str] | None,
) -> ct.ControlPlot:
    """Plot in python-control's layout, with inputs drawn as steps and dollar signs escaped."""
    escaped_response, units = (
        copy.copy(response),
        validate_units(units, [*response.output_labels, *response.input_labels]),
    )
    for name in ("output_labels", "input_labels"):
        setattr(
            escaped_response,
            name,
            [format_axis_label(label, units).replace("$", r"\$") for label in getattr(response, name)],
        )
    escaped_response.sysname = response.sysname.replace("$", r"\$")
    step_style = (
        {"plot_inputs": True} if fmt else {"plot_inputs": True, "input_props": [{"drawstyle": "steps-post"}]}
    )
    return ct.time_response_plot(
        escaped_response, *fmt, title=title and title.replace("$", r"\$"), **{**step_style, **options}
    )
