import numpy as np
import pytest
from scipy import optimize

from control_smc.numerics.lbfgs import EvaluationBudget, _apply_inverse_hessian, minimise_lbfgs


@pytest.mark.parametrize("pairs", [1, 3, 12])
def test_direction_matches_dense_bfgs_update(pairs):
    generator, identity = np.random.default_rng(pairs), np.eye(5)
    S, gradient = generator.standard_normal((pairs, 5)), generator.standard_normal(5)
    Y = S * generator.uniform(0.2, 5, S.shape)
    inverse = identity * (S[-1] @ Y[-1]) / (Y[-1] @ Y[-1])
    for s, y in zip(S, Y, strict=True):
        left = identity - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(_apply_inverse_hessian(gradient, S, Y), inverse @ gradient, rtol=1e-10)


def test_finds_rosenbrock_minimum_near_infinite_region():
    def evaluate_objective(K):
        if K.max() > 1.05:
            return np.inf, K
        return optimize.rosen(K.ravel()), optimize.rosen_der(K.ravel()).reshape(K.shape)

    K, _ = minimise_lbfgs(evaluate_objective, np.zeros((2, 3)), EvaluationBudget(4), max_iterations=200)
    np.testing.assert_allclose(K, 1, atol=1e-5)
