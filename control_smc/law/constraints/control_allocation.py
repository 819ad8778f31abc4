"""Dynamic control allocation: unsaturated inputs compensate for saturated ones, as a heater does for a
cooler.

With more inputs than tracked outputs, the reference model allocates a fixed fraction to each input. A
saturated input would then cause a steady-state error. An integrator therefore adds to the demand until the
combined effect equals the requested one::

    limited = limit(demand + G' integrator),    integrator+ = integrator + G (demand - limited)

The orthonormal rows of G span the inputs' steady-state effect on the tracked outputs. This allocation is
fast, so an unstable zero of the unsaturated inputs would become a pole. Such plants use the governor's
`steady_state_target` instead.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...plant.scaling.units import Units
from ...type_aliases import Array
from ..assembly.initialization import PlantEquilibria
from ..assembly.reference_model import SampledModel, compute_dc_gain, is_unstable
from ..augmentation import LawAugmentation
from ..box_saturation import Box
from ..element import Stage
from ..law import Law
from ..loop import compute_spectral_radius

MAX_INPUT_COUNT = 6  # The stability test enumerates every subset of the inputs.
# Anti-windup bound of the integrator for an infeasible demand, in multiples of the input range.
MAX_INTEGRATOR_MAGNITUDE = 20.0
# An operating point within this fraction of the input range from a limit counts as on that limit.
ON_LIMIT_TOLERANCE = 0.025


class AllocationMatrices(NamedTuple):
    """Orthonormal rows that span the combined effect of the scaled inputs on the tracked outputs."""

    G: Array  # The effect under the reference model's feedback.
    equilibrium_effect: Array  # The effect between the plant's equilibria.


def design_allocation(
    law: Law, model: SampledModel, equilibria: PlantEquilibria, units: Units
) -> AllocationMatrices | None:
    """Return the allocation matrices, or None if direct allocation is unsafe for this plant."""
    m, tracked_count = law.input_count, len(law.track)
    if not (tracked_count < m <= MAX_INPUT_COUNT and law.is_limited and isinstance(law.limit_element, Box)):
        return None
    # The governor predicts the allocation only approximately, which is unsafe for an unstable plant. It does
    # not predict its effect on untracked outputs at all.
    if (is_unstable(model) or tracked_count > 1) and not _is_operating_point_on_limit(law):
        return None
    if not set(law.constraint_options.output_limits) <= set(law.track):
        return None
    G = np.linalg.svd(compute_dc_gain(model, law.track), full_matrices=False)[2]
    for unsaturated in product((0.0, 1.0), repeat=m):
        free = np.diag(unsaturated)
        reallocation = free + np.linalg.pinv(G @ free, rtol=1e-6) @ G @ (np.eye(m) - free)
        closed_loop = model.Phi - model.Gamma @ reallocation @ model.K
        if sum(unsaturated) >= tracked_count and compute_spectral_radius(closed_loop) >= 1 - 1e-12:
            return None
    return AllocationMatrices(
        G,
        np.linalg.svd(units.scale_input_rows(units.scale_input_columns(equilibria.effective_projection)))[2][
            :tracked_count
        ],
    )


def _is_operating_point_on_limit(law: Law) -> bool:
    """Return whether the operating point is on an input limit, where the feedback acts in one direction."""
    lower, upper = law.limit_element.get_output_bounds()
    return bool(
        (np.minimum(-lower, upper) <= ON_LIMIT_TOLERANCE * np.nan_to_num(upper - lower, posinf=0)).any()
    )


def with_control_allocation(law: Law, G: Array, units: Units) -> Law:
    """Add the allocation integrator. The saturation becomes a separate stage, as in `with_limited_demand`."""
    augmentation = LawAugmentation(
        law,
        states={"allocation_integrator": len(G)},
        after={"bounded_integrator": len(G), "limited": law.input_count},
    )
    integrator, limited = augmentation.new["bounded_integrator"], augmentation.new["limited"]
    lower, upper = law.limit_element.get_output_bounds()
    max_magnitude = np.full(len(G), MAX_INTEGRATOR_MAGNITUDE * ((upper - lower) / units.inputs).max())
    stages = {
        "bounded_integrator": Stage(
            augmentation.new["allocation_integrator"], Box(-max_magnitude, max_magnitude), is_constraint=True
        ),
        "limited": law.stages[-1].with_rows(augmentation.demand + units.unscale_input_rows(G.T @ integrator)),
    }
    update = {"allocation_integrator": integrator + G @ units.scale_input_rows(augmentation.demand - limited)}
    return augmentation.build_law(update=update, stages=stages, demand=limited)
