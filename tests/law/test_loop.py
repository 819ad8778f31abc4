"""The closed loop's ports, compared with an explicit simulation loop."""

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.law.loop import PortGains, SampledPlant, close_loop
from control_smc.law.responses import compute_unit_step_metrics

DT = 0.05
PLANT = ct.ss([[-1, 0.4], [-2, -0.5]], [[1, 0.5], [-0.4, 2]], [[1, 0], [0, 30]], [[0.1, 0], [0, -2]])
SAMPLED = SampledPlant(*ct.ssdata(PLANT.sample(DT)))


@pytest.fixture(scope="module")
def controller():
    return smc.lqr_baseline(PLANT, DT, kind="lqg-dob", track=[0, 1], delay=1)


def simulate_explicit_loop(controller, r, input_disturbance, noise, to_state, to_y):
    """Return y and u. Each signal has one row per sample."""
    (Phi, Gamma, C, D), block = SAMPLED, controller.to_ss()
    x, w, outputs = np.zeros(2), np.zeros(block.nstates), []
    for k in range(len(r)):
        u = block.C @ w
        y = C @ x + D @ (u + input_disturbance[k]) + to_y[k]
        w = block.A @ w + block.B @ np.r_[y + noise[k], r[k]]
        x = Phi @ x + Gamma @ (u + input_disturbance[k]) + to_state[k]
        outputs.append(np.r_[y, u])
    return np.array(outputs)


@pytest.mark.parametrize("ports", [("r", "input", "noise"), ("noise", "r"), ()])
def test_ports_match_explicit_loop(controller, ports):
    rng = np.random.default_rng(0)
    E, F = rng.normal(size=(2, 2, 2))
    loop = close_loop(SAMPLED, controller._law, *ports, disturbance=PortGains(E, F))
    d = rng.normal(size=(30, 2 * len(ports) + 2))
    port_signals = {name: d[:, port_slice] for name, port_slice in loop.ports.items()}
    r, input_disturbance, noise, disturbance = (
        port_signals.get(name, np.zeros((30, 2))) for name in ("r", "input", "noise", "disturbance")
    )

    outputs = ct.forced_response(
        ct.ss(*loop.to_state_space(np.vstack([loop.y, loop.u])), DT), inputs=d.T
    ).outputs
    assert (
        pytest.approx(
            simulate_explicit_loop(
                controller, r, input_disturbance, noise, disturbance @ E.T, disturbance @ F.T
            )
        )
        == outputs.T
    )


def test_step_metrics_match_explicit_loop(controller):
    zero, scales = np.zeros((400, 2)), np.array([1.0, 30.0])
    responses = [simulate_explicit_loop(controller, zero + r, zero, zero, zero, zero) for r in np.eye(2)]
    settling = [
        DT * (np.flatnonzero(abs(response[:, i] - 1) > 0.02)[-1] + 1) for i, response in enumerate(responses)
    ]
    cross_peaks = np.array([abs(response[:, 1 - i]).max() for i, response in enumerate(responses)])

    metrics = compute_unit_step_metrics(SAMPLED, controller._law, "near", 20.0)
    assert metrics.settling == pytest.approx(settling)
    assert metrics.coupling == pytest.approx(cross_peaks)
    scaled = compute_unit_step_metrics(SAMPLED, controller._law, "near", 20.0, scales)
    assert scaled.coupling == pytest.approx(cross_peaks * scales / scales[::-1])
