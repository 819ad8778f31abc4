"""The paper's claims, compared with values that a separate program computed from its printed data."""

import numpy as np
import pytest
from scipy import linalg
from support import (
    AIRCRAFT,
    DT,
    LAWS,
    NOISE,
    PAPER,
    PAPER_F,
    PERIODS,
    TIME,
    X0,
    build_controller,
    compute_published_metrics,
    evaluate_smooth_disturbance,
    fit_convergence_order,
    make_paper_controller,
    measure_steady_state_peaks,
)

import control_smc as smc


@pytest.mark.parametrize(
    "name, peak, layer",
    [("M1", 47.661, 5.02e-5), ("M2", 48.871, 4.99e-7), ("MM1", 2.715, 1.63e-3), ("MM2", 3.987, 1.58e-5)],
)
def test_peak_effort_and_boundary_layer_match_reference(name, peak, layer):
    response = smc.sampled_response(AIRCRAFT, make_paper_controller(name), TIME, X0, disturbance=PAPER_F)
    assert abs(response.u).max() == pytest.approx(peak, abs=5e-4)
    assert abs(response.sliding[:, 2200:]).max() == pytest.approx(layer, rel=4e-3)


@pytest.mark.parametrize(
    "name, orders",
    [("M1", (2, 1.99, -0.95)), ("M2", (3, 1.98, -0.94)), ("MM1", (1, 0.98, 0.01)), ("MM2", (2, 1.99, -0.01))],
)
def test_convergence_orders_match_reference(name, orders):
    laws = [make_paper_controller(name, dt) for dt in PERIODS]
    s, x = np.transpose([measure_steady_state_peaks(AIRCRAFT, law) for law in laws])
    peaks = [abs(smc.sampled_response(AIRCRAFT, law, 3, X0).u).max() for law in laws]
    assert (
        fit_convergence_order(s),
        fit_convergence_order(x),
        fit_convergence_order(peaks),
    ) == pytest.approx(orders, abs=0.1)


@pytest.mark.parametrize("order, delay", [(3, 0), (1, 1), (2, 1)])
def test_boundary_layer_order_equals_predictor_order_with_delay(order, delay):
    laws = [build_controller(PAPER, dt, beta=3, predictor_order=order, delay=delay) for dt in PERIODS]
    assert fit_convergence_order(
        [measure_steady_state_peaks(AIRCRAFT, law)[0] for law in laws]
    ) == pytest.approx(order, abs=0.1)


def test_sampled_disturbance_satisfies_paper_lemmas():
    magnitudes = []
    for dt in PERIODS:
        response = smc.sampled_response(
            AIRCRAFT, make_paper_controller("MM1", dt), 13, disturbance=evaluate_smooth_disturbance
        )
        sampled = AIRCRAFT.sample(dt)
        d = response.x[:, 1:] - sampled.A @ response.x[:, :-1] - sampled.B @ response.u[:, :-1]
        unmatched = linalg.null_space(AIRCRAFT.B.T).T @ d
        held = d - sampled.B @ evaluate_smooth_disturbance(response.t[:-1])
        magnitudes.append([abs(part).max() for part in (d, np.diff(d), np.diff(d, 2), held, unmatched)])
    assert [fit_convergence_order(magnitude) for magnitude in np.transpose(magnitudes)] == pytest.approx(
        [1, 2, 3, 2, 2], abs=0.1
    )


@pytest.mark.parametrize("name", LAWS)
def test_error_dynamics_eigenvalues_are_alpha_and_zero(name):
    # Close the block around s+ = F s + G u, the sliding dynamics without g.
    controller, sampled, H = make_paper_controller(name), AIRCRAFT.sample(DT), PAPER.H
    S, block = H @ AIRCRAFT.C, controller.to_ss()
    F = S @ sampled.A @ AIRCRAFT.B @ linalg.inv(S @ AIRCRAFT.B)
    G = S @ sampled.B
    y = linalg.pinv(H)
    loop = np.block([[F + G @ block.D @ y, G @ block.C], [block.B @ y, block.A]])
    expected = [controller.alpha] * 2 + [0] * block.nstates
    np.testing.assert_allclose(np.poly(loop), np.poly(expected), atol=1e-10)


def test_mm1_has_minimum_jitter():
    laws = {name: make_paper_controller(name) for name in LAWS}
    metrics = smc.compare(AIRCRAFT, laws, TIME, X0, disturbance=PAPER_F, noise=NOISE).metrics
    assert min(metrics, key=lambda name: metrics[name].jitter) == "MM1"


@pytest.mark.parametrize(
    "name, expected",
    [("M1", (47.7, 0.019, 0.18)), ("MM1", (2.72, 0.039, 0.070)), ("MM2", (3.99, 0.019, 0.18))],
)
def test_peak_error_and_jitter_match_reference(name, expected):
    # The tolerance allows for a different noise realisation.
    assert compute_published_metrics(make_paper_controller(name)) == pytest.approx(expected, rel=0.05)
