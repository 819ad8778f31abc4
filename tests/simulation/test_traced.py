"""A traced nonlinear plant in the engine, against SciPy's solver and against callbacks to the model."""

import math
from unittest.mock import patch

import control as ct
import numpy as np
import pytest
from constrained_plants import build_tracking_controller
from engines import needs_engine
from scipy.integrate import solve_ivp
from support import assert_close, convert_to_nlsys, make_static_gain, make_tank_plant

import control_smc as smc
from control_smc.simulation import stepwise

pytestmark = needs_engine
TIME = 0.05 * np.arange(120)


def simulate_traced(*arguments, **signals):
    with patch.object(
        stepwise, "NonlinearPlantOperations", side_effect=AssertionError("the run used callbacks")
    ):
        return smc.sampled_response(*arguments, **signals)


def simulate_with_callbacks(*arguments, **signals):
    with patch.object(stepwise, "try_trace_plant", return_value=None):
        return smc.sampled_response(*arguments, **signals)


def build_pendulum(units=(1, 1, 1), bandwidth=20):
    """Return a pendulum with an actuator lag, an end stop and a time-varying input gain."""

    def compute_rates(t, x, u, params):
        angle, rate, torque = x / units
        stop_torque = 30 * (angle - 0.5) ** 2 if angle > 0.5 else 0
        drive_torque = (1 + 0.3 * math.cos(3 * t)) * torque
        return (
            np.array(
                [rate, drive_torque - 9 * math.sin(angle) - stop_torque, bandwidth * (np.tanh(u[0]) - torque)]
            )
            * units
        )

    return ct.nlsys(compute_rates, lambda t, x, u, params: x[:2] / units[:2], states=3, inputs=1, outputs=2)


@pytest.mark.parametrize(
    ("units", "bandwidth"), [((1, 1, 1), 20), ((1e-9, 1e6, 1e-3), 20), ((1, 1, 1), 3000)]
)
def test_integration_error_is_bounded_in_any_units(units, bandwidth):
    plant, x0 = build_pendulum(units, bandwidth), np.array([-1.0, 0, 0]) * units
    run = simulate_traced(plant, make_static_gain([[-1, -0.5]], 0.05), TIME, x0)
    for k in range(0, 119, 9):
        options = {"args": (run.u[:, k],), "rtol": 1e-11, "atol": 1e-13 * np.array(units), "method": "LSODA"}
        expected = solve_ivp(plant.dynamics, TIME[k : k + 2], run.x[:, k], **options).y[:, -1]
        assert (abs(run.x[:, k + 1] - expected) < 3e-7 * abs(run.x).max(axis=1)).all()


def test_high_relative_degree_chain_integrates_from_zero_state():
    chain = ct.ss(np.eye(10, k=-1) - np.eye(10), np.eye(10, 1), np.eye(10)[-1:], 0)
    runs = simulate_traced(convert_to_nlsys(chain), make_static_gain(-0.1, 0.05), TIME, disturbance=1)
    assert_close(
        runs.x, smc.sampled_response(chain, make_static_gain(-0.1, 0.05), TIME, disturbance=1).x, 1e-7
    )


@pytest.mark.parametrize(
    "signals",
    [
        {"disturbance": np.sin(TIME)},
        {"disturbance": lambda t: np.sin(5 * t) + (t > 0.234)},
        {"disturbance": np.cos, "disturbance_matrix": [0, 1, 2]},
        {"noise": lambda t: [0.1 * np.sin(9 * t), 0]},
    ],
)
def test_traced_plant_matches_callbacks_for_all_signal_types(signals):
    arguments = (
        build_pendulum(),
        make_static_gain([[-1, -0.5]], 0.15),
        TIME + 3 * ("noise" in signals),
        [0.2, 0, 0],
    )
    assert_close(*(run(*arguments, **signals).x for run in (simulate_traced, simulate_with_callbacks)), 1e-6)


@pytest.mark.parametrize("timing", [{}, {"dt": 1}, {"dt": 1, "dead_time": 2.5}])
def test_traced_plant_supports_operating_point_disturbance_and_dead_time(timing):
    plant = make_tank_plant(**timing)
    arguments = plant, build_tracking_controller(plant, 60, 1), 150
    runs = [
        run(*arguments, reference=5, disturbance=0.002) for run in (simulate_traced, simulate_with_callbacks)
    ]
    assert_close(*(np.vstack([run.x, run.y, run.u]) for run in runs), 1e-7)


def test_traced_discrete_plant_supports_feedthrough():
    plant = ct.nlsys(
        lambda t, x, u, params: 0.9 * np.sin(x) + u,
        lambda t, x, u, params: x + u**3,
        states=1,
        inputs=1,
        outputs=1,
        dt=0.05,
    )
    arguments = plant, ct.ss(0.5, 1, -0.2, 0, 0.05), TIME, [1]
    runs = [run(*arguments, disturbance=np.sin(TIME)) for run in (simulate_traced, simulate_with_callbacks)]
    assert_close(*(np.vstack([run.x, run.y, run.u]) for run in runs), 1e-12)


def test_stateful_model_falls_back_to_callbacks():
    """Tracing would treat the model's hidden state `wear` as a constant."""
    wear = [0.0]

    def compute_rates(t, x, u, params):
        wear[0] = max(wear[0] * (t > 0), x[0])
        return [0.5 * wear[0] ** 2 - x[0] + u[0]]

    plant = ct.nlsys(compute_rates, None, states=1, inputs=1)
    pulse, runs = 1.0 * (TIME < 1), []
    for run in (smc.sampled_response, simulate_with_callbacks):
        runs.append(run(plant, make_static_gain(0, 0.05), TIME, disturbance=pulse).x)
    assert runs[1][0, -1] > 0.2
    assert_close(*runs, 1e-6)


def test_stiff_plant_falls_back_to_callbacks():
    plant = ct.nlsys(lambda t, x, u, params: 1e9 * (u - x), None, states=1, inputs=1)
    run = smc.sampled_response(plant, make_static_gain(0, 0.05), TIME[:101], disturbance=1)
    np.testing.assert_allclose(run.x[0, 1:], 1, rtol=1e-7)
