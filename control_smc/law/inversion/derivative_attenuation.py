"""Scale down the derivatives of a reference that curves faster than the plant can follow.

With its derivatives multiplied by a weight w, the planned trajectory is ``(H + w (1 - H)) r``, where H is the
Bessel filter. For a constant w in [0, 1] this amplifies no sine, so w must be low enough for the inputs to
stay within their limits, and must change slowly. The *attenuation* is 1 - w. A ramp has no curvature and is
never attenuated.
"""

import numpy as np

from ...tracing.graph import Value, Values, clip, less, logical_not, map_elementwise, maximum, select
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .constraint_prediction import TIME_CONSTANTS_PER_SETTLING_TIME
from .law_builder import LawBuilder

# These rates are per settling time. The first applies to w while the reference is infeasible.
WEIGHT_DECAY_RATE = 30
WEIGHT_RECOVERY_RATE = 1
MIN_RECOVERY_FRACTION = 0.2  # A reference that curves quickly recovers at this fraction of the rate.
SIGNIFICANT_CURVATURE = 0.3  # In step sizes, with derivatives per time constant.
MIN_CORNER_SIZE = 0.01  # A fraction of the step size. A smaller jump in a derivative is ignored.


def emit_attenuation(
    builder: LawBuilder,
    code: ProgramBuilder,
    desired: Values,
    *,
    is_infeasible: Value,
    step_sizes: Array,
    degrees: tuple[int, ...],
    relative_dt: float,
) -> dict[str, Value]:
    """Attenuate the derivatives in the variables `desired`, and return the next states."""
    order, m = desired.shape
    last_derivatives = builder.add_state("last_reference_derivatives", order - 1, m)
    follows_corner = builder.add_state("follows_corner")
    attenuation = builder.add_state("attenuation")

    # The derivatives are in step sizes per time constant, so that all rows and outputs are comparable.
    scale = float(TIME_CONSTANTS_PER_SETTLING_TIME) ** -np.arange(1, order)[:, None] / step_sizes
    (derivatives,) = code.store_values(scale * desired[1:])
    duration = TIME_CONSTANTS_PER_SETTLING_TIME * relative_dt
    changes = derivatives - last_derivatives
    # By the mean value theorem, a continuous derivative changes by no more than the next one allows.
    jumps = abs(changes)
    jumps[:-1] -= 2 * duration * (abs(derivatives[1:]) + abs(last_derivatives[1:]))
    is_top = np.arange(1, order)[:, None] >= degrees
    is_corner = map_elementwise(less, MIN_CORNER_SIZE, jumps)[~is_top].sum()
    # The highest derivative may jump by as much as the inputs can.
    is_excessive = map_elementwise(less, 1, jumps)[is_top].sum()

    size = (derivatives**2).sum()
    curvature = (derivatives[1:] ** 2).sum() + ((changes[-1] / duration) ** 2).sum()
    curvature_fraction = select(curvature, curvature / (size + curvature), 0)
    significance = curvature / (curvature + SIGNIFICANT_CURVATURE**2)
    # A reference that was too fast to accelerate with is probably too fast to brake with, so the weight
    # recovers slowly until the curvature has ended.
    recovery_fraction = maximum(1 - maximum(curvature_fraction, significance), MIN_RECOVERY_FRACTION)
    # Withdrawing the derivatives of a reference that brakes would cause an overshoot.
    is_braking = less(derivatives[0] @ changes[0], 0)
    rate = (
        select(is_infeasible * logical_not(is_braking), WEIGHT_DECAY_RATE * significance, 0)
        - WEIGHT_RECOVERY_RATE * recovery_fraction
    )
    attenuation = attenuation + rate * relative_dt
    # Exact tracking from a corner has a transient, which exceeds the amplitude of a fast sine. The curvature
    # is measured one sample later, when the jump is no longer part of it.
    attenuation = maximum(attenuation, select(follows_corner, curvature_fraction**2, 0))
    (attenuation,) = code.store_values(clip(attenuation + is_excessive, 0, 1))
    next_states = {
        "last_reference_derivatives": derivatives,
        "follows_corner": code.store_values(less(0, is_corner))[0],
        "attenuation": attenuation,
    }
    code.assign_values((desired[1:], desired[1:] * (1 - attenuation)))
    return next_states
