"""The compiled C with constraints, initialisation, dropouts, angle wrapping, trajectories and schedules."""

import subprocess

import control as ct
import numpy as np
import pytest
from compiled import CompiledController, find_executable, run_command
from constrained_plants import (
    OPPOSED,
    OVEN,
    SERVO,
    SMOOTH_STEP,
    build_servo_controller,
    build_tracking_controller,
    simulate_loop,
)
from polynomial_trajectories import BELT, PolynomialTrajectory, compute_tracking_errors
from support import assert_close, build_controller, call_without_warnings, design_surface

import control_smc as smc

PRECISIONS = [("double", 1e-8), ("float", 1e-3)]
REVOLUTION = 2 * np.pi


def compile_controller(controller, dtype):
    return call_without_warnings(CompiledController, controller, dtype)


@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
@pytest.mark.parametrize("order", [0, 2])
def test_governed_step_with_dropouts_matches_stepper(order, dtype, tolerance):
    bounds = {"limits": 24, "rate_limit": 200, "output_limits": {1: (-60, 60)}, "delay": 1}
    controller = build_servo_controller(reference_order=order, **bounds)

    def simulate_step(step):
        step.reset([5, 0, 0], [1])

        def compute_input(k, y):
            r = [[90 + 0.4 * max(k - 500, 0)], [100 * (k > 500)], [0]][: order + 1]
            return step(None if k % 9 == 0 else y, r)

        return simulate_loop(SERVO, 0.004, compute_input, 600, [5, 0, 0], disturbance=-1)[0]

    assert_close(
        simulate_step(compile_controller(controller, dtype))[:2],
        simulate_step(controller.stepper())[:2],
        5 * tolerance,
    )


@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
def test_multivariable_governor_matches_stepper(dtype, tolerance):
    tanks, room = smc.examples.quadruple_tank(), ct.ss(-0.1, [[0.1, -0.05]], 1, 0)
    for plant, controller, r in (
        (
            tanks,
            build_tracking_controller(tanks, 40, 1, [0, 1], limits=smc.NormLimit(1), rate_limit=0.2),
            [4, -1],
        ),
        (room, build_tracking_controller(room, 30, 0.5, limits=(0, 10)), [9]),
        (OPPOSED, build_tracking_controller(OPPOSED, 4, 0.08, limits=([-0.2, -1], [0.2, 1])), [3]),
    ):
        first, second = (
            simulate_loop(plant, controller.dt, lambda k, y, step=step, r=r: step(y, r), 200)[0]
            for step in (compile_controller(controller, dtype), controller.stepper())
        )
        assert abs(first - second).max() < tolerance * abs(second).max()


def test_bumpless_transfer_matches_stepper_and_rejects_invalid_values():
    controller = build_tracking_controller(
        smc.Plant(OVEN, dead_time=3, dt=1), 100, 1, limits=(0, 100), delay=1
    )
    step, exported = controller.stepper(), CompiledController(controller)
    assert exported.step(None, [1])[0] == 1
    for y, u, applied in (([40], [60], None), ([40], None, None), (None, [60], None), (None, None, [60])):
        results = []
        for each in (step, exported):
            each.reset(y, u)
            results.append([each([41], [45], applied=applied), each(None, [45]), each([42], [45])])
        assert_close(*results)
    before = bytes(exported.state)
    assert (
        exported.start([np.nan], [1]) == exported.start([1], [np.inf]) == 1
        and bytes(exported.state) == before
    )


ROTATION_PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include "law.h"
int main(void) /* angle' = u, at 0.9 rad a sample for a million revolutions, and then stationary */
{
    const double turn = 6.283185307179586;
    double angle = 0, target = 0;
    law_state state;
    law_init(&state);
    for (long k = 0; k < 7001000; ++k) {
        const double speed = k < 500 ? 0.18 * k : k < 7000000 ? 90 : 0;
        const float y = (float)remainder(angle, turn), r[] = {(float)remainder(target, turn), (float)speed};
        float u;
        law_step(&state, &y, r, &u);
        angle += 0.01 * u;
        target += 0.01 * speed;
    }
    printf("%.9g %.9g", target / turn, angle - target);
}
"""


def test_float_angle_is_accurate_after_a_million_revolutions(tmp_path):
    controller = build_tracking_controller(
        ct.ss(0, 1, 1, 0), 0.5, 0.01, wrap={0: REVOLUTION}, reference_order=1
    )
    source = smc.export_c(controller, tmp_path, "law", "float")[1]
    (tmp_path / "main.c").write_text(ROTATION_PROGRAM)
    run_command(find_executable("cc"), "-O2", tmp_path / "main.c", source, "-lm", "-o", tmp_path / "main")
    revolutions, error = map(float, run_command(tmp_path / "main").split())
    assert revolutions > 1e6 and abs(error) < 1e-6


def build_schedule(count, by):
    points = np.linspace(1, 3, count)
    plants = [smc.Plant(ct.ss(-1, point, 1, 0), operating_point=([point], [1])) for point in points]
    options = {"limits": (0, 3), "rate_limit": 9, "delay": 1, "reference_order": 1}
    controllers = [build_tracking_controller(plant, 2, 0.04, **options) for plant in plants]
    controllers[0] = build_controller(
        design_surface(plants[0], track=[0], kind="observer"), 0.04, noise_level=0.01, **options
    )
    return call_without_warnings(smc.scheduled_controller, controllers, points, by=by)


@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
@pytest.mark.parametrize("by", [0, None])
def test_schedule_matches_stepper(by, dtype, tolerance):
    controller = build_schedule(3, by)
    step, exported = controller.stepper(), compile_controller(controller, dtype)

    def simulate_outputs(compute_input):
        def step_with_dropouts(k, y):
            return compute_input(None if k % 7 == 6 else y, [0.5 + 3 * (k > 20), 0], 0.5 + k / 50)

        return simulate_loop(ct.ss(-1, 2, 1, 0), 0.04, step_with_dropouts, 150, 1.2)[0]

    expected = simulate_outputs(lambda y, r, value: step(y, r, schedule=value if by is None else None))
    assert_close(
        simulate_outputs(lambda y, r, value: exported(y, r + [value] * (by is None))), expected, tolerance
    )
    if by is None:
        assert (
            exported.step([1], None)[0]
            == exported.step([1], [1, 0, np.nan])[0]
            == exported.start([1], None)
            == 1
        )


def test_schedule_defines_each_function_once(tmp_path):
    sources = [
        smc.export_c(build_schedule(count, 0), tmp_path / str(count))[1].read_text() for count in (2, 5)
    ]
    first, second = (text.count("static void controller_apply_") for text in sources)
    assert first == second > 0


@pytest.mark.parametrize("dtype", ["double", "float"])
def test_self_test_detects_removed_compensated_sums(dtype, tmp_path):
    _, source, test = smc.export_c(build_servo_controller(), tmp_path, dtype=dtype)
    run_command(
        find_executable("cc"),
        "-O2",
        "-funsafe-math-optimizations",
        source,
        test,
        "-lm",
        "-o",
        tmp_path / "test",
    )
    result = subprocess.run([tmp_path / "test"], capture_output=True, text=True)
    assert result.returncode and "compensated sums" in result.stdout


def test_float_input_never_exceeds_norm_limit():
    plant = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    exported = compile_controller(
        build_controller(design_surface(plant), 0.01, limits=smc.NormLimit(3)), "float"
    )
    lengths = [np.linalg.norm(exported(y)) for y in 1e3 * np.random.default_rng(0).standard_normal((400, 2))]
    assert 3 - 1e-5 < max(lengths) <= 3


def simulate_slow_sensors(compute_input):
    def mask_measurements(k, y):
        return compute_input([None if k % 5 else y[0], y[1], None if k % 3 == 2 else y[2]], [0.5])

    return simulate_loop(SERVO, 0.004, mask_measurements, 300)[0]


@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
def test_partial_measurements_match_stepper_and_require_complete_first_sample(dtype, tolerance):
    controller = build_servo_controller(limits=12, delay=1)
    exported = compile_controller(controller, dtype)
    assert exported.step([None, 0, 0], [0.5])[0] == 1
    assert_close(simulate_slow_sensors(exported), simulate_slow_sensors(controller.stepper()), tolerance)
    before = bytes(exported.state)
    assert exported.step([None, np.nan, 0], [0.5])[0] == 1 and bytes(exported.state) == before


@pytest.mark.parametrize("dtype, tolerance", [("double", 1e-8), ("float", 2e-3)])
@pytest.mark.parametrize("scheduled", [False, True])
def test_trajectory_initialization_with_feedforward_has_no_transient(scheduled, dtype, tolerance):
    loaded = smc.Plant(ct.ss(BELT.A, [[0, 0], [1, 1]], BELT.C, 0, inputs=["drive", "coal"]), inputs=[0])
    options = {"reference_order": 1, "feedforward": ["coal"], "limits": 50, "delay": 1}
    controller = build_tracking_controller(loaded, 1, 0.01, **options)
    if scheduled:
        controller = smc.scheduled_controller(
            [controller, build_tracking_controller(loaded, 1.2, 0.01, **options)], [0, 9], by=0
        )
    exported, path = (
        compile_controller(controller, dtype),
        PolynomialTrajectory(BELT, 0.01, [[3], [10]], load=-8),
    )
    assert 'Measured disturbances\n *     r[2]  "coal"' in exported.header

    def step(y, r, applied):
        return exported(y, [*r.ravel(), -8], applied)

    for y, u, applied in (
        (path.compute_y(-1), path.compute_u(-1), None),
        (path.compute_y(0), None, None),
        (path.compute_y(0), None, path.compute_u(-1)),
        (None, path.compute_u(-1), None),
    ):
        exported.reset(y, u)
        assert max(compute_tracking_errors(step, path, applied=applied)) < tolerance
    assert exported.step(path.compute_y(0), None)[0] == 1


@pytest.mark.parametrize(("settling_time", "rate_limit"), [(30, 0.1), (50, 0.1)])
def test_self_test_passes_in_single_precision_with_norm_limit(settling_time, rate_limit):
    options = {"limits": smc.NormLimit(1), "rate_limit": rate_limit}
    controller = build_tracking_controller(smc.examples.quadruple_tank(), settling_time, 1, [0, 1], **options)
    assert CompiledController(controller, "float").library.law_self_test() == 0


@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
def test_controller_with_preview_matches_simulation(dtype, tolerance):
    plant = smc.Plant(OVEN, dead_time=10, dt=1)
    controller = build_tracking_controller(plant, 100, 1, limits=100, reference_order=2, preview=True)
    assert controller.preview_time > 0

    def evaluate_move(t):
        phase = np.clip((t - 30) / 60, 0, 1)
        return np.array([SMOOTH_STEP.deriv(k)(phase) / 60**k for k in range(3)])

    run = smc.sampled_response(plant, controller, 200, reference=evaluate_move)
    step = CompiledController(controller, dtype)
    u = [step(y, evaluate_move(t + controller.preview_time)) for t, y in zip(run.time, run.y.T, strict=True)]
    assert abs(np.transpose(u) - run.u).max() < tolerance * abs(run.u).max()
