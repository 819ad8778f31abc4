import subprocess
import sys
import tracemalloc

import control as ct
import numpy as np
import pytest
from scipy import sparse
from support import AIRCRAFT, DT, make_paper_controller, make_static_gain

import control_smc as smc
from control_smc import memory_limits

MM1 = make_paper_controller("MM1")


@pytest.mark.parametrize(
    "run_call",
    [
        lambda: smc.sampled_response(AIRCRAFT, MM1, 2e4),
        lambda: smc.sampled_response(AIRCRAFT, MM1, DT * np.arange(2e6)),
        lambda: smc.sampled_response(AIRCRAFT, MM1, [0, 1e4, 2e4]),
        lambda: smc.monte_carlo(AIRCRAFT, {"": MM1}, 10, runs=2000, keep_traces=True),
        lambda: smc.output_sliding_surface(AIRCRAFT, Q=sparse.eye_array(5000)),
        lambda: smc.lqr_baseline(ct.ss(-np.eye(20), np.eye(20), np.eye(20), 0), DT, delay=100),
    ],
)
def test_call_exceeding_available_memory_raises(run_call, monkeypatch):
    monkeypatch.setattr(memory_limits, "get_available_memory", lambda: 1e8)
    with pytest.raises(smc.DesignError, match="0.1 GB is available"):
        run_call()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports these resource limits")
def test_available_memory_respects_rlimit():
    code = (
        "import resource, psutil; from control_smc.memory_limits import get_available_memory; "
        "cap = psutil.Process().memory_info().vms + 2 * 10**8; "
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); print(get_available_memory())"
    )
    assert 1e8 < float(subprocess.run([sys.executable, "-c", code], capture_output=True).stdout) <= 2e8


def test_memory_error_becomes_design_error_with_suggestion(monkeypatch):
    def raise_memory_error(*arguments):
        raise MemoryError

    monkeypatch.setattr("control_smc.simulation.run.LinearRun", raise_memory_error)
    with pytest.raises(smc.DesignError, match="ran out of memory; shorten timepts"):
        smc.sampled_response(AIRCRAFT, MM1, 1)


def test_monte_carlo_batch_size_accounts_for_plant_matrices():
    plant = ct.ss(-np.diag(np.arange(1.0, 151)), np.ones((150, 1)), np.ones((1, 150)), 0)
    tracemalloc.start()
    smc.monte_carlo(plant, {"": make_static_gain(-0.1)}, 2 * DT, 1, runs=64, model_error=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e7
