"""Bands and envelopes of many runs, and gains against frequency."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib import cbook
from matplotlib.lines import Line2D

from ..type_aliases import Array
from .subplot_grid import SubplotGrid, format_axis_label, get_line_style, validate_units
from .time_responses import MAX_CHANNEL_COUNT


class StepSpecificationOutline(NamedTuple):
    """The specification of a step on one output."""

    row: int
    start: float
    settled: float  # The time from which the output must stay within `width` of `final`.
    final: float
    width: float
    peak: float  # The output at the maximum allowed overshoot.


class EnvelopeCurves(NamedTuple):
    """The rows of ``low``, ``high`` and ``worst`` are the outputs and then the inputs."""

    time: Array
    low: Array
    high: Array
    worst: Array
    references: Mapping[int, Array]
    targets: Sequence[StepSpecificationOutline]
    limits: Mapping[int, Sequence[float]]  # The lower and upper limit, by row index.


def plot_envelopes(
    bands: Mapping[str, EnvelopeCurves],
    outputs: Sequence[str],
    inputs: Sequence[str],
    title: str,
    unit: str,
    fmt: Sequence[str] = (),
    style: Mapping[str, object] | None = None,
    units: Mapping[str, str] | None = None,
) -> ct.ControlPlot:
    """Plot outputs on the left and inputs on the right. The line in each envelope is its worst run."""
    units = validate_units(units, [*outputs, *inputs])
    if max(len(outputs), len(inputs)) > MAX_CHANNEL_COUNT:
        title += f" (first {MAX_CHANNEL_COUNT} channels)"
    columns = [
        [format_axis_label(label, units) for label in item[:MAX_CHANNEL_COUNT]] for item in (outputs, inputs)
    ]
    grid = SubplotGrid(columns, f"time ({unit})", title)
    grid.figure.set_figheight(max(grid.figure.get_figheight(), 4))
    for index, (name, band) in enumerate(bands.items()):
        line_style = {
            **({} if fmt else get_line_style(index)),
            **cbook.normalize_kwargs(dict(style or {}), Line2D),
        }
        for column, labels in enumerate(columns):
            step_style = {"drawstyle": "steps-post"} if column else {}
            for row in range(len(labels)):
                signal = row + column * len(outputs)
                grid.draw_line(
                    row, column, band.time, band.worst[signal], name, fmt, **{**step_style, **line_style}
                )
                grid.axes[row, column].fill_between(
                    band.time,
                    band.low[signal],
                    band.high[signal],
                    step="post" if column else None,
                    color=grid.lines[row, column][-1].get_color(),
                    alpha=0.25,
                    linewidth=0,
                )
    _draw_requirements(grid, list(bands.values()), len(outputs))
    return grid.build_control_plot()


def _draw_requirements(grid: SubplotGrid, bands: Sequence[EnvelopeCurves], output_count: int) -> None:
    """Draw each reference, specification and limit once, however many controllers share it."""
    time = bands[0].time
    for row, reference in bands[0].references.items():
        if row < MAX_CHANNEL_COUNT:
            grid.draw_line(
                row, 0, time, reference, "reference", color="k", linestyle=":", drawstyle="steps-post"
            )
    for row, start, settled, final, width, peak in dict.fromkeys(
        item for band in bands for item in band.targets
    ):
        if row < MAX_CHANNEL_COUNT:
            corner, end = min(settled, time[-1]), time[-1]
            x, y = [start, corner], [peak, peak]
            if settled < end:
                x += [np.nan, end, corner, corner, end]
                y += [np.nan, final + width, final + width, final - width, final - width]
            grid.draw_line(row, 0, np.array(x), np.array(y), "specification", color="k", linewidth=0.9)
    limits = {(signal, level) for band in bands for signal, pair in band.limits.items() for level in pair}
    for signal, level in sorted(limits):
        row, column = (signal, 0) if signal < output_count else (signal - output_count, 1)
        if row < MAX_CHANNEL_COUNT and np.isfinite(level):
            grid.mark_limit(row, column, level)


def plot_percentile_bands(
    time: Array, bands: Mapping[str, Array], labels: Sequence[str], title: str, unit: str
) -> ct.ControlPlot:
    """Plot arrays shaped (subplot, [low, median, high], time). A subplot that is all zero is omitted."""
    peaks = np.max([np.nan_to_num(panels).max(axis=(1, 2)) for panels in bands.values()], axis=0)
    shown = np.flatnonzero(peaks) if peaks.any() else np.arange(len(labels))
    grid = SubplotGrid([[labels[panel] for panel in shown.tolist()]], f"time ({unit})", title)
    grid.figure.set_size_inches(8, 5.5)
    for index, (name, panels) in enumerate(bands.items()):
        for row, (low, median, high) in enumerate(panels[shown]):
            line_style = get_line_style(index)
            grid.draw_line(row, 0, time, median, name, drawstyle="steps-post", **line_style)
            grid.axes[row, 0].fill_between(
                time, low, high, step="post", color=line_style["color"], alpha=0.2, linewidth=0
            )
    for row, peak in enumerate(peaks[shown]):
        if peak > 0:
            axes = grid.axes[row, 0]
            axes.set_yscale("log")
            axes.set_ylim(max(axes.get_ylim()[0], 1e-6 * peak), 2 * peak)
    return grid.build_control_plot()


def plot_gains(
    frequency: Array, panels: Mapping[str, Mapping[str, Array]], title: str, unit: str
) -> ct.ControlPlot:
    """Plot named gains against frequency, in subplots keyed by their axis label.

    Each gain has one row, or three: a line, and the lower and upper edges of a band. One that is zero
    throughout, as that from noise to a state feedback, cannot be shown on a log scale and is omitted.
    """
    grid = SubplotGrid([list(panels)], f"frequency (rad/{unit})", title)
    grid.figure.set_size_inches(8, 6)
    index = 0
    for row, curves in enumerate(panels.values()):
        for name, gains in curves.items():
            (line, *edges), line_style = gains, get_line_style(index)
            index += 1
            if not gains.any():
                continue
            min_gain = 1e-12 * gains.max()
            grid.draw_line(row, 0, frequency, np.maximum(line, min_gain), name, **line_style)
            if edges:
                low, high = np.maximum(edges, min_gain)
                grid.axes[row, 0].fill_between(
                    frequency, low, high, color=line_style["color"], alpha=0.25, linewidth=0
                )
        grid.axes[row, 0].set(xscale="log", yscale="log")
    return grid.build_control_plot()


def plot_schedule(
    values: Array, panels: Mapping[str, Array], points: Array, variable: str, title: str
) -> ct.ControlPlot:
    """Plot metrics against a scheduling variable. An infinite value, as of an unstable loop, is a gap."""
    grid = SubplotGrid([list(panels)], variable, title)
    grid.figure.set_size_inches(7, 4.6)
    for row, metric_values in enumerate(panels.values()):
        shown = np.where(np.isfinite(metric_values), metric_values, np.nan)
        grid.draw_line(row, 0, values, shown, "frozen loop", marker=".")
        grid.draw_line(
            row, 0, points, 0 * points, "design point", linestyle="", marker="^", color="k", clip_on=False
        )
        grid.axes[row, 0].set_ylim(0, 1.1 * np.nan_to_num(shown).max() or 1)
    return grid.build_control_plot()
