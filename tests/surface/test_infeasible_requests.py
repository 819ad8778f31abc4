"""Requests for a surface that cannot be met."""

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT

import control_smc as smc


def build_integrator_chain(order, outputs):
    """Return an integrator chain whose input drives the last state."""
    return ct.ss(np.eye(order, k=1), np.eye(order)[:, -1:], np.eye(order)[outputs], 0)


@pytest.mark.parametrize(
    "plant, options, message",
    [
        (AIRCRAFT, {"poles": -np.ones((2, 2))}, r"poles has shape \(2, 2\)"),
        (AIRCRAFT, {"poles": -np.ones(5000)}, "more than any plant takes"),
        (build_integrator_chain(3, [0, 2]), {"kind": "static"}, "no H changes the sum of the sliding poles"),
        (build_integrator_chain(2, [0, 1]), {"Q": [0, 1]}, "no weight to an undamped mode"),
        (
            ct.ss(np.diag(-np.arange(1.0, 11)), np.ones((10, 1)), np.eye(10), 0),
            {"poles": -100 - np.arange(9.0), "kind": "static"},
            "too sensitive to place",
        ),
        (
            ct.ss(np.diag(-np.arange(1.0, 17)), np.ones((16, 1)), np.ones((1, 16)), 0),
            {"observer_poles": -100 - np.arange(16.0), "kind": "observer"},
            "observer_poles could not be placed",
        ),
    ],
)
def test_infeasible_request_error_names_cause(plant, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant, **options)


def test_failed_placement_error_reports_free_parameter_count():
    generator = np.random.default_rng(0)
    B, C = generator.standard_normal((8, 2)), generator.standard_normal((4, 8))
    plant = ct.ss(generator.standard_normal((8, 8)), B, C, 0)
    with pytest.raises(smc.DesignError, match=r"not found \(H has 4 free parameters for 6 poles\)"):
        smc.output_sliding_surface(plant, -np.arange(1.0, 7), kind="static")


def test_example_rejects_unknown_sensor():
    with pytest.raises(smc.DesignError, match="pass 'load' or 'motor'"):
        smc.examples.two_mass_drive("shaft")
