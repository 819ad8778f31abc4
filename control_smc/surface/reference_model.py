"""Reference model design: a copy of the plant under LQ state feedback, which the loop makes the plant follow.

The feedback minimises the integral of ``|y|^2 + |derivative y'|^2 + |effort u|^2`` over the tracked outputs.
As effort decreases (cheap control), its poles approach the plant's stable zeros and cancel them in the step
response. A first-order prefilter on each reference uses any remaining time to reduce the peak input. All
quantities are in scaled units.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from ..numerics.block_matrices import build_block_diagonal
from ..numerics.delta_operator import DeltaSystem, convert_to_delta_form
from ..numerics.discretization import discretise_zero_order_hold
from ..numerics.matrix_equations import compute_kalman_gain
from ..numerics.step_response import (
    SETTLING_BAND,
    compute_free_response,
    find_decay_index,
    measure_step_errors,
)
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.tracking.internal_model import Tracking
from ..type_aliases import Array
from .design_data import ModelWeights
from .objectives import QuadraticCost

POINTS_PER_SETTLING_TIME = 100
DERIVATIVE_FRACTIONS = (0.0, 0.08, 0.16)  # Fractions of the settling time, as are the lags.
LAG_FRACTIONS = np.array([0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.125, 0.15, 0.175, 0.2, 0.225])
TARGET_COUPLING = 0.02  # Unstable zeros can force more coupling than this.
# The weight of all outputs relative to the inputs', which bounds the untracked outputs.
UNTRACKED_OUTPUT_WEIGHT = 0.3
# A steady-state input below this fraction of the feedforward indicates an integrator.
INTEGRATOR_INPUT_TOLERANCE = 1e-3


class StepTarget(NamedTuple):
    time_fraction: float
    overshoot: float
    undershoot: float = np.inf


PREFERRED_STEP_TARGET, RELAXED_STEP_TARGET = StepTarget(0.9, 0.015), StepTarget(0.995, 0.045)


def compute_right_inverse(gain: Array, loop: Array) -> Array:
    """Return the map from y to the feedforward F, where ``y = gain F`` and ``u = F - loop F``.

    With redundant inputs, directions that the plant's integrators hold without input are used first. The
    minimum-norm F would make the inputs oppose each other in proportion to the setpoint.
    """
    pseudoinverse = np.linalg.pinv(gain)
    if gain.shape[0] == gain.shape[1]:
        return pseudoinverse
    _, efforts, directions = np.linalg.svd(np.eye(len(loop)) - loop)
    integrator_directions = directions[efforts < INTEGRATOR_INPUT_TOLERANCE].conj().T
    integrator_inverse = integrator_directions @ linalg.pinv(
        gain @ integrator_directions, atol=INTEGRATOR_INPUT_TOLERANCE * np.linalg.norm(gain)
    )
    return integrator_inverse + pseudoinverse @ (np.eye(len(gain)) - gain @ integrator_inverse)


class TrackedPlant:
    """A plant in delta form with its tracked outputs, from which reference models are computed."""

    def __init__(self, scaled: ScaledPlant, tracking: Tracking, period: float = 0.0) -> None:
        system = scaled.minimal
        if period and not system.dt:
            system = convert_to_delta_form(*discretise_zero_order_hold(system, period), system.C, period)
        self.system, self.D = system._replace(B=system.B @ scaled.directions), scaled.D @ scaled.directions
        self.rows, self.tracking, self.rate = list(tracking.outputs), tracking, scaled.units.rate
        self._outputs: dict[float, tuple[Array, Array]] = {}

    def compute_feedback_gain(self, weights: ModelWeights) -> Array:
        """Return K of the model's state feedback ``u = -K x + ...``."""
        A, B, C, _ = self.system
        # Normalise each output to unit gain at the target bandwidth.
        if weights.time not in self._outputs:
            response = C @ np.linalg.solve(4 / weights.time * np.exp(1.1j) * np.eye(len(A)) - A, B) + self.D
            gains = np.linalg.norm(response, axis=1, keepdims=True)
            outputs = np.hstack([C, self.D]) / np.maximum(gains, 1e-12 * gains.max())
            self._outputs[weights.time] = outputs, outputs[self.rows, : len(A)] @ np.hstack([A, B])
        outputs, rates = self._outputs[weights.time]
        inputs = np.eye(B.shape[1], outputs.shape[1], k=len(A))
        terms = np.vstack(
            [
                outputs[self.rows],
                weights.derivative * rates,
                weights.effort * inputs,
                UNTRACKED_OUTPUT_WEIGHT * weights.effort * outputs,
            ]
        )
        return QuadraticCost(self.system, terms.T @ terms, np.eye(len(A))).solve_state_feedback()[1]

    def close_loop(self, K: Array) -> DeltaSystem:
        """Return the closed loop from the feedforward input to the tracked outputs, without D."""
        A, B, C, dt = self.system
        return DeltaSystem(A - B @ K, B, (C - self.D @ K)[self.rows], dt)

    def build_exosystem(self) -> tuple[Array, Array]:
        """Return S and E of ``w' = S w``, ``r = E w`` in delta form, which generate the references."""
        S, g = self.tracking.build_matrices(self.rate, self.system.dt)
        return S.T, g.T

    def solve_regulator_equations(self, K: Array) -> tuple[Array, Array]:
        """Solve Francis's regulator equations: under ``u = -K x + F w``, x tends to ``X w`` and y to r."""
        A, B, C, _ = self.close_loop(K)
        S, E = self.build_exosystem()
        tracked_count, D = len(self.rows), self.D[self.rows]
        T, U = linalg.schur(S[::tracked_count, ::tracked_count], output="complex")
        targets = (E[:1, ::tracked_count] @ U)[0]
        X, F = (
            np.zeros((len(T), len(A), tracked_count), complex),
            np.zeros((len(T), B.shape[1], tracked_count), complex),
        )
        for j, target in enumerate(targets):
            coupling_term = np.tensordot(T[:j, j], X[:j], 1)
            input_response, coupling_response = np.split(
                np.linalg.solve(T[j, j] * np.eye(len(A)) - A, np.hstack([B, coupling_term])), [B.shape[1]], 1
            )
            F[j] = compute_right_inverse(C @ input_response + D, K @ input_response) @ (
                target * np.eye(tracked_count) + C @ coupling_response
            )
            X[j] = input_response @ F[j] - coupling_response
        X, F = (np.hstack(list(np.tensordot(U.conj(), part, 1).real)) for part in (X, F))
        return X, F

    def compute_prefilter_gain(self, lags: Array) -> Array:
        """Return M of the prefilter ``w + M (r - E w)`` that estimates w. The system must be discrete."""
        period = self.system.dt
        S, E = self.build_exosystem()
        if self.tracking.is_integrator_only:
            return np.diag(-np.expm1(-period / np.maximum(lags, 1e-3 * period)))
        bandwidth = 1 / max(lags[0], period)
        noise_scales = np.repeat(
            bandwidth ** np.array(self.tracking.integration_depths, float), len(self.rows)
        )
        A, _, C, _ = DeltaSystem(S, S, E, period).shift_spectrum(bandwidth / 2)
        return compute_kalman_gain(A, C, np.diag((noise_scales / 10) ** 2), period)

    def _compute_grid_transition(self, K: Array, time: float) -> tuple[Array, float]:
        """Return the closed-loop transition matrix over one grid interval, and that interval."""
        closed = self.close_loop(K)
        if not closed.dt:
            return discretise_zero_order_hold(closed, time / POINTS_PER_SETTLING_TIME)[
                0
            ], time / POINTS_PER_SETTLING_TIME
        stride = max(int(time / POINTS_PER_SETTLING_TIME / closed.dt), 1)
        return np.linalg.matrix_power(
            np.eye(len(closed.A)) + closed.dt * closed.A, stride
        ), stride * closed.dt

    def simulate_steps(self, weights: ModelWeights) -> tuple[Array, Array, float]:
        """Return ``y - r`` and u for a unit step on each reference, without lags, and the grid interval."""
        K = self.compute_feedback_gain(weights)
        A, B, C, _ = self.close_loop(K)
        input_response = -np.linalg.solve(A, B)
        F = compute_right_inverse(C @ input_response + self.D[self.rows], K @ input_response)
        Phi, spacing = self._compute_grid_transition(K, weights.time)
        X, tracked_count = input_response @ F, len(self.rows)
        responses = compute_free_response(
            Phi, np.vstack([C, -K]), -X, max(int(2.5 * weights.time / spacing), 8)
        )
        if abs(compute_free_response(Phi, C, -X, 64, responses.shape[2] // 4)[..., 4:]).max() > SETTLING_BAND:
            responses[:tracked_count, :, -1] = 1  # The error leaves the band later, so it has not settled.
        return responses[:tracked_count], responses[tracked_count:] + (F - K @ X)[..., None], spacing


def search_step_weights(plant: TrackedPlant, time: float, step_target: StepTarget) -> ModelWeights | None:
    """Return the weights of minimum peak input whose steps settle within ``time`` with low coupling."""
    trials: list[tuple[ModelWeights, float]] = []
    for derivative in DERIVATIVE_FRACTIONS:
        previous_area, stall_count, coupling = np.inf, 0, np.inf
        for effort in 3 * 2.5 ** -np.arange(22):
            weights = ModelWeights(effort, derivative * time, np.zeros(len(plant.rows)), time)
            try:
                errors, inputs, spacing = plant.simulate_steps(weights)
            except linalg.LinAlgError:
                if np.isfinite(previous_area):
                    break
                continue
            trial = _select_lags(weights, errors, inputs, spacing, step_target)
            if trial is not None:
                trials.append(trial)
                if trial[0].coupling <= TARGET_COUPLING or trial[0].coupling > 0.8 * coupling:
                    break
                coupling = trial[0].coupling
            # Once zeros or dead time limit the bandwidth, a lower input weight changes nothing.
            area = float(abs(errors).mean())
            stall_count = stall_count + 1 if effort < 0.1 and abs(area - previous_area) < 0.003 * area else 0
            previous_area = area
            if stall_count == 3:
                break
    if not trials:
        return None
    max_coupling = max(TARGET_COUPLING, 1.25 * min(weights.coupling for weights, _ in trials))
    return min((trial for trial in trials if trial[0].coupling <= max_coupling), key=lambda trial: trial[1])[
        0
    ]


def _select_lags(
    weights: ModelWeights, errors: Array, inputs: Array, spacing: float, step_target: StepTarget
) -> tuple[ModelWeights, float] | None:
    """Return the weights with the longest lags that meet ``step_target``, and the peak of u."""
    tracked_count, deadline = len(errors), step_target.time_fraction * weights.time / spacing
    if abs(errors[..., int(deadline) :]).max() > 0.5 and tracked_count == 1:
        return None
    signals, step = (
        np.concatenate([errors + np.eye(tracked_count)[..., None], inputs]),
        np.eye(tracked_count)[..., None],
    )
    poles = np.exp(-spacing / np.maximum(LAG_FRACTIONS * weights.time, 1e-3 * spacing))
    lagged = np.array([signal.lfilter([1 - pole], [1, -pole], signals) for pole in poles])
    metrics = measure_step_errors(lagged[:, :tracked_count] - step)
    is_feasible = (
        (metrics.settling <= deadline)
        & (metrics.overshoot <= step_target.overshoot)
        & (metrics.undershoot <= step_target.undershoot)
    )
    if not is_feasible.any(axis=0).all():
        return None
    lag_indices, references = (
        len(LAG_FRACTIONS) - 1 - is_feasible[::-1].argmax(axis=0),
        np.arange(tracked_count),
    )
    with_lags = weights._replace(
        lags=LAG_FRACTIONS[lag_indices] * weights.time,
        coupling=metrics.coupling[lag_indices, references].max(),
        undershoot=metrics.undershoot[lag_indices, references].max(),
    )
    return with_lags, abs(lagged[lag_indices, tracked_count:, references]).max()


def search_signal_weights(plant: TrackedPlant, time: float, step_target: StepTarget) -> ModelWeights | None:
    """For ramps and sines, return the lowest-gain weights whose error decays to 2% within ``time``."""
    period = plant.system.dt
    stride = max(int(time / 4 / POINTS_PER_SETTLING_TIME / period), 1)
    S, E = plant.build_exosystem()
    for bandwidth in (4, 6, 9, 14):
        for effort in 3.0 ** -np.arange(12):
            weights = ModelWeights(effort, 0.0, np.full(len(plant.rows), time / bandwidth), time)
            with suppress(linalg.LinAlgError):
                K, M = plant.compute_feedback_gain(weights), plant.compute_prefilter_gain(weights.lags)
                (A, B, C, _), (X, F) = plant.close_loop(K), plant.solve_regulator_equations(K)
                # The state holds the errors of the model and of the prefilter.
                error_map = np.eye(len(S)) - M @ E
                Phi = build_block_diagonal(
                    np.eye(len(A)) + period * A, (np.eye(len(S)) + period * S) @ error_map
                )
                Phi[: len(A), len(A) :] = period * B @ F @ error_map
                rows, initial_states = (
                    np.hstack([C, plant.D[plant.rows] @ F @ error_map]),
                    np.vstack([X, np.eye(len(S))]),
                )
                errors = compute_free_response(
                    Phi, rows, initial_states, int(2.5 * time / stride / period) + 8, stride
                )
                if (
                    find_decay_index(np.linalg.norm(errors, axis=0)).max() * stride * period
                    <= step_target.time_fraction * time
                ):
                    return weights
    return None


def find_weights(plant: TrackedPlant, time: float, undershoot: float = np.inf) -> ModelWeights | None:
    search = search_step_weights if plant.tracking.is_integrator_only else search_signal_weights
    with np.errstate(all="ignore"):
        preferred, relaxed = (
            step_target._replace(undershoot=undershoot)
            for step_target in (PREFERRED_STEP_TARGET, RELAXED_STEP_TARGET)
        )
        return search(plant, time, preferred) or search(plant, time, relaxed)
