"""Projection of a desired step onto the admissible set: a warm-started QP with bounded work per sample.

The solver is the dual active-set method of Goldfarb and Idnani (1983). Starting from the desired step, it
activates one violated constraint at a time. A norm constraint is activated as a tangent plane, as in Kelley's
cutting-plane method (1960).

Most of the work is the scan of the table for the most violated constraint. The constraints that were active
at the previous sample are therefore tried first, and the number of scans is limited. A ratio test then scales
the step until it is admissible, so an unfinished solve only delays the reference, and the next sample
continues it.

Constraints that are already violated may be required to recover. If that is infeasible, the QP is solved
again with no violation allowed to grow, which a zero step satisfies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....type_aliases import Array
from ...element import Element, Region
from .ratio_test import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE, RatioTest

# A row is linearly dependent on the active rows if the sine of its angle to their span is smaller.
DEPENDENCE_TOLERANCE = 1e-5
# Gram-Schmidt is repeated if it reduces the squared norm by this factor. The C has the same literal.
CANCELLATION_FACTOR = 1000
NORM_TOLERANCE = 1e-6  # A squared norm that exceeds its bound by less needs no further tangent plane.
MAX_VIOLATION = 1e-3  # Fraction of a limit by which the step of an unfinished solve may exceed it.
SCANS_PER_VARIABLE = 4  # This many scans suffice for a solve without a warm start.


class ScalarConstraints(NamedTuple):
    """``lower <= table @ z + effect @ step <= upper``."""

    table: Array
    effect: Array
    lower: Array
    upper: Array
    recovery_fraction: Array | float = 0.0  # The fraction of each violation that the step must remove.


class NormConstraints(NamedTuple):
    """``|table[j] @ z + effect[j] @ step - center[j]| <= radius[j]`` for each j."""

    table: Array
    effect: Array
    center: Array
    radius: Array
    recovery_fraction: Array | float = 0.0


class _ActiveSet:
    """The iterate of the dual method, with ``normals = R' basis`` and ``normals @ step = bounds``."""

    def __init__(self, desired: Array) -> None:
        self.step = desired.copy()
        self.identities: list[Array] = []
        self.normals, self.basis = np.zeros((2, len(desired) + 1, len(desired)))
        self.bounds, self.multipliers = np.zeros((2, len(desired) + 1))
        self.R = np.eye(len(desired) + 1)

    def activate(self, identity: Array, normal: Array, bound: float) -> bool:
        """Move the step onto ``normal @ step <= bound``, and return whether that is feasible."""
        count = factored = len(self.identities)
        self.normals[count], self.bounds[count], self.multipliers[count] = normal, bound, 0
        while True:
            for index in range(factored, count + 1):
                self._orthogonalize(index)
            primal, dual = self.basis[count], np.linalg.solve(self.R[:count, :count], self.R[:count, count])
            is_independent = count < len(self.step) and (
                primal @ primal > DEPENDENCE_TOLERANCE**2 * (normal @ normal)
            )
            t = (normal @ self.step - bound) / (primal @ primal) if is_independent else np.inf
            dropped = None
            for index in reversed(range(count)):
                if dual[index] > 0 and self.multipliers[index] < t * dual[index]:
                    t, dropped = self.multipliers[index] / dual[index], index
            if np.isinf(t):
                return False
            if is_independent:
                self.step -= t * primal
            self.multipliers[: count + 1] -= t * np.append(dual, -1)
            if dropped is None:
                self.identities.append(identity)
                return True
            for array in (self.normals, self.bounds, self.multipliers):
                array[dropped:count] = array[dropped + 1 : count + 1]
            del self.identities[dropped]
            count, factored = count - 1, dropped

    def refine_step(self) -> None:
        """Return the step to the active bounds, from which rounding has moved it."""
        for index, direction in enumerate(self.basis[: len(self.identities)]):
            error = self.normals[index] @ self.step - self.bounds[index]
            self.step -= error / (direction @ direction) * direction

    def _orthogonalize(self, index: int) -> None:
        vector = self.basis[index]
        vector[:], self.R[:index, index] = self.normals[index], 0
        for _ in range(2):
            previous = vector @ vector
            for row, direction in enumerate(self.basis[:index]):
                coefficient = direction @ vector / (direction @ direction)
                vector -= coefficient * direction
                self.R[row, index] += coefficient
            if CANCELLATION_FACTOR * (vector @ vector) > previous:
                break


@dataclass(frozen=True, eq=False, kw_only=True)
class ActiveSetProjection(Element):
    """Map ``[z; desired; memory]`` to ``[step; memory]``, where the step projects ``desired + offset``.

    The rows of `table` and `effect` are those of the norm constraints, `dimension` each, and then those of
    the scalar constraints. Each slot of the memory identifies a constraint by its index, counted from 1 and
    negative for a lower bound, followed by the unit normal of a norm constraint's tangent plane.
    """

    table: Array
    effect: Array
    center: Array
    radius: Array
    lower: Array
    upper: Array
    recovery_fraction: Array
    offset: Array
    peak_effect: Array  # The largest magnitude in each column of `effect`.
    norm_count: int
    dimension: int
    scalar_count: int
    column_count: int
    width: int
    slot_count: int
    max_scans: int

    C_FUNCTION = "apply_active_set_projection"
    # The C function takes these constants as parameters.
    absolute_tolerance = ABSOLUTE_TOLERANCE
    relative_tolerance = RELATIVE_TOLERANCE
    norm_tolerance = NORM_TOLERANCE
    dependence_tolerance = DEPENDENCE_TOLERANCE
    max_violation = MAX_VIOLATION

    def apply(self, argument: Array, out: Array) -> None:
        z, desired, memory = np.split(argument, [self.column_count, self.column_count + self.width])
        vectors, values = self._split_rows(self.table @ z)
        vectors = vectors - self.center
        slots = memory.reshape(self.slot_count, 1 + self.dimension)
        result = np.zeros(len(out))
        for recovery_fraction in (self.recovery_fraction, 0 * self.recovery_fraction):
            solution = self._solve(desired + self.offset, slots, vectors, values, recovery_fraction)
            if solution is not None:
                step, identities = solution
                fraction = self._compute_step_fraction(step, vectors, values)
                solved = np.concatenate([fraction * step, *identities[: self.slot_count]])
                result[: len(solved)] = solved
                break
        out[:] = result

    def _split_rows(self, rows: Array) -> tuple[Array, Array]:
        """Return the rows of the norm constraints, one group per constraint, and the scalar rows."""
        grouped, scalar = np.split(rows, [self.norm_count * self.dimension])
        return grouped.reshape(self.norm_count, self.dimension, *rows.shape[1:]), scalar

    def _compute_tolerance(self, step: Array) -> float:
        return ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * float(self.peak_effect @ abs(step))

    def _solve(
        self, desired: Array, slots: Array, vectors: Array, values: Array, recovery_fraction: Array
    ) -> tuple[Array, list[Array]] | None:
        """Return the last iterate and the constraints to remember, or None if the QP is infeasible."""
        norm_recovery, scalar_recovery = np.split(recovery_fraction, [self.norm_count])
        norms = np.linalg.norm(vectors, axis=1)
        reach = np.where(norms > self.radius, norms - norm_recovery * (norms - self.radius), self.radius)
        below, above = self.lower - values, self.upper - values
        below[below > 0] *= scalar_recovery[below > 0]
        above[above < 0] *= scalar_recovery[above < 0]
        norm_effect, scalar_effect = self._split_rows(self.effect)
        active = _ActiveSet(desired)

        def enforce_constraint(identity: Array) -> bool:
            index, direction = int(abs(identity[0]) - 0.5), identity[1:]
            if index < self.norm_count:
                normal, bound = direction @ norm_effect[index], reach[index] - direction @ vectors[index]
            else:
                row = index - self.norm_count
                normal, bound = (
                    np.sign(identity[0]) * scalar_effect[row],
                    above[row] if identity[0] > 0 else -below[row],
                )
            return not normal @ active.step > bound + ABSOLUTE_TOLERANCE or active.activate(
                identity, normal, bound
            )

        for identity in slots:
            is_valid = 0.5 < abs(identity[0]) < self.norm_count + self.scalar_count + 0.5
            if is_valid and not enforce_constraint(identity):
                return None
        for scan_count in range(1, self.max_scans + 1):
            active.refine_step()
            ends, change = vectors + norm_effect @ active.step, scalar_effect @ active.step
            violations = np.r_[
                (ends**2).sum(axis=1) - reach**2 - NORM_TOLERANCE, np.maximum(change - above, below - change)
            ]
            index = int(violations.argmax())
            if not violations[index] > self._compute_tolerance(active.step):
                break
            if index < self.norm_count:
                identity = np.r_[index + 1, ends[index] / np.linalg.norm(ends[index])]
            else:
                side = 1 if change[index - self.norm_count] > above[index - self.norm_count] else -1
                identity = np.r_[side * (index + 1), np.zeros(self.dimension)]
            if scan_count == self.max_scans:
                return active.step, [*active.identities, identity]
            if not enforce_constraint(identity):
                return None
        return active.step, active.identities

    def _compute_step_fraction(self, step: Array, vectors: Array, values: Array) -> float:
        """Return the largest fraction of `step` that increases no violation beyond `MAX_VIOLATION`."""
        vector_changes, changes = self._split_rows(self.effect @ step)
        tolerance, fraction = self._compute_tolerance(step), 1.0
        for vector, change, limit in zip(vectors, vector_changes, self.radius + MAX_VIOLATION, strict=True):
            start, end = vector @ vector, ((vector + fraction * change) ** 2).sum()
            slack = ABSOLUTE_TOLERANCE + max(limit**2 - start, 0)
            if end > start + slack + 2 * tolerance * fraction:
                slope, curvature = vector @ change - tolerance, change @ change
                root = np.sqrt(slope**2 + curvature * slack)
                fraction = slack / (root + slope) if slope > 0 else (root - slope) / curvature
        distances = np.where(changes > 0, self.upper - values, values - self.lower)
        slacks = ABSOLUTE_TOLERANCE + np.maximum(distances + MAX_VIOLATION, 0)
        required = abs(changes) - 2 * tolerance
        is_binding = required > slacks
        return float((slacks[is_binding] / required[is_binding]).min(initial=fraction))

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        """Return the Jacobian with no active constraint, where the step is the desired one."""
        jacobian = np.zeros((size - self.column_count, size))
        jacobian[: self.width] = np.eye(self.width, size, k=self.column_count)
        return jacobian


def build_projection(
    scalars: ScalarConstraints,
    norms: NormConstraints | None = None,
    *,
    offset: Array | None = None,
    max_scans: int | None = None,
) -> tuple[Element, int]:
    """Return the projection element, and the length of the memory that it reads and writes.

    With `max_scans`, a solve is warm-started and may span several samples. By default it takes one sample.
    """
    (scalar_count, column_count), width = scalars.table.shape, scalars.effect.shape[1]
    offset = np.zeros(width) if offset is None else offset
    if norms is None:
        if width == 1:  # The ratio test gives the same result with less code.
            bounds = scalars.table, scalars.lower, scalars.upper
            return RatioTest(*bounds, scalar_count, column_count, scalars.effect, offset, width), 0
        norms = NormConstraints(
            np.zeros((0, 0, column_count)), np.zeros((0, 0, width)), np.zeros((0, 0)), np.zeros(0)
        )
    norm_count, dimension = norms.center.shape
    effect = np.vstack([*norms.effect, scalars.effect])
    slot_count = 0 if max_scans is None else width + 1
    element = ActiveSetProjection(
        table=np.vstack([*norms.table, scalars.table]),
        effect=effect,
        center=norms.center,
        radius=norms.radius,
        lower=scalars.lower,
        upper=scalars.upper,
        recovery_fraction=np.r_[
            np.broadcast_to(norms.recovery_fraction, norm_count),
            np.broadcast_to(scalars.recovery_fraction, scalar_count),
        ],
        offset=offset,
        peak_effect=abs(effect).max(axis=0),
        norm_count=norm_count,
        dimension=dimension,
        scalar_count=scalar_count,
        column_count=column_count,
        width=width,
        slot_count=slot_count,
        max_scans=max_scans or SCANS_PER_VARIABLE * (width + 1),
    )
    return element, slot_count * (1 + dimension)
