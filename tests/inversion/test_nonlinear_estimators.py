"""The observers and the parameter estimator of a nonlinear design, under noise and model errors."""

import control as ct
import numpy as np
import pytest
from export.compiled import CompiledController
from nonlinear_models import (
    DT,
    compute_heavy_link_rates,
    compute_link_rates,
    design_surface,
    get_link_controller,
    make_link,
    simulate_loop,
)

import control_smc as smc

NOISE_DEVIATIONS = np.array([0.003, 0.1])
KALMAN_FILTER = smc.KalmanFilter(NOISE_DEVIATIONS**2, step_noise=1e-3)


def simulate_noisy_step(controller, setpoint=3):
    """Return the angle and the torque in a step, on a link that is 40% heavier than its model."""
    noise = NOISE_DEVIATIONS * np.random.default_rng(0).normal(size=(500, 2))
    (angle, _), (torque,) = simulate_loop(
        controller, compute_heavy_link_rates, [0, 0], setpoint, 500, measure=lambda k, x: x + noise[k]
    )
    return angle, torque


def test_kalman_filter_reduces_jitter_and_tracks_large_step():
    angle, torque = simulate_noisy_step(get_link_controller(estimator=KALMAN_FILTER).stepper())
    _, default_torque = simulate_noisy_step(get_link_controller().stepper())
    assert angle.max() < 3.1
    assert abs(angle[250:] - 3).max() < 0.02
    assert np.diff(torque[250:]).std() < 0.3 * np.diff(default_torque[250:]).std()


def test_extended_kalman_filter_matches_linear_design_on_linear_model():
    model = ct.nlsys(lambda t, x, u, p: [x[1], u[0]], None, states=2, inputs=1)
    estimator = smc.KalmanFilter(
        [1e-4, 1e-2], process_noise=[0, 1e-5], input_noise=0.1, step_noise=1e-2, ramp_noise=1e-6
    )
    analyses = []
    for kind in ("nonlinear", "auto"):
        surface = smc.output_sliding_surface(model, [-4, -5], kind=kind, track=[0], settling_time=1)
        analyses.append(
            smc.analyze(model, smc.sliding_mode_controller(surface, DT, beta=8, estimator=estimator))
        )
    nonlinear, linear = analyses
    assert nonlinear.disk_margin == pytest.approx(linear.disk_margin, rel=0.1)
    assert nonlinear.noise_gain == pytest.approx(linear.noise_gain, rel=0.1)


def test_exported_kalman_filter_matches_stepper_in_single_precision():
    controller = get_link_controller(estimator=KALMAN_FILTER)
    expected, _ = simulate_noisy_step(controller.stepper(), 0.5)
    actual, _ = simulate_noisy_step(CompiledController(controller, "float", ["-O0"]), 0.5)
    assert abs(actual - expected).max() < 1e-3


def test_kalman_filter_transfer_is_bumpless():
    stepper = get_link_controller(estimator=KALMAN_FILTER, estimate=()).stepper()
    equilibrium_input = 4 * 1.4 * np.sin(1.2)
    stepper.reset([1.2, 0], equilibrium_input)
    _, u = simulate_loop(stepper, compute_heavy_link_rates, [1.2, 0], 1.2, 50)
    assert abs(u - equilibrium_input).max() < 0.02


@pytest.mark.parametrize("options", [{}, {"estimator": KALMAN_FILTER}], ids=["default", "kalman"])
@pytest.mark.parametrize("sensor", [0, 1])
def test_single_outlier_has_bounded_effect(options, sensor):
    def measure_with_outlier(k, x):
        return x + 1e4 * (k == 200) * np.eye(2)[sensor]

    stepper = get_link_controller(**options).stepper()
    (angle, _), _ = simulate_loop(
        stepper, compute_heavy_link_rates, [0, 0], 1, 300, measure=measure_with_outlier
    )
    assert abs(angle[200:] - 1).max() < 0.02


def test_parameter_estimate_does_not_drift_without_excitation():
    noise = NOISE_DEVIATIONS[:, None] / 3 * np.random.default_rng(0).normal(size=(2, 6000))
    response = smc.sampled_response(make_link(), get_link_controller(), DT * np.arange(6000), noise=noise)
    assert abs(response.estimated_parameters["mass"] - 1).max() < 0.02


@pytest.mark.parametrize("options", [{}, {"estimator": KALMAN_FILTER}], ids=["default", "kalman"])
def test_analysis_includes_estimators(options):
    """The simulated peak gain matches `analyze`, at an equilibrium where the mass is identifiable."""
    controller, angle = get_link_controller(**options), 1.5
    plant = smc.Plant(make_link(), operating_point=([angle, 0], [4 * np.sin(angle)]))
    times, gains = DT * np.arange(1500), []
    for frequency in np.geomspace(5, 25, 6):
        disturbance = 1e-3 * np.sin(frequency * times)
        response = smc.sampled_response(plant, controller, times, reference=angle, disturbance=disturbance)
        gains.append(np.hypot(*np.ptp(response.y[:, 1200:], axis=1)) / 2e-3)
    assert max(gains) == pytest.approx(smc.analyze(plant, controller).disturbance_gain, rel=0.03)


def test_declared_range_is_estimated_if_design_fails_without_it():
    surface = design_surface(
        compute_link_rates, ([0, 0], [0]), [0], 3, lambda x: x[:1], {"mass": (0.5, 2)}, mass=1.0
    )
    controller = smc.sliding_mode_controller(surface, 0.02, limits=20, output_limits={0: (-3, 3)})
    assert "estimates mass from 0.5 to 2, since the design fails" in repr(controller)


def test_declared_range_is_not_estimated_if_design_passes_without_it():
    surface = design_surface(
        compute_link_rates, ([0, 0], [0]), [0], 0.5, None, {"mass": (0.98, 1.02)}, mass=1.0
    )
    controller = smc.sliding_mode_controller(surface, DT, limits=20, output_limits={0: (-3, 3)})
    assert controller.stepper().estimated_parameters == {}


def test_default_noise_gain_on_angle_is_below_that_of_linear_design():
    noise = np.outer([1e-3, 0], np.random.default_rng(0).normal(size=500))
    linear = smc.sliding_mode_controller(
        smc.output_sliding_surface(make_link(), track=[0], settling_time=0.8), DT, delay=1
    )
    nonlinear_jitter, linear_jitter = (
        smc.sampled_response(make_link(), controller, DT * np.arange(500), noise=noise).u.std()
        for controller in (get_link_controller(), linear)
    )
    assert nonlinear_jitter < 0.6 * linear_jitter
