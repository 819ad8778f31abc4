"""Evaluate the candidate designs of `tune` on several plant instances at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, groupby, product
from operator import attrgetter
from typing import Any

import numpy as np

from ..analysis.instance_scenarios import Study
from ..analysis.loop_analysis import LoopAnalysis, analyze_linear_loop
from ..blocks.wiring import Wiring
from ..design.assessment import compute_input_margin
from ..design.large_signal_checks import simulate_worst_violation
from ..errors import DesignError
from ..law.box_saturation import DeadZone
from ..law.element import Region
from ..law.law import Law
from ..law.limit_violation import LimitViolation
from ..law.loop import SampledPlant
from ..plant.description import Plant, get_linear_model, get_simulation_model
from ..plant.model import LinearModel
from ..plant.sampling.period import validate_period
from ..plant.uncertainty.instances import PlantInstance
from ..simulation.limit_violation import measure_limit_violation
from ..simulation.response import SampledResponse
from ..simulation.run import SimulationResult, simulate_cases
from ..simulation.scenario import Scenario
from ..studies.metrics import compute_chatter, compute_error_norm, compute_metrics, compute_step_metrics
from ..studies.monte_carlo_runs import MAX_BATCH_VALUES
from ..studies.random_sampling import sample_uniform_noise
from ..type_aliases import Array
from .batched_loops import LoopBatch, PlantBatch
from .candidates import TuningTrial
from .metrics import (
    EXTRA_PLANTS_MARGIN,
    GAIN_METRICS,
    MARGIN_METRICS,
    SCENARIO_STEP_METRICS,
    UNIT_STEP_METRICS,
    Metric,
    get_metric_name,
    is_margin,
)
from .unit_steps import UnitStepEvaluator

GROWTH_RATE = "growth"  # This metric is the logarithm of the spectral radius, or 0 for a stable loop.
LARGE_STEP_VIOLATION = "limit_excess in large-signal steps"
# These metrics are slow, because `LoopBatch` does not compute them.
UNBATCHED_METRICS = ("delay_margin", "peak_noise_gain", "disturbance_gain")
# A unit step response is downsampled to at most this many points.
COARSE_POINT_COUNT, FINE_POINT_COUNT, EXACT_POINT_COUNT = 256, 1024, 2**15
MAX_BATCH_ELEMENTS = 100_000  # A larger batch of loops would not fit in the processor's cache.

# Each metric has one value per case. Only GROWTH_RATE is present if any case is unstable.
type MetricValues = dict[Metric, Array]
type NoiseSeeds = Sequence[Sequence[int]]


@dataclass(frozen=True, eq=False)
class EvaluationCase:
    """One plant instance, prepared for evaluation."""

    instance: PlantInstance | None  # This is None if the plant is not uncertain.
    linear: LinearModel
    sampled: PlantBatch
    scenario: Scenario | None


@dataclass(eq=False)
class LargeStepEvaluator:
    """Simulations of large-signal steps against the output limits. They are slow, so only ``cases`` run."""

    samples: int  # This is the loop's settling time in samples.
    scales: Array  # These are the output scales.
    cases: list[EvaluationCase] = field(default_factory=list)

    def compute_violation(self, trial: TuningTrial, case: EvaluationCase) -> LimitViolation:
        return simulate_worst_violation(case.linear, trial.build_constrained_law(), self.samples, self.scales)

    def compute_percentages(self, trial: TuningTrial, cases: Sequence[EvaluationCase]) -> Array:
        try:
            return np.array(
                [self.compute_violation(trial, case).percent if case in self.cases else 0.0 for case in cases]
            )
        except DesignError, np.linalg.LinAlgError:  # No governor exists for this design.
            return np.full(len(cases), np.inf)


def get_stability_regions(law: Law) -> list[Region]:
    """Return the regions that must be stable: both for a noise band, the near one for a reaching law."""
    has_band = any(isinstance(stage.element, DeadZone) for stage in law.stages)
    return law.regions if has_band else law.regions[:1]


@dataclass(eq=False, kw_only=True)
class Evaluator:
    """Evaluates ``metrics`` on the linear loop, on unit steps and on the user's scenario."""

    template: Wiring
    metrics: tuple[Metric, ...]
    angles: Array
    noise_level: Array
    steps: UnitStepEvaluator
    extra_plants: Sequence[SampledPlant] = ()  # These plants need only a minimum disk margin.
    study: Study | None = None  # This is the scenario on the nominal plant.
    window: slice | None = None
    has_scenario_step: bool = False
    large_steps: LargeStepEvaluator | None = None  # This is set after a design violates the output limits.
    _batch_cache: dict[tuple[EvaluationCase, ...], PlantBatch] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._extra_batches = [
            PlantBatch.from_sampled(plant, plant.Gamma[:, :0], plant.D[:, :0], 0, self.angles)
            for plant in self.extra_plants
        ]

    @property
    def scenario(self) -> Scenario | None:
        return None if self.study is None else self.study.scenario

    def build_case(self, plant: Plant, instance: PlantInstance | None = None) -> EvaluationCase:
        template, scenario = self.template, self.scenario
        linear = get_linear_model(plant).with_period(validate_period(get_linear_model(plant), template.dt))
        sampled = template.sample_plant(linear)
        E, F = sampled.Gamma[:, :0], sampled.D[:, :0]
        if linear.disturbance_matrices is not None:
            E, F = (
                linear.discretise_matrices(template.dt, linear.E)[1],
                template.select_measurements(linear.F, 0 * linear.E),
            )
        if self.study is not None and instance is not None:
            scenario = self.study.build_scenario(
                get_simulation_model(plant), self.study.wirings, self.study.initial_state
            )
        equilibrium = linear.origin.u, linear.origin.x if template.reads_state else linear.origin.y
        return EvaluationCase(
            instance,
            linear,
            PlantBatch.from_sampled(sampled, E, F, linear.physical_state_count, self.angles, equilibrium),
            scenario,
        )

    def evaluate(
        self,
        trials: Sequence[TuningTrial],
        cases: Sequence[EvaluationCase],
        seeds: NoiseSeeds,
        exact: bool = False,
        std_multiplier: float = 0,
        point_count: int = FINE_POINT_COUNT,
    ) -> list[MetricValues]:
        """Evaluate each trial; simulated metrics are the mean plus ``std_multiplier`` deviations.

        Unless ``exact``, nonlinear plants are linearised, and margins and steps use coarser grids.
        """
        results = [
            {
                metric: array.min(axis=1) if is_margin(metric) else array.max(axis=1)
                for metric, array in values.items()
            }
            for values in self.evaluate_components(
                trials, cases, EXACT_POINT_COUNT if exact else point_count, exact
            )
        ]
        stable = [index for index, values in enumerate(results) if not values[GROWTH_RATE].any()]
        if self.scenario is None or not stable:
            return results
        laws = [trials[index].build_constrained_law() for index in stable]
        wirings = [self.build_wiring(law) for law in laws]
        case_results = [self._evaluate_simulations(wirings, case, seeds, exact) for case in cases]
        for position, index in enumerate(stable):
            for metric in self._get_simulation_metrics(trials[index]):
                runs = np.array([[run[metric] for run in case_runs[position]] for case_runs in case_results])
                with np.errstate(invalid="ignore"):
                    std = np.nan_to_num(runs.std(axis=1))
                values = runs.mean(axis=1) + std_multiplier * std
                results[index][metric] = np.maximum(values, results[index].get(metric, -np.inf))
        return results

    def build_wiring(self, law: Law) -> Wiring:
        feeds = tuple(law.constraint_options.feedforward) if law.get_size("feedforward") else ()
        return replace(self.template, law=law, reference_count=law.reference_count, feedforward_indices=feeds)

    def _get_simulation_metrics(self, trial: TuningTrial) -> list[Metric]:
        """Return the simulated metrics. Overshoot is bounded on the scenario's step and on unit steps."""
        loop_metrics = {*MARGIN_METRICS, *GAIN_METRICS, EXTRA_PLANTS_MARGIN}
        if trial.settling_time is not None:
            loop_metrics |= set(UNIT_STEP_METRICS) - ({"overshoot"} if self.has_scenario_step else set())
        return [metric for metric in dict.fromkeys(["error", *self.metrics]) if metric not in loop_metrics]

    def evaluate_components(
        self,
        trials: Sequence[TuningTrial],
        cases: Sequence[EvaluationCase],
        point_count: int = FINE_POINT_COUNT,
        exact: bool = False,
    ) -> list[MetricValues]:
        """Return the linear metrics with the shape (case, component); see `batched_loops`."""
        key = tuple(cases)
        if key not in self._batch_cache:
            self._batch_cache = {key: PlantBatch.concatenate([case.sampled for case in cases])}
        plants, results = self._batch_cache[key], []
        for _, group in groupby(
            trials, lambda trial: (trial.settling_time, get_stability_regions(trial.law))
        ):
            similar_trials = list(group)
            order, signals = (
                plants.Phi.shape[1] + similar_trials[0].law.order,
                2 * similar_trials[0].law.input_count,
            )
            batch_size = max(
                MAX_BATCH_ELEMENTS // (len(cases) * (order**2 + signals**2 * point_count // 4)), 1
            )
            with np.errstate(all="ignore"):
                for offset in range(0, len(similar_trials), batch_size):
                    results += self._evaluate_loops(
                        similar_trials[offset : offset + batch_size], plants, cases, point_count, exact
                    )
        for trial, values in zip(trials, results, strict=True):
            if self.large_steps is not None and not values[GROWTH_RATE].any():
                values[LARGE_STEP_VIOLATION] = self.large_steps.compute_percentages(trial, cases)[:, None]
                values["slowdown"] = np.full((len(cases), 1), 1 / (1 - trial.headroom))
        return results

    def _evaluate_loops(
        self,
        trials: Sequence[TuningTrial],
        plants: PlantBatch,
        cases: Sequence[EvaluationCase],
        point_count: int,
        exact: bool,
    ) -> list[MetricValues]:
        """Evaluate one batch. Each linearisation of a nonlinear law contributes its components."""
        laws, regions = [trial.law for trial in trials], get_stability_regions(trials[0].law)
        linearisations = [LoopBatch(plants, laws, region) for region in regions]
        extra_plants = [
            LoopBatch(PlantBatch.concatenate(self._extra_batches), laws, region)
            for region in regions
            if self._extra_batches
        ]
        growth = _compute_growth_rate(linearisations)
        if extra_plants:
            growth += _compute_growth_rate(extra_plants).sum(axis=1, keepdims=True)
        results: list[MetricValues] = [{GROWTH_RATE: rates[:, None]} for rates in growth]
        stable = growth.max(axis=1) == 0
        if not stable.any():
            return results
        laws = list(compress(laws, stable))
        region_values = []
        for loops, region in zip(linearisations, regions, strict=True):
            loops = loops.select_laws(stable)
            region_values.append(self._compute_frequency_metrics(loops, laws, cases, region, exact))
            if trials[0].settling_time is not None:
                region_values[-1] |= self.steps.compute_metrics(loops, trials[0].settling_time, point_count)
        metrics = {
            name: np.concatenate([linearisation[name] for linearisation in region_values], axis=-1)
            for name in region_values[0]
        }
        if extra_plants:
            margins = self._compute_extra_margins(
                [loops.select_laws(stable) for loops in extra_plants], laws, exact
            )
            metrics[EXTRA_PLANTS_MARGIN] = np.repeat(margins[:, None], len(cases), axis=1)
        for index, values in enumerate(compress(results, stable)):
            values.update({name: metric[index] for name, metric in metrics.items()})
        return results

    def _compute_extra_margins(
        self, linearisations: Sequence[LoopBatch], laws: Sequence[Law], exact: bool
    ) -> Array:
        """Return each law's disk margins, with one component per linearisation and extra plant."""
        if not exact:
            return np.hstack(
                [loops.compute_disk_margin(self.angles).min(axis=-1) for loops in linearisations]
            )
        pairs = list(product(self.extra_plants, get_stability_regions(laws[0])))
        return np.array(
            [[compute_input_margin(plant, law, region) for plant, region in pairs] for law in laws]
        )

    def _compute_frequency_metrics(
        self,
        loops: LoopBatch,
        laws: Sequence[Law],
        cases: Sequence[EvaluationCase],
        region: Region,
        exact: bool,
    ) -> dict[str, Array]:
        def tabulate_metric(metric: Callable[[Any], float], rows: Iterable[Iterable[Any]]) -> Array:
            return np.array([[metric(entry) for entry in row] for row in rows])[..., None]

        requested = [name for name in (*MARGIN_METRICS, *GAIN_METRICS) if name in self.metrics]
        if set(UNBATCHED_METRICS) & set(requested):
            analyses = [
                [analyze_linear_loop(case.linear, self.build_wiring(law), law, region) for case in cases]
                for law in laws
            ]
            values = {
                name: tabulate_metric(attrgetter(name), analyses) for name in ["disk_margin", *requested]
            }
        else:
            if exact:
                plants = [self.template.sample_plant(case.linear) for case in cases]
                margins = np.array(
                    [[[compute_input_margin(plant, law, region)] for plant in plants] for law in laws]
                )
            else:
                margins = loops.compute_disk_margin(self.angles)
            values = {"disk_margin": margins}
            # Both are derived from the disk margin.
            for name in set(requested) & {"gain_margin", "phase_margin"}:
                analyses = [
                    [LoopAnalysis(True, np.zeros(0), loops.law.dt, margin) for margin in row]
                    for row in margins.min(axis=-1)
                ]
                values[name] = tabulate_metric(attrgetter(name), analyses)
        if "noise_gain" in requested:
            values["noise_gain"] = loops.compute_noise_gain(float(not loops.law.reads_state))
        if "jitter" in self.metrics and self.scenario is None:
            values["jitter"] = loops.compute_noise_gain(self.noise_level / (3 * loops.law.input_count) ** 0.5)
        return values

    def _evaluate_simulations(
        self, wirings: Sequence[Wiring], case: EvaluationCase, seeds: NoiseSeeds, exact: bool
    ) -> list[list[dict[Metric, float]]]:
        """Return the metrics for each wiring and seed. They are infinite if the simulation fails."""
        assert case.scenario is not None
        scenario = case.scenario
        if not exact and not isinstance(scenario.plant, LinearModel):
            scenario = replace(scenario, plant=case.linear)
        scenarios, samples, plant = [scenario], len(scenario.grid.time), scenario.plant
        if self.noise_level.any():
            scenarios = [
                replace(
                    scenario,
                    noise=sample_uniform_noise(np.random.default_rng(seed), self.noise_level, samples),
                )
                # Nonlinear simulations are slow, so they use two seeds.
                for seed in (seeds if isinstance(plant, LinearModel) else seeds[:2])
            ]
        needs_noise_free_run = bool({"jitter", "chatter"} & set(self.metrics))
        needs_estimates = any(callable(metric) for metric in self.metrics)
        runs = [(wiring, scenario) for wiring in wirings for scenario in scenarios]
        batch_size = max(
            MAX_BATCH_VALUES // (samples * (len(plant.state_labels) + 4 * len(plant.input_labels))), 1
        )
        results = []
        for offset in range(0, len(runs), batch_size):
            batch = runs[offset : offset + batch_size]
            results += [
                self._evaluate_simulation(outcome, *run)
                for outcome, run in zip(
                    simulate_cases(batch, needs_noise_free_run, needs_estimates), batch, strict=True
                )
            ]
        return [
            results[offset : offset + len(scenarios)] for offset in range(0, len(results), len(scenarios))
        ]

    def _evaluate_simulation(
        self, outcome: SimulationResult, wiring: Wiring, scenario: Scenario
    ) -> dict[Metric, float]:
        trace = outcome.trace
        assert self.window is not None
        if trace.failure:
            return dict.fromkeys((*self.metrics, "error"), np.inf)
        values: dict[Any, float] = compute_metrics(
            outcome, scenario, compute_error_norm(trace, scenario, wiring.tracked_indices), self.window
        )._asdict()
        if "chatter" in self.metrics:
            values["chatter"] = compute_chatter(outcome, scenario.grid.count_substeps(wiring.dt), self.window)
        if (violation := measure_limit_violation(trace, wiring)) is not None:
            values["limit_excess"] = violation.percent
        if set(SCENARIO_STEP_METRICS) & set(self.metrics):
            values |= compute_step_metrics(trace, scenario, wiring.tracked_indices)
        for metric in self.metrics:
            if callable(metric):
                value = np.asarray(metric(SampledResponse(trace, scenario, wiring, wiring.tracked_indices)))
                if value.size != 1 or value.dtype.kind not in "biuf":
                    raise DesignError(
                        f"the metric {get_metric_name(metric)} must return one real number, not {value!r:.40}"
                    )
                values[metric] = float(value.item())
        return values


def _compute_growth_rate(linearisations: Sequence[LoopBatch]) -> Array:
    """Return the growth rate. Gains between the two regions of a nonlinear law must be stable too."""
    radii = [loops.radius for loops in linearisations]
    for fraction in (0.5, 0.9, 0.99) if len(linearisations) > 1 else ():
        radii.append(
            abs(np.linalg.eigvals(fraction * linearisations[0].A + (1 - fraction) * linearisations[1].A)).max(
                axis=-1
            )
        )
    return np.maximum(np.log(radii) + 1e-9, 0).sum(axis=0)
