"""An extended Kalman filter on the plant's state and an input disturbance, with the user's covariances."""

import numpy as np

from ...numerics.balance import equilibrate_matrix
from ...tracing.differentiation import compute_symbolic_jacobian, substitute_nodes
from ...tracing.graph import Node, Value, Values, make_vector, maximum
from ...tracing.linear_solver import solve_linear_system
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from ..estimators.kalman import NoiseCovariances
from .law_builder import LawBuilder
from .model import InversionDesign
from .observer_base import Observer
from .steady_gains import build_observer_model, compute_process_covariance

FIT_REGULARISATION = 1e-6


class KalmanObserver(Observer):
    """b holds the disturbance that adds to u, and then its change per sample if that is estimated too.

    With redundant inputs the disturbance adds to the efforts, since its null-space component is unobservable.
    """

    def __init__(self, design: InversionDesign, noise: NoiseCovariances) -> None:
        super().__init__(design)
        self._noise = noise
        self._directions = design.form.input_directions[0]
        self.output_indices = list(range(len(design.model.h)))
        self.is_informative = np.ones(len(self.output_indices), bool)
        self.bias_count = len(noise.drifts) * self._directions.shape[1]
        self._gain = np.zeros((self.state_count, len(self.output_indices)))
        self._covariance: Values | None = None

    def add_gain_states(self, builder: LawBuilder, code: ProgramBuilder, is_first_sample: Value) -> None:
        model, n = self.design.model, self.state_count
        if self.design.for_analysis:
            self._gain = builder.add_state("kalman_gain", *self._gain.shape)
            return
        # The filter starts with the steady-state covariance of the operating point.
        observer_model = build_observer_model(KalmanObserver(self.design, self._noise))
        assert observer_model is not None
        initial = observer_model.compute_covariance(np.zeros(n + len(model.theta)), model.u0)
        upper_triangle = builder.add_state("state_covariance", n * (n + 1) // 2)
        (self._covariance,) = code.store_values(upper_triangle + _pack_symmetric(initial) * is_first_sample)
        self.next_states = {"state_covariance": self._covariance}

    def correct_state(
        self, code: ProgramBuilder, state: Values, *, theta: Values, last_u: Values, innovation: Values
    ) -> Values:
        if self._covariance is None:
            return state + self._gain @ innovation
        n, noise, covariance = len(state), self._noise, self._covariance
        P = _unpack_symmetric(covariance, n)
        # The time update uses the Jacobians at the predicted state, so the last estimate need not be stored.
        tangents = np.eye(n + len(last_u) + len(theta), n + len(last_u))
        jacobians = _store_expressions(code, self.predict_state(code, state, last_u, theta, tangents)[1])
        Phi, Gamma = np.hsplit(jacobians, [n])
        code.assign_values(
            (covariance, _pack_symmetric(Phi @ P @ Phi.T + compute_process_covariance(noise, Gamma)))
        )

        # Whitened measurements are independent, so they are processed one at a time without an inverse.
        whitening = np.linalg.inv(np.linalg.cholesky(noise.measurement))
        C = _store_expressions(
            code, whitening @ compute_symbolic_jacobian(self.compute_outputs(state, theta), state)
        )
        correction = np.zeros(n, object)
        for row, error in zip(C, whitening @ innovation, strict=True):
            cross_covariance = P @ row
            cross_covariance, gain = code.store_values(
                cross_covariance, cross_covariance / (1 + maximum(row @ cross_covariance, 0.0))
            )
            rows, columns = np.triu_indices(n)
            code.assign_values((covariance, covariance - gain[rows] * cross_covariance[columns]))
            correction = correction + gain * (error - row @ correction)
        return state + correction

    def compute_rate(self, state: Values, u: Values, theta: Values) -> Values:
        model = self.design.model
        x, b = self.split_state(state)
        values = make_vector(x, u + self._get_disturbance(b), theta)
        return substitute_nodes(model.f, make_vector(model.x, model.u, model.theta), values)

    def advance_bias(self, state: Values, theta: Values) -> Values:
        x, b = self.split_state(state)
        return make_vector(x, b + np.eye(len(b), k=self._directions.shape[1]) @ b)

    def convert_bias(self, b: Values, *, is_complete: bool) -> Values:
        return make_vector(np.zeros(len(self.design.form.plant.x)), self._get_disturbance(b))

    def fit_bias(self, b: Values, residual: Values) -> Values:
        """Take a Gauss-Newton step in the input disturbance."""
        design = self.design
        m = self._directions.shape[1]
        if not len(b):
            return b
        nominal = design.form.plant.evaluate_at_operating_point(
            compute_symbolic_jacobian(design.sensors.rates, design.model.u)
        )
        row_scale, column_scale = equilibrate_matrix(nominal @ self._directions)
        J = row_scale[:, None] * compute_symbolic_jacobian(residual, b[:m]) * column_scale
        step = solve_linear_system(J.T @ J + FIT_REGULARISATION * np.eye(m), J.T @ (row_scale * residual))[0]
        return make_vector(b[:m] - column_scale * step, b[m:])

    def select_feedback_outputs(self, measured: Values, filtered: Values) -> Values:
        return filtered

    def _get_disturbance(self, b: Values) -> Values:
        input_count, m = self._directions.shape
        return self._directions @ b[:m] if len(b) else np.zeros(input_count)


def _pack_symmetric(matrix: Values | Array) -> Values:
    return matrix[np.triu_indices(len(matrix))]


def _unpack_symmetric(upper_triangle: Values, size: int) -> Values:
    matrix = np.zeros((size, size), object)
    matrix[np.triu_indices(size)] = matrix.T[np.triu_indices(size)] = upper_triangle
    return matrix


def _store_expressions(code: ProgramBuilder, matrix: Values) -> Values:
    """Store the entries that are expressions. Constants stay constant, so products skip the zeros."""
    stored = np.array(matrix, object)
    is_expression = np.array([[type(entry) is Node for entry in row] for row in stored])
    (stored[is_expression],) = code.store_values(stored[is_expression])
    return stored
