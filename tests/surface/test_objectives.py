import numpy as np
import pytest
from scipy import optimize

from control_smc.numerics.delta_operator import DeltaSystem
from control_smc.surface.objectives import build_output_cost, evaluate_default_objective


@pytest.mark.parametrize("shift", [0, -0.3])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_gradients_match_finite_differences(dt, shift):
    generator = np.random.default_rng(0)
    A, B, C, K = (0.5 * generator.standard_normal(shape) for shape in ((5, 5), (5, 2), (3, 5), (2, 3)))
    cost = build_output_cost(DeltaSystem(A - 2 * np.eye(5), B, C, dt), np.eye(5)).shift(shift)
    numerical = optimize.approx_fprime(
        K.ravel(), lambda k: evaluate_default_objective(cost, k.reshape(2, 3))[0]
    )
    np.testing.assert_allclose(evaluate_default_objective(cost, K)[1].ravel(), numerical, atol=1e-6)
