import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, PAPER, make_paper_controller

import control_smc as smc
from control_smc import warning_filters
from control_smc.warning_filters import suppress_warnings


def test_concurrent_calls_leave_warning_filters_unchanged():
    controller = make_paper_controller("MM1")
    original_filters = list(warnings.filters)

    def simulate_and_design(_):
        smc.sampled_response(AIRCRAFT, controller, 3, disturbance=np.sin)
        smc.output_sliding_surface(AIRCRAFT, [-2])

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(simulate_and_design, range(18)))
    assert warnings.filters == original_filters


def test_suppression_does_not_affect_other_threads():
    with pytest.warns(UserWarning) as records, suppress_warnings():
        warnings.warn("this thread", stacklevel=1)
        thread = threading.Thread(target=warnings.warn, args=("other thread",))
        thread.start()
        thread.join()
    assert [str(record.message) for record in records] == ["other thread"]


def test_suppression_applies_with_context_aware_warnings():
    script = f"""
import runpy, warnings
suppress_warnings = runpy.run_path({warning_filters.__file__!r})["suppress_warnings"]
with warnings.catch_warnings(action="error"), suppress_warnings():
    warnings.warn("suppressed")
"""
    command = [sys.executable, "-X", "context_aware_warnings=1", "-c", script]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


def test_warning_is_attributed_to_calling_file():
    with pytest.warns(smc.DesignWarning) as records:
        smc.sliding_mode_controller(PAPER, 0.01, alpha=0, predictor_order=2)
    assert records[0].filename == __file__


def test_warning_in_cached_property_is_attributed_to_calling_file():
    heater = ct.nlsys(lambda t, x, u, params: np.maximum(u, 0) - x, None, states=1, inputs=1)
    with pytest.warns(smc.DesignWarning, match="linearisation is inaccurate") as records:
        smc.Plant(heater, operating_point=(0, 0))
    assert records[0].filename == __file__
