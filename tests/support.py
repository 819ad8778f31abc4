"""Plants, scenarios and independent reference implementations that the tests share."""

import warnings
from functools import partial

import control as ct
import numpy as np
from hypothesis import strategies as st
from scipy import linalg, optimize

import control_smc as smc

AIRCRAFT, X0, PAPER_F = smc.examples.aircraft(), smc.examples.AIRCRAFT_X0, smc.examples.aircraft_disturbance
PAPER = smc.SlidingSurface(AIRCRAFT, smc.examples.AIRCRAFT_H)
DT = 0.01
TIME = DT * np.arange(3000)
NOISE = np.random.default_rng(0).uniform(-0.005, 0.005, (3, len(TIME)))
LAWS = {
    "M1": {"alpha": 0},
    "M2": {"alpha": 0, "predictor_order": 2},
    "MM1": {"beta": 3},
    "MM2": {"beta": 3, "predictor_order": 2},
}
KINDS = ("static", "compensator", "observer")
PLANTS = dict(
    zip(KINDS, (AIRCRAFT, smc.examples.cart_pendulum(), smc.examples.two_mass_drive()), strict=True)
)
TRACKED = dict(zip(KINDS, ([1, 2], [0], [0]), strict=True))
seeds = st.integers(0, 2**32 - 1)


def call_without_warnings(function, *arguments, **options):
    """Call `function` and ignore any DesignWarning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smc.DesignWarning)
        return function(*arguments, **options)


def make_paper_controller(name, dt=DT, **options):
    return call_without_warnings(smc.sliding_mode_controller, PAPER, dt, **LAWS[name], **options)


design_surface = partial(call_without_warnings, smc.output_sliding_surface)
build_controller = partial(call_without_warnings, smc.sliding_mode_controller)


def make_example_design(kind, tracking=False):
    """Return an example plant and its surface of that kind."""
    track = TRACKED[kind] if tracking else None
    return PLANTS[kind], smc.output_sliding_surface(PLANTS[kind], kind=kind, track=track)


def make_random_plant(generator, n, m, p):
    return ct.ss(*(generator.standard_normal(shape) for shape in ((n, n), (n, m), (p, n))), 0)


def make_random_rotation(generator, n):
    return np.linalg.qr(generator.standard_normal((n, n)))[0]


def transform_states(plant, T):
    """Return the plant in the states T x."""
    inverse = np.linalg.inv(T)
    return ct.ss(T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse, 0, plant.dt)


def rescale_units(plant, generator):
    """Return the plant with states, inputs and outputs in units spread over four decades."""
    x, u, y = (
        10 ** generator.uniform(-2, 2, size) for size in (plant.nstates, plant.ninputs, plant.noutputs)
    )
    return ct.ss(plant.A * x / x[:, None], plant.B * u / x[:, None], plant.C * x * y[:, None], 0, plant.dt)


def compute_sliding_poles(plant, H):
    """Return the poles of the motion on H y = 0, by the equivalent control method."""
    S = H @ plant.C
    basis = linalg.null_space(S)
    return linalg.eigvals(basis.T @ (plant.A - plant.B @ linalg.solve(S @ plant.B, S @ plant.A)) @ basis)


def assert_same_roots(actual, expected, rtol=1e-6, atol=0):
    actual, expected = np.asarray(actual, complex), np.asarray(expected, complex)
    assert actual.shape == expected.shape
    order = optimize.linear_sum_assignment(abs(expected[:, None] - actual))[1]
    np.testing.assert_allclose(actual[order], expected, rtol=rtol, atol=atol)


def assert_close(actual, expected, tolerance=1e-9):
    """Assert agreement relative to the largest value of each row, independently of units."""
    actual, expected = np.atleast_2d(actual), np.atleast_2d(expected)
    assert actual.shape == expected.shape
    assert (abs(actual - expected).max(axis=1) <= tolerance * abs(expected).max(axis=1)).all()


def close_lti_loop(plant, controller):
    """Close the loop with python-control, from a held matched disturbance to y."""
    sampled = plant if plant.dt else plant.sample(controller.dt)
    block = controller if isinstance(controller, ct.StateSpace) else controller.to_ss()
    return ct.feedback(sampled, block[:, : plant.noutputs], sign=1)


def assert_stable_and_rejecting(plant, controller):
    loop = close_lti_loop(plant, controller)
    assert abs(loop.poles()).max() < 1
    gains = [
        linalg.norm(loop.C @ np.linalg.solve(np.exp(1j * angle) * np.eye(loop.nstates) - loop.A, loop.B))
        for angle in np.r_[0, np.geomspace(1e-4, 3, 20)]
    ]
    assert gains[0] < 1e-5 * max(gains)


def simulate_with_stepper(plant, controller, x0, f, noise=None, reference=None):
    """Return x and u from a loop over the stepper, with f held over each sample."""
    sampled = plant if plant.dt else plant.sample(controller.dt)
    step, x, states, inputs = controller.stepper(), np.array(x0, float), [], []
    for k in range(f.shape[1]):
        y = plant.C @ x + (0 if noise is None else noise[:, k])
        u = step(y, None if reference is None else reference[:, k])
        states.append(x)
        inputs.append(u)
        x = sampled.A @ x + sampled.B @ (u + f[:, k])
    return np.transpose(states), np.transpose(inputs)


def compute_published_metrics(controller):
    """Return peak u from x(0), and from x = 0 with noise the error (10 to 30 s) and jitter (5 to 10 s)."""
    peak = abs(smc.sampled_response(AIRCRAFT, controller, TIME, X0, disturbance=PAPER_F).u).max()
    noisy = smc.sampled_response(AIRCRAFT, controller, TIME, disturbance=PAPER_F, noise=NOISE)
    return peak, np.sqrt((noisy.x[:, 1000:] ** 2).sum(axis=0).mean()), noisy.u[:, 500:1000].std()


def evaluate_smooth_disturbance(t):
    return [1 + np.sin(t / 2), np.cos(t) / 2]


PERIODS = (0.02, 0.01, 0.005, 0.0025)


def fit_convergence_order(values):
    """Fit the order in dt of `values` measured at PERIODS."""
    return np.polyfit(np.log(PERIODS), np.log(values), 1)[0]


def measure_steady_state_peaks(plant, controller):
    """Return the steady-state peaks of |s| and |x| over one cycle of the smooth disturbance."""
    run = smc.sampled_response(
        plant, controller, 150, disturbance=lambda t: evaluate_smooth_disturbance(t)[: plant.ninputs]
    )
    late = run.t > 135
    return abs(run.sliding[..., late]).max(), abs(run.x[:, late]).max()


def make_tank_model():
    """Return a tank with level h in m, and pump and leak inputs in m^3/s. It has an equilibrium at h = 4."""

    def compute_level_rate(t, h, q, params):
        return (q[0] - q[1] - 0.01 * np.sqrt(np.maximum(h, 0))) / 2

    return ct.nlsys(compute_level_rate, None, inputs=["pump", "leak"], outputs=["level"], states=["h"])


def make_tank_plant(**options):
    return smc.Plant(make_tank_model(), operating_point=([4], [0.025, 0.005]), inputs=["pump"], **options)


def convert_to_nlsys(plant):
    """Return the linear plant as a nonlinear system, which the simulator integrates numerically."""
    return ct.nlsys(
        lambda t, x, u, _: plant.A @ x + plant.B @ u,
        lambda t, x, u, _: plant.C @ x + plant.D @ u,
        states=plant.nstates,
        inputs=plant.ninputs,
        outputs=plant.noutputs,
        dt=plant.dt,
    )


def make_static_gain(value, dt=DT):
    return ct.ss([], [], [], value, dt)


def measure_step_response(plant, controller, final, output=0, reference=1):
    """Return the settling time and percent overshoot of a step to 1, independently of `step_info`."""
    run = smc.sampled_response(plant, controller, final, reference=reference)
    outside = np.flatnonzero(abs(run.y[output] - 1) > 0.02)[-1]
    return np.r_[run.t, np.inf][outside + 1], 100 * (run.y[output].max() - 1)
