"""Checks on plant instances whose operating point differs from the controller's nominal one.

A controller starts with the nominal equilibrium input. For an instance with another equilibrium input, the
difference is an input disturbance, which causes a *start-up transient* until the feedback has estimated it.
The *first step* is a reference step at start-up, as large as that transient and in the worse direction. A
larger step settles no later.
"""

import math

import numpy as np

from ..formatting import format_numbers
from ..law.element import Region
from ..law.law import Law
from ..law.limits import Limit
from ..law.loop import PortGains, SampledPlant, close_loop
from ..law.responses import MAX_RESPONSE_POINTS
from ..numerics.step_response import compute_free_response, find_settling_index
from ..plant.model import OperatingValues
from ..plant.uncertainty.instances import PlantInstance, PlantSet
from ..plant.uncertainty.worst_case_search import find_worst_instance
from ..type_aliases import Array

ROUNDOFF_TOLERANCE = 1e-9  # A smaller difference between two operating points is round-off.
# A first step is at least the transient caused by this relative offset of the operating point.
MIN_OFFSET_FRACTION = 0.1
MIN_TRANSIENT_FRACTION = 1e-3  # Relative to the largest start-up transient, with each output scaled.


def subtract_without_roundoff(first: Array, second: Array) -> Array:
    return np.where(
        np.isclose(first, second, rtol=ROUNDOFF_TOLERANCE, atol=ROUNDOFF_TOLERANCE), 0, first - second
    )


def has_distinct_equilibria(instances: PlantSet) -> bool:
    nominal, *others = (instance.linear.origin for instance in instances.build_initial_instances())
    return any(
        subtract_without_roundoff(point.u, nominal.u).any()
        or subtract_without_roundoff(point.y, nominal.y).any()
        for point in others
    )


def compute_first_step_errors(
    step_errors: Array,
    transients: Array,
    disturbance_peaks: Array,
    steady_inputs: Array,
    offsets: Array,
    scales: Array,
) -> Array:
    """Return the error of each tracked output after its first step, as a fraction of that step.

    Leading axes index loops. The next axis indexes the tracked outputs, except in ``steady_inputs``.

    ``step_errors`` is the error after a unit step on the output's reference, and ``transients`` the error
    after start-up without a step, both over time. ``disturbance_peaks`` is the peak error for a unit step at
    each input, and ``steady_inputs`` the magnitude of each equilibrium input. ``offsets`` is the instance's
    equilibrium output minus the nominal one, and ``scales`` the output's typical magnitude.
    """
    min_sizes = MIN_OFFSET_FRACTION * np.maximum(
        (disturbance_peaks * steady_inputs[..., None, :]).max(axis=-1), abs(offsets)
    )
    sizes = np.maximum(abs(transients).max(axis=-1), min_sizes)
    sizes = np.maximum(sizes, MIN_TRANSIENT_FRACTION * scales * (sizes / scales).max(axis=-1, keepdims=True))
    return abs(step_errors) + abs(transients) / (sizes[..., None] + np.finfo(float).tiny)


def compute_first_step_time(
    plant: SampledPlant, point: OperatingValues, law: Law, region: Region, horizon: float, scales: Array
) -> float:
    """Return the linear loop's settling time for the first step, on a plant in equilibrium at ``point``."""
    n, p, track, input_count = len(plant.Phi), law.measurement_count, list(law.track), law.input_count
    input_disturbance, offset = (
        subtract_without_roundoff(law.equilibrium_input, point.u),
        subtract_without_roundoff(point.y, law.origin[:p]),
    )
    # The ports are constant: a step on each reference, a step at each input, and the start-up offset.
    to_r = np.eye(law.reference_count, len(track))
    start = PortGains(
        (plant.Gamma @ input_disturbance)[:, None],
        (plant.D @ input_disturbance + offset)[:, None],
        to_r @ offset[track, None],
    )
    loop = close_loop(plant, law, "input", steps=PortGains(to_r=to_r), start=start)
    A, B, C, D = loop.to_state_space(loop.y[track] - loop.e[p : p + len(track)], region)
    port_rows = np.eye(B.shape[1], len(A) + B.shape[1], k=len(A))
    initial_states = port_rows.T.copy()
    initial_states[n : n + len(law.initial_state_gain), -1] = law.initial_state_gain @ offset
    stride = math.ceil(horizon / law.dt / MAX_RESPONSE_POINTS)
    with np.errstate(all="ignore"):
        transition = np.vstack([np.hstack([A, B]), port_rows])
        errors = compute_free_response(
            transition, np.hstack([C, D]), initial_states, int(horizon / law.dt / stride), stride
        )
        step_errors, disturbance_peaks = (
            np.einsum("iit->it", errors[:, input_count:-1]),
            abs(errors[:, :input_count]).max(axis=-1),
        )
        steady_inputs = np.maximum(abs(point.u), abs(law.equilibrium_input))
        sizes = compute_first_step_errors(
            step_errors, errors[:, -1], disturbance_peaks, steady_inputs, offset[track], scales[track]
        )
    return float(find_settling_index(sizes).max()) * stride * law.dt


def describe_equilibrium_mismatch(point: OperatingValues, law: Law) -> str:
    """Describe how ``point`` differs from the controller's operating point."""
    if subtract_without_roundoff(point.u, law.equilibrium_input).any():
        actual, nominal = format_numbers(point.u), format_numbers(law.equilibrium_input)
        return f"its steady input is {actual}, and the controller starts with {nominal}"
    actual, nominal = format_numbers(point.y), format_numbers(law.origin[: law.measurement_count])
    return f"its equilibrium is at y = {actual}, and the controller's model at {nominal}"


def describe_infeasible_instance(instances: PlantSet, limits: Limit | None) -> str | None:
    """Describe the instance whose equilibrium input violates ``limits`` most; None if none is found."""
    if limits is None or not has_distinct_equilibria(instances):
        return None
    nominal = instances.nominal.linear.origin.u
    element = limits.build_element(nominal)

    def compute_input_violation(instance: PlantInstance) -> float:
        required_input, saturated_input = (
            subtract_without_roundoff(instance.linear.origin.u, nominal),
            np.empty(len(nominal)),
        )
        element.apply(required_input, saturated_input)
        return float(
            np.linalg.norm(subtract_without_roundoff(nominal + required_input, nominal + saturated_input))
        )

    worst = find_worst_instance(instances, compute_input_violation)
    if not worst.value:
        return None
    return (
        f"the plant instance with {worst.instance.description} needs a steady input of "
        f"{format_numbers(worst.instance.linear.origin.u)} at its operating point, "
        "which lies outside limits, "
        "so no controller can hold it there. Widen limits, or narrow the ranges"
    )
