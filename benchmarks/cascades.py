"""Compare nonlinear designs with cascade controllers, on a PMSM and on a quadrotor.

Both simulated plants differ from the design models, and have sensor noise and one sample of delay. Each
cascade is run at several bandwidths, so that the trade-off between its error and its jitter is visible.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence

import control as ct
import numpy as np

import control_smc as smc
from control_smc.formatting import format_text_table
from control_smc.type_aliases import Array

type StepFunction = Callable[[Array, Array], Array]


def simulate_loop(
    step: StepFunction,
    derivative: Callable[[float, Array, Array], Array],
    *,
    x0: Array,
    dt: float,
    references: Array,
    measured: Sequence[int],
    noise: Array,
) -> tuple[Array, Array]:
    """Return the states and the inputs by sample, integrated by Heun's method."""
    generator = np.random.default_rng(0)
    x, states, inputs = x0, [], []
    for index, r in enumerate(references):
        u = np.array(step(x[measured] + generator.normal(0, noise), r))
        states.append(x)
        inputs.append(u)
        rate = derivative(index * dt, x, u)
        x = x + dt / 2 * (rate + derivative((index + 1) * dt, x + dt * rate, u))
    return np.array(states), np.array(inputs)


def measure_jitter(inputs: Array) -> float:
    """Return the deviation of white noise with the same second differences, on the noisiest input."""
    return float(np.diff(inputs, 2, axis=0).std(axis=0).max() / np.sqrt(6))


# A 48 V servo motor with interior magnets. The states are the d and q currents and the shaft speed.
PMSM = {"R": 0.2, "Ld": 0.6e-3, "Lq": 0.9e-3, "flux": 0.02, "J": 4e-4}
POLE_PAIRS = 4
PMSM_DT = 1e-4
MAX_VOLTAGE = 27.0
MAX_CURRENT = 20.0
SPEED_SETPOINT = 200.0
LOAD_TIME = 0.15
LOAD_TORQUE = 0.6


def update_pmsm(t: float, x: Array, v: Array, params: Mapping[str, float]) -> Array:
    flux_d, flux_q = params["flux"] + params["Ld"] * x[0], params["Lq"] * x[1]
    w = POLE_PAIRS * x[2]
    return np.array(
        [
            (v[0] - params["R"] * x[0] + w * flux_q) / params["Ld"],
            (v[1] - params["R"] * x[1] - w * flux_d) / params["Lq"],
            (1.5 * POLE_PAIRS * (flux_d * x[1] - flux_q * x[0]) - 2e-4 * x[2]) / params["J"],
        ]
    )


def make_field_oriented_cascade(bandwidth: float) -> StepFunction:
    """Return PI current loops with decoupling, inside a PI speed loop, both with anti-windup."""
    current_bandwidth = 2500
    speed_gain = bandwidth * PMSM["J"] / (1.5 * POLE_PAIRS * PMSM["flux"])
    inductances = np.array([PMSM["Ld"], PMSM["Lq"]])
    integrals, pending = np.zeros(3), [np.zeros(2)]

    def compute_voltage(y: Array, r: Array) -> Array:
        demand = speed_gain * (r[1] - y[2]) + integrals[2]
        if abs(demand) < MAX_CURRENT:
            integrals[2] += PMSM_DT * bandwidth / 4 * speed_gain * (r[1] - y[2])
        error = np.array([r[0], np.clip(demand, -MAX_CURRENT, MAX_CURRENT)]) - y[:2]
        back_emf = POLE_PAIRS * y[2] * np.array([-PMSM["Lq"] * y[1], PMSM["flux"] + PMSM["Ld"] * y[0]])
        voltage = current_bandwidth * inductances * error + integrals[:2] + back_emf
        limited = voltage * MAX_VOLTAGE / max(MAX_VOLTAGE, np.hypot(*voltage))
        integrals[:2] += PMSM_DT * PMSM["R"] * (current_bandwidth * error + (limited - voltage) / inductances)
        pending.append(limited)
        return pending.pop(0)

    return compute_voltage


def compare_on_pmsm() -> str:
    model = ct.nlsys(update_pmsm, None, states=3, inputs=2, outputs=["id", "iq", "speed"], params=PMSM)
    plant = smc.UncertainPlant(model, {"Lq": (0.75e-3, 1.05e-3), "J": (3e-4, 5e-4)})
    surface = smc.output_sliding_surface(plant, kind="nonlinear", track=["id", "speed"], settling_time=0.015)
    controller = smc.sliding_mode_controller(
        surface,
        PMSM_DT,
        limits=smc.NormLimit(MAX_VOLTAGE),
        output_limits={"iq": (-MAX_CURRENT, MAX_CURRENT)},
        delay=1,
    )
    steps = {"nonlinear design": controller.stepper()}
    steps |= {f"cascade, {value} rad/s": make_field_oriented_cascade(value) for value in (200, 400, 800)}
    actual = PMSM | {"R": 0.26, "Lq": 0.8e-3, "J": 4.8e-4}

    def compute_derivative(t: float, x: Array, v: Array) -> Array:
        return update_pmsm(t, x, v, actual) - [0, 0, LOAD_TORQUE * (t >= LOAD_TIME) / actual["J"]]

    rows = [["PMSM", "settling (ms)", "peak current (A)", "speed drop (rad/s)", "jitter (V)"]]
    load_index = round(LOAD_TIME / PMSM_DT)
    for name, step in steps.items():
        states, inputs = simulate_loop(
            step,
            compute_derivative,
            x0=np.zeros(3),
            dt=PMSM_DT,
            references=np.tile([0, SPEED_SETPOINT], (2 * load_index, 1)),
            measured=[0, 1, 2],
            noise=np.array([0.05, 0.05, 0.05]),
        )
        errors = abs(states[:, 2] - SPEED_SETPOINT)
        settling_index = np.flatnonzero(errors[:load_index] > 0.02 * SPEED_SETPOINT)[-1] + 1
        metrics = (
            1e3 * PMSM_DT * settling_index,
            np.hypot(*states[:, :2].T).max(),
            errors[load_index:].max(),
            measure_jitter(inputs[-500:]),
        )
        rows.append([name, *(f"{value:.3g}" for value in metrics)])
    return format_text_table(rows)


# A quadrotor in the "+" layout. The states are position, speed, roll, pitch, yaw, body rates and thrusts.
QUADROTOR = {"mass": 1.5, "lag": 0.04}
QUADROTOR_DT = 0.005
GRAVITY = np.array([0, 0, 9.81])
INERTIA = np.array([0.02, 0.02, 0.035])
ALLOCATION = np.array([[1, 1, 1, 1], [0, 0.22, 0, -0.22], [-0.22, 0, 0.22, 0], [0.02, -0.02, 0.02, -0.02]])
MAX_THRUST = 9.0
MEASURED = [0, 1, 2, 6, 7, 8, 9, 10, 11]
SENSOR_NOISE = np.repeat([0.003, 0.004, 0.015], 3)
HOVER_STATE = np.r_[np.zeros(12), np.full(4, QUADROTOR["mass"] * GRAVITY[2] / 4)]


def compute_thrust_direction(angles: Array) -> Array:
    s, c = np.sin(angles), np.cos(angles)
    return np.array([c[0] * s[1] * c[2] + s[0] * s[2], c[0] * s[1] * s[2] - s[0] * c[2], c[0] * c[1]])


def update_quadrotor(t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
    s, c, (p, q, r) = np.sin(x[6:8]), np.cos(x[6:8]), x[9:12]
    wrench = ALLOCATION @ x[12:]
    return np.concatenate(
        [
            x[3:6],
            wrench[0] / params["mass"] * compute_thrust_direction(x[6:9]) - GRAVITY,
            [p + (q * s[0] + r * c[0]) * s[1] / c[1], q * c[0] - r * s[0], (q * s[0] + r * c[0]) / c[1]],
            (wrench[1:] - np.cross(x[9:12], INERTIA * x[9:12])) / INERTIA,
            (u - x[12:]) / params["lag"],
        ]
    )


def make_position_cascade(bandwidth: float) -> StepFunction:
    """Return position PID with acceleration feedforward, around attitude P and rate PI loops.

    A critically damped alpha-beta filter estimates the speed.
    """
    dt, filter_bandwidth = QUADROTOR_DT, 10 * bandwidth
    position, speed, position_integral, rate_integral = np.zeros((4, 3))
    pending = [HOVER_STATE[12:]]

    def compute_thrusts(y: Array, r: Array) -> Array:
        innovation = y[:3] - position
        position[:] += dt * (speed + 2 * filter_bandwidth * innovation)
        speed[:] += dt * filter_bandwidth**2 * innovation + dt * r[2, :3]
        error = r[0, :3] - position
        position_integral[:] += dt * error
        feedback = 2 * bandwidth * (r[1, :3] - speed) + bandwidth**2 * (1.5 * error)
        force = QUADROTOR["mass"] * (r[2, :3] + feedback + bandwidth**3 / 2 * position_integral + GRAVITY)
        sin_yaw, cos_yaw = np.sin(y[5]), np.cos(y[5])
        roll = np.arcsin((force[0] * sin_yaw - force[1] * cos_yaw) / np.linalg.norm(force))
        pitch = np.arctan2(force[0] * cos_yaw + force[1] * sin_yaw, force[2])
        rate_error = np.array([9, 9, 3]) * (np.array([roll, pitch, r[0, 3]]) - y[3:6]) - y[6:]
        rate_integral[:] += dt * rate_error
        torque = INERTIA * np.array([20, 20, 8]) * (rate_error + 2 * rate_integral)
        wrench = np.r_[force @ compute_thrust_direction(y[3:6]), torque]
        pending.append(np.linalg.solve(ALLOCATION, wrench).clip(0, MAX_THRUST))
        return pending.pop(0)

    return compute_thrusts


def make_helix(times: Array) -> Array:
    """Return hover, then from 10 s a helix of radius 1 m, shaped (sample, derivative, output)."""
    phase = np.maximum(times - 10, 0)
    phase = 1.5 * (phase - 2 * np.tanh(phase / 2))
    derivatives = [np.c_[np.sin(phase), 1 - np.cos(phase), 0.05 * phase, 0 * phase]]
    for _ in range(4):
        derivatives.append(np.gradient(derivatives[-1], times, axis=0))
    return np.stack(derivatives, axis=1)


def compare_on_quadrotor() -> str:
    model = ct.nlsys(
        update_quadrotor,
        lambda t, x, u, params: x[MEASURED],
        states=16,
        inputs=4,
        outputs=9,
        params=QUADROTOR,
    )
    plant = smc.Plant(model, operating_point=(HOVER_STATE, HOVER_STATE[12:]))
    surface = smc.output_sliding_surface(plant, kind="nonlinear", track=[0, 1, 2, 5], settling_time=1.2)
    options = {"limits": (0, MAX_THRUST), "delay": 1, "reference_order": 4}
    process_noise = np.r_[np.zeros(3), np.full(3, 1e-6), np.zeros(10)]
    kalman_filter = smc.KalmanFilter(SENSOR_NOISE**2, step_noise=1e-5, process_noise=process_noise)
    steps = {
        name: smc.sliding_mode_controller(surface, QUADROTOR_DT, estimator=estimator, **options).stepper()
        for name, estimator in {"nonlinear design": None, "with a KalmanFilter": kalman_filter}.items()
    }
    steps |= {f"cascade, {value} rad/s": make_position_cascade(value) for value in (1.5, 2, 2.5, 3)}

    def compute_derivative(t: float, x: Array, u: Array) -> Array:
        """Add 20% of mass, slower motors, and drag in a wind that starts at 5 s."""
        derivative = update_quadrotor(t, x, u, {"mass": 1.8, "lag": 0.05})
        derivative[3:6] += 0.1 * (np.array([0, 3 * (t >= 5), 0]) - x[3:6])
        return derivative

    times = QUADROTOR_DT * np.arange(4400)
    references = make_helix(times)[:4200]  # Finite differences are inaccurate at the end.
    rows = [["quadrotor", "hover error (mm)", "helix error (mm)", "jitter (N)"]]
    for name, step in steps.items():
        states, inputs = simulate_loop(
            step,
            compute_derivative,
            x0=HOVER_STATE,
            dt=QUADROTOR_DT,
            references=references,
            measured=MEASURED,
            noise=SENSOR_NOISE,
        )
        errors = 1e3 * np.linalg.norm(states[:, :3] - references[:, 0, :3], axis=1)
        hover, helix = slice(1000, 2000), slice(2000, None)
        metrics = (
            *(np.sqrt(np.mean(errors[part] ** 2)) for part in (hover, helix)),
            measure_jitter(inputs[hover]),
        )
        rows.append([name, *(f"{value:.3g}" for value in metrics)])
    return format_text_table(rows)


if __name__ == "__main__":
    comparisons = {"pmsm": compare_on_pmsm, "quadrotor": compare_on_quadrotor}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", choices=comparisons)
    for plant_name in parser.parse_args().plants or comparisons:
        print(comparisons[plant_name](), end="\n\n")
