"""A linear recursion with static nonlinearities: the common form of a law and a closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..type_aliases import Array
from .element import Region, Stage, compute_stage_slices


@dataclass(frozen=True, eq=False)
class Recursion:
    """``z+ = transition @ [z; v; d]``, where d is the input and v holds the stages' signals.

    Each stage reads z, d and the stages before it. The last stage saturates the command.
    """

    transition: Array
    stages: tuple[Stage, ...]

    @cached_property
    def stage_slices(self) -> list[slice]:
        return compute_stage_slices(self.stages, len(self.transition))

    def compute_affine_gains(self, affine_maps: Sequence[tuple[Array, Array]], rows: Array) -> Array:
        """Return `rows` as gains on ``[z; d; 1]``, with each stage replaced by its (matrix, offset)."""
        order, end = len(self.transition), self.stage_slices[-1].stop
        v = np.zeros((end - order, rows.shape[1] - end + order + 1))

        def eliminate_stages(rows: Array) -> Array:
            gains = rows[:, order:end] @ v
            gains[:, :order] += rows[:, :order]
            gains[:, order:-1] += rows[:, end:]
            return gains

        for stage, stage_slice, (matrix, offset) in zip(
            self.stages, compute_stage_slices(self.stages, 0), affine_maps, strict=True
        ):
            v[stage_slice] = matrix @ eliminate_stages(stage.rows)
            v[stage_slice, -1] += offset
        return eliminate_stages(rows)

    def linearize(self, rows: Array, region: Region = "near", command: float = 1.0) -> tuple[Array, Array]:
        """Return the gains from z and d to `rows`, with the saturation replaced by the gain `command`."""
        matrices = [
            element.compute_jacobian("near" if constraint else region, len(stage_rows))
            for stage_rows, element, constraint in self.stages[:-1]
        ]
        matrices.append(command * np.eye(len(self.stages[-1].rows)))
        affine_maps = [(matrix, np.zeros(len(matrix))) for matrix in matrices]
        gains, order = self.compute_affine_gains(affine_maps, rows), len(self.transition)
        return gains[:, :order], gains[:, order:-1]

    def compute_state_matrix(self, region: Region = "near") -> Array:
        """Return the state transition matrix of z, linearised in `region`."""
        return self.linearize(self.transition, region)[0]
