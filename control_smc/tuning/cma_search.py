"""Search by CMA-ES (Hansen, 2016). It needs no gradients, so metrics may be noisy or discontinuous."""

from collections.abc import Callable, Sequence

import numpy as np

from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .evaluation import FINE_POINT_COUNT, NoiseSeeds
from .families import VARIABLE_BOUND
from .search import (
    INITIAL_PENALTY_WEIGHT,
    MAX_REPAIR_COUNT,
    MAX_REPAIRABLE_VIOLATION,
    SearchEntry,
    TuningSearch,
    assign_min_settling_time,
)

LATE_NOISE_DRAW_COUNT = 3  # Late in a search, designs differ by less than the variance of one noise draw.
FINALIST_COUNT = 32
EXPLORATION_STD = 0.3  # Above this standard deviation of the decision variables, a search is still exploring.
CONVERGED_STD = 0.08  # Below this standard deviation, the next start point is a better use of the budget.
WORST_CASE_INTERVAL = 6  # This many generations pass between two worst-case searches.


class CmaPopulation:
    """One CMA-ES run from one start point."""

    def __init__(
        self, search: TuningSearch, start: Array, generator: np.random.Generator, std: float | None = None
    ) -> None:
        with suppress_warnings():
            import cma  # The import is deferred because it is slow.

        options = {
            "popsize": search.family.population_size,
            "bounds": [-VARIABLE_BOUND, VARIABLE_BOUND],
            "verbose": -9,
            "seed": np.nan,
            "randn": lambda *shape: generator.standard_normal(shape),
        }
        self._search, self._strategy = (
            search,
            cma.CMAEvolutionStrategy(start, std or search.family.std, options),
        )
        self.recent_entries: list[SearchEntry] = []  # These are the best entries of each recent generation.

    @property
    def std(self) -> float:
        return float(np.median(self._strategy.stds))

    def increase_step_size(self) -> None:
        self._strategy.sigma *= 1.5

    def run_generation(self, seeds: NoiseSeeds, point_count: int = FINE_POINT_COUNT) -> int:
        """Run one generation, and return the number of entries added to ``recent_entries``."""
        search, points = self._search, self._strategy.ask()
        # The population mean is less sensitive to the noise draw, so it is evaluated too.
        snapped_points = [
            search.family.snap_to_grid(point) for point in (*points, self._strategy.result.xfavorite)
        ]
        measured = search.evaluate_entries(
            [search.build_entry(point) for point in snapped_points],
            search.cases.active,
            seeds,
            point_count=point_count,
        )
        *entries, mean = map(assign_min_settling_time, measured)
        self._adapt_penalty([*entries, mean], float(np.std(points, axis=0).mean()))
        with suppress_warnings():
            self._strategy.tell(points, [search.compute_cost(entry) for entry in entries])
        best = [mean, *sorted(entries, key=search.compute_cost)[: len(points) // 6]]
        self.recent_entries = self.recent_entries[-10 * len(best) :] + best
        return len(best)

    def _adapt_penalty(self, entries: Sequence[SearchEntry], std: float) -> None:
        """Adapt the penalty weight: no fixed one suits an objective that decays exponentially with gain.

        The noise gain does not decay so, and a large weight would drive an exploring search to high gains
        from which it returns slowly.
        """
        search = self._search
        violations = search.find_violations(min(entries, key=search.compute_cost), search.targets).values()
        is_exploring = (
            search.minimize in ("noise_gain", "jitter") and search.has_settling_time and std > EXPLORATION_STD
        )
        if not is_exploring and any(0.05 < violation < np.inf for violation in violations):
            search.penalty = min(1.2 * search.penalty, 20 * INITIAL_PENALTY_WEIGHT)
        else:
            search.penalty = max(search.penalty / 1.05, INITIAL_PENALTY_WEIGHT)

    def compute_recent_cost(self) -> float:
        entries = self.recent_entries[-self._search.family.population_size // 2 :]
        return (
            float(np.median([self._search.compute_cost(entry) for entry in entries])) if entries else np.inf
        )


class CmaSearch:
    """Short runs from several start points, then the remaining budget on the best run.

    With a nonzero ``feasibility_fraction``, it stops at the first feasible design or at that fraction of
    the budget.
    """

    def __init__(
        self,
        search: TuningSearch,
        design_count: int,
        progress: Callable[[float], None],
        feasibility_fraction: float = 0,
    ) -> None:
        self._search, self._progress, self._feasibility_fraction = search, progress, feasibility_fraction
        self._generation_count, self._generation_index = (
            max(design_count // search.family.population_size, 3),
            0,
        )
        self._is_feasible = False

    def run(self) -> SearchEntry:
        search, generator = self._search, np.random.default_rng([self._search.seed, 2])
        populations = [
            CmaPopulation(search, start, generator) for start in search.family.build_start_points(generator)
        ]
        for population in populations:
            self._run_generations(population, max(self._generation_count // 12, 1))
        populations.sort(key=CmaPopulation.compute_recent_cost)
        for population in populations:
            self._run_generations(population, self._generation_count - self._generation_index, CONVERGED_STD)
        population = min(populations, key=CmaPopulation.compute_recent_cost)
        self._run_generations(population, self._generation_count - self._generation_index)
        return self._select_and_repair(population)

    def resume(self, point: Array) -> SearchEntry:
        """Run one search with a small step size, from the result of an earlier search."""
        generator = np.random.default_rng([self._search.seed, 4])
        population = CmaPopulation(
            self._search, np.clip(point, -VARIABLE_BOUND, VARIABLE_BOUND), generator, EXPLORATION_STD
        )
        self._run_generations(population, self._generation_count)
        return self._select_and_repair(population)

    def _run_generations(self, population: CmaPopulation, generation_count: int, std: float = 0) -> None:
        search, fraction = self._search, self._feasibility_fraction
        for _ in range(generation_count):
            if fraction and (
                self._is_feasible or self._generation_index >= max(fraction * self._generation_count, 3)
            ):
                return
            if population.std < std:
                return
            # Each generation uses new noise draws, so that no design is overfitted to one.
            draw_count = LATE_NOISE_DRAW_COUNT if self._generation_index > self._generation_count / 2 else 1
            added_count = population.run_generation(
                [(search.seed, 0, self._generation_index, draw) for draw in range(draw_count)]
            )
            self._generation_index += 1
            if self._generation_index % WORST_CASE_INTERVAL == 0 and (
                search.has_settling_time or len(search.cases.critical) > 1
            ):
                best_entry = min(
                    population.recent_entries[-WORST_CASE_INTERVAL * added_count :], key=search.compute_cost
                )
                search.activate_worst_known(best_entry)
                if fraction:
                    (verified,) = search.rank_entries([best_entry])
                    self._is_feasible = not search.find_violations(verified, search.require)
            self._progress(min(self._generation_index / self._generation_count / (fraction or 1), 1))

    def _select_and_repair(self, population: CmaPopulation) -> SearchEntry:
        """Return the best entry, running a few more generations whenever it fails verification."""
        search = self._search
        for repair in range(MAX_REPAIR_COUNT + 1):
            known_count = len(search.cases.critical)
            best = search.select_verified(
                sorted(population.recent_entries, key=search.compute_cost)[:FINALIST_COUNT]
            )
            violations, has_new_instance = (
                search.find_violations(best, search.require),
                len(search.cases.critical) > known_count,
            )
            if (
                not violations
                or repair == MAX_REPAIR_COUNT
                or (max(violations.values()) > MAX_REPAIRABLE_VIOLATION and not has_new_instance)
            ):
                break
            search.tighten_targets(violations, has_new_instance)
            self._is_feasible = False
            population.recent_entries = [best]
            population.increase_step_size()
            self._run_generations(population, max(self._generation_count // 10, 3 if has_new_instance else 1))
        return best
