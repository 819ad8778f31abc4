"""Disturbance feedforward: a model of the plant's response to a measured disturbance d and its compensation.

The equilibrium ``(Pi d, U d)`` solves the regulator equations, and an LQ gain K drives the model to it::

    x+ = Phi x + Gamma u + E d,    y = C x + D u + F d,    u = U d - K (x - Pi d)

A matched disturbance has Pi = 0, and is cancelled exactly for any K.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...errors import DesignError
from ...numerics.matrix_equations import solve_riccati
from ...numerics.step_response import POINTS_PER_OCTAVE, compute_prediction_rows
from ...plant.scaling.scaled_plant import ScaledPlant, compute_minimal_realisation
from ...type_aliases import Array
from ..law import Law
from ..loop import (
    PortGains,
    SampledPlant,
    close_loop,
    compute_spectral_radius,
    discretize_plant,
    has_growing_mode,
)

MAX_EFFORT_RATIO = 2.0  # The maximum peak of u after a step in d, relative to the peak under feedback alone.
# A higher gain must reduce the peak error by this fraction of that under feedback alone, since it also
# amplifies noise.
MIN_ERROR_IMPROVEMENT = 0.03
INPUT_WEIGHTS = np.logspace(4, -10, 29)  # These are ordered from the lowest gain K to the highest.
STATE_WEIGHT = 1e-3  # Relative to the input weight. It makes every mode converge.


class DisturbanceFeedforward(NamedTuple):
    """The feedforward model, with u, d and the measurements in the user's units."""

    Phi: Array
    Gamma: Array
    E: Array
    C: Array
    D: Array
    F: Array
    Pi: Array
    U: Array
    K: Array


def design_disturbance_feedforward(
    law: Law, scaled: ScaledPlant, output_indices: Sequence[int] | None = None
) -> DisturbanceFeedforward:
    """Design the feedforward for the law's measured disturbances. `output_indices` defaults to all outputs.

    A regulator minimises the disturbance's effect on all outputs.
    """
    units = scaled.units
    plant = scaled.plant
    disturbance_indices = list(law.constraint_options.feedforward)
    m, output_indices = (
        law.input_count,
        list(range(len(plant.C)) if output_indices is None else output_indices),
    )
    sampled = discretize_plant(scaled, law.dt)
    E = plant.discretise_matrices(law.dt, plant.E[:, disturbance_indices])[1] / units.states[:, None]
    F = plant.F[:, disturbance_indices]
    if law.reads_state:
        measured, measured_F = discretize_plant(scaled, law.dt, reads_state=True), 0 * E
    else:
        measured = sampled._replace(C=sampled.C[output_indices], D=sampled.D[output_indices])
        measured_F = F[output_indices]
    regulated_indices = [output_indices[index] for index in law.track] or output_indices
    errors = units.scale_output_rows(np.hstack([sampled.C, sampled.D, F]))[regulated_indices]
    feedback_peaks = _compute_feedback_peaks(law, measured, E, measured_F, errors, units.inputs)

    # Uncontrollable and unobservable states are removed to save memory.
    n = len(measured.Phi)
    feedthrough = np.vstack([np.hstack([measured.D, measured_F]), errors[:, n:]])
    Phi, B, C = compute_minimal_realisation(
        measured.Phi,
        np.hstack([measured.Gamma, E]),
        np.vstack([measured.C, errors[:, :n]]),
        feedthrough,
        law.dt,
    )
    Gamma = units.scale_input_columns(B[:, :m])
    E = B[:, m:]
    errors = np.hstack([C[len(measured.C) :], errors[:, n:]])
    errors[:, len(Phi) : len(Phi) + m] *= units.inputs
    Pi, U = _solve_regulator_equations(Phi, Gamma, E, errors)
    K = _select_feedforward_gain(law, Phi, Gamma, errors, Pi, U, feedback_peaks)
    return DisturbanceFeedforward(
        Phi,
        B[:, :m],
        E,
        C[: len(measured.C)],
        measured.D,
        measured_F,
        Pi,
        units.unscale_input_rows(U),
        units.unscale_input_rows(K),
    )


def _compute_feedback_peaks(
    law: Law, measured: SampledPlant, E: Array, F: Array, errors: Array, input_scales: Array
) -> Array:
    """Return the peaks of the scaled error and input after a step in each d, without feedforward."""
    loop = close_loop(measured, law, disturbance=PortGains(to_state=E, to_y=F))
    x = np.eye(len(measured.Phi), loop.u.shape[1])
    d = np.eye(E.shape[1], loop.u.shape[1], k=loop.u.shape[1] - E.shape[1])
    monitored = np.vstack([errors @ np.vstack([x, loop.u, d]), loop.u / input_scales[:, None]])
    A, B, C, D = loop.to_state_space(monitored, law.regions[0])
    if compute_spectral_radius(A) >= 1:
        raise DesignError(
            "feedforward is designed relative to the feedback, and this loop is unstable (spectral "
            f"radius {compute_spectral_radius(A):.4g}); stabilise the feedback first"
        )
    initial_states = -np.linalg.solve(np.eye(len(A)) - A, B)
    return _compute_peaks(
        compute_prediction_rows(A, C, compute_spectral_radius(A))[1] @ initial_states
        + D
        - C @ initial_states,
        len(errors),
    )


def _compute_peaks(responses: Array, error_count: int) -> Array:
    """Reduce `responses` (time, signal, d) to the peak error, input and input increment for each d."""
    peaks = abs(responses).max(axis=0)
    # Only the leading points are one sample apart.
    changes = np.diff(responses[: 2 * POINTS_PER_OCTAVE, error_count:], axis=0, prepend=0)
    return np.array(
        [peaks[:error_count].max(axis=0), peaks[error_count:].max(axis=0), abs(changes).max(axis=(0, 1))]
    )


def _solve_regulator_equations(Phi: Array, Gamma: Array, E: Array, errors: Array) -> tuple[Array, Array]:
    """Return the equilibrium under d that lexicographically minimises the error, the state and the input."""
    n, m = Gamma.shape
    dynamics = np.hstack([Phi - np.eye(n), Gamma, E])
    dynamics /= abs(dynamics[:, : n + m]).max(initial=0) or 1.0
    equilibrium = np.eye(n + m + E.shape[1])[:, n + m :]
    null_space = np.eye(n + m + E.shape[1], n + m)
    for rows in (dynamics, errors, np.eye(n, len(equilibrium)), np.eye(m, len(equilibrium), k=n)):
        if rows.size and null_space.size:
            left, singular_values, right = np.linalg.svd(rows @ null_space)
            rank = int((singular_values > 1e-10 * abs(rows[:, : n + m]).max()).sum())
            equilibrium = (
                equilibrium
                - null_space
                @ (right[:rank].T / singular_values[:rank])
                @ left[:, :rank].T
                @ rows
                @ equilibrium
            )
            null_space = null_space @ right[rank:].T
    return equilibrium[:n], equilibrium[n : n + m]


def _select_feedforward_gain(
    law: Law, Phi: Array, Gamma: Array, errors: Array, Pi: Array, U: Array, feedback_peaks: Array
) -> Array:
    """Return the lowest LQ gain whose peak error is near the minimum over gains with admissible effort."""
    n, m = Gamma.shape
    steady_values = np.vstack([errors @ np.vstack([Pi, U, np.eye(U.shape[1])]), U])
    C, D = errors[:, :n], errors[:, n : n + m]
    feedback_peaks = np.where(feedback_peaks > 0, feedback_peaks, np.inf)
    # The step is uncompensated until the delay has passed.
    initial_state = -Pi
    for _ in range(law.delay):
        initial_state = Phi @ initial_state - Gamma @ U

    # An unstable plant needs its remaining actuator range, so the effort may not exceed the feedback's.
    is_saturation_critical = has_growing_mode(Phi) and (
        law.is_limited or law.constraint_options.rate_limit is not None
    )
    candidates = []
    for weight in INPUT_WEIGHTS:
        try:
            K = _compute_lq_gain(Phi, Gamma, C, D, weight)
        except linalg.LinAlgError:
            continue
        closed_loop = Phi - Gamma @ K
        responses = (
            compute_prediction_rows(
                closed_loop, np.vstack([C - D @ K, -K]), compute_spectral_radius(closed_loop)
            )[1]
            @ initial_state
        )
        error, effort, change = (_compute_peaks(responses + steady_values, len(C)) / feedback_peaks).max(
            axis=1
        )
        if is_saturation_critical and law.constraint_options.rate_limit:
            effort = max(effort, change)
        candidates.append((max(effort, 1 if is_saturation_critical else MAX_EFFORT_RATIO), error, K))
    if not candidates:
        raise DesignError("no stabilising LQ gain was found for the measured disturbance; omit feedforward")
    min_effort = min(effort for effort, _, _ in candidates)
    admissible = [(error, K) for effort, error, K in candidates if effort == min_effort]
    min_error = min(error for error, _ in admissible)
    return next(K for error, K in admissible if error <= min_error + MIN_ERROR_IMPROVEMENT)


def _compute_lq_gain(Phi: Array, Gamma: Array, C: Array, D: Array, weight: float) -> Array:
    """Return the LQ gain for the cost ``|C x + D u|^2 + weight (|u|^2 + STATE_WEIGHT |x|^2)``."""
    n, m = Gamma.shape
    R = D.T @ D + weight * np.eye(m)
    cross, root = np.linalg.solve(R, D.T @ C), np.linalg.inv(np.linalg.cholesky(R)).T
    Q = C.T @ C - cross.T @ R @ cross + weight * STATE_WEIGHT * np.eye(n)
    return cross + root @ solve_riccati(Phi - Gamma @ cross - np.eye(n), Gamma @ root, Q, 1.0)[1]
