"""Derivative weights and preview on plants with dead time or unstable zeros."""

from functools import cache

import control as ct
import numpy as np
import pytest
from constrained_plants import SMOOTH_STEP, build_tracking_controller
from polynomial_trajectories import BELT, PolynomialTrajectory
from support import assert_close, build_controller, call_without_warnings, design_surface

import control_smc as smc
from control_smc.law.assembly.derivative_weighting import (
    TrajectoryTiming,
    _build_element,
    _build_withheld_gain,
    apply_weights,
    build_taylor_step,
)

DT, LAG = 0.1, 1.5  # Each plant has this phase lag: its dead time, or 2 / z for its unstable zero z.
s = ct.tf("s")
MODELS = {
    "dead_time": lambda gain: smc.Plant(gain / (4 * s + 1) / (s + 1), dead_time=LAG, dt=DT),
    "unstable_zero": lambda gain: gain * (1 - LAG / 2 * s) / (3 * s + 1) / (0.6 * s + 1),
    "integrator": lambda gain: gain * (1 - LAG / 2 * s) / s / (2 * s + 1),
}
PLANT = MODELS["dead_time"](1)


@cache
def design_controller(kind="dead_time", **options):
    return build_tracking_controller(MODELS[kind](1), 8, DT, **{"reference_order": 2} | options)


def make_move(duration, order=2, start=4 * LAG):
    def evaluate_move(t):
        phase = np.clip((t - start) / duration, 0, 1)
        return np.array(
            [SMOOTH_STEP.deriv(k)(phase) * (k == 0 or 0 < phase < 1) / duration**k for k in range(order + 1)]
        )

    return evaluate_move


def simulate_move(plant, controller, duration, **signals):
    """Return the overshoot and the peak tracking error of a unit move that starts between two samples."""
    times = DT * np.arange(round((duration + 40) / DT))
    move = make_move(duration, controller.reference_order, 4 * LAG + 0.03)
    r = np.transpose([move(t) for t in times])
    y = smc.sampled_response(plant, controller, times, reference=r, **signals).y[0]
    return y.max() - 1, abs(y - r[0]).max()


@pytest.mark.parametrize("options", [{}, {"preview": True}, {"reference_order": 1}, {"reference_order": 3}])
@pytest.mark.parametrize("kind", MODELS)
def test_no_duration_overshoots_despite_gain_error_and_noise(kind, options):
    controller, generator = design_controller(kind, **options), np.random.default_rng(0)
    for duration in LAG * np.array([0.4, 1, 2.3, 3.5, 5, 9]):
        noise = 1e-3 * generator.standard_normal(round((duration + 40) / DT))
        assert simulate_move(MODELS[kind](1.03), controller, duration, noise=noise)[0] < 0.15


@pytest.mark.parametrize("kind", MODELS)
def test_preview_reduces_tracking_error(kind):
    causal, previewing = (
        simulate_move(MODELS[kind](1), design_controller(kind, **options), 8 * LAG)[1]
        for options in ({}, {"preview": True})
    )
    assert previewing < 0.04
    assert previewing < causal / 3
    assert simulate_move(MODELS[kind](1), design_controller(kind), 40 * LAG)[1] < 0.01


def test_preview_time_is_near_dead_time_and_rounded_to_dt():
    assert design_controller().preview_time == 0
    assert design_controller(preview=True).preview_time == pytest.approx(LAG, rel=0.35)
    assert design_controller(preview=0.83).preview_time == pytest.approx(0.8)
    assert "r at t + 0.8" in repr(design_controller(preview=0.83))


def test_earlier_long_move_does_not_increase_overshoot_of_short_move():
    first, second = make_move(30), make_move(2 * LAG, start=55)
    response = smc.sampled_response(
        PLANT, design_controller(), 90, reference=lambda t: 100 * first(t) + second(t)
    )
    assert response.y[0, response.t > 55].max() < 101.15


@pytest.mark.parametrize("kind", MODELS)
def test_immediate_return_does_not_overshoot(kind):
    for duration in LAG * np.array([1, 2, 3, 5]):
        outward, back = make_move(duration, start=1.03), make_move(duration, start=1.03 + duration)
        r = np.transpose([outward(t) - back(t) for t in DT * np.arange(400)])
        y = smc.sampled_response(
            MODELS[kind](1), design_controller(kind), DT * np.arange(400), reference=r
        ).y[0]
        assert y[y.argmax() :].min() > -0.15


def test_slow_sine_is_not_modified_after_the_first_period():
    controller, times = design_controller(), DT * np.arange(2500)
    r = np.array([0.15**k * np.sin(0.15 * times + k * np.pi / 2) for k in range(3)])[:, None]
    weighted, linear = (
        smc.sampled_response(PLANT, block, times, reference=r).y for block in (controller, controller.to_ss())
    )
    assert_close(weighted[:, -500:], linear[:, -500:], 1e-6)


def test_closed_form_weights_match_element():
    timing, move = TrajectoryTiming(1.0, 0.4, 0.5, 1.2), make_move(4.0, start=0.25)
    references = np.transpose([move(t) for t in DT * np.arange(60)])
    element, state, expected = _build_element(timing, 2, 1, DT), np.zeros(7), []
    for r in references.T:
        element.apply(np.r_[state[:3], r[1:], 0, 0], state)
        expected.append(build_taylor_step(-0.4, 2) @ r - _build_withheld_gain(timing, 2) @ state[3:])
    assert_close(apply_weights(references, timing, DT), np.transpose(expected))


@pytest.mark.parametrize("preview", [False, True, 0.5, 4.0])
def test_parabola_is_tracked_exactly_through_its_vertex(preview):
    parabola = np.polynomial.Polynomial.fromroots([100, 140]) / 1e3
    response = smc.sampled_response(PLANT, design_controller(preview=preview), 140, reference=parabola)
    assert abs(response.y[0] - parabola(response.t))[response.t > 100].max() < 1e-7


def test_stepper_and_block_take_reference_at_preview_time():
    controller, move = design_controller(preview=True, limits=20), make_move(4 * LAG)
    response = smc.sampled_response(PLANT, controller, 25, reference=move)
    advanced = np.transpose([move(t + controller.preview_time) for t in response.t])
    step = controller.stepper()
    assert_close([step(y, r)[0] for y, r in zip(response.y.T, advanced.T, strict=True)], response.u[0])
    block_u = ct.input_output_response(controller, response.t, np.vstack([response.y, advanced])).outputs
    assert_close(block_u.ravel(), response.u[0])


def test_baselines_and_schedule_support_preview():
    options = {"track": [0], "reference_order": 2, "preview": True}
    surfaces = [design_surface(PLANT, track=[0], settling_time=time) for time in (8, 10)]
    local_controllers = [build_controller(surface, reference_order=2, preview=LAG) for surface in surfaces]
    for controller in (
        call_without_warnings(smc.lqr_baseline, PLANT, DT, kind="lqi", **options),
        smc.classical_baseline(ct.tf([1, 0.25], [1, 0]), DT, sys=PLANT, **options),
        smc.scheduled_controller(local_controllers, [0, 1], by=0),
    ):
        assert controller.preview_time > 0
        assert simulate_move(PLANT, controller, 10 * LAG)[1] < 0.05


def test_tune_supports_preview():
    result = call_without_warnings(
        smc.tune, BELT, 0.02, track=[0], settling_time=2, delay=2, reference_order=2, preview=True, budget=5
    )
    assert result.controller.preview_time >= 0.02
    assert "preview=True" in result.code


def test_wrapped_spindle_with_preview_starts_bumplessly_and_reports_reference_at_t():
    """The spindle turns more than one revolution within the preview time."""
    controller = build_tracking_controller(
        BELT, 1, 0.01, reference_order=1, wrap={0: 2 * np.pi}, limits=99, preview=0.1
    )
    trajectory = PolynomialTrajectory(BELT, 0.01, [[1], [80]])
    result = smc.compare(
        BELT, {"": controller}, 1, [1, 80], reference=lambda t: [(1 + 80 * t) % (2 * np.pi), 80]
    )
    assert abs(result.responses[""].u - trajectory.compute_u(0)).max() < 1e-6
    assert result.metrics[""].error < 1e-6


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: design_controller(preview=True, reference_order=0), "reference_order is 0"),
        (lambda: design_controller(preview=-1), "non-negative time"),
        (lambda: design_controller(preview="yes"), "preview"),
        (lambda: smc.classical_baseline(ct.tf(1, 1), DT, preview=True), "specify sys"),
        (
            lambda: build_controller(
                design_surface(BELT, track=[0], frequencies=[0, 1]), 0.01, reference_order=1, preview=True
            ),
            "shift the phase",
        ),
        (
            lambda: smc.scheduled_controller(
                [design_controller(preview=time) for time in (1.0, 2.0)], [0, 1]
            ),
            "differ in preview.*as a number",
        ),
        (
            lambda: smc.sliding_mode_controller(
                design_surface(
                    ct.nlsys(lambda t, x, u, params: u - x**3, None, inputs=1, states=1),
                    kind="nonlinear",
                    track=[0],
                    settling_time=1,
                ),
                reference_order=1,
                preview=True,
            ),
            "does not support preview",
        ),
    ],
)
def test_unsupported_preview_raises(call, message):
    with pytest.raises(smc.DesignError, match=message):
        call()


@pytest.mark.parametrize("preview", [False, True])
def test_move_of_few_samples_does_not_overshoot_under_input_limit(preview):
    pendulum, dt = smc.examples.cart_pendulum(), 0.06
    controller = build_tracking_controller(pendulum, 3, dt, limits=2, reference_order=2, preview=preview)
    times = dt * np.arange(200)
    for duration in dt * np.arange(3, 9):
        move = make_move(duration, start=dt / 3)
        r = 0.5 * np.transpose([move(t) for t in times])
        y = smc.sampled_response(pendulum, controller, times, reference=r).y[0]
        assert y.max() < 1.15 * 0.5 and abs(y[-1] - 0.5) < 0.005


@pytest.mark.parametrize(("order", "acceleration_fraction"), [(1, 0), (1, 0.2), (2, 0.2), (2, 0.5)])
@pytest.mark.parametrize("kind", MODELS)
def test_trapezoidal_speed_profile_overshoot_is_within_documented_bound(kind, order, acceleration_fraction):
    controller = design_controller(kind, reference_order=order)
    for duration in LAG * np.array([1, 2, 3, 4, 6, 9, 14]):
        t = DT * np.arange(round((duration + 40) / DT)) - 1
        speed = np.clip(np.minimum(t, duration - t) / (acceleration_fraction * duration or DT), 0, 1)
        r = np.array([DT * (speed.cumsum() - speed / 2), speed, np.diff(speed, append=0) / DT])
        r = r[: order + 1] / r[0, -1]
        assert smc.sampled_response(MODELS[kind](1), controller, t + 1, reference=r[:, None]).y.max() < (
            1.15 if order == 1 else 1.2
        )
