"""The processor time of `tune` with its default budget, and the noise gain of its designs.

``--output-scale`` repeats each search in other units, and converts its noise gain back. ``--beside`` runs
each search with another checkout too, and prints the ratios.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from itertools import product
from pathlib import Path
from statistics import geometric_mean

from scenarios import SCENARIOS
from uncertain_plants import PROBLEMS, build_problems

import control_smc as smc

BENCHMARK_DIRECTORY = Path(__file__).resolve().parent


def time_tuning(*arguments: object, **options: object) -> tuple[smc.Tuning, float]:
    start = time.process_time()
    tuning = smc.tune(*arguments, **options, progress=False)
    return tuning, time.process_time() - start


def tune_problem(name: str, seed: int, output_scale: float) -> tuple[bool, float, float]:
    """Return whether every bound is met, the processor time in seconds, and the noise gain."""
    problem = build_problems(output_scale)[name]
    tuning, elapsed = time_tuning(
        problem.plant, problem.dt, settling_time=problem.settling_time, seed=seed, **problem.options
    )
    return tuning.met, elapsed, output_scale * tuning.figures["noise_gain"]


def tune_in_subprocess(
    checkout: Path, name: str, seed: int, output_scale: float
) -> tuple[bool, float, float]:
    """Run `tune_problem` in a new process that imports the package from ``checkout``."""
    code = f"import json, tuning; print(json.dumps(tuning.tune_problem({name!r}, {seed}, {output_scale})))"
    path = os.pathsep.join([str(checkout.resolve()), str(BENCHMARK_DIRECTORY)])
    command, environment = [sys.executable, "-P", "-c", code], os.environ | {"PYTHONPATH": path}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def report_settling_times(
    names: list[str], seeds: list[int], output_scales: list[float], beside: Path | None
) -> None:
    columns = f"{'met':>7}{'seconds':>9}{'noise gain':>12}"
    baseline_columns = f"{columns}{'time ratio':>12}{'noise ratio':>13}" if beside else ""
    print(f"{'':12}{'seed':>5}{'scale':>8}{columns}{baseline_columns}")
    ratios = []
    for name, seed, output_scale in product(names, seeds, output_scales):
        met, elapsed, noise = tune_in_subprocess(BENCHMARK_DIRECTORY.parent, name, seed, output_scale)
        line = f"{name:12}{seed:5}{output_scale:8g}{met!s:>7}{elapsed:9.1f}{noise:12.4g}"
        if beside:
            met, baseline_time, baseline_noise = tune_in_subprocess(beside, name, seed, output_scale)
            ratios.append((elapsed / baseline_time, noise / baseline_noise))
            line += f"{met!s:>7}{baseline_time:9.1f}{baseline_noise:12.4g}"
            line += f"{ratios[-1][0]:12.2f}{ratios[-1][1]:13.2f}"
        print(line, flush=True)
    if beside:
        time_ratio, noise_ratio = map(geometric_mean, zip(*ratios, strict=True))
        print(f"geometric means: {time_ratio:.2f} of the time, {noise_ratio:.2f} of the noise gain")


def report_scenarios() -> None:
    """Time the aircraft scenario with the bounds that are slowest to evaluate."""
    scenario = SCENARIOS["aircraft"]
    for bounds, level in [({"disk_margin": 0.3}, 0), ({"phase_margin": 20}, scenario.noise_level)]:
        signals = scenario.signals | {"noise_level": level}
        tuning, elapsed = time_tuning(
            scenario.plant,
            scenario.dt,
            scenario.time,
            require={"peak_effort": scenario.peak_effort} | bounds,
            **signals,
        )
        print(f"scenario with {bounds} and noise of {level}: {elapsed:.0f} s, met = {tuning.met}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", choices=PROBLEMS, action="append", help="default: all, and two scenarios")
    parser.add_argument("--seed", type=int, action="append", help="default: 0")
    parser.add_argument("--output-scale", type=float, action="append", help="default: 1")
    parser.add_argument("--beside", type=Path, help="a checkout of another release")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", smc.DesignWarning)
    report_settling_times(
        arguments.plant or list(PROBLEMS),
        arguments.seed or [0],
        arguments.output_scale or [1],
        arguments.beside,
    )
    if not arguments.plant:
        report_scenarios()
