"""The paper's surface, ``s = H y``."""

import numpy as np

from ..formatting import format_count
from ..plant.scaling.scaled_plant import ScaledPlant
from .canonical_form import SlidingMotion, compute_canonical_form, compute_markov_rank
from .decoupled_placement import place_decoupled_poles
from .design_data import OutputSurfaceForm, SurfaceDesign
from .gain import design_sliding_gain
from .request import NoOutputSurfaceError, SurfaceRequest


def compute_output_motion(scaled: ScaledPlant) -> SlidingMotion:
    """Return the canonical form, or raise NoOutputSurfaceError naming the violated assumption."""
    system = scaled.independent
    output_count, input_count = len(system.C), system.B.shape[1]
    if scaled.D.any():
        raise _build_structure_error("D is not zero")
    if output_count < input_count:
        raise _build_structure_error(
            f"the plant has {format_count(output_count, 'output')} for {format_count(input_count, 'input')}"
        )
    if (rank := compute_markov_rank(system, scaled.tol)) < input_count:
        raise _build_structure_error(
            f"the relative degree is above one (CB has rank {rank}, not {input_count})"
        )
    motion = compute_canonical_form(system, scaled.tol)
    if unstable := scaled.format_unstable_poles(motion.fixed_poles):
        raise _build_structure_error(f"the plant has zeros that are not stable ({unstable})")
    return motion


def _build_structure_error(cause: str) -> NoOutputSurfaceError:
    return NoOutputSurfaceError(f"a surface on the outputs alone is impossible: {cause}")


def design_static(request: SurfaceRequest) -> SurfaceDesign:
    motion = request.augment_motion(compute_output_motion(request.scaled))
    gain = design_sliding_gain(
        motion, request, decoupled_surface=place_decoupled_poles(request, request.scaled.system.C)
    )
    form = OutputSurfaceForm.from_static_gain(motion.build_surface_matrix(gain.K), request.scaled.system.C)
    return SurfaceDesign("static", form, gain.poles, np.zeros(0), gain.cost, gain.cost_bound)
