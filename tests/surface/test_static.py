import control as ct
import numpy as np
import pytest
from scipy import linalg, optimize
from support import (
    AIRCRAFT,
    assert_same_roots,
    compute_sliding_poles,
    design_surface,
    make_random_plant,
    rescale_units,
)

import control_smc as smc

CART = smc.examples.cart_pendulum()
FULL_STATE = ct.ss(CART.A, CART.B, np.eye(4), 0)


@pytest.mark.parametrize("poles", [[-2], (-2,), -2, np.array([-2]), np.array([[-2.0]])])
def test_aircraft_surface_matches_published_poles(poles):
    surface = smc.output_sliding_surface(AIRCRAFT, poles)
    assert surface.kind == "static"
    assert_same_roots(compute_sliding_poles(AIRCRAFT, surface.H), [-2, -0.17956], atol=5e-6)
    assert_same_roots(surface.poles, [-2, -0.17956], atol=5e-6)
    np.testing.assert_allclose(surface.H @ AIRCRAFT.C @ AIRCRAFT.B, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("poles", [[-1, -2, -3], [-4, -2 + 1j, -2 - 1j], [-3, -3, -3]])
def test_complex_and_repeated_poles_are_placed(poles):
    H = smc.output_sliding_surface(FULL_STATE, poles).H
    np.testing.assert_allclose(np.poly(compute_sliding_poles(FULL_STATE, H)).real, np.poly(poles), rtol=1e-8)


def test_random_placement_problems_are_solved():
    generator, outcomes = np.random.default_rng(0), []
    while len(outcomes) < 100:
        n, m = generator.integers(4, 11), generator.integers(1, 5)
        p = generator.integers(1, n + 1)
        if not m * (p - m) > n - m > 1:
            continue
        plant = make_random_plant(generator, n, m, p)
        poles = -generator.uniform(0.5, 4, n - m).astype(complex)
        poles[:2] = poles[0] + generator.uniform(0.3, 2) * np.array([1j, -1j])
        try:
            assert_same_roots(
                compute_sliding_poles(plant, design_surface(plant, poles, kind="static").H), poles, rtol=1e-4
            )
            outcomes.append(True)
        except smc.DesignError:
            outcomes.append(False)
    assert np.mean(outcomes) >= 0.98


@pytest.mark.parametrize("seed", range(8))
def test_search_finds_surface_known_to_exist(seed):
    generator = np.random.default_rng(seed)
    n, m, p = 8, 2, 4
    plant = make_random_plant(generator, n, m, p)
    k = n - m
    plant.B[:k], plant.C[:m], plant.C[m:, k:] = 0, np.eye(n)[k:], 0
    stable = plant.A[:k, :k] - (linalg.eigvals(plant.A[:k, :k]).real.max() + 0.1) * np.eye(k)
    plant.A[:k, :k] = stable + plant.A[:k, k:] @ (2 * generator.standard_normal((m, p - m))) @ plant.C[m:, :k]
    assert compute_sliding_poles(plant, smc.output_sliding_surface(plant, kind="static").H).real.max() < 0


def compute_sliding_cost(plant, H, Q):
    S = H @ plant.C
    basis = linalg.null_space(S)
    project = basis.T @ (np.eye(plant.nstates) - plant.B @ linalg.solve(S @ plant.B, S))
    motion = project @ plant.A @ basis
    if linalg.eigvals(motion).real.max() >= 0:
        return 1e12
    return np.trace(project.T @ linalg.solve_continuous_lyapunov(motion.T, -basis.T @ Q @ basis) @ project)


def test_cost_matches_lyapunov_solution_and_is_minimal():
    Q = np.diag([1.0, 2, 30, 4])
    surface = smc.output_sliding_surface(AIRCRAFT, Q=Q)
    assert surface.cost == pytest.approx(compute_sliding_cost(AIRCRAFT, surface.H, Q))
    reference_result = optimize.minimize(
        lambda H: compute_sliding_cost(AIRCRAFT, H.reshape(2, 3), Q),
        smc.examples.AIRCRAFT_H.ravel(),
        method="Powell",
    )
    assert surface.cost <= reference_result.fun * (1 + 1e-6)
    full = ct.ss(AIRCRAFT.A, AIRCRAFT.B, np.eye(4), 0)
    assert surface.cost_bound == pytest.approx(
        compute_sliding_cost(full, smc.output_sliding_surface(full, Q=Q).H, Q)
    )
    assert surface.cost_bound < surface.cost


def test_square_plant_surface_is_independent_of_q():
    tank = smc.examples.quadruple_tank()
    surface = smc.output_sliding_surface(tank, Q=1)
    np.testing.assert_allclose(surface.H, linalg.inv(tank.C @ tank.B), atol=1e-10)
    assert surface.cost == pytest.approx(compute_sliding_cost(tank, surface.H, np.eye(4)))


def test_default_surface_is_well_damped_with_bounded_poles():
    surface = smc.output_sliding_surface(FULL_STATE)
    assert (-surface.poles.real / abs(surface.poles)).min() > 0.5
    assert 1 < abs(surface.poles).min() <= abs(surface.poles).max() < 20  # the pendulum falls at 4.8/s


def test_design_is_deterministic_and_unit_invariant():
    plant = make_random_plant(np.random.default_rng(3), 6, 2, 4)
    surface = smc.output_sliding_surface(plant, kind="static")
    assert np.array_equal(surface.H, smc.output_sliding_surface(plant, kind="static").H)
    other = smc.output_sliding_surface(rescale_units(plant, np.random.default_rng(0)), kind="static")
    assert_same_roots(other.poles, surface.poles, rtol=1e-3)


@pytest.mark.parametrize(
    "plant, poles, message",
    [
        (smc.examples.two_mass_drive(), None, "impossible: the relative degree"),
        (smc.examples.quadruple_tank(False), None, "impossible: .* not stable .0.01"),
        (CART, [-1, -2, -3], "impossible: H has 2 free parameters for 3 poles"),
        (CART, None, "not found, though one may exist"),
    ],
)
def test_infeasible_static_surface_error_states_cause(plant, poles, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant, poles, kind="static")
