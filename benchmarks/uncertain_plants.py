"""Seven uncertain plants, each with a sampling period and a settling time to meet.

The servo is Horowitz's, the two masses are Wie and Bernstein's (1992), the column is that of Skogestad,
Morari and Doyle (1988), and the belt drive is after Landau's flexible transmission (1995). The rest have
typical values.
"""

from collections.abc import Callable
from typing import NamedTuple

import control as ct
import numpy as np

import control_smc as smc


class TuningProblem(NamedTuple):
    plant: smc.UncertainPlant
    dt: float
    settling_time: float
    disk_margin: float = 0.3
    delay: int = 0

    @property
    def options(self) -> dict[str, object]:
        """The keyword arguments of `tune`, except ``settling_time``."""
        outputs = list(range(self.plant.to_ss().noutputs))
        return {"track": outputs, "delay": self.delay, "require": {"disk_margin": self.disk_margin}}


def make_stage(mass: float, output_scale: float) -> ct.TransferFunction:
    """Return the model from force to position, with a 10 ms actuator lag and viscous friction."""
    return ct.tf(output_scale, np.polymul([mass, 2, 0], [0.01, 1]))


def make_servo(gain: float, corner: float, output_scale: float) -> ct.TransferFunction:
    return ct.tf(output_scale * gain, [1 / corner, 1, 0])


def make_two_masses(stiffness: float, output_scale: float) -> ct.TransferFunction:
    """Return the model from the force on one unit mass to the position of the other."""
    return ct.tf(output_scale * stiffness, [1, 0, 2 * stiffness, 0, 0])


def make_converter(resistance: float, supply: float, output_scale: float) -> ct.TransferFunction:
    """Return the model of a buck converter, from duty cycle to load voltage."""
    coil, capacitor = np.array([100e-6, 0.05]), np.array([220e-6, 1 / resistance])
    return ct.tf(output_scale * supply, np.polyadd(np.polymul(coil, capacitor), [1]))


def make_furnace(gain: float, lag: float, dead_time: float, output_scale: float) -> smc.Plant:
    return smc.Plant(ct.tf(output_scale * gain, [lag, 1]), dead_time=dead_time, dt=1)


def make_column(dead_time: float, output_scale: float) -> smc.Plant:
    """Return the model from reflux and boil-up to the two purities, with time in minutes."""
    steady_gain = np.array([[0.878, -0.864], [1.082, -1.096]])
    lags = ct.ss(-np.eye(2) / 75, steady_gain / 75, output_scale * np.eye(2), 0)
    return smc.Plant(lags, dead_time=dead_time, dt=0.5, time_unit="min")


BELT_DRIVES = [  # These are the models at zero, half and full load.
    ct.tf([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642], 0.05),
    ct.tf([0.1027, 0.18123], [1, -1.99185, 2.20265, -1.84083, 0.89413], 0.05),
    ct.tf([0.06408, 0.10407], [1, -2.09679, 2.31962, -1.93353, 0.87129], 0.05),
]


def build_problems(output_scale: float = 1.0) -> dict[str, TuningProblem]:
    """Return the problems with every output multiplied by ``output_scale``, as in a change of units."""

    def build_plant(make_plant: Callable, ranges: dict, **options: object) -> smc.UncertainPlant:
        return smc.UncertainPlant(
            lambda **values: make_plant(**values, output_scale=output_scale), ranges, **options
        )

    converter = build_plant(make_converter, {"resistance": (1, 50), "supply": (15, 36)})
    furnace = build_plant(make_furnace, {"gain": (1.5, 2.5), "lag": (15, 25), "dead_time": (4, 7)})
    column = build_plant(make_column, {"dead_time": (0, 1)}, input_gain=(0.8, 1.2))
    belt_drive = smc.UncertainPlant([output_scale * model for model in BELT_DRIVES])
    return {
        "stage": TuningProblem(build_plant(make_stage, {"mass": (1, 9)}), 0.001, 0.8),
        "servo": TuningProblem(build_plant(make_servo, {"gain": (1, 10), "corner": (1, 10)}), 0.002, 2),
        "two masses": TuningProblem(build_plant(make_two_masses, {"stiffness": (0.5, 2)}), 0.1, 25),
        "converter": TuningProblem(converter, 1e-5, 0.001, delay=1),
        "furnace": TuningProblem(furnace, 1, 90),
        "column": TuningProblem(column, 0.5, 100, disk_margin=0.1),
        "belt drive": TuningProblem(belt_drive, 0.05, 2.5),
    }


PROBLEMS = build_problems()
