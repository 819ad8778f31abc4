"""The verification finds a wrong trace on any branch, and accepts rounding errors."""

import math

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.plant.description import get_description
from control_smc.plant.traced import trace_plant
from control_smc.tracing.trace import trace_program


def inject_fault(x):
    """Return 1 when the model is evaluated and 0 when it is traced."""
    return float(type(x) is np.ndarray)


def verify_term(compute_term):
    trace_program(lambda t, x, u, params: x[0] + compute_term(x), 3, 0, {}, 1, np.zeros(4))


GATES = {
    "distant threshold": lambda x: x[0] > 4e7,
    "narrow interval": lambda x: 40 < x[1] < 40.001,
    "narrow interval of an expression": lambda x: (x[0] + x[1] > 40) * (x[0] + x[1] < 40.01),
    "small disc": lambda x: (x[0] - 7) ** 2 + (x[2] + 50) ** 2 < 0.01,
    "nested conditions": lambda x: x[0] > 50 and x[1] < -50 and x[2] > 50,
    "equality": lambda x: x[2] == 3,
    "dead zone": lambda x: abs(x[1] - 500) + x[1] - 500,
    "table segment": lambda x: np.interp(x[0] * 2, [99, 100, 101], [0, 1, 0]),
}


@pytest.mark.parametrize("gate", GATES)
def test_fault_behind_condition_is_detected(gate):
    verify_term(lambda x: 1e3 * GATES[gate](x))
    with pytest.raises(smc.DesignError, match="different values.*at the arguments"):
        verify_term(lambda x: 1e3 * GATES[gate](x) * (1 + inject_fault(x)))


@pytest.mark.parametrize("gate", ["distant threshold", "narrow interval", "small disc", "dead zone"])
def test_branch_that_is_missing_from_trace_is_detected(gate):
    with pytest.raises(smc.DesignError, match="different values"):
        verify_term(lambda x: 1e3 * GATES[gate](x) * inject_fault(x))


def catch_domain_error(x):
    try:
        return math.sqrt(x[0] + 5)
    except ValueError:
        return -1.0


def test_exception_handler_used_as_branch_is_detected():
    with pytest.raises(smc.DesignError, match="if instead of try"):
        verify_term(catch_domain_error)


@pytest.mark.parametrize(
    "compute_term",
    [
        lambda x: 1e12 * (np.log10(2 + x[1] ** 2) - np.log(2 + x[1] ** 2) * (1 / np.log(10))),
        lambda x: np.arctan2(x[2] - x[1], -1.0),
        lambda x: 1.0 if np.sqrt(x[1] + 1) >= 2 else 0.0,
        lambda x: np.interp(1e17 * x[1], [0, 1], [0, 1], period=2.3),
    ],
    ids=["cancellation", "signed zero", "comparison with NaN", "ill-conditioned modulus"],
)
def test_rounding_difference_is_accepted(compute_term):
    verify_term(compute_term)


def test_plant_trace_is_verified_at_given_states():
    def compute_derivative(t, x, u, params):
        return u - x + inject_fault(x) * np.exp(-((x - 200) ** 2))

    plant = trace_plant(get_description(ct.nlsys(compute_derivative, None, states=1, inputs=1)))
    plant.verify_at(np.array([[100.0]]), np.zeros((1, 1)))
    with pytest.raises(smc.DesignError, match="different values"):
        plant.verify_at(np.array([[100.0], [200.0]]), np.zeros((2, 1)))
