"""One worker's task in a Monte Carlo study: simulate a range of runs, and keep only their statistics."""

from copy import deepcopy
from dataclasses import dataclass, field
from itertools import batched
from typing import Any, NamedTuple

import numpy as np

from ..blocks.wiring import Wiring
from ..plant.model import LinearModel
from ..simulation.response import SampledResponse
from ..simulation.run import simulate_cases
from ..type_aliases import Array
from .envelope import ResponseEnvelope
from .limit_violations import LimitMonitor
from .metrics import (
    Metrics,
    compute_error_norm,
    compute_input_deviation,
    compute_metrics,
    compute_overall_error,
    resolve_tracked_outputs,
)
from .random_sampling import SampledScenario, ScenarioSampler

BAND_BIN_COUNT = 200  # A plotted band has this many time bins.
MAX_BAND_RUNS = 2000  # More runs would not change a band visibly.
MAX_BATCH_VALUES = 4_000_000  # A batch holds about this many floats in memory.
RUN_RECORD = np.dtype(
    [
        ("metrics", float, len(Metrics._fields)),
        ("violation", float),
        ("stable", bool),
        ("solver_failed", bool),
    ]
)


@dataclass(eq=False)
class RunStatistics:
    """What is kept of consecutive runs of one controller."""

    monitor: LimitMonitor
    envelope: ResponseEnvelope | None  # Only an uncertain plant has an envelope.
    tables: list[Array]  # Each range of runs has one table, with a `RUN_RECORD` per run.
    binned_peaks: list[Array] = field(default_factory=list)  # Each has the error and effort of a stable run.
    responses: list[SampledResponse] = field(default_factory=list)

    def merge_runs(self, other: RunStatistics) -> None:
        self.monitor.merge_runs(other.monitor)
        if self.envelope is not None and other.envelope is not None:
            self.envelope.merge_runs(other.envelope)
        self.tables += other.tables
        self.binned_peaks += other.binned_peaks
        self.responses += other.responses


class TaskResult(NamedTuple):
    statistics: dict[Any, RunStatistics]  # The keys are the controllers' names.
    parameters: dict[str, Array]  # These are the parameter values of each run's plant instance.


@dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarloTask:
    """Everything that a worker needs. A run depends only on its index, and not on the worker."""

    sampler: ScenarioSampler
    window: slice
    requested_outputs: tuple[int, ...]
    keep_traces: bool

    @property
    def bin_starts(self) -> Array:
        time_count = len(self.sampler.study.scenario.grid.time)
        return np.unique(time_count * np.arange(BAND_BIN_COUNT) // BAND_BIN_COUNT)

    @property
    def values_per_run(self) -> int:
        scenario = self.sampler.study.scenario
        plant = scenario.plant
        signal_count = len(plant.state_labels) + len(plant.output_labels) + 2 * len(plant.input_labels)
        return len(scenario.grid.time) * signal_count

    def simulate_runs(self, runs: range) -> TaskResult:
        study = self.sampler.study
        statistics = {
            name: self._create_statistics(name, wiring, len(runs)) for name, wiring in study.wirings.items()
        }
        values = []
        for batch in batched(runs, self._compute_batch_size(), strict=False):
            cases = {run: self.sampler(run) for run in batch}
            values += [case.values for case in cases.values()]
            for name in statistics:
                self._simulate_batch(name, cases, statistics[name], runs.start)
        return TaskResult(statistics, {name: np.array([row[name] for row in values]) for name in values[0]})

    def _compute_batch_size(self) -> int:
        plant, wirings = self.sampler.study.scenario.plant, self.sampler.study.wirings.values()
        laws = [wiring.law for wiring in wirings if wiring.law]
        if not isinstance(plant, LinearModel) or len(laws) < len(wirings):
            return 1
        # Each run also has its own loop matrices, which exceed its signals for a large plant and a short run.
        loop_size = 2 * len(plant.A) + len(plant.C) + max(law.update.shape[1] for law in laws)
        return max(MAX_BATCH_VALUES // (self.values_per_run + 3 * loop_size**2), 1)

    def _create_statistics(self, name: object, wiring: Wiring, run_count: int) -> RunStatistics:
        study, envelope = self.sampler.study, None
        if self.sampler.instances is not None:
            wirings = list(study.wirings.values())
            tracked = resolve_tracked_outputs(wirings, study.scenario, self.requested_outputs)
            envelope = ResponseEnvelope(wiring, study.scenario, tracked)
        monitor = LimitMonitor(name, study.scenario.plant.output_labels)
        return RunStatistics(monitor, envelope, [np.zeros(run_count, RUN_RECORD)])

    def _simulate_batch(
        self, name: object, cases: dict[int, SampledScenario], statistics: RunStatistics, first_run: int
    ) -> None:
        results = simulate_cases(
            [(wirings[name], scenario) for wirings, scenario, _ in cases.values()], True, self.keep_traces
        )
        bin_starts = self.bin_starts
        for result, (run, (wirings, scenario, _)) in zip(results, cases.items(), strict=True):
            trace = result.trace
            tracked = resolve_tracked_outputs(list(wirings.values()), scenario, self.requested_outputs)
            error = compute_error_norm(trace, scenario, tracked)
            statistics.tables[0][run - first_run] = (
                compute_metrics(result, scenario, error, self.window),
                statistics.monitor.record_run(trace, wirings[name], f" in run {run}"),
                not trace.failure,
                trace.solver_failed,
            )
            if statistics.envelope is not None:
                statistics.envelope.add_run(trace, compute_overall_error(trace, error))
            elif run < MAX_BAND_RUNS and not trace.failure:
                effort = abs(compute_input_deviation(trace, scenario)).max(axis=0)
                statistics.binned_peaks.append(np.maximum.reduceat([error, effort], bin_starts, axis=1))
            if self.keep_traces:
                # Without a copy, each response would keep its whole batch in memory.
                statistics.responses.append(
                    SampledResponse(deepcopy(trace), scenario, wirings[name], tracked)
                )
