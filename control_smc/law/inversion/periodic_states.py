"""Find the states in which a model is periodic, so that their estimates can stay within one period."""

from collections.abc import Mapping

import numpy as np

from ...plant.traced import TracedPlant
from ...tracing.graph import Values, apply_operation, make_vector
from ...tracing.program_builder import compile_expressions
from ...type_aliases import Array

TEST_POINT_COUNT = 8
TEST_POINT_SPREAD = 0.1  # The standard deviation of the test points, relative to 1 + |operating value|.
PERIODICITY_TOLERANCE = 1e-9


def find_state_periods(model: TracedPlant, output_periods: Mapping[int, float]) -> dict[int, float]:
    """Return the period of each state that a wrapped output measures, if the model is periodic in it.

    A shift by that period must leave f unchanged, and change h only by the periods of the wrapped outputs.
    That fails for a shaft with a return spring, whose estimate must keep counting revolutions.
    """
    if not output_periods:
        return {}
    program = compile_expressions(make_vector(model.x, model.u, model.theta), make_vector(model.f, model.h))
    centre = np.r_[model.x0, model.u0, np.zeros(len(model.theta))]
    deviations = np.random.default_rng(0).standard_normal((TEST_POINT_COUNT, len(centre)))
    points = centre + TEST_POINT_SPREAD * (1 + abs(centre)) * deviations
    C, state_periods = model.matrices[2], {}
    for output_index, output_period in output_periods.items():
        if np.count_nonzero(C[output_index]) != 1:
            continue
        state_index = int(np.flatnonzero(C[output_index])[0])
        period = output_period / abs(C[output_index, state_index])
        shift = period * np.eye(len(centre))[state_index]
        # The test points cover a whole period of this state.
        shifted_points = points + np.linspace(0, 1, TEST_POINT_COUNT, endpoint=False)[:, None] * shift
        values = np.array([[program(point), program(point + shift)] for point in shifted_points])
        if _is_periodic(values, {len(model.f) + index: value for index, value in output_periods.items()}):
            state_periods[state_index] = period
    return state_periods


def _is_periodic(values: Array, periods: Mapping[int, float]) -> bool:
    """Compare ``values[:, 0]`` with ``values[:, 1]``, modulo the `periods` of some of their entries."""
    values = values[np.isfinite(values).all(axis=(1, 2))]
    change = values[:, 1] - values[:, 0]
    for index, period in periods.items():
        change[:, index] -= period * np.round(change[:, index] / period)
    return len(values) > 0 and bool(
        (abs(change) <= PERIODICITY_TOLERANCE * abs(values).max(axis=(0, 1))).all()
    )


def wrap_state_deviations(deviations: Values, state_periods: Mapping[int, float]) -> Values:
    """Reduce the deviation of each periodic state to within half a period of 0."""
    result = make_vector(deviations)
    for index, period in state_periods.items():
        result[index] = result[index] - period * apply_operation("floor", result[index] / period + 0.5)
    return result
