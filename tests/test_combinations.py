"""Feature interactions: seeded cases that cross plants, controllers, options and references."""

import numpy as np
import pytest
from combination_cases import (
    PLANTS,
    REFERENCES,
    compute_bound_ratios,
    draw_dropouts,
    make_combination_case,
    make_plant_setup,
    scale_actuators,
)
from constrained_plants import make_smooth_step
from engines import needs_engine
from nonlinear_models import DT, LIMIT, design_link_controller, make_uncertain_link
from support import build_controller, call_without_warnings, design_surface

import control_smc as smc

pytestmark = needs_engine  # The Python step would take minutes. Other tests compare it with the engine.


@pytest.mark.parametrize("seed", range(len(REFERENCES), 2 * len(REFERENCES)))
@pytest.mark.parametrize("kind", PLANTS)
def test_limits_hold_and_output_converges_to_setpoint(kind, seed):
    test_case = make_combination_case(kind, seed)
    dropouts = draw_dropouts(test_case.setup, len(test_case.times), np.random.default_rng(seed))
    violations = {}
    for gain, signals in ((1, {}), (0.8, {"lost": dropouts}), (1.2, {"lost": dropouts})):
        plant = scale_actuators(test_case.setup, gain)
        run = call_without_warnings(
            smc.sampled_response, plant, test_case.controller, test_case.times, **test_case.signals | signals
        )
        ratios = compute_bound_ratios(test_case, run.y, run.u, abs(gain - 1))
        violations |= {(gain, name): value for name, value in ratios.items() if not value <= 1}
    assert not violations, (test_case.label, violations)


@pytest.mark.parametrize("seed", range(4))
def test_nonlinear_design_holds_limits_and_converges_to_upright(seed):
    generator = np.random.default_rng(seed)
    bounds = {"rate_limit": 40, "output_limits": {"speed": (-3, 4)}, "reaching": smc.PowerRate(1, 0.7)}
    options = {name: value for name, value in bounds.items() if generator.random() < 0.6}
    if seed % 2:
        options["estimator"] = smc.KalmanFilter([1e-6, 1e-4], step_noise=1e-3)
    controller = design_link_controller(
        delay=seed % 3, reference_order=2 * (seed % 4 > 0), check=False, **options
    )
    infeasible_reference = [
        lambda t: 9.0 * (t > 0),
        make_smooth_step(8, 0.4),
        lambda t: 4 * np.sin(5 * t),
        lambda t: -6 * t,
    ][seed % 4]
    times = DT * np.arange(1600)
    signals = {
        "reference": np.where(times < 3, infeasible_reference(times), np.pi),
        "lost": generator.random((2, 1600)) < 0.05,
    }
    signals["lost"][:, 0] = False
    run = smc.sampled_response(
        make_uncertain_link().member(mass=generator.uniform(0.7, 1.4)), controller, times, **signals
    )
    assert abs(run.u).max() <= LIMIT
    assert abs(np.diff(run.u)).max() <= options.get("rate_limit", np.inf) * DT + 1e-12
    assert run.y[0, -1] == pytest.approx(np.pi, abs=1e-3)


# The lag is discrete, and the cylinder has a conserved quantity, which needs tracked outputs.
@pytest.mark.parametrize("gain", [0.8, 1.2])
@pytest.mark.parametrize("kind", [kind for kind in PLANTS if kind not in ("lag", "cylinder")])
def test_regulator_returns_from_distant_equilibrium_with_gain_error_and_dropouts(kind, gain):
    setup = make_plant_setup(kind, 0)
    model, dt = setup.plant.to_ss(), setup.time / 100
    n, tracked_count = model.nstates, len(setup.size)
    pencil = np.block([[model.A, model.B], [model.C[:tracked_count], model.D[:tracked_count]]])
    x0, u0 = np.split(np.linalg.lstsq(pencil, np.r_[np.zeros(n), 5 * setup.size])[0], [n])
    surface = design_surface(model, kind="observer", settling_time=setup.time)
    peaks = abs(smc.sampled_response(model, build_controller(surface, dt), 3 * setup.time, x0).u).max(axis=1)
    limits = np.maximum(0.1 * peaks, 2.5 * abs(u0).max())
    controller = build_controller(surface, dt, limits=(-limits, limits))
    times = dt * np.arange(3000)
    lost = (np.random.default_rng(0).random(len(times)) < 0.1) & (times > 0)
    run = smc.sampled_response(model * gain, controller, times, x0, lost=lost)
    remaining = run.y[0] / run.y[0, 0]
    assert abs(remaining[-1]) < 0.01
    assert remaining.min() > -0.15


@pytest.mark.parametrize(("kind", "seed", "delay"), [("pendulum", 0, 1), ("unstable_lag", 0, 1)])
def test_unstable_plant_with_weak_actuator_settles_on_output_limit(kind, seed, delay):
    setup = make_plant_setup(kind, seed)
    dt, size = setup.time / 30, setup.size[0]
    unconstrained = smc.sampled_response(
        setup.plant, build_controller(setup.surface, dt, delay=delay), 8 * setup.time, reference=size
    )
    max_output = max(0.6 * abs(unconstrained.y[-1]).max(), abs(unconstrained.y[-1, -1]))
    output_limits = {
        0: sorted([-0.5 * size, 0.8 * size]),
        len(unconstrained.y) - 1: (-max_output, max_output),
    }
    controller = build_controller(setup.surface, dt, delay=delay, output_limits=output_limits)
    times = dt * np.arange(1200)
    reference = np.where(times < 10 * setup.time, 2 * size, -2 * size)
    run = call_without_warnings(
        smc.sampled_response, scale_actuators(setup, 0.8), controller, times, reference=reference
    )
    assert np.ptp(run.y[0, -150:]) < 0.01 * size
