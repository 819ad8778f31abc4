"""The delta operator, which unifies continuous and discrete time (Middleton and Goodwin, 1990).

A discrete system is kept in delta form, ``(x+ - x) / dt = A x + B u``. It becomes the continuous form at
``dt = 0``, so zeros, canonical forms and pole placement need no second version.
"""

from typing import NamedTuple

import numpy as np

from ..type_aliases import Array


class DeltaSystem(NamedTuple):
    """A strictly proper system in delta form."""

    A: Array
    B: Array
    C: Array
    dt: float

    def get_dual_system(self) -> DeltaSystem:
        return DeltaSystem(self.A.T, self.C.T, self.B.T, self.dt)

    def project_states(self, basis: Array, left: Array | None = None) -> DeltaSystem:
        """Return the system in the coordinates ``left @ x``. Without `left`, `basis` must be orthonormal."""
        left = basis.T if left is None else left
        return DeltaSystem(left @ self.A @ basis, left @ self.B, self.C @ basis, self.dt)

    def shift_spectrum(self, rate: float) -> DeltaSystem:
        """Return the system whose modes all decay more slowly by ``rate``."""
        growth = np.exp(rate * self.dt)
        offset = np.expm1(rate * self.dt) / self.dt if self.dt else rate
        return self._replace(A=growth * self.A + offset * np.eye(len(self.A)), B=growth * self.B)


def convert_to_delta_form(A: Array, B: Array, C: Array, dt: float) -> DeltaSystem:
    return DeltaSystem((A - np.eye(len(A))) / dt, B / dt, C, dt) if dt else DeltaSystem(A, B, C, 0.0)


def convert_to_continuous_poles(poles: Array, dt: float) -> Array:
    """Return the s-plane poles that have the same response at the sampling instants."""
    if not dt:
        return poles
    z = 1 + dt * poles.astype(complex)
    return np.log(np.where(abs(z) < 1e-12, 1e-12, z)) / dt


def compute_slowest_decay_rate(poles: Array, dt: float) -> float:
    """Return the decay rate of the slowest mode, which is negative if a mode grows."""
    return -float(convert_to_continuous_poles(poles, dt).real.max(initial=-np.inf))


def select_unstable_poles(poles: Array, dt: float) -> Array:
    """Return the poles of a scaled system that do not decay by more than rounding could explain."""
    margin = 1e-9 + 1e-14 * abs(poles).max(initial=0)
    return poles[convert_to_continuous_poles(poles, dt).real > -margin]


def is_same_period(first: float, second: float) -> bool:
    """Return whether two periods are equal to within single-precision rounding."""
    return abs(first - second) <= 1e-7 * abs(second)
