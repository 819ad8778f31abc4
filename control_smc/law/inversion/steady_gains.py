"""The gains to which the Kalman filter and the parameter estimator converge at an equilibrium."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...numerics.balance import balance_matrix
from ...tracing.graph import Values, make_vector
from ...tracing.program import TracedProgram
from ...tracing.program_builder import ProgramBuilder
from ...tracing.program_jacobian import compute_program_jacobian
from ...type_aliases import Array
from ..estimators.kalman import NoiseCovariances
from .observer_base import Observer
from .parameter_estimation import (
    compute_min_variances,
    compute_normalisation_factor,
    compute_random_walk_variance,
)

# The Riccati recursion runs for this many settling times. A finite horizon also serves a model with neutral
# modes that are unobservable or free of noise, which has no stabilising solution.
RICCATI_HORIZON = 1000
MIN_BANDWIDTH = 0.1  # A slower parameter estimate counts as constant. The unit is 1 / settling time.
# A bias absorbs a constant parameter error, which cancels psi. This is the relative size of that round-off.
CANCELLATION_TOLERANCE = 1e-9


class SteadyGains(NamedTuple):
    """The field names are those of the constant states that hold the gains."""

    kalman_gain: Array
    sensitivity: Array
    parameter_gain: Array


class ObserverJacobians(NamedTuple):
    """The linearised observer, with the innovation e::

    posterior  = A_correct prior + M e
    next prior = A prior + A_theta theta + Gamma u + L e
    y          = C prior + C_theta theta
    """

    A: Array
    A_theta: Array
    Gamma: Array
    L: Array
    C: Array
    C_theta: Array
    A_correct: Array
    M: Array


@dataclass(frozen=True, eq=False)
class ObserverModel:
    program: TracedProgram  # It maps [prior; theta; u; e] to [next prior; y; posterior].
    state_count: int
    output_count: int
    relative_dt: float  # The sampling period over the settling time.
    noise: NoiseCovariances | None
    min_variances: Array

    def compute_covariance(self, estimates: Array, u: Array) -> Array:
        """Return the Kalman filter's steady-state covariance after the measurement update."""
        assert self.noise is not None
        J, R = self._linearise(estimates, u), self.noise.measurement
        Q = compute_process_covariance(self.noise, J.Gamma)
        P = _iterate_riccati(J.A, J.C.T @ np.linalg.solve(R, J.C), Q, RICCATI_HORIZON / self.relative_dt)
        return P - P @ J.C.T @ np.linalg.solve(J.C @ P @ J.C.T + R, J.C @ P)

    def compute_gains(self, estimates: Array, u: Array) -> SteadyGains:
        """Return the gains at the equilibrium with ``estimates = [x - x0; b; theta]`` and the input u.

        The parameter estimator has its noise-free gain, which is its highest.
        """
        J = self._linearise(estimates, u)
        kalman_gain = np.zeros(0)
        if self.noise is not None:
            kalman_gain = (
                self.compute_covariance(estimates, u) @ np.linalg.solve(self.noise.measurement, J.C).T
            )
            J = J._replace(L=J.A @ kalman_gain, M=kalman_gain)
        error_dynamics, scale = balance_matrix(np.eye(len(J.A)) - J.A + J.L @ J.C)
        forcing = (J.A_theta - J.L @ J.C_theta) / scale[:, None]
        S = scale[:, None] * np.linalg.lstsq(error_dynamics, forcing)[0]
        psi = J.C @ S + J.C_theta
        magnitudes = np.outer(abs(J.C) @ scale, abs(S / scale[:, None]).max(axis=0)) + abs(J.C_theta)
        psi[abs(psi) <= CANCELLATION_TOLERANCE * magnitudes] = 0

        variances = self.min_variances + compute_normalisation_factor(self.relative_dt) * (psi**2).sum(axis=1)
        weighted_psi = psi / np.where(variances > 0, variances, 1)[:, None]
        information, directions = np.linalg.eigh(psi.T @ weighted_psi)
        q = compute_random_walk_variance(self.relative_dt)
        is_excited = q * information > (MIN_BANDWIDTH * self.relative_dt) ** 2
        directions = directions[:, is_excited]
        # Each excited direction is a scalar Kalman filter for a random walk.
        P = directions * (np.sqrt(q**2 + 4 * q / information[is_excited]) - q) / 2 @ directions.T
        return SteadyGains(kalman_gain, J.A_correct @ S - J.M @ psi, P @ weighted_psi.T)

    def _linearise(self, estimates: Array, u: Array) -> ObserverJacobians:
        n, p = self.state_count, self.output_count
        jacobian = compute_program_jacobian(self.program, np.r_[estimates, u, np.zeros(p)])
        (A, A_theta, Gamma, L), (C, C_theta, _, _), (A_correct, _, _, M) = (
            np.hsplit(rows, [n, len(estimates), len(estimates) + len(u)])
            for rows in np.vsplit(jacobian, [n, n + p])
        )
        return ObserverJacobians(A, A_theta, Gamma, L, C, C_theta, A_correct, M)


def build_observer_model(observer: Observer) -> ObserverModel | None:
    """Return the model of an observer without gain states, or None if all of its gains are constant."""
    design, model = observer.design, observer.design.model
    if design.noise is None and not len(model.theta):
        return None
    sizes = observer.state_count, len(model.theta), len(model.u), len(observer.output_indices)
    deviation, theta, u, innovation = map(model.graph.create_symbols, sizes)
    code = ProgramBuilder(model.graph, make_vector(deviation, theta, u, innovation))
    (prior,) = code.store_values(deviation + np.pad(model.x0, (0, observer.bias_count)))
    (posterior,) = code.store_values(
        observer.correct_state(code, prior, theta=theta, last_u=u, innovation=innovation)
    )
    next_prior, _ = observer.predict_state(code, posterior, u, theta)
    y = observer.compute_outputs(prior, theta)[observer.output_indices]
    program = code.build_program(next_prior, y, posterior)
    return ObserverModel(
        program,
        len(prior),
        len(y),
        design.dt / design.settling_time,
        design.noise,
        compute_min_variances(observer),
    )


def compute_process_covariance(noise: NoiseCovariances, Gamma: Values) -> Values:
    return linalg.block_diag(noise.process, *noise.drifts) + Gamma @ noise.inputs @ Gamma.T


def _iterate_riccati(A: Array, G: Array, Q: Array, min_step_count: float) -> Array:
    """Iterate ``P+ = A P inv(I + G P) A' + Q`` from Q by the doubling algorithm (Anderson, 1978)."""
    P = Q
    for _ in range(int(np.ceil(np.log2(min_step_count)))):
        inverse = np.linalg.inv(np.eye(len(A)) + P @ G)
        A, G, P = A @ inverse @ A, G + A.T @ G @ inverse @ A, P + A @ inverse @ P @ A.T
    return (P + P.T) / 2
