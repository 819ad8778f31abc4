"""Small nonlinear plants, and a reference simulation loop for a stepper."""

import math
from functools import cache

import control as ct
import numpy as np

import control_smc as smc

DT, LIMIT = 0.01, 8.0


def compute_link_rates(t, x, u, params):
    mass = params["mass"]
    return [x[1], (u[0] - 4 * mass * math.sin(x[0]) - 0.1 * x[1]) / (0.16 * mass + 0.02)]


def measure_state(t, x, u, params):
    return x


def make_link(mass=1.0):
    labels = {"states": 2, "inputs": ["torque"], "outputs": ["angle", "speed"]}
    return ct.nlsys(compute_link_rates, measure_state, params={"mass": mass}, **labels)


@cache
def make_uncertain_link():
    plant = smc.Plant(make_link(), operating_point=([0, 0], [0]))
    return smc.UncertainPlant(plant, {"mass": (0.6, 1.5)}, nominal={"mass": 1})


@cache
def design_link_surface():
    return smc.output_sliding_surface(
        make_uncertain_link(), kind="nonlinear", track=["angle"], settling_time=0.8
    )


def design_link_controller(**options):
    options = {"limits": LIMIT, "delay": 1, "estimate": ["mass"]} | options
    return smc.sliding_mode_controller(design_link_surface(), DT, **options)


get_link_controller = cache(design_link_controller)


def design_surface(compute_rates, operating_point, track, settling_time, outputs=None, ranges=None, **params):
    """Design a nonlinear surface for the given model. `outputs` is a function of x alone."""
    states, inputs = map(len, operating_point)
    measure = outputs or (lambda x: x)
    counts = {
        "states": states,
        "inputs": inputs,
        "outputs": len(measure(np.array(operating_point[0], float))),
    }
    plant = smc.Plant(
        ct.nlsys(compute_rates, lambda t, x, u, p: measure(x), params=params, **counts),
        operating_point=operating_point,
    )
    if ranges:
        plant = smc.UncertainPlant(plant, ranges, nominal={name: params[name] for name in ranges})
    return smc.output_sliding_surface(plant, kind="nonlinear", track=track, settling_time=settling_time)


def simulate_loop(
    stepper, compute_rates, x0, reference, sample_count, dt=DT, measure=lambda k, x: list(x), actuate=None
):
    """Return x and u at each sample. `actuate` returns the applied input, which the stepper is told."""
    x, states, inputs, applied = np.array(x0, float), [], [], None
    for k in range(sample_count):
        u = stepper(measure(k, x), reference(k * dt) if callable(reference) else reference, applied=applied)
        if actuate:
            u = applied = actuate(k, u)
        states.append(x)
        inputs.append(u)
        for _ in range(2):
            x = x + dt / 2 * np.asarray(compute_rates(x + dt / 4 * np.asarray(compute_rates(x, u)), u))
    return np.array(states).T, np.array(inputs).T


def compute_heavy_link_rates(x, u):
    return compute_link_rates(0, x, u, {"mass": 1.4})
