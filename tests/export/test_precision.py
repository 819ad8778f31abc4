"""Ill-conditioned cases for single precision, evaluated by long closed-loop runs of the compiled C."""

import control as ct
import numpy as np
import pytest
from compiled import STRICT_FLAGS, CompiledController, find_executable, run_command
from support import AIRCRAFT, PAPER, build_controller, call_without_warnings, design_surface

import control_smc as smc

LOOP = """
#include <stdio.h>
#include "law.h"
enum {{ N = {n}, M = LAW_INPUTS, P = LAW_MEASUREMENTS }};
static const double A[N][N] = {A}, B[N][M] = {B}, C[P][N] = {C}, y0_[P] = {y0}, u0[M] = {u0};
int main(void) {{
    double x[N] = {x}, next[N];
    float y[P], u[M], r[] = {r};
    law_state state;
    law_init(&state);
    for (long k = 0; k <= {samples}; ++k) {{
        for (int i = 0; i < P; ++i) {{
            double sum = 0;
            for (int j = 0; j < N; ++j) sum += C[i][j] * x[j];
            y[i] = (float)(y0_[i] + sum);
            if (k % {stride} == 0) printf("%.17g ", sum);
        }}
        if (law_step(&state, y, r, u)) return 1;
        for (int i = 0; i < N; ++i) {{
            next[i] = 0;
            for (int j = 0; j < N; ++j) next[i] += A[i][j] * x[j];
            for (int j = 0; j < M; ++j) next[i] += B[i][j] * ((double)u[j] - u0[j] + {f});
        }}
        for (int i = 0; i < N; ++i) x[i] = next[i];
    }}
    return 0;
}}
"""


def format_initializer(values):
    return str(np.asarray(values, float).tolist()).replace("[", "{").replace("]", "}")


def measure_float_error(directory, plant, controller, samples, x=0.0, r=None, f=0.0, flags=STRICT_FLAGS):
    """Return the largest output error relative to its range, compared with the double-precision simulator."""
    plant = smc.Plant(plant)
    model, point = plant.to_ss().sample(controller.dt), plant.operating_point
    x0, u0, y0 = (np.zeros(size) for size in (model.nstates, model.ninputs, model.noutputs))
    if point is not None:
        x0, u0, y0 = point.states, point.inputs, point.outputs
    source, stride = smc.export_c(controller, directory, "law", "float")[1], samples // 500
    arrays = {"A": model.A, "B": model.B, "C": model.C, "y0": y0, "u0": u0, "x": 0 * x0 + x, "r": r or [0]}
    placeholders = {name: format_initializer(values) for name, values in arrays.items()}
    (directory / "loop.c").write_text(
        LOOP.format(n=model.nstates, samples=samples, stride=stride, f=f, **placeholders)
    )
    run_command(find_executable("cc"), *flags, "-O2", "-c", source, "-o", directory / "law.o")
    run_command(
        find_executable("cc"),
        "-O2",
        directory / "loop.c",
        directory / "law.o",
        "-lm",
        "-o",
        directory / "loop",
    )
    actual = np.array(run_command(directory / "loop").split(), float).reshape(-1, model.noutputs).T
    time = controller.dt * stride * np.arange(501)
    expected = (
        smc.sampled_response(plant, controller, time, x0 + x, reference=r, disturbance=f).y - y0[:, None]
    )
    return (abs(actual - expected).max(axis=1) / np.ptp(expected, axis=1)).max()


TANK = smc.examples.quadruple_tank()
STIFF = ct.ss([[0, 1, 0], [0, -1, 8e3], [0, -1e4, -1.5e6]], [[0], [0], [4e5]], [[1, 0, 0]], 0)
HOT = smc.Plant(ct.ss(-0.05, 0.02, 1, 0), operating_point=(0, 2000, 1200))
CASES = {
    "aircraft at 10 kHz": (AIRCRAFT, PAPER, {"dt": 1e-4, "beta": 3}, 10**5, {"x": 1.0, "f": 1.0}),
    "second order at 10 kHz": (AIRCRAFT, PAPER, {"dt": 1e-4, "predictor_order": 2}, 10**5, {"x": 1.0}),
    "slow tanks at 10 kHz": (TANK, {"track": [0, 1]}, {"dt": 1e-4}, 10**6, {"r": [1, 0.5]}),
    "slow observer": (TANK, {"track": [0, 1], "kind": "observer"}, {"dt": 1e-3}, 5 * 10**5, {"r": [1, 0.5]}),
    "stiff servo": (STIFF, {"track": [0], "settling_time": 0.04}, {"dt": 1e-4}, 2000, {"r": [1], "f": 0.1}),
    "large operating point": (HOT, {"track": [0]}, {"dt": 0.1}, 2000, {"r": [1201]}),
}


@pytest.mark.parametrize("name", CASES)
def test_float_output_error_is_below_a_thousandth_of_range(name, tmp_path):
    plant, surface, options, samples, signals = CASES[name]
    controller = build_controller(
        design_surface(plant, **surface) if isinstance(surface, dict) else surface, **options
    )
    assert measure_float_error(tmp_path, plant, controller, samples, **signals) < 1e-3


def test_double_float_arithmetic_is_used_only_if_needed_and_tolerates_fma(tmp_path, monkeypatch):
    assert (
        "Dekker" not in smc.export_c(build_controller(PAPER, 0.01), tmp_path, "easy", "float")[1].read_text()
    )
    ill_conditioned = (tmp_path, TANK, build_controller(design_surface(TANK), 1e-4), 10**6, 1.0, None, 0.3)
    assert measure_float_error(*ill_conditioned, flags=["-march=native", "-ffp-contract=fast"]) < 1e-4
    monkeypatch.setattr("control_smc.export.firmware.PLAIN_ACCURACY", np.inf)
    assert measure_float_error(*ill_conditioned) > 1e-3


def test_operating_point_beyond_float_resolution_warns_and_degrades_accuracy(tmp_path):
    plant = smc.Plant(ct.ss(-1, 1, 1, 0), operating_point=(0, 1, 1e8))
    controller = build_controller(design_surface(plant, track=[0]), 0.05)
    with pytest.warns(smc.DesignWarning, match="single precision is not enough: the operating point"):
        assert measure_float_error(tmp_path, plant, controller, 500, r=[1e8 + 10]) > 1e-2
    assert "WARNING" in (tmp_path / "law.h").read_text()


@pytest.mark.parametrize(
    "controller, message",
    [
        (build_controller(design_surface(HOT), 1e-5, limits=(1900, 2100)), "causes jitter in u"),
        (build_controller(design_surface(TANK), 1e-8), "rounding error of the outputs"),
        (
            smc.classical_baseline(
                ct.tf([1, 1], [1, 0]), 0.1, sys=smc.Plant(HOT, operating_point=(0, 1, 1e8))
            ),
            "operating point is so large",
        ),
    ],
)
def test_insufficient_precision_warns(controller, message, tmp_path):
    with pytest.warns(smc.DesignWarning, match=message):
        smc.export_c(controller, tmp_path, dtype="float")
    smc.export_c(controller, tmp_path)


def test_coefficients_beyond_float_range_raise(tmp_path):
    controller = build_controller(call_without_warnings(smc.SlidingSurface, ct.ss(-1, 1e-42, 1, 0), 1), 0.1)
    with pytest.raises(smc.DesignError, match="beyond the range of a float"):
        smc.export_c(controller, tmp_path, dtype="float")


def test_float_export_matches_stepper_on_ramp_at_large_position():
    plant, dt = ct.ss([[0, 1], [0, -2]], [[0], [20]], np.eye(2), 0), 0.01
    surface = smc.output_sliding_surface(plant, track=[0], settling_time=1)
    controller = smc.sliding_mode_controller(surface, dt, limits=5, reference_order=1)
    sampled, inputs = plant.sample(dt), []
    for step in (controller.stepper(), CompiledController(controller, "float", ("-O0",))):
        x, history = np.array([3e5, 10.0]), []
        for k in range(400):
            y, r = np.float32(x).astype(float), np.float32([3e5 + 10 * dt * k, 10]).astype(float)
            history.append(step(y, r))
            x = sampled.A @ x + sampled.B @ history[-1]
        inputs.append(np.ravel(history)[200:])
    assert np.ptp(inputs[1]) < 1.5 * np.ptp(inputs[0])
