"""A grid of subplots with a shared horizontal axis and one legend."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D

from ..errors import DesignError
from ..formatting import format_single_line
from ..type_aliases import Array


class SubplotGrid:
    """Columns of subplots, each specified by its list of axis labels."""

    def __init__(self, columns: Sequence[Sequence[str]], xlabel: str, title: str) -> None:
        row_count = max(map(len, columns))
        self.figure = plt.figure(figsize=(5 * len(columns), 1.2 + 1.7 * row_count), layout="constrained")
        # Matplotlib's own wrapping would read dollar signs as mathematics.
        self.figure.suptitle(
            textwrap.fill(format_single_line(title), 55 * max(len(columns), 2) - 25), parse_math=False
        )
        self.axes = np.full((row_count, len(columns)), None)
        self.lines = np.empty(self.axes.shape, object)
        for index in np.ndindex(self.lines.shape):
            self.lines[index] = []
        outer = self.figure.add_gridspec(1, len(columns))
        for column, labels in enumerate(columns):
            inner = outer[column].subgridspec(len(labels), 1)
            for row, label in enumerate(labels):
                axes = self.axes[row, column] = self.figure.add_subplot(inner[row], sharex=self.axes[0, 0])
                axes.set_ylabel(format_single_line(label), parse_math=False)
                axes.tick_params(labelbottom=row == len(labels) - 1)
                axes.grid(alpha=0.3)
                axes.margins(x=0.01)
                axes.locator_params(axis="x", nbins=6)  # The times of a short run have many digits.
            axes.set_xlabel(format_single_line(xlabel), parse_math=False)
        self._legend: dict[str, Line2D] = {}

    def draw_line(
        self, row: int, column: int, x: Array, y: Array, name: str = "", fmt: Sequence[str] = (), **style: Any
    ) -> None:
        (line,) = self.axes[row, column].plot(x, y, *fmt, **{"linewidth": 1.2, **style})
        self.lines[row, column].append(line)
        if name:
            self._legend.setdefault(format_single_line(name), line)

    def mark_limit(self, row: int, column: int, level: float) -> None:
        """Draw a limit. One far beyond the signal does not widen the axis, which would flatten the signal."""
        axes = self.axes[row, column]
        low, high = axes.get_ylim()
        line = axes.axhline(level, color="0.35", linestyle="--", linewidth=0.8)
        if low - (high - low) <= level <= high + (high - low):
            self._legend.setdefault("limit", line)
            low, high = min(low, level - 0.05 * (high - low)), max(high, level + 0.05 * (high - low))
        axes.set_ylim(low, high)

    def build_control_plot(self) -> ct.ControlPlot:
        legend = None
        if self._legend:
            names, handles = list(self._legend), list(self._legend.values())
            # The widths of handle and text are in inches. The longest entries determine the column count.
            widths = np.cumsum(sorted((0.75 + 0.075 * len(name) for name in names), reverse=True))
            legend = self.figure.legend(
                handles,
                names,
                loc="outside lower center",
                ncols=max(int((widths <= self.figure.get_figwidth()).sum()), 1),
                frameon=False,
            )
            for text in legend.get_texts():
                text.set_parse_math(False)
        return ct.ControlPlot(self.lines, self.axes, self.figure, legend)


def validate_units(units: Mapping[str, str] | None, labels: Sequence[str]) -> Mapping[str, str]:
    if units is None:
        return {}
    if not isinstance(units, Mapping):
        raise DesignError(
            f'units is {units!r:.40}; it must be a dict from labels to units, such as {{"{labels[0]}": "m"}}'
        )
    if unknown := [label for label in units if label not in labels]:
        raise DesignError(
            f"units names {unknown}, which the plot does not show; its signals are {list(labels)}"
        )
    return units


def format_axis_label(signal: str, units: Mapping[str, str], suffix: str = "") -> str:
    return f"{signal}{suffix} ({units[signal]})" if signal in units else signal + suffix


def get_line_style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": ["-", "--", "-."][index // 10 % 3]}
