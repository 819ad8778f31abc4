"""Match a controller's signals to a plant's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import control as ct
import numpy as np

from ..arguments import parse_array, parse_positive_number
from ..errors import DesignError, warn
from ..formatting import format_count
from ..law.constraint_options import ConstraintOptions
from ..law.law import Law, build_linear_law
from ..law.limits import Limit
from ..law.loop import SampledPlant
from ..numerics.delta_operator import is_same_period
from ..plant.description import SystemLike
from ..plant.model import AnyModel, LinearModel, build_state_space
from ..plant.sampling.downsampling import compute_period_ratio
from ..plant.validation.lti_conversion import convert_scipy_system, extract_matrices
from ..type_aliases import Array
from .block import LawBlock, get_block_record, to_port_labels
from .labels import count_reference_inputs
from .state_feedback import StateFeedback, convert_gain_matrix, is_gain_matrix

type ControllerLike = SystemLike | Array  # An array is the gain K of ``u = -K x``.


@dataclass(frozen=True, eq=False)
class Wiring:
    """A controller and its connections to a plant. `law` is None for a user-supplied nonlinear block."""

    block: ct.NonlinearIOSystem
    law: Law | None
    dt: float
    reads_state: bool
    measurement_indices: list[int]  # Indices of the plant's outputs or states, in the controller's order.
    actuator_indices: list[int]  # Indices of the plant's inputs, in the controller's order.
    reference_count: int  # The number of the controller's inputs that follow y.
    # The indices of the measured disturbance inputs. They are None if the plant has no such inputs.
    feedforward_indices: tuple[int | None, ...] = ()

    @property
    def tracked_indices(self) -> tuple[int, ...]:
        return tuple(self.measurement_indices[index] for index in self.law.track) if self.law else ()

    @property
    def is_scheduled(self) -> bool:
        """Whether the controller's last input is a scheduling value."""
        return self.law is not None and bool(self.law.get_size("schedule"))

    @property
    def reference_order(self) -> int:
        if self.law is not None and self.law.track:
            return self.law.constraint_options.reference_order
        if self.block is None or not self.reference_count:
            return 0
        return max(
            sum(label.endswith("r[0]") for label in self.block.input_labels[-self.reference_count :]) - 1, 0
        )

    @property
    def tracked_count(self) -> int:
        return (self.reference_count - len(self.feedforward_indices) - self.is_scheduled) // (
            self.reference_order + 1
        )

    @property
    def limits(self) -> Limit | None:
        """The input limits, in the order of the plant's inputs."""
        if self.law is None or self.law.limits is None:
            return None
        return self.law.limits.permute_inputs(np.argsort(self.actuator_indices))

    def select_measurements(self, of_outputs: Array, of_states: Array) -> Array:
        """Return the rows of the outputs or states that the controller reads."""
        return (of_states if self.reads_state else of_outputs)[self.measurement_indices]

    def sample_plant(self, plant: LinearModel) -> SampledPlant:
        """Return the sampled plant, with its signals in the controller's order."""
        Phi, Gamma = plant.discretise_matrices(self.dt)
        C, D = (
            self.select_measurements(plant.C, np.eye(len(Phi))),
            self.select_measurements(plant.D, 0 * plant.B),
        )
        return SampledPlant(Phi, Gamma[:, self.actuator_indices], C, D[:, self.actuator_indices])


def connect_controller(plant: AnyModel, controller: ControllerLike, timepts: object = None) -> Wiring:
    """Connect by label where the controller's labels are the plant's, and otherwise by position.

    A gain matrix has no sampling period, so it may take one from `timepts`.
    """
    if is_gain_matrix(controller):
        controller = convert_gain_matrix(plant, controller, timepts)
    block = convert_scipy_system(controller, "the controller")
    if isinstance(block, ct.TransferFunction):
        labels = {"inputs": block.input_labels, "outputs": block.output_labels}
        block = build_state_space(*extract_matrices(block, "the controller"), block.dt, **labels)
    if isinstance(block, LawBlock):
        block = block.adapt_to_plant(plant)
    if not isinstance(block, ct.NonlinearIOSystem):
        raise DesignError(
            f"the controller must be a discrete python-control system, not {type(block).__name__}; create "
            "one with sliding_mode_controller, lqr_baseline, classical_baseline, control.ss or "
            "control.nlsys, or pass the matrix K alone from K, S, E = control.lqr(...)"
        )
    dt = _get_common_period(plant, block.dt)
    if not block.ninputs or block.noutputs != len(plant.input_labels):
        raise DesignError(
            f"the controller has {block.ninputs} inputs and {block.noutputs} outputs; it must read the plant "
            f"and drive its {format_count(len(plant.input_labels), 'input')}. "
            "Plant(sys, inputs=[...]) selects the actuators"
        )

    labels = block.input_labels
    feeds: tuple[int | None, ...]
    requires_state: bool | None  # It is None if the labels must decide.
    if isinstance(block, LawBlock):
        law = get_block_record(block).law
        references, requires_state = law.reference_count, law.reads_state
        feeds = _match_disturbances(plant, law.constraint_options.feedforward)
    else:
        # An unlabelled block's u[1] is not the plant's, so this needs a block that names what it measures.
        readable = {*plant.output_labels, *to_port_labels(plant.state_labels)}
        disturbance_labels = set(plant.disturbance_labels) - readable if labels[0] in readable else set()
        fed_disturbances = list(takewhile(disturbance_labels.__contains__, reversed(labels[1:])))[::-1]
        feeds, references = (
            tuple(map(plant.disturbance_labels.index, fed_disturbances)),
            len(fed_disturbances),
        )
        if "r[0]" not in {*plant.output_labels, *plant.state_labels}:
            references += count_reference_inputs(labels[: len(labels) - len(fed_disturbances)])
        requires_state = True if isinstance(block, StateFeedback) else None
    reads_state, reads = _match_measurements(plant, block, labels[: len(labels) - references], requires_state)
    drives = match_labels(block.output_labels, plant.input_labels)
    wiring = Wiring(block, None, dt, reads_state, reads, drives, references, feeds)
    if isinstance(block, LawBlock):
        wiring = replace(wiring, law=law)
    elif isinstance(block, ct.StateSpace):
        wiring = replace(wiring, law=_build_lti_law(plant, wiring))
    if wiring.law is not None and not wiring.law.delay and not reads_state:
        has_feedthrough, start = plant.feedthrough[reads].any(axis=1), wiring.law.external_slice.start
        if any(
            stage.rows[:, start : start + len(reads)][:, has_feedthrough].any() for stage in wiring.law.stages
        ):
            raise DesignError(ALGEBRAIC_LOOP_MESSAGE)
    return wiring


ALGEBRAIC_LOOP_MESSAGE = (
    "the plant's D is not zero and the controller has direct feedthrough, so they form an algebraic loop; "
    "design the controller with delay=1, or make it strictly proper"
)


def _match_disturbances(plant: AnyModel, measured: Mapping[int, str]) -> tuple[int | None, ...]:
    """Return the indices of the measured disturbances: by label, or by position if no label matches."""
    labels = plant.disturbance_labels
    if not labels:
        return (None,) * len(measured)
    if set(measured.values()) <= set(labels):
        return tuple(map(labels.index, measured.values()))
    if set(measured.values()) & set(labels) or max(measured) >= len(labels):
        raise DesignError(
            f"the controller measures the disturbances {list(measured.values())}, but the plant's are "
            f"{list(labels)}; add those inputs to the plant, under the same labels"
        )
    return tuple(measured)


def _get_common_period(plant: AnyModel, dt: float | bool | None) -> float:
    if plant.dt and (dt is None or dt is True):
        return plant.dt
    if dt is True or not dt:
        raise DesignError(
            f"the controller has dt={dt}; specify a sampling period: with .sample(dt) if it is "
            "continuous, and otherwise as the dt of control.ss or control.nlsys"
        )
    period = parse_positive_number(dt, "the controller's dt")
    if plant.dt and not plant.has_unspecified_period:
        if not is_same_period(period, round(period / plant.dt) * plant.dt):
            raise DesignError(
                f"the controller has dt = {period:g} and the plant dt = {plant.dt:g}; they must be equal, or "
                "the controller's a whole multiple of the plant's"
            )
        compute_period_ratio(period, plant.dt)
    return period


def match_labels(labels: Sequence[str], plant_labels: Sequence[str]) -> list[int]:
    """Return each label's index in `plant_labels`. Unknown labels take the remaining indices in order."""
    free_indices = [index for index, label in enumerate(plant_labels) if label not in labels]
    unknown_labels = [label for label in labels if label not in plant_labels]
    if unknown_labels and len(unknown_labels) < len(labels):
        warn(
            f"the controller's {unknown_labels} match no label of the plant, unlike its other "
            "signals; they are "
            f"wired to {[plant_labels[index] for index in free_indices]}. Use the plant's labels"
        )
    return [plant_labels.index(label) if label in plant_labels else free_indices.pop(0) for label in labels]


def _match_measurements(
    plant: AnyModel, block: ct.NonlinearIOSystem, measured: list[str], reads_state: bool | None
) -> tuple[bool, list[int]]:
    sources = {False: list(plant.output_labels), True: to_port_labels(plant.state_labels)}
    allowed = sources if reads_state is None else {reads_state: sources[reads_state]}
    for is_state, labels in allowed.items():
        if set(measured) <= set(labels):
            indices = [labels.index(label) for label in measured]
            # y[0] and y[1] of a plant with three outputs are more likely a wrong plant than a choice of
            # sensors.
            has_default_labels = measured == [f"{'yx'[is_state]}[{index}]" for index in indices]
            picks_subset = isinstance(block, LawBlock) and get_block_record(block).reads_output_subset
            if len(indices) == len(labels) or not has_default_labels or picks_subset:
                return is_state, indices
    matching_sources = [is_state for is_state, labels in allowed.items() if len(labels) == len(measured)]
    if not matching_sources:
        raise DesignError(
            f"the controller reads {format_count(len(measured), 'signal')}, but the plant has "
            f"{format_count(len(plant.output_labels), 'output')} and "
            f"{format_count(len(plant.state_labels), 'state')}; "
            "pass the plant that it was designed for, or label its inputs as the plant's outputs and "
            "any references as r[0], r[1], ..."
        )
    is_state = max(matching_sources, key=lambda is_state: len(set(measured) & set(sources[is_state])))
    is_unlabelled = not set(measured) & {*sources[False], *sources[True]}
    outputs_differ_from_states = (
        isinstance(plant, LinearModel)
        and len(measured) > 1
        and not np.array_equal(plant.C, np.eye(len(plant.A)))
    )
    if len(matching_sources) == 2 and is_unlabelled and outputs_differ_from_states and not block.nstates:
        warn(
            "the plant has as many outputs as states, and this gain's labels name neither, so it is assumed "
            "to read the outputs; label its inputs as the plant's outputs or states"
        )
    return is_state, match_labels(measured, sources[is_state])


def _build_lti_law(plant: AnyModel, wiring: Wiring) -> Law:
    """Return the law of a user-supplied LTI block, whose signals are deviations from the operating point."""
    x, u, y = plant.origin
    origin, references = wiring.select_measurements(y, x), np.zeros(wiring.reference_count)
    if wiring.tracked_count == len(origin):
        references[: len(origin)] = origin
    elif wiring.tracked_count and y.any():
        raise DesignError(
            "it is unclear which outputs this LTI block's references are for, and so what their operating "
            "values are; pass the controller itself, or use classical_baseline with track=[...]"
        )
    fed_disturbances = [index for index in wiring.feedforward_indices if index is not None]
    references[len(references) - len(fed_disturbances) :] = [
        plant.disturbance_point[index] for index in fed_disturbances
    ]
    A, B, C, D = (parse_array(getattr(wiring.block, name), f"the controller's {name}") for name in "ABCD")
    law = build_linear_law(
        A, B, C, D, wiring.dt, np.r_[origin, references], u[wiring.actuator_indices], wiring.reference_count
    )
    return replace(
        law,
        constraint_options=ConstraintOptions(
            feedforward={index: plant.disturbance_labels[index] for index in fed_disturbances}
        ),
    )
