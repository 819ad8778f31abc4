"""Seeded cases that cross kinds of plant with controllers, options and references, in random units."""

import warnings
from functools import cache
from typing import NamedTuple

import control as ct
import numpy as np
from constrained_plants import SMOOTH_STEP
from scipy import linalg

import control_smc as smc

SAMPLES_PER_SETTLING_TIME = 30  # The settling time is 1 before the units are changed.
VARYING_DURATION = 12  # The reference varies for this many settling times.
CONSTANT_DURATION = 30  # It is then constant for this many.


def _make_lag(draw_log_uniform):
    return [[-draw_log_uniform(1, 3), 2], [0, -draw_log_uniform(6, 12)]], [[0], [8]], np.eye(2), 1


def _make_servo(draw_log_uniform):
    return (
        [[0, 1, 0], [0, -draw_log_uniform(0.1, 2), 5], [0, -1, -draw_log_uniform(15, 30)]],
        [[0], [0], [20]],
        np.eye(3),
        1,
    )


def _make_spring(draw_log_uniform):
    return [[0, 1], [-draw_log_uniform(10, 40), -draw_log_uniform(0.1, 0.5)]], [[0], [20]], np.eye(2), 1


def _make_inverse_response(draw_log_uniform):
    return [[-3, 3], [0, -draw_log_uniform(5, 8)]], [[-draw_log_uniform(0.2, 0.5)], [6]], np.eye(1, 2), 1


def _make_pendulum(draw_log_uniform):
    gravity_gain = draw_log_uniform(30, 50)
    return (
        [[0, 1, 0, 0], [0, -0.3, -1, 0], [0, 0, 0, 1], [0, 0, gravity_gain, 0]],
        [[0], [1], [0], [-4]],
        np.eye(4),
        1,
    )


def _make_unstable_lag(draw_log_uniform):
    return [[draw_log_uniform(1, 3), 3], [0, -draw_log_uniform(15, 25)]], [[0], [20]], np.eye(2), 1


def _make_coupled(draw_log_uniform):
    A = np.kron([[-1, 3], [0, -12]], np.eye(2)) * [draw_log_uniform(0.5, 2), draw_log_uniform(0.5, 2), 1, 1]
    return A, [[0, 0], [0, 0], [12, draw_log_uniform(1, 6)], [-draw_log_uniform(1, 6), 12]], np.eye(4), 2


def _make_gantry(draw_log_uniform):
    A = np.kron([[0, 1], [0, -draw_log_uniform(0.1, 1)]], np.eye(2))
    return (
        A,
        [[0, 0], [0, 0], [5, draw_log_uniform(0.1, 1)], [draw_log_uniform(0.1, 1), draw_log_uniform(2, 10)]],
        np.eye(4),
        2,
    )


def _make_unstable_pair(draw_log_uniform):
    return (
        [[draw_log_uniform(0.5, 2), draw_log_uniform(0.5, 3)], [-draw_log_uniform(0.5, 3), -1]],
        [[3, draw_log_uniform(0.1, 1)], [-draw_log_uniform(0.1, 1), 3]],
        np.eye(2),
        2,
    )


def _make_redundant_input(draw_log_uniform):
    A = [
        [-2, 2, draw_log_uniform(0.5, 2)],
        [0, -draw_log_uniform(5, 9), 0],
        [0, 0, -draw_log_uniform(10, 20)],
    ]
    return A, [[0, 0], [7, 0], [0, 15]], np.eye(3), 1


def _make_cylinder(draw_log_uniform):
    """The sum of the position and the two chamber pressures is conserved."""
    force_gain = draw_log_uniform(30, 60)
    acceleration = [0, -draw_log_uniform(8, 12), force_gain, -0.6 * force_gain]
    return [[0, 1, 0, 0], acceleration, [0, -3, -1, 1], [0, 2, 1, -1]], [[0], [0], [10], [-10]], np.eye(4), 1


PLANTS = {
    make_matrices.__name__.removeprefix("_make_"): make_matrices
    for make_matrices in (
        _make_lag,
        _make_servo,
        _make_spring,
        _make_inverse_response,
        _make_pendulum,
        _make_unstable_lag,
        _make_coupled,
        _make_gantry,
        _make_unstable_pair,
        _make_redundant_input,
        _make_cylinder,
    )
}
INTEGRATING_PLANTS = ("servo", "pendulum", "gantry")  # Their first output may be an angle.
CONTROLLERS = ("linear", "linear", "power_rate", "lqi", "schedule")
REFERENCES = ("large_steps", "fast_trajectory", "sine", "noisy_trajectory", "inconsistent_derivatives")


class PlantSetup(NamedTuple):
    """The last input of the model is a disturbance. ``size`` is a nominal step of the tracked outputs."""

    kind: str
    model: ct.StateSpace
    plant: smc.Plant
    surface: smc.SlidingSurface
    time: float
    size: np.ndarray


@cache
def make_plant_setup(kind, seed):
    generator = np.random.default_rng([seed, list(PLANTS).index(kind)])

    def draw_log_uniform(low, high):
        return low * (high / low) ** generator.random()

    A, B, C, tracked = PLANTS[kind](draw_log_uniform)
    m, time = len(B[0]), draw_log_uniform(1e-2, 1e2)
    B = np.c_[B, np.array(B)[:, 0] + np.eye(len(A))[min(tracked, len(A) - 1)]]
    inputs, outputs = draw_log_uniform(1e-3, 1e3) * np.ones(m + 1), [draw_log_uniform(1e-3, 1e3) for _ in C]
    model = ct.ss(np.array(A) / time, B / time / inputs, np.array(outputs)[:, None] * C, 0)
    dead_time = 2 * time / SAMPLES_PER_SETTLING_TIME if kind == "lag" else 0
    timing = {"dead_time": dead_time, "dt": time / SAMPLES_PER_SETTLING_TIME} if dead_time else {}
    plant = smc.Plant(model, inputs=list(range(m)), **timing)
    surface = smc.output_sliding_surface(plant, track=list(range(tracked)), settling_time=time)
    return PlantSetup(kind, model, plant, surface, time, np.array(outputs[:tracked]) * [1, -0.6][:tracked])


class CombinationCase(NamedTuple):
    setup: PlantSetup
    controller: ct.NonlinearIOSystem
    options: dict
    times: np.ndarray
    signals: dict
    end: np.ndarray
    label: str


def make_combination_case(kind, seed):
    generator = np.random.default_rng([seed, list(PLANTS).index(kind), 1])
    setup = make_plant_setup(kind, seed // 10)
    dt = setup.time / SAMPLES_PER_SETTLING_TIME
    controller_kind, shape = generator.choice(CONTROLLERS), REFERENCES[seed % len(REFERENCES)]
    order, delay = int(generator.choice([0, 1, 2, 2, 3, 4])), int(generator.choice([0, 0, 1, 2]))
    delay = min(delay, 1) if kind == "pendulum" else delay
    options = {"reference_order": order, "delay": delay}
    bounds = _choose_limits(
        setup, _design_controller(setup, controller_kind, dt, {"delay": delay}), generator
    )
    options |= {name: value for name, value in bounds.items() if generator.random() < 0.65}
    if len(options) == 2:
        options["limits"] = bounds["limits"]
    if kind in INTEGRATING_PLANTS and shape != "large_steps" and generator.random() < 0.3:
        options["wrap"] = {0: 50 * setup.size[0]}
        options.get("output_limits", {}).pop(0, None)

    times = dt * np.arange((VARYING_DURATION + CONSTANT_DURATION) * SAMPLES_PER_SETTLING_TIME)
    end = 0.3 * setup.size
    signals = {"reference": _make_reference(shape, setup, order, times, end, generator)}
    if generator.random() < 0.3:
        options["feedforward"] = [0]
        # The disturbance ramps while an output may be at its limit, where any step would violate it.
        t = times / setup.time
        signals["disturbance"] = (
            0.03
            * bounds["disturbance_scale"]
            * (np.minimum(t / VARYING_DURATION, 1) - 2 * (t > VARYING_DURATION + 8))
        )
    if generator.random() < 0.3:
        signals["lost"] = draw_dropouts(setup, len(times), generator)
    if order and generator.random() < 0.4:
        options["preview"] = True
    options.pop("disturbance_scale", None)
    label = f"{controller_kind}, {shape}, order {order}, delay {delay}, {sorted({*options, *signals})}"
    return CombinationCase(
        setup, _design_controller(setup, controller_kind, dt, options), options, times, signals, end, label
    )


def scale_actuators(setup, gain):
    """Return the plant of `setup` with every actuator's gain multiplied by `gain`."""
    plant = smc.UncertainPlant(setup.plant, input_gain=(0.5, 2))
    return plant.member(**dict.fromkeys(plant.ranges, gain))


def draw_dropouts(setup, sample_count, generator):
    """Drop 10% of each sensor's measurements, except the first."""
    dropouts = generator.random((setup.model.noutputs, sample_count)) < 0.1
    dropouts[:, 0] = False
    return dropouts


def _design_controller(setup, controller_kind, dt, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smc.DesignWarning)
        if controller_kind == "lqi":
            return _design_baseline(setup, dt, options)
        if controller_kind == "schedule":
            pair = [
                smc.sliding_mode_controller(setup.surface, dt, predictor_order=k, **options) for k in (1, 2)
            ]
            return (
                smc.scheduled_controller(pair, [-abs(setup.size[0]), abs(setup.size[0])], by=0)
                if "wrap" not in options
                else pair[1]
            )
        if controller_kind == "power_rate":
            options = options | {"reaching": smc.PowerRate(0.1 / setup.time, 0.7)}
        return smc.sliding_mode_controller(setup.surface, dt, **options)


def _design_baseline(setup, dt, options):
    """Design an LQI controller with weights from Bryson's rule."""
    m, tracked = setup.model.ninputs - 1, len(setup.size)
    effort = abs(setup.model.B[:, :m]).max(axis=0) * setup.time / 30
    states = np.r_[np.ones(setup.model.nstates), np.zeros(4 * (setup.kind == "lag"))]
    Q = np.r_[states, 30 / (setup.size * setup.time) ** 2]
    model = smc.ReferenceModel(1 / setup.size**2, effort**2)
    track = list(range(tracked))
    return smc.lqr_baseline(
        setup.plant, dt, Q, effort**2, kind="lqi", track=track, reference_model=model, **options
    )


def _choose_limits(setup, unconstrained, generator):
    """Return limits that a nominal step saturates, but that admit its steady state."""
    run = smc.sampled_response(setup.plant, unconstrained, 8 * setup.time, reference=setup.size)
    max_input = np.maximum(generator.uniform(0.2, 0.6) * abs(run.u).max(axis=1), 1.2 * abs(run.u[:, -1]))
    max_input = np.maximum(max_input, 0.3 * max_input.max())
    outputs = {0: sorted(setup.size[0] * np.array([-0.5, 0.8]))}
    if setup.model.noutputs > len(setup.size):
        max_output = max(0.6 * abs(run.y[-1]).max(), abs(run.y[-1, -1]))
        outputs[setup.model.noutputs - 1] = (-max_output, max_output)
    limits = (-max_input * generator.uniform(0.7, 1), max_input)
    if len(max_input) == 2 and generator.random() < 0.4:
        limits = smc.NormLimit(linalg.norm(max_input))
    rate = max_input * generator.uniform(3, 10) / setup.time
    return {
        "limits": limits,
        "rate_limit": rate,
        "output_limits": outputs,
        "disturbance_scale": max_input.min(),
    }


def _make_reference(shape, setup, order, times, end, generator):
    """Return the reference, shaped (derivative, output, sample). It equals `end` after the varying part."""
    t, orders = times / setup.time, np.arange(order + 1)[:, None]
    fraction = np.clip(t / generator.uniform(0.3, 2), 0, 1)
    length = t[fraction.argmax()]
    trajectory = np.array(
        [SMOOTH_STEP.deriv(k)(fraction) * (fraction < 1 if k else 1) / length**k for k in range(order + 1)]
    )
    frequency = generator.uniform(1, 10)
    r = {
        "large_steps": (orders == 0) * np.where(t < VARYING_DURATION / 2, 200, -5),
        "fast_trajectory": 3 * trajectory,
        "sine": 2 * frequency**orders * np.sin(frequency * t + orders * np.pi / 2),
        "noisy_trajectory": trajectory
        + 0.02 * SAMPLES_PER_SETTLING_TIME**orders * generator.standard_normal(trajectory.shape),
        "inconsistent_derivatives": 3
        * 5.0**orders
        * np.repeat(generator.standard_normal(trajectory.shape), 11, axis=1)[:, : len(t)],
    }[shape]
    r = (r / setup.time**orders)[:, None] * setup.size[:, None]
    r[..., t >= VARYING_DURATION] = 0
    r[0][:, t >= VARYING_DURATION] = end[:, None]
    return r if order else r[0]


def compute_bound_ratios(test_case, y, u, gain_error=0):
    """Return the ratio of each constrained quantity to its bound. Each must be at most 1.

    The governor predicts with the model, so a relative `gain_error` causes an error in proportion to the
    distance moved. An output may exceed its limit by that fraction of half its range.
    """
    options, ratios = test_case.options, {}
    if isinstance(limits := options.get("limits"), tuple):
        ratios["input"] = np.maximum(u.T / limits[0], u.T / limits[1]).max() / (1 + 1e-6)
    elif limits is not None:
        ratios["input"] = linalg.norm(u, axis=0).max() / limits.radius / (1 + 1e-6)
    if "rate_limit" in options:
        ratios["rate"] = (abs(np.diff(u)).max(axis=1) / test_case.times[1] / options["rate_limit"]).max() / (
            1 + 1e-4
        )
    for index, (lower, upper) in options.get("output_limits", {}).items():
        tolerance = gain_error * (upper - lower) / 2
        ratios[f"output {index}"] = max(
            y[index].max() / (1.03 * upper + tolerance), y[index].min() / (1.03 * lower - tolerance)
        )
    error = y[: len(test_case.end), -1] - test_case.end
    if "wrap" in options:
        error[0] -= options["wrap"][0] * np.round(error[0] / options["wrap"][0])
    return ratios | {"offset": abs(error / test_case.end).max() / 0.01}
