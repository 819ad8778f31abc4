"""The five scenarios of the study."""

from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np

from control_smc import examples


@dataclass(frozen=True, eq=False)
class StudyScenario:
    plant: ct.StateSpace
    dt: float
    disturbance: np.ndarray  # It is held over each of 3000 samples, and starts after the first third.
    noise_level: float
    peak_effort: float  # Every family has this bound on the peak of u.

    @cached_property
    def time(self) -> np.ndarray:
        return self.dt * np.arange(self.disturbance.shape[1])

    @property
    def signals(self) -> dict[str, object]:
        """The arguments that tune and monte_carlo share."""
        window = (self.time[len(self.time) // 3], np.inf)
        return {"disturbance": self.disturbance, "noise_level": self.noise_level, "window": window}


def _build_step_and_sine(*amplitudes: float, period: int) -> np.ndarray:
    k = np.arange(3000)
    return np.outer(amplitudes, (k >= 1000) * (1 + 0.5 * np.sin(2 * np.pi * (k - 1000) / period)))


SCENARIOS = {
    "aircraft": StudyScenario(
        examples.aircraft(),
        0.01,
        examples.aircraft_disturbance(0.01 * np.arange(3000)),
        0.005,
        3,
    ),
    "tank, minimum phase": StudyScenario(
        examples.quadruple_tank(), 1, _build_step_and_sine(0.5, -0.3, period=400), 0.01, 2
    ),
    "tank, non-minimum phase": StudyScenario(
        examples.quadruple_tank(False), 1, _build_step_and_sine(0.5, -0.3, period=800), 0.01, 2
    ),
    "cart and pendulum": StudyScenario(
        examples.cart_pendulum(), 0.005, _build_step_and_sine(2, period=600), 0.0005, 15
    ),
    "two-mass drive": StudyScenario(
        examples.two_mass_drive(), 0.001, _build_step_and_sine(1, period=500), 0.01, 5
    ),
}
