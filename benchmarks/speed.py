"""Simulation speed, as ratios to python-control, slycot and SciPy in the same run.

Set CONTROL_SMC_ENGINE=python to measure an install without a compiler.
"""

import warnings
from functools import partial

import control as ct
import numpy as np
import slycot
from scipy.integrate import solve_ivp
from timing import measure_peak_bytes, measure_seconds

import control_smc as smc
from control_smc.engine.extension_loader import native

COMPILED = native is not None
RUN_COUNT = 1000 if COMPILED else 20
PLANT, X0, DT = smc.examples.aircraft(), smc.examples.AIRCRAFT_X0, 0.01
SURFACE = smc.SlidingSurface(PLANT, smc.examples.AIRCRAFT_H)
TIME = DT * np.arange(100_000)
F = smc.examples.aircraft_disturbance(TIME)


def design_mm1(limits: float | None = None) -> smc.SlidingModeController:
    return smc.sliding_mode_controller(SURFACE, DT, beta=3, limits=limits)


def time_interconnection(
    controller: smc.SlidingModeController, f: np.ndarray, noise: np.ndarray | None = None
) -> float:
    """Time input_output_response on a minimal interconnection with these inputs."""
    inputs = [f"plant.{label}" for label in PLANT.input_labels]
    if noise is not None:
        inputs += [f"{controller.name}.{label}" for label in PLANT.output_labels]
    loop = ct.interconnect(
        [PLANT.sample(DT, name="plant"), controller], inplist=inputs, outlist=PLANT.output_labels
    )
    signals = f if noise is None else np.vstack([f, noise])
    return measure_seconds(lambda: ct.input_output_response(loop, TIME[: f.shape[1]], signals, [X0, 0]))


def report_ratio(case: str, ratio: float, baseline: str, target: int | None = None) -> None:
    status = (
        ""
        if target is None or not COMPILED
        else f"(target {target}: {'met' if ratio >= target else 'MISSED'})"
    )
    print(f"{case:52} {ratio:7.1f} x {baseline} {status}", flush=True)


def report_unconstrained() -> None:
    controller = design_mm1()
    elapsed = measure_seconds(lambda: smc.sampled_response(PLANT, controller, TIME, X0, disturbance=F), 20)
    loop = ct.feedback(PLANT.sample(DT), controller.to_ss(), sign=1)
    start = np.r_[X0, controller.initial_state(PLANT.C @ X0)]
    sizes = (loop.nstates, loop.ninputs, loop.noutputs, len(TIME))
    tf01md_time = measure_seconds(
        lambda: slycot.tf01md(*sizes, loop.A, loop.B, loop.C, loop.D, F, start.copy()), 20
    )
    report_ratio("no limits", time_interconnection(controller, F) / elapsed, "input_output_response", 300)
    forced = measure_seconds(lambda: ct.forced_response(loop, TIME, F, start), 3)
    report_ratio("no limits", forced / elapsed, "forced_response", 12)
    report_ratio("time over the lower bound", elapsed / tf01md_time, "a bare tf01md that returns y alone")

    def compute_scalar_disturbance(t: float) -> list[float]:
        return [0, 0] if t < 10 else [2, -0.5]

    for case, f in (
        ("accepts arrays", smc.examples.aircraft_disturbance),
        ("uses if t < 10", compute_scalar_disturbance),
    ):
        function_time = measure_seconds(
            lambda f=f: smc.sampled_response(PLANT, controller, TIME, X0, disturbance=f), 3
        )
        report_ratio(f"time with a function that {case}", function_time / elapsed, "an array")


def report_constrained() -> None:
    noise = np.random.default_rng(0).uniform(-0.005, 0.005, (3, len(TIME)))
    # Noise makes an input enter and leave saturation every few samples.
    for limit, signal in ((1.98, None), (2, noise), (0.25, None), (1, 20 * noise)):
        controller = design_mm1(limit)

        def run_simulation(controller: object = controller, signal: object = signal) -> smc.SampledResponse:
            return smc.sampled_response(PLANT, controller, TIME, X0, disturbance=F, noise=signal)

        is_saturated = abs(run_simulation().inputs) >= limit
        switches = np.diff(is_saturated).any(axis=0).sum()
        case = f"limits bind {is_saturated.any(axis=0).mean():.0%} of the time, {switches} switches"
        report_ratio(
            case,
            time_interconnection(controller, F, signal) / measure_seconds(run_simulation, 5),
            "input_output_response",
            300,
        )


def report_monte_carlo() -> None:
    controller, time, f = design_mm1(2.5), TIME[:3000], F[:, :3000]
    noise = np.random.default_rng(0).uniform(-0.005, 0.005, (3, len(time)))
    study_options = {
        "runs": RUN_COUNT,
        "model_error": 0.2,
        "state_spread": 0.5,
        "noise_level": 0.005,
        "progress": False,
    }
    elapsed = measure_seconds(
        lambda: smc.monte_carlo(PLANT, {"MM1": controller}, time, X0, disturbance=f, **study_options), 3
    )
    single_run_time = np.median([time_interconnection(controller, f, noise) for _ in range(5)])
    report_ratio(
        f"{RUN_COUNT} Monte Carlo runs with limits and noise",
        RUN_COUNT * single_run_time / elapsed,
        "input_output_response",
        200,
    )


def report_nonlinear_laws() -> None:
    time, f = TIME[:20_000], F[:, :20_000]
    noise = np.random.default_rng(0).uniform(-0.005, 0.005, (3, len(time)))
    laws = {
        "plain sign": {"reaching": smc.Switching(3, layer=0), "beta": 3, "predictor_order": 0},
        "Switching": {"reaching": smc.Switching(1), "beta": 3},
        "UnitVector": {"reaching": smc.UnitVector(1), "beta": 3},
        "PowerRate": {"reaching": smc.PowerRate(5, 0.5), "beta": 3},
        "SuperTwisting": {"reaching": smc.SuperTwisting(3, 4)},
        "noise band": {"noise_level": 0.005, "beta": 3},
    }
    study_options = {
        "runs": RUN_COUNT,
        "model_error": 0.1,
        "state_spread": 0.5,
        "noise_level": 0.005,
        "progress": False,
    }
    for name, options in laws.items():
        controller = smc.sliding_mode_controller(SURFACE, DT, **options)
        run_simulation = partial(
            smc.sampled_response, PLANT, controller, time, X0, disturbance=f, noise=noise
        )
        baseline = time_interconnection(controller, f, noise)
        report_ratio(
            f"{name}, with noise", baseline / measure_seconds(run_simulation, 3), "input_output_response", 300
        )
        study = partial(smc.monte_carlo, PLANT, {"": controller}, time[:3000], X0, disturbance=f[:, :3000])
        elapsed = measure_seconds(partial(study, **study_options), 2)
        report_ratio(
            f"{name}, {RUN_COUNT} Monte Carlo runs",
            RUN_COUNT * baseline * 3000 / len(time) / elapsed,
            "the same",
            150,
        )


def report_nonlinear_plant() -> None:
    model, x0 = smc.examples.cart_pendulum(nonlinear=True), [0, 0.3, 0, 0]
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(smc.Plant(model)), DT)
    disturbance = np.sin(TIME)  # The disturbance keeps the pendulum away from equilibrium.

    def run_solve_ivp_loop(sample_count: int) -> None:
        step, x = controller.stepper(), np.array(x0, float)
        for t, f in zip(TIME[:sample_count], disturbance, strict=False):
            u = step(model.output(t, x, [0])) + f
            x = solve_ivp(model.dynamics, (t, t + DT), x, args=(u,), rtol=1e-8, atol=1e-10).y[:, -1]

    for sample_count in (1000, 10_000):
        elapsed = partial(
            smc.sampled_response,
            model,
            controller,
            TIME[:sample_count],
            x0,
            disturbance=disturbance[:sample_count],
        )
        ratio = measure_seconds(partial(run_solve_ivp_loop, sample_count), 2) / measure_seconds(elapsed, 5)
        report_ratio(f"the nonlinear pendulum, {sample_count} samples", ratio, "a loop over solve_ivp", 30)


def report_scaling(controller: smc.SlidingModeController, name: str) -> None:
    costs = []
    for sample_count in (10**5, 10**6, 10**7) if COMPILED else (10**5, 10**6):
        time = DT * np.arange(sample_count)
        f = smc.examples.aircraft_disturbance(time)

        def run_simulation(time: object = time, f: object = f) -> object:
            return smc.sampled_response(PLANT, controller, time, X0, disturbance=f)

        costs.append(measure_seconds(run_simulation, 3) / sample_count)
        case = (
            f"{name}, time per sample at {sample_count:.0e} "
            f"({measure_peak_bytes(run_simulation) / sample_count:.0f} bytes each)"
        )
        report_ratio(case, costs[-1] / costs[0], "that at 1e+05")


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    report_unconstrained()
    report_constrained()
    report_monte_carlo()
    report_nonlinear_laws()
    report_nonlinear_plant()
    report_scaling(design_mm1(), "no limits")
    report_scaling(
        smc.sliding_mode_controller(SURFACE, DT, reaching=smc.SuperTwisting(3, 4), limits=3), "SuperTwisting"
    )
