"""The envelope of y and u over many runs of one controller, with the specification that they should meet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..blocks.block import LawBlock
from ..blocks.wiring import Wiring
from ..law.limits import Bounds
from ..law.norm_saturation import NormLimit
from ..numerics.step_response import SETTLING_BAND
from ..plotting.summaries import EnvelopeCurves, StepSpecificationOutline
from ..simulation.scenario import Scenario
from ..simulation.simulation_record import SimulationTrace
from ..simulation.step_info import find_step_index
from ..type_aliases import Array
from .metrics import find_stepped_outputs, get_effective_reference

BIN_COUNT = 2000  # A longer run is plotted as its extrema within this many time bins.


class ResponseEnvelope:
    """The running minimum and maximum of y and u.

    Failed runs would dominate the axes, so they are omitted, and the label reports that.
    """

    def __init__(self, wiring: Wiring, scenario: Scenario, tracked: tuple[int, ...]) -> None:
        self._wiring = wiring
        self._scenario = scenario
        self._tracked = tracked
        time, plant = scenario.grid.time, scenario.plant
        self._bin_starts = np.unique(len(time) * np.arange(BIN_COUNT) // BIN_COUNT)
        signals = len(plant.output_labels) + len(plant.input_labels)
        self.minimum, self.maximum, self.worst_signals = np.full((3, signals, len(self._bin_starts)), np.nan)
        self.max_error, self.has_failure = -np.inf, False
        self.reference = scenario.reference

    def add_run(self, trace: SimulationTrace, error: float) -> None:
        if trace.failure:
            self.has_failure = True
            return
        signals = np.vstack([trace.y, trace.u])
        self.minimum = np.fmin(self.minimum, np.minimum.reduceat(signals, self._bin_starts, axis=1))
        self.maximum = np.fmax(self.maximum, np.maximum.reduceat(signals, self._bin_starts, axis=1))
        if error > self.max_error:
            self.max_error = error
            self.worst_signals = signals[:, self._bin_starts]
            self.reference = get_effective_reference(trace, self._scenario)

    def merge_runs(self, other: ResponseEnvelope) -> None:
        """Add the runs of `other`, as if they followed this envelope's own."""
        self.has_failure |= other.has_failure
        self.minimum = np.fmin(self.minimum, other.minimum)
        self.maximum = np.fmax(self.maximum, other.maximum)
        if other.max_error > self.max_error:
            self.max_error = other.max_error
            self.worst_signals = other.worst_signals
            self.reference = other.reference

    def format_label(self, name: object) -> str:
        return f"{name} (failed on an instance)" if self.has_failure else str(name)

    def build_band(self) -> EnvelopeCurves:
        references = {}
        if self.reference is not None:
            references = dict(zip(self._tracked, self.reference[:, self._bin_starts], strict=True))
        time = self._scenario.grid.time[self._bin_starts]
        return EnvelopeCurves(
            time,
            self.minimum,
            self.maximum,
            self.worst_signals,
            references,
            self._build_targets(),
            self._collect_limits(),
        )

    def _collect_limits(self) -> dict[int, Sequence[float]]:
        """Return the lower and upper limit of each constrained signal, keyed by its row in [y; u]."""
        wiring, plant = self._wiring, self._scenario.plant
        limits: dict[int, Sequence[float]] = {}
        if wiring.law is not None:
            limits = {
                wiring.measurement_indices[index]: bounds
                for index, bounds in wiring.law.constraint_options.output_limits.items()
            }
        input_limits = wiring.limits
        for index in range(len(plant.input_labels)):
            if isinstance(input_limits, Bounds):
                limits[len(plant.output_labels) + index] = (
                    input_limits.lower[index],
                    input_limits.upper[index],
                )
            elif isinstance(input_limits, NormLimit):
                limits[len(plant.output_labels) + index] = -input_limits.radius, input_limits.radius
        return limits

    def _build_targets(self) -> list[StepSpecificationOutline]:
        """Return the settling time and overshoot bounds of each output whose reference is a step."""
        scenario, block = self._scenario, self._wiring.block
        specification = block.specification if isinstance(block, LawBlock) else None
        if specification is None:
            return []
        targets = []
        for row, reference in find_stepped_outputs(
            replace(scenario, reference=self.reference), self._tracked
        ):
            step_index = find_step_index(reference) or 0
            height = reference[-1] - (reference[0] if step_index else self._get_initial_output(row))
            start = float(scenario.grid.time[step_index])
            final = float(reference[-1])
            peak = final + height * specification["overshoot"] / 100
            settling_deadline = start + specification["settling_time"]
            targets.append(
                StepSpecificationOutline(
                    row, start, settling_deadline, final, SETTLING_BAND * abs(height), peak
                )
            )
        return targets

    def _get_initial_output(self, row: int) -> float:
        """Return the initial output of the run with the largest error, or else its operating-point value."""
        initial_output: Array = self.worst_signals[row, 0]
        return float(self._scenario.plant.origin.y[row] if np.isnan(initial_output) else initial_output)
