import pickle

import control as ct
import numpy as np
import pytest
from scipy import linalg
from support import (
    AIRCRAFT,
    DT,
    NOISE,
    TIME,
    X0,
    assert_close,
    call_without_warnings,
    compute_published_metrics,
)

import control_smc as smc

SAMPLED = AIRCRAFT.sample(DT)


def test_lqr_matches_dlqr_and_published_metrics():
    baseline = pickle.loads(pickle.dumps(smc.lqr_baseline(AIRCRAFT, DT)))
    np.testing.assert_allclose(-baseline.D, ct.dlqr(SAMPLED, np.eye(4), np.eye(2))[0], rtol=1e-8)
    assert compute_published_metrics(baseline) == pytest.approx((3.49, 1.6115, 0), rel=2e-3)


def test_lqg_matches_current_form_kalman_filter():
    W = np.diag([1, 2, 3, 4]) * 1e-5
    V = 1e-4 * np.eye(3)
    A, B, C = (SAMPLED.A, SAMPLED.B, SAMPLED.C)
    P = linalg.solve_discrete_are(A.T, C.T, W, V)
    M = P @ C.T @ linalg.inv(C @ P @ C.T + V)
    K = ct.dlqr(SAMPLED, np.eye(4), 2 * np.eye(2))[0]
    x, estimate, inputs = X0, C.T @ (C @ X0 + NOISE[:, 0]), []
    for noise in NOISE.T[:200]:
        estimate = estimate + M @ (C @ x + noise - C @ estimate)
        inputs.append(-K @ estimate)
        x, estimate = A @ x + B @ inputs[-1], A @ estimate + B @ inputs[-1]
    baseline = smc.lqr_baseline(AIRCRAFT, DT, R=2, kind="lqg", process_noise=W, measurement_noise=V)
    assert_close(
        smc.sampled_response(AIRCRAFT, baseline, TIME[:200], X0, noise=NOISE[:, :200]).u,
        np.transpose(inputs),
        1e-7,
    )


def test_disturbance_observer_matches_published_metrics():
    covariances = {"process_noise": 1e-8, "disturbance_noise": 1e-2, "measurement_noise": 0.005**2 / 3}
    baseline = smc.lqr_baseline(AIRCRAFT, DT, R=10, kind="lqg-dob", **covariances)
    assert compute_published_metrics(baseline) == pytest.approx((2.72, 0.029, 0.037), rel=0.05)


def test_default_disturbance_observer_has_much_lower_error_than_lqr():
    assert compute_published_metrics(smc.lqr_baseline(AIRCRAFT, DT, kind="lqg-dob"))[1] < 1.6115 / 15


@pytest.mark.parametrize("kind", ["lqi", "lqg-dob"])
def test_integral_action_removes_offset_with_limits_and_delay(kind):
    baseline = call_without_warnings(
        smc.lqr_baseline, AIRCRAFT, DT, kind=kind, track=[1, 2], limits=2.5, delay=2
    )
    true_plant = ct.ss(1.1 * AIRCRAFT.A, 0.8 * AIRCRAFT.B, AIRCRAFT.C, 0)
    response = smc.sampled_response(true_plant, baseline, 300, X0, disturbance=[1, -1], reference=[0.1, 0.5])
    np.testing.assert_allclose(response.y[1:, -1], [0.1, 0.5], atol=1e-6)
    assert abs(response.u).max() == 2.5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"kind": "pid"}, "expected one of"),
        ({"R": 0}, "positive definite"),
        ({"Q": np.eye(3)}, "4 by 4"),
        ({"track": [1]}, "no integrators"),
        ({"kind": "lqi"}, "track at most 2"),
        ({"kind": "lqg", "disturbance_noise": 1}, "no disturbance model"),
        ({"kind": "lqg", "measurement_noise": 0}, "positive definite"),
    ],
)
def test_invalid_options_raise(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.lqr_baseline(AIRCRAFT, DT, **options)
