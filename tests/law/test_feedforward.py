"""Feedforward of measured disturbances, tested with an explicit loop around the stepper."""

import control as ct
import numpy as np
import pytest
from constrained_plants import build_tracking_controller
from support import assert_close, build_controller, call_without_warnings, design_surface

import control_smc as smc

# A heated duct. The heater acts through two lags, the inlet through a slower one, and the draught directly.
DUCT = ct.ss(
    [[-0.1, 0.1, 0.1], [0, -0.5, 0], [0, 0, -0.125]],
    [[0, 0, -0.05, 0], [0.5, 0, 0, 0.2], [0, 0.125, 0, 0]],
    [[1, 0, 0]],
    0,
    inputs=["heat", "inlet", "draught", "supply"],
)
PLANT, DT = smc.Plant(DUCT, inputs=["heat"]), 0.5


def simulate_disturbance(
    controller,
    name,
    sensor_gain=1.0,
    disturbance=lambda k: 1.0 * (k >= 20),
    sample_count=500,
    dead_time_samples=0,
):
    """Return y and u for a disturbance on the input `name`. `dead_time_samples` delays the heater."""
    sampled = DUCT.sample(DT)
    step = controller.stepper()
    column = DUCT.input_index[name]
    x, queue, rows = np.zeros(3), [0.0] * dead_time_samples, []
    for k in range(sample_count):
        options = {} if sensor_gain is None else {"feedforward": [sensor_gain * disturbance(k)]}
        queue.append(step(x[:1], [0], **options)[0])
        rows.append([x[0], queue[-1]])
        x = sampled.A @ x + sampled.B[:, 0] * queue.pop(0) + sampled.B[:, column] * disturbance(k)
    return np.transpose(rows)


def build_smc(**options):
    return build_tracking_controller(PLANT, 30, DT, **options)


def build_lqi(**options):
    return call_without_warnings(smc.lqr_baseline, PLANT, DT, [1, 0, 0, 0.02], kind="lqi", **options)


def build_pi(**options):
    return smc.classical_baseline(ct.tf([1.5, 0.15], [1, 0]), DT, sys=PLANT, **options)


def build_model_following_pi(**options):
    return build_pi(reference_model=smc.ReferenceModel(1, 1), **options)


FACTORIES = [build_smc, build_lqi, build_pi, build_model_following_pi]


@pytest.mark.parametrize("factory", FACTORIES)
def test_matched_disturbance_is_cancelled_exactly(factory):
    y, u = simulate_disturbance(factory(feedforward=["supply"]), "supply")
    assert abs(y).max() < 1e-9
    assert_close(u[20:], np.full(480, -0.4))


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("name, max_error_ratio", [("inlet", 0.25), ("draught", 0.75)])
def test_unmatched_disturbance_is_attenuated_with_at_most_twice_the_effort(
    name, max_error_ratio, delay, factory
):
    feedback_only = simulate_disturbance(factory(delay=delay), name, None)
    y, u = simulate_disturbance(factory(delay=delay, feedforward=[name]), name)
    assert abs(y).max() < max_error_ratio * abs(feedback_only[0]).max()
    assert abs(u).max() < 2.01 * abs(feedback_only[1]).max()


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("sensor_gain", [0.7, 1.4])
def test_disturbance_sensor_gain_error_causes_no_offset(sensor_gain, factory):
    assert (
        abs(simulate_disturbance(factory(feedforward=["inlet"], limits=5), "inlet", sensor_gain)[0, -1])
        < 1e-5
    )


@pytest.mark.parametrize("factory", FACTORIES)
def test_saturating_disturbance_causes_no_windup(factory):
    controller = factory(feedforward=["inlet"], limits=1, rate_limit=0.5)
    y, u = simulate_disturbance(
        controller, "inlet", disturbance=lambda k: 4.0 * (20 <= k < 600), sample_count=800
    )
    assert abs(u).max() <= 1
    assert y[599] == pytest.approx(3, abs=0.01)
    assert y[600:].min() > -0.25
    assert abs(y[-1]) < 0.01


def test_feedforward_accounts_for_actuator_dead_time():
    delayed_plant = smc.Plant(DUCT, inputs=["heat"], dead_time=[2, 0, 0, 0], dt=DT)
    feedback_only, with_feedforward = (
        build_tracking_controller(delayed_plant, 40, DT, **options)
        for options in ({}, {"feedforward": ["inlet"]})
    )
    assert (
        abs(simulate_disturbance(with_feedforward, "inlet", dead_time_samples=4)[0]).max()
        < 0.4 * abs(simulate_disturbance(feedback_only, "inlet", None, dead_time_samples=4)[0]).max()
    )


def test_regulator_and_state_feedback_support_feedforward():
    for factory in (
        lambda **options: build_controller(design_surface(PLANT), DT, **options),
        lambda **options: smc.lqr_baseline(PLANT, DT, **options),
    ):
        feedback_only, with_feedforward = (
            smc.sampled_response(
                PLANT, controller, 200, disturbance=lambda t: [1.0 * (t > 5), 0 * t, 0 * t]
            ).y
            for controller in (factory(), factory(feedforward=["inlet"]))
        )
        assert abs(with_feedforward).max() < 0.3 * abs(feedback_only).max()


@pytest.mark.parametrize("delay", [0, 2])
def test_initialization_under_constant_disturbance_is_bumpless(delay):
    point = ([300, 280, 20], [280, 20, 0, 0], [300])
    plant = smc.Plant(DUCT, inputs=["heat"], operating_point=point)
    step = build_tracking_controller(
        plant, 30, DT, limits=(0, 400), delay=delay, feedforward=["inlet"]
    ).stepper()
    assert_close([step([310], [310], feedforward=[35])[0] for _ in range(30)], np.full(30, 275))


def test_schedule_preserves_feedforward_and_rejects_inconsistent_controllers():
    controllers = [build_smc(feedforward=["inlet"], limits=5, predictor_order=order) for order in (1, 2)]
    expected = simulate_disturbance(controllers[0], "inlet")
    assert_close(
        simulate_disturbance(smc.scheduled_controller(controllers, [5, 9], by=0), "inlet"), expected, 1e-6
    )
    with pytest.raises(smc.DesignError, match="differ in feedforward"):
        smc.scheduled_controller([controllers[0], build_smc(limits=5)], [0, 1])


def test_repr_lists_feedforward_labels():
    assert "feeds forward draught, inlet" in repr(build_smc(feedforward=["draught", 0]))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: build_smc(feedforward=["heat"]), "labels among"),
        (lambda: build_smc(feedforward=["inlet", 0]), "twice"),
        (
            lambda: build_tracking_controller(DUCT[:, :1], 30, DT, feedforward=[0]),
            r"Plant\(sys, inputs=\[...\]\)",
        ),
        (lambda: smc.classical_baseline(ct.tf(1, 1), DT, feedforward=[0]), "specify sys"),
        (lambda: smc.classical_baseline(ct.tf(-9, 1), DT, sys=PLANT, feedforward=[0]), "loop is unstable"),
    ],
)
def test_invalid_feedforward_raises(call, message):
    with pytest.raises(smc.DesignError, match=message):
        call()
