"""The canonical form of Edwards and Spurgeon: the sliding motion as a static output feedback problem."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..numerics.block_matrices import build_block_diagonal
from ..numerics.delta_operator import DeltaSystem
from ..plant.structure.decomposition import decompose_system, split_range
from ..type_aliases import Array


@dataclass(frozen=True, eq=False)
class SlidingMotion:
    """``x1' = A11 x1 + A12 v`` and ``c = C1 x1``, where the outputs split into ``v = U y`` and ``c = N y``.

    The surface ``v + K c = 0`` leaves the motion ``A11 - A12 K C1``.
    """

    system: DeltaSystem
    U: Array
    N: Array
    M: Array  # x1 = M x, with M B = 0
    lift: Array  # x = lift @ [x1; v]
    input_map: Array  # (U C B)^-1
    basis: Array  # An orthonormal basis of the part of x1 whose poles K can move.
    fixed_poles: Array  # The poles that K cannot move.

    @property
    def minimal(self) -> DeltaSystem:
        return self.system.project_states(self.basis)

    def build_surface_matrix(self, K: Array) -> Array:
        """Return H for the gain ``K``, scaled so that H C B = I."""
        return self.input_map @ (self.U + K @ self.N)

    def with_internal_model(self, Az: Array, Bz: Array) -> SlidingMotion:
        """Append ``z' = Az z + Bz y`` to both the states and the outputs."""
        state_count = len(Az)
        if not state_count:
            return self
        A, B, C, dt = self.system
        order, identity = len(A), np.eye(state_count)
        A = np.block([[A, np.zeros((order, state_count))], [Bz @ self.N.T @ C, Az]])
        return replace(
            self,
            system=DeltaSystem(A, np.vstack([B, Bz @ self.U.T]), build_block_diagonal(C, identity), dt),
            U=np.pad(self.U, ((0, 0), (0, state_count))),
            N=build_block_diagonal(self.N, identity),
            M=build_block_diagonal(self.M, identity),
            lift=np.hstack(
                [
                    build_block_diagonal(self.lift[:, :order], identity),
                    np.pad(self.lift[:, order:], ((0, state_count), (0, 0))),
                ]
            ),
            basis=build_block_diagonal(self.basis, identity),
        )


def compute_markov_rank(system: DeltaSystem, tol: float) -> int:
    """Return the numerical rank of the first Markov parameter CB, ignoring round-off in its sums."""
    row_norms, column_norms = linalg.norm(system.C, axis=1), linalg.norm(system.B, axis=0)
    scale = np.outer(np.where(row_norms > 0, row_norms, 1), np.where(column_norms > 0, column_norms, 1))
    return split_range(system.C @ system.B / scale, tol)[0].shape[1]


def compute_sliding_coordinates(B: Array, S: Array) -> tuple[Array, Array]:
    """Return M of the unactuated coordinates ``x1 = M x``, and the map from x1 onto ``S x = 0``."""
    M = np.linalg.qr(B, mode="complete")[0].T[B.shape[1] :]
    return M, M.T - B @ np.linalg.solve(S @ B, S @ M.T)


def compute_canonical_form(system: DeltaSystem, tol: float) -> SlidingMotion:
    """Transform a system whose CB has full column rank to the canonical form."""
    A, B, C, dt = system
    m = B.shape[1]
    rotation, triangle = np.linalg.qr(C @ B, mode="complete")
    U, N, input_map = rotation.T[:m], rotation.T[m:], np.linalg.inv(triangle[:m])
    B = B @ input_map
    M, embedding = compute_sliding_coordinates(B, U @ C)
    sliding = DeltaSystem(M @ A @ embedding, M @ A @ B, N @ C @ M.T, dt)
    # A12 and C1 can be pure round-off, so their rank tolerance is relative to the norms of their factors.
    parts = decompose_system(sliding, tol, (linalg.norm(abs(M) @ abs(A) @ abs(B)), linalg.norm(C)))
    return SlidingMotion(sliding, U, N, M, np.hstack([embedding, B]), input_map, parts.basis, parts.hidden)


def compute_sliding_poles(A: Array, B: Array, S: Array) -> Array:
    """Return the poles of the motion on ``S x = 0``, computed directly from the plant for verification."""
    M, embedding = compute_sliding_coordinates(B, S)
    return np.linalg.eigvals(M @ A @ embedding)
