"""An unambiguous argument in any form gives the same result as its canonical form."""

import control as ct
import numpy as np
import pytest
from scipy import signal, sparse
from support import (
    AIRCRAFT,
    DT,
    PAPER,
    TIME,
    X0,
    assert_close,
    build_controller,
    design_surface,
    make_paper_controller,
)

import control_smc as smc

MM1, SHORT = make_paper_controller("MM1"), TIME[:61]
WAVE, STEP = np.sin(9 * SHORT), SHORT > 0.2


@pytest.mark.parametrize(
    "variant, canonical",
    [
        ({"disturbance": [WAVE, 0]}, {"disturbance": np.array([WAVE, 0 * WAVE])}),
        ({"disturbance": [STEP, ~STEP]}, {"disturbance": 1.0 * np.array([STEP, ~STEP])}),
        ({"disturbance": lambda t: [t > 0.2, False]}, {"disturbance": lambda t: [1.0 * (t > 0.2), 0]}),
        ({"disturbance": np.array([1, 2], object)}, {"disturbance": [1, 2]}),
        ({"disturbance_matrix": sparse.csr_array(AIRCRAFT.B), "disturbance": 1}, {"disturbance": 1}),
        ({"timepts": SHORT.astype(np.float32)}, {}),
        ({"timepts": SHORT[None]}, {}),
        ({"timepts": np.array([[0.6]])}, {}),
        ({"initial_state": X0[None]}, {}),
        ({"initial_state": [X0[:2], X0[2], X0[3]]}, {}),
    ],
)
def test_scenario_argument_forms_are_equivalent(variant, canonical):
    first, second = (
        smc.sampled_response(AIRCRAFT, MM1, **{"timepts": SHORT, "initial_state": X0, **options})
        for options in (variant, canonical)
    )
    assert_close(np.vstack([first.t, first.x]), np.vstack([second.t, second.x]))


def test_sparse_timepts_only_decimate_response():
    full, decimated = (
        smc.sampled_response(AIRCRAFT, MM1, time, X0, disturbance=np.sin) for time in (SHORT, SHORT[::10])
    )
    assert_close(decimated.x, full.x[:, ::10])


def test_options_accept_matlab_scalars_and_rounded_quotients():
    variant = smc.sliding_mode_controller(
        PAPER, np.float32(DT), beta=np.array([[3]]), limits=np.array([[2.5]]), delay=0.03 / 0.01 - 1e-15
    )
    assert (variant.dt, variant.beta, variant.delay, variant.limits[1].tolist()) == (DT, 3, 3, [2.5, 2.5])


@pytest.mark.parametrize("form", ["to_ss", "to_tf", "to_zpk"])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_scipy_system_keeps_sampling_period(form, dt):
    model = ct.tf([1, 3], [1, 3, 2])
    model = model.sample(dt) if dt else model
    parts = model.num_list[0][0], model.den_list[0][0]
    variant = getattr(signal.dlti(*parts, dt=dt) if dt else signal.lti(*parts), form)()
    first, second = (
        smc.sampled_response(sys, build_controller(design_surface(sys), 0.05), 2, disturbance=1)
        for sys in (variant, model)
    )
    assert build_controller(design_surface(variant)).dt == build_controller(design_surface(model)).dt
    assert_close(first.y, second.y, 1e-7)


def test_unspecified_plant_period_defaults_to_controller_period():
    stated = ct.ss([[0.9, 0.1], [0, 0.8]], [[0], [0.1]], np.eye(2), 0, 0.02)
    unstated = ct.ss(stated.A, stated.B, stated.C, 0, True)
    first, second = (
        smc.sampled_response(
            sys, build_controller(design_surface(sys, [0.7, 0.8], track=[0]), 0.02, alpha=0.5), 1, reference=1
        )
        for sys in (unstated, stated)
    )
    assert_close(np.vstack([first.t, first.y]), np.vstack([second.t, second.y]))


def test_state_feedback_accepts_dotted_state_labels():
    plant = ct.ss(AIRCRAFT.A, AIRCRAFT.B, AIRCRAFT.C, 0, states=["a.p", "a.r", "b.beta", "b.phi"])
    first, second = (smc.sampled_response(sys, smc.lqr_baseline(sys, DT), 1, X0) for sys in (plant, AIRCRAFT))
    assert_close(first.u, second.u)


@pytest.mark.parametrize(
    "key, value",
    [("control.default_dt", True), ("control.default_dt", None), ("statesp.remove_useless_states", True)],
)
def test_examples_ignore_python_control_defaults(key, value, monkeypatch):
    monkeypatch.setitem(ct.config.defaults, key, value)
    assert smc.examples.cart_pendulum(nonlinear=True).dt == 0
    controller = build_controller(design_surface(smc.examples.aircraft(), [-2]), DT, beta=3)
    assert smc.analyze(smc.examples.aircraft(), controller).disk_margin == pytest.approx(0.655, abs=1e-3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"beta": np.ma.array([1.0, 2], mask=[0, 1])}, "masked"),
        ({"beta": np.ones((2, 2))}, "one for each channel"),
        ({"beta": [1, 2, 3]}, "pass one, or 2"),
        ({"dt": [0.01, 0.02]}, "single number"),
    ],
)
def test_ambiguous_argument_raises(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.sliding_mode_controller(PAPER, **options)


def test_set_of_labels_uses_plant_order():
    labels = list("hgfedcba")
    plant = smc.Plant(ct.ss(-1, np.ones((1, 8)), 1, 0, inputs=labels), inputs=set(labels[1:]))
    assert plant.to_ss().input_labels == labels[1:]
