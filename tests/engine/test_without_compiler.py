"""Without the extension, or with a stale one, everything runs in Python and gives the same numbers."""

import sys
import warnings

import control as ct
import numpy as np
import pytest
from constrained_plants import SERVO, build_servo_controller, build_tracking_controller
from engines import disable_engine, needs_engine
from support import AIRCRAFT, DT, NOISE, PAPER, X0, assert_close, build_controller

import control_smc as smc
from control_smc.engine import extension_loader, program

pytestmark = needs_engine
TIME = 0.004 * np.arange(300)


def build_scheduled_controller():
    plants = [ct.ss(SERVO.A, gain * SERVO.B, SERVO.C, 0) for gain in (0.8, 1.3)]
    return smc.scheduled_controller(
        [build_tracking_controller(plant, 0.4, 0.004, limits=12) for plant in plants], [0, 1]
    )


@pytest.mark.parametrize("options", [{"beta": 3}, {"reaching": smc.SuperTwisting(3, 4), "limits": 2}])
def test_regulator_response_matches_without_engine(options):
    controller, time = build_controller(PAPER, DT, predictor_order=2, **options), DT * np.arange(3000)
    runs = [smc.sampled_response(AIRCRAFT, controller, time, X0, noise=NOISE)]
    with disable_engine(controller) as python_controller:
        runs.append(smc.sampled_response(AIRCRAFT, python_controller, time, X0, noise=NOISE))
    assert_close(*(np.vstack([run.x, run.u, run.sliding]) for run in runs))


@pytest.mark.parametrize(
    ("build_controller", "signals"),
    [
        (lambda: build_servo_controller(limits=12, delay=2, wrap={0: 40.0}), {}),
        (
            lambda: build_servo_controller(limits=12, rate_limit=200),
            {"lost": {"angle": np.arange(300) % 5 > 0}},
        ),
        (build_scheduled_controller, {"schedule": TIME, "lost": np.arange(300) % 7 == 3}),
    ],
)
def test_governed_step_matches_without_engine(build_controller, signals):
    controller = build_controller()
    runs = [smc.sampled_response(SERVO, controller, TIME, reference=30, disturbance=1, **signals)]
    with disable_engine(controller) as python_controller:
        runs.append(
            smc.sampled_response(SERVO, python_controller, TIME, reference=30, disturbance=1, **signals)
        )
    assert_close(*(np.vstack([run.x, run.u, run.governed_reference]) for run in runs), 1e-6)


@pytest.mark.parametrize(
    "build_controller",
    [lambda: build_servo_controller(limits=12, delay=1, reference_order=1), build_scheduled_controller],
)
def test_stepper_matches_without_engine_for_random_calls(build_controller):
    controller, generator = build_controller(), np.random.default_rng(0)
    with disable_engine(controller) as python_controller:
        steppers = [python_controller.stepper()]
    steppers.append(controller.stepper())
    for k in range(200):
        y = (0.1 * generator.standard_normal(3)).tolist()
        y = [y, y, None, [None, *y[1:]], np.array(y)][generator.integers(5) if k % 50 else 0]
        r = [None, [1, 0.5] if controller.reference_order else 1][k % 3 > 0]
        options = {"applied": [generator.normal()]} if generator.random() < 0.3 else {}
        if not controller.reference_order:
            options["schedule"] = k / 200
        if k % 50 == 0:
            for step in steppers:
                step.reset(*[(), (y, 2)][k % 100 > 0])
        np.testing.assert_allclose(*(step(y, r, **options) for step in steppers), atol=1e-6)
        np.testing.assert_allclose(*(step.pending for step in steppers), atol=1e-6)


@pytest.fixture
def zero_warning_delay(monkeypatch):
    monkeypatch.setattr(program, "SLOW_RUN_WARNING_SECONDS", 0)


def test_stale_engine_is_not_loaded(monkeypatch):
    monkeypatch.setattr(extension_loader, "compute_source_digest", lambda files: "another")
    native, reason = extension_loader._load_extension()
    assert native is None and "built from other sources" in reason


def test_slow_python_run_warns_once(zero_warning_delay, monkeypatch):
    monkeypatch.setitem(sys.modules, "control_smc.engine._native", None)  # This makes the import fail.
    monkeypatch.setattr(extension_loader, "_unreported_load_error", extension_loader._load_extension()[1])
    with (
        disable_engine(build_servo_controller(limits=12)) as controller,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        for _ in range(2):
            smc.sampled_response(SERVO, controller, 0.2, reference=1)
    assert len(caught) == 1 and "install a C compiler" in str(caught[0].message)
    assert caught[0].filename == __file__
