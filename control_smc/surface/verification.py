"""Check a finished design against the plant, and express it in the user's units."""

import numpy as np

from ..type_aliases import Array
from .canonical_form import compute_sliding_poles
from .design_data import OutputSurfaceForm, Surface, SurfaceDesign
from .placement import PLACEMENT_TOLERANCE, compute_placement_error
from .request import InfeasibleError, SurfaceRequest


def verify_surface(request: SurfaceRequest, design: SurfaceDesign) -> Surface:
    """Verify ``design`` and return its Surface, with s scaled so that ``H C B = I`` in the user's units."""
    scaled, form, units = request.scaled, design.form, request.scaled.units
    actuator_count, independent_count = scaled.directions.shape
    identity = np.eye(independent_count)
    user_s = (
        identity if independent_count < actuator_count else units.unscale_input_rows(identity)
    ) / units.derivative_scale
    if isinstance(form, OutputSurfaceForm):
        leading = np.hstack([units.unscale_output_columns(form.Hy), form.Hc])
    else:
        leading = units.unscale_state_columns(form.Hx @ scaled.decomposition.left)
    H = user_s @ np.hstack([leading, form.Hz / units.compute_internal_model_scales(request.tracking)])
    return Surface(
        scaled, design, request.tracking, verify_sliding_poles(request, design), user_s, H, request.factors
    )


def verify_sliding_poles(request: SurfaceRequest, design: SurfaceDesign) -> Array:
    """Return the sliding poles; raise InfeasibleError unless they are stable and as requested."""
    modes = _recompute_poles(request, design)
    if unstable := request.scaled.format_unstable_poles(np.r_[modes, design.observer_poles]):
        raise InfeasibleError(
            f"the sliding motion is unstable, with poles at {unstable}; choose another surface "
            "(check_plant reports which poles no H can move)"
        )
    if request.poles is not None and compute_placement_error(request.poles, modes) > 10 * PLACEMENT_TOLERANCE:
        raise InfeasibleError(
            "a surface with these poles was not found: rounding moves them once the surface is "
            "assembled. Separate the poles, or specify Q instead"
        )
    return modes


def _recompute_poles(request: SurfaceRequest, design: SurfaceDesign) -> Array:
    """Compute the sliding poles from the plant and the final surface, without the canonical form."""
    scaled, form = request.scaled, design.form
    A, B, C, _ = request.append_internal_model(
        scaled.independent, scaled.system.C, scaled.D @ scaled.directions
    )
    if not isinstance(form, OutputSurfaceForm):
        return compute_sliding_poles(A, B, np.hstack([form.Hx @ scaled.decomposition.left, form.Hz]))
    order = len(form.Ac)
    A = np.block([[A, np.zeros((len(A), order))], [form.Bc @ C[: form.Bc.shape[1]], form.Ac]])
    S = np.hstack([np.hstack([form.Hy, form.Hz]) @ C, form.Hc])
    return compute_sliding_poles(A, np.pad(B, ((0, order), (0, 0))), S)
