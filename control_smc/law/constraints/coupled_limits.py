"""Box limits with static anti-windup coupling, which prevents saturation lock-up.

Let saturation subtract d from the command. The steady-state input is then ``u = u* - R d``, for a matrix R.
With independent clipping, u* is the unique equilibrium if and only if R is a P-matrix, that is, if every
principal minor is positive. Otherwise the inputs can remain saturated indefinitely. Clipping them
sequentially, and passing each clipped amount to the later inputs, replaces R by ``R (I + coupling)``, which
is made triangular with a positive diagonal.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ...errors import warn
from ...type_aliases import Array
from ..box_saturation import Box
from ..element import Element, Region
from ..law import Law
from ..limits import Bounds, parse_bound
from ..loop import SampledPlant, close_loop, compute_spectral_radius

MAX_EXHAUSTIVE_INPUT_COUNT = 10  # Up to this input count, all principal minors are evaluated.


@dataclass(frozen=True, eq=False)
class CoupledBox(Element):
    """Sequential saturation: for i in ``order``, clip ``a[i] - coupling[i] @ clipped_amount``."""

    lower: Array
    upper: Array
    coupling: Array
    order: tuple[int, ...]

    C_FUNCTION = "apply_coupled_box"

    def _compute_coupled_demand(self, argument: Array) -> Array:
        demand = argument.copy()
        for i in self.order[:-1]:
            demand -= self.coupling[:, i] * (demand[i] - np.clip(demand[i], self.lower[i], self.upper[i]))
        return demand

    def apply(self, argument: Array, out: Array) -> None:
        Box(self.lower, self.upper).apply(self._compute_coupled_demand(argument), out)

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0 if region == "near" else 0.0

    def get_output_bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper


class CoupledLimits(Bounds):
    """``limits=CoupledLimits(lower, upper)`` are box limits that prevent saturation lock-up.

    Inputs with nearly parallel effects can remain saturated although the setpoint is feasible. These limits
    clip the inputs sequentially, so that later inputs compensate for earlier ones. If the loop cannot lock
    up, they equal ordinary box limits. Each bound is a scalar, or has one value per input.

    See Also
    --------
    NormLimit, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.CoupledLimits(-1, [1, 2])
    CoupledLimits([-1.0], [1.0, 2.0])
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(parse_bound(lower, "lower"), parse_bound(upper, "upper"))

    def __repr__(self) -> str:
        return f"CoupledLimits{super().__repr__()}"


def compute_saturation_gain(plant: SampledPlant, law: Law) -> Array:
    """Return the matrix R of a stable loop.

    The transfer function is evaluated at a real point just outside the unit circle and the plant's poles, so
    R is also defined for an integrating or unstable plant.
    """
    loop = close_loop(plant, law)
    command, order = loop.stage_slices[-1], len(loop.transition)
    A, demand = loop.compute_state_matrix(), loop.linearize(loop.stages[-1].rows)[0]
    point = max(compute_spectral_radius(plant.Phi), 1) ** 2 + 1e-3 * abs(1 - compute_spectral_radius(A))
    return np.eye(law.input_count) + demand @ np.linalg.solve(
        point * np.eye(order) - A, loop.transition[:, command]
    )


def can_lock_up(R: Array) -> bool:
    size = len(R)
    max_minor_size = size if size <= MAX_EXHAUSTIVE_INPUT_COUNT else 2
    minors = (
        np.linalg.det(R[np.ix_(rows, rows)])
        for k in range(1, max_minor_size + 1)
        for rows in combinations(range(size), k)
    )
    return bool(np.linalg.det(R) > 0) and any(minor < 0 for minor in minors)


def design_coupled_box(box: Box, R: Array) -> CoupledBox | None:
    """Return the sequential saturation that makes R triangular, or None if no order gives a positive
    diagonal.
    """
    remaining, mixing = list(range(len(R))), np.eye(len(R))
    order: list[int] = []
    while remaining:
        mixed = R @ mixing
        last = max(remaining, key=lambda index: mixed[index, index])
        if mixed[last, last] <= 0:
            return None
        remaining.remove(last)
        order.insert(0, last)
        mixing[:, remaining] -= np.outer(mixing[:, last], mixed[last, remaining] / mixed[last, last])
    return CoupledBox(box.lower, box.upper, mixing - np.eye(len(R)), tuple(order))


def with_lockup_protection(plant: SampledPlant, law: Law, couple: bool = False) -> Law:
    """Return `law` with coupled box limits if it can lock up and coupling is enabled; otherwise warn of
    lock-up.
    """
    box = law.limit_element
    if not isinstance(box, Box) or not law.is_limited or law.input_count < 2 or "near" not in law.regions:
        return law
    with np.errstate(all="ignore"), suppress(linalg.LinAlgError):
        R = compute_saturation_gain(plant, law)
        if np.isfinite(R).all() and can_lock_up(R):
            problem = (
                "the inputs can hold each other on their limits (saturation lock-up) at a feasible setpoint"
            )
            if not couple and not isinstance(law.limits, CoupledLimits):
                warn(f"{problem}; limits=CoupledLimits(lower, upper) prevents that")
            elif (coupled := design_coupled_box(box, R)) is not None:
                return law.with_limit(coupled)
            else:
                warn(
                    f"{problem}, and no coupling of the limits prevents it; increase settling_time, or "
                    "remove outputs from track"
                )
    return law
