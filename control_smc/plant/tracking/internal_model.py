"""The internal model, with which the tracked outputs follow and reject a class of signals exactly."""

from dataclasses import dataclass

import numpy as np

from ...errors import DesignError
from ...formatting import round_up
from ...numerics.block_matrices import build_block_diagonal
from ...numerics.delta_operator import DeltaSystem
from ...numerics.discretization import compute_hold_moments
from ...type_aliases import Array

MAX_FREQUENCIES = 50


@dataclass(frozen=True)
class Tracking:
    """For each tracked output, ``z' = S z + g (y - r)``, where S has its poles at the frequencies.

    The default is one integrator. z contains the first state of every output, then the second, and so on.
    """

    outputs: tuple[int, ...] = ()
    # In rad/s and ascending. Each repetition of a frequency multiplies its signal by t.
    frequencies: tuple[float, ...] = (0.0,)

    @property
    def is_integrator_only(self) -> bool:
        return self.frequencies == (0.0,)

    @property
    def integration_depths(self) -> list[int]:
        """For each state of one output, the number of integrations between ``y - r`` and the state."""
        depths = []
        for index, frequency in enumerate(self.frequencies):
            depths += [self.frequencies[: index + 1].count(frequency)] * (2 if frequency else 1)
        return depths

    @property
    def state_count(self) -> int:
        return len(self.outputs) * len(self.integration_depths)

    def build_generator(self, rate: float) -> tuple[Array, Array]:
        """Return S and g for one output, with time in units of ``1 / rate``."""
        depths = self.integration_depths
        S, g, offset = np.zeros((len(depths), len(depths))), np.zeros((len(depths), 1)), 0
        for frequency in self.frequencies:
            width = 2 if frequency else 1
            block = slice(offset, offset + width)
            if frequency:
                S[block, block] = np.array([[0, -frequency], [frequency, 0]]) / rate
            if depths[offset] == 1:
                g[offset] = 1
            else:
                S[block, offset - width : offset] = np.eye(width)
            offset += width
        return S, g

    def build_matrices(self, rate: float, period: float) -> tuple[Array, Array]:
        """Return Az and Bz for all tracked outputs, in delta form at the scaled sampling period `period`."""
        if not self.outputs:
            return np.zeros((0, 0)), np.zeros((0, 0))
        S, g = self.build_generator(rate)
        if period and S.any():
            mean_transition = compute_hold_moments(S, np.eye(len(S)), period, 1)[1][0] / period
            S, g = mean_transition @ S, mean_transition @ g
        if len(self.outputs) == 1:  # Tuning calls this thousands of times, and np.kron is slow.
            return S, g
        identity = np.eye(len(self.outputs))
        return np.kron(S, identity), np.kron(g, identity)

    def augment_system(
        self, system: DeltaSystem, rate: float, C: Array, D: Array | None = None
    ) -> DeltaSystem:
        """Return `system` with z as additional states and outputs, for the plant outputs ``C x + D u``."""
        Az, Bz = self.build_matrices(rate, system.dt)
        rows = list(self.outputs)
        Bz_feedthrough = np.zeros((self.state_count, system.B.shape[1])) if D is None else Bz @ D[rows]
        A = build_block_diagonal(system.A, Az)
        A[len(system.A) :, : len(system.A)] = Bz @ C[rows]
        return DeltaSystem(
            A,
            np.vstack([system.B, Bz_feedthrough]),
            build_block_diagonal(system.C, np.eye(self.state_count)),
            system.dt,
        )

    def check_period(self, dt: float) -> None:
        max_frequency = self.frequencies[-1]
        if max_frequency * dt >= np.pi:
            raise DesignError(
                f"frequencies contains {max_frequency:g}, which is not below the Nyquist frequency for dt = "
                f"{dt:g}; shorten dt to {round_up(0.5 / max_frequency):g} or less"
            )
