"""Select the preview time and the horizons of `derivative_weighting` by simulating the reference model.

The lag is the delay with which the model follows a point-to-point trajectory most accurately. Each horizon is
the shortest with which no such trajectory exceeds `MAX_OVERSHOOT` or `MAX_RETREAT`. A plant that can track
exactly therefore gets no weights at all.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft

from ...type_aliases import Array
from ..law import Law
from .derivative_weighting import TrajectoryTiming, apply_weights, build_taylor_step
from .reference_model import SampledModel, close_model_loop

MAX_OVERSHOOT = 0.08  # Of the distance. It leaves a margin for model error and for the governor.
# No causal law anticipates a jump of r' or r'', so trapezoidal speed profiles get more. A law that reads r''
# would need several times the horizon to meet the first bound, and would track smooth trajectories poorly.
MAX_RAMP_OVERSHOOT, MAX_TRAPEZOID_OVERSHOOT = 0.13, 0.2
MAX_RETREAT = 0.4  # The fraction of the distance by which the output may fall back from an earlier peak.
STEP_MARGIN = 0.05  # If the model exceeds either bound on a step, a trajectory may add this much.
# The minimum horizon, relative to the lag. A governor may accept the acceleration of a short move and then
# reject its deceleration, which the linear model cannot show.
MIN_HORIZON_RATIO = 0.35
# The following times are multiples of the model's mean response time.
RESPONSE_LENGTH = 6.0
MAX_DURATION = 12.0
LAG_TEST_DURATION = 2.5  # This is about the settling time.
MAX_LAG = 2.0
MAX_HORIZON = 8.0
MAX_POINTS_PER_RESPONSE_TIME = 100  # A model that is sampled faster is simulated at a multiple of dt.
MIN_HORIZON = 1.5  # In samples. A shorter one would depend on where the samples fall within a trajectory.
MIN_DURATION_POINTS = 4
DURATION_COUNT = 24
MINIMUM_JERK_MOVE = Polynomial([0, 0, 0, 10, -15, 6])
# The move's third derivative is discontinuous. A law that reads it is tested at these sample offsets.
START_PHASES = (0.0, 0.05, 0.95)
# The fraction of a trapezoidal speed profile's duration in which it accelerates. A law that reads only r' is
# also tested on ramps. One that reads r'' is not, since a ramp's r'' is an impulse.
ACCELERATION_FRACTIONS = (0.2, 0.5)
LAG_CANDIDATE_COUNT = 40
BISECTION_COUNT = 9


def design_trajectory_timing(law: Law, model: SampledModel, response_time: float) -> TrajectoryTiming:
    """Return the timing for the law's ``preview`` option. `response_time` is the model's mean, in samples."""
    simulator = _ModelSimulator(law, model, response_time)
    requested = law.constraint_options.preview
    lag = simulator.find_lag()
    preview = lag if requested is True else round(requested / law.dt)
    max_horizon = MAX_HORIZON * simulator.response_time + preview
    if all(simulator.is_acceptable(TrajectoryTiming(lag, time, 0, 0)) for time in {0, preview}):
        return TrajectoryTiming(law.dt * lag, law.dt * preview, 0, 0)
    feedforward = _find_min_horizon(
        lambda horizon: simulator.is_acceptable(TrajectoryTiming(lag, lag, horizon, horizon)),
        max(MIN_HORIZON, MIN_HORIZON_RATIO * lag),
        max_horizon,
    )
    extrapolation = _find_min_horizon(
        lambda horizon: simulator.is_acceptable(TrajectoryTiming(lag, preview, feedforward, horizon)),
        feedforward,
        max_horizon,
    )
    return TrajectoryTiming(*(law.dt * time for time in (lag, preview, feedforward, extrapolation)))


def _find_min_horizon(is_acceptable: Callable[[float], bool], lower: float, upper: float) -> float:
    """Return the smallest acceptable horizon from `lower` to `upper`, by bisection of its logarithm."""
    if is_acceptable(lower):
        return lower
    for _ in range(BISECTION_COUNT):
        middle = math.sqrt(lower * upper)
        lower, upper = (lower, middle) if is_acceptable(middle) else (middle, upper)
    return upper


def _measure_excursions(y: Array) -> Array:
    """Return the largest overshoot and retreat of responses to a unit move, without the inverse response."""
    progress = np.maximum(y, 0)
    return np.array([y.max() - 1, (np.maximum.accumulate(progress, axis=-1) - progress).max()])


class _ModelSimulator:
    """The response of each tracked output to unit moves of its own reference. All times are in samples."""

    def __init__(self, law: Law, model: SampledModel, response_time: float) -> None:
        self.order, self.delay = law.constraint_options.reference_order, law.delay
        self.response_time = max(response_time, 1) + law.delay
        self.stride = math.ceil(self.response_time / MAX_POINTS_PER_RESPONSE_TIME)
        points = self.response_time / self.stride
        self.times = self.stride * np.arange(math.ceil((MAX_DURATION + RESPONSE_LENGTH) * points))
        impulse_responses = self._compute_impulse_responses(law, model)
        self.fft_length = fft.next_fast_len(2 * len(self.times), real=True)
        self.spectra = fft.rfft(impulse_responses, self.fft_length)
        step_excursions = _measure_excursions(impulse_responses[:, 0].cumsum(axis=1))

        phases = START_PHASES if self.order > 2 else START_PHASES[:1]
        durations = np.geomspace(MIN_DURATION_POINTS, MAX_DURATION * points, DURATION_COUNT).round()
        smooth_moves = [
            self._sample_move(self.stride * duration, self.stride * phase)
            for duration in durations
            for phase in phases
        ]
        trapezoids = [
            self._sample_trapezoid(self.stride * duration, fraction)
            for duration in durations[::-2]
            for fraction in (ACCELERATION_FRACTIONS if self.order > 1 else (0.0, ACCELERATION_FRACTIONS[0]))
        ]
        trapezoid_overshoot = MAX_TRAPEZOID_OVERSHOOT if self.order > 1 else MAX_RAMP_OVERSHOOT
        # Each group of moves has its bounds on the overshoot and the retreat.
        self.groups = [
            (np.array(moves), np.maximum([max_overshoot, MAX_RETREAT], step_excursions + STEP_MARGIN))
            for moves, max_overshoot in ((trapezoids, trapezoid_overshoot), (smooth_moves, MAX_OVERSHOOT))
        ]

    def find_lag(self) -> int:
        """Return the lag that minimises the peak tracking error, by a grid search that is refined once."""
        duration = LAG_TEST_DURATION * self.response_time
        move = self._sample_move(duration)

        def compute_error(lag: int) -> float:
            y = self._simulate(build_taylor_step(-lag, self.order) @ move)
            expected = MINIMUM_JERK_MOVE(np.clip((self.times + self.delay - lag) / duration, 0, 1))
            return abs(y - expected).max()

        lag, radius = 0, MAX_LAG * self.response_time
        for _ in range(2):
            candidates = np.linspace(max(lag - radius, 0), lag + radius, LAG_CANDIDATE_COUNT).round()
            lag = min(sorted(set(candidates.astype(int).tolist())), key=compute_error)
            radius /= LAG_CANDIDATE_COUNT - 1
        return lag

    def is_acceptable(self, timing: TrajectoryTiming) -> bool:
        """Return whether the overshoot and the retreat are within their bounds for every duration."""
        return all(
            (_measure_excursions(self._simulate(apply_weights(moves, timing, self.stride))) <= bounds).all()
            for moves, bounds in self.groups
        )

    def _sample_move(self, duration: float, start: float = 0.0) -> Array:
        """Return ``[r; r'; ...]`` of a unit move, with one column per time."""
        progress = (self.times - start) / duration
        move = np.array(
            [MINIMUM_JERK_MOVE.deriv(j)(np.clip(progress, 0, 1)) / duration**j for j in range(self.order + 1)]
        )
        move[1:, (progress < 0) | (progress >= 1)] = 0
        return move

    def _sample_trapezoid(self, duration: float, fraction: float) -> Array:
        """Return ``[r; r'; ...]`` of a unit move that accelerates for `fraction` of its `duration`."""
        ramp_time = self.stride * round(fraction * duration / self.stride - 0.25)
        speed, move = 1 / (duration - ramp_time), np.zeros((max(self.order, 2) + 1, len(self.times)))
        is_moving = self.times < duration
        if ramp_time:
            move[1] = speed * np.clip(np.minimum(self.times, duration - self.times) / ramp_time, 0, 1)
            move[2, :-1] = np.diff(move[1]) / self.stride
        else:
            move[1] = speed * is_moving
        move[0, 1:] = (self.stride * move[1] + self.stride**2 / 2 * move[2])[:-1].cumsum()
        return move[: self.order + 1]

    def _simulate(self, references: Array) -> Array:
        """Map `references` (..., derivative, time) to the outputs (..., output, time), without the delay."""
        spectrum = np.einsum("ojf,...jf->...of", self.spectra, fft.rfft(references, self.fft_length))
        return fft.irfft(spectrum, self.fft_length)[..., : len(self.times)]

    def _compute_impulse_responses(self, law: Law, model: SampledModel) -> Array:
        """Return the responses (output, derivative, time). Within a stride, r follows its Taylor series."""
        A, B, C, D = close_model_loop(model, law.track)
        channel_count, n = len(law.track), len(A)
        per_sample = np.repeat(law.dt ** -np.arange(self.order + 1.0), channel_count)
        generator = np.kron(build_taylor_step(1.0, self.order), np.eye(channel_count))
        transition = np.block([[A, B * per_sample], [np.zeros(B.T.shape), generator]])
        A, state = np.hsplit(np.linalg.matrix_power(transition, self.stride)[:n], [n])
        responses = [D * per_sample]
        for _ in self.times[1:]:
            responses.append(C @ state)
            state = A @ state
        return np.einsum(
            "tojo->ojt", np.reshape(responses, (-1, channel_count, self.order + 1, channel_count))
        )
