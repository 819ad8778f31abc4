"""`monte_carlo` gives the same results on any number of workers."""

import os

import control as ct
import numpy as np
import pytest
from joblib import parallel_config

import control_smc as smc


def make_cart(mass=1.0):
    return ct.ss([[0, 1], [0, -0.2 / mass]], [[0], [1 / mass]], np.eye(2), 0)


@pytest.mark.parametrize("is_uncertain", [False, True])
def test_results_do_not_depend_on_worker_count(is_uncertain):
    plant = smc.UncertainPlant(make_cart, {"mass": (1, 1.5)}) if is_uncertain else make_cart()
    controllers = {"LQI": smc.lqr_baseline(make_cart(), 0.05, kind="lqi", track=[0], limits=2)}
    options = {"runs": 37, "reference": 1, "state_spread": 0.3, "noise_level": 0.01, "keep_traces": True}
    serial, parallel = (
        smc.monte_carlo(plant, controllers, 5, n_jobs=count, **options) for count in (None, 2)
    )
    assert str(serial) == str(parallel)
    assert np.array_equal(serial.metrics["LQI"]["error"], parallel.metrics["LQI"]["error"])
    for first, second in zip(serial.responses["LQI"], parallel.responses["LQI"], strict=True):
        assert np.array_equal(first.u, second.u)
    if is_uncertain:
        assert np.array_equal(serial.parameters["mass"], parallel.parameters["mass"])


def test_runs_execute_in_the_configured_workers():
    def draw_process_id(generator):
        return {"initial_state": [os.getpid(), 0]}

    with parallel_config(n_jobs=2):
        study = smc.monte_carlo(
            make_cart(), {"K": [[1, 1]]}, [0, 0.1], runs=4, draw=draw_process_id, keep_traces=True
        )
    assert os.getpid() not in {response.states[0, 0] for response in study.responses["K"]}


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_invalid_worker_count_raises_design_error(n_jobs):
    with pytest.raises(smc.DesignError, match="n_jobs"):
        smc.monte_carlo(make_cart(), {"K": [[1, 1]]}, 1, n_jobs=n_jobs)
