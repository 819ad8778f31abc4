"""The median and the maximum step cost of exported C during a saturating step, on the host and a Cortex-M4.

The emulator counts instructions, not cycles. Steps are compiled with -O2, and sizes are measured with -Os.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import control as ct
import numpy as np
from firmware import BOARD, CORTEX_M4, HARNESS, LINKER_FLAGS, SERVO, measure_cortex_footprint, run_command
from nonlinear_plants import make_quadrotor
from nonlinear_survey import design_controller

import control_smc as smc

# The emulated board has a 25 MHz clock, and executes one instruction per nanosecond.
INSTRUCTIONS_PER_TICK = 40


def format_statistics(counts) -> str:
    return f"median {np.median(counts):.3g}, maximum {np.max(counts):.3g}"


def print_step_costs(controller, y, r) -> None:
    """Replay the measurements y, one to a column, in single precision. r is constant or has such columns."""
    r = np.broadcast_to(np.reshape(r, (len(r), -1)), (len(r), y.shape[1]))
    table = ",\n".join("{" + ", ".join(map(repr, column.tolist())) + "}" for column in np.vstack([y, r]).T)
    sources = ["-DREAL=float", "-I.", HARNESS / "replay.c"]
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        smc.export_c(controller, directory, "law", "float")
        (directory / "samples.h").write_text(
            f"static const REAL samples[][{len(y) + len(r)}] = {{\n{table}\n}};\n"
        )
        run_command(directory, "cc", "-std=c99", "-O2", *sources, "law.c", "-lm", "-oreplay")
        times = np.min(
            [np.array(run_command(directory, "./replay").split(), float) for _ in range(5)], axis=0
        )
        print(f"  host, microseconds: {format_statistics(times / 1000)}")
        if shutil.which("arm-none-eabi-gcc") and shutil.which(BOARD[0]):
            print(f"  Cortex-M4 at -Os: {measure_cortex_footprint(directory)}")
            compiler = ["arm-none-eabi-gcc", *CORTEX_M4, "-O2"]
            run_command(directory, *compiler, *LINKER_FLAGS, *sources, "law.c", "-lm", "-oreplay.elf")
            ticks = np.array(
                run_command(directory, *BOARD, "replay.elf", "-icount", "shift=0").split(), float
            )
            print(f"  thousands of instructions: {format_statistics(INSTRUCTIONS_PER_TICK * ticks / 1000)}")


def main() -> None:
    windings = ct.ss([[-150, 940], [-940, -150]], 500 * np.eye(2), np.eye(2), 0)
    voltage_limit = smc.NormLimit(50)
    reversal = np.outer([0, 40], np.where(np.arange(401) < 200, 1, -1))
    for name, plant, time, dt, limits, r in (
        ("the README's servo, 100 rad", SERVO, 0.5, 0.002, 12, [100.0]),
        ("two currents at 20 kHz, a reachable target", windings, 0.004, 5e-5, voltage_limit, [0.0, 24.0]),
        ("two currents at 20 kHz, an unreachable target", windings, 0.004, 5e-5, voltage_limit, [0.0, 40.0]),
        ("the same, then reversed", windings, 0.004, 5e-5, voltage_limit, reversal),
    ):
        surface = smc.output_sliding_surface(plant, track=list(range(len(r))), settling_time=time)
        controller = smc.sliding_mode_controller(surface, dt, limits=limits, delay=1)
        print(name)
        timepts = dt * np.arange(round(5 * time / dt) + 1)
        print_step_costs(controller, smc.sampled_response(plant, controller, timepts, reference=r).y, r)

    problem, r = make_quadrotor()._replace(dt=0.002), [10.0, 0.0, 0.0, 0.0]
    plant = smc.Plant(problem.model, operating_point=problem.operating_point)
    controller = design_controller(problem)
    response = smc.sampled_response(plant, controller, 2 * problem.settling_time, reference=r)
    print("a quadrotor at 500 Hz, 10 m")
    print_step_costs(controller, response.y, r)


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    main()
