"""The minimum error of each controller family, subject to the same peak effort and jitter.

`tune` searches every family with the same budget. Each result is then evaluated on new noise, on the
nominal plant and on plants with model error.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scenarios import SCENARIOS

import control_smc as smc

FAMILIES = {
    "LQG-DOB": {"family": "lqg-dob"},
    "sliding": {"family": "sliding"},
    "LQG-DOB with band": {"family": "lqg-dob", "band": True},
    "switching": {"family": "switching"},
    "super-twisting": {"family": "super-twisting"},
}
MODEL_ERROR = 0.2
FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "study.png"


class StudyResult(NamedTuple):
    error: float  # This is the median over new noise draws.
    perturbed: float  # This is the 90th percentile under model error; an unstable run counts as infinite.
    met: bool
    seconds: float


def tune_and_evaluate(task: tuple[str, str, int], jitter: float, budget: int | None) -> StudyResult:
    warnings.simplefilter("ignore", smc.DesignWarning)
    name, family, seed = task
    scenario, start = SCENARIOS[name], time.perf_counter()
    require = {"peak_effort": scenario.peak_effort, "jitter": jitter * scenario.peak_effort}
    options = {"require": require, "seed": seed, "budget": budget, "progress": False, **FAMILIES[family]}
    tuning = smc.tune(scenario.plant, scenario.dt, scenario.time, **scenario.signals, **options)
    seconds = time.perf_counter() - start

    def compute_error(model_error: float, percentile: float) -> float:
        study_options = {"runs": 50, "seed": 1000, "model_error": model_error, "progress": False}
        study = smc.monte_carlo(
            scenario.plant, {"": tuning.controller}, scenario.time, **scenario.signals, **study_options
        )
        return float(np.percentile(study.metrics[""]["error"], percentile, method="higher"))

    return StudyResult(compute_error(0, 50), compute_error(MODEL_ERROR, 90), tuning.met, seconds)


StudyResults = dict[tuple[str, str], list[StudyResult]]  # Each (plant, family) has one result per seed.


def compute_error_ratios(results: StudyResults, name: str, family: str) -> np.ndarray:
    """Return each seed's error divided by the minimum error of LQG-DOB over all seeds."""
    baseline_error = min(result.error for result in results[name, "LQG-DOB"])
    return np.array([result.error for result in results[name, family]]) / baseline_error


def print_ratios(results: StudyResults, names: list[str], families: list[str]) -> None:
    print(f"{'':24}{'best':>9}", *(f"{family:>18}" for family in families))
    for name in names:
        cells = []
        for family in families:
            marks = ["" if result.met else "*" for result in results[name, family]]
            pairs = zip(compute_error_ratios(results, name, family), marks, strict=True)
            cells.append(", ".join(f"{ratio:.2f}{mark}" for ratio, mark in pairs))
        best = min(result.error for result in results[name, "LQG-DOB"])
        print(f"{name:24}{best:9.3g}", *(f"{cell:>18}" for cell in cells))
    means = [
        np.exp(np.log([compute_error_ratios(results, name, family) for name in names]).mean())
        for family in families
    ]
    print(f"{'geometric mean':33}", *(f"{mean:18.2f}" for mean in means))


def print_perturbed(results: StudyResults, names: list[str], families: list[str]) -> None:
    print(f"{'':24}", *(f"{family:>18}" for family in families))
    for name in names:
        best = min(result.error for result in results[name, "LQG-DOB"])
        cells = [
            ", ".join(
                f"{result.perturbed / best:.2f}".replace("inf", "unstable")
                for result in results[name, family]
            )
            for family in families
        ]
        print(f"{name:24}", *(f"{cell:>18}" for cell in cells))


def plot_ratios(results: StudyResults, names: list[str], families: list[str], path: Path) -> None:
    figure = Figure(figsize=(8.5, 1.4 + 0.62 * len(names)), layout="constrained")
    axes = figure.subplots()
    for index, (family, marker) in enumerate(zip(families, "soD^v", strict=False)):
        values = np.array([compute_error_ratios(results, name, family) for name in names])
        rows = np.arange(len(names)) + 0.15 * (index - len(families) // 2)
        axes.plot(values.ravel(), np.repeat(rows, values.shape[1]), marker, alpha=0.7, label=family)
    axes.axvline(1, color="0.35", linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.set_yticks(np.arange(len(names) + 1) - 0.5, minor=True)
    axes.set(xscale="log", xlabel="error over that of the best LQG-DOB (a mark for each seed)")
    axes.set_xticks([0.3, 0.5, 0.7, 1, 2, 3, 5, 10], minor=False)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.autoscale(axis="x")
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    axes.grid(axis="y", which="minor", alpha=0.5)
    figure.legend(loc="outside upper center", ncols=len(families), frameon=False)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


def main(arguments: argparse.Namespace) -> None:
    names, seeds = arguments.plant or list(SCENARIOS), arguments.seed or [0, 1]
    families = [name for name in FAMILIES if name == "LQG-DOB" or name in (arguments.family or FAMILIES)]
    tasks, results = list(product(names, families, seeds)), StudyResults()
    with ProcessPoolExecutor(arguments.processes) as pool:
        search = partial(tune_and_evaluate, jitter=arguments.jitter, budget=arguments.budget)
        for (name, family, seed), result in zip(tasks, pool.map(search, tasks), strict=True):
            print(f"{name}, {family}, seed {seed}: {result.error:.4g} in {result.seconds:.0f} s", flush=True)
            results.setdefault((name, family), []).append(result)
    print("\nError over the best LQG-DOB's, for each seed; * marks a violated bound")
    print_ratios(results, names, families)
    print(f"\nThe same controllers with {MODEL_ERROR:.0%} model error, at the 90th percentile")
    print_perturbed(results, names, families)
    plot_ratios(results, names, families, arguments.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, help="designs tried in each search; default: that of tune")
    parser.add_argument("--seed", type=int, action="append", help="default: 0 and 1")
    parser.add_argument("--jitter", type=float, default=0.003, help="as a fraction of the peak effort")
    parser.add_argument("--figure", type=Path, default=FIGURE)
    parser.add_argument("--plant", choices=SCENARIOS, action="append", help="default: all")
    parser.add_argument("--family", choices=FAMILIES, action="append", help="beside LQG-DOB; default: all")
    parser.add_argument("--processes", type=int, help="default: one for each core")
    main(parser.parse_args())
