"""Design quality, time and memory against control.lqr and other versions; static search against focont."""

import argparse
import contextlib
import importlib.util
import io
import resource
import sys
import time
import warnings
from collections import Counter
from itertools import compress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import control as ct
import numpy as np
from plants import generate_plants, load_plants, make_random_plant
from scipy import linalg
from timing import measure_seconds

import control_smc as smc

MAX_SMALL_STATE_COUNT = 20  # states
MAX_SEARCH_STATE_COUNT = 30
FOCONT_ITERATIONS = 50_000  # The default of a million takes most of a minute for each failure.


class DesignOutcome(NamedTuple):
    kind: str
    seconds: float  # This is the processor time for the surface and the controller.
    controller: smc.SlidingModeController | None


def import_other_version(directory: Path) -> ModuleType:
    """Import the package in ``directory`` under a different name than the installed one."""
    name, path = f"beside_{len(sys.modules)}", directory / "control_smc" / "__init__.py"
    if not path.is_file():
        raise SystemExit(f"{directory} contains no control_smc package")
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def time_design(plant: ct.StateSpace, package: ModuleType = smc, **request: object) -> DesignOutcome:
    start = time.process_time()
    try:
        controller = package.sliding_mode_controller(package.output_sliding_surface(plant, **request))
    except package.DesignError:
        return DesignOutcome("rejected", time.process_time() - start, None)
    return DesignOutcome(controller.surface.kind, time.process_time() - start, controller)


def supports_period(outcome: DesignOutcome, dt: float) -> bool:
    try:
        return bool(outcome.controller and smc.sliding_mode_controller(outcome.controller.surface, dt))
    except smc.DesignError:
        return False


def time_lqr(plant: ct.StateSpace) -> float:
    try:
        return measure_seconds(lambda: ct.lqr(plant, np.eye(plant.nstates), np.eye(plant.ninputs)), 3)
    except ArithmeticError, ValueError:
        return np.nan


def report_designs(
    title: str, requests: list[tuple[ct.StateSpace, dict]], packages: dict[str, ModuleType]
) -> None:
    """Report each version. They alternate on each plant, so background load affects them equally."""
    outcomes = [
        [time_design(plant, item, **request) for item in packages.values()] for plant, request in requests
    ]
    small = [plant.nstates <= MAX_SMALL_STATE_COUNT for plant, _ in requests]
    lqr = np.array([time_lqr(plant) for plant, _ in compress(requests, small)])
    print(f"{title}, {len(requests)} plants")
    for index, (name, package) in enumerate(packages.items()):
        package_outcomes = [row[index] for row in outcomes]
        print(f"  {name}: {dict(sorted(Counter(item.kind for item in package_outcomes).items()))}")
        designs = [
            (plant, item.controller)
            for (plant, _), item in zip(requests, package_outcomes, strict=True)
            if item.controller
        ]
        margins = np.array(
            [
                package.analyze(*item).disk_margin
                for item in designs
                if item[0].nstates <= MAX_SMALL_STATE_COUNT
            ]
        )
        if len(margins):
            elapsed = np.array([item.seconds for item in compress(package_outcomes, small)])
            median, ratio = np.median(elapsed), np.nanmedian(elapsed / lqr)
            print(
                f"    up to {MAX_SMALL_STATE_COUNT} states: median {median:.3f} s ({ratio:.0f} x lqr), "
                f"longest {elapsed.max():.2f} s\n    disk margin: median {np.median(margins):.2f}, "
                f"{(margins < 0.3).sum()} under 0.3, {(margins < 0.15).sum()} under 0.15"
            )
        if index:
            supported = [
                supports_period(row[0], row[index].controller.dt) for row in outcomes if row[index].controller
            ]
            print(f"    this version supports its sampling period on {sum(supported)} of {len(supported)}")


def build_settling_requests(plants: dict[str, ct.StateSpace]) -> list[tuple[ct.StateSpace, dict]]:
    """Request the settling time of each small plant's default design, tracking its first output."""
    requests = []
    for plant in (item for item in plants.values() if item.nstates <= MAX_SMALL_STATE_COUNT):
        with contextlib.suppress(smc.DesignError):
            settling_time = smc.output_sliding_surface(plant, track=[0]).settling_time
            requests.append((plant, {"track": [0], "settling_time": settling_time}))
    return requests


def report_large_designs() -> None:
    for m, p in ((4, 12), (1, 3), (4, 4)):
        plant = make_random_plant(np.random.default_rng(0), 300, m, p)
        kind, elapsed, _ = time_design(plant)
        ratio = elapsed / time_lqr(plant)
        print(f"300 states, {m} inputs, {p} outputs: {kind}, {elapsed:.1f} s ({ratio:.0f} x lqr)")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak memory of the process: {peak / 1e9:.2f} GB")


class SearchProblem:
    """The sliding motion x1' = A x1 + B v under v = K C x1, with the cost x1'x1 + v'v."""

    def __init__(self, plant: ct.StateSpace) -> None:
        self.plant, CB = plant, plant.C @ plant.B
        self.H0, self.N = linalg.pinv(CB), linalg.null_space(CB.T).T
        self.M, S = linalg.null_space(plant.B.T).T, self.H0 @ plant.C
        self.Q = self.M.T @ self.M + S.T @ S
        self.A = self.M @ plant.A @ (self.M.T - plant.B @ S @ self.M.T)
        self.B, self.C = self.M @ plant.A @ plant.B, self.N @ plant.C @ self.M.T

    def compute_cost(self, K: np.ndarray) -> float:
        closed = self.A + self.B @ K @ self.C
        if not np.isfinite(closed).all() or linalg.eigvals(closed).real.max() >= 0:
            return np.inf
        weight = np.eye(len(closed)) + self.C.T @ K.T @ K @ self.C
        return np.trace(linalg.solve_continuous_lyapunov(closed.T, -weight))

    def solve_with_control_smc(self) -> tuple[float, float]:
        start = time.perf_counter()
        try:
            H = smc.output_sliding_surface(self.plant, Q=self.Q, kind="static").H
        except smc.DesignError:
            return np.inf, time.perf_counter() - start
        return self.compute_cost((self.H0 - H) @ self.N.T), time.perf_counter() - start

    def solve_with_focont(self) -> tuple[float, float]:
        """Return the best cost and its time over three sampling periods (focont is discrete-time)."""
        from focont import foc, system

        rows, max_frequency, results = linalg.orth(self.C).T, max(abs(linalg.eigvals(self.A)).max(), 1e-2), []
        for dt in (0.3 / max_frequency, 0.03 / max_frequency, 0.01):
            start = time.perf_counter()
            try:
                sampled = ct.ss(self.A, self.B, rows @ self.C, 0).sample(dt)
                data = {name: getattr(sampled, name).tolist() for name in "ABC"}
                with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                    data = system.load(data | {"Q": "I", "max_iter": FOCONT_ITERATIONS, "eps_conv": 1e-9})
                    foc.solve(data)
                compute_cost = self.compute_cost(data["K"] @ rows)
            except Exception:  # focont raises exceptions of many types.
                compute_cost = np.inf
            results.append((compute_cost, time.perf_counter() - start))
        return min(results)


def report_static_search(plants: dict[str, ct.StateSpace]) -> None:
    problems = [
        SearchProblem(plant)
        for plant in plants.values()
        if plant.ninputs
        == np.linalg.matrix_rank(plant.C @ plant.B)
        < np.linalg.matrix_rank(plant.C)
        < plant.nstates
        <= MAX_SEARCH_STATE_COUNT
        and "static" in smc.check_plant(plant).kinds
    ]
    results = np.array(
        [(*problem.solve_with_control_smc(), *problem.solve_with_focont()) for problem in problems]
    ).reshape(-1, 4)
    control_smc_solved, focont_solved = np.isfinite(results[:, ::2]).T
    print(
        f"{len(problems)} static searches: control_smc solved {control_smc_solved.sum()}, focont "
        f"{focont_solved.sum()}, "
        f"focont alone {(focont_solved & ~control_smc_solved).sum()}"
    )
    if len(common_results := results[control_smc_solved & focont_solved]):
        for name, ratios in zip(
            ("cost", "time"), (common_results[:, 2:] / common_results[:, :2]).T, strict=True
        ):
            low, median, high = np.percentile(ratios, [0, 50, 100])
            print(f"  focont's {name} over ours: median {median:.3g}, from {low:.3g} to {high:.3g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "directory", nargs="?", type=Path, help="JSON files with A, B and C; default: random plants"
    )
    parser.add_argument(
        "--beside",
        action="append",
        default=[],
        type=Path,
        help="a directory with another version of control_smc",
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    selected_plants = load_plants(arguments.directory) if arguments.directory else generate_plants()
    versions = {"ours": smc} | {
        str(directory): import_other_version(directory) for directory in arguments.beside
    }
    report_designs("default designs", [(plant, {}) for plant in selected_plants.values()], versions)
    settling_time_versions = {
        name: item for name, item in versions.items() if hasattr(item.SlidingSurface, "settling_time")
    }
    report_designs("with settling_time", build_settling_requests(selected_plants), settling_time_versions)
    report_large_designs()
    try:
        import focont  # noqa: F401
    except ImportError:
        print('focont is missing, so the static search is not compared; install ".[bench]"')
    else:
        report_static_search(selected_plants)
