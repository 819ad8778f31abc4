"""With wrap, the state estimate stays within one period if, and only if, the model is periodic."""

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.blocks.block import get_block_record

DT = 0.02


@pytest.mark.parametrize(("spring", "is_periodic"), [(0, True), (0.05, False)])
def test_estimate_is_wrapped_only_for_periodic_model(spring, is_periodic):
    def compute_rates(t, x, u, params):
        return np.array([x[1], u[0] - np.sin(x[0]) - spring * x[0]])

    model = ct.nlsys(compute_rates, lambda t, x, u, params: x[:1], states=2, inputs=1, outputs=1)
    surface = smc.output_sliding_surface(model, kind="nonlinear", track=[0], settling_time=1)
    controller = smc.sliding_mode_controller(surface, DT, wrap={0: 2 * np.pi}, reference_order=1, check=False)
    x, state = np.zeros(2), np.zeros(controller.nstates)
    for k in range(500):
        inputs = [np.angle(np.exp(1j * x[0])), np.angle(np.exp(2j * k * DT)), 2]
        u, state = controller.output(0, state, inputs), controller.dynamics(0, state, inputs)
        x = x + DT * compute_rates(0, x + DT / 2 * compute_rates(0, x, u, {}), u, {})
    assert x[0] == pytest.approx(20, abs=0.01)
    layout = get_block_record(controller).law.layout
    estimate, governed_reference = state[layout["estimate"]][0], state[layout["governed_reference"]][0]
    assert governed_reference == pytest.approx(20 - 6 * np.pi, abs=0.01)
    assert estimate == pytest.approx(20 - 6 * np.pi * is_periodic, abs=0.01)
