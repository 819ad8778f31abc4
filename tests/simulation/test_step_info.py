import control as ct
import numpy as np
import pytest
from support import build_controller, design_surface, make_static_gain, make_tank_plant

import control_smc as smc

PLANT, PI = ct.tf([-0.3, 1], [1, 2, 1]), ct.tf([1.5, 1.2], [1, 0])
BASELINE = smc.classical_baseline(PI, 0.02)


def test_step_metrics_match_python_control():
    run = smc.sampled_response(PLANT, BASELINE, 40, reference=1)
    expected = ct.step_info(ct.feedback(PLANT.sample(0.02) * PI.sample(0.02, "bilinear")), run.t)
    assert run.step_info() == pytest.approx(expected, rel=1e-5)
    result = smc.compare(PLANT, {"PI": BASELINE}, 40, reference=1)
    assert result.figures["PI"]["rise_time"] == pytest.approx(expected["RiseTime"])
    assert "overshoot (%)" in str(result) and f"{expected['Overshoot']:.3g}" in str(result)


def test_delayed_step_is_measured_from_its_start_and_operating_point():
    plant = smc.Plant(make_tank_plant().to_ss(), operating_point=(4, 0.025))
    controller = build_controller(design_surface(plant, track=[0], settling_time=100), 2)
    first = smc.sampled_response(plant, controller, 400, reference=lambda t: 4 - 0.5 * (t >= 50)).step_info()
    second = smc.sampled_response(plant, controller, 400, reference=lambda t: 4 + (t >= 10)).step_info()
    assert 50 <= first["SettlingTime"] == second["SettlingTime"] <= 100 and first["SteadyStateValue"] == 3.5


def test_steady_state_error_gives_nan_settling_time():
    run = smc.sampled_response(PLANT, smc.classical_baseline(make_static_gain(1), None), 20, reference=1)
    assert np.isnan(run.step_info()["SettlingTime"])


def test_step_info_without_step_raises_design_error():
    with pytest.raises(smc.DesignError, match="no step"):
        smc.sampled_response(PLANT, BASELINE, 1, reference=np.sin).step_info()
    assert "overshoot" not in str(smc.compare(PLANT, {"PI": BASELINE}, 1, reference=np.sin))
