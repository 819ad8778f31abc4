"""The reduced-order compensator of Edwards and Spurgeon (Sliding Mode Control, 1998, chapter 5).

It estimates the unmeasured part of the sliding motion from y alone. A matched disturbance does not enter that
motion, so it does not affect the estimate.
"""

import numpy as np
from scipy import linalg

from ..numerics.delta_operator import DeltaSystem
from ..numerics.matrix_equations import factor_semidefinite
from ..plant.structure.decomposition import split_range
from ..type_aliases import Array
from .decoupled_placement import place_decoupled_poles
from .design_data import OutputSurfaceForm, SurfaceDesign, compute_design_bandwidth
from .gain import compute_whitening_transform, design_sliding_gain
from .observer import place_observer_poles
from .regulator import compute_state_covariance, compute_state_estimator, solve_lqg, solve_shifted_lqg
from .request import SurfaceRequest
from .static import compute_output_motion

PROCESS_NOISE_RATIO = 3.0  # The default compensator's ratio of process noise to measurement noise.


def design_compensator(request: SurfaceRequest) -> SurfaceDesign:
    plant_motion = compute_output_motion(request.scaled)
    A, B, C, dt = minimal = plant_motion.minimal
    independent = split_range(C, request.scaled.tol * linalg.norm(request.scaled.system.C))[0].T
    C, output_map = independent @ C, independent @ plant_motion.N
    order, integrator_count = len(A), request.tracking.state_count
    request.check_observer_count(order - len(C), "compensator")

    motion = request.augment_motion(plant_motion)
    is_pole_placement = request.poles is not None and len(motion.minimal.A)
    coordinates = (
        compute_whitening_transform(motion.minimal) if is_pole_placement else np.eye(order + integrator_count)
    )
    gain = design_sliding_gain(
        motion, request, coordinates @ motion.basis.T, place_decoupled_poles(request, request.scaled.system.C)
    )
    K = plant_motion.input_map @ gain.K @ coordinates

    # The state is ``measured_part @ c + unmeasured_part @ a``, with a and c uncorrelated in closed loop.
    covariance = compute_state_covariance(minimal, solve_lqg(minimal).K)
    state_estimator = compute_state_estimator(covariance, C)
    measured_part = state_estimator + np.linalg.pinv(C) @ (np.eye(len(C)) - C @ state_estimator)
    unmeasured_part = np.linalg.qr(C.T, mode="complete")[0][:, len(C) :]
    projection = unmeasured_part.T @ (np.eye(order) - measured_part @ C)

    A_reduced, C_reduced = projection @ A @ unmeasured_part, C @ A @ unmeasured_part
    if not len(A_reduced):
        L = np.zeros((0, len(C)))
    elif request.observer_poles is not None:
        L = place_observer_poles(A_reduced, C_reduced, request.observer_poles)
    else:
        L = _compute_default_observer_gain(
            A_reduced,
            C_reduced,
            projection @ covariance @ projection.T,
            C @ covariance @ C.T,
            dt,
            compute_design_bandwidth(gain.poles, dt),
        )

    # xc = a - L c needs no derivative of c.
    update, from_outputs = projection - L @ C, (measured_part + unmeasured_part @ L) @ output_map
    form = OutputSurfaceForm(
        Hy=plant_motion.input_map @ plant_motion.U + K[:, :order] @ from_outputs,
        Hc=K[:, :order] @ unmeasured_part,
        Hz=K[:, order:],
        Ac=update @ A @ unmeasured_part,
        Bc=update @ (A @ from_outputs + B @ plant_motion.U),
        initial_state_map=-L @ output_map,
        Hx=plant_motion.input_map @ plant_motion.U @ request.scaled.system.C
        + K[:, :order] @ plant_motion.basis.T @ plant_motion.M,
    )
    return SurfaceDesign(
        "compensator", form, gain.poles, np.linalg.eigvals(form.Ac), gain.cost, gain.cost_bound
    )


def _compute_default_observer_gain(
    A: Array, C: Array, state_covariance: Array, output_covariance: Array, dt: float, bandwidth: float
) -> Array:
    """Return a Kalman gain for process noise proportional to each state's typical magnitude."""
    whiten = np.linalg.inv(
        np.linalg.cholesky(
            output_covariance + 1e-6 * np.trace(output_covariance) * np.eye(len(output_covariance))
        )
    )
    return (
        solve_shifted_lqg(
            DeltaSystem(A, PROCESS_NOISE_RATIO * factor_semidefinite(state_covariance), whiten @ C, dt),
            bandwidth,
        ).L
        @ whiten
    )
