"""Build the linear and nonlinear model records from a validated system, its actuators and its timing."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arguments import copy_read_only, parse_number, parse_positive_number
from ..errors import DesignError
from ..type_aliases import Array
from .model import LinearModel, NonlinearModel, OperatingValues
from .sampling.dead_time import DelayedFunctions, DelayRegister, build_delayed_matrices, validate_dead_time
from .sampling.downsampling import compute_period_ratio
from .scaling.roundoff import remove_roundoff
from .scaling.scaled_plant import compute_minimal_realisation, scale_plant
from .structure.conserved_quantities import find_dependent_states
from .validation.lti_conversion import Matrices
from .validation.operating_point import SystemFunction
from .validation.system_functions import SystemFunctions
from .validation.validated_system import ValidatedSystem


class PlantTiming(NamedTuple):
    """The sampling period, dead times and time unit of a plant."""

    dt: float  # The sampling period of the final model.
    base_period: (
        float  # The unit of `dead_time`: dt, or the period of a discrete system if dt is a multiple of it.
    )
    is_discrete: bool  # Whether the user's system is discrete.
    has_unspecified_period: bool
    dead_time: Array | None  # In samples; None if the system needs neither discretisation nor a delay.
    time_unit: str


def validate_timing(source: ValidatedSystem, dead_time: object, dt: object, time_unit: str) -> PlantTiming:
    """Validate `dead_time` and `dt` against the system's own timebase."""
    system_dt = source.sys.dt
    if system_dt is None and source.state_labels:
        raise DesignError(
            "the plant has dt=None, so its timebase is ambiguous; specify dt=0 for a continuous system, or "
            "the sampling period for a discrete one"
        )
    if dt is not None:
        period = parse_positive_number(dt, "dt")
    elif dead_time is not None and (system_dt is True or not system_dt):
        raise DesignError(
            "dead_time requires a sampling period, but dt is None; specify Plant(sys, dead_time=..., dt=...)"
        )
    else:
        period = 1.0 if system_dt is True else parse_number(system_dt or 0, "the plant's dt")
    base_period, delay_samples = period, None
    if system_dt and system_dt is not True and compute_period_ratio(period, system_dt) > 1:
        base_period = parse_number(system_dt, "the plant's dt")
    if dead_time is not None or (period and not system_dt):
        delay_samples = validate_dead_time(
            0 if dead_time is None else dead_time, source.output_labels, source.input_labels, base_period
        )
        if system_dt and (delay_samples % 1).any():
            raise DesignError(
                f"dead_time={dead_time!r:.60} is not a whole multiple of the discrete plant's period "
                f"{base_period:g}; round dead_time to whole samples, or pass the continuous model"
            )
        if len(delay_samples) > 1 and source.functions is not None:
            raise DesignError(
                f"dead_time has shape {delay_samples.shape}, but a nonlinear plant has no transfer matrix; "
                "specify one dead_time for each input"
            )
    if not source.state_labels and (delay_samples is None or not delay_samples.any()):
        raise DesignError(
            "the plant has 0 states and no dead_time, so it is a static gain; pass a model with at least "
            "one state"
        )
    return PlantTiming(
        period, base_period, bool(system_dt), system_dt is True and dt is None, delay_samples, time_unit
    )


def build_linear_model(
    source: ValidatedSystem, actuators: list[int], timing: PlantTiming, matrices: Matrices | None = None
) -> LinearModel:
    """Return the linear model, with dead time realised as additional states.

    ``matrices`` replaces the linearisation at the operating point by one at another equilibrium.
    """
    A, B, C, D = matrices or source.matrices
    register, physical_state_count = None, len(A)
    dependent_states: tuple[int, ...] = ()
    if timing.dead_time is None or len(timing.dead_time) == 1:  # A per-output realisation is minimal.
        system_dt = float(source.sys.dt or 0)
        with np.errstate(all="ignore"):  # `scale_plant` reports entries that overflow.
            dependent_states = find_dependent_states(*remove_roundoff(A, B, C, D, system_dt)[:2], system_dt)
    if timing.dead_time is not None:
        blocks = [((A, B, C, D), timing.dead_time[0])]
        if len(timing.dead_time) > 1:
            blocks = _split_by_output(
                (A, B, C, D), timing.dead_time, timing.base_period if timing.is_discrete else 0.0
            )
        physical_state_count = sum(len(block[0]) for block, _ in blocks)
        register = DelayRegister(timing.dead_time, physical_state_count, timing.base_period)
        A, B, C, D = build_delayed_matrices(blocks, register, timing.base_period, timing.is_discrete)
    disturbance_indices = _list_disturbance_indices(source, actuators)
    model = LinearModel(
        A=copy_read_only(A),
        B=copy_read_only(B[:, actuators]),
        C=copy_read_only(C),
        D=copy_read_only(D[:, actuators]),
        disturbance_matrices=(
            copy_read_only(B[:, disturbance_indices]),
            copy_read_only(D[:, disturbance_indices]),
        )
        if disturbance_indices
        else None,
        dependent_states=dependent_states,
        is_linearised=source.functions is not None,
        **_collect_model_fields(source, actuators, timing, register, physical_state_count),
    )
    if timing.dead_time is not None and len(timing.dead_time) > 1:
        model = _merge_duplicate_modes(model)
    return model.with_downsampling(timing.dt)


def _split_by_output(system: Matrices, delay_samples: Array, dt: float) -> list[tuple[Matrices, Array]]:
    """Return one minimal system and its input delays per output, since each output has its own delays."""
    A, B, C, D = system
    blocks = []
    for row, delays in enumerate(delay_samples):
        output_selector = np.eye(len(C))[:, [row]]
        A_row, B_row, C_row = compute_minimal_realisation(A, B, C[[row]], D[[row]], dt)
        blocks.append(((A_row, B_row, output_selector @ C_row, output_selector @ D[[row]]), delays))
    return blocks


def _merge_duplicate_modes(model: LinearModel) -> LinearModel:
    """Return a minimal realisation if the per-output realisation duplicates a mode that does not decay."""
    B, D, m = np.hstack([model.B, model.E]), np.hstack([model.D, model.F]), model.B.shape[1]
    scaled = scale_plant(replace(model, B=B, D=D))
    if not scaled.format_unstable_poles(scaled.decomposition.hidden):
        return model
    A, B, C = compute_minimal_realisation(model.A, B, model.C, D, model.dt)
    return replace(
        model,
        A=A,
        B=B[:, :m],
        C=C,
        disturbance_matrices=None if model.disturbance_matrices is None else (B[:, m:], model.F),
        state_labels=tuple(f"x[{index}]" for index in range(len(A))),
        point=model.point and model.point._replace(x=np.zeros(len(A))),
        delay_state_count=0,
    )


def build_nonlinear_model(
    source: ValidatedSystem, functions: SystemFunctions, actuators: list[int], timing: PlantTiming
) -> NonlinearModel:
    update: SystemFunction = functions.update
    output: SystemFunction = functions.output
    register = None
    if timing.dead_time is not None:
        register = DelayRegister(timing.dead_time, len(source.state_labels), timing.base_period)
        delayed = DelayedFunctions(
            update, output, timing.dead_time[0], register, timing.base_period, timing.is_discrete
        )
        update, output = delayed.update, delayed.output
    fields = _collect_model_fields(source, actuators, timing, register, len(source.state_labels))
    x = fields["point"].x if source.point else np.zeros(len(fields["state_labels"]))
    return NonlinearModel(
        update=update,
        output=output,
        actuators=actuators,
        disturbance_indices=_list_disturbance_indices(source, actuators) or actuators,
        operating_input=source.origin.u,
        feedthrough=_detect_feedthrough(output, x, source.origin.u, len(source.output_labels))[:, actuators],
        **fields,
    ).with_downsampling(timing.dt)


def _detect_feedthrough(output: SystemFunction, x: Array, u: Array, output_count: int) -> Array:
    """Return a boolean matrix of direct feedthrough from each input (column) to each output (row).

    The output function is probed at `x` and at a nearby state, at three scales to allow for any units.
    """
    has_feedthrough = np.zeros((output_count, len(u)), bool)
    for scale in (1.0, 1e-9, 1e9):
        for state in (x, x + 0.1 * (abs(x) + scale) * np.cos(1 + np.arange(len(x)))):
            # The model may raise far from its operating point.
            with np.errstate(all="ignore"), suppress(Exception):
                perturbed_outputs = [
                    output(0.0, state.copy(), u + step) for step in np.diag(0.1 * (abs(u) + scale))
                ]
                has_feedthrough |= abs(perturbed_outputs - output(0.0, state.copy(), u.copy())).T > 0
    return has_feedthrough


def _list_disturbance_indices(source: ValidatedSystem, actuators: list[int]) -> list[int]:
    return [index for index in range(len(source.input_labels)) if index not in actuators]


def _collect_model_fields(
    source: ValidatedSystem,
    actuators: list[int],
    timing: PlantTiming,
    register: DelayRegister | None,
    physical_state_count: int,
) -> dict[str, Any]:
    """Return the constructor arguments that all subclasses of `Model` share."""
    (x, u, y), states = source.origin, source.state_labels
    if timing.dead_time is not None and len(timing.dead_time) > 1:
        # The per-output realisation has new state coordinates.
        x, states = (
            np.zeros(physical_state_count),
            tuple(f"x[{index}]" for index in range(physical_state_count)),
        )
    if register is not None:
        x, states = (
            np.r_[x, np.repeat(u, register.lengths)],
            states + register.list_labels(source.input_labels),
        )
    return {
        "dt": timing.base_period,
        "input_labels": tuple(source.input_labels[index] for index in actuators),
        "output_labels": source.output_labels,
        "state_labels": states,
        "name": source.sys.name,
        "disturbance_labels": tuple(
            source.input_labels[index] for index in _list_disturbance_indices(source, actuators)
        ),
        "disturbance_point": tuple(u[_list_disturbance_indices(source, actuators)].tolist()),
        "point": None if source.point is None else OperatingValues(x, u[actuators], y),
        "has_unspecified_period": timing.has_unspecified_period,
        "time_unit": timing.time_unit,
        "is_discretised": timing.dead_time is not None and not timing.is_discrete,
        "delay_state_count": len(states) - physical_state_count,
    }
