"""Nonlinear plants of many kinds, each with a benchmark problem: a sequence of setpoints.

The parameter values are typical, and describe no particular hardware.
"""

import math
from typing import NamedTuple

import control as ct
import numpy as np


class NonlinearProblem(NamedTuple):
    model: ct.NonlinearIOSystem
    operating_point: tuple  # (x0, u0)
    ranges: dict  # All of these parameters are estimated.
    true_params: dict  # Some of these differ from the model without a declared range.
    track: list
    settling_time: float
    dt: float
    options: dict
    noise: list  # The bound on each sensor's noise.
    targets: list
    step_duration: float = 5  # In settling times.


def make_system(update, outputs, states, inputs, **params):
    output = outputs if callable(outputs) else lambda t, x, u, p: x[outputs]
    output_count = len(output(0, np.ones(states), np.ones(inputs), params))
    return ct.nlsys(update, output, states=states, inputs=inputs, outputs=output_count, params=params)


def make_pendulum():
    def compute_rates(t, x, u, p):
        friction = p["friction"] * np.tanh(x[1] / 0.2)
        return [x[1], (u[0] - p["mass"] * 9.81 * 0.4 * math.sin(x[0]) - friction) / (0.16 * p["mass"] + 0.02)]

    model, options = (
        make_system(compute_rates, [0], 2, 1, mass=1.0, friction=0.05),
        {"limits": 8, "wrap": {0: 2 * np.pi}},
    )
    true_params = {"mass": 1.35, "friction": 0.08}
    return NonlinearProblem(
        model,
        ([0, 0], [0]),
        {"mass": (0.6, 1.5)},
        true_params,
        [0],
        0.8,
        0.005,
        options,
        [3e-4],
        [[3.1], [1.5], [-1]],
    )


def make_conical_tank():
    def compute_rates(t, h, q, p):
        return (q - p["outlet"] * np.sqrt(h)) / (0.01 + 0.3 * h**2)

    model, ranges = make_system(compute_rates, [0], 1, 1, outlet=2e-3), {"outlet": (1.5e-3, 2.5e-3)}
    operating_point, targets = ([0.49], [1.4e-3]), [[1.0], [0.1], [0.5]]
    return NonlinearProblem(
        model,
        operating_point,
        ranges,
        {"outlet": 2.3e-3},
        [0],
        60,
        0.5,
        {"limits": (0, 4e-3)},
        [2e-4],
        targets,
    )


def make_coupled_tanks():
    def compute_rates(t, h, q, p):
        between = p["pipe"] * np.sign(h[0] - h[1]) * np.sqrt(abs(h[0] - h[1]))
        return np.array([q[0] - between, between - p["outlet"] * np.sqrt(h[1])]) / 200

    model, ranges = make_system(compute_rates, [1], 2, 1, pipe=25.0, outlet=12.5), {"outlet": (10, 15)}
    true_params, targets = {"pipe": 22.0, "outlet": 14.0}, [[25], [8], [16]]
    return NonlinearProblem(
        model, ([20, 16], [50]), ranges, true_params, [0], 150, 1, {"limits": (0, 100)}, [0.005], targets
    )


def make_neutralisation():
    def compute_rates(t, x, base, p):
        return [(0.1 * base[0] - p["acid"] * 1.0 - (1 + base[0]) * x[0]) / 100]

    def measure_ph(t, x, u, p):
        return [7 + np.arcsinh(x[0] / 2e-4) / np.log(10)]

    model, ranges = make_system(compute_rates, measure_ph, 1, 1, acid=0.01), {"acid": (0.007, 0.013)}
    options, targets = {"limits": (0, 0.3)}, [[8.5], [5.5], [7]]
    return NonlinearProblem(
        model, ([0], [0.1]), ranges, {"acid": 0.012}, [0], 60, 0.2, options, [0.002], targets
    )


def make_synchronous_motor():
    def compute_rates(t, x, volts, p):
        direct, quadrature, speed = x
        electrical = 4 * speed
        return [
            (volts[0] - p["ohms"] * direct + electrical * 3e-3 * quadrature) / 2e-3,
            (volts[1] - p["ohms"] * quadrature - electrical * (2e-3 * direct + 0.1)) / 3e-3,
            (6 * (0.1 - 1e-3 * direct) * quadrature - 1e-3 * speed - p["load"]) / 2e-3,
        ]

    model = make_system(compute_rates, [0, 1, 2], 3, 2, ohms=0.5, load=0.0)
    options = {"limits": 150, "output_limits": {1: (-15, 15)}}
    operating_point, true_params, targets = (
        (np.zeros(3), [0, 0]),
        {"ohms": 0.6, "load": 2.0},
        [[0, 250], [0, -100]],
    )
    return NonlinearProblem(
        model,
        operating_point,
        {"load": (-3, 3)},
        true_params,
        [0, 2],
        0.03,
        1e-4,
        options,
        [0.02] * 3,
        targets,
        10,
    )


def make_scara():
    def compute_rates(t, x, torque, p):
        sin, cos, tip = math.sin(x[1]), math.cos(x[1]), 0.09 * (1 + p["load"])
        M = np.array([[0.2 + 2 * tip * (1 + cos), tip * (1 + cos)], [tip * (1 + cos), 0.02 + tip]])
        forces = tip * sin * np.array([-x[3] * (2 * x[2] + x[3]), x[2] ** 2]) + p["drag"] * x[2:]
        return np.concatenate([x[2:], np.linalg.inv(M) @ (torque - forces)])

    def measure_outputs(t, x, u, p):
        angles = np.cumsum(x[:2])
        return [x[0], x[1], 0.3 * np.cos(angles).sum(), 0.3 * np.sin(angles).sum()]

    model, operating_point = (
        make_system(compute_rates, measure_outputs, 4, 2, load=1.0, drag=0.2),
        ([-0.8, 1.6, 0, 0], [0, 0]),
    )
    options = {"limits": 20, "output_limits": {1: (0.5, 2.6)}}
    true_params, targets = {"load": 1.8, "drag": 0.4}, [[0.25, 0.45], [0.3, -0.3]]
    return NonlinearProblem(
        model,
        operating_point,
        {"load": (0, 2)},
        true_params,
        [2, 3],
        0.4,
        0.002,
        options,
        [2e-5] * 4,
        targets,
    )


def make_hydraulic_cylinder():
    def compute_rates(t, x, make_valve, p):
        flow = 2e-7 * make_valve[0] * np.sqrt(2e7 - np.sign(make_valve[0]) * x[2])
        pressure = p["bulk"] / 2.5e-4 * (flow - 1e-3 * x[1] - 2e-12 * x[2])
        return [x[1], (1e-3 * x[2] - 500 * x[1] - p["spring"] * x[0]) / 200, pressure]

    model = make_system(compute_rates, [0, 2], 3, 1, bulk=7e8, spring=4e4)
    true_params, targets = {"bulk": 6e8, "spring": 5e4}, [[0.2], [-0.1]]
    operating_point, ranges = (np.zeros(3), [0]), {"spring": (2e4, 6e4)}
    return NonlinearProblem(
        model, operating_point, ranges, true_params, [0], 0.15, 5e-4, {"limits": 1}, [1e-6, 1e3], targets, 8
    )


def make_elastic_joint():
    def compute_rates(t, x, torque, p):
        spring = p["stiffness"] * (x[2] - x[0]) + 0.05 * (x[3] - x[1])
        link = (spring - p["weight"] * math.sin(x[0])) / 0.5
        return [x[1], link, x[3], (torque[0] - spring - 0.1 * x[3]) / 0.2]

    model, ranges = make_system(compute_rates, [0, 2], 4, 1, stiffness=30.0, weight=5.0), {"weight": (3, 7)}
    true_params, targets = {"stiffness": 27.0, "weight": 6.0}, [[1.5], [3], [0]]
    return NonlinearProblem(
        model, (np.zeros(4), [0]), ranges, true_params, [0], 1, 0.002, {"limits": 20}, [2e-5] * 2, targets
    )


def make_furnace():
    def compute_rates(t, x, duty, p):
        power = 8000 * min(max(duty[0], 0), 1)
        radiated = 4e-9 * (x[0] ** 4 - x[1] ** 4)
        capacity = np.interp(x[1], [300, 700, 1000, 1400], [4000, 5500, 7000, 6000])
        return [(power - radiated) / 600, (radiated - p["loss"] * (x[1] - 300)) / capacity]

    model, operating_point = (
        make_system(compute_rates, [1], 2, 1, loss=5.0),
        ([(800**4 + 2500 / 4e-9) ** 0.25, 800], [2500 / 8000]),
    )
    return NonlinearProblem(
        model, operating_point, {"loss": (4, 7)}, {"loss": 6.0}, [0], 900, 5, {}, [0.02], [[1150], [650]], 7
    )


def make_car():
    def compute_rates(t, x, u, p):
        heading, speed, slip, turning = x[2:]
        front = p["grip"] * 7000 * np.tanh(10 * (u[1] - np.arctan((slip + 1.2 * turning) / speed)))
        rear = p["grip"] * 6500 * np.tanh(-12 * np.arctan((slip - 1.5 * turning) / speed))
        return [
            speed * np.cos(heading) - slip * np.sin(heading),
            speed * np.sin(heading) + slip * np.cos(heading),
            turning,
            (u[0] - 0.4 * speed**2 - front * np.sin(u[1])) / p["mass"] + slip * turning,
            (front * np.cos(u[1]) + rear) / p["mass"] - speed * turning,
            (1.2 * front * np.cos(u[1]) - 1.5 * rear) / 2500,
        ]

    model, operating_point = (
        make_system(compute_rates, [0, 1, 2, 3, 5], 6, 2, mass=1500.0, grip=1.0),
        ([0, 0, 0, 20, 0, 0], [160, 0]),
    )
    options = {"limits": ([-6000, -0.06], [4000, 0.06]), "output_limits": {1: (-8, 8), 3: (8, 35)}}
    true_params, noise = {"mass": 1750.0, "grip": 0.85}, [0.002, 0.002, 2e-4, 0.005, 5e-4]
    return NonlinearProblem(
        model,
        operating_point,
        {"mass": (1300, 1900)},
        true_params,
        [1, 3],
        3,
        0.02,
        options,
        noise,
        [[3.5, 30], [0, 12]],
    )


def make_chemostat():
    def compute_rates(t, x, dilution, p):
        rate = p["most"] * x[1] / (1 + x[1] + x[1] ** 2 / 10)
        return [(rate - dilution[0]) * x[0], dilution[0] * (20 - x[1]) - 2 * rate * x[0]]

    model, operating_point = make_system(compute_rates, [1], 2, 1, most=0.5), ([9.5, 1], [0.5 / 2.1])
    options, targets = {"limits": (0, 0.6)}, [[8], [0.4], [3]]
    return NonlinearProblem(
        model, operating_point, {"most": (0.4, 0.6)}, {"most": 0.44}, [0], 5, 0.05, options, [0.002], targets
    )


def make_satellite():
    def compute_rates(t, x, torque, p):
        rodrigues, rates, inertia = x[:3], x[3:], np.array([10, 14, 8]) * p["size"]
        turning = (1 - rodrigues @ rodrigues) * rates + 2 * np.cross(rodrigues, rates)
        turning += 2 * rodrigues * (rodrigues @ rates)
        return np.r_[turning / 4, (torque - np.cross(rates, inertia * rates) + p["push"]) / inertia]

    model = make_system(compute_rates, [0, 1, 2], 6, 3, size=1.0, push=0.0)
    true_params, targets = {"size": 1.2, "push": 0.005}, [[0.5, -0.3, 0.4], [-0.3, 0.2, -0.4]]
    operating_point, ranges = (np.zeros(6), np.zeros(3)), {"size": (0.7, 1.3)}
    return NonlinearProblem(
        model, operating_point, ranges, true_params, [0, 1, 2], 20, 0.2, {"limits": 0.2}, [2e-5] * 3, targets
    )


def make_planar_drone():
    def compute_rates(t, x, rotors, p):
        lift = (rotors[0] + rotors[1]) / p["mass"]
        across, up = -lift * math.sin(x[2]) - p["drag"] * x[3], lift * math.cos(x[2]) - 9.81
        return [*x[3:], across, up, 0.2 * (rotors[1] - rotors[0]) / 0.01]

    model, operating_point = (
        make_system(compute_rates, [0, 1, 2], 6, 2, mass=1.0, drag=0.0),
        (np.zeros(6), [4.905, 4.905]),
    )
    true_params, targets = {"mass": 1.15, "drag": 0.1}, [[3, 2], [-2, 0]]
    return NonlinearProblem(
        model,
        operating_point,
        {"mass": (0.8, 1.3)},
        true_params,
        [0, 1],
        2,
        0.01,
        {"limits": (0, 10)},
        [1e-4] * 3,
        targets,
    )


def make_ball_and_beam():
    def compute_rates(t, x, torque, p):
        tilting = torque[0] - 2 * 0.1 * x[0] * x[1] * x[3] - p["weight"] * x[0] * math.cos(x[2])
        return [
            x[1],
            5 / 7 * (x[0] * x[3] ** 2 - 9.81 * math.sin(x[2])),
            x[3],
            tilting / (0.05 + 0.1 * x[0] ** 2),
        ]

    model, options = (
        make_system(compute_rates, [0, 2], 4, 1, weight=0.98),
        {"limits": 2, "output_limits": {0: (-0.5, 0.5)}},
    )
    operating_point, ranges = (np.zeros(4), [0]), {"weight": (0.8, 1.2)}
    return NonlinearProblem(
        model, operating_point, ranges, {"weight": 1.1}, [0], 2, 0.005, options, [1e-4] * 2, [[0.4], [-0.4]]
    )


def make_boost_converter():
    """Return a boost converter, whose voltage has an unstable zero and cannot be inverted."""

    def compute_rates(t, x, duty, p):
        return [(12 - (1 - duty[0]) * x[1]) / 1e-3, ((1 - duty[0]) * x[0] - x[1] / p["ohms"]) / 5e-4]

    model, options = make_system(compute_rates, [0, 1], 2, 1, ohms=10.0), {"limits": (0, 0.9)}
    return NonlinearProblem(
        model, ([4.8, 24], [0.5]), {}, {"ohms": 12.0}, [1], 0.02, 5e-5, options, [0.005] * 2, [[32]]
    )


def make_side_reaction():
    """Return Van de Vusse's reactor, whose steady-state gain changes sign."""

    def compute_rates(t, x, flow, p):
        feed = flow[0] * (10 - x[0]) - p["rate"] * x[0] - 10 * x[0] ** 2
        return [feed, p["rate"] * x[0] - (100 + flow[0]) * x[1]]

    model, first = make_system(compute_rates, [1], 2, 1, rate=50.0), (-30 + math.sqrt(900 + 1000)) / 2
    operating_point, options = ([first, 50 * first / 350], [250]), {"limits": (0, 500)}
    return NonlinearProblem(
        model,
        operating_point,
        {"rate": (45, 55)},
        {"rate": 47.0},
        [0],
        0.03,
        2e-4,
        options,
        [2e-4],
        [[0.75], [1.1]],
    )


def make_quadrotor():
    """Return a quadrotor whose inputs are its rotor speeds."""
    inertia = np.array([0.01, 0.012, 0.02])
    arms = np.array([[0.15, -0.15, -0.15, 0.15], [-0.15, -0.15, 0.15, 0.15], [0.02, -0.02, 0.02, -0.02]])

    def compute_rates(t, x, speeds, p):
        (sr, sp, sy), (cr, cp, cy), rates = np.sin(x[3:6]), np.cos(x[3:6]), x[9:]
        thrusts = 1e-5 * speeds**2
        up = np.array([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])
        yawing = (rates[1] * sr + rates[2] * cr) / cp
        turning = [rates[0] + yawing * sp, rates[1] * cr - rates[2] * sr, yawing]
        spinning = (arms @ thrusts - np.cross(rates, inertia * rates)) / inertia
        return np.r_[x[6:9], turning, up * thrusts.sum() / p["mass"] - [0, 0, 9.81], spinning]

    model, operating_point = (
        make_system(compute_rates, list(range(12)), 12, 4, mass=1.0),
        (np.zeros(12), [math.sqrt(9.81 / 4e-5)] * 4),
    )
    options, targets = {"limits": (100, 800), "wrap": {5: 2 * np.pi}}, [[3, 2, 1, 2], [0, -2, 0, -1]]
    return NonlinearProblem(
        model,
        operating_point,
        {"mass": (0.8, 1.3)},
        {"mass": 1.2},
        [0, 1, 2, 5],
        2,
        0.01,
        options,
        [1e-3] * 12,
        targets,
    )


def make_quaternion():
    def compute_rates(t, x, torque, p):
        scalar, axis, rates, inertia = x[0], x[1:4], x[4:], np.array([1, 2, 1.5])
        spinning = (torque - np.cross(rates, inertia * rates)) / inertia
        return np.r_[-axis @ rates / 2, (scalar * rates + np.cross(axis, rates)) / 2, spinning]

    model, operating_point = make_system(compute_rates, list(range(7)), 7, 3), (np.eye(7)[0], np.zeros(3))
    targets = [[0.5, 0.3, 0.2], [-0.3, 0, 0.5]]
    return NonlinearProblem(
        model, operating_point, {}, {}, [1, 2, 3], 5, 0.05, {"limits": 0.5}, [1e-4] * 7, targets
    )


def make_four_tanks():
    outlets, pumps = (
        np.array([0.071, 0.057, 0.071, 0.057]),
        np.array([[2.33, 0], [0, 2.01], [0, 1.34], [1, 0]]),
    )
    drains = np.eye(4) - np.eye(4, k=2)

    def compute_rates(t, h, volts, p):
        return (pumps @ volts - drains @ (p["wear"] * outlets * np.sqrt(1962 * h))) / [28, 32, 28, 32]

    levels = (np.linalg.solve(drains, pumps @ [3, 3]) / outlets) ** 2 / 1962
    model, ranges, targets = (
        make_system(compute_rates, [0, 1], 4, 2, wear=1.0),
        {"wear": (0.9, 1.1)},
        [[16, 13], [8, 10]],
    )
    return NonlinearProblem(
        model,
        (levels, [3, 3]),
        ranges,
        {"wear": 1.07},
        [0, 1],
        60,
        0.5,
        {"limits": (0, 10)},
        [0.002] * 2,
        targets,
    )


def make_small_motor(sensors=(0,)):
    def compute_rates(t, x, volts, p):
        torque = 0.05 * x[2] - 1e-4 * x[1] - p["weight"] * np.sin(x[0])
        return [x[1], torque / 1e-3, (volts[0] - p["ohms"] * x[2] - 0.05 * x[1]) / 1e-3]

    model, operating_point = (
        make_system(compute_rates, list(sensors), 3, 1, weight=0.1, ohms=2.0),
        (np.zeros(3), [0]),
    )
    true_params, noise = {"weight": 0.15, "ohms": 2.3}, [1e-4, 0.005][: len(sensors)]
    return NonlinearProblem(
        model,
        operating_point,
        {"weight": (0.05, 0.2)},
        true_params,
        [0],
        0.5,
        0.002,
        {"limits": 24},
        noise,
        [[2], [-1]],
    )


def make_small_motor_with_ammeter():
    return make_small_motor((0, 2))


def make_micro_mirror():
    """Return an electrostatic actuator, which has a pull-in instability beyond a third of its gap."""

    def compute_rates(t, x, volts, p):
        return [x[1], (4e-19 * volts[0] ** 2 / (2e-6 - x[0]) ** 2 - p["spring"] * x[0] - 2e-6 * x[1]) / 1e-9]

    model, operating_point = (
        make_system(compute_rates, [0], 2, 1, spring=2.0),
        ([0.5e-6, 0], [math.sqrt(1e-6 / 4e-19) * 1.5e-6]),
    )
    ranges, targets = {"spring": (1.8, 2.2)}, [[1.3e-6], [0.3e-6]]
    return NonlinearProblem(
        model, operating_point, ranges, {"spring": 2.1}, [0], 2e-4, 1e-6, {"limits": (0, 5)}, [1e-11], targets
    )


def make_crane():
    def compute_rates(t, x, push, p):
        return [x[2], x[3], push[0], (-9.81 * np.sin(x[1]) - push[0] * np.cos(x[1])) / p["rope"]]

    model = make_system(
        compute_rates, lambda t, x, u, p: [x[0] + p["rope"] * np.sin(x[1]), x[1]], 4, 1, rope=2.0
    )
    operating_point, ranges = (np.zeros(4), [0]), {"rope": (1.8, 2.2)}
    return NonlinearProblem(
        model, operating_point, ranges, {"rope": 2.1}, [0], 4, 0.02, {"limits": 3}, [1e-4] * 2, [[5], [0]]
    )


def make_ship():
    def compute_rates(t, x, helm, p):
        return [x[1], (0.1 * p["gain"] * x[2] - x[1] - 400 * x[1] ** 3) / 20, helm[0] - x[2]]

    model, options = (
        make_system(compute_rates, [0], 3, 1, gain=1.0),
        {"limits": 0.6, "rate_limit": 0.05, "wrap": {0: 2 * np.pi}},
    )
    operating_point, ranges = (np.zeros(3), [0]), {"gain": (0.7, 1.3)}
    return NonlinearProblem(
        model, operating_point, ranges, {"gain": 0.8}, [0], 60, 0.2, options, [1e-4], [[2], [-0.5]]
    )


def make_oscillator():
    """Return Van der Pol's oscillator, with limits that are never active."""

    def compute_rates(t, x, u, p):
        return [x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]

    model, operating_point = make_system(compute_rates, [0], 2, 1, mu=1.0), (np.zeros(2), [0])
    return NonlinearProblem(
        model,
        operating_point,
        {"mu": (0.5, 2)},
        {"mu": 1.8},
        [0],
        2,
        0.01,
        {"limits": 1e6},
        [1e-4],
        [[2], [-3]],
    )


def make_valve():
    def compute_rates(t, x, opening, p):
        head = np.interp(opening[0], [0, 10, 30, 60, 90, 100], [0, 0, 1, 4, 10, 10])
        return [(head - p["loss"] * x[0] * abs(x[0])) / 5]

    model, ranges = make_system(compute_rates, [0], 1, 1, loss=1.0), {"loss": (0.8, 1.2)}
    return NonlinearProblem(
        model, ([2], [60]), ranges, {"loss": 1.15}, [0], 3, 0.02, {"limits": (0, 100)}, [1e-4], [[2.8], [0.5]]
    )


def make_wheeled_robot():
    """Return a differential-drive robot that tracks a point ahead of its axle."""

    def compute_rates(t, x, wheels, p):
        speed = p["radius"] * (wheels[0] + wheels[1]) / 2
        return [speed * np.cos(x[2]), speed * np.sin(x[2]), p["radius"] * (wheels[0] - wheels[1]) / 0.3]

    def measure_offset_point(t, x, u, p):
        return [x[0] + 0.2 * np.cos(x[2]), x[1] + 0.2 * np.sin(x[2]), x[2]]

    model, operating_point, ranges = (
        make_system(compute_rates, measure_offset_point, 3, 2, radius=0.05),
        (np.zeros(3), [0, 0]),
        {"radius": (0.045, 0.055)},
    )
    return NonlinearProblem(
        model,
        operating_point,
        ranges,
        {"radius": 0.047},
        [0, 1],
        2,
        0.02,
        {"limits": 20},
        [1e-4] * 3,
        [[2, 2], [-1, 1]],
    )


PROBLEM_FACTORIES = [
    make_pendulum,
    make_conical_tank,
    make_coupled_tanks,
    make_neutralisation,
    make_synchronous_motor,
    make_scara,
    make_hydraulic_cylinder,
    make_elastic_joint,
    make_furnace,
    make_car,
    make_chemostat,
    make_satellite,
    make_planar_drone,
    make_ball_and_beam,
    make_boost_converter,
    make_side_reaction,
    make_quadrotor,
    make_quaternion,
    make_four_tanks,
    make_small_motor,
    make_small_motor_with_ammeter,
    make_micro_mirror,
    make_crane,
    make_ship,
    make_oscillator,
    make_valve,
    make_wheeled_robot,
]
