"""Validate a user-supplied H and build its surface."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ..arguments import is_vector, order_by_label, order_matrix_by_label, parse_array
from ..errors import DesignError
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.tracking.internal_model import Tracking
from ..type_aliases import Array
from .canonical_form import compute_canonical_form, compute_markov_rank
from .design_data import OutputSurfaceForm, Surface, SurfaceDesign
from .request import SurfaceRequest
from .verification import verify_sliding_poles


def build_user_surface(scaled: ScaledPlant, value: ArrayLike) -> Surface:
    system = scaled.independent
    shape = (system.B.shape[1], len(system.C))
    outputs = scaled.plant.output_labels
    H = parse_array(order_by_label(order_matrix_by_label(value, (), outputs, "H"), outputs, "H", 0), "H")
    if shape[0] == 1 and is_vector(H) and H.size == shape[1]:
        H = H.reshape(shape)
    if H.shape != shape or not H.size:
        raise DesignError(
            f"H has shape {H.shape}; expected {shape}: a row per independent input and a column per output"
        )
    H_scaled = scaled.units.scale_output_columns(H)
    if (abs(H_scaled @ scaled.D) > 1e-12 * abs(H_scaled) @ abs(scaled.D)).any():
        raise DesignError(
            "H D is not zero, so u feeds through to s; omit the outputs with feedthrough from H, or let "
            "output_sliding_surface design an observer surface"
        )
    if compute_markov_rank(system._replace(C=H_scaled @ system.C), scaled.tol) < shape[
        0
    ] or _has_cancelled_row(H_scaled, system.C):
        raise DesignError(
            "H C B is singular, so the inputs cannot steer s; choose another H, or let "
            "output_sliding_surface design one"
        )
    user_s = H_scaled @ system.C @ system.B
    form = OutputSurfaceForm.from_static_gain(np.linalg.solve(user_s, H_scaled), system.C)
    motion = compute_canonical_form(system, scaled.tol)
    K = np.linalg.solve(motion.input_map, form.Hy) @ motion.N.T
    minimal = motion.minimal
    design = SurfaceDesign(
        "static", form, np.linalg.eigvals(minimal.A - minimal.B @ K @ minimal.C), np.zeros(0)
    )
    return Surface(
        scaled, design, Tracking(), verify_sliding_poles(SurfaceRequest(scaled), design), user_s, H
    )


def _has_cancelled_row(H: Array, C: Array) -> bool:
    """Return whether a row of HC is only round-off, as with linearly dependent outputs."""
    return bool((linalg.norm(H @ C, axis=1) <= 1e-12 * linalg.norm(abs(H) @ abs(C), axis=1)).any())
