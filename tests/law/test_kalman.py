"""The noise band, user-specified Kalman filters, and the disturbance estimate."""

import control as ct
import numpy as np
import pytest
from scipy import linalg
from support import (
    AIRCRAFT,
    DT,
    KINDS,
    NOISE,
    PAPER,
    PAPER_F,
    TIME,
    assert_close,
    build_controller,
    design_surface,
    make_example_design,
    make_paper_controller,
)

import control_smc as smc

BANDED = smc.sliding_mode_controller(PAPER, DT, beta=3, noise_level=0.005)


def compute_error_and_jitter(controller, noise=NOISE):
    metrics = smc.compare(
        AIRCRAFT, {"": controller}, TIME, disturbance=PAPER_F, noise=noise, window=(10, 30)
    ).metrics
    return metrics[""].error, metrics[""].jitter


def test_banded_filter_matches_two_kalman_filters_with_dead_zone():
    A, C = np.array([[1, DT], [0, 1]]), np.array([[1.0, 0]])  # The model is an integrator with a disturbance.

    def compute_kalman_gain(drift):
        P = linalg.solve_discrete_are(A.T, C.T, np.diag([0, drift]), 1e-4)
        return P[:, 0] / (P[0, 0] + 1e-4)

    low_gain = compute_kalman_gain(1e-6)
    high_gain = compute_kalman_gain(1e-4)
    estimate = np.zeros(2)
    expected = []
    outside = smc.KalmanFilter(1e-4, step_noise=1e-4)
    estimator = smc.KalmanFilter(1e-4, step_noise=1e-6, band=0.02, outside=outside)
    step = build_controller(
        smc.SlidingSurface(ct.ss(0, 1, 1, 0), 1), DT, beta=2, estimator=estimator
    ).stepper()
    actual = []
    for y in np.r_[0, 0.03 * np.random.default_rng(0).standard_normal(100)]:
        inside = np.clip(y - estimate[0], -0.02, 0.02)
        estimate = estimate + low_gain * inside + high_gain * (y - estimate[0] - inside)
        expected.append([-2 * estimate[0] - estimate[1], estimate[1]])
        estimate = A @ estimate + [DT * expected[-1][0], 0]
        actual.append([*step(y), *step.estimated_disturbance])
    assert_close(np.transpose(actual), np.transpose(expected), 1e-7)


@pytest.mark.parametrize("factor, max_jitter_ratio", [(1, 0.15), (3, 0.15), (1 / 3, 0.6)])
def test_default_band_reduces_jitter_despite_wrong_noise_level(factor, max_jitter_ratio):
    error, jitter = compute_error_and_jitter(
        smc.sliding_mode_controller(PAPER, DT, beta=3, noise_level=0.005 * factor)
    )
    unbanded_error, unbanded_jitter = compute_error_and_jitter(make_paper_controller("MM1"))
    assert error < 1.2 * unbanded_error and jitter < max_jitter_ratio * unbanded_jitter


def test_band_combines_low_gain_jitter_with_high_gain_rejection():
    low_gain, high_gain = BANDED.to_ss("near"), BANDED.to_ss("far")
    assert (
        compute_error_and_jitter(BANDED)[1]
        < 1.5 * compute_error_and_jitter(low_gain)[1]
        < 0.5 * compute_error_and_jitter(high_gain)[1]
    )
    peaks = [
        abs(smc.sampled_response(AIRCRAFT, law, 2, disturbance=20).y).max()
        for law in (BANDED, high_gain, low_gain)
    ]
    assert peaks[0] < 1.1 * peaks[1] < 0.6 * peaks[2]


def test_predictor_bandwidth_sets_bandwidth_outside_band():
    assert "and 60 outside" in repr(make_paper_controller("MM1", noise_level=0.005, predictor_bandwidth=60))


@pytest.mark.parametrize("plant", [smc.examples.quadruple_tank(False), smc.examples.two_mass_drive()])
def test_default_band_keeps_disk_margin_in_both_regions(plant):
    controller = smc.sliding_mode_controller(design_surface(plant), noise_level=0.01)
    assert min(smc.analyze(plant, controller, region=region).disk_margin for region in ("near", "far")) > 0.25


def test_band_tolerates_gaussian_noise_and_outliers():
    error, jitter = compute_error_and_jitter(BANDED)
    gaussian = compute_error_and_jitter(
        BANDED, 0.0025 * np.random.default_rng(0).standard_normal(NOISE.shape)
    )
    assert gaussian[0] < 1.1 * error and gaussian[1] < 1.5 * jitter
    response = smc.sampled_response(AIRCRAFT, BANDED, TIME, noise=NOISE + 0.5 * (TIME == 5))
    assert abs(response.y[:, 1500:]).max() < 0.05 * abs(response.y).max() + 0.01


def test_band_reduces_jitter_from_quantisation():
    def compute_jitter(controller):
        step = controller.stepper()
        sampled = AIRCRAFT.sample(DT)
        x = np.zeros(4)
        inputs = []
        for _ in range(2000):
            inputs.append(step(0.01 * np.round(AIRCRAFT.C @ x / 0.01)))
            x = sampled.A @ x + sampled.B @ (inputs[-1] + [1, -0.5])
        assert abs(AIRCRAFT.C @ x).max() < 0.05
        return np.std(inputs[1000:], axis=0).max()

    assert compute_jitter(BANDED) < 0.3 * compute_jitter(make_paper_controller("MM1"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [None, 1e-3])
def test_response_reports_estimated_disturbance(kind, level):
    plant, surface = make_example_design(kind)
    controller = smc.sliding_mode_controller(surface, 0.002, noise_level=level)
    response = smc.sampled_response(plant, controller, 60, disturbance=0.7)
    np.testing.assert_allclose(response.estimated_disturbance[..., -1], 0.7, rtol=1e-4)
    assert smc.sampled_response(plant, smc.lqr_baseline(plant, DT), 1).estimated_disturbance is None


def test_circle_criterion_violation_warns():
    low_gain, high_gain = ({"step_noise": size, "ramp_noise": size**1.5} for size in (1e-12, 1e-2))
    estimator = smc.KalmanFilter(1e-4, **low_gain, band=0.02, outside=smc.KalmanFilter(1e-4, **high_gain))
    plant = ct.ss(0, 1, 1, 0)
    with pytest.warns(smc.DesignWarning, match="circle criterion gives no guarantee"):
        smc.sliding_mode_controller(smc.SlidingSurface(plant, 1), DT, estimator=estimator)
    with pytest.warns(smc.DesignWarning, match="circle criterion gives no guarantee"):
        smc.lqr_baseline(plant, DT, kind="lqg-dob", estimator=estimator)


FILTER = smc.KalmanFilter(1e-4, step_noise=1)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: smc.KalmanFilter(1, band=1), "specified together"),
        (lambda: smc.KalmanFilter(1, band=1, outside=FILTER), "same disturbance model"),
        (lambda: make_paper_controller("MM1", estimator="kalman"), "must be a KalmanFilter"),
        (lambda: make_paper_controller("MM2", estimator=FILTER), "estimator replaces"),
        (
            lambda: make_paper_controller("MM1", estimator=smc.KalmanFilter(1, step_noise=0)),
            "no stable Kalman filter",
        ),
        (lambda: make_paper_controller("MM1", noise_level=-1), "non-negative"),
        (lambda: smc.lqr_baseline(AIRCRAFT, DT, kind="lqg", estimator=FILTER), "needs kind='lqg-dob'"),
        (
            lambda: smc.lqr_baseline(AIRCRAFT, DT, kind="lqg-dob", estimator=FILTER, process_noise=1),
            "replaces",
        ),
        (
            lambda: smc.lqr_baseline(ct.ss(0, 1, 1, 0), DT, kind="lqg", process_noise=0),
            "no stable Kalman filter",
        ),
        (lambda: smc.lqr_baseline(ct.ss(0, 1, 1, 0), DT, Q=0), "no stabilising LQ gain"),
    ],
)
def test_invalid_filter_raises(call, message):
    with pytest.raises(smc.DesignError, match=message):
        call()
