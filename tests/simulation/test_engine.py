from functools import cache

import control as ct
import numpy as np
import pytest
from constrained_plants import SERVO, build_servo_controller
from support import (
    AIRCRAFT,
    DT,
    PLANTS,
    assert_close,
    build_controller,
    design_surface,
    rescale_units,
    simulate_with_stepper,
)

import control_smc as smc
from control_smc.blocks.block import get_block_record
from control_smc.engine.time_invariant_loop import simulate_from_equilibrium
from control_smc.law.loop import SampledPlant

SAMPLE_COUNT = 2500


@cache
def design_in_random_units(kind):
    plant = rescale_units(PLANTS[kind], np.random.default_rng(0))
    return plant, design_surface(plant)


@pytest.mark.parametrize(
    "quantile", [None, 0.999, 0.97], ids=["unlimited", "rarely saturated", "often saturated"]
)
@pytest.mark.parametrize("kind", PLANTS)
def test_engine_matches_explicit_loop_in_any_units(kind, quantile):
    generator, time = np.random.default_rng(1), DT / 2 * np.arange(SAMPLE_COUNT)
    plant, surface = design_in_random_units(kind)
    f = np.outer(1 / abs(plant.B).max(axis=0), np.sin(time))
    unlimited_controller = build_controller(surface, DT / 2, predictor_order=2)
    peak_output = abs(smc.sampled_response(plant, unlimited_controller, time, disturbance=f).y).max(
        axis=1, keepdims=True
    )
    noise = peak_output * generator.uniform(-1, 1, (plant.noutputs, SAMPLE_COUNT)) * (np.sin(time / 3) > 0)
    efforts = abs(smc.sampled_response(plant, unlimited_controller, time, disturbance=f, noise=noise).u)
    limits = quantile and np.outer([-1, 1], np.quantile(efforts, quantile, axis=1))
    controller = build_controller(surface, DT / 2, predictor_order=2, limits=limits)
    run = smc.sampled_response(plant, controller, time, disturbance=f, noise=noise)
    assert_close(
        np.vstack([run.x, run.u]),
        np.vstack(simulate_with_stepper(plant, controller, np.zeros(plant.nstates), f, noise)),
    )
    assert quantile is None or np.array_equal(abs(run.u).max(axis=1), limits[1])


@pytest.mark.parametrize("options", [{}, {"limits": 1, "delay": 2, "predictor_order": 3}])
def test_monte_carlo_runs_match_explicit_loop(options):
    controller = build_controller(design_surface(AIRCRAFT), DT, **options)
    study = smc.monte_carlo(
        AIRCRAFT, {"": controller}, 1.5, runs=20, state_spread=1, disturbance=[0.5, 0], keep_traces=True
    )
    for run in study.responses[""]:
        expected = simulate_with_stepper(AIRCRAFT, controller, run.x[:, 0], np.outer([0.5, 0], np.ones(151)))
        assert_close(np.vstack([run.x, run.u]), np.vstack(expected))


def test_design_check_response_matches_explicit_loop():
    controller = build_servo_controller(limits=12, delay=1)
    sampled, r = SERVO.sample(controller.dt), np.where(np.arange(400) < 200, 5.0, -3.0)[None]
    plant = SampledPlant(sampled.A, sampled.B, sampled.C, sampled.D)
    y, u = simulate_from_equilibrium(plant, get_block_record(controller).law, r, 2)
    expected = simulate_with_stepper(SERVO, controller, np.zeros(3), np.full((1, 400), 2.0), reference=r)
    assert_close(np.vstack([y, u]), np.vstack(expected), 1e-6)


def test_large_linear_loop_matches_python_control():
    """A loop of this order is simulated by SLICOT, in more than one chunk."""
    generator, n = np.random.default_rng(0), 60
    A = generator.standard_normal((n, n)) / n**0.5 - 2 * np.eye(n)
    plant = ct.ss(A, generator.standard_normal((n, 1)), generator.standard_normal((1, n)), 0)
    controller, time = ct.ss(0.9, 0.01, -0.1, 0, DT), DT * np.arange(SAMPLE_COUNT)
    expected = ct.forced_response(ct.feedback(plant.sample(DT), controller, sign=1), time, np.sin(time))
    assert_close(smc.sampled_response(plant, controller, time, disturbance=np.sin(time)).y, expected.y)
