"""The active set of plant instances: a few at first, then each one on which a good design fails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np
from scipy.stats import qmc

from ..plant.description import Plant
from ..plant.uncertainty.instances import PlantInstance, PlantSet, annotate_instance_errors
from ..plant.uncertainty.worst_case_search import find_worst_instance
from ..type_aliases import Array
from .candidates import TuningTrial
from .evaluation import GROWTH_RATE, EvaluationCase, Evaluator, MetricValues, NoiseSeeds
from .metrics import Metric, compute_violation, get_objective_sign

# Every design is evaluated on at most this many plant instances; fewer if each needs a simulation.
MAX_ACTIVE_COUNT, MAX_SIMULATED_COUNT = 10, 5
INTERIOR_POINT_COUNT = (
    16  # The worst-case search tries this many interior points, in addition to the corners.
)
BATCH_SIZE = 64


def get_max_active_count(evaluator: Evaluator) -> int:
    return MAX_ACTIVE_COUNT if evaluator.scenario is None else MAX_SIMULATED_COUNT


@dataclass(eq=False)
class _CachedPlantSet(PlantSet):
    """A plant set that caches its instances, because a user's model may be slow to build."""

    cache: dict[tuple[float, ...], PlantInstance] = field(default_factory=dict)

    def build_instance(self, values: Mapping[str, float]) -> PlantInstance:
        key = tuple(values.values())
        if key not in self.cache:
            self.cache[key] = super().build_instance(values)
        return self.cache[key]


class ActiveInstances:
    """The search uses ``active``. Verification uses ``critical``: all instances that were ever active."""

    def __init__(self, evaluator: Evaluator, plant: Plant, instances: PlantSet | None) -> None:
        if instances is not None:
            instances = _CachedPlantSet(
                **{attribute.name: getattr(instances, attribute.name) for attribute in fields(instances)}
            )
        self._evaluator, self._instances = evaluator, instances
        self._max_active_count = get_max_active_count(evaluator)
        self._case_cache: dict[tuple[float, ...], EvaluationCase] = {}
        if instances is None:
            self._fixed_cases = [evaluator.build_case(plant)]
        else:
            self._fixed_cases = [self._get_case(instance) for instance in instances.build_initial_instances()]
        self.nominal, self.active = self._fixed_cases[0], self._fixed_cases[: self._max_active_count - 1]
        self.critical = list(self.active)
        if instances is not None and not instances.is_finite:
            coordinates = qmc.Halton(instances.dimension, seed=1).random(INTERIOR_POINT_COUNT)
            self._fixed_cases += [self._get_case(instances.build_instance_at(point)) for point in coordinates]

    @property
    def evaluated_count(self) -> int:
        return len(self._case_cache)

    @property
    def known(self) -> list[EvaluationCase]:
        """The critical instances, the corners and fixed interior points of the ranges."""
        return list(dict.fromkeys([*self.critical, *self._fixed_cases]))

    @property
    def is_complete(self) -> bool:
        """Whether the plant set is finite, so that every instance is evaluated."""
        return self._instances is None or self._instances.is_finite

    def _get_case(self, instance: PlantInstance) -> EvaluationCase:
        key = tuple(instance.values.values())
        if key not in self._case_cache:
            with annotate_instance_errors(instance.values):
                self._case_cache[key] = self._evaluator.build_case(instance.plant, instance)
        return self._case_cache[key]

    def activate(self, case: EvaluationCase) -> None:
        """Activate ``case``, evicting the instance that was least recently the worst."""
        self.active = [*(other for other in self.active if other is not case), case][
            -self._max_active_count :
        ]
        if case not in self.critical:
            self.critical.append(case)

    def activate_worst_known(self, trial: TuningTrial, metrics: Sequence[Metric], seeds: NoiseSeeds) -> None:
        """Activate the worst known instance for each metric."""
        cases = self.known
        results: dict[EvaluationCase, MetricValues] = {}
        for offset in range(0, len(cases) if self._instances else 0, BATCH_SIZE):
            batch = cases[offset : offset + BATCH_SIZE]
            values = self._evaluator.evaluate([trial], batch, seeds)[0]
            results |= {
                case: {name: array[[index]] for name, array in values.items()}
                for index, case in enumerate(batch)
            }
        self._activate_worst(results, metrics)

    def activate_worst_by_search(
        self, trial: TuningTrial, metrics: Sequence[Metric], seeds: NoiseSeeds
    ) -> None:
        """Activate the worst instance for each metric that a search of the parameter ranges finds."""
        instances, results = self._instances, dict[EvaluationCase, MetricValues]()
        if instances is None or instances.is_finite:
            return

        def compute_severity(metric: Metric, instance: PlantInstance) -> float:
            case = self._get_case(instance)
            if case not in results:
                results[case] = self._evaluator.evaluate([trial], [case], seeds)[0]
            return (
                np.inf
                if results[case][GROWTH_RATE].any()
                else get_objective_sign(metric) * results[case][metric].item()
            )

        start_points: list[Array] = [case.instance.coordinates for case in self.critical if case.instance]
        for metric in metrics:
            find_worst_instance(
                instances,
                partial(compute_severity, metric),
                len(start_points) + 30 + 14 * instances.dimension,
                start_points,
            )
        self._activate_worst(results, metrics)

    def _activate_worst(
        self, results: Mapping[EvaluationCase, MetricValues], metrics: Sequence[Metric]
    ) -> None:
        if unstable := [case for case, values in results.items() if values[GROWTH_RATE].any()]:
            self.activate(max(unstable, key=lambda case: results[case][GROWTH_RATE].item()))
            return
        for metric in metrics if results else ():
            self.activate(
                max(results, key=lambda case: compute_violation(metric, results[case][metric].item(), 0))
            )
