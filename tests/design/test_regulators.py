"""A regulator with limits has a reference governor, unless the user specified its feedback in full."""

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, assert_close, build_controller, design_surface

import control_smc as smc

MASS = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
PENDULUM = smc.examples.cart_pendulum()


def scale_input_gain(plant, gain):
    return ct.ss(plant.A, gain * plant.B, plant.C, 0)


@pytest.mark.parametrize("options", [{}, {"delay": 1, "rate_limit": 500}, {"noise_level": 1e-4}])
@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_pendulum_recovers_from_distant_equilibrium_with_gain_error_and_noise(gain, options):
    controller = build_controller(design_surface(PENDULUM), 0.01, limits=10, **options)
    noise = 1e-4 * np.random.default_rng(0).uniform(-1, 1, (3, 2000))
    response = smc.sampled_response(
        scale_input_gain(PENDULUM, gain), controller, 0.01 * np.arange(2000), [8, 0, 0, 0], noise=noise
    )
    assert abs(response.x[:, -1]).max() < 0.05
    assert response.x[0].min() > -0.05 * 8


@pytest.mark.parametrize(
    "build_regulator",
    [
        lambda: smc.sliding_mode_controller(design_surface(MASS, settling_time=1), 0.02, limits=1),
        lambda: smc.sliding_mode_controller(design_surface(MASS, [-5], settling_time=2), 0.02, limits=1),
        lambda: build_controller(design_surface(MASS), 0.02, limits=1, reaching=smc.SuperTwisting(3, 4)),
        *(
            lambda kind=kind: smc.lqr_baseline(MASS, 0.02, kind=kind, limits=1)
            for kind in ("lqr", "lqg", "lqg-dob")
        ),
    ],
)
def test_mass_returns_without_overshoot_in_near_minimum_time(build_regulator):
    controller = build_regulator()
    response = smc.sampled_response(MASS, controller, 40, [100, 0])
    assert controller.ninputs == 2
    assert response.y[0].min() > -2
    assert abs(response.y[0, response.t > 1.3 * 2 * np.sqrt(100)]).max() < 2


def test_fully_specified_surface_keeps_plain_saturation():
    surface = design_surface(MASS, [-5])
    limited, unlimited = (build_controller(surface, 0.02, limits=limits) for limits in (1, None))
    assert limited.nstates == unlimited.nstates


@pytest.mark.parametrize("plant", [AIRCRAFT, PENDULUM])
def test_inactive_limits_change_neither_disturbance_response_nor_linear_form(plant):
    surface = design_surface(plant)
    limited, unlimited = (build_controller(surface, 0.01, limits=limits) for limits in (100, None))
    responses = [
        smc.sampled_response(plant, controller, 5, disturbance=lambda t: np.sin(t) * np.ones(plant.ninputs))
        for controller in (limited, unlimited)
    ]
    assert_close(responses[0].u, responses[1].u, 1e-6)
    assert_close(limited.to_ss()(np.exp(0.1j)), unlimited.to_ss()(np.exp(0.1j)), 1e-6)


def test_wrapped_regulator_returns_by_shorter_direction():
    controller = build_controller(design_surface(MASS, settling_time=1), 0.02, limits=1, wrap={0: 20})
    response = smc.sampled_response(MASS, controller, 15, [53, 0])
    assert response.y[0, -1] == pytest.approx(60, abs=1e-3)
    assert response.y[0].max() < 60.1


def test_governed_regulator_keeps_feedforward_of_plain_regulator():
    model = ct.ss([[-1, 1], [0, -3]], [[0, 1], [3, 0]], np.eye(2), 0)
    plant = smc.Plant(model, inputs=[0])
    limited, unlimited = (
        smc.sampled_response(
            plant,
            build_controller(design_surface(plant), 0.02, limits=limits, feedforward=[0]),
            8,
            disturbance=np.sin,
        )
        for limits in (100, None)
    )
    assert_close(limited.y, unlimited.y, 1e-6)


@pytest.mark.parametrize(("surface_options", "is_governed"), [({}, True), ({"poles": [-1]}, False)])
def test_matched_baseline_is_governed_only_if_controller_is(surface_options, is_governed):
    mass = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    controller = build_controller(design_surface(mass, **surface_options), 0.02, limits=1)
    baseline = smc.matched_baseline(mass, controller, 10, [1, 0], kind="lqg")
    position = smc.sampled_response(mass, baseline, 200, [100, 0]).y[0]
    assert (position.min() > -15) == is_governed
