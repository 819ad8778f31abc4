"""Simulation signals that are specified by the plant's labels."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from constrained_plants import build_tracking_controller

import control_smc as smc

LABELS = {"inputs": ["heat", "fan"], "outputs": ["temp", "flow"], "states": ["wall", "air"]}
PLANT = smc.Plant(
    ct.ss([[-1, 0.2], [0.1, -2]], np.eye(2), np.eye(2), 0, **LABELS), operating_point=([300, 2], [1, 1])
)
TIME = 0.02 * np.arange(60)
WAVE = np.sin(TIME)
EQUIVALENT_SIGNALS = [
    ("initial_state", {"air": 3}, [300, 3]),
    ("initial_state", pd.Series({"air": 3, "wall": 301}), [301, 3]),
    ("disturbance", {"fan": 2}, [0, 2]),
    ("disturbance", {"f[1]": WAVE, "heat": 1}, [1, WAVE]),
    ("disturbance", {"fan": np.sin}, lambda t: [0, np.sin(t)]),
    ("disturbance", lambda t: {"fan": np.sin(t)}, lambda t: [0, np.sin(t)]),
    ("noise", pd.DataFrame({"flow": WAVE, "temp": 2 * WAVE}, index=TIME), [2 * WAVE, WAVE]),
    ("noise", lambda t: pd.Series({"flow": float(t), "temp": 0.0}), [0, TIME]),
    ("reference", pd.Series({"temp": 305, "flow": 3}), [3, 305]),
    ("reference", {"temp": 300 + WAVE, "r[0]": 3}, [3, 300 + WAVE]),
]


def simulate_inputs(order=0, **signals):
    controller = build_tracking_controller(PLANT, 2, 0.02, track=["flow", "temp"], reference_order=order)
    return smc.sampled_response(PLANT, controller, TIME, **signals).u


@pytest.mark.parametrize(("name", "labelled", "positional"), EQUIVALENT_SIGNALS)
def test_labelled_signals_match_positional_signals(name, labelled, positional):
    np.testing.assert_allclose(
        simulate_inputs(**{name: labelled}), simulate_inputs(**{name: positional}), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("labelled", "positional"),
    [
        ({"temp": [305, 1], "flow": [3, 0]}, [[3, 305], [0, 1]]),
        (
            {"temp": [300 + TIME, 1 + 0 * TIME], "flow": [2 + WAVE, np.cos(TIME)]},
            lambda t: [[2 + np.sin(t), 300 + t], [np.cos(t), 1]],
        ),
        ({"temp": lambda t: [300 + t, 1], "flow": lambda t: [2, 0]}, lambda t: [[2, 300 + t], [0, 1]]),
        ({"temp": lambda t: 300 + t, "flow": 2}, lambda t: [2, 300 + t]),
    ],
)
def test_labelled_reference_accepts_derivatives(labelled, positional):
    np.testing.assert_allclose(
        simulate_inputs(1, reference=labelled), simulate_inputs(1, reference=positional), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"noise": {"heat": 1}}, "names 'heat'"),
        ({"reference": {"temp": 1}}, r"no value for \['flow'\]"),
        ({"disturbance": {"heat": np.sin, "fan": WAVE}}, "mixes functions of t with arrays"),
    ],
)
def test_invalid_labelled_signal_raises_design_error(signals, message):
    with pytest.raises(smc.DesignError, match=message):
        simulate_inputs(**signals)
