"""A discrete plant at a whole multiple of its period."""

import control as ct
import numpy as np
import pytest
from support import assert_close

import control_smc as smc
from control_smc.plant.description import get_linear_model
from control_smc.plant.sampling.period import validate_period

MOTOR = ct.ss([[0, 1], [-2, -1]], [[0, 1], [3, 0]], [[1, 0]], [[0, 0.2]])


def test_downsampled_plant_matches_slower_discretisation():
    actual, expected = (
        get_linear_model(smc.Plant(sys, inputs=[0], dead_time=[0.07, 0], dt=0.05))
        for sys in (MOTOR.sample(0.01), MOTOR)
    )
    for z in (0.3 + 1j, -2):
        responses = [
            model.C @ np.linalg.solve(z * np.eye(len(model.A)) - model.A, np.c_[model.B, model.E])
            + np.c_[model.D, model.F]
            for model in (actual, expected)
        ]
        assert_close(*responses)
    assert actual.dt == 0.05


def test_downsampled_nonlinear_plant_matches_frame_skip_loop():
    def advance_frame(t, x, u, params):
        return x + 0.002 * np.array([x[1], u[0] + 9.8 * np.sin(x[0]) + np.sin(t) * x[0]])

    plant = smc.Plant(ct.nlsys(advance_frame, None, states=2, inputs=1, dt=0.002), dt=0.02)
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant))
    step, x = controller.stepper(), np.array([0.5, 0])
    for index in range(500):
        if index % 10 == 0:
            u = step(x)
        x = advance_frame(0.002 * index, x, u, {})
    assert controller.dt == 0.02
    assert smc.sampled_response(plant, controller, 1, [0.5, 0]).x[:, -1] == pytest.approx(x, rel=1e-9)


def test_model_record_is_downsampled_to_whole_multiple():
    model = get_linear_model(MOTOR.sample(0.01))
    assert_close(model.with_period(validate_period(model, 0.03, multiple=True)).B, MOTOR.sample(0.03).B)
    assert model.with_downsampling(0.01) is model
    with pytest.raises(smc.DesignError, match=r"Plant\(sys, dt=0.03\)"):
        validate_period(model, 0.03)


@pytest.mark.parametrize(
    "dt, message",
    [(0.025, "whole multiple"), (0.001, "whole multiple"), (1e4, "limit"), (500, "overflows")],
)
def test_invalid_period_raises_design_error(dt, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.Plant(ct.ss(1.1, 1, 1, 0, 0.01), dt=dt)
