import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    assert_same_roots,
    make_random_plant,
    make_random_rotation,
    rescale_units,
    transform_states,
)

import control_smc as smc


def make_plant_with_zero(generator, zero):
    """Return a plant with more outputs than inputs and the invariant zero `zero`, in rotated coordinates."""
    m = generator.integers(1, 3)
    p = m + generator.integers(1, 3)
    n = p + generator.integers(1, 5)
    plant = make_random_plant(generator, n, m, p)
    plant.C[:, 0] = 0
    plant.A[:, 0] = zero * np.eye(n)[0] + plant.B @ generator.standard_normal(m)
    return transform_states(plant, make_random_rotation(generator, n))


def test_aircraft_zero_matches_published_value():
    assert_same_roots(smc.invariant_zeros(AIRCRAFT), [-0.17956], atol=5e-6)


def test_zero_is_invariant_under_rotation_and_scaling():
    generator, failure_count = np.random.default_rng(0), 0
    for _ in range(1000):
        zero = generator.uniform(-5, 5)
        zeros = smc.invariant_zeros(rescale_units(make_plant_with_zero(generator, zero), generator))
        failure_count += len(zeros) != 1 or abs(zeros[0] - zero) > 1e-6
    assert failure_count <= 2


def test_tol_recovers_zero_from_rounded_data():
    plant = make_plant_with_zero(np.random.default_rng(1), -1.5)
    rounded = ct.ss(plant.A.round(6), plant.B.round(6), plant.C.round(6), 0)
    assert len(smc.invariant_zeros(rounded)) == 0
    assert_same_roots(smc.invariant_zeros(rounded, tol=1e-4), [-1.5], rtol=1e-3)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_transfer_function_zeros_equal_numerator_roots(dt):
    zeros = [0.5, -0.2 + 0.3j, -0.2 - 0.3j]
    assert_same_roots(smc.invariant_zeros(ct.zpk(zeros, [0.1, 0.3, -0.6, 0.9], 3, dt=dt)), zeros)


def test_rank_deficient_transfer_matrix_warns():
    plant = ct.ss(np.diag([-1, -2, -3]), [[1, 0], [0, 1], [0, 0]], [[1, 1, 0], [0, 0, 1]], 0)
    with pytest.warns(smc.DesignWarning, match="rank 1 at every frequency"):
        smc.invariant_zeros(plant)


@pytest.mark.parametrize("tol", [0, -1, 0.5, np.nan, "tight"])
def test_invalid_tol_raises_design_error(tol):
    with pytest.raises(smc.DesignError, match="tol"):
        smc.invariant_zeros(AIRCRAFT, tol)


def test_zeros_with_feedthrough_equal_determinant_roots():
    generator = np.random.default_rng(0)
    for _ in range(100):
        num = generator.integers(1, 6, (2, 2, 2)) * generator.choice([-1.0, 1], (2, 2, 2))
        den = np.stack([np.ones((2, 2)), generator.permutation(np.arange(6.0, 12))[:4].reshape(2, 2)], axis=2)
        diagonal, off_diagonal = (
            np.convolve(np.convolve(num[0, j], num[1, 1 - j]), np.convolve(den[0, 1 - j], den[1, j]))
            for j in (0, 1)
        )
        expected = np.roots(np.trim_zeros(diagonal - off_diagonal, "f"))
        assert_same_roots(smc.invariant_zeros(ct.tf(num.tolist(), den.tolist())), expected, 1e-4, 1e-5)
