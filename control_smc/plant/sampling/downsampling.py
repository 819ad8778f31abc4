"""Downsampling of a discrete plant: its inputs are held for several samples, as with a frame skip."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import DesignError
from ...numerics.delta_operator import is_same_period
from ...type_aliases import Array

MAX_MULTIPLE = 100_000


def compute_period_ratio(dt: float, plant_dt: float) -> int:
    """Return ``dt / plant_dt``, or raise `DesignError` if that is not a positive integer."""
    if dt / plant_dt > MAX_MULTIPLE + 0.5:
        raise DesignError(
            f"dt is {dt:g}, which exceeds the limit of {MAX_MULTIPLE} samples of the plant's dt = "
            f"{plant_dt:g}; shorten dt, or pass the continuous model"
        )
    sample_count = round(dt / plant_dt)
    if not sample_count or not is_same_period(dt, sample_count * plant_dt):
        raise DesignError(
            f"dt is {dt:g}, but the plant is discrete with dt = {plant_dt:g}; use the plant's dt, or a "
            "whole multiple of it"
        )
    return sample_count


def downsample_matrices(A: Array, B: Array, sample_count: int) -> tuple[Array, Array]:
    """Return A and B for `sample_count` consecutive steps with a constant input."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        state_rows = np.linalg.matrix_power(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), sample_count)[
            :n
        ]
    if not np.isfinite(state_rows).all():
        raise DesignError(
            f"the plant's state transition matrix overflows double precision over {sample_count} samples; "
            "shorten dt"
        )
    return state_rows[:, :n], state_rows[:, n:]


@dataclass(frozen=True, eq=False)
class RepeatedUpdate:
    """An update function applied several times with a constant input."""

    update: Callable[[float, Array, Array], Array]
    sample_count: int
    period: float

    def __call__(self, t: float, x: Array, u: Array) -> Array:
        for sample in range(self.sample_count):
            x = self.update(t + sample * self.period, x, u.copy())
        return x
