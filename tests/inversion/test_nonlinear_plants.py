"""Plant classes that feedback linearisation supports, and those that raise an error or a warning."""

import math

import control as ct
import numpy as np
import pytest
from nonlinear_models import (
    DT,
    compute_link_rates,
    design_link_controller,
    design_link_surface,
    design_surface,
    get_link_controller,
    make_link,
    make_uncertain_link,
    simulate_loop,
)

import control_smc as smc

design_controller = smc.sliding_mode_controller


def bind_params(compute_rates, **params):
    return lambda x, u: compute_rates(0, x, u, params)


def compute_multirotor_rates(t, x, speeds, params):
    thrusts = 1e-5 * speeds**2
    lift = thrusts.sum()
    return [*x[3:], -lift * math.sin(x[2]), lift * math.cos(x[2]) - 9.8, 20 * (thrusts[1] - thrusts[0])]


def test_rotor_speeds_are_mixed_and_thrust_has_dynamic_extension():
    surface = design_surface(compute_multirotor_rates, (np.zeros(6), [700, 700]), [0, 1], 2)
    stepper = design_controller(surface, 0.04, limits=(100, 1000)).stepper()
    x, _ = simulate_loop(stepper, bind_params(compute_multirotor_rates), np.zeros(6), [6, -2], 150, 0.04)
    assert surface.relative_degree == (4, 4) and abs(x[2]).max() > 0.5
    assert x[:2, -1] == pytest.approx([6, -2], abs=0.01) and abs(x[0] + 3 * x[1]).max() < 0.1


def compute_motor_rates(t, x, volts, params):
    return [x[1], 50 * x[2] - 100 * math.sin(x[0]), 1e3 * (volts[0] - params["ohms"] * x[2] - 0.05 * x[1])]


@pytest.mark.filterwarnings("ignore:with actuators 20%")
def test_fast_current_is_not_cancelled():
    surface = design_surface(compute_motor_rates, (np.zeros(3), [0]), [0], 0.5, lambda x: x[[0, 2]], ohms=2.0)
    controller = design_controller(surface, 0.005, limits=24, output_limits={1: (-3, 3)})
    true_plant = ct.nlsys(
        compute_motor_rates, lambda t, x, u, p: x[[0, 2]], states=3, inputs=1, outputs=2, params={"ohms": 2.3}
    )
    response = smc.sampled_response(true_plant, controller, 0.005 * np.arange(400), reference=2.0)
    assert surface.relative_degree == (2,) and "not cancelled: x[2]" in repr(surface)
    assert (
        response.y[0].max() < 2.1
        and response.y[0, -1] == pytest.approx(2, abs=0.01)
        and response.y[1].max() < 3.2
    )


def test_fast_zero_is_not_cancelled():
    def compute_joint_rates(t, x, torque, params):
        spring = 30 * (x[2] - x[0]) + 0.05 * (x[3] - x[1])
        return [x[1], 2 * spring - 10 * math.sin(x[0]), x[3], 5 * (torque[0] - spring)]

    surface = design_surface(compute_joint_rates, (np.zeros(4), [0]), [0], 1)
    assert surface.relative_degree == (4,) and surface.zeros == pytest.approx([-600])


def test_model_saturation_becomes_input_limit():
    def compute_oven_rates(t, x, duty, params):
        return [np.interp(min(max(duty[0], 0), 1), [0, 0.2, 0.6, 0.9, 1], [0, 0, 4, 5, 5]) - 0.2 * x[0] ** 2]

    controller = design_controller(design_surface(compute_oven_rates, ([math.sqrt(10)], [0.4]), [0], 1), 0.02)
    x, u = simulate_loop(
        controller.stepper(), bind_params(compute_oven_rates), [0.5], lambda t: 9 if t < 4 else 1, 500, 0.02
    )
    assert np.ravel(controller.limits).tolist() == [0.2, 0.9] and 0.2 <= u.min() <= u.max() <= 0.9
    assert x[0, 199] > 4.8 and x[0, -1] == pytest.approx(1, abs=0.01)


def test_trajectory_leaves_initially_active_limits():
    def compute_lag_rates(t, x, u, params):
        return [4 * (x[1] - x[0]), 4 * (x[2] - x[1]), 4 * (u[0] - x[2] - 0.1 * x[2] ** 3)]

    surface = design_surface(compute_lag_rates, (np.zeros(3), [0]), [0], 2.5)
    stepper = design_controller(surface, 0.025, limits=(0, 2), output_limits={0: (-1, 1)}).stepper()
    x, _ = simulate_loop(
        stepper, bind_params(compute_lag_rates), np.zeros(3), lambda t: 3 if t < 12 else 0.3, 800, 0.025
    )
    assert x[0, [470, -1]] == pytest.approx([1, 0.3], abs=0.01)


def test_negative_level_measurement_gives_finite_input():
    stepper = design_controller(
        design_surface(lambda t, h, q, p: q - np.sqrt(h), ([1], [1]), [0], 2), 0.04, limits=(0, 2)
    ).stepper()
    assert np.isfinite([stepper([level], 0.5) for level in (0.01, -0.01, 0, -0.02, 0.01)]).all()


def compute_chemostat_rates(t, x, dilution, params):
    rate = 0.5 * x[1] / (1 + x[1] + x[1] ** 2 / 10)
    return [(rate - dilution[0]) * x[0], dilution[0] * (20 - x[1]) - 2 * rate * x[0]]


def test_unmeasured_state_is_initialised_at_equilibrium():
    surface = design_surface(compute_chemostat_rates, ([9.5, 1], [0.5 / 2.1]), [0], 5, lambda x: x[1:])
    stepper = design_controller(surface, 0.1, limits=(0, 0.6), output_limits={0: (0.2, 12)}).stepper()
    x, _ = simulate_loop(
        stepper, bind_params(compute_chemostat_rates), [6, 8], 8, 50, 0.1, measure=lambda k, x: x[1:]
    )
    assert abs(x[1] - 8).max() < 1e-3


def compute_car_rates(t, x, u, params):
    return [
        x[3] * math.cos(x[2]),
        x[3] * math.sin(x[2]),
        x[3] * math.tan(u[1]) / 2.7,
        u[0] - 1e-3 * x[3] ** 2,
    ]


CRUISE = [0, 0, 0, 20], [0.4, 0]


def test_cruising_vehicle_changes_lane_and_speed():
    surface = design_surface(compute_car_rates, CRUISE, [1, 3], 3)
    controller = design_controller(
        surface, 0.05, limits=([-4, -0.1], [3, 0.1]), output_limits={1: (-5, 5), 3: (8, 30)}
    )
    x, _ = simulate_loop(
        controller.stepper(), bind_params(compute_car_rates), CRUISE[0], [3.5, 12], 200, 0.05
    )
    assert x[[1, 3], -1] == pytest.approx([3.5, 12], abs=0.01) and x[0, -1] > 120


def test_unicycle_reaches_target_behind_it():
    def measure_offset_point(x):
        return [x[0] + 0.2 * math.cos(x[2]), x[1] + 0.2 * math.sin(x[2]), x[2]]

    stepper = design_controller(
        design_surface(compute_unicycle_rates, (np.zeros(3), [0, 0]), [0, 1], 2, measure_offset_point),
        0.04,
        limits=([-1, -5], [1, 5]),
    ).stepper()
    x, _ = simulate_loop(
        stepper,
        bind_params(compute_unicycle_rates),
        np.zeros(3),
        [-2, -0.2],
        300,
        0.04,
        lambda k, x: measure_offset_point(x),
    )
    assert measure_offset_point(x[:, -1])[:2] == pytest.approx([-2, -0.2], abs=0.01) and abs(x[2, -1]) > 2.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass reference_order"),
        ({"reference_order": 2, "output_limits": {0: (-9, 9)}}, "omit that limit"),
    ],
)
def test_drifting_tracked_output_rejects_setpoints_and_limits(options, message):
    with pytest.raises(smc.DesignError, match=message):
        design_controller(design_surface(compute_car_rates, CRUISE, [0, 1], 3), 0.05, **options)


def measure_tip(x):
    return [x[0], x[1], math.cos(x[0]) + math.cos(x[0] + x[1]), math.sin(x[0]) + math.sin(x[0] + x[1])]


def test_governor_keeps_arm_from_singularity():
    surface = design_surface(lambda t, x, u, p: u, ([-0.8, 1.6], [0, 0]), [2, 3], 1, measure_tip)
    with pytest.warns(smc.DesignWarning, match="cannot be inverted everywhere.*output_limits"):
        stepper = design_controller(surface, 0.02, limits=2).stepper()
    x, _ = simulate_loop(
        stepper,
        lambda x, u: u,
        [-0.8, 1.6],
        lambda t: [3, 0] if t < 5 else [1, 1],
        500,
        0.02,
        lambda k, x: measure_tip(x),
    )
    assert 0 < x[1].min() < 0.2 and measure_tip(x[:, -1])[2:] == pytest.approx([1, 1], abs=0.01)


def test_arm_recovers_from_nearly_singular_start():
    surface = design_surface(lambda t, x, u, p: u, ([-0.8, 1.6], [0, 0]), [2, 3], 1, measure_tip)
    stepper = design_controller(surface, 0.02, limits=2, output_limits={1: (0.3, 2.8)}).stepper()
    x, _ = simulate_loop(stepper, lambda x, u: u, [0, 0.005], [1, 1], 400, 0.02, lambda k, x: measure_tip(x))
    assert measure_tip(x[:, -1])[2:] == pytest.approx([1, 1], abs=0.01)


def test_setpoint_beyond_fold_is_bounded():
    def compute_reactor_rates(t, x, flow, params):
        return [
            flow[0] * (10 - x[0]) - params["rate"] * x[0] - 10 * x[0] ** 2,
            params["rate"] * x[0] - (100 + flow[0]) * x[1],
        ]

    start = (-30 + math.sqrt(1900)) / 2
    point = [start, start / 7], [250]
    surface = design_surface(
        compute_reactor_rates, point, [0], 0.03, lambda x: x[1:], {"rate": (45, 55)}, rate=50.0
    )
    with pytest.warns(smc.DesignWarning, match="rate = 45 reaches"):
        controller = design_controller(surface, 5e-4, limits=(0, 500))
    x, _ = simulate_loop(
        controller.stepper(),
        bind_params(compute_reactor_rates, rate=45),
        point[0],
        2,
        500,
        5e-4,
        lambda k, x: x[1:],
    )
    assert "(before " in repr(controller) and x[1, 300:].min() > 1.1 and np.ptp(x[1, 400:]) < 1e-3


def test_stiffness_in_motion_increases_substep_count():
    def compute_rotor_rates(t, x, u, params):
        return [x[1], 80 * u[0] - 6 * x[1] * abs(x[1])]

    stepper = design_controller(
        design_surface(compute_rotor_rates, ([0, 0], [0]), [0], 4, lambda x: x[:1]), 0.08, limits=1
    ).stepper()
    model = ct.nlsys(compute_rotor_rates, None, states=2, inputs=1)
    x = np.zeros(2)
    for _ in range(200):
        u = stepper(x[:1], 25)
        for _ in range(8):
            x = x + 0.01 * model.dynamics(0, x, u)
    assert x[0] == pytest.approx(25, abs=0.05)


def test_repr_reports_admissible_equilibrium_range():
    controller = design_controller(
        design_surface(lambda t, h, q, p: q - np.sqrt(h), ([1], [1]), [0], 2), limits=(0, 2)
    )
    ends = [float(part.split()[-1]) for part in repr(controller).split("(the limits)")[:2]]
    assert ends == pytest.approx([0.04**2, 1.96**2], abs=0.01) and controller.dt <= 2 / 50


# Verification failures


def test_fast_resonance_is_not_cancelled():
    def compute_stiff_rates(t, x, u, params):
        return [x[1], 1600 * (u[0] - x[0] - x[0] ** 3) - 8 * x[1]]

    surface = design_surface(compute_stiff_rates, ([0, 0], [0]), [0], 3, lambda x: x[:1])
    stepper = design_controller(surface, 0.01, limits=2).stepper()
    x, _ = simulate_loop(
        stepper,
        lambda x, u: compute_stiff_rates(0, x, 1.1 * u, {}),
        [0, 0],
        0.5,
        600,
        measure=lambda k, x: x[:1],
    )
    assert surface.chains.A[1] == pytest.approx([-1600, -8])
    assert x[0].max() < 0.55 and x[0, -1] == pytest.approx(0.5, abs=0.005)


def test_failing_instance_warning_suggests_estimate():
    surface = design_surface(
        compute_link_rates, ([0, 0], [0]), [0], 3, lambda x: x[:1], {"mass": (0.3, 3)}, mass=1.0
    )
    with pytest.warns(smc.DesignWarning, match=r"with mass = .*add \['mass'\] to estimate"):
        design_controller(surface, 0.04, limits=20, estimate=[])


def test_instance_without_admissible_equilibrium_warns():
    surface = design_surface(
        lambda t, h, q, p: q - p["c"] * h**2, ([1], [1]), [0], 1, None, {"c": (1, 3)}, c=1.0
    )
    with pytest.warns(smc.DesignWarning, match="cannot hold.*c = 3"):
        design_controller(surface, 0.02, limits=(0, 2))


def test_unstable_nominal_loop_raises_unless_check_is_false():
    surface = design_surface(lambda t, x, u, p: u + x**3, ([0], [0]), [0], 1)
    linear = smc.classical_baseline(ct.tf(150, 1), 0.02, track=[0])  # This gain is unstable at this period.
    with pytest.raises(smc.DesignError, match="nominal plant, the loop is unstable.*check=False"):
        surface.invert(linear)
    with pytest.warns(smc.DesignWarning, match="unstable|diverges"):
        surface.invert(linear, check=False)


# Invalid models and arguments


def compute_cart_rates(t, x, u, params):
    return [x[2], x[3], u[0], 20 * math.sin(x[1]) - 2 * u[0] * math.cos(x[1])]


def compute_unicycle_rates(t, x, u, params):
    return [u[0] * math.cos(x[2]), u[0] * math.sin(x[2]), u[1]]


@pytest.mark.parametrize(
    ("compute_rates", "states", "inputs", "message"),
    [
        (compute_cart_rates, 4, 1, "zero dynamics.*4.472"),
        (compute_unicycle_rates, 3, 2, "singular"),
        (lambda t, x, u, p: u * (1 + np.sin(t)) - x, 1, 1, "depends on t"),
        (lambda t, x, u, p: np.r_[x[1:], u], 8, 1, "relative degree above"),
        (lambda t, x, u, p: u - x, 31, 1, "at most 30"),
    ],
)
def test_noninvertible_model_raises(compute_rates, states, inputs, message):
    with pytest.raises(smc.DesignError, match=message):
        design_surface(compute_rates, (np.zeros(states), np.zeros(inputs)), range(inputs), 3)


FEEDTHROUGH_PLANT = ct.nlsys(
    compute_link_rates, lambda t, x, u, p: [x[0], u[0]], states=2, inputs=1, outputs=2, params={"mass": 1}
)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (ct.ss(-1, 1, 1, 0), {}, "is linear"),
        (smc.Plant(make_link(), dead_time=0.1, dt=0.01), {}, "continuous model"),
        (
            ct.interconnect([make_link()], inputs="torque", outputs="angle", check_unused=False),
            {},
            "interconnection",
        ),
        (FEEDTHROUGH_PLANT, {}, "directly on an actuator"),
        (make_link(), {"track": [0, 1]}, "at most one for each input"),
        (make_link(), {"settling_time": None}, "specify both"),
        (make_link(), {"frequencies": [0, 1]}, "reference_order"),
    ],
)
def test_invalid_surface_arguments_raise(plant, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant, kind="nonlinear", **({"track": [0], "settling_time": 1} | options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": ["length"]}, "parameters with a range"),
        ({"estimate": ["mass", "mass"]}, "without duplicates"),
        ({"estimate": 3}, "list of parameter names"),
        ({"limits": smc.CoupledLimits(-8, 8)}, "box or a NormLimit"),
        ({"output_limits": {0: (1, 2)}}, "operating point"),
        ({"estimator": smc.KalmanFilter(0.01, band=1, outside=smc.KalmanFilter(0.001))}, "omit band"),
        ({"estimator": smc.KalmanFilter(0.01)}, "only measurement_noise"),
        ({"feedforward": [0]}, "feedforward"),
        ({"noise_level": 0.01}, "noise_level cannot bound"),
    ],
)
def test_invalid_controller_options_raise(options, message):
    with pytest.raises(smc.DesignError, match=message):
        design_link_controller(**options)


def test_delay_above_maximum_raises():
    with pytest.raises(smc.DesignError, match="at most 20"):
        design_controller(design_link_surface(), 0.001, delay=21)


def test_mode_too_fast_to_integrate_raises():
    surface = design_surface(
        lambda t, x, u, p: [x[1], 1e8 * (u[0] - x[0]) - 1e3 * x[1]], ([0, 0], [0]), [0], 1
    )
    with pytest.raises(smc.DesignError, match="too fast to integrate"):
        design_controller(surface, 0.02)


def test_squared_input_starts_from_zero():
    def compute_fan_rates(t, x, speed, params):
        return speed**2 - x

    stepper = design_controller(
        design_surface(compute_fan_rates, ([1], [1]), [0], 2), 0.04, limits=(0, 2)
    ).stepper()
    stepper.reset([0], 0)
    assert simulate_loop(stepper, bind_params(compute_fan_rates), [0], 3, 200, 0.04)[0][
        0, -1
    ] == pytest.approx(3, abs=0.01)


def test_estimating_parameter_not_read_from_params_raises():
    def make_plant(mass):
        return ct.nlsys(lambda t, x, u, p: u / mass - x, None, states=1, inputs=1)

    surface = smc.output_sliding_surface(
        smc.UncertainPlant(make_plant, {"mass": (1, 2)}), kind="nonlinear", track=[0], settling_time=1
    )
    with pytest.raises(smc.DesignError, match="not in the system's params"):
        design_controller(surface, estimate="mass")
    with pytest.raises(smc.DesignError, match="never reads"):
        design_controller(
            design_surface(lambda t, x, u, p: u - x, ([0], [0]), [0], 1, None, {"a": (1, 2)}, a=1.5),
            estimate="a",
        )


def test_input_gain_estimate_converges():
    plant = smc.UncertainPlant(make_link(), input_gain=(0.7, 1.3))
    surface = smc.output_sliding_surface(plant, kind="nonlinear", track=[0], settling_time=0.8)
    stepper = design_controller(surface, DT, limits=8, estimate=["input_gain_0"]).stepper()
    simulate_loop(stepper, lambda x, u: compute_link_rates(0, x, 0.8 * u, {"mass": 1}), [0, 0], 1, 100)
    assert stepper.estimated_parameters["input_gain_0"] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: design_controller(smc.output_sliding_surface(make_uncertain_link()), estimate=["mass"]),
            "kind='nonlinear'",
        ),
        (lambda: smc.max_sampling_period(design_link_surface()), "depends on the operating point"),
        (
            lambda: smc.scheduled_controller([get_link_controller(), get_link_controller()], [0, 1]),
            "whole range already",
        ),
        (lambda: get_link_controller().to_ss("near"), "use analyze"),
        (
            lambda: design_link_surface().invert(
                smc.lqr_baseline(design_link_surface().chains, DT, kind="lqg", limits=1)
            ),
            "pass those to invert",
        ),
        (
            lambda: design_link_surface().invert(
                ct.nlsys(None, lambda t, x, u, p: u[:1], inputs=2, outputs=1, dt=DT)
            ),
            "LTI system",
        ),
    ],
)
def test_unsupported_feature_combinations_raise(call, message):
    with pytest.raises(smc.DesignError, match=message):
        call()
