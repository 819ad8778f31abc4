import control as ct
import numpy as np
import pytest
from constrained_plants import build_tracking_controller
from support import (
    AIRCRAFT,
    DT,
    KINDS,
    PAPER,
    PERIODS,
    X0,
    assert_close,
    build_controller,
    compute_published_metrics,
    fit_convergence_order,
    make_example_design,
    make_paper_controller,
)

import control_smc as smc
from control_smc.blocks.block import get_block_record
from control_smc.law.signals import SIGNAL_DESCRIPTIONS


@pytest.mark.parametrize("order, weights", [(1, [1]), (2, [2, -1]), (3, [3, -3, 1])])
def test_law_matches_paper_recursion(order, weights):
    sampled, S = AIRCRAFT.sample(DT), PAPER.H @ AIRCRAFT.C
    F, G = S @ sampled.A @ AIRCRAFT.B @ np.linalg.inv(S @ AIRCRAFT.B), S @ sampled.B
    f = np.random.default_rng(0).standard_normal((2, 200))
    x, s, u, g = X0, [], [], []
    for k in range(200):
        s.append(S @ x)
        if k:
            g.insert(0, s[k] - F @ s[k - 1] - G @ u[k - 1])
        predicted = sum(weight * past for weight, past in zip(weights, g, strict=False))
        u.append(
            np.zeros(2)
            if k < order
            else np.clip(-np.linalg.solve(G, F @ s[k] - 0.97 * s[k] + predicted), -4, 4)
        )
        x = sampled.A @ x + sampled.B @ (u[k] + f[:, k])
    controller = build_controller(PAPER, DT, beta=3, predictor_order=order, limits=4)
    assert_close(
        smc.sampled_response(AIRCRAFT, controller, DT * np.arange(200), X0, disturbance=f).u, np.transpose(u)
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_initial_effort_is_independent_of_dt(kind, order):
    plant, surface = make_example_design(kind)
    laws = [smc.sliding_mode_controller(surface, dt / 20, predictor_order=order) for dt in PERIODS]
    peaks = [abs(smc.sampled_response(plant, law, 1, 0.1).u).max() for law in laws]
    assert fit_convergence_order(peaks) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("surface", [PAPER, smc.output_sliding_surface(AIRCRAFT, [-2])])
def test_predictor_bandwidth_40_meets_published_metrics(surface):
    controller = smc.sliding_mode_controller(surface, DT, beta=3, predictor_order=2, predictor_bandwidth=40)
    peak, error, jitter = compute_published_metrics(controller)
    assert peak <= 3 and error <= 0.031 and jitter <= 0.043


@pytest.mark.parametrize("bandwidth, order", [(None, -1), (40, 0)])
def test_finite_bandwidth_bounds_noise_gain_as_dt_shrinks(bandwidth, order):
    laws = [make_paper_controller("MM2", dt / 10, predictor_bandwidth=bandwidth) for dt in PERIODS]
    assert fit_convergence_order([smc.analyze(AIRCRAFT, law).noise_gain for law in laws]) == pytest.approx(
        order, abs=0.1
    )


def test_limits_bound_deadbeat_effort():
    peak, error, _ = compute_published_metrics(make_paper_controller("M1", limits=2.5))
    assert peak == 2.5 and error < 0.05


@pytest.mark.parametrize("limits", [([-1, -2], [3, 0.5]), np.array([[-1, -2], [3, 0.5]])])
def test_limits_apply_per_input(limits):
    controller = make_paper_controller("M1", limits=limits)
    u = np.hstack([smc.sampled_response(AIRCRAFT, controller, 3, sign * 9 * X0).u for sign in (1, -1)])
    assert np.array_equal([u.min(axis=1), u.max(axis=1)], limits)


@pytest.mark.parametrize(
    "limits", [[2, 3], [[-1, 1], [-2, 2]], (1, -1), 0, -1, np.nan, [1, 2, 3], "2", ([-1] * 3, 1)]
)
def test_ambiguous_or_invalid_limits_raise(limits):
    with pytest.raises(smc.DesignError, match="limits"):
        make_paper_controller("MM1", limits=limits)


TANK = smc.examples.quadruple_tank()


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("track", [None, [0, 1]])
@pytest.mark.parametrize("kind", [*KINDS, "lqg-dob"])
def test_long_saturation_does_not_slow_recovery(kind, track, delay):
    if kind in KINDS:
        surface = smc.output_sliding_surface(TANK, kind=kind, track=track)
        controller = smc.sliding_mode_controller(surface, 0.5, limits=1, delay=delay)
    else:
        # The weight Q keeps the regulator ungoverned, so that it tests the anti-windup.
        weights = {} if track else {"Q": 1}
        controller = smc.lqr_baseline(TANK, 0.5, kind=kind, track=track, limits=1, delay=delay, **weights)
    time, end = 0.5 * np.arange(6000), 4000
    saturated = smc.sampled_response(TANK, controller, time, disturbance=np.outer([3, 2], time < time[end]))
    # A governor approaches the limit, where plain saturation reaches it.
    assert (abs(saturated.u[:, 2000:end]) > 0.99).any(axis=0).all()
    restarted = smc.sampled_response(TANK, controller, time[:-end], saturated.x[:, end])
    band = 1e-3 * abs(restarted.y).max()
    recovery, start = (
        np.flatnonzero(abs(y).max(axis=0) > band)[-1] for y in (saturated.y[:, end:], restarted.y)
    )
    assert recovery < 1.25 * start


@pytest.mark.parametrize("kind", KINDS)
def test_delay_shifts_first_nonzero_input(kind):
    plant, surface = make_example_design(kind)
    u = smc.sampled_response(plant, smc.sliding_mode_controller(surface, 0.001, delay=3), 0.1, 1).u
    assert np.flatnonzero(u.any(axis=0))[0] == 3 + (kind != "observer")


@pytest.mark.parametrize("options", [{}, {"delay": 1, "limits": 30, "predictor_bandwidth": 60}])
@pytest.mark.parametrize("kind", KINDS)
def test_tracking_has_no_offset_under_model_error(kind, options):
    plant, surface = make_example_design(kind, tracking=True)
    true_plant = ct.ss(1.1 * plant.A, 0.8 * plant.B, plant.C, 0)
    reference = [0.1, -0.3][: len(surface.track)]
    controller = smc.sliding_mode_controller(surface, 0.002, **options)
    response = smc.sampled_response(true_plant, controller, 150, disturbance=0.5, reference=reference)
    np.testing.assert_allclose(response.y[list(surface.track), -1], reference, atol=1e-7)


def test_every_signal_name_has_a_description():
    heated_zone = smc.Plant(ct.ss([[0, 1], [0, -1]], [[0, 0, 0], [1, -0.5, 1]], np.eye(2), 0), inputs=[0, 1])
    common_options = {
        "limits": (0, 1),
        "rate_limit": 5,
        "wrap": {0: 6},
        "feedforward": [0],
        "reference_order": 1,
    }
    controllers = [
        build_tracking_controller(heated_zone, time, 0.05, delay=1, **common_options) for time in (3, 4)
    ]
    unstable_plant = ct.ss([[0.2, 1], [0, -3]], np.eye(2), np.eye(2), 0)
    overactuated = build_tracking_controller(unstable_plant, 3, 0.05, limits=1, output_limits={1: (-1, 1)})
    laws = [
        get_block_record(controller).law
        for controller in (*controllers, overactuated, smc.scheduled_controller(controllers, [0, 1]))
    ]
    signal_names = {name.rstrip("0123456789") for law in laws for name in (*law.layout, *law.outputs)}
    assert {
        "derivative_states",
        "feedforward_state",
        "accumulated_error",
        "allocation_integrator",
        "vector_update",
        "correction_update",
        "interpolation",
    } <= signal_names
    assert signal_names - {"v"} <= set(SIGNAL_DESCRIPTIONS)
