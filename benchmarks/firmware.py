"""The exported C: its step time relative to the stepper, and its size and self-test on a Cortex-M4.

The second part requires Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm, or
equivalents.
"""

import re
import shutil
import subprocess
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
from plants import SERVO

import control_smc as smc

HARNESS = Path(__file__).parent / "harness"
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-std=c99"]
LINKER_FLAGS = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", HARNESS / "vectors.c"]
BOARD = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-kernel"]


def build_controllers() -> dict[str, smc.SlidingModeController]:
    aircraft, tanks = smc.examples.aircraft(), smc.examples.quadruple_tank()
    paper = smc.output_sliding_surface(aircraft, poles=[-2])
    tracking = smc.output_sliding_surface(aircraft, track=["bank_angle"], settling_time=2)
    slow = smc.output_sliding_surface(tanks, track=[0, 1], settling_time=40)
    build = smc.sliding_mode_controller
    servo = smc.output_sliding_surface(SERVO, track=[0], settling_time=0.5)
    return {
        "aircraft, MM1": build(paper, 0.01, beta=3),
        "aircraft, super-twisting": build(paper, 0.01, reaching=smc.SuperTwisting(3, 4)),
        "aircraft, noise band": build(paper, 0.01, beta=3, noise_level=0.005),
        "aircraft, tracking, limits, delay": build(tracking, 0.01, limits=2.5, delay=1),
        "servo, governor and delay": build(servo, 0.002, limits=12, delay=1),
        "tanks at 10 kHz": build(slow, 1e-4),
    }


def run_command(directory: Path, *command: object) -> str:
    result = subprocess.run(
        list(map(str, command)),
        cwd=directory,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    if result.returncode:
        raise SystemExit(
            f"{command[0]} failed with status {result.returncode}:\n{result.stdout}{result.stderr}"
        )
    return result.stdout


def time_stepper(controller: smc.SlidingModeController) -> float:
    step, outputs = controller.stepper(), controller.surface.plant.noutputs
    measurements = np.random.default_rng(0).uniform(-0.01, 0.01, (2000, outputs))
    # This is processor time, as in the C harness.
    runs = timeit.repeat(lambda: [step(y) for y in measurements], timer=time.process_time, repeat=3, number=1)
    return min(runs) / len(measurements)


def time_compiled_step(directory: Path, dtype: str) -> float:
    run_command(
        directory,
        "cc",
        "-std=c99",
        "-O2",
        f"-DREAL={dtype}",
        "-I.",
        HARNESS / "clock.c",
        "law.c",
        "-lm",
        "-oclock",
    )
    return min(float(run_command(directory, "./clock")) for _ in range(3))


def measure_cortex_footprint(directory: Path) -> str:
    """Run the self-test on the emulator and return the memory use. Flash excludes the C library."""
    compiler = ["arm-none-eabi-gcc", *CORTEX_M4, "-Os"]
    run_command(directory, *compiler, "-fstack-usage", "-c", "law.c")
    (directory / "state.c").write_text('#include "law.h"\nlaw_state state;\n')
    run_command(directory, *compiler, "-c", "state.c")
    code, state = (
        run_command(directory, "arm-none-eabi-size", name).split()[6:9] for name in ("law.o", "state.o")
    )
    # This upper bound assumes that all calls are nested.
    stack = sum(map(int, re.findall(r"\t(\d+)\t", (directory / "law.su").read_text())))

    run_command(directory, *compiler, *LINKER_FLAGS, "law.o", "law_test.c", "-lm", "-otest.elf")
    run_command(directory, *BOARD, "test.elf")
    return f"flash {int(code[0]) + int(code[1])} B, state {state[2]} B, stack {stack} B, self-test passed"


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    if not shutil.which("cc"):
        raise SystemExit("no C compiler was found; install one as cc")
    emulated = shutil.which("arm-none-eabi-gcc") and shutil.which(BOARD[0])
    for name, controller in build_controllers().items():
        python_seconds = time_stepper(controller)
        for dtype in ("float", "double"):
            with tempfile.TemporaryDirectory() as directory:
                smc.export_c(controller, directory, "law", dtype)
                c_seconds = time_compiled_step(Path(directory), dtype)
                target = measure_cortex_footprint(Path(directory)) if emulated else "no Cortex-M4 tools"
            speed = f"{1e9 * c_seconds:4.0f} ns, {python_seconds / c_seconds:4.0f} x the stepper"
            print(f"{name:34} {dtype:6} {speed}; {target}")
