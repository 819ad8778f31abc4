"""Tracking of reference trajectories with derivatives."""

import control as ct
import numpy as np
import pytest
from constrained_plants import (
    SERVO,
    SMOOTH_STEP,
    build_integrator_chain,
    build_servo_controller,
    build_tracking_controller,
    make_smooth_step,
    measure_settling_time,
)
from scipy import interpolate
from support import (
    KINDS,
    assert_close,
    build_controller,
    call_without_warnings,
    design_surface,
    make_example_design,
)

import control_smc as smc

CUBIC = np.polynomial.Polynomial([1, -2, 0.3, 0.01])


def stack_derivatives(polynomial, order):
    return lambda t: np.array([polynomial.deriv(k)(t) for k in range(order + 1)])


def compute_final_error(plant, controller, final_time, offset=0.0):
    response = smc.sampled_response(
        plant, controller, final_time, reference=stack_derivatives(CUBIC + offset, 3)
    )
    return abs(response.y[0] - CUBIC(response.t) - offset)[-20:].max()


@pytest.mark.parametrize("specification", [{}, {"Q": 1}, {"settling_time": 3}, {"frequencies": [0, 0, 2]}])
@pytest.mark.parametrize("kind", KINDS)
def test_every_surface_kind_tracks_polynomial_exactly(kind, specification):
    plant = ct.ss([[-1, 1, 0], [0, -2, 1], [1, 0, -3]], [[0], [1], [1]], [[1, 0, 0], [0, 1, 0]], 0)
    controller = build_controller(
        design_surface(plant, kind=kind, track=[0], **specification), 0.02, delay=2, reference_order=3
    )
    assert compute_final_error(plant, controller, 90) < 1e-7


@pytest.mark.parametrize(
    "plant",
    [
        smc.Plant(ct.ss(ct.tf([-1, 3], [1, 2, 2])), operating_point=([0, 0], [7], [300])),
        smc.Plant(ct.tf([0.5, 1], [1, 3]), dt=0.05),
        smc.Plant(ct.tf(2, [3, 1]), dead_time=0.42, dt=0.05),
    ],
)
def test_polynomial_tracking_with_unstable_zero_feedthrough_or_dead_time(plant):
    offset = 0 if plant.operating_point is None else 300
    options = {"track": [0], "reference_order": 3}
    for controller in (
        build_tracking_controller(plant, 6, 0.05, reference_order=3),
        call_without_warnings(smc.lqr_baseline, plant, 0.05, kind="lqi", **options),
        call_without_warnings(smc.lqr_baseline, plant, 0.05, kind="lqg-dob", delay=2, **options),
        smc.classical_baseline(ct.tf([0.1, 0.2], [1, 0]), 0.05, sys=plant, **options),
    ):
        assert compute_final_error(plant, controller, 400, offset) < 1e-5


def test_reference_derivative_labels_and_order_agree_across_interfaces():
    plant, surface = make_example_design("static", tracking=True)
    controller = build_controller(surface, 0.01, reference_order=2)
    labels = ["r[0]", "r[1]", "dr[0]", "dr[1]", "d2r[0]", "d2r[1]"]
    assert controller.input_labels[3:] == controller.to_ss().input_labels[3:] == labels
    assert smc.closed_loop(plant, controller).input_labels[-6:] == labels
    r = np.random.default_rng(0).standard_normal((3, 2, 50))
    time = 0.01 * np.arange(50)
    native, lti = (
        smc.sampled_response(plant, block, time, reference=r) for block in (controller, controller.to_ss())
    )
    step = controller.stepper()
    assert_close(np.transpose([step(native.y[:, k], r[..., k]) for k in range(50)]), native.u)
    # The linear form has no start-up and no derivative weights, so it holds late on a smooth trajectory.
    time = 0.01 * np.arange(6000)
    r = np.array([stack_derivatives(np.polynomial.Polynomial([0, 0, 0, size]), 2)(time) for size in (1, -2)])
    r = r.swapaxes(0, 1)
    native, lti = (
        smc.sampled_response(plant, block, time, reference=r) for block in (controller, controller.to_ss())
    )
    assert_close(lti.u[:, -100:], native.u[:, -100:], 1e-6)


@pytest.mark.parametrize("options", [{}, {"limits": 5, "rate_limit": 60}])
@pytest.mark.parametrize("step", [lambda t: 20.0 * (t >= 0.2), 20, lambda t: 20.0 * (0.2 <= t < 0.203)])
def test_step_response_is_independent_of_reference_order(step, options):
    without_derivatives, with_derivatives = (
        smc.sampled_response(
            SERVO, build_servo_controller(reference_order=order, **options), 2, reference=step
        )
        for order in (0, 3)
    )
    # The trajectory governor checks more prediction times, so the constrained response differs slightly.
    assert abs(with_derivatives.y[0] - without_derivatives.y[0]).max() < 20 * (5e-3 if options else 1e-9)


def test_trajectory_at_95_percent_of_input_limit_is_not_slowed():
    mass = build_integrator_chain(2)
    distance = 0.95 * 16 / abs(SMOOTH_STEP.deriv(2)(np.linspace(0, 1, 999))).max()
    trajectory = make_smooth_step(distance, 4)
    response = smc.sampled_response(
        mass, build_tracking_controller(mass, 2, 0.01, limits=1, reference_order=3), 6, reference=trajectory
    )
    error = abs(response.y[0] - trajectory(response.t)) / distance
    assert error.max() < 1e-3  # The derivative weights rise during the first samples of the move.
    assert error[response.t > 2].max() < 1e-4
    assert response.u.max() > 0.94


@pytest.mark.parametrize("order", [2, 3])
def test_infeasible_trajectory_causes_no_windup(order):
    chain = build_integrator_chain(order)
    controller = build_tracking_controller(chain, 2, 0.02, limits=1, reference_order=order)
    response = smc.sampled_response(chain, controller, 30, reference=make_smooth_step(15, 3))
    assert response.y[0].max() < 1.15 * 15 and measure_settling_time(response, 15) < 15


@pytest.mark.parametrize(
    "bounds, trajectory",
    [({1: (-50, 50), 2: (-5, 5)}, make_smooth_step(60, 0.5)), ({0: (-20, 20)}, lambda t: 30 * np.sin(t))],
)
def test_output_limits_hold_on_infeasible_trajectory(bounds, trajectory):
    response = smc.sampled_response(
        SERVO, build_servo_controller(output_limits=bounds, reference_order=2), 3.6, reference=trajectory
    )
    for row, (_, upper) in bounds.items():
        assert 0.9 * upper < abs(response.y[row]).max() < 1.02 * upper
    assert response.y[0, -1] == pytest.approx(trajectory(3.6), abs=0.5)


def test_output_limited_step_is_independent_of_reference_order():
    bounds = {"limits": 24, "output_limits": {1: (-50, 50), 2: (-5, 5)}}
    without_derivatives, with_derivatives = (
        smc.sampled_response(SERVO, build_servo_controller(reference_order=order, **bounds), 2, reference=60)
        for order in (0, 2)
    )
    assert_close(with_derivatives.y[0], without_derivatives.y[0], 5e-3)


def test_output_limit_with_unstable_zero_keeps_loop_stable():
    plant = ct.tf([-1, 2], [1, 3, 2])
    controller = build_tracking_controller(plant, 4, 0.04, reference_order=1, output_limits={0: (-1, 1)})
    response = smc.sampled_response(plant, controller, 30, reference=lambda t: 2 * np.sin(0.2 * t))
    assert abs(response.y).max() < 1.15 and abs(response.u).max() < 3


def test_reference_without_derivatives_is_differentiated():
    controller, time = build_servo_controller(reference_order=3), 0.004 * np.arange(500)
    exact = smc.sampled_response(SERVO, controller, time, reference=stack_derivatives(CUBIC, 3)).u
    spline = interpolate.CubicSpline(np.linspace(0, 2, 6), CUBIC(np.linspace(0, 2, 6)))
    for form in (CUBIC, CUBIC(time), spline, np.poly1d(CUBIC.coef[::-1]), stack_derivatives(CUBIC, 3)(time)):
        assert_close(smc.sampled_response(SERVO, controller, time, reference=form).u, exact, 1e-6)
    for form in (CUBIC(time[::5]), stack_derivatives(CUBIC, 3)(time[::5])):
        assert_close(
            smc.sampled_response(SERVO, controller, time[::5], reference=form).u, exact[:, ::5], 1e-6
        )


def test_noise_and_roundoff_are_not_differentiated():
    time, noise = 0.004 * np.arange(300), np.random.default_rng(0).standard_normal(300)
    without_derivatives, with_derivatives = (
        smc.sampled_response(SERVO, build_servo_controller(reference_order=order), time, reference=noise).u
        for order in (0, 2)
    )
    assert abs(with_derivatives).max() < 3 * abs(without_derivatives).max()
    distant_ramp = {"initial_state": [1e9, 0, 0], "reference": 1e9 + 1e-3 * time}
    assert (
        abs(
            smc.sampled_response(SERVO, build_servo_controller(reference_order=3), time, **distant_ramp).u
        ).max()
        < 0.05
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda c: c.stepper()([0, 0, 0], 1), r"the shape \(3, 1\)"),
        (lambda c: smc.sampled_response(SERVO, c, 0.04, reference=np.ones((2, 11))), r"\(3, 1, 11\)"),
        (lambda c: smc.sampled_response(SERVO, c, 1, reference=lambda t: [t, 1]), r"the shape \(3, 1\)"),
        (lambda c: smc.classical_baseline(ct.tf(1, 1), 1, reference_order=1), "specify sys"),
        (
            lambda c: smc.classical_baseline(ct.tf(-9, 1), 0.01, track=[0], sys=SERVO, reference_order=1),
            "unstable",
        ),
        (
            lambda c: build_tracking_controller(
                ct.ss(-1, 1, [[1], [2]], 0, outputs=["y", "dr[0]"]), 1, 0.01, reference_order=1
            ),
            "rename",
        ),
    ],
)
def test_invalid_reference_raises(call, message):
    with pytest.raises(smc.DesignError, match=message):
        call(build_servo_controller(reference_order=2))
