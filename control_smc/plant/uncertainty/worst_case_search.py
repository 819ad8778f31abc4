"""Search an uncertain plant for the instance that maximises a metric.

The search is deterministic. It evaluates corners, then a Halton sequence inside the ranges, and refines the
worst points by compass search (Kolda, Lewis and Torczon, SIAM Review 45, 2003). The result is a lower bound
on the true worst case.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ...type_aliases import Array
from .instances import PlantInstance, PlantSet

MIN_STEP = 2.0**-9  # As a fraction of a parameter's range.
WIDE_RANGE_RATIO = 10  # If high / low exceeds this, half of the interior points are spaced logarithmically.


class WorstInstance(NamedTuple):
    instance: PlantInstance
    value: float
    evaluation_count: int


def compute_default_budget(members: PlantSet) -> int:
    return 20 + 40 * members.dimension + members.list_length


def find_worst_instance(
    members: PlantSet,
    metric: Callable[[PlantInstance], float],
    budget: int | None = None,
    starts: Iterable[Array] = (),
) -> WorstInstance:
    """Maximise `metric` over at most `budget` instances. NaN counts as infinity, which ends the search.

    `starts` are coordinates to evaluate first. They and `PlantSet.list_initial_coordinates`, which includes
    every list entry, are evaluated regardless of `budget`.
    """
    search = _WorstCaseSearch(members, metric)
    with suppress(_SearchFinished):
        for coordinates in [*starts, *members.list_initial_coordinates()]:
            search.evaluate_point(coordinates)
        if not members.is_finite:
            search.budget = compute_default_budget(members) if budget is None else budget
            search.explore_ranges()
    assert search.worst is not None
    return WorstInstance(*search.worst, len(search.evaluations))


class _SearchFinished(Exception):
    """The evaluation budget is exhausted, or the metric is infinite."""


class _WorstCaseSearch:
    def __init__(self, members: PlantSet, metric: Callable[[PlantInstance], float]) -> None:
        self.members, self.metric, self.budget = members, metric, np.inf
        self.evaluations: dict[tuple[float, ...], tuple[float, Array]] = {}
        self.worst: tuple[PlantInstance, float] | None = None
        self.axes = range(bool(members.list_length), members.dimension)  # The continuous parameters.

    def evaluate_point(self, coordinates: Array) -> float:
        key = tuple(self.members.compute_values(coordinates).values())
        if key not in self.evaluations:
            if len(self.evaluations) >= self.budget:
                raise _SearchFinished
            member = self.members.build_instance_at(coordinates)
            value = float(self.metric(member))
            value = np.inf if np.isnan(value) else value
            self.evaluations[key] = value, member.coordinates
            if self.worst is None or value > self.worst[1]:
                self.worst = member, value
            if value == np.inf:
                raise _SearchFinished
        return self.evaluations[key][0]

    def explore_ranges(self) -> None:
        # Search the corners first, because most metrics are monotonic.
        self.run_compass_search(self.rank_points()[0], 1.0, 1.0)
        for coordinates in self.generate_interior_points(int(self.budget - len(self.evaluations)) * 2 // 5):
            self.evaluate_point(coordinates)
        visited: list[Array] = []
        for start in self.rank_points():
            if all(abs(start - other).max() > 0.2 for other in visited):
                visited += [start, self.run_compass_search(start, 0.25, MIN_STEP)]

    def rank_points(self) -> list[Array]:
        return [
            coordinates for _, coordinates in sorted(self.evaluations.values(), key=lambda pair: -pair[0])
        ]

    def generate_interior_points(self, point_count: int) -> Array:
        points = qmc.Halton(self.members.dimension, seed=0).random(max(point_count, 0))
        for axis, (low, high) in enumerate(self.members.ranges.values()):
            if low > 0 and high > WIDE_RANGE_RATIO * low:
                half = points[len(points) // 2 :, axis]
                half[:] = (low * (high / low) ** half - low) / (high - low)
        return points

    def run_compass_search(self, coordinates: Array, step: float, min_step: float) -> Array:
        """Step along one axis at a time while the metric increases, and halve `step` when it does not."""
        value = self.evaluate_point(coordinates)
        while step >= min_step:
            previous_value = value
            for axis in self.axes:
                for offset in (step, -step):
                    neighbour = coordinates.copy()
                    neighbour[axis] = np.clip(coordinates[axis] + offset, 0, 1)
                    if (neighbour_value := self.evaluate_point(neighbour)) > value:
                        coordinates, value = neighbour, neighbour_value
                        break
            if step == 1:  # In the corner search, the other list entries are also neighbours.
                for index in range(self.members.list_length):
                    neighbour = np.r_[(index + 0.5) / self.members.list_length, coordinates[1:]]
                    if (neighbour_value := self.evaluate_point(neighbour)) > value:
                        coordinates, value = neighbour, neighbour_value
            if value == previous_value:
                step /= 2
        return coordinates
