import numpy as np
import pytest
import slycot

from control_smc.numerics.frequency import bound_structured_singular_value


@pytest.mark.parametrize("size", [2, 3, 6])
def test_structured_singular_value_bound_matches_slicot(size):
    real, imaginary = np.random.default_rng(size).standard_normal((2, 10, size, size))
    for matrix in real + 1j * imaginary:
        bound = slycot.ab13md(matrix, np.ones(size, int), np.full(size, 2))[0]
        assert bound_structured_singular_value(matrix) == pytest.approx(bound, rel=1e-4)


def test_bound_of_triangular_matrix_is_largest_diagonal_entry():
    assert bound_structured_singular_value(
        np.array([[0.5, 100, 3], [0, -0.7j, 9], [0, 0, 0.1]])
    ) == pytest.approx(0.7, rel=1e-3)
