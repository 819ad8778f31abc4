import numpy as np
import pytest
from scipy import linalg

from control_smc.numerics.matrix_equations import LyapunovSolver, solve_riccati


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("n", [1, 5, 30, 110])
def test_riccati_and_lyapunov_residuals_are_zero(n, dt):
    generator = np.random.default_rng(n)
    A, B = generator.standard_normal((n, n)) / n**0.5, generator.standard_normal((n, 1 + n // 3))
    P, K = solve_riccati(A, B, np.eye(n), dt)
    A_closed = A - B @ K
    np.testing.assert_allclose(K, B.T @ P @ (np.eye(n) + dt * A_closed), atol=1e-8 * linalg.norm(K))
    solver = LyapunovSolver(A_closed, dt)
    np.testing.assert_allclose(solver.solve_cost(np.eye(n) + K.T @ K), P, atol=1e-8 * linalg.norm(P))
    X = solver.solve_covariance(B @ B.T)
    assert linalg.norm(
        A_closed @ X + X @ A_closed.T + dt * A_closed @ X @ A_closed.T + B @ B.T
    ) < 1e-9 * linalg.norm(X)


def test_unstable_problem_raises_linalg_error():
    with pytest.raises(linalg.LinAlgError):
        solve_riccati(np.eye(2), np.eye(2, 1), np.eye(2), 0)
    with pytest.raises(linalg.LinAlgError):
        LyapunovSolver(np.eye(2), 0)
