import control as ct
import numpy as np
import pytest
from support import assert_close, call_without_warnings

import control_smc as smc

DT, SAMPLES = 0.02, 150
MASS = ct.ss([[0, 1], [0, -0.5]], [[0], [0.004]], [[1000, 0]], 0)  # The output is in mm.


def build_sliding_controller(plant, model, **options):
    surface = call_without_warnings(
        smc.output_sliding_surface, plant, Q=1, kind="observer", **({"track": [0]} | options)
    )
    return call_without_warnings(smc.sliding_mode_controller, surface, DT, reference_model=model)


def build_baseline(plant, model):
    return call_without_warnings(
        smc.lqr_baseline, plant, DT, kind="lqg-dob", track=[0], reference_model=model
    )


@pytest.mark.parametrize("build_controller", [build_sliding_controller, build_baseline])
@pytest.mark.parametrize("derivative, lag", [(0, 0), (0.3, 0), (0.1, 0.4)])
def test_step_matches_lq_solution_with_prefilter(build_controller, derivative, lag):
    A, B, C, _ = ct.ssdata(MASS.sample(DT))
    terms = np.block([[C, 0 * C @ B], [derivative * C @ (A - np.eye(2)) / DT, derivative * C @ B / DT]])
    weight = 2 * terms.T @ terms + np.diag([0, 0, 0.01])
    K = ct.dlqr(A, B, weight[:2, :2], weight[2:, 2:], weight[:2, 2:])[0]
    gain, pole = 1 / (C @ np.linalg.solve(np.eye(2) - A + B @ K, B)), np.exp(-DT / lag) if lag else 0
    x, expected = np.zeros((2, 1)), []
    for k in range(SAMPLES):
        expected.append((C @ x).item())
        x = (A - B @ K) @ x + B * gain * (1 - pole ** (k + 1))

    controller = build_controller(MASS, smc.ReferenceModel(2, 0.01, derivative=derivative, lag=lag))
    response = smc.sampled_response(MASS, controller, DT * np.arange(SAMPLES), reference=1)
    assert_close(response.y[0], np.array(expected), 1e-3)


def test_repr_is_constructor_call_and_arrays_are_copied():
    R = np.array([[1, 0.5], [0.5, 2]])
    model = smc.ReferenceModel([1, 2], R, lag=[0.1, 0.2])
    R[0, 0] = 9
    assert (
        repr(model) == "ReferenceModel([1.0, 2.0], [[1.0, 0.5], [0.5, 2.0]], derivative=0.0, lag=[0.1, 0.2])"
    )


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"Q": 0}, "Q is not positive definite"),
        ({"R": -1}, "R is not positive definite"),
        ({"R": [1, 1]}, "R has shape"),
        ({"Q": np.nan}, "Q"),
        ({"lag": -1}, "lag"),
        ({"derivative": [1, 2]}, "derivative"),
        ({"Q": 1e300, "R": 1e-300}, "no stable reference model"),
    ],
)
def test_invalid_weights_raise_design_error(arguments, message):
    with pytest.raises(smc.DesignError, match=message):
        build_sliding_controller(MASS, smc.ReferenceModel(**({"Q": 1, "R": 1} | arguments)))


def test_reference_model_requires_correct_type_and_track():
    with pytest.raises(smc.DesignError, match="must be a ReferenceModel, not tuple"):
        build_sliding_controller(MASS, (1, 1))
    with pytest.raises(smc.DesignError, match="name them with track"):
        build_sliding_controller(MASS, smc.ReferenceModel(1, 1), track=None)
