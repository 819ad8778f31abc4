"""Design for each problem of nonlinear_plants.py, and simulate it on a plant that differs from the model.

A problem passes if each step has a final error under 2%, an overshoot under 10% and an input jitter under 2%
of the range. No problem may fail after a design without a warning.

Usage: python benchmarks/nonlinear_survey.py [PLANT ...]
"""

import sys
import time
import warnings
from copy import copy

import numpy as np
from nonlinear_plants import PROBLEM_FACTORIES

import control_smc as smc


def design_controller(problem):
    plant = smc.Plant(problem.model, operating_point=problem.operating_point)
    if problem.ranges:
        nominal = {name: problem.model.params[name] for name in problem.ranges}
        plant = smc.UncertainPlant(plant, problem.ranges, nominal=nominal)
    surface = smc.output_sliding_surface(
        plant, kind="nonlinear", track=problem.track, settling_time=problem.settling_time
    )
    return smc.sliding_mode_controller(
        surface, problem.dt, delay=1, estimate=list(problem.ranges), **problem.options
    )


def compute_metrics(problem, controller):
    """Return the worst final error, overshoot and jitter in percent, from a start off equilibrium."""
    true_plant = copy(problem.model)
    true_plant.params = true_plant.params | problem.true_params
    sample_count = round(problem.step_duration * problem.settling_time / problem.dt)
    setpoints = np.array([controller.surface.scaled.plant.origin.y[problem.track], *problem.targets])
    reference = np.repeat(setpoints, sample_count, axis=0).T
    noise = (
        np.random.default_rng(0).uniform(-1, 1, (sample_count * len(setpoints), len(problem.noise)))
        * problem.noise
    )
    times = problem.dt * np.arange(len(noise))
    response = smc.sampled_response(
        true_plant,
        controller,
        times,
        initial_state=problem.operating_point[0],
        reference=reference,
        noise=noise.T,
    )
    lower, upper = controller.limits
    metrics = []
    for k in range(1, len(setpoints)):
        step, interval = setpoints[k] - setpoints[k - 1], slice(k * sample_count, (k + 1) * sample_count)
        errors = (response.y[problem.track, interval] - setpoints[k, :, None])[step != 0] / step[
            step != 0, None
        ]
        jitter = (
            np.diff(response.u[:, interval][:, -sample_count // 10 :], 2).std(axis=1)
            / np.sqrt(6)
            / (upper - lower)
        )
        metrics.append([abs(errors[:, -sample_count // 10 :]).max(), max(errors.max(), 0), jitter.max()])
    return 100 * np.max(metrics, axis=0)


def main(names):
    print(
        "| plant | design (s) | diagnostic | error % | overshoot % | jitter % | status |\n" + "|---" * 7 + "|"
    )
    for make_problem in PROBLEM_FACTORIES:
        name = make_problem.__name__.removeprefix("make_")
        if names and name not in names:
            continue
        problem, start_time = make_problem(), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                controller = design_controller(problem)
            except smc.DesignError as error:
                print(f"| {name} | {time.process_time() - start_time:.1f} | rejected | | | | |")
                print(error, file=sys.stderr)
                continue
            seconds, diagnostic = time.process_time() - start_time, "warned" if caught else "none"
            error, overshoot, jitter = compute_metrics(problem, controller)
        status = "passed" if error < 2 and overshoot < 10 and jitter < 2 else "FAILED"
        print(
            f"| {name} | {seconds:.1f} | {diagnostic} | {error:.2f} | {overshoot:.1f} | {jitter:.2f} | "
            f"{status} |"
        )
        print(*(f"{warning.message}\n" for warning in caught), sep="", end="", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
