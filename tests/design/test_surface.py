import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, PAPER, X0, assert_close, assert_same_roots, make_paper_controller

import control_smc as smc

H = smc.examples.AIRCRAFT_H


def test_published_surface_is_verified_and_unchanged():
    assert np.array_equal(PAPER.H, H)
    assert_same_roots(PAPER.poles, [-0.17956, -2], atol=5e-5)
    assert "sliding poles: -0.17956, -2" in repr(PAPER)


def test_row_transformation_of_h_changes_s_but_not_u():
    mix = np.array([[2, 1], [0, -30]])
    controller = smc.sliding_mode_controller(smc.SlidingSurface(AIRCRAFT, (mix @ H).tolist()), 0.01, beta=3)
    mixed, original = (
        smc.sampled_response(AIRCRAFT, law, 2, X0) for law in (controller, make_paper_controller("MM1"))
    )
    assert_close(mixed.u, original.u)
    assert_close(mixed.sliding, mix @ H @ mixed.y)


@pytest.mark.parametrize("row", [[3, 1], (3, 1), np.array([[3], [1]])])
def test_single_input_h_accepts_any_vector_shape(row):
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    assert_same_roots(smc.SlidingSurface(plant, row).poles, [-3])


@pytest.mark.parametrize(
    "invalid_H, message",
    [
        (H.T, r"expected \(2, 3\)"),
        ([H[0], 2 * H[0]], "singular"),
        (np.zeros((2, 3)), "singular"),
        (H * [1, 1, -1], "unstable, with poles at 2"),
        (H * np.nan, "NaN"),
        ([[1, 2, 3], [4]], "unequal length"),
    ],
)
def test_invalid_h_raises_design_error(invalid_H, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.SlidingSurface(AIRCRAFT, invalid_H)


def test_surface_is_immutable():
    with pytest.raises(AttributeError):
        PAPER.H = H
    with pytest.raises(ValueError, match="read-only"):
        PAPER.H[0, 0] = 1
