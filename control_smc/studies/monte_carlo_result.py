"""The result of a Monte Carlo study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from ..arguments import parse_number
from ..errors import DesignError
from ..formatting import format_count, format_html_table, format_single_line, format_text_table
from ..law.limit_violation import VIOLATION_WARNING_PERCENT
from ..plotting.summaries import EnvelopeCurves, plot_envelopes, plot_percentile_bands
from ..simulation.response import SampledResponse
from ..type_aliases import Array
from .limit_violations import VIOLATION_HEADING
from .metrics import Metrics, build_data_frame, format_cells

if TYPE_CHECKING:
    from pandas import DataFrame

PERCENTILE_LEVELS = (5, 50, 95)


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResult:
    """The result of `monte_carlo`. It prints as a table. Percentiles and bands cover the stable runs only.

    Attributes
    ----------
    stable : dict of bool ndarray
        For each name, which runs ended without diverging.
    gave_up : dict of bool ndarray
        Which runs the solver could not finish. `stable_share` excludes them.
    responses : dict of list of SampledResponse, or None
        Only with ``keep_traces``.
    parameters : dict of ndarray, or None
        For each parameter of an `UncertainPlant`, its value in every run.

    See Also
    --------
    monte_carlo
    """

    stable: dict[Any, Array]
    responses: dict[Any, list[SampledResponse]] | None
    _metric_values: dict[Any, Array]  # Each array has the shape (run, metric).
    _time: Array
    _bands: dict[Any, Array]  # Each array has the shape (panel, level, time).
    gave_up: dict[Any, Array]
    parameters: dict[str, Array] | None
    _headings: tuple[str, ...]
    _time_unit: str
    # These are the output labels and the input labels.
    _labels: tuple[tuple[str, ...], tuple[str, ...]]
    _envelopes: dict[Any, EnvelopeCurves]  # For an uncertain plant, these replace `_bands`.
    # These are each run's violation of output_limits; the dict is empty if no controller has any.
    _violations: dict[Any, Array]

    @property
    def stable_share(self) -> dict[Any, float]:
        """For each name, the fraction of the finished runs that did not diverge."""
        finished = {name: stable[~self.gave_up[name]] for name, stable in self.stable.items()}
        return {name: float(stable.mean()) if len(stable) else np.nan for name, stable in finished.items()}

    @property
    def metrics(self) -> dict[Any, dict[str, Array]]:
        """For each name and each metric of `compare`, its value in every run.

        If any controller has ``output_limits``, ``limit_excess`` is among them.
        """
        metrics = {
            name: dict(zip(Metrics._fields, values.T, strict=True))
            for name, values in self._metric_values.items()
        }
        for name, violations in self._violations.items():
            metrics[name]["limit_excess"] = violations
        return metrics

    def percentile(self, level: float) -> dict[Any, Metrics]:
        """Return each metric at the percentile `level`, from 0 to 100; NaN if no run was stable."""
        level = parse_number(level, "level")
        if not 0 <= level <= 100:
            raise DesignError(f"level is {level:g}; pass a percentile from 0 to 100")
        return {
            name: Metrics(*compute_percentiles(values[self.stable[name]], level).tolist())
            for name, values in self._metric_values.items()
        }

    def _format_rows(self) -> list[list[str]]:
        rows = [
            [
                "controller",
                "stable",
                "percentile",
                *self._headings,
                *([VIOLATION_HEADING] if self._violations else []),
            ]
        ]
        metrics = self.metrics
        for name, stable_fraction in self.stable_share.items():
            values = np.transpose(list(metrics[name].values()))[self.stable[name]]
            for level, run_metrics in zip(
                PERCENTILE_LEVELS, compute_percentiles(values, PERCENTILE_LEVELS), strict=True
            ):
                leading_cells = (
                    [str(name), f"{stable_fraction:.1%}"] if level == PERCENTILE_LEVELS[0] else ["", ""]
                )
                rows.append([*leading_cells, str(level), *format_cells(run_metrics)])
        return rows

    def _format_notes(self) -> list[str]:
        notes = [f"{len(next(iter(self.stable.values())))} runs; percentiles of the stable ones"]
        if failure_count := sum(int(failed.sum()) for failed in self.gave_up.values()):
            notes[0] += f"; the solver failed on {failure_count}"
        # A violation in only a few runs would not appear in the 95th percentile.
        for name, violations in self._violations.items():
            significant_violations = violations[self.stable[name] & (violations > VIOLATION_WARNING_PERCENT)]
            if len(significant_violations):
                runs = format_count(len(significant_violations), "run")
                notes.append(
                    f"{name} violates an output limit in {runs}, by up to {significant_violations.max():.0f}%"
                )
        return notes

    def __repr__(self) -> str:
        return "\n".join(
            [
                format_text_table(self._format_rows()),
                *(f"({format_single_line(note)})" for note in self._format_notes()),
            ]
        )

    def _repr_html_(self) -> str:
        return format_html_table(self._format_rows(), "; ".join(self._format_notes()))

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame with one row per controller and run. This requires pandas."""
        metrics = self.metrics
        rows = [
            (name, run, bool(self.stable[name][run]), *row)
            for name, run_metrics in metrics.items()
            for run, row in enumerate(zip(*run_metrics.values(), strict=True))
        ]
        return build_data_frame(rows, columns=["controller", "run", "stable", *next(iter(metrics.values()))])

    def plot(self, *, title: str | None = None, units: Mapping[str, str] | None = None) -> ct.ControlPlot:
        """Plot the magnitudes of the error and of u over time, each as its peak within short time bins.

        For an `UncertainPlant`, plot the envelope of y and u instead, with any specification and limits.
        ``units`` then adds a unit to the axis of each signal that it names, as in ``{"angle": "rad"}``.
        """
        names = {
            name: f"{name} ({stable_fraction:.1%} stable)"
            for name, stable_fraction in self.stable_share.items()
        }
        if self._envelopes:
            envelopes = {names[name]: band for name, band in self._envelopes.items()}
            title = (
                "Envelope of the stable runs, and the one with the largest error" if title is None else title
            )
            return plot_envelopes(envelopes, *self._labels, title, self._time_unit, units=units)
        if units:
            raise DesignError(
                f"units={units!r} cannot apply, because the plotted bands are norms over several "
                "signals; omit units"
            )
        bands = {names[name]: band for name, band in self._bands.items()}
        title = "Median and 5 to 95% band of the stable runs" if title is None else title
        return plot_percentile_bands(
            self._time, bands, ["norm of the error", "largest |u|"], title, self._time_unit
        )


def compute_percentiles(values: Array, levels: float | tuple[int, ...]) -> Array:
    """Return percentiles over the first axis, without interpolation because some values are infinite."""
    if not len(values):
        return np.full(np.shape(levels) + values.shape[1:], np.nan)
    return np.percentile(values, levels, axis=0, method="nearest")
