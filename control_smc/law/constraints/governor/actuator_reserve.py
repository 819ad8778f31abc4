"""The input reserve of an unstable plant, expressed as the actuator gain for which the governor plans.

A weak actuator only slows a stable plant, but an unstable one diverges if it cannot brake.
"""

import numpy as np

from ....plant.uncertainty.instances import PlantSet
from ....type_aliases import Array
from ...assembly.reference_model import SampledModel, is_unstable

DEFAULT_MIN_GAIN = 0.8  # The weakest actuator, relative to the model, if the plant declares no `input_gain`.
# A declared range may include a failed actuator, for which no reserve suffices.
MIN_SUPPORTED_GAIN = 0.1
# Typical peak of the feedback's response to a unit input disturbance. It exceeds 1 for every unstable plant.
REJECTION_PEAK = 1.75


def compute_planning_gain(model: SampledModel, instances: PlantSet | None) -> Array:
    """Return, for each actuator, the ratio of the reference model's input to the command that it may require.

    With the gain k, the feedback must add ``(1 / k - 1) u`` to the model's input u, and overshoots that.
    """
    input_count = model.Gamma.shape[1]
    if not is_unstable(model):
        return np.ones(input_count)
    min_gain = np.full(input_count, DEFAULT_MIN_GAIN)
    if instances is not None and instances.gain_names:
        ratios = [instances.ranges[name][0] / instances.nominal_values[name] for name in instances.gain_names]
        min_gain = np.clip(ratios, MIN_SUPPORTED_GAIN, 1)
    return 1 / (1 + REJECTION_PEAK * (1 / min_gain - 1))
