"""Estimate parameters with the second stage of Friedland's separate-bias filter (1969)::

    theta += P psi e / (variance + psi' P psi)

e is a sensor's innovation, and psi is the gradient of its prediction with respect to theta, propagated
through the observer. The noise variance is unknown, so the recent peak of e² replaces it. Each parameter is
normalised by the width of its range.
"""

import numpy as np

from ...plant.traced import TracedPlant
from ...tracing.graph import Value, Values, clip, less, make_vector, map_elementwise, maximum, select
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .law_builder import LawBuilder
from .model import propagate_tangents
from .observer_base import Observer

PRIOR_VARIANCE = 1 / 12  # The variance of a uniform distribution over the parameter's range.
RANDOM_WALK_RATE = 1e-3  # The fraction of PRIOR_VARIANCE that is added per settling time.
# Covariance resetting: while the peak squared innovation exceeds its mean by RESET_THRESHOLD, RESET_FRACTION
# of PRIOR_VARIANCE is added per sample.
RESET_THRESHOLD = 6
RESET_FRACTION = 0.02
# Forgetting factors per sample.
PEAK_FORGETTING = 0.98
MEAN_FORGETTING = 0.99
RELATIVE_RESOLUTION = 1e-7  # The resolution of a single-precision measurement.
MIN_VARIANCE = 1e-32
FIT_REGULARISATION = 1e-3
# The bound on the steady-state bandwidth per sensor, in units of 1 / settling time. Without it, a noise-free
# measurement would make the estimator deadbeat.
MAX_BANDWIDTH = 4
# A dead zone: a sensor updates a parameter only if the parameter's range explains this fraction of the peak
# innovation. Noise alone gives a smaller psi, which correlates with e and would make the estimate drift.
MIN_EXCITATION = 0.7
# An input error of this fraction of the range counts as noise, and is not attributed to the parameters.
INPUT_UNCERTAINTY = 0.01


def compute_random_walk_variance(relative_dt: float) -> float:
    """Return the variance that each parameter gains in a sample of `relative_dt` settling times."""
    return RANDOM_WALK_RATE * PRIOR_VARIANCE * relative_dt


def compute_min_variances(observer: Observer) -> Array:
    """Return the variance that each innovation is assumed to have even without noise, or inf if unused."""
    design = observer.design
    variances = (INPUT_UNCERTAINTY * design.input_effect) ** 2
    if design.noise is not None:
        variances = variances + design.noise.measurement.diagonal()
    return np.where(observer.is_informative, variances[observer.output_indices], np.inf)


def compute_normalisation_factor(relative_dt: float) -> float:
    """Return the factor on ``psi' psi`` in the variance that limits the estimator to MAX_BANDWIDTH."""
    return compute_random_walk_variance(relative_dt) / (MAX_BANDWIDTH * relative_dt) ** 2


class ParameterEstimator:
    def __init__(
        self, builder: LawBuilder, code: ProgramBuilder, observer: Observer, is_first_sample: Value
    ) -> None:
        self._code, self._observer = code, observer
        q, sensor_count = len(observer.design.model.theta), len(observer.output_indices)
        # The Jacobian of the observer's state with respect to theta.
        (self.S,) = code.store_values(builder.add_state("sensitivity", observer.state_count, q))
        self.next_states: dict[str, Values] = {}
        if observer.design.for_analysis:
            self._constant_gain = builder.add_state("parameter_gain", q, sensor_count)
        elif q:
            self._P, self._peaks, self._means = code.store_values(
                builder.add_state("covariance", q, q) + PRIOR_VARIANCE * np.eye(q) * is_first_sample,
                builder.add_state("peak_squared_innovation", sensor_count),
                builder.add_state("mean_squared_innovation", sensor_count),
            )
            self.next_states = {
                "covariance": self._P,
                "peak_squared_innovation": self._peaks,
                "mean_squared_innovation": self._means,
            }

    def update_estimates(
        self,
        *,
        prior: Values,
        posterior: Values,
        theta: Values,
        innovation: Values,
        y: Values,
        is_clipped: Values,
    ) -> tuple[Values, Values]:
        """Return `posterior` and theta after the parameter update.

        `posterior` is the observer's corrected state, as an expression in the variables `prior`, theta and
        `innovation`. An innovation in the mask `is_clipped` is too small, so it updates no parameter.
        """
        code, observer, q = self._code, self._observer, len(theta)
        design = observer.design
        if not q:
            return posterior, theta
        if design.for_analysis:
            step = self._constant_gain @ innovation
            return posterior + self.S @ step, theta + step
        tangents = np.vstack([self.S, np.eye(q)])
        outputs = observer.compute_outputs(prior, theta)[observer.output_indices]
        psi = propagate_tangents(outputs, make_vector(prior, theta), tangents)
        S = propagate_tangents(posterior, make_vector(prior, theta, innovation), np.vstack([tangents, -psi]))
        posterior, S, psi = code.store_values(posterior, S, psi)

        relative_dt = design.dt / design.settling_time
        squares = innovation**2 + (RELATIVE_RESOLUTION * y[observer.output_indices]) ** 2
        peaks = map_elementwise(maximum, squares, PEAK_FORGETTING * self._peaks + MIN_VARIANCE)
        means = MEAN_FORGETTING * self._means + (1 - MEAN_FORGETTING) * peaks
        P = _inflate_covariance(self._P, RANDOM_WALK_RATE * relative_dt)
        step = np.zeros(q, object)
        min_variances = compute_min_variances(observer)
        for gradient, error, peak, mean, variance in zip(
            psi * (1 - is_clipped[:, None]), innovation, peaks, means, min_variances, strict=True
        ):
            if variance == np.inf:
                continue
            P = _inflate_covariance(P, select(less(RESET_THRESHOLD * mean, peak), RESET_FRACTION, 0))
            is_excited = map_elementwise(less, MIN_EXCITATION**2 * peak, gradient**2)
            gradient = gradient * is_excited
            variance = variance + peak + compute_normalisation_factor(relative_dt) * (gradient @ gradient)
            P, step = _update_least_squares(P, step, gradient, error, variance)
        (new_theta,) = code.store_values(_clip_to_ranges(design.model, theta + step))
        code.assign_values((self.S, S), (self._P, P), (self._peaks, peaks), (self._means, means))
        return posterior + S @ (new_theta - theta), new_theta


def fit_parameters(plant: TracedPlant, theta: Values, gradients: Values, errors: Values) -> Values:
    """Return theta after one damped Gauss-Newton step on `errors`, which must be nearly noise-free."""
    P, step = PRIOR_VARIANCE * np.eye(len(theta)), np.zeros(len(theta), object)
    for gradient, error in zip(gradients, errors, strict=True):
        variance = FIT_REGULARISATION * (gradient @ gradient) + error * error + MIN_VARIANCE
        P, step = _update_least_squares(P, step, gradient, error, variance)
    return _clip_to_ranges(plant, theta + step)


def _update_least_squares(
    P: Values, step: Values, gradient: Values, error: Value, variance: Value
) -> tuple[Values, Values]:
    """Return P and `step` after the recursive least-squares update for one scalar measurement."""
    cross_covariance = P @ gradient
    gain = cross_covariance / (variance + maximum(gradient @ cross_covariance, 0.0))
    upper_triangle = np.triu(P - np.outer(gain, cross_covariance))
    return upper_triangle + np.triu(upper_triangle, 1).T, step + gain * (error - gradient @ step)


def _inflate_covariance(P: Values, fraction: Value) -> Values:
    """Add `fraction` of PRIOR_VARIANCE to each variance that is below PRIOR_VARIANCE."""
    is_below_prior = map_elementwise(less, P.diagonal(), PRIOR_VARIANCE)
    return P + np.diag(map_elementwise(select, is_below_prior, PRIOR_VARIANCE * fraction, 0))


def _clip_to_ranges(plant: TracedPlant, theta: Values) -> Values:
    low, nominal, high = np.array(list(plant.estimated.values())).T
    return map_elementwise(clip, theta, (low - nominal) / (high - low), (high - nominal) / (high - low))
