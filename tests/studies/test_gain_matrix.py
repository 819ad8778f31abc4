"""The gain matrix of `control.lqr` or `control.dlqr` as a controller."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import expm

import control_smc as smc


def make_cart(mass=1.0):
    return ct.ss([[0, 1], [0, -0.2 / mass]], [[0], [1 / mass]], np.eye(2), 0)


CART, INITIAL_STATE = make_cart(), np.array([1.0, -0.5])
K = ct.lqr(CART, np.eye(2), 0.1)[0]


def compute_final_state(dt, sample_count):
    sampled = CART.sample(dt)
    return np.linalg.matrix_power(sampled.A - sampled.B @ K, sample_count) @ INITIAL_STATE


def test_gain_takes_period_of_other_controllers():
    controllers = {"K": K, "LQG": smc.lqr_baseline(CART, 0.1, kind="lqg")}
    result = smc.compare(CART, controllers, 2, INITIAL_STATE)
    assert list(result.responses) == ["K", "LQG"]
    assert result.responses["K"].states[:, -1] == pytest.approx(compute_final_state(0.1, 20))


@pytest.mark.parametrize("plant, timepts", [(CART.sample(0.1), 2), (CART, np.linspace(0, 2, 21))])
def test_gain_takes_period_of_plant_or_timepts(plant, timepts):
    response = smc.sampled_response(plant, K, timepts, INITIAL_STATE)
    assert response.states[:, -1] == pytest.approx(compute_final_state(0.1, 20))


@pytest.mark.parametrize("scale", [1, 1000])
def test_gain_without_period_approximates_continuous_feedback(scale):
    expected = expm(2 * (CART.A - CART.B @ K * scale)) @ INITIAL_STATE
    response = smc.sampled_response(CART, scale * K, 2, INITIAL_STATE)
    assert response.states[:, -1] == pytest.approx(expected, rel=0.01)


def test_gain_acts_on_deviation_from_operating_point():
    plant = smc.Plant(CART, operating_point=([3, 0], [9]))
    response = smc.sampled_response(plant, K, [0, 0.1], [4, 0])
    assert response.u[0, 0] == pytest.approx(9 - K[0, 0])


def test_gain_keeps_its_period_on_drawn_plants():
    def draw_plant(generator):
        return {"sys": make_cart()}

    times = np.linspace(0, 2, 21)
    study = smc.monte_carlo(CART, {"K": K}, times, INITIAL_STATE, runs=2, draw=draw_plant, keep_traces=True)
    assert study.responses["K"][1].states[:, -1] == pytest.approx(compute_final_state(0.1, 20))


@pytest.mark.parametrize(
    "gain, message", [(K.T, r"shape \(2, 1\).*needs \(1, 2\)"), (ct.lqr(CART, np.eye(2), 1), "K alone")]
)
def test_invalid_gain_raises_design_error(gain, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.compare(CART, {"K": gain}, 1)


def test_analysis_of_continuous_plant_requires_a_period():
    with pytest.raises(smc.DesignError, match="pass a sampled plant"):
        smc.analyze(CART, K)
    assert smc.analyze(CART.sample(0.1), K).stable
