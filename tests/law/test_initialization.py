"""Initialisation at equilibrium, bumpless transfer, angle wrapping and measurement dropouts."""

import control as ct
import numpy as np
import pytest
from constrained_plants import OVEN, SERVO, build_servo_controller, build_tracking_controller, simulate_loop
from support import (
    AIRCRAFT,
    DT,
    X0,
    assert_close,
    build_controller,
    call_without_warnings,
    design_surface,
    make_paper_controller,
)

import control_smc as smc

REVOLUTION = 2 * np.pi
LAG = ct.ss([[-2, 1], [0, -5]], [[1], [5]], [[1, 0]], 0)  # This plant has relative degree one.


def generate_tracking_controllers(plant, dt, **options):
    """Yield every kind of controller that tracks the first output."""
    kinds = smc.check_plant(plant).kinds
    for kind in kinds:
        for specification in ({}, {"Q": 1}):
            yield build_controller(
                design_surface(plant, kind=kind, track=[0], **specification), dt, **options
            )
    surface = design_surface(plant, kind=kinds[0], track=[0])
    yield build_controller(surface, dt, predictor_order=2, **options)
    yield build_controller(surface, dt, noise_level=0.01, **options)
    yield build_controller(surface, dt, reaching=smc.SuperTwisting(2, 2), **options)
    yield build_controller(design_surface(plant, track=[0], frequencies=[0, 1]), dt, **options)
    for kind in ("lqg", "lqi", "lqg-dob"):
        yield call_without_warnings(smc.lqr_baseline, plant, dt, kind=kind, track=[0], **options)
    yield smc.classical_baseline(ct.tf([0.01, 0.5, 0.1], [1, 0]), dt, track=[0], sys=plant, **options)


@pytest.mark.parametrize("options", [{}, {"limits": (-20, 900), "delay": 2, "rate_limit": 500}])
@pytest.mark.parametrize("plant, x0, u0", [(SERVO, [1e3, 0, 0], 0), (LAG, [700, 700], 700)])
def test_initialization_at_distant_equilibrium_is_bumpless(plant, x0, u0, options):
    for controller in generate_tracking_controllers(plant, 0.002, **options):
        response = call_without_warnings(smc.sampled_response, plant, controller, 0.2, x0, reference=x0[0])
        assert abs(response.u - u0).max() < 1e-5 and abs(response.y[0] - x0[0]).max() < 1e-6, controller


@pytest.mark.parametrize("through_reset", [True, False])
@pytest.mark.parametrize("dead_time", [None, 0.033])
def test_transfer_under_unknown_disturbance_is_bumpless(dead_time, through_reset):
    plant = smc.Plant(LAG, operating_point=([5, 5], [5]), dead_time=dead_time, dt=dead_time and 0.01)
    for controller in generate_tracking_controllers(plant, 0.01, limits=(0, 100), delay=1):
        step = controller.stepper()
        step.reset(*(([40], [62]) if through_reset else ()))
        inputs = [step([40], [40], applied=None if through_reset or k else 62) for k in range(12)]
        assert abs(np.array(inputs) - 62).max() < 1e-6, controller


def test_reset_arguments_are_optional():
    step = build_tracking_controller(OVEN, 100, 1).stepper()
    step.reset([40])
    assert step([40], [40]) == pytest.approx(50)
    step.reset(u=[70])
    assert step([40], [40]) == pytest.approx(70)
    with pytest.raises(smc.DesignError, match="NaN"):
        step.reset([np.nan], [0])
    assert step([40], [40]) == pytest.approx(70)


def test_regulator_transfers_nonzero_input_and_otherwise_uses_paper_startup():
    step = make_paper_controller("MM2").stepper()
    assert_close([step(np.zeros(3), applied=[1, -2] if not k else None) for k in range(4)], [[1, -2]] * 4)
    without_applied = make_paper_controller("MM2").stepper()
    with_applied = make_paper_controller("MM2").stepper()
    measurements = np.random.default_rng(0).standard_normal((5, 3))
    assert np.array_equal(
        [without_applied(y) for y in measurements],
        [with_applied(y, applied=None if k else 0) for k, y in enumerate(measurements)],
    )


def test_implausible_equilibrium_is_not_used_for_initialization():
    """An equilibrium at this yaw rate and bank angle would need inputs of about 100."""
    baseline = call_without_warnings(smc.lqr_baseline, AIRCRAFT, DT, kind="lqi", track=[1, 2])
    assert abs(smc.sampled_response(AIRCRAFT, baseline, 1, X0).u).max() < 20
    spring = ct.ss([[0, 1], [-100, -1]], [[0], [1]], [[1, 0]], 0)
    first_inputs = [
        build_tracking_controller(spring, 1, 0.005, limits=5, delay=1).stepper()([y], [y])[0]
        for y in (0.04, 1)
    ]
    assert first_inputs == pytest.approx([4, 0])


@pytest.mark.parametrize("r_tracks_y", [True, False])
def test_transfer_from_manual_is_bumpless_only_if_r_tracks_y(r_tracks_y):
    step = build_tracking_controller(OVEN, 100, 1, limits=(0, 100)).stepper()
    inputs = []

    def apply_manual_input(k, y):
        inputs.append(step(y, y if r_tracks_y else 60, applied=30 if k else None)[0])
        return np.array([30.0])

    simulate_loop(OVEN, 1, apply_manual_input, 1200)
    assert (abs(inputs[-1] - 30) < 1e-4) == r_tracks_y


def wrap_angle(angle):
    return np.angle(np.exp(1j * angle))


@pytest.mark.parametrize("plant", [SERVO, SERVO[:1, :]])
def test_wrapped_measurement_gives_same_input_as_unwrapped(plant):
    def simulate_with_encoder(controller, read_angle):
        step = controller.stepper()
        output_count = controller.ninputs - 1
        return simulate_loop(
            plant,
            0.004,
            lambda k, y: step(np.r_[read_angle(y[0]), y[1:output_count]], read_angle(0.004 * k)),
            900,
            disturbance=1,
        )

    options = {"limits": 30, "delay": 2}
    pairs = zip(
        generate_tracking_controllers(plant, 0.004, **options),
        generate_tracking_controllers(plant, 0.004, wrap={0: REVOLUTION}, **options),
        strict=True,
    )
    for non_wrapping, wrapping in list(pairs)[::2]:
        y, u = simulate_with_encoder(non_wrapping, lambda angle: angle)
        # A lag of half a revolution would reverse the wrap direction.
        if abs(y[0] - 0.004 * np.arange(900)).max() < 3:
            assert_close(simulate_with_encoder(wrapping, wrap_angle)[1], u, 1e-7)


def test_wrapped_error_takes_shortest_direction_in_response_and_metrics():
    controller = build_servo_controller(limits=24, wrap={"angle": REVOLUTION})
    response = smc.sampled_response(SERVO, controller, 1.5, [3 + 10 * REVOLUTION, 0, 0], reference=-3)
    assert (
        response.y[0, -1] == pytest.approx(11 * REVOLUTION - 3)
        and response.y[0].min() > 3 + 10 * REVOLUTION - 1e-9
    )
    assert response.step_info()["SettlingTime"] < 0.4 and response.governed_reference[0, -1] == pytest.approx(
        response.y[0, -1]
    )


def test_regulator_input_is_invariant_to_full_revolutions():
    pendulum = smc.examples.cart_pendulum()
    non_wrapping, wrapping = (
        build_controller(design_surface(pendulum), DT, **options).stepper()
        for options in ({}, {"wrap": {1: REVOLUTION}})
    )
    for k, y in enumerate(0.1 * np.random.default_rng(0).standard_normal((20, 3))):
        assert wrapping(y + [0, REVOLUTION * (k % 3 - 1), 0]) == pytest.approx(non_wrapping(y))


@pytest.mark.parametrize("wrap", [None, {0: 20}])
@pytest.mark.parametrize("plant", [SERVO, SERVO[:1, :]])
def test_dropouts_on_ramp_do_not_change_input(plant, wrap):
    time = 0.004 * np.arange(2500)
    lost = (time > 9) & ((np.arange(2500) % 5 == 0) | (abs(time - 9.5) < 0.02))
    specifications = [{"settling_time": 0.4}, {"poles": [-12, -15, -18]}]
    controllers = [
        build_controller(design_surface(plant, track=[0], **specification), 0.004, delay=1, wrap=wrap)
        for specification in specifications
    ]
    controllers += [
        call_without_warnings(
            smc.lqr_baseline, plant, 0.004, [99, 0, 0, 999], kind="lqg-dob", track=[0], wrap=wrap
        ),
        smc.classical_baseline(ct.tf([0.4, 8, 20], [1, 0]), 0.004, track=[0], wrap=wrap),
    ]
    for controller in controllers:
        response = smc.sampled_response(
            plant, controller, time, reference=20 * time, disturbance=2, lost=lost
        )
        assert np.ptp(response.u[0, time > 8.9]) < 1e-4, controller


def test_dropouts_are_predicted_in_transient_and_after_reset():
    step, with_dropouts = build_servo_controller().stepper(), build_servo_controller().stepper()
    with_dropouts.reset([0, 0, 0], [0])
    step.reset([0, 0, 0], [0])
    expected = simulate_loop(SERVO, 0.004, lambda k, y: step(y, 5), 100)[1]
    assert_close(
        simulate_loop(SERVO, 0.004, lambda k, y: with_dropouts(y if k % 10 == 9 else None, 5), 100)[1],
        expected,
    )


def test_unsupported_dropouts_raise():
    with pytest.raises(smc.DesignError, match="first measurement is lost"):
        build_servo_controller().stepper()(None, 1)
    for lost in (1, 0.5):
        with pytest.raises(smc.DesignError, match="false at the first"):
            smc.sampled_response(SERVO, build_servo_controller(), 1, lost=lost)
    user_controller = ct.nlsys(None, lambda t, x, y, params: -y, inputs=1, outputs=1, dt=1)
    with pytest.raises(smc.DesignError, match="cannot predict a missing"):
        smc.sampled_response(OVEN, user_controller, 9, lost=lambda t: t > 3)


@pytest.mark.parametrize("y, u", [(40, [40, 0]), (-30, [0, 60]), (10, [50, 80])])
def test_opposing_actuators_initialize_without_bump(y, u):
    heated_zone = ct.ss(
        [[-0.02, 0.02, -0.01], [0, -0.2, 0], [0, 0, -0.25]], [[0, 0], [0.2, 0], [0, 0.25]], [[1, 0, 0]], 0
    )
    step = build_tracking_controller(heated_zone, 150, 1, limits=(0, 100)).stepper()
    for known_input in [u] if min(u) else [u, None]:
        step.reset(*([] if known_input is None else [[y], known_input]))
        temperature, inputs = simulate_loop(
            heated_zone, 1, lambda k, measured: step(measured, y), 600, [y, *u]
        )
        assert abs(inputs[:, 0] - u).max() < 0.1 and abs(temperature - y).max() < 0.5
