"""Predict missing measurements for a law whose own estimator has no model of the plant.

The time-delay estimator attributes every unexplained change of s to the disturbance, so it would amplify any
inconsistency between one sensor's value and another's prediction. An auxiliary Kalman filter therefore
supplies the predictions, and their covariance lets the valid sensors correct them (see
`law.measurement_completion`). On an exact model the filter's error does not depend on the feedback, so the
loop is stable under a dropout pattern whenever the filter is. The filter does not affect the command while no
measurement is missing.

The filter's model has two kinds of error. White noise on u stands for an actuator's gain error or lag, which
changes as fast as u does. A random walk on u and on every state's rate stands for loads and parameter errors,
so that no constant error biases a prediction.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...plant.scaling.scaled_plant import ScaledPlant
from ...surface.regulator import get_estimator_structure
from ...type_aliases import Array
from ..augmentation import LawAugmentation
from ..estimators.covariances import compute_input_variances
from ..estimators.kalman import KalmanModel, NoiseCovariances
from ..law import Law

# The frequencies at which each error's effect on y equals the measurement noise, in surface bandwidths. The
# first is high, so that the valid sensors reveal an input error within a sample. A higher second one would
# extrapolate noise during a long dropout.
INPUT_ERROR_BANDWIDTH, STATE_ERROR_BANDWIDTH = 40.0, 4.0
# This fraction of each prediction's variance is uncorrelated, which bounds the covariance's conditioning.
INDEPENDENT_VARIANCE_FRACTION = 1e-3
MAX_MODAL_CONDITION = 1e3  # A worse conditioned modal basis would lose too many digits in single precision.


def with_dropout_observer(law: Law, scaled: ScaledPlant, surface_bandwidth: float) -> Law:
    """Return `law` with its "predicted_y" output computed by a filter. Call this before the initialisation.

    `surface_bandwidth` is in the user's units. If the plant admits no filter, `law` is returned.
    """
    units, m, D = scaled.units, law.input_count, scaled.D
    try:
        model, Gamma, L, covariance = _design_filter(
            scaled, units.scale_time(law.dt), units.scale_frequency(surface_bandwidth)
        )
        initial_gain = model.states.T @ get_estimator_structure(scaled).initial_state_map
    except linalg.LinAlgError:
        return law
    A, basis = _to_modal_form(model.Phi - L @ model.C)

    augmentation = LawAugmentation(law, {"dropout_observer": len(A)})
    q, y = augmentation.new["dropout_observer"], units.scale_output_rows(augmentation.get_signal("y"))
    commands = np.vstack([augmentation.get_signal("queue"), augmentation.get_signal("command")])
    u = units.scale_input_rows(commands[:m] + augmentation.get_signal("actuator_error"))
    next_u = units.scale_input_rows(commands[: 2 * m][-m:])  # It matters only if D implies a delay.

    next_q = A @ q + np.linalg.solve(basis, Gamma @ u + L @ (y - D @ u))
    augmented = augmentation.build_law(
        update={"dropout_observer": next_q},
        initial={"dropout_observer": np.linalg.solve(basis, initial_gain) @ y},
        outputs={"predicted_y": units.unscale_output_rows(model.C @ basis @ next_q + D @ next_u)},
    )
    covariance = covariance + INDEPENDENT_VARIANCE_FRACTION * np.diag(covariance.diagonal())
    return replace(
        augmented, core=None, prediction_covariance=covariance * np.outer(units.outputs, units.outputs)
    )


def _design_filter(
    scaled: ScaledPlant, period: float, bandwidth: float
) -> tuple[KalmanModel, Array, Array, Array]:
    """Return the filter's model, its input matrix and predictor gain, and its innovation covariance."""
    A, B, C, _ = scaled.minimal
    (n, m), identity = B.shape, np.eye(len(C))
    input_std = np.sqrt(compute_input_variances(scaled, np.ones(len(C)), INPUT_ERROR_BANDWIDTH * bandwidth))
    E = np.hstack([B * input_std, STATE_ERROR_BANDWIDTH * bandwidth * np.eye(n)])
    F = np.hstack([scaled.D * input_std, 0 * C])
    # A constant error that leaves y at 0 cannot be estimated, so only the orthogonal directions are modelled.
    unobservable = linalg.null_space(np.block([[A, E], [C, F]]))[n:]
    model = KalmanModel(scaled.minimal._replace(B=E), F, period, linalg.null_space(unobservable.T), 1)
    white_noise, drift = np.diag(np.r_[np.ones(m), np.zeros(n)]), (bandwidth * period) ** 2 * np.eye(m + n)
    L, M = model.compute_gains(NoiseCovariances(identity, 0 * A, white_noise, (drift,)))
    return model, model.Gamma[:, :m] / input_std, L, np.linalg.inv(identity - model.C @ M)


def _to_modal_form(A: Array) -> tuple[Array, Array]:
    """Return `A` in real block-diagonal form and the basis, or `A` itself if that basis is ill-conditioned.

    The cost of a step then grows linearly with the plant's order.
    """
    blocks, basis = linalg.cdf2rdf(*np.linalg.eig(A))
    return (blocks, basis) if np.linalg.cond(basis) < MAX_MODAL_CONDITION else (A, np.eye(len(A)))
