import control as ct
import numpy as np
import pytest
from support import assert_same_roots, design_surface

import control_smc as smc
from control_smc import examples


@pytest.mark.parametrize(
    "plant, kind",
    [
        (examples.quadruple_tank(), "static"),
        (examples.quadruple_tank(minimum_phase=False), "observer"),
        (examples.two_mass_drive("motor"), "static"),
    ],
)
def test_example_requires_documented_surface_kind(plant, kind):
    assert design_surface(plant).kind == kind


@pytest.mark.parametrize("minimum_phase, zeros", [(True, [-0.060, -0.018]), (False, [-0.057, 0.013])])
def test_quadruple_tank_zeros_match_published_values(minimum_phase, zeros):
    actual = smc.invariant_zeros(examples.quadruple_tank(minimum_phase))
    assert_same_roots(actual, zeros, rtol=0.05)  # Johansson rounds the time constants to seconds.


def test_linear_pendulum_matches_linearised_nonlinear_model():
    linear, numerical = examples.cart_pendulum(), ct.linearize(examples.cart_pendulum(nonlinear=True), 0, 0)
    for name in "ABC":
        np.testing.assert_allclose(getattr(numerical, name), getattr(linear, name), atol=1e-6)
