"""A surface on the estimated state, for plants outside the paper's assumptions."""

from typing import NamedTuple

import numpy as np

from ..numerics.block_matrices import build_block_diagonal
from ..numerics.delta_operator import DeltaSystem, compute_slowest_decay_rate
from ..numerics.matrix_equations import decorrelate_noise, solve_riccati
from ..type_aliases import Array
from .canonical_form import (
    SlidingMotion,
    compute_canonical_form,
    compute_sliding_coordinates,
    compute_sliding_poles,
)
from .decoupled_placement import place_decoupled_poles
from .design_data import ObserverSurfaceForm, SurfaceDesign, compute_design_bandwidth
from .gain import SlidingGain, compute_whitening_transform, design_sliding_gain
from .placement import generate_state_feedbacks, has_poles
from .regulator import TARGET_RATE, get_estimator_structure, solve_shifted_lqg
from .request import InfeasibleError, SurfaceRequest

DEFAULT_NOISE_RATIO = 10.0  # The default observer's ratio of input noise to measurement noise.
PREDICTOR_BANDWIDTH_FRACTION = 0.7  # The default disturbance predictor's bandwidth, relative to the design's.


def design_observer(request: SurfaceRequest) -> SurfaceDesign:
    scaled, factors = request.scaled, request.factors
    model = scaled.minimal
    actuated = model._replace(B=model.B @ scaled.directions)
    order = len(model.A)
    request.check_observer_count(order, "observer")

    D = scaled.D @ scaled.directions
    if request.is_explicit:
        H, gain = design_requested_surface(request, compute_state_motion(request))
    else:
        tracked = request.append_internal_model(actuated, model.C, D)
        weights = np.r_[np.ones(len(model.C)), np.full(request.tracking.state_count, factors.integral)]
        gain = _design_default_surface(
            tracked._replace(C=weights[:, None] * tracked.C), factors.shift * TARGET_RATE
        )
        H = gain.K

    bandwidth = min(compute_design_bandwidth(gain.poles, model.dt), factors.max_bandwidth)
    noise_gain, shift = DEFAULT_NOISE_RATIO * factors.observer * bandwidth, 0.0
    if request.observer_poles is None:
        noise_model, whiten, cross = decorrelate_noise(
            model._replace(B=noise_gain * model.B), noise_gain * scaled.D
        )
        design = solve_shifted_lqg(noise_model, 2 * TARGET_RATE * factors.shift * bandwidth)
        L, shift = cross + design.L @ whiten, design.shift
    else:
        L = place_observer_poles(model.A, model.C, request.observer_poles)
    get_estimator_structure(scaled)  # Any failure must occur here, not later in the controller.
    form = ObserverSurfaceForm(
        H[:, :order],
        H[:, order:],
        request.observer_poles,
        noise_gain,
        shift,
        PREDICTOR_BANDWIDTH_FRACTION * factors.predictor * bandwidth,
    )
    return SurfaceDesign(
        "observer", form, gain.poles, np.linalg.eigvals(model.A - L @ model.C), gain.cost, gain.cost_bound
    )


class StateMotion(NamedTuple):
    """The sliding motion on the minimal state, which is the same for every Q."""

    motion: SlidingMotion
    coordinates: Array  # The transformation of the minimal state that the motion takes as its output.


def design_without_observer(request: SurfaceRequest, precomputed_motion: StateMotion) -> SurfaceDesign:
    """Design an observer surface from poles or Q, for a controller that supplies its own filter."""
    H, gain = design_requested_surface(request, precomputed_motion)
    order = len(request.scaled.minimal.A)
    form = ObserverSurfaceForm(
        H[:, :order], H[:, order:], None, DEFAULT_NOISE_RATIO, 0.0, PREDICTOR_BANDWIDTH_FRACTION
    )
    return SurfaceDesign("observer", form, gain.poles, np.zeros(0))


def compute_state_motion(request: SurfaceRequest) -> StateMotion:
    scaled, model = request.scaled, request.scaled.minimal
    coordinates, D = np.eye(len(model.A)), scaled.D @ scaled.directions
    if request.poles is not None:
        coordinates = compute_whitening_transform(model._replace(B=model.B @ scaled.directions))
    measured = scaled.independent._replace(C=coordinates @ scaled.decomposition.left)
    if D[list(request.tracking.outputs)].any():  # The inputs then drive the internal model directly.
        motion = compute_canonical_form(
            request.append_internal_model(measured, scaled.system.C, D), scaled.tol
        )
    else:
        motion = request.augment_motion(
            compute_canonical_form(measured, scaled.tol), model.C @ np.linalg.inv(coordinates)
        )
    return StateMotion(motion, coordinates)


def design_requested_surface(
    request: SurfaceRequest, precomputed_motion: StateMotion
) -> tuple[Array, SlidingGain]:
    """Return H on the minimal state and the internal model, for the user's poles or Q."""
    motion, coordinates = precomputed_motion
    gain = design_sliding_gain(
        motion,
        request,
        decoupled_surface=place_decoupled_poles(request, np.eye(len(request.scaled.system.A))),
    )
    return motion.build_surface_matrix(gain.K) @ build_block_diagonal(
        coordinates, np.eye(request.tracking.state_count)
    ), gain


def _design_default_surface(system: DeltaSystem, target: float) -> SlidingGain:
    """Return the surface that minimises the integral of x'Px, the default LQ regulator's cost-to-go.

    The outputs alone are no valid weight, since they may not observe the directions that the inputs drive.
    """
    A, B, _, dt = system
    design = solve_shifted_lqg(system, target)
    root = np.linalg.inv(np.linalg.cholesky(B.T @ design.P @ B)).T
    S = root @ root.T @ B.T @ design.P  # P-orthogonal to the inputs, which removes the cross term.
    M, embedding = compute_sliding_coordinates(B, S)
    # Zeros on the imaginary axis attract the sliding poles, so require half the regulator's decay rate.
    shift = design.shift or min(
        compute_slowest_decay_rate(np.linalg.eigvals(A - B @ design.K), dt) / 2, target
    )
    motion = DeltaSystem(M @ A @ embedding, M @ A @ B @ root, M, dt).shift_spectrum(shift)
    H = S + root @ solve_riccati(motion.A, motion.B, embedding.T @ design.P @ embedding, dt)[1] @ M
    return SlidingGain(H, compute_sliding_poles(A, B, H))


def place_observer_poles(A: Array, C: Array, poles: Array) -> Array:
    """Return a verified L that places the eigenvalues of ``A - LC`` at ``poles``."""
    dual = DeltaSystem(A.T, C.T, np.eye(len(A)), 0.0)
    gains = [K.T for K in generate_state_feedbacks(A.T, C.T, poles) if has_poles(dual, K, poles)]
    if not gains:
        raise InfeasibleError(
            "observer_poles could not be placed accurately in double precision; separate them, keep them "
            "nearer the plant's own poles, or omit observer_poles"
        )
    return gains[-1]  # The robust eigenstructure assignment comes last, if it succeeded.
