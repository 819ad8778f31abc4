import control as ct
import numpy as np
import pytest
from scipy import linalg
from support import (
    PERIODS,
    assert_same_roots,
    compute_sliding_poles,
    fit_convergence_order,
    make_example_design,
    measure_steady_state_peaks,
)

import control_smc as smc

POLES = [-4.3241 + 1.7852j, -4.3241 - 1.7852j, -3.1623]


def build_textbook_pendulum(C):
    """From the physical data of Edwards and Spurgeon (1998), section 5.6.3."""
    cart, bob, rod, inertia, sliding, turning, gravity = 3.2, 0.535, 0.365, 0.062, 6.2, 0.009, 9.807
    mass = np.array([[cart + bob, bob * rod], [bob * rod, inertia]])
    rates = np.linalg.solve(mass, [[0, 0, -sliding, 0, 1], [0, bob * gravity * rod, 0, -turning, 0]])
    rows = np.vstack([np.eye(2, 5, k=2), rates])
    return ct.ss(rows[:, :4], rows[:, 4:], C, 0)


def test_quadratic_surface_matches_textbook_poles():
    surface = smc.output_sliding_surface(build_textbook_pendulum(np.eye(4)), Q=np.diag([10, 1, 1, 0.1]))
    assert_same_roots(surface.poles, POLES, atol=1e-4)
    assert surface.cost == pytest.approx(surface.cost_bound)


def test_three_outputs_need_first_order_compensator():
    plant = build_textbook_pendulum(np.eye(3, 4))
    surface = smc.output_sliding_surface(plant, POLES, observer_poles=[-10])
    filtered = surface.compensator
    assert (surface.kind, filtered.nstates) == ("compensator", 1)
    assert_same_roots(filtered.poles(), [-10])
    joined = ct.ss(
        np.block([[plant.A, np.zeros((4, 1))], [filtered.B @ plant.C, filtered.A]]),
        np.vstack([plant.B, [[0]]]),
        linalg.block_diag(plant.C, 1),
        0,
    )
    assert_same_roots(compute_sliding_poles(joined, surface.H), [*POLES, -10])
    assert_same_roots(surface.poles, [*POLES, -10])


@pytest.mark.parametrize("order", [1, 2])
def test_compensator_keeps_published_accuracy_orders(order):
    plant, surface = make_example_design("compensator")
    laws = [smc.sliding_mode_controller(surface, dt / 4, predictor_order=order, beta=6) for dt in PERIODS]
    s, x = np.transpose([measure_steady_state_peaks(plant, law) for law in laws])
    assert (fit_convergence_order(s), fit_convergence_order(x)) == pytest.approx((order, order), abs=0.1)


def test_wrong_observer_pole_count_raises_design_error():
    with pytest.raises(smc.DesignError, match="has 1 state; specify exactly 1"):
        smc.output_sliding_surface(build_textbook_pendulum(np.eye(3, 4)), POLES, observer_poles=[-10, -11])
