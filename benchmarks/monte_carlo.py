"""The wall time of `monte_carlo` on several workers, as a speed-up over one. Run it on an idle computer."""

import argparse
from functools import partial

from timing import measure_seconds

import control_smc as smc


def report_speedup(run_count: int, worker_count: int) -> None:
    plant = smc.examples.aircraft()
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant), 0.01, limits=2.5)
    run_study = partial(
        smc.monte_carlo,
        plant,
        {"sliding mode": controller},
        30,
        smc.examples.AIRCRAFT_X0,
        runs=run_count,
        model_error=0.2,
        noise_level=0.005,
        progress=False,
    )
    serial_time = measure_seconds(run_study)
    print(f"{run_count} runs on one worker: {serial_time:.1f} s")
    # joblib keeps its workers between calls.
    for label in ("first call, which starts the workers", "second call"):
        parallel_time = measure_seconds(partial(run_study, n_jobs=worker_count))
        print(f"{worker_count} workers, {label}: {serial_time / parallel_time:.2f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1200)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    report_speedup(arguments.runs, arguments.workers)
