"""The linear plant that inversion leaves, for which the sliding surface is designed."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...law.inversion.normal_form import NormalForm, compute_scaled_rank, select_pivot_columns
from ...numerics.balance import balance_matrix, equilibrate_matrix
from ...plant.traced import TracedPlant
from ...tracing.differentiation import compute_symbolic_jacobian, find_dependencies
from ...type_aliases import Array

ROUNDOFF_TOLERANCE = 1e-9
MIN_GROWTH_RATE = 0.1  # A slower mode counts as neutral. The unit is 1 / settling time.


class ActuatorModel(NamedTuple):
    """The response of the inputs that act on the slow states to the commands. Its steady-state gain is I."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def mean_lag(self) -> float:
        """The first moment of the impulse response, averaged over the inputs."""
        moments = self.C @ np.linalg.solve(self.A @ self.A, self.B)
        return max(float(moments.diagonal().mean()), 0.0)


def linearise_actuators(model: TracedPlant, is_slow: Array) -> ActuatorModel:
    """Return the fast states' dynamics at the operating point, with the slow states held constant."""
    A, B, _ = model.matrices
    A_fast, coupling = A[np.ix_(~is_slow, ~is_slow)], A[np.ix_(is_slow, ~is_slow)]
    steady_gain = B[is_slow] - coupling @ np.linalg.solve(A_fast, B[~is_slow])
    row_scale, column_scale = equilibrate_matrix(steady_gain)
    inverse = (
        column_scale[:, None] * np.linalg.pinv(row_scale[:, None] * steady_gain * column_scale) * row_scale
    )
    return ActuatorModel(A_fast, B[~is_slow], _multiply(inverse, coupling), _multiply(inverse, B[is_slow]))


def compute_retained_dynamics(form: NormalForm, settling_time: float) -> Array:
    """Return the gain from the rows to the highest derivatives that keeps the plant's stable poles.

    It is their Jacobian at the operating point, plus the smallest feedback that stops the unstable modes from
    growing. The inverse applies that feedback through the observer, which uses every sensor.
    """
    row_jacobian = form.evaluate_nominal(compute_symbolic_jacobian(form.rows, form.X))
    top_jacobian = form.evaluate_nominal(compute_symbolic_jacobian(form.top, form.X))
    columns = select_pivot_columns(row_jacobian, find_dependencies(form.rows, form.X))
    jacobian = _multiply(top_jacobian[:, columns], np.linalg.inv(row_jacobian[:, columns]))
    A, B = build_design_model(form, jacobian, None)
    A, scale = balance_matrix(A)
    T, Z, count = linalg.schur(A.T, sort=lambda real, imaginary: real * settling_time > MIN_GROWTH_RATE)
    if not count:
        return jacobian
    # The minimum-energy regulator mirrors the unstable poles, so half of its gain makes them neutral.
    to_unstable = Z[:, :count].T / scale
    B = to_unstable @ B
    gain = (
        B.T @ np.linalg.solve(linalg.solve_continuous_lyapunov(T[:count, :count].T, B @ B.T), to_unstable) / 2
    )
    return _multiply(np.hstack([np.eye(len(gain)), -np.eye(len(gain))]), np.vstack([jacobian, gain]))


def build_design_model(
    form: NormalForm, retained_dynamics: Array, actuators: ActuatorModel | None
) -> tuple[Array, Array]:
    """Return A and B of the chains, whose states are the rows and then those of the lag.

    The lead time compensates the actuators' lag in the cancelled terms and in the dynamic extension, so only
    the linear law's output to the other efforts passes through `actuators`.
    """
    A = linalg.block_diag(*(np.eye(degree, k=1) for degree in form.degrees))
    B = np.eye(len(A))[:, np.cumsum(form.degrees) - 1]
    A = A + B @ retained_dynamics
    if actuators is None:
        return A, B
    u = form.plant.u
    inverse_gain = np.linalg.inv(form.gain0)
    to_input = _multiply(form.evaluate_nominal(compute_symbolic_jacobian(form.u, form.W)), inverse_gain)
    effort_jacobian = form.plant.evaluate_at_operating_point(
        compute_symbolic_jacobian(form.compute_efforts(u), u)
    )
    to_top = _multiply(form.gain0 * form.direct, effort_jacobian)
    feedthrough = _multiply(form.gain0 * ~form.direct, inverse_gain) + _multiply(
        _multiply(to_top, actuators.D), to_input
    )
    lag = _convert_to_observability_form(
        actuators.A, _multiply(actuators.B, to_input), _multiply(to_top, actuators.C)
    )
    A = np.block([[A, B @ lag.C], [np.zeros((len(lag.A), len(A))), lag.A]])
    return A, np.vstack([B @ feedthrough, lag.B])


def _convert_to_observability_form(A: Array, B: Array, C: Array) -> ActuatorModel:
    """Return the observable part, whose states are outputs and their derivatives.

    These states have the units of the chains, and equal actuators decouple in them.
    """
    basis, rows = C[:0], C
    for _ in A:
        for row in rows:
            if row.any() and compute_scaled_rank(np.vstack([basis, row])) > len(basis):
                basis = np.vstack([basis, row])
        rows = _multiply(rows, A)
    inverse = np.zeros(basis.T.shape)
    if len(basis):
        columns = select_pivot_columns(basis, np.zeros(len(A)))
        inverse[columns] = np.linalg.inv(basis[:, columns])
    A = _multiply(_multiply(basis, A), inverse)
    return ActuatorModel(A, _multiply(basis, B), _multiply(C, inverse), np.zeros((len(C), B.shape[1])))


def _multiply(left: Array, right: Array) -> Array:
    """Return the matrix product, with exact zeros where its terms cancel."""
    product = left @ right
    return np.where(abs(product) > ROUNDOFF_TOLERANCE * (abs(left) @ abs(right)), product, 0)
