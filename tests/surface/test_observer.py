import control as ct
import numpy as np
import pytest
from support import (
    assert_same_roots,
    assert_stable_and_rejecting,
    close_lti_loop,
    compute_sliding_poles,
    design_surface,
    make_example_design,
    make_random_rotation,
    transform_states,
)

import control_smc as smc

DRIVE = smc.examples.two_mass_drive()


@pytest.mark.parametrize(
    "plant, cause",
    [
        (DRIVE, "relative degree"),
        (smc.examples.quadruple_tank(False), "zeros that are not stable"),
        (ct.ss([[0, 1], [2, -1]], np.eye(2), [[1, 0]], 0), "1 output for 2 inputs"),
    ],
)
def test_auto_does_not_warn_when_only_observer_is_feasible(plant, cause):
    with pytest.raises(smc.DesignError, match=cause):
        smc.output_sliding_surface(plant, kind="static")
    surface = smc.output_sliding_surface(plant)
    assert surface.kind == "observer"
    assert_stable_and_rejecting(plant, smc.sliding_mode_controller(surface))


def test_closed_loop_has_sliding_and_observer_poles():
    poles, observer_poles = [-20 + 10j, -20 - 10j], [-100, -110, -120]
    surface = smc.output_sliding_surface(DRIVE, poles, kind="observer", observer_poles=observer_poles)
    assert_same_roots(compute_sliding_poles(ct.ss(DRIVE.A, DRIVE.B, np.eye(3), 0), surface.H), poles)
    controller = smc.sliding_mode_controller(surface, 1e-4, beta=30, predictor_bandwidth=50)
    actual = np.log(close_lti_loop(DRIVE, controller).poles()) / 1e-4
    assert_same_roots(actual, [*poles, *observer_poles, -30, -50], rtol=5e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_polynomial_disturbance_below_predictor_order_is_rejected(order):
    plant, surface = make_example_design("observer")
    controller = smc.sliding_mode_controller(surface, 0.001, predictor_order=order)
    time = 0.001 * np.arange(4000)
    cancelled, residual = (
        abs(smc.sampled_response(plant, controller, time, disturbance=time**degree).y[0])
        for degree in (order - 1, order)
    )
    assert cancelled[-1] < 1e-5 * cancelled.max()
    assert residual[-1] > 0.1 * residual.max()


def test_zero_at_origin_does_not_prevent_design():
    plant = ct.ss(ct.tf([1, 0], [1, -1, 4, 1]))
    assert_stable_and_rejecting(plant, smc.sliding_mode_controller(design_surface(plant)))


@pytest.mark.parametrize("seed", range(4))
def test_stiff_rotated_plant_has_no_spurious_zero(seed):
    chain = ct.ss([[0, 1, 0], [0, -1, 1], [0, 0, -3e6]], [[0], [0], [3e6]], [[1, 0, 0]], 0)
    plant = transform_states(chain, make_random_rotation(np.random.default_rng(seed), 3))
    assert_stable_and_rejecting(chain, smc.sliding_mode_controller(design_surface(plant)))


def test_weakly_observable_mode_is_stabilised_with_warning():
    plant = ct.parallel(*(ct.ss([[side, 2], [-2, side]], [[0], [1]], [[0, 1]], 0) for side in (3e-6, -3e-6)))
    with pytest.warns(smc.DesignWarning, match="barely stable"):
        surface = smc.output_sliding_surface(plant, kind="observer")
    assert abs(close_lti_loop(plant, smc.sliding_mode_controller(surface)).poles()).max() < 1
