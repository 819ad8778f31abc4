"""Jacobians of ill-conditioned and non-smooth models, and validation of operating points."""

import control as ct
import numpy as np
import pytest

import control_smc as smc

single = np.float32


def make_scalar_plant(update, x0, u0=0.0, y0=None, dt=0):
    sys = ct.nlsys(lambda t, x, u, _: update(x[0], u[0]), None, states=1, inputs=1, dt=dt)
    return smc.Plant(sys, operating_point=(x0, u0, y0))


@pytest.mark.parametrize(
    "rate, x0, expected_derivative, tolerance",
    [
        (lambda x: -0.5 * np.sqrt(single(x)), 9, -1 / 12, 1e-4),
        (lambda x: float(np.sqrt(single(x))) - x, 4, -0.75, 1e-4),
        (lambda x: np.exp(single(x / 1e8)) - 1 - single(3e-8 * x), 0, -2e-8, 1e-4),
        (lambda x: single(300) + np.sin(single(x)), 0, 1, 1e-2),
        (lambda x: 1e-18 / (1e-6 - x) ** 2 - 1e-6 - x, 0, 1, 1e-7),
        (lambda x: np.exp(x) - 1 - 3 * x, 1e-17, -2, 1e-7),
        (lambda x: 0.01 * np.sin(50 * x), 3e4, 0.5 * np.cos(1.5e6), 1e-5),
        (lambda x: x + np.tanh(x / 1e-7), 0, 1e7 + 1, 1e-9),
        (lambda x: x + np.clip(x, -1e-4, 1e-4), 0, 2, 1e-9),
        (lambda x: 1e-3 * np.round(x / 1e-3), 0.2, 1, 1e-6),
        (lambda x: 9.8 + x**3, 0, 0, 0),
        (lambda x: x * np.tanh(1e9 * abs(x)), 0, 0, 0),
    ],
)
def test_jacobian_matches_analytic_derivative(rate, x0, expected_derivative, tolerance):
    model = make_scalar_plant(lambda x, u: u + float(rate(x)), x0, -float(rate(x0))).to_ss()
    assert (model.A.item(), model.B.item()) == pytest.approx(
        (expected_derivative, 1), rel=tolerance, abs=0 if expected_derivative else 1e-12
    )


def test_single_precision_discrete_integrator_keeps_unit_pole():
    assert make_scalar_plant(lambda x, u: single(x) + single(0.01 * u), 3.3, dt=0.01).to_ss().A.item() == 1


@pytest.mark.parametrize(
    "update, entry",
    [
        (lambda x, u: max(u, 0) - x, r"with respect to u\[0\] is 0.5 "),
        (lambda x, u: u - float(single(3e5) + np.sin(single(x))) + 3e5, r"with respect to x\[0\]"),
    ],
)
def test_warning_names_inaccurate_jacobian_entry(update, entry):
    with pytest.warns(smc.DesignWarning, match=f"linearisation is inaccurate.*{entry}"):
        make_scalar_plant(update, 0)


def test_insignificant_non_smooth_term_does_not_warn():
    sys = ct.nlsys(lambda t, x, u, _: [x[1], u[0] - x[0] - x[1] - 1e-4 * abs(x[1])], None, states=2, inputs=1)
    assert smc.Plant(sys).to_ss().A[1, 1] == pytest.approx(-1)


def test_equilibrium_check_separates_roundoff_from_small_units():
    sys = ct.nlsys(lambda t, x, u, _: [x[1], u[0] - 9.8 * np.sin(x[0]) - x[1]], None, states=2, inputs=1)
    smc.Plant(sys, operating_point=([2e-13, 1e-12], 0))
    smc.Plant(sys, operating_point=([0.5, 1e-8], 4.69837))
    with pytest.raises(smc.DesignError, match="no equilibrium"):
        make_scalar_plant(lambda x, u: 1e-9 * u - np.sin(x), 3e-9, 1)
    with pytest.warns(smc.DesignWarning, match="no equilibrium.*only rounding"):
        make_scalar_plant(lambda x, u: u - x, 3e-12, 1e-12)
    with pytest.warns(smc.DesignWarning, match="omit y0"):
        make_scalar_plant(lambda x, u: 1e-9 * u - x, 1e-9, 1, y0=2e-9)


def test_transfer_function_accepts_operating_point_without_state():
    room = ct.tf(0.6, [140, 1])
    heated = smc.Plant(room, operating_point=(None, 30, 21))
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(heated, track=[0]))
    run = smc.sampled_response(heated, controller, 3000, reference=24)
    assert (run.y[0, 0], run.y[0, -1], run.u[0, -1]) == pytest.approx((21, 24, 35), rel=1e-4)
    with pytest.warns(smc.DesignWarning, match=r"\(None, u0, y0\)"):
        smc.Plant(room, operating_point=(21, 0))
    with pytest.raises(smc.DesignError, match="requires x0"):
        make_scalar_plant(lambda x, u: u - x, None, 1, 1)


def make_plant_with_mode_input(compute_gain, mode, inputs="force"):
    sys = ct.nlsys(lambda t, x, u, _: compute_gain(u[1]) * u[0] - x, None, states=1, inputs=["force", "mode"])
    return smc.Plant(sys, operating_point=([compute_gain(mode)], [1, mode]), inputs=inputs)


@pytest.mark.parametrize(
    "compute_gain, mode",
    [
        (lambda mode: [5, 3, 2][int(mode)], 1),
        (lambda mode: {1: 3, 2: 5}[mode], 1),
        (lambda mode: 3 if mode > 0 else 5, 1e-300),
        (lambda mode: 3 if mode == 2 else 5, 2),
        (lambda mode: 5 if mode else 3, 0),
    ],
)
def test_discrete_valued_input_is_held_constant(compute_gain, mode):
    model = make_plant_with_mode_input(compute_gain, mode).to_ss()
    assert (model.A.item(), model.B.item()) == pytest.approx((-1, 3))


def test_error_names_non_differentiable_actuator():
    with pytest.raises(
        smc.DesignError, match="the input 'mode' at its operating value 1.*omit it from inputs"
    ):
        make_plant_with_mode_input(lambda mode: [5, 3, 2][int(mode)], 1, inputs=None)


def test_warning_names_continuous_disturbance_with_jump():
    with pytest.warns(smc.DesignWarning, match="the input 'mode'.*omits this disturbance"):
        make_plant_with_mode_input(lambda mode: 3 + np.sign(mode) + mode, 0)
