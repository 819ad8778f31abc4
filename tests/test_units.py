"""Other units for the states, inputs, outputs and time change neither the physical response nor a status."""

import warnings
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_close, assert_same_roots

import control_smc as smc
from control_smc.numerics.ode import OdeIntegrator
from control_smc.plant.description import get_linear_model


class Units(NamedTuple):
    """A value in the new units is the old one times these."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    t: float

    @classmethod
    def draw_random(cls, sys, seed):
        generator = np.random.default_rng(seed)
        sizes = (sys.nstates, sys.ninputs, sys.noutputs)
        # Whole decades of time, since default periods are round numbers.
        return cls(
            *(10 ** generator.uniform(-9, 9, size) for size in sizes), 10.0 ** generator.integers(-9, 10)
        )

    @classmethod
    def make_identity(cls, sys):
        return cls(np.ones(sys.nstates), np.ones(sys.ninputs), np.ones(sys.noutputs), 1.0)

    def convert_system(self, sys):
        x, u, y, t = self
        rows, dt = x if sys.dt else x / t, sys.dt * t
        if isinstance(sys, ct.StateSpace):
            A, B = (rows[:, None] * M for M in (sys.A / x, sys.B / u))
            return ct.ss(A, B, y[:, None] * sys.C / x, y[:, None] * sys.D / u, dt)
        return ct.nlsys(
            lambda time, state, v, _: rows * np.asarray(sys.updfcn(time / t, state / x, v / u, {})),
            lambda time, state, v, _: y * np.asarray(sys.outfcn(time / t, state / x, v / u, {})),
            states=len(x),
            inputs=len(u),
            outputs=len(y),
            dt=dt,
        )


def make_nonlinear_system(update, states, outputs=1, dt=0):
    return ct.nlsys(
        lambda t, x, u, _: update(x, u[0]),
        lambda t, x, u, _: x[:outputs],
        states=states,
        inputs=1,
        outputs=outputs,
        dt=dt,
    )


SEEDS = 3
ROUNDOFF_WARNING = ".*looks like rounding error"  # This is the only warning that depends on units.
STIFF = ct.ss([[0, 1, 0], [0, -1, 8e3], [0, -1e4, -1.5e6]], [[0], [0], [4e5]], [[1, 0, 0]], 0)
LINEAR = {  # Each entry is a plant, its tracked outputs and a settling time.
    "aircraft": (smc.examples.aircraft(), [1, 2], 4),
    "drive": (smc.examples.two_mass_drive(), [0], 0.5),
    "tanks": (smc.examples.quadruple_tank(), [0, 1], 60),
    "one way": (ct.ss([[-1, 2], [0, -3]], np.eye(2), np.eye(2), 0), [0, 1], 2),
    "undamped": (ct.ss([[0, 1], [-4, 0]], [[0], [1]], [[1, 0]], 0), [0], 3),
    "stiff": (STIFF, [0], 0.05),
    "sampled": (ct.ss(ct.tf([1, 3], [1, 2, 5])).sample(0.05), [0], 2),
}
HEIGHT = 0.45  # As a fraction of the gap. An electrostatic actuator pulls in beyond 1/3.
NONLINEAR = {  # Each entry is a system, x0, u0, and the exact [A, B].
    "actuator": (
        make_nonlinear_system(lambda x, u: [x[1], u**2 / (1 - x[0]) ** 2 - x[0] - 0.6 * x[1]], 2),
        [HEIGHT, 0],
        HEIGHT**0.5 * (1 - HEIGHT),
        [[0, 1, 0], [2 * HEIGHT / (1 - HEIGHT) - 1, -0.6, 2 * HEIGHT**0.5 / (1 - HEIGHT)]],
    ),
    "at zero": (
        make_nonlinear_system(
            lambda x, u: [x[1], (np.exp(x[0]) - 1) - 3 * x[0] - x[1] * abs(x[1]) + (9.8 + u) - 9.8], 2
        ),
        [0, 0],
        0,
        [[0, 1, 0], [-2, 0, 1]],
    ),
    "cogging": (
        make_nonlinear_system(lambda x, u: [x[1], u - x[1] - 0.01 * np.sin(300 * x[0])], 2),
        [400 * np.pi, 0],
        0,
        [[0, 1, 0], [-3, -1, 1]],
    ),
    "discrete": (
        make_nonlinear_system(lambda x, u: x + 0.05 * (u - np.sqrt(x)), 1, dt=0.05),
        [4],
        2,
        [[0.9875, 0.05]],
    ),
}


def simulate_step(plant, track, settling, units, size=1.0):
    """Return y and u of a step in the original units, the disk margin, and every reported status."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ROUNDOFF_WARNING)
        surface = smc.output_sliding_surface(plant, track=track, settling_time=settling * units.t)
        controller = smc.sliding_mode_controller(surface)
        point = getattr(plant, "operating_point", None)
        reference = size * units.y[track] + (0 if point is None else point.outputs[track])
        run = smc.sampled_response(plant, controller, 1.5 * settling * units.t, reference=reference)
        analysis = smc.analyze(plant, controller)
    statuses = (surface.kind, run.success, analysis.stable, smc.check_plant(plant).ok, len(records))
    signals = np.vstack([run.y / units.y[:, None], run.u / units.u[:, None]])
    return signals - signals[:, :1] * (point is not None), analysis.disk_margin, statuses


def assert_same_step(actual, expected):
    assert actual[2] == expected[2] and actual[1] == pytest.approx(expected[1], rel=0.01)
    assert_close(actual[0], expected[0], 0.01)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_design_is_invariant_to_units(name):
    sys, track, settling = LINEAR[name]
    expected = simulate_step(sys, track, settling, Units.make_identity(sys))
    for seed in range(SEEDS):
        units = Units.draw_random(sys, seed)
        assert_same_step(simulate_step(units.convert_system(sys), track, settling, units), expected)


@pytest.mark.parametrize("name", LINEAR)
def test_roundoff_removal_preserves_entries_and_zeros_in_any_units(name):
    sys = LINEAR[name][0]
    for seed in range(40):
        units = Units.draw_random(sys, seed)
        converted = units.convert_system(sys)
        cleaned = get_linear_model(converted).remove_roundoff()
        assert all(np.array_equal(getattr(cleaned, part), getattr(converted, part)) for part in "ABCD")
        if seed < 5:
            assert_same_roots(
                smc.invariant_zeros(converted) * (1 if sys.dt else units.t), smc.invariant_zeros(sys)
            )


def make_plant_at_operating_point(name, units, offset=0.0):
    sys, x0, u0, _ = NONLINEAR[name]
    return smc.Plant(units.convert_system(sys), operating_point=(units.x * x0, units.u * (u0 + offset)))


@pytest.mark.parametrize("name", NONLINEAR)
def test_jacobian_and_equilibrium_are_invariant_to_units(name):
    sys, _, _, exact = NONLINEAR[name]
    for seed in range(20):
        units = Units.draw_random(sys, seed)
        actual = make_plant_at_operating_point(name, units).to_ss()
        rows = units.x if sys.dt else units.x / units.t
        jacobian = np.c_[actual.A * units.x, actual.B * units.u] / rows[:, None]
        np.testing.assert_allclose(jacobian, exact, rtol=1e-5, atol=0)
        with pytest.raises((smc.DesignError, smc.DesignWarning), match="no equilibrium"):
            make_plant_at_operating_point(name, units, offset=0.02)


@pytest.mark.parametrize("name", NONLINEAR)
def test_design_on_nonlinear_plant_is_invariant_to_units(name):
    sys = NONLINEAR[name][0]
    expected = simulate_step(
        make_plant_at_operating_point(name, Units.make_identity(sys)), [0], 3, Units.make_identity(sys), 0.003
    )
    for seed in range(SEEDS):
        units = Units.draw_random(sys, seed)
        assert_same_step(
            simulate_step(make_plant_at_operating_point(name, units), [0], 3, units, 0.003), expected
        )


def compute_contact_derivative(t, x):
    """Model a slow state, a fast oscillator, an integrator chain, and a state driven beyond a threshold."""
    return np.array([-x[0] / 9, x[2], 1 - 400 * np.sin(x[1]), x[1], x[3], x[4], 5 * (x[4] > 1e-4)])


@pytest.mark.parametrize("seed", range(4))
def test_ode_accuracy_is_invariant_to_units(seed):
    start, time = np.r_[1.0, np.zeros(6)], 0.25 * np.arange(5)
    exact = solve_ivp(compute_contact_derivative, (0, 1), start, "DOP853", time, rtol=1e-12, atol=1e-16).y
    unit = 10 ** np.random.default_rng(seed).uniform(-9, 9, 7)
    solver, trajectory = OdeIntegrator(7), [unit * start]
    for t in time[:-1]:
        trajectory.append(
            solver.integrate_interval(
                lambda t, x: unit * compute_contact_derivative(t, x / unit), t, 0.25, trajectory[-1]
            )
        )
    assert_close((trajectory / unit).T, exact, 1e-6)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings(f"ignore:{ROUNDOFF_WARNING}")
def test_operating_point_mismatch_warns_in_any_units(seed):
    sys = ct.ss([[-1, 1], [0, -2]], [[0], [2]], np.eye(2), 0)
    units = Units.draw_random(sys, seed)
    converted = units.convert_system(sys)

    def design_and_simulate(plant, x0):
        surface = smc.output_sliding_surface(
            smc.Plant(converted, operating_point=(units.x * x0, units.u * x0[1]))
        )
        smc.sampled_response(plant, smc.sliding_mode_controller(surface), units.t)

    design_and_simulate(converted, [3, 3])
    with pytest.warns(smc.DesignWarning, match="not an equilibrium"):
        design_and_simulate(converted, [3.3, 3])
    with pytest.warns(smc.DesignWarning, match="origin is no equilibrium"):
        design_and_simulate(
            units.convert_system(
                make_nonlinear_system(lambda x, u: [x[1] - np.sin(x[0]), 2 * (u - x[1]) + 0.1], 2, 2)
            ),
            [0, 0],
        )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_ode_integrator_tolerates_pure_roundoff_derivative(unit):
    def compute_derivative(t, x):
        return np.array([x[1], 1 - x[0], unit * (9.8 * np.cos(x[0]) ** 2 + 9.8 * np.sin(x[0]) ** 2 - 9.8)])

    solver, x = OdeIntegrator(3), np.zeros(3)
    for t in 0.01 * np.arange(100):
        x = solver.integrate_interval(compute_derivative, t, 0.01, x)
    assert x / [1, 1, unit] == pytest.approx([1 - np.cos(1), np.sin(1), 0], abs=1e-7)
