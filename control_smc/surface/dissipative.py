"""A Lyapunov-based surface for a stable plant: the fallback that needs no Riccati equation."""

import numpy as np

from ..numerics.delta_operator import compute_slowest_decay_rate
from ..numerics.matrix_equations import LyapunovSolver
from .canonical_form import compute_sliding_poles
from .design_data import ObserverSurfaceForm, SurfaceDesign
from .request import SurfaceRequest


def design_dissipative(request: SurfaceRequest) -> SurfaceDesign:
    """Design ``s = B'P x`` for a Lyapunov matrix P of the plant, so that x'Px decreases on s = 0.

    The observer is nearly open-loop. Raises LinAlgError unless the plant is stable.
    """
    scaled = request.scaled
    A, B, C, dt = scaled.minimal
    B = B @ scaled.directions
    P = LyapunovSolver(A, dt).solve_cost(C.T @ C + 1e-6 * np.eye(len(A)))
    S, poles = np.linalg.solve(B.T @ P @ B, B.T @ P), np.linalg.eigvals(A)
    form = ObserverSurfaceForm(
        S, S[:, :0], None, 1e-3, 0.0, 0.1 * min(compute_slowest_decay_rate(poles, dt), 1)
    )
    return SurfaceDesign("observer", form, compute_sliding_poles(A, B, S), poles)
