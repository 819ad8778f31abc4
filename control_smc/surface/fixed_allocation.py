"""Fixed-ratio control allocation for nearly collinear actuators.

s has a row for each independent input, and the law drives every row at the rate beta. If two actuators have
nearly the same effect on the outputs, controlling their difference needs a very high gain for no benefit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from scipy import linalg

from ..numerics.delta_operator import DeltaSystem
from ..plant.scaling.scaled_plant import ScaledPlant, scale_plant
from ..type_aliases import Array
from .regulator import get_estimator_structure

# An input direction with a smaller relative singular value is not controlled independently.
MIN_SINGULAR_VALUE_RATIO = 0.03
MAX_SUBSET_COUNT = 4


@dataclass(frozen=True, eq=False)
class FixedAllocationPlant(ScaledPlant):
    """A plant scaled and decomposed for the virtual inputs v, where ``u = allocation @ v``."""

    full_plant: ScaledPlant
    allocation: Array  # In the user's units; each actuator appears in at most one column.

    @cached_property
    def minimal(self) -> DeltaSystem:
        model = self.system.project_states(self.decomposition.basis, self.decomposition.left)
        return model._replace(B=model.B @ self.directions @ self.directions.T)

    def with_frequency_scale(self, rate: float) -> ScaledPlant:
        return apply_allocation(self.full_plant, self.allocation, rate)


def apply_allocation(
    full_plant: ScaledPlant, allocation: Array, rate: float | None = None
) -> FixedAllocationPlant:
    plant = full_plant.plant
    reduced = scale_plant(
        replace(plant, B=plant.B @ allocation, D=plant.D @ allocation, disturbance_matrices=None),
        full_plant.tol,
    )
    reduced = reduced if rate is None else reduced.with_frequency_scale(rate)
    # In these units the actuators of a group have equal weights, and the directions are orthonormal.
    weights = np.sign(allocation) / np.sqrt(abs(np.sign(allocation)).sum(axis=0))
    inputs = np.where(
        allocation.any(axis=1), (allocation * reduced.units.inputs).sum(axis=1), full_plant.units.inputs
    )
    units = replace(
        reduced.units, inputs=abs(inputs / np.where(allocation.any(axis=1), weights.sum(axis=1), 1))
    )
    B = units.scale_input_columns(plant.B) / units.states[:, None] / units.derivative_scale
    overrides = {
        "system": reduced.system._replace(B=B),
        "D": reduced.D @ weights.T,
        "units": units,
        "decomposition": reduced.decomposition,
        "directions": weights @ reduced.directions,
    }
    inherited = {name: getattr(full_plant, name) for name in ScaledPlant.__dataclass_fields__}
    return FixedAllocationPlant(**inherited | overrides, full_plant=full_plant, allocation=allocation)


def list_allocations(scaled: ScaledPlant, tracked_count: int) -> list[Array]:
    """For redundant actuators, return the allocation that groups all of them, then subsets of them."""
    A, B, C, dt = scaled.minimal
    # A frequency within the loop's bandwidth.
    point = np.expm1(0.3 * np.exp(1.1j) * dt) / dt if dt else 0.3 * np.exp(1.1j)
    response = C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + scaled.D
    column_norms = linalg.norm(response, axis=0)
    response = response / np.where(column_norms > 0, column_norms, 1)
    singular_values = linalg.svdvals(response)
    # Without tracking, every observable constant disturbance must still be rejected.
    required_count = max(
        int((singular_values > MIN_SINGULAR_VALUE_RATIO * singular_values[0]).sum()),
        tracked_count or get_estimator_structure(scaled).disturbance_directions.shape[1],
    )
    if not 0 < required_count < scaled.directions.shape[1]:
        return []
    pivots = linalg.qr(response, mode="r", pivoting=True)[1][:required_count]
    correlation = (response.conj().T @ response[:, pivots]).real
    nearest = np.eye(required_count)[abs(correlation).argmax(axis=1)]
    input_scales = np.diag(scaled.units.inputs)
    subsets = islice(combinations(np.flatnonzero(column_norms), required_count), MAX_SUBSET_COUNT)
    return [
        input_scales @ (nearest * np.sign(correlation)),
        *(input_scales[:, list(subset)] for subset in subsets),
    ]
