"""Default Kalman filter covariances, for the LQG baselines and for a specified ``noise_level``."""

from typing import Literal

import numpy as np

from ...arguments import parse_weight_matrix
from ...plant.scaling.scaled_plant import ScaledPlant
from ...plant.scaling.units import Units
from ...surface.observer import DEFAULT_NOISE_RATIO
from ...surface.regulator import get_estimator_structure
from ...type_aliases import Array
from .estimator import Estimator
from .kalman import InnovationBand, KalmanModel, NoiseCovariances

# The bandwidth of a baseline's disturbance estimate, relative to the plant's natural frequency.
DISTURBANCE_BANDWIDTH_RATIO = 3.0
# Below this scaled period, a baseline filter's bandwidth grows in proportion to the sampling rate.
SPEEDUP_PERIOD_THRESHOLD = 0.05
NOMINAL_VARIANCE = 1e-4  # The default measurement_noise of a typical output.
NOISE_BAND_RATIO = 1.5  # The half-width of the noise band, relative to noise_level.


def build_banded_estimator(
    noise_level: Array, scaled: ScaledPlant, period: float, order: int, bandwidths: tuple[float, ...]
) -> Estimator:
    """Return the filter for noise within ``+/- noise_level``, with scaled `bandwidths` (inside, outside)."""
    noise_level = scaled.units.scale_output_rows(noise_level[:, None])[:, 0]
    # The lower bound keeps the filter gain finite.
    noise_level = np.maximum(noise_level, 1e-3 * noise_level.max())
    initial_gain, steady_directions = get_estimator_structure(scaled)
    inside, outside = (
        _compute_covariances_at_bandwidth(scaled, noise_level, period, order, bandwidth)
        for bandwidth in bandwidths
    )
    # An innovation outside the band is usually a step. Higher gains on the disturbance's derivatives would
    # reduce the margin and violate the circle criterion.
    outside = outside._replace(drifts=outside.drifts[:1] + inside.drifts[1:])
    model = KalmanModel(scaled.minimal, scaled.D, period, steady_directions, order)
    return model.build_estimator(
        inside, initial_gain, InnovationBand(NOISE_BAND_RATIO * noise_level, outside)
    )


def compute_input_variances(scaled: ScaledPlant, noise_std: Array, frequency: float) -> Array:
    """Return, per input, the noise variance whose effect on y at `frequency` equals `noise_std`."""
    A, B, C, _ = scaled.minimal
    response = C @ np.linalg.solve(frequency * np.exp(1.1j) * np.eye(len(A)) - A, B) + scaled.D
    gains = np.linalg.norm(response / noise_std[:, None], axis=0)
    return 1 / np.maximum(gains, 1e-6 * gains.max()) ** 2


def _compute_covariances_at_bandwidth(
    scaled: ScaledPlant, noise_level: Array, period: float, order: int, bandwidth: float
) -> NoiseCovariances:
    noise_std = noise_level / 3**0.5  # This is the standard deviation of uniform noise.
    input_covariance = np.diag(compute_input_variances(scaled, noise_std, bandwidth))
    drifts = tuple(input_covariance * (bandwidth * period / 2**k) ** (2 * k + 2) for k in range(order))
    return NoiseCovariances(np.diag(noise_std**2), np.zeros(scaled.minimal.A.shape), input_covariance, drifts)


def compute_baseline_covariances(
    scaled: ScaledPlant, period: float, order: int, process: object, measurement: object, disturbance: object
) -> NoiseCovariances:
    """Return the covariances of `lqr_baseline` on the full state, with defaults for those that are None."""
    units, (n, m) = scaled.units, scaled.system.B.shape
    if measurement is None:
        V = NOMINAL_VARIANCE * np.eye(len(units.outputs)) / np.exp(2 * np.log(units.outputs).mean())
    else:
        V = scale_covariance(units, measurement, "outputs", "measurement_noise", definite=True)
    # The sliding mode estimator's bandwidth grows as dt shrinks, so a fair baseline's must too.
    speedup = max(1.0, SPEEDUP_PERIOD_THRESHOLD / period)
    input_covariance = (speedup * DEFAULT_NOISE_RATIO) ** 2 * np.exp(np.log(np.diag(V)).mean()) * np.eye(m)
    disturbance_covariance = input_covariance * (speedup * DISTURBANCE_BANDWIDTH_RATIO * period) ** (
        2 * order
    )
    if disturbance is not None:
        disturbance_covariance = scale_covariance(
            units, disturbance, "inputs", "disturbance_noise", definite=True
        )
    drifts = (*[0 * disturbance_covariance] * (order - 1), disturbance_covariance) if order else ()
    if process is None:
        return NoiseCovariances(V, np.zeros((n, n)), input_covariance, drifts)
    return NoiseCovariances(
        V, scale_covariance(units, process, "states", "process_noise"), 0 * input_covariance, drifts
    )


def scale_covariance(
    units: Units,
    value: object,
    signal_kind: Literal["states", "inputs", "outputs"],
    name: str,
    definite: bool = False,
) -> Array:
    return units.scale_covariance(
        parse_weight_matrix(value, len(getattr(units, signal_kind)), name, definite=definite), signal_kind
    )
