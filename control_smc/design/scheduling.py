"""`scheduled_controller`: validate that local controllers can be interpolated and are close enough."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, pairwise

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments import is_vector, parse_array, parse_indices
from ..blas_threads import limit_blas_threads
from ..blocks.block import LawBlock, get_block_record
from ..blocks.deployment import Deployment, build_deployment
from ..blocks.scheduled import ScheduledController
from ..blocks.wiring import connect_controller
from ..errors import DesignError, warn
from ..law.assembly.schedule_interpolation import LawSchedule, LocalLaw
from ..law.constraints.setpoint_limits import remove_setpoint_limits
from ..law.inversion.law import InvertingLaw
from ..law.loop import close_loop
from ..law.norm_saturation import Ball
from ..numerics.balance import balance_matrix
from ..numerics.frequency import FrequencySweep
from ..plant.model import LinearModel
from ..progress import show_progress
from ..type_aliases import Array

MAX_POINTS = 100
MAX_POINT_MAGNITUDE = 1e150  # No sum, product or quotient of two such points overflows.
# The relative sensitivity change from a point to the adjacent midpoint; about a threefold loop gain.
MAX_SENSITIVITY_CHANGE = 0.7


@limit_blas_threads()
@show_progress("building the schedule")
def scheduled_controller(
    controllers: Sequence[ct.NonlinearIOSystem],
    points: ArrayLike,
    *,
    by: int | str | None = None,
    name: str | None = None,
) -> ScheduledController:
    """One controller for a whole operating range, from designs at several points of it.

    All of them run at every sample, and receive the applied input. That input is interpolated
    between those of the two nearest points; beyond the points the nearest design holds.

    Parameters
    ----------
    controllers : sequence
        Up to 100 of ours or baselines, with the same period, signals, limits and delay. They may differ in
        kind, order and operating point.
    points : array_like
        The value of the scheduling variable for each controller, in any order.
    by : int or str, optional
        The measured output that schedules. Without it the block has one more input, ``schedule``, and the
        stepper and the simulations take ``schedule=...``.
    name : str, optional

    Returns
    -------
    ScheduledController

    Raises
    ------
    DesignError
        If a point is repeated or too large, the controllers come as a set, or the controllers do not match.

    Warns
    -----
    DesignWarning
        If two neighbours are too far apart, with where to add a point. That check freezes the scheduling
        value, so it proves nothing about fast changes: simulate them.

    See Also
    --------
    ScheduledController, sliding_mode_controller, analyze

    Examples
    --------
    >>> import control as ct, control_smc as smc
    >>> gains = [1, 2, 4]
    >>> surfaces = [smc.output_sliding_surface(ct.ss(-1, k, 1, 0), track=[0], settling_time=2) for k in gains]
    >>> smc.scheduled_controller([smc.sliding_mode_controller(s, 0.02) for s in surfaces], gains).input_labels
    ['y[0]', 'r[0]', 'schedule']
    """
    blocks, values = _sort_by_point(controllers, points)
    deployments = [build_deployment(block) for block in blocks]
    most_output_indices = [
        index
        for index, item in enumerate(deployments)
        if len(item.measurement_labels) == max(len(other.measurement_labels) for other in deployments)
    ]
    base = most_output_indices[len(most_output_indices) // 2]
    measured = deployments[base].measurement_labels
    for value, deployment in zip(values, deployments, strict=True):
        _check_compatible(deployment, deployments[base], value, values[base])

    index = None
    if by is not None:
        if not isinstance(by, str) and np.ndim(by):
            raise DesignError(f"by is {by!r:.40}; pass the label or index of one output")
        (index,) = parse_indices(measured, by, "by", "output")
        if index in deployments[base].law.constraint_options.wrap:
            raise DesignError(
                f"{measured[index]!r} wraps, so it has no first and last point; omit by, and pass a "
                "function of that angle as the schedule signal"
            )
    _check_spacing(values, 0.0 if index is None else deployments[base].law.origin[index])
    plants = [
        get_block_record(block).linear_model if isinstance(block, LawBlock) else None for block in blocks
    ]
    if len(units := sorted({plant.time_unit for plant in plants if plant is not None})) > 1:
        warn(
            f"the controllers' plants differ in time_unit, {units}, but they will all run at one period; "
            "express every model in the same unit of time, and name it in each Plant"
        )
    feedthrough = any(plant is not None and plant.D.any() for plant in plants)
    laws = [
        LocalLaw(
            remove_setpoint_limits(item.law), [measured.index(label) for label in item.measurement_labels]
        )
        for item in deployments
    ]
    controller = ScheduledController(
        blocks, LawSchedule(laws, values, index, base, feedthrough), measured, name
    )
    _warn_about_spacing(controller, plants)
    return controller


def _sort_by_point(controllers: object, points: object) -> tuple[list[ct.NonlinearIOSystem], Array]:
    if not isinstance(controllers, Iterable) or isinstance(controllers, str | Mapping):
        raise DesignError("controllers must be a list, with one controller for each point")
    if isinstance(controllers, set | frozenset) or isinstance(points, set | frozenset):
        raise DesignError("a set has no order in which to pair controllers with points; pass two lists")
    blocks = list(islice(controllers, MAX_POINTS + 1))
    if not 2 <= len(blocks) <= MAX_POINTS:
        count_text = len(blocks) if len(blocks) < 2 else "more"
        raise DesignError(f"a schedule takes from 2 to {MAX_POINTS} controllers, not {count_text}")
    values = parse_array(points, "points", kinds="iuf")
    if not is_vector(values) or values.size != len(blocks):
        raise DesignError(
            f"points has shape {values.shape}; pass one value of one variable for each of the {len(blocks)} "
            "controllers"
        )
    if any(isinstance(block, ScheduledController) for block in blocks):
        raise DesignError("one of the controllers is scheduled already; pass its local controllers instead")
    if any(
        isinstance(block, LawBlock) and isinstance(get_block_record(block).law, InvertingLaw)
        for block in blocks
    ):
        raise DesignError(
            "a controller of kind='nonlinear' covers its whole range already, and its governor is not "
            "valid for an interpolated input; use it alone"
        )
    order = np.argsort(values.ravel())
    values = values.ravel()[order]
    if abs(values).max() > MAX_POINT_MAGNITUDE:
        raise DesignError(
            f"points reaches {abs(values).max():g}, which is too large to interpolate; pass the values at "
            "which the controllers were designed. Beyond the first and the last, the nearest design holds"
        )
    if (repeated := values[1:][np.diff(values) <= 1e-12 * abs(values[1:])]).size:
        raise DesignError(f"points holds {repeated[0]:g} twice; pass a distinct point for each controller")
    return [blocks[index] for index in order], values


def _check_spacing(points: Array, origin: float) -> None:
    """Reject points that coincide once the law stores them as deviations from ``origin``."""
    is_coincident = np.diff(points - origin) <= max(1e-12 * abs(origin), 1 / MAX_POINT_MAGNITUDE)
    if is_coincident.any():
        first = int(is_coincident.argmax())
        context = f" beside the operating value {origin:g}" if origin else ""
        raise DesignError(
            f"the points {points[first]:g} and {points[first + 1]:g} are too close to tell apart{context}; "
            "give the values at which the controllers were designed, in the unit of the scheduling variable"
        )


def _get_shared_options(deployment: Deployment) -> dict[str, object]:
    """Return, by name, the options that all local controllers must share."""
    law, constraint_options, labels = (
        deployment.law,
        deployment.law.constraint_options,
        deployment.measurement_labels,
    )
    bounds = "none"
    if isinstance(law.limit_element, Ball):
        bounds = f"a length of {law.limit_element.radius[0]:.9g}"
    elif law.is_limited:
        # Bounds are stored as deviations, so an absolute 0 comes back with the rounding of the other.
        ends = np.array(law.limit_element.get_output_bounds()) + law.equilibrium_input
        ends[abs(ends) < 1e-12 * abs(law.equilibrium_input)] = 0
        bounds = " to ".join(str([float(f"{value:.9g}") for value in side]) for side in ends)
    return {
        "dt": f"{law.dt:.7g}",
        "inputs": deployment.actuator_labels,
        "tracked outputs": [labels[index] for index in law.track],
        "limits": bounds,
        "delay": law.delay,
        "rate_limit": constraint_options.rate_limit,
        "output_limits": {labels[index]: pair for index, pair in constraint_options.output_limits.items()},
        "wrap": {labels[index]: period for index, period in constraint_options.wrap.items()},
        "reference_order": constraint_options.reference_order,
        "preview": float(f"{constraint_options.preview:.7g}"),
        "feedforward": list(constraint_options.feedforward.values()),
    }


def _check_compatible(deployment: Deployment, base: Deployment, point: float, base_point: float) -> None:
    actual, expected = _get_shared_options(deployment), _get_shared_options(base)
    if (
        not set(deployment.measurement_labels) <= set(base.measurement_labels)
        or deployment.law.reads_state != base.law.reads_state
    ):
        actual, expected = (
            {"measurements": deployment.measurement_labels},
            {"measurements": base.measurement_labels},
        )
        actual["measurements"] = f"{deployment.measurement_labels}{' (states)' * deployment.law.reads_state}"
    for name, value in actual.items():
        if value != expected[name]:
            raise DesignError(
                f"the controllers differ in {name}: {value} at the point {point:g}, and {expected[name]} at "
                f"{base_point:g}; design them all with the same {name}"
                + (" time, passed as a number instead of True" if name == "preview" else "")
            )


def _warn_about_spacing(controller: ScheduledController, plants: Sequence[LinearModel | None]) -> None:
    """Warn unless the controller at each midpoint suits the plants at both adjacent points."""
    notes = []
    for (low, lower), (high, upper) in pairwise(zip(controller.points, plants, strict=True)):
        ends = [(point, plant) for point, plant in ((low, lower), (high, upper)) if plant is not None]
        midpoint_controller = controller.frozen((low + high) / 2)
        change = max(
            (
                _compute_sensitivity_change(plant, controller.frozen(point), midpoint_controller)
                for point, plant in ends
            ),
            default=0,
        )
        if not ends:
            notes.append(f"from {low:g} to {high:g} nothing is checked, since neither design has a model")
        elif change > MAX_SENSITIVITY_CHANGE:
            effect = "is unstable on one of their plants" if np.isinf(change) else "acts very differently"
            notes.append(
                f"the points {low:g} and {high:g} are too far apart: halfway the frozen loop {effect}, so "
                f"add a point at {(low + high) / 2:.4g}"
            )
    if notes:
        warn(f"{'; '.join(notes)}. analyze on an UncertainPlant shows the whole range")


def _compute_sensitivity_change(
    plant: LinearModel, local_controller: LawBlock, interpolated_controller: LawBlock
) -> float:
    """Return the relative peak change in the input sensitivity; infinite if either loop is unstable."""
    sweeps = []
    for block in (local_controller, interpolated_controller):
        sampled, law = connect_controller(plant, block).sample_plant(plant), get_block_record(block).law
        loop = close_loop(sampled, law, "input")
        sweeps.append(
            FrequencySweep(*loop.to_state_space(loop.u, law.regions[0]), np.linalg.eigvals(sampled.Phi))
        )
        if abs(sweeps[-1].poles).max() >= 1:
            return np.inf

    def compute_peak_norm(values: Array) -> float:
        return float(np.linalg.norm([balance_matrix(item)[0] for item in abs(values)], 2, axis=(1, 2)).max())

    first, second = sweeps
    values = first.values[::4]
    return compute_peak_norm(
        np.array([second.evaluate_angle(angle) for angle in first.angles[::4]]) - values
    ) / compute_peak_norm(values + np.eye(plant.B.shape[1]))
