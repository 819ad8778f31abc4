"""The nonlinear governor on ramps, fast sines, disturbed output limits and plants without equilibria."""

import math
from functools import cache

import control as ct
import numpy as np
import pytest
from nonlinear_models import compute_heavy_link_rates, design_surface, get_link_controller, simulate_loop

import control_smc as smc


def compute_drive_rates(x, u, load=0.0):
    return [x[1], 6 * u[0] + load - 0.01 * x[1] * abs(x[1])]


@cache
def design_drive_controller(dt=0.02, position_limit=None, speed_limit=None):
    surface = design_surface(lambda t, x, u, p: compute_drive_rates(x, u), ([0, 0], [0]), [0], 1)
    limits = {index: (-limit, limit) for index, limit in enumerate([position_limit, speed_limit]) if limit}
    return smc.sliding_mode_controller(surface, dt, limits=3, reference_order=2, output_limits=limits)


# At the shorter period, one prediction takes several samples.
@pytest.mark.parametrize("dt", [0.02, 0.002])
def test_feasible_ramp_is_rejoined_without_overshoot(dt):
    times = dt * np.arange(round(7 / dt))
    (position, _), _ = simulate_loop(
        design_drive_controller(dt).stepper(),
        lambda x, u: compute_drive_rates(x, 0.9 * u),
        [0, 0],
        lambda t: [20 * t, 20, 0],
        len(times),
        dt,
    )
    error = position - 20 * times
    assert error.min() < -10 and error.max() < 0.2 and abs(error[times > 6.5]).max() < 0.01


@pytest.mark.parametrize("rate", [0.2, 10])
def test_ramp_stops_at_output_limit(rate):
    stepper = design_drive_controller(0.004, position_limit=0.5).stepper()
    (position, _), _ = simulate_loop(
        stepper, compute_drive_rates, [0, 0], lambda t: [rate * t, rate, 0], 1000, 0.004
    )
    assert position.max() < 0.51 and position[-1] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(("amplitude", "frequency"), [(0.3, 12), (0.05, 35), (2, 6)])
def test_infeasible_sine_is_not_amplified(amplitude, frequency):
    def compute_reference(t):
        return [amplitude * frequency**k * math.sin(frequency * t + k * math.pi / 2) for k in range(3)]

    stepper = get_link_controller(reference_order=2).stepper()
    (angle, _), _ = simulate_loop(stepper, compute_heavy_link_rates, [0, 0], compute_reference, 500)
    assert abs(angle).max() < 1.1 * amplitude


def test_disturbance_on_output_limit_is_corrected():
    dt, generator = 0.004, np.random.default_rng(0)
    (position, speed), _ = simulate_loop(
        design_drive_controller(dt, speed_limit=2).stepper(),
        lambda x, u: compute_drive_rates(x, u, load=12.0 * (x[0] > 3)),
        [0, 0],
        lambda t: [6, 0, 0],
        1300,
        dt,
        lambda k, x: x + 1e-4 * generator.standard_normal(2),
    )
    assert 1.9 < speed.max() < 2.06 and position[-1] == pytest.approx(6, abs=0.01)


def compute_car_rates(x, u, wheelbase=2.5):
    return [x[3] * math.cos(x[2]), x[3] * math.sin(x[2]), x[3] * math.tan(u[1]) / wheelbase, u[0]]


def test_car_stops_and_reverses_on_circle():
    radius, dt, generator = 12, 0.02, np.random.default_rng(0)

    def compute_reference(t):
        distance, speed, acceleration = 40 * math.sin(t / 8), 5 * math.cos(t / 8), -0.625 * math.sin(t / 8)
        tangent = np.exp(1j * distance / radius)
        rows = 1j * radius * (1 - tangent), speed * tangent, (acceleration + 1j * speed**2 / radius) * tangent
        return [[row.real, row.imag] for row in rows]

    surface = design_surface(lambda t, x, u, p: compute_car_rates(x, u), ([0, 0, 0, 5], [0, 0]), [0, 1], 2)
    controller = smc.sliding_mode_controller(surface, dt, limits=([-4, -0.5], [2, 0.5]), reference_order=2)
    x, _ = simulate_loop(
        controller.stepper(),
        lambda x, u: compute_car_rates(x, u, wheelbase=2.8),
        [0, 0, 0, 5],
        compute_reference,
        1100,
        dt,
        lambda k, x: x + 1e-4 * generator.standard_normal(4),
    )
    expected = np.array([compute_reference(k * dt)[0] for k in range(1100)]).T
    assert abs(x[:2] - expected).max() < 0.1 and x[3, -1] < -4


def measure_slip(x):
    return [1 - 0.25 * x[1] / x[0], x[0]]


def compute_wheel_rates(t, x, u, params):
    slip = measure_slip(x)[0]
    force = 3000 * params["grip"] * np.sin(1.6 * np.arctan(9 * slip))
    return [-force / 300, (0.25 * force - u[0]) / 1.2]


def test_wheel_slip_is_held_while_vehicle_decelerates():
    surface = design_surface(compute_wheel_rates, ([30, 120], [0]), [0], 0.2, measure_slip, grip=1.0)
    controller = smc.sliding_mode_controller(surface, 0.002, limits=(0, 2000), output_limits={0: (-0.1, 0.4)})
    wet_road = ct.nlsys(
        compute_wheel_rates,
        lambda t, x, u, p: measure_slip(x),
        states=2,
        inputs=1,
        outputs=2,
        params={"grip": 0.85},
    )
    plant = smc.Plant(wet_road, operating_point=([20, 80], [0]))
    response = smc.sampled_response(plant, controller, 1.5, reference=0.12)
    slip, speed = response.y
    assert response.success and abs(slip[response.t > 0.5] - 0.12).max() < 0.005 and speed[-1] < 10


def compute_beam_rates(x, u):
    torque = u[0] - 0.2 * x[0] * (9.81 * math.cos(x[2]) + 2 * x[1] * x[3])
    return [x[1], (x[0] * x[3] ** 2 - 9.81 * math.sin(x[2])) / 1.4, x[3], torque / (0.1 + 0.2 * x[0] ** 2)]


def test_approximate_linearisation_holds_far_from_operating_point():
    surface = design_surface(lambda t, x, u, p: compute_beam_rates(x, u), (np.zeros(4), [0]), [0], 4)
    stepper = smc.sliding_mode_controller(surface, 0.01, output_limits={0: (-2.5, 2.5)}).stepper()
    x, _ = simulate_loop(stepper, compute_beam_rates, [1.5, 0, 0, 0], 2, 600)
    assert x[0].max() < 2.02 and abs(x[0, 450:] - 2).max() < 0.01
