"""Initialise a law on a reference trajectory that the plant is already tracking.

The derivatives of r are not sufficient, since a trajectory may also begin at this sample with the plant in
equilibrium. The initial motion is therefore those derivatives times the fraction that y and u confirm. The
initial state is the superposition of the loop's state under that motion and the equilibrium state for the
remainder of y and u.

Without a speed sensor, one sample may not reveal the motion: a mass needs no input to keep its speed. The
speed of r is then withheld for one sample, and the state is corrected if the change of y confirms it.
"""

from dataclasses import dataclass, replace
from math import factorial
from typing import NamedTuple

import numpy as np

from ...plant.scaling.units import Units
from ...type_aliases import Array
from ..augmentation import LawAugmentation
from ..box_saturation import create_unbounded_box
from ..element import Element, Region, Stage
from ..law import Initialization, Law
from ..loop import PortGains, SampledPlant, close_loop
from .initialization import solve_fixed_point

MAX_MOTION_FRACTION = 2.0  # The upper bound on the estimated fraction of the trajectory's motion.
# Without a speed sensor, y and u confirm the motion up to this relative residual, and reject it at twice
# this.
FIT_TOLERANCE = 0.25
FIT_WEIGHT = 1e-4  # The weight of that fit, relative to 1 for a measured speed.
MIN_SPEED_SENSITIVITY = 0.5  # The sensors measure a speed if its estimate is at least this fraction of it.
SQUARED_ROUNDOFF = 1e-13  # The round-off level of a squared scaled signal.


@dataclass(frozen=True, eq=False)
class MotionEstimate(Element):
    """Scale the derivatives of r in ``[derivatives; speeds; signals]`` by the fraction that is confirmed.

    The speeds and the signals each occur twice: as observed, and as expected on the trajectory. Measured
    speeds give the fraction directly. An input disturbance resembles a motion in the signals, so they count
    only if they fit.
    """

    time_scales: Array  # The power of the mean response time that converts each derivative to a distance.
    derivative_count: int
    speed_count: int
    signal_count: int

    C_FUNCTION = "apply_motion_estimate"
    # The C function takes these constants as parameters.
    fit_weight = FIT_WEIGHT
    roundoff = SQUARED_ROUNDOFF
    fit_tolerance = FIT_TOLERANCE
    max_fraction = MAX_MOTION_FRACTION

    def apply(self, argument: Array, out: Array) -> None:
        derivatives, speeds, signals = np.split(
            argument, [self.derivative_count, self.derivative_count + 2 * self.speed_count]
        )
        speed, expected_speed = np.split(speeds, 2)
        signal, expected_signal = np.split(signals, 2)
        magnitude = ((self.time_scales * derivatives) ** 2).sum()
        expected = expected_signal @ expected_signal
        fit = 0.0
        if expected > 0:
            residual = np.sqrt(
                (((signal - expected_signal) ** 2).sum() + SQUARED_ROUNDOFF * magnitude) / expected
            )
            fit = np.clip(2 - residual / FIT_TOLERANCE, 0, 1)
        correlation = FIT_WEIGHT * magnitude * fit + speed @ expected_speed
        weight = FIT_WEIGHT * magnitude + expected_speed @ expected_speed
        out[:] = (
            min(correlation / weight, MAX_MOTION_FRACTION) if weight > 0 and correlation > 0 else 0
        ) * derivatives

    def get_linearised_gain(self, region: Region) -> float:
        return 0.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        return np.zeros((self.derivative_count, size))


class TrajectorySteadyState(NamedTuple):
    """The loop's steady state on a polynomial trajectory, as gains on r and its derivatives.

    Those are in scaled outputs and powers of the model's mean response time. y and u are in the user's units.
    """

    state: Array
    y: Array
    u: Array  # The input during the previous sample.


class UnmeasuredSpeed(NamedTuple):
    """The gains from a scaled speed to y and u, one sample after the plant has passed a position."""

    y: Array
    u: Array


def with_trajectory_initialization(
    law: Law, plant: SampledPlant, units: Units, response_time: float, feedthrough: bool
) -> tuple[Law, UnmeasuredSpeed | None]:
    """Extend the initialisation of a linear law. `response_time` is the model's mean, in samples.

    The second result is the argument of `with_speed_confirmation`, or None if the first y reveals the speeds.

    The signal "initial_derivatives" holds derivatives of scaled outputs, in the user's time unit. It is zero
    after initialisation.
    """
    tracked_count, order = len(law.track), law.constraint_options.reference_order
    # The acceleration is always needed, to identify the speed sensors.
    steady_state = _solve_trajectory_steady_state(plant, law, units, response_time, max(order, 2))
    speeds = units.unscale_output_columns(
        _build_speed_estimator(
            *np.split(units.scale_output_rows(steady_state.y)[:, : 3 * tracked_count], 3, axis=1)
        )
    )
    time_scales = np.repeat((response_time * law.dt) ** np.arange(1.0, order + 1), tracked_count)
    state, on_y, on_u = (
        gain[:, tracked_count : tracked_count * (order + 1)] * time_scales for gain in steady_state
    )

    augmentation = LawAugmentation(law, before={"initial_derivatives": tracked_count * order})
    motion = augmentation.new["initial_derivatives"]
    law = augmentation.build_law(
        stages={
            "initial_derivatives": Stage(0 * motion, create_unbounded_box(len(motion)), is_constraint=True)
        }
    )
    y, u = law.get_signal("y"), law.get_signal("command")

    # The observed and expected deviations of y and u from the equilibrium at this position.
    derivatives = units.scale_output_rows(law.get_signal("r"), law.track * (order + 1))[tracked_count:]
    position = units.scale_output_rows(y)[list(law.track)]
    observed_y = y - steady_state.y[:, :tracked_count] @ position
    observed_u = u - steady_state.u[:, :tracked_count] @ position
    expected_y, expected_u = on_y @ derivatives, on_u @ derivatives
    evidence = [speeds @ observed_y, speeds @ expected_y]
    evidence += [
        units.scale_output_rows(observed_y),
        units.scale_input_rows(observed_u),
        units.scale_output_rows(expected_y),
        units.scale_input_rows(expected_u),
    ]
    element = MotionEstimate(time_scales, len(motion), tracked_count, len(y) + len(u))
    stages = (
        *law.initialization.stages,
        (
            Stage(np.vstack([derivatives, *evidence]), element, is_constraint=True),
            law.layout["initial_derivatives"],
        ),
        (law.stages[-1].with_rows(u + on_u @ motion), law.layout["command"]),  # A known u overrides this.
    )

    from_measurement, at_equilibrium = (
        rows + (state - rows @ (y.T @ on_y + u.T @ on_u)) @ motion
        for rows in (law.initialization.from_measurement, law.initialization.at_equilibrium)
    )
    if feedthrough:  # With feedthrough, the first inputs affect the first y, so they cannot depend on it.
        from_measurement[law.layout["queue"]] = 0
    law = replace(law, initialization=Initialization(from_measurement, at_equilibrium, stages))

    speed = slice(tracked_count)
    if len(y) >= len(plant.Phi) or np.diag(speeds @ on_y[:, speed]).min() > MIN_SPEED_SENSITIVITY:
        return law, None
    return law, UnmeasuredSpeed(
        on_y[:, speed] + law.dt * steady_state.y[:, speed], on_u[:, speed] + law.dt * steady_state.u[:, speed]
    )


def with_speed_confirmation(law: Law, unmeasured: UnmeasuredSpeed, units: Units) -> Law:
    """Return `law` with the correction of its state at the second sample. All speeds are scaled."""
    count, track = len(law.track), list(law.track)
    states = dict.fromkeys(("withheld_speed", "expected_speed", "expected_position"), count)
    augmentation = LawAugmentation(law, states, before={"confirmed_speed": count})
    withheld, expected, expected_position, confirmed = augmentation.new.values()
    r = augmentation.get_signal("r")
    position = units.scale_output_rows(augmentation.get_signal("y"))[track]
    speed = units.scale_output_rows(r[count : 2 * count], law.track)
    r[count : 2 * count] -= units.outputs[track, None] * withheld
    augmentation.substitute_signal("r", r, at_start=False)

    rows, layout = law.initialization.at_equilibrium, law.layout
    correction = (
        rows[:, layout["initial_derivatives"]][:, :count]
        + rows[:, layout["y"]] @ unmeasured.y
        + rows[:, layout["command"]] @ unmeasured.u
    )
    correction[layout.get("last", slice(0))] = 0  # The rate limit needs the command that was really given.
    augmentation.substitute_signal("w", augmentation.get_signal("w") + correction[layout["w"]] @ confirmed)

    argument = np.vstack([expected, (position - expected_position) / law.dt, expected])
    element = MotionEstimate(np.ones(count), count, 0, count)
    return augmentation.build_law(
        update={
            "withheld_speed": 0 * withheld,
            "expected_speed": withheld,
            "expected_position": position + law.dt * (speed - withheld),
        },
        initial={"withheld_speed": speed - augmentation.get_signal("initial_derivatives")[:count]},
        stages={"confirmed_speed": Stage(argument, element, is_constraint=True)},
    )


def _solve_trajectory_steady_state(
    plant: SampledPlant, law: Law, units: Units, response_time: float, order: int
) -> TrajectorySteadyState:
    """Solve ``X T = A X + B`` for the loop's state, where T is the Taylor step of ``[r; r'; ...]``."""
    tracked_count, powers = len(law.track), np.arange(order + 1.0)
    scale = np.outer((response_time * law.dt) ** -powers, units.outputs[list(law.track)]).ravel()
    loop = close_loop(plant, law, trajectory=PortGains(to_r=np.eye(law.reference_count, len(scale)) * scale))
    A, B, C, D = loop.to_state_space(np.vstack([loop.y, loop.u]), law.regions[0])
    taylor = sum(np.eye(order + 1, k=j) / (response_time**j * factorial(j)) for j in range(order + 1))
    T, X = np.kron(taylor, np.eye(tracked_count)), np.zeros(B.shape)
    # T is triangular, so the derivatives are solved in sequence.
    for offset in range(0, len(scale), tracked_count):
        columns = slice(offset, offset + tracked_count)
        X[:, columns] = solve_fixed_point(A, B[:, columns] - X @ T[:, columns])
    y, u = np.split(C @ X + D, [law.measurement_count])
    return TrajectorySteadyState(X[loop.plant_state_count :], y, u @ np.linalg.inv(T))


def _build_speed_estimator(position_gain: Array, speed_gain: Array, acceleration_gain: Array) -> Array:
    """Return the gain from the scaled y to least-squares speeds, using sensors that are zero at equilibrium.

    A sensor that also measures acceleration, such as a motor current, responds to disturbances and has a low
    weight.
    """
    gains = np.hstack([speed_gain, 10 * acceleration_gain])
    norms = np.linalg.norm(gains, axis=1)
    usable = (norms > 1e-9) & (np.linalg.norm(position_gain, axis=1) < 1e-6 * norms)
    weights = np.diag(usable / np.maximum(norms, 1e-9))
    gains = weights @ gains
    return (weights @ speed_gain).T @ np.linalg.solve(gains @ gains.T + 1e-4 * np.eye(len(gains)), weights)
