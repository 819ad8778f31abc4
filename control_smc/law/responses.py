"""Responses of the linearised loop, including start-up. `numerics.step_response` computes their metrics."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.step_response import UnitStepMetrics, compute_free_response, measure_step_errors
from ..type_aliases import Array
from .element import Region
from .law import Law
from .loop import PortGains, SampledPlant, close_loop

MAX_RESPONSE_POINTS = 4000  # A longer response is decimated to this many points.
MIN_RESPONSE_POINTS = 200
MAX_RESPONSE_VALUES = 2e6  # A large loop gets fewer points, so that its trajectory has at most this size.


class FreeResponse(NamedTuple):
    """An unforced response. Each signal has the shape (channel, initial state, time index)."""

    y: Array
    errors: Array  # The tracking errors y - r.
    spacing: float
    start_time: float  # The time of the first point, at which the law's start-up ends.

    def convert_to_time(self, points: Array) -> Array:
        return points * self.spacing + self.start_time


def simulate_free_response(
    plant: SampledPlant, law: Law, region: Region, horizon: float, initial_states: Array, S: Array, E: Array
) -> FreeResponse:
    """Simulate from each column ``[x; g]`` of `initial_states`, where ``g+ = S g`` and ``r = E g``."""
    n, p, track = len(plant.Phi), law.measurement_count, list(law.track)
    loop = close_loop(plant, law, generator=PortGains(to_r=np.eye(law.reference_count, len(E)) @ E))
    A, B, C, D = loop.to_state_space(np.vstack([loop.y, loop.y[track] - loop.e[p : p + len(track)]]), region)
    transition = np.block([[A, B], [np.zeros(B.T.shape), S]])

    state = np.zeros((len(transition), initial_states.shape[1]))
    state[:n] = initial_states[:n]
    state[len(A) :] = initial_states[n:]
    if initial_states[:n].any():
        state[n : n + len(law.initial_state_gain)] = law.initial_state_gain @ plant.C @ initial_states[:n]
    if law.startup_samples:
        startup_transition = transition.copy()
        startup_transition[: len(A)] = np.hstack(loop.linearize(loop.transition, region, command=0.0))
        state = np.linalg.matrix_power(startup_transition, law.startup_samples) @ state

    sample_count = int(horizon / law.dt) + 8
    stride = math.ceil(
        sample_count / min(MAX_RESPONSE_POINTS, max(MAX_RESPONSE_VALUES / state.size, MIN_RESPONSE_POINTS))
    )
    signals = compute_free_response(transition, np.hstack([C, D]), state, sample_count // stride, stride)
    return FreeResponse(signals[:p], signals[p:], stride * law.dt, law.startup_samples * law.dt)


def compute_unit_step_metrics(
    plant: SampledPlant, law: Law, region: Region, horizon: float, scales: Array | None = None
) -> UnitStepMetrics:
    """Return the metrics of a unit step on each reference, with the settling time in time units.

    If `scales` is specified, each tracked output is divided by its scale, so that the coupling is
    dimensionless.
    """
    identity = np.eye(len(law.track))
    initial_states = np.vstack([np.zeros((len(plant.Phi), len(identity))), identity])
    response = simulate_free_response(plant, law, region, horizon, initial_states, identity, identity)
    errors = response.errors
    if scales is not None:
        errors = errors * (scales / scales[:, None])[..., None]
    metrics = measure_step_errors(errors)
    return metrics._replace(settling=response.convert_to_time(metrics.settling))
