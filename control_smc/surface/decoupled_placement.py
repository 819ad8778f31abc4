"""Decoupled pole placement, for a plant in which each group of inputs drives its own subsystem (axis)."""

from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np
from scipy import linalg

from ..numerics.delta_operator import DeltaSystem
from ..type_aliases import Array
from .canonical_form import SlidingMotion, compute_canonical_form, compute_markov_rank
from .placement import generate_state_feedbacks, has_poles
from .request import SurfaceRequest

COUPLING_TOLERANCE = 1e-4  # A smaller scaled coupling does not join two axes.
MAX_PARTITION_COUNT = 200


def place_decoupled_poles(request: SurfaceRequest, C: Array) -> Array | None:
    """Return a decoupled surface on ``[x; z]`` with about the requested poles; None for a single axis.

    ``C`` holds the outputs available to the surface. The partition of the poles with minimum gain is used.
    """
    scaled, poles = request.scaled, request.poles
    if poles is None or scaled.directions.shape[1] < 2 or len(poles) > 40:
        return None
    D = scaled.D @ scaled.directions
    system = request.append_internal_model(scaled.independent._replace(C=C), scaled.system.C, D)
    axes = _find_axes(system, scaled.tol)
    if not axes or sum(len(motion.minimal.A) for *_, motion in axes) != len(poles):
        return None
    groups = [(pole,) if pole.imag == 0 else (pole, pole.conjugate()) for pole in poles if pole.imag >= 0]

    @cache
    def compute_axis_gain(axis: int, group_indices: tuple[int, ...]) -> Array | None:
        A, B, _, dt = axes[axis][3].minimal
        if not group_indices:
            return np.zeros((B.shape[1], 0))
        axis_poles = np.array([pole for index in group_indices for pole in groups[index]])
        gains = [
            K
            for K in generate_state_feedbacks(A, B, axis_poles)
            if has_poles(DeltaSystem(A, B, np.eye(len(A)), dt), K, axis_poles)
        ]
        return min(gains, key=linalg.norm, default=None)

    best, min_cost = None, np.inf
    counts = [len(motion.minimal.A) for *_, motion in axes]
    for partition in islice(
        _generate_partitions([len(group) for group in groups], counts), MAX_PARTITION_COUNT
    ):
        S, cost = np.zeros(system.B.shape[::-1]), 0.0
        for axis, (group_indices, (states, inputs, axis_outputs, motion)) in enumerate(
            zip(partition, axes, strict=True)
        ):
            K = compute_axis_gain(axis, group_indices)
            if K is None:
                break
            rows = motion.input_map @ (motion.U @ axis_outputs + K @ motion.basis.T @ motion.M)
            S[np.ix_(inputs, states)], cost = rows, cost + np.log1p(linalg.norm(K))
        else:
            if cost < min_cost - 1e-6:
                best, min_cost = S, cost
    return best


def _find_axes(system: DeltaSystem, tol: float) -> list[tuple[Array, Array, Array, SlidingMotion]]:
    """Return the states, inputs, outputs and sliding motion of each axis. Axes may form a cascade."""
    A, B, C = (abs(matrix) > COUPLING_TOLERANCE * min(abs(matrix).max(), 1) for matrix in system[:3])
    reached = B
    while ((expanded := reached | (A @ reached)) != reached).any():
        reached = expanded
    # Each row is a set of inputs that drives some state.
    sources = np.unique(reached[reached.any(axis=1)], axis=0)
    axes = []
    for source in sources:
        upstream = [other for other in sources if (other <= source).all() and (other != source).any()]
        inputs = np.flatnonzero(source & ~np.any([*upstream, 0 * source], axis=0))
        states = np.flatnonzero((reached == source).all(axis=1))
        axis_outputs = system.C[np.ix_(((C @ reached) == source).all(axis=1), states)]
        subsystem = DeltaSystem(
            system.A[np.ix_(states, states)], system.B[np.ix_(states, inputs)], axis_outputs, system.dt
        )
        if (
            not len(inputs)
            or len(axis_outputs) < len(inputs)
            or compute_markov_rank(subsystem, tol) < len(inputs)
        ):
            return []
        axes.append((states, inputs, axis_outputs, compute_canonical_form(subsystem, tol)))
    if len(axes) < 2 or sum(len(inputs) for _, inputs, *_ in axes) != B.shape[1]:
        return []
    return axes


def _generate_partitions(
    sizes: list[int], counts: list[int], first: int = 0
) -> Iterator[list[tuple[int, ...]]]:
    """Yield assignments of pole groups (real poles and pairs) of ``sizes`` to axes of ``counts`` poles."""
    if first == len(sizes):
        yield [() for _ in counts]
    elif sizes[first:].count(1) >= sum(count % 2 for count in counts):
        for axis in np.argsort(counts, kind="stable")[::-1]:
            if counts[axis] >= sizes[first]:
                remaining_counts = [
                    count - sizes[first] * (index == axis) for index, count in enumerate(counts)
                ]
                for partition in _generate_partitions(sizes, remaining_counts, first + 1):
                    partition[axis] = (first, *partition[axis])
                    yield partition
