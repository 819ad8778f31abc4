"""Searches for the instance of an uncertain plant on which a metric is worst."""

from collections.abc import Callable

from ..formatting import format_count
from ..plant.uncertainty.instances import PlantInstance, PlantSet
from ..plant.uncertainty.worst_case_search import find_worst_instance


class WorstCaseSearch[Result]:
    """Worst-case searches that share a cache, so that no plant instance is evaluated twice."""

    def __init__(self, instances: PlantSet, evaluate_instance: Callable[[PlantInstance], Result]) -> None:
        self._instances = instances
        self._evaluate_instance = evaluate_instance
        self.results: dict[tuple[float, ...], tuple[PlantInstance, Result]] = {}

    def evaluate(self, instance: PlantInstance) -> Result:
        """Return the result for `instance`, from the cache if possible."""
        key = tuple(instance.values.values())
        if key not in self.results:
            self.results[key] = instance, self._evaluate_instance(instance)
        return self.results[key][1]

    def get_worst(self, objective: Callable[[Result], float]) -> tuple[PlantInstance, Result]:
        """Return the instance that maximises `objective` among those evaluated so far, with its result."""
        return max(self.results.values(), key=lambda pair: objective(pair[1]))

    def maximize(
        self, objective: Callable[[Result], float], extra_budget: int | None, *starts: PlantInstance
    ) -> None:
        """Maximise `objective`, from the initial instances and `starts`, with `extra_budget` more
        evaluations.

        If `extra_budget` is None, the search uses its default budget.
        """
        if self.results:
            starts += (self.get_worst(objective)[0],)
        budget = (
            None
            if extra_budget is None
            else len(self._instances.list_initial_coordinates()) + len(starts) + extra_budget
        )
        find_worst_instance(
            self._instances,
            lambda instance: objective(self.evaluate(instance)),
            budget,
            [start.coordinates for start in starts],
        )


def describe_search(instances: PlantSet, *evaluation_counts: int) -> str:
    """Describe the coverage of one search, or of one search per controller, for a printout."""
    min_count, max_count = min(evaluation_counts), max(evaluation_counts)
    if instances.is_finite and min_count == instances.list_length:
        plants = format_count(max_count, "plant")
        return f"a search of the whole list of {plants}; it proves nothing about other plants"
    count_text = (
        format_count(max_count, "plant instance")
        if min_count == max_count
        else f"{min_count} to {max_count} plant instances"
    )
    return f"a search of {count_text}; it proves nothing about the others"
