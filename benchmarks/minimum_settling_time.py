"""The minimum settling time of sliding mode, LQG-DOB and PID on every instance of seven plants.

Each cell is the best of several searches with the settling time as the objective. All three families use
the same optimiser, bounds and worst-case search. `tune` has no PID family, so this script defines one.
"""

import argparse
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from uncertain_plants import PROBLEMS, TuningProblem

from control_smc.blas_threads import limit_blas_threads
from control_smc.law.law import build_linear_law
from control_smc.tuning.candidates import TuningTrial
from control_smc.tuning.cma_search import CmaSearch
from control_smc.tuning.families import ControllerFamily
from control_smc.tuning.validation import ScenarioArguments, validate_tuning_request

# The PID replaces its family after validation.
FAMILIES = {"sliding": "sliding", "LQG-DOB": "lqg-dob", "PID": "lqg-dob"}
# A PID is evaluated in a third of the time, and has more local minima.
SEED_COUNTS = {"sliding": 2, "LQG-DOB": 2, "PID": 6}


class PidCandidate(NamedTuple):
    prebuilt_trial: TuningTrial

    def build_trial(self) -> TuningTrial:
        return self.prebuilt_trial


class PidFamily(ControllerFamily):
    """``u = (kp (b f - y) + ki/s (f - y) + kd s (c f - y)) / (1 + roll_off s)``, where f is r after a lag.

    kp and kd may take either sign. With two inputs, each singular direction of the nominal plant has its own
    PID, which is how an ill-conditioned plant is best decoupled.
    """

    population_size = 12

    def __init__(self, problem: TuningProblem) -> None:
        self.problem, model = problem, problem.plant.to_ss()
        self.model = model if model.dt else model.sample(problem.dt)
        self.left = self.right = np.eye(1)
        if model.ninputs > 1:
            self.left, _, self.right = np.linalg.svd(model.dcgain())
        variable_sizes = dict.fromkeys(["gain", "kp", "ki", "kd", "roll-off", "b", "c", "lag"], model.ninputs)
        super().__init__({"time": 1} | variable_sizes)

    def build_start_points(self, generator: np.random.Generator) -> list[np.ndarray]:
        presets = [{}, {"gain": 1.5, "kd": 1.0}, {"gain": -1.0, "kp": -1.0, "kd": -1.0, "ki": 1.0}]
        return [self.assign_variables(np.zeros(self.variable_count), variables) for variables in presets]

    def build_candidate(self, point: np.ndarray, digits: int = 0) -> PidCandidate:
        variables, dt = self.split_variables(point), self.problem.dt
        settling_time = float(f"{self.problem.settling_time * 10 ** (0.5 * variables['time'][0]):.3g}")
        bandwidth = min(4 / settling_time, 1 / dt)
        response = self.model(np.exp(bandwidth * dt * np.exp(1.1j)), squeeze=False)
        gain = 10 ** (0.75 * variables["gain"]) / np.linalg.svd(response, compute_uv=False)
        kp, kd = (
            gain * (0.5 + 0.5 * variables["kp"]),
            0.1 * gain / bandwidth * np.sinh(1 + 1.25 * variables["kd"]),
        )
        ki = gain * bandwidth * 10 ** (0.5 * variables["ki"] - 0.5)
        roll_off = np.exp(-dt * bandwidth * 10 ** (1 - 0.6 * variables["roll-off"]))
        lag = np.exp(-dt / (0.1 * settling_time * 10 ** (0.25 * variables["lag"])))
        b, c = 0.5 + 0.25 * variables["b"], 0.25 * variables["c"]

        # Each signal is a matrix on the states, then y and r. Sums and differences are backward ones.
        m, delay = len(gain), self.problem.delay
        *states, y, r = np.split(np.eye((6 + delay) * m), 6 + delay)
        (last_f, last_sum, last_derivative_input, last_v), queue = states[:4], states[4:]
        y, r = self.left.T @ y, self.left.T @ r
        f = np.diag(lag) @ last_f + np.diag(1 - lag) @ r
        total, derivative_input = last_sum + dt * (f - y), np.diag(c) @ f - y
        unfiltered_u = (
            np.diag(kp) @ (np.diag(b) @ f - y)
            + np.diag(ki) @ total
            + np.diag(kd / dt) @ (derivative_input - last_derivative_input)
        )
        v = np.diag(roll_off) @ last_v + np.diag(1 - roll_off) @ unfiltered_u
        u, *delayed_inputs = [*queue, self.right.T @ v]
        next_state, n = np.vstack([f, total, derivative_input, v, *delayed_inputs]), (4 + delay) * m
        law = build_linear_law(
            next_state[:, :n], next_state[:, n:], u[:, :n], u[:, n:], dt, np.zeros(2 * m), np.zeros(m), m
        )
        law = replace(law, track=tuple(range(m)))
        return PidCandidate(TuningTrial(law, settling_time, lambda: law))


@limit_blas_threads()
def find_min_settling_time(
    problem: TuningProblem, family: str, budget: int, seed: int
) -> tuple[float, float]:
    """Return the minimum feasible settling time and its noise gain, or infinities if none is found."""
    options = problem.options | {
        "settling_time": problem.settling_time,
        "minimize": "settling_time",
        "seed": seed,
    }
    request = validate_tuning_request(
        problem.plant, problem.dt, ScenarioArguments(), family=FAMILIES[family], **options
    )
    search = request.build_search(problem.settling_time)
    if family == "PID":
        search.family = PidFamily(problem)
    best = CmaSearch(search, budget, lambda fraction: None).run()
    if search.find_violations(best, search.require):
        return np.inf, np.inf
    evaluator = replace(search.evaluator, metrics=("noise_gain",))
    return best.trial.settling_time, evaluator.evaluate([best.trial], search.cases.critical, [])[0][
        "noise_gain"
    ].max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=1800, help="designs tried in each search")
    parser.add_argument("--plant", choices=PROBLEMS, action="append", help="default: all")
    parser.add_argument("--family", choices=FAMILIES, action="append", help="default: all")
    arguments = parser.parse_args()
    families = arguments.family or list(FAMILIES)
    print("The shortest settling time, with its gain from noise to u, and the next best seed's time")
    print(f"{'':12}", *(f"{family:>30}" for family in families))
    for name in arguments.plant or PROBLEMS:
        cells = []
        for family in families:
            results = sorted(
                find_min_settling_time(PROBLEMS[name], family, arguments.budget, seed)
                for seed in range(SEED_COUNTS[family])
            )
            (settling_time, noise), (second, _) = results[:2]
            cells.append(
                f"{settling_time:.3g} ({noise:.2g}), {second:.3g}"
                if np.isfinite(settling_time)
                else "infeasible"
            )
        print(f"{name:12}", *(f"{cell:>30}" for cell in cells), flush=True)
    print(f"{time.process_time():.0f} s of processor time")
