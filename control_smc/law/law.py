"""The control law representation shared by the block, the stepper, the simulator and the analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..type_aliases import Array
from .box_saturation import create_unbounded_box, is_unbounded
from .constraint_options import ConstraintOptions
from .element import Element, Region, Stage, compute_stage_slices
from .limits import Limit
from .measurement_completion import MeasurementCompletion
from .recursion import Recursion
from .signals import create_named_signals

MAX_DENSE_SIGNAL_COUNT = 400  # Above this signal count, sparse matrix products are faster than dense ones.


class Initialization(NamedTuple):
    """The initial state, as rows on the first sample's external inputs and on the outputs of `stages`."""

    from_measurement: Array  # The initial state when only y is known.
    # The initial state for a plant in equilibrium at y, under the input in the "command" signal.
    at_equilibrium: Array
    # These stages run first, and each writes its leading outputs to the paired slice.
    stages: tuple[tuple[Stage, slice], ...] = ()


@dataclass(frozen=True, eq=False)
class Law:
    """A sampled-data controller in the user's units. Each matrix acts on one vector of named signals::

        signals = [w; queue; v; y; r; actuator_error]

        v[i] = stages[i].element(stages[i].rows @ signals)     in order; the last one is the "command"
        w+   = update @ signals
        u    = the command, delayed by ``delay`` samples

    y holds the measurements. r holds the references, then their derivatives, the measured disturbances and
    any "schedule" value. The actuator error is the applied input minus u; it is known only after the sample,
    so it affects only the state. ``outputs`` are additional rows on the signals. `law.signals` lists every
    name.

    The queue holds the delayed commands, oldest first. For the first ``startup_samples`` samples the command
    is the previous command, or 0. Signals are deviations from ``origin`` and ``equilibrium_input``. The state
    is w, the queue and a sample counter, so an all-zero state means "not initialised".
    """

    layout: Mapping[str, slice]  # The slice of each named signal in the signal vector.
    stages: tuple[Stage, ...]
    update: Array
    initialization: Initialization
    dt: float
    origin: Array  # The value of [y; r] at the operating point.
    equilibrium_input: Array  # The value of u at the operating point.
    outputs: Mapping[str, Array] = field(default_factory=dict)
    limits: Limit | None = None  # The input limits as the user specified them.
    constraint_options: ConstraintOptions = field(default_factory=ConstraintOptions)
    startup_samples: int = 0
    track: tuple[int, ...] = ()
    reads_state: bool = False
    is_scheduled: bool = False  # True if the law interpolates several local laws.
    # The covariance of the error of "predicted_y". If None, the valid sensors do not correct a missing one.
    prediction_covariance: Array | None = None
    core: Law | None = None  # The law before constraints were added.

    @cached_property
    def unconstrained(self) -> Law:
        """The linear feedback alone, without the states that only constraints or dropouts need."""
        return (self.core or self).without_dropout_observer()

    def without_dropout_observer(self) -> Law:
        """Return the law without the observer that predicts missing measurements, which u does not read."""
        if "dropout_observer" not in self.layout:
            return self
        law = self.without_signals(self.layout["dropout_observer"])
        return replace(
            law,
            layout={name: indices for name, indices in law.layout.items() if name != "dropout_observer"},
            outputs={**law.outputs, "predicted_y": law.get_signal("y")},
            prediction_covariance=None,
        )

    def without_signals(self, removed: slice) -> Law:
        """Return the law with the states or references in `removed` fixed at 0 and deleted."""

        def relocate(old: slice) -> slice:
            ends = np.array([old.start, old.stop])
            return slice(*(ends - np.clip(ends, removed.start, removed.stop) + removed.start).tolist())

        def remove_columns(rows: Array) -> Array:
            return np.delete(rows, removed, axis=1)

        def remove_states(rows: Array) -> Array:
            return np.delete(remove_columns(rows), removed, axis=0)

        from_measurement, at_equilibrium, initial_stages = self.initialization
        return replace(
            self,
            layout={name: relocate(old) for name, old in self.layout.items()},
            stages=tuple(stage.with_rows(remove_columns(stage.rows)) for stage in self.stages),
            update=remove_states(self.update),
            initialization=Initialization(
                remove_states(from_measurement),
                remove_states(at_equilibrium),
                tuple(
                    (stage.with_rows(remove_columns(stage.rows)), relocate(old))
                    for stage, old in initial_stages
                ),
            ),
            outputs={name: remove_columns(rows) for name, rows in self.outputs.items()},
        )

    def get_size(self, name: str) -> int:
        """Return the length of the signal `name`, or 0 if the law has no such signal."""
        return self.layout[name].stop - self.layout[name].start if name in self.layout else 0

    def get_signal(self, name: str) -> Array:
        """Return the rows that select the signal `name` from the signal vector."""
        return np.eye(self.get_size(name), self.update.shape[1], k=self.layout[name].start)

    @cached_property
    def input_count(self) -> int:
        """The number of plant inputs that the law drives."""
        return self.get_size("command")

    @cached_property
    def measurement_count(self) -> int:
        return self.get_size("y")

    @cached_property
    def reference_count(self) -> int:
        return self.get_size("r")

    @cached_property
    def delay(self) -> int:
        return self.get_size("queue") // self.input_count

    @cached_property
    def order(self) -> int:
        """The combined length of w and the queue."""
        return self.layout["queue"].stop

    @cached_property
    def stage_slices(self) -> list[slice]:
        """The slice of each stage's output in the signal vector."""
        return compute_stage_slices(self.stages, self.order)

    @cached_property
    def external_slice(self) -> slice:
        """The slice of the external inputs ``[y; r]`` in the signal vector."""
        return slice(self.layout["y"].start, self.layout["r"].stop)

    @cached_property
    def applied_slice(self) -> slice:
        """The slice of u in the signal vector."""
        if self.delay:
            return slice(len(self.update), len(self.update) + self.input_count)
        return self.layout["command"]

    @property
    def sliding(self) -> Array | None:
        return self.outputs.get("sliding")

    @property
    def disturbance(self) -> Array | None:
        return self.outputs.get("disturbance")

    @property
    def prediction_on_r(self) -> Array:
        return self.outputs.get("predicted_y_on_r", 0 * self.outputs["predicted_y"])

    @cached_property
    def completion(self) -> MeasurementCompletion | None:
        """The element that corrects the prediction of a missing measurement by the valid ones, if any."""
        S, p, wrap = self.prediction_covariance, self.measurement_count, self.constraint_options.wrap
        if S is None or p == 1:
            return None
        return MeasurementCompletion(S / S.diagonal(), np.array([wrap.get(i, 0.0) for i in range(p)]), p)

    @property
    def equilibrium_prediction(self) -> Array:
        """The rows that predict the next y directly after an initialisation with r equal to y."""
        y = self.get_signal("y")
        on_r = self.prediction_on_r[:, self.layout["r"]][:, : len(self.track)]
        return y - on_r @ y[list(self.track)]

    @property
    def initial_state_gain(self) -> Array:
        """The gain from the first y to the initial state, for a law as `assemble_law` returns it."""
        return self.initialization.from_measurement[:, self.layout["y"]]

    @property
    def limit_element(self) -> Element:
        return self.stages[-1].element

    @property
    def is_limited(self) -> bool:
        return not is_unbounded(self.limit_element)

    @property
    def max_sample_count(self) -> int:
        """The value at which the sample counter saturates, which marks the end of start-up."""
        return max(self.startup_samples, 1)

    @property
    def is_linear(self) -> bool:
        """Whether every stage is a constraint, so that the unconstrained law is linear."""
        return all(stage.is_constraint for stage in self.stages)

    @property
    def regions(self) -> list[Region]:
        """The regions in which the law has a distinct linearisation."""
        if self.is_linear:
            return ["near"]
        is_discontinuous = any(stage.element.get_linearised_gain("near") == np.inf for stage in self.stages)
        return ["far"] if is_discontinuous else ["near", "far"]

    def with_limit(self, element: Element) -> Law:
        return replace(self, stages=(*self.stages[:-1], self.stages[-1]._replace(element=element)))

    def compute_initial_signals(
        self, e: Array, u: Array | None = None, *, at_equilibrium: bool = False
    ) -> Array:
        """Return the signal vector that initialises the law at ``e = [y; r]``.

        If `u` is specified, the plant is taken to be in equilibrium under that input. With `at_equilibrium`
        and no `u`, the initialisation stages estimate that input. Otherwise the state is derived from y
        alone.
        """
        signals = np.zeros(self.update.shape[1])
        signals[self.external_slice] = e - self.origin
        for stage, destination in self.initialization.stages:
            if u is not None:
                signals[self.layout["command"]] = u - self.equilibrium_input
            values = np.empty(stage.size)
            stage.element.apply(stage.rows @ signals, values)
            signals[destination] = values[: destination.stop - destination.start]
        if u is not None:
            signals[self.layout["command"]] = u - self.equilibrium_input
        rows = (
            self.initialization.at_equilibrium
            if at_equilibrium or u is not None
            else self.initialization.from_measurement
        )
        signals[: self.order] = rows @ signals
        for queued_command in signals[self.layout["queue"]].reshape(self.delay, self.input_count):
            self.limit_element.apply(queued_command, queued_command)
        return signals

    @cached_property
    def _step_matrices(self) -> list[Array | sparse.csr_array]:
        """The rows of each stage and then the update matrix, in sparse format if they are large."""
        matrices = [*(stage.rows for stage in self.stages), self.update]
        return [
            sparse.csr_array(matrix) if matrix.shape[1] > MAX_DENSE_SIGNAL_COUNT else matrix
            for matrix in matrices
        ]

    def compute_signals(self, state: Array, e: Array) -> Array:
        """Return the signal vector at a sample with the external inputs ``e = [y; r]``."""
        sample_count, signals = state[-1], np.zeros(self.update.shape[1])
        signals[: self.order] = (
            state[:-1] if sample_count > 0.5 else self.compute_initial_signals(e)[: self.order]
        )
        np.subtract(e, self.origin, out=signals[self.external_slice])
        for rows, stage, stage_slice in zip(
            self._step_matrices, self.stages, self.stage_slices, strict=False
        ):
            stage.element.apply(rows @ signals, signals[stage_slice])
        if sample_count < self.startup_samples - 0.5:
            signals[self.layout["command"]] = self.get_startup_command(signals)
        return signals

    def get_startup_command(self, state: Array) -> Array:
        """Return the command that is held during start-up."""
        return state[self.layout["last"]] if "last" in self.layout else np.zeros(self.input_count)

    def get_output(self, signals: Array) -> Array:
        """Return the absolute input u."""
        return signals[self.applied_slice] + self.equilibrium_input

    def compute_next_state(self, state: Array, signals: Array) -> Array:
        parts = [self._step_matrices[-1] @ signals]
        if self.delay:
            parts += self._shift_queue(signals)
        return np.concatenate([*parts, [min(state[-1] + 1, self.max_sample_count)]])

    def _shift_queue(self, signals: Array) -> list[Array]:
        return [signals[self.applied_slice.stop : self.order], signals[self.layout["command"]]]

    def apply_actuator_error(self, state: Array, actuator_error: Array) -> Array:
        """Return a copy of `state`, corrected for an applied input of ``u + actuator_error``."""
        state = state.copy()
        state[self.layout["w"]] += self.update[:, self.layout["actuator_error"]] @ actuator_error
        return state

    def get_pending_inputs(self, state: Array) -> Array:
        """Return the queued absolute inputs, one per row."""
        return state[self.layout["queue"]].reshape(self.delay, self.input_count) + self.equilibrium_input

    def to_recursion(self) -> Recursion:
        """Return the law after start-up as a recursion driven by ``[y; r]``, with the queue as states."""
        transition, end = self.update, self.external_slice.stop
        if self.delay:
            transition = np.vstack([transition, *self._shift_queue(np.eye(self.update.shape[1]))])
        stages = tuple(stage.with_rows(stage.rows[:, :end]) for stage in self.stages)
        return Recursion(transition[:, :end], stages)

    def linearize(self, region: Region = "near") -> tuple[Array, Array, Array, Array]:
        """Return the state-space matrices from ``[y; r]`` to u, without start-up or limits."""
        recursion = self.to_recursion()
        u = np.eye(self.input_count, self.external_slice.stop, k=self.applied_slice.start)
        return *recursion.linearize(recursion.transition, region), *recursion.linearize(u, region)


def build_linear_law(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    dt: float,
    origin: Array,
    equilibrium_input: Array,
    reference_count: int,
) -> Law:
    """Return the law of a state-space controller from ``[y; r]`` to u, with a zero initial state."""
    n, m, p = len(A), len(C), len(origin) - reference_count
    signals, layout = create_named_signals(
        {"w": n, "queue": 0, "command": m, "y": p, "r": reference_count, "actuator_error": m}
    )
    e = np.vstack([signals["y"], signals["r"]])
    command = Stage(C @ signals["w"] + D @ e, create_unbounded_box(m), is_constraint=True)
    initialization = Initialization(0 * signals["w"], 0 * signals["w"])
    return Law(
        layout,
        (command,),
        A @ signals["w"] + B @ e,
        initialization,
        dt,
        origin,
        equilibrium_input,
        {"predicted_y": signals["y"]},
    )
