import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, DT, assert_same_roots

import control_smc as smc
from control_smc.plant.description import get_description
from control_smc.plant.traced import trace_plant


def make_corrupted_plant(name, value):
    plant = AIRCRAFT.copy()
    matrix = getattr(plant, name).astype(type(value))
    matrix[0, 0] = value
    setattr(plant, name, matrix)
    return plant


INVALID_PLANTS = {
    "A contains NaN": make_corrupted_plant("A", np.nan),
    "B contains NaN or infinity": make_corrupted_plant("B", np.inf),
    "C is complex": make_corrupted_plant("C", 1j),
    "must be a control.StateSpace": (AIRCRAFT.A, AIRCRAFT.B, AIRCRAFT.C),
    "origin is no equilibrium": ct.nlsys(lambda t, x, u, _: 1 - x + u, states=1, inputs=1, outputs=1),
    "more zeros than poles": ct.tf([1, 0, 0], [1, 1]),
    "at least one state": ct.ss([], [], [], [[1]]),
    "dt=None": ct.ss(-1, 1, 1, 0, None),
    "limit is 500": ct.ss(-np.eye(501), np.ones((501, 1)), np.ones((1, 501)), 0),
}


@pytest.mark.parametrize("message", INVALID_PLANTS)
@pytest.mark.parametrize("entry", [smc.output_sliding_surface, lambda sys: smc.lqr_baseline(sys, DT)])
def test_invalid_plant_error_names_cause(entry, message):
    with pytest.raises(smc.DesignError, match=message):
        entry(INVALID_PLANTS[message])


def test_transfer_function_zeros_are_sliding_poles():
    surface = smc.output_sliding_surface(ct.zpk([-3, -5], [1, -2, -4], 2))
    assert_same_roots(surface.poles, [-3, -5])


def test_caller_arrays_are_not_modified_or_aliased():
    plant, poles = smc.examples.aircraft(), np.array([-2.0])
    surface = smc.output_sliding_surface(plant, poles)
    for name in "ABC":
        assert np.array_equal(getattr(plant, name), getattr(AIRCRAFT, name))
    assert poles == [-2]
    plant.A[:] = 0
    assert np.array_equal(surface.plant.A, AIRCRAFT.A)


def make_nonlinear_system(update, output=None, **sizes):
    return ct.nlsys(update, output, **{"states": 1, "inputs": 1, "outputs": 1, **sizes})


def make_relabelled_plant(**labels):
    plant = AIRCRAFT.copy()
    for name, value in labels.items():
        setattr(plant, name, value)
    return plant


@pytest.mark.parametrize(
    "plant, message",
    [
        (ct.nlsys(lambda t, x, u, _: u - x, None, states=1), "must declare"),
        (make_nonlinear_system(lambda t, x, u, _: [0, 0]), "returns 2 values, not 1"),
        (make_nonlinear_system(lambda t, x, u, _: "up"), "flat list of 1 real"),
        (make_nonlinear_system(lambda t, x, u, _: u - np.sign(x)), "no derivative"),
        (make_nonlinear_system(lambda t, x, u, _: u - x, lambda t, x, u, _: x + 1), "outputs are not zero"),
        (make_nonlinear_system(lambda t, x, u, _: -x, inputs=0), "at least one input"),
        (make_relabelled_plant(input_index={"a": 1}), "signals share a label"),
        (make_relabelled_plant(state_index={"a": 3}), "states share a label"),
        (
            ct.ss([[-1e200, 1e-200], [0, -1e-200]], [[1e-200], [1e200]], [[1e200, 1e200]], 0),
            "too many decades",
        ),
        (ct.tf([1], np.ones(600)), "limit is 500"),
        (ct.tf([[[1]] * 30] * 30, np.arange(1.0, 1801).reshape(30, 30, 2).tolist()), "limit is 500"),
    ],
)
def test_malformed_model_raises_design_error(plant, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant)


def make_system_with_params(params):
    def compute_derivative(t, x, u, params):
        return u - params["gain"] * params["nested"]["factors"][0] * np.sin(x)

    return make_nonlinear_system(compute_derivative, params=params)


def modify_params(sys):
    sys.params["gain"] = 3
    sys.params["nested"]["factors"][0] = 5


def test_nonlinear_design_ignores_later_params_change():
    sys = make_system_with_params({"gain": 2, "nested": {"factors": np.ones(1)}})
    plant = smc.Plant(sys, operating_point=(0, 0))
    modify_params(sys)
    assert trace_plant(get_description(plant)).matrices[0].item() == pytest.approx(-2)
    assert plant.sys is sys


@pytest.mark.parametrize(
    "describe_system, get_instance",
    [
        (smc.Plant, lambda plant: plant),
        (smc.Plant, smc.Plant),
        (lambda sys: smc.Plant(ct.series(ct.ss([], [], [], 1), sys)), lambda plant: plant),
        (lambda sys: smc.UncertainPlant(sys, {"gain": (1, 2)}), lambda plant: plant.member(gain=2)),
        (lambda sys: smc.UncertainPlant([sys, sys]), lambda plant: plant.member(index=0)),
    ],
)
def test_plant_instances_ignore_later_params_change(describe_system, get_instance):
    sys = make_system_with_params({"gain": 2, "nested": {"factors": [1.0]}})
    plant = describe_system(sys)
    modify_params(sys)
    assert get_instance(plant).to_ss().A.item() == pytest.approx(-2)
