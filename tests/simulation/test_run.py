import control as ct
import numpy as np
import pytest
from scipy import integrate
from support import (
    AIRCRAFT,
    DT,
    PAPER,
    PAPER_F,
    TIME,
    X0,
    assert_close,
    convert_to_nlsys,
    evaluate_smooth_disturbance,
    make_paper_controller,
)

import control_smc as smc

MM1, SHORT_TIME = make_paper_controller("MM1"), TIME[:60]
CART = smc.examples.cart_pendulum()


def simulate_with_ode_solver(rates, C, controller, x0, sample_count, substeps=1):
    """Return the states from solve_ivp with tight tolerances, restarted at each sample."""
    step, dt, x, states = controller.stepper(), controller.dt, np.array(x0, float), []
    for k in range(sample_count):
        times = dt * (k + np.arange(substeps + 1) / substeps)
        trajectory = integrate.solve_ivp(
            rates, times[[0, -1]], x, "LSODA", times, args=(step(C @ x),), rtol=1e-12, atol=1e-14
        ).y
        states.append(trajectory[:, :-1])
        x = trajectory[:, -1]
    return np.hstack(states)


def with_fast_actuators(plant, rate=1e6):
    A = np.block([[plant.A, plant.B], [np.zeros((2, 4)), -rate * np.eye(2)]])
    return ct.ss(A, rate * np.eye(6, 2, k=-4), np.pad(plant.C, ((0, 0), (0, 2))), 0)


@pytest.mark.parametrize("substeps", [1, 4])
@pytest.mark.parametrize("plant", [AIRCRAFT, with_fast_actuators(AIRCRAFT)], ids=["nominal", "stiff"])
@pytest.mark.parametrize(
    "f", [evaluate_smooth_disturbance, lambda t: [np.sin(900 * t), 0]], ids=["slow", "aliased"]
)
def test_disturbance_function_matches_ode_solver(f, plant, substeps):
    x0 = np.ones(plant.nstates)
    expected = simulate_with_ode_solver(
        lambda t, x, u: plant.A @ x + plant.B @ (u + f(t)), plant.C, MM1, x0, 8, substeps
    )
    run = smc.sampled_response(plant, MM1, DT / substeps * np.arange(8 * substeps), x0, disturbance=f)
    assert_close(run.x, expected, 1e-8)


def test_discontinuity_between_samples_is_integrated_exactly():
    fine = DT / 10 * np.arange(200)
    expected = smc.sampled_response(AIRCRAFT, MM1, fine, disturbance=np.outer([1, 2], np.arange(200) >= 33))
    run = smc.sampled_response(
        AIRCRAFT, MM1, fine[::10], disturbance=lambda t: [0, 0] if t < 0.033 else [1, 2]
    )
    assert_close(run.x, expected.x[:, ::10], 1e-8)


@pytest.mark.parametrize("is_constant", [False, True])
def test_disturbance_matrix_matches_ode_solver(is_constant):
    E = np.array([0, 0, 1, 0.5])
    expected = simulate_with_ode_solver(
        lambda t, x, u: AIRCRAFT.A @ x + AIRCRAFT.B @ u + E * (1 if is_constant else np.cos(t)),
        AIRCRAFT.C,
        MM1,
        X0,
        60,
    )
    run = smc.sampled_response(
        AIRCRAFT, MM1, SHORT_TIME, X0, disturbance=1 if is_constant else np.cos, disturbance_matrix=E
    )
    assert_close(run.x, expected, 1e-8)


def test_linear_design_stabilises_nonlinear_pendulum():
    model, x0 = smc.examples.cart_pendulum(nonlinear=True), [0, 0.3, 0, 0]
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(CART), DT)
    run = smc.sampled_response(model, controller, 6, x0, disturbance=lambda t: np.tanh(3 * t))
    expected = simulate_with_ode_solver(
        lambda t, x, u: model.dynamics(t, x, u + np.tanh(3 * t)), CART.C, controller, x0, 100
    )
    assert_close(run.x[:, :100], expected, 1e-7)
    assert abs(run.x[:, -1]).max() < 1e-4


@pytest.mark.parametrize("dt", [0, DT])
def test_linear_plant_as_nlsys_gives_same_response(dt):
    plant = AIRCRAFT.sample(dt) if dt else AIRCRAFT
    wrapped = ct.nlsys(
        lambda t, x, u, _: plant.A @ x + plant.B @ u,
        lambda t, x, u, _: plant.C @ x,
        states=4,
        inputs=2,
        outputs=3,
        dt=dt,
    )
    controller = smc.sliding_mode_controller(
        smc.output_sliding_surface(AIRCRAFT, track=[2]), DT, delay=1, limits=1
    )
    signals = {
        "disturbance": evaluate_smooth_disturbance,
        "noise": lambda t: 0.01 * np.sin([t, 20 * t, 50 * t]),
        "reference": 1,
    }
    linear_run, nonlinear_run = (
        smc.sampled_response(model, controller, SHORT_TIME, X0, **signals) for model in (plant, wrapped)
    )
    assert_close(
        np.vstack([nonlinear_run.x, nonlinear_run.u, nonlinear_run.sliding]),
        np.vstack([linear_run.x, linear_run.u, linear_run.sliding]),
        1e-7,
    )


def test_response_contains_noise_free_signals():
    run = smc.sampled_response(AIRCRAFT, MM1, 0.5, X0[:, None], noise=(0.1, 0, 0))
    assert isinstance(run, ct.TimeResponseData)
    np.testing.assert_allclose(run.time, TIME[:51])
    assert_close(run.outputs, AIRCRAFT.C @ run.states)
    assert_close(run.sliding, PAPER.H @ run.outputs)
    assert np.array_equal(run.inputs["rudder"], run.u[1])
    assert list(run.to_pandas()["bank_angle"]) == list(run.y[2])


def test_vectorised_and_scalar_disturbance_functions_agree():
    calls = []

    def record_call(t):
        calls.append(t)
        return evaluate_smooth_disturbance(t)

    smc.sampled_response(AIRCRAFT, MM1, TIME, disturbance=record_call)
    assert sum(np.ndim(t) > 0 for t in calls) == 1 and len(calls) < 10

    def evaluate_scalar_disturbance(t):
        return [0, 0] if t < 10 else [2, -0.5] if t < 5 * np.pi else evaluate_smooth_disturbance(t)

    assert_close(
        *(
            smc.sampled_response(AIRCRAFT, MM1, TIME, disturbance=f).x
            for f in (evaluate_scalar_disturbance, PAPER_F)
        )
    )


def test_scalar_valued_function_applies_to_every_channel():
    def compute_step(t):
        return 1.0 if t > 0.2 else 0.0

    actual, expected = (
        smc.sampled_response(AIRCRAFT, MM1, SHORT_TIME, noise=noise).u
        for noise in (compute_step, np.outer(np.ones(3), SHORT_TIME > 0.2))
    )
    assert np.array_equal(actual, expected)


def test_non_elementwise_function_is_evaluated_per_time():
    runs = (
        smc.sampled_response(AIRCRAFT, MM1, SHORT_TIME, disturbance=f)
        for f in (lambda t: [t * np.max(t), t], lambda t: [t * t, t])
    )
    assert_close(*(run.x for run in runs))


@pytest.mark.parametrize(
    "plant, controller, x0, message",
    [
        (AIRCRAFT, make_paper_controller("MM1", 0.65, check=False), X0, "loop is unstable"),
        (ct.ss(AIRCRAFT.A, -AIRCRAFT.B, AIRCRAFT.C, 0), MM1, X0, "no longer finite"),
        (CART, smc.lqr_baseline(CART, DT, limits=0.1), [0, 0.5, 0, 0], "beyond what the limited inputs"),
        (
            ct.nlsys(lambda t, x, u, _: x**2 + u, states=1, inputs=1, outputs=1),
            ct.ss([], [], [], -0.1, DT),
            1,
            "no longer finite",
        ),
    ],
)
def test_divergence_is_reported(plant, controller, x0, message):
    with pytest.warns(smc.DesignWarning, match=message):
        run = smc.sampled_response(plant, controller, 20, x0)
    assert run.diverged and not run.success and "DIVERGED" in repr(run)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"initial_state": [1, 2, 3]}, "length 4"),
        ({"timepts": np.linspace(0, 1, 100)}, "off the sampling grid"),
        ({"timepts": 1.5 * SHORT_TIME}, "off the sampling grid"),
        ({"timepts": SHORT_TIME[::-1]}, "off the sampling grid"),
        ({"timepts": []}, "two or more times"),
        ({"timepts": -1}, "positive"),
        ({"timepts": 1e12}, "GB of memory"),
        ({"disturbance": [np.nan, 0]}, "NaN"),
        ({"disturbance": np.zeros((60, 2))}, "transpose it"),
        ({"disturbance": lambda t: [1, 2, 3]}, "length 2"),
        ({"disturbance": lambda t: [np.nan if t > 0.3 else 0, 0]}, r"disturbance\(0.3.* contains NaN"),
        ({"noise": np.zeros((3, 59))}, r"shape \(3, 60\)"),
        ({"reference": 1}, "no controller takes one"),
        ({"disturbance_matrix": np.ones((3, 1))}, "4 rows"),
    ],
)
def test_invalid_scenario_raises_design_error(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.sampled_response(AIRCRAFT, MM1, **{"timepts": SHORT_TIME, **options})


@pytest.mark.parametrize("nonlinear", [False, True])
def test_discrete_plant_accepts_controller_at_multiple_of_its_period(nonlinear):
    controller, time = make_paper_controller("MM1", 0.03), 0.03 * np.arange(50)
    fine = AIRCRAFT.sample(0.01)
    plant = convert_to_nlsys(fine) if nonlinear else fine
    expected = smc.sampled_response(AIRCRAFT, controller, time, X0, disturbance=[1, 2])
    assert_close(smc.sampled_response(plant, controller, time, X0, disturbance=[1, 2]).y, expected.y)
    assert_close(
        smc.sampled_response(plant, controller, time[-1], X0, disturbance=[1, 2]).y[:, ::3], expected.y
    )
    block = ct.input_output_response(smc.closed_loop(plant, controller), time, [1, 2, 0, 0, 0], [X0, 0])
    assert_close(block.y[:3], expected.y)
    assert smc.analyze(plant, controller).disk_margin == pytest.approx(
        smc.analyze(AIRCRAFT, controller).disk_margin
    )
    assert_close(smc.lqr_baseline(plant, 0.03).D, smc.lqr_baseline(AIRCRAFT, 0.03).D, 1e-6)
    with pytest.raises(smc.DesignError, match="whole multiple"):
        smc.sampled_response(plant, make_paper_controller("MM1", 0.025), 1)


def test_sliding_variable_between_samples_includes_disturbance_feedthrough():
    model = ct.ss([[-1, 2], [0, -3]], [[0, 1], [1, 0]], np.eye(2), [[0, 0.5], [0, 0]])
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(smc.Plant(model, inputs=[0])), 0.04)
    run = smc.sampled_response(
        smc.Plant(model, inputs=[0]), controller, 0.01 * np.arange(99), disturbance=lambda t: np.sin(9 * t)
    )
    assert_close(run.sliding, controller.surface.H @ run.y)
