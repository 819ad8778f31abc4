"""The small-signal criteria of every design: a disk margin, and stability with an actuator gain error."""

import numpy as np

from ..law.element import Region
from ..law.law import Law
from ..law.loop import UNSTABLE_RADIUS, SampledPlant, close_loop, compute_spectral_radius
from ..plant.uncertainty.instances import PlantSet
from .assessment import Assessment, compute_min_margin
from .findings import DIVERGED, NOMINAL_PLANT, Finding, list_default_gains
from .thresholds import ACTUATOR_GAIN_ERROR, MIN_DISK_MARGIN

# This disk margin guarantees stability for the default gain errors.
GAIN_ERROR_DISK_MARGIN = ACTUATOR_GAIN_ERROR / (1 - ACTUATOR_GAIN_ERROR / 2)


def verify_margin(margin: float) -> list[Finding]:
    """Return a finding if the disk margin is under `MIN_DISK_MARGIN`. An unstable loop has the margin 0."""
    if margin >= MIN_DISK_MARGIN:
        return []
    if not margin:
        return [Finding(DIVERGED, "the loop is unstable, so its disk margin is 0", NOMINAL_PLANT, True)]
    description = (
        f"the disk margin is only {margin:.2g}, so a gain error of {100 * margin / (1 + margin / 2):.2g}% "
        "or a little lag can make the loop unstable"
    )
    return [Finding(MIN_DISK_MARGIN / margin, description, NOMINAL_PLANT, True)]


@np.errstate(all="ignore")
def verify_loop(
    plant: SampledPlant, law: Law, instances: PlantSet | None, regions: list[Region] | None = None
) -> list[Finding]:
    """Return the finding on the disk margin, or else those on the default gain errors."""
    margin = compute_min_margin(plant, law, regions)
    if (findings := verify_margin(margin)) or margin > GAIN_ERROR_DISK_MARGIN:
        return findings
    for name, gain in list_default_gains(instances):
        loop = close_loop(plant.with_input_gain(gain), law)
        radii = [compute_spectral_radius(loop.compute_state_matrix(item)) for item in regions or law.regions]
        if max(radii) >= UNSTABLE_RADIUS:
            findings.append(Finding(GAIN_ERROR_DISK_MARGIN / margin, "the loop is unstable", name, False))
    return findings


def verify_feedback(feedback: Assessment) -> list[Finding]:
    """Return the findings of `verify_loop`, which the cached margin usually rules out."""
    if feedback.margin > GAIN_ERROR_DISK_MARGIN:
        return []
    return verify_loop(*feedback.loop, feedback.surface.instances, feedback.regions)
