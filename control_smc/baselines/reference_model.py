"""Add a reference model to a baseline, so that it has the same feedforward and governor as sliding mode."""

import numpy as np
from scipy import linalg

from ..errors import DesignError
from ..law.assembly.assembly import LawComponents, assemble_law
from ..law.assembly.reference_model import build_reference_model
from ..law.loop import close_loop, compute_spectral_radius, discretize_plant
from ..numerics.step_response import compute_mean_response_time
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.tracking.internal_model import Tracking
from ..surface.design_data import ModelWeights
from ..surface.user_reference_model import ReferenceModel

REFERENCE_MODEL_HINT = "specify reference_model=ReferenceModel(Q, R)"


def with_reference_model(
    parts: LawComponents,
    scaled: ScaledPlant,
    tracking: Tracking,
    user_model: ReferenceModel | None,
    order: int,
) -> LawComponents:
    """Add `user_model`, or for trajectory tracking a default model with the feedback's bandwidth."""
    if user_model is None and not order:
        return parts
    try:
        weights = user_model or _match_feedback_bandwidth(parts, scaled)
        model = build_reference_model(scaled, tracking, weights, parts.dt, parts.actuator.delay, order)
    except linalg.LinAlgError:
        raise DesignError(
            f"no default reference model was found for this baseline; {REFERENCE_MODEL_HINT}"
        ) from None
    return parts._replace(model=model)


def _match_feedback_bandwidth(parts: LawComponents, scaled: ScaledPlant) -> ModelWeights:
    """Return model weights for the time in which the feedback rejects a step on each tracked output."""
    law, plant = assemble_law(parts), discretize_plant(scaled, parts.dt)
    loop, track = close_loop(plant, law, "noise"), list(law.track)
    A, B, errors, _ = loop.to_state_space(loop.y[track])
    if compute_spectral_radius(A) >= 1:
        raise DesignError(
            f"the baseline's loop is unstable (spectral radius {compute_spectral_radius(A):.4g}), so "
            "reference_order cannot be used; change its gains"
        )
    steady_states = np.linalg.solve(np.eye(len(A)) - A, B[:, track])
    settling_time = (
        4 * compute_mean_response_time(A, errors, steady_states) * scaled.units.scale_time(parts.dt)
    )
    return ModelWeights(0.5, 0.1 * settling_time, np.full(len(law.track), 0.1 * settling_time), settling_time)
