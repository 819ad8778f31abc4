"""The time of one call of a stepper, with and without the compiled engine.

``python benchmarks/stepper.py CHECKOUT`` also compares it with the version of the project in that directory.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from plants import SERVO
from timing import measure_seconds

import control_smc as smc

CALL_COUNT = 1000


def build_cases() -> dict[str, tuple]:
    """Return the controller, r and the keyword arguments of each case."""
    paper = smc.SlidingSurface(smc.examples.aircraft(), smc.examples.AIRCRAFT_H)
    servo = smc.output_sliding_surface(SERVO, track=[0], settling_time=0.5)
    governed = smc.sliding_mode_controller(servo, 0.002, limits=12)
    super_twisting = smc.sliding_mode_controller(paper, 0.01, reaching=smc.SuperTwisting(3, 4))
    return {
        "MM1": (smc.sliding_mode_controller(paper, 0.01, beta=3), None, {}),
        "SuperTwisting": (super_twisting, None, {}),
        "governed servo, at setpoint": (governed, 0.0, {}),
        "governed servo, far from r": (governed, 1000.0, {}),
        "the same, with applied": (governed, 1000.0, {"applied": [12.0]}),
    }


def measure_call_time(controller: smc.SlidingModeController, r: float | None, options: dict) -> float:
    step, y = controller.stepper(), np.zeros(3)
    return measure_seconds(lambda: [step(y, r, **options) for _ in range(CALL_COUNT)], 5) / CALL_COUNT


def measure_in_subprocess(**environment: str) -> dict[str, float]:
    command = [sys.executable, __file__, "--measure"]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps({name: measure_call_time(*case) for name, case in build_cases().items()}))
    else:
        baselines = {"the Python step": measure_in_subprocess(CONTROL_SMC_ENGINE="python")}
        for checkout in sys.argv[1:]:
            baselines[checkout] = measure_in_subprocess(PYTHONPATH=str(Path(checkout).resolve()))
        for name, seconds in measure_in_subprocess().items():
            ratios = ", ".join(f"{times[name] / seconds:.1f} x {label}" for label, times in baselines.items())
            print(f"{name:28} {1e6 * seconds:4.1f} us: {ratios}")
