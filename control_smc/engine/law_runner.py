"""Run a law sample by sample, with restarts, reports of the applied input and missing measurements."""

from typing import NamedTuple

import numpy as np

from ..errors import DesignError
from ..law.law import Law
from ..type_aliases import Array
from . import extension_loader
from .law_operations import (
    build_input_operations,
    build_output_rows,
    build_prediction_operation,
    build_selection,
    get_law_operations,
)
from .memory_layout import MemoryLayout
from .program import Operation, OperationList

REQUIRED, WHOLE_OPTIONAL, ENTRIES_OPTIONAL = range(3)  # These match the enum in native/call.c.


def get_initialization_references(law: Law) -> slice:
    """Return the slice of r with derivatives and measured disturbances, which initialisation depends on."""
    options, end = law.constraint_options, law.reference_count - law.get_size("schedule")
    return slice((end - len(options.feedforward)) // (options.reference_order + 1), end)


class StartupStatus(NamedTuple):
    """How far a runner's start-up has progressed."""

    sample_count: int = 0  # Counting stops at the end of start-up.
    transfer_input: Array | None = None  # The applied input for a bumpless transfer at the first step.
    is_provisional: bool = False  # The state was initialised without r, and no step has followed.
    has_known_input: bool = False  # That initialisation was given u.


class LawRunner:
    """The state of a running law. Arguments are validated and absolute.

    `state`, `signals` and `u` are views of the engine's memory, which each step overwrites. The actuator
    error in `signals` is the one that was reported before that step.

    Once `is_past_startup`, ``native_step(y, r, feedforward, schedule, applied)`` runs the same operations as
    `report_applied_input` and `step` in one call. It returns False and changes nothing if a result is not
    finite, or if an argument is not made of floats in exactly the expected shape. It is None without the
    compiled engine.
    """

    def __init__(self, law: Law) -> None:
        self.law, ports = law, _describe_ports(law)
        sizes = {"signals": law.update.shape[1], "state": law.order, "u": law.input_count}
        sizes["prediction"] = law.measurement_count
        for name, (row_count, column_count, _) in ports.items():
            sizes |= dict.fromkeys([name, f"missing {name}"], row_count * column_count)
        layout = MemoryLayout(sizes)
        self._memory = layout.allocate_memory()
        self._views = {name: self._memory[indices] for name, indices in layout.slices.items()}
        self.signals, self.state, self.u = (self._views[name] for name in ("signals", "state", "u"))
        self._views["r"][:] = law.origin[law.measurement_count :][: sizes["r"]]  # The default reference.
        self._initial_memory = self._memory.copy()
        self._set_status(StartupStatus())

        z, stages = layout.select_signal, get_law_operations(law).stages
        report = _build_report_operations(law, layout)
        r = np.vstack([z("r"), z("feedforward"), z("schedule")])
        read = build_input_operations(law, layout, y=z("y"), r=r, missing=z("missing y"))
        evaluate, update = [Operation(z("state"), 0), *stages], _build_update_operations(law, layout)
        self._report, self._read = OperationList(report), OperationList(read)
        self._advance = OperationList([*evaluate, *update])
        self._advance_in_startup = OperationList([*evaluate, get_law_operations(law).startup_hold, *update])
        self.native_step = None
        if extension_loader.native is not None:
            self.native_step = extension_loader.native.StepCall(
                [operation.native for operation in (*report, *read, *evaluate, *update)],
                self._memory,
                tuple((layout.get_offset(name), *port) for name, port in ports.items()),
                np.ndarray,
            ).step

    def __reduce__(self) -> tuple[object, ...]:
        return LawRunner, (self.law,), self.save_state()

    def save_state(self) -> tuple[Array, StartupStatus]:
        """Return a snapshot for `restore_state`."""
        return self._memory.copy(), self._status

    def restore_state(self, snapshot: tuple[Array, StartupStatus]) -> None:
        self._memory[:] = snapshot[0]
        self._set_status(snapshot[1])

    __setstate__ = restore_state

    def _set_status(self, status: StartupStatus) -> None:
        self._status = status
        self.is_past_startup = status.sample_count == self.law.max_sample_count and not status.is_provisional

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._memory).all())

    def reset(self) -> None:
        """Discard the state, so that the next step initialises it from its measurement."""
        self.restore_state((self._initial_memory, StartupStatus()))

    def start(self, y: Array, u: Array | None, r: Array | None = None) -> None:
        """Initialise at the equilibrium with output `y` and input `u`, by default the model's input for `y`.

        Without `r`, the next step initialises again if its r has nonzero derivatives or disturbances.
        """
        law = self.law
        e = np.concatenate([y, law.origin[len(y) :] if r is None else r])
        self.signals[:] = law.compute_initial_signals(e, u, at_equilibrium=True)
        self.state[:] = self.signals[: law.order]
        self.u[:] = law.get_output(self.signals)
        self._views["prediction"][:] = law.equilibrium_prediction @ self.signals
        self._set_status(
            StartupStatus(law.max_sample_count, is_provisional=r is None, has_known_input=u is not None)
        )

    def report_applied_input(self, applied: Array) -> None:
        """Correct the state for the `applied` input. Before the first step, prepare a bumpless transfer."""
        if self._status.sample_count:
            self._views["applied"][:], self._views["missing applied"][:] = applied, 0
            self._report.apply(self._memory)
            self._set_status(self._status._replace(has_known_input=True))
        else:
            # A regulator whose actuator is idle starts from y alone, as in the paper.
            needs_transfer = self.law.track or (applied != self.law.equilibrium_input).any()
            self._set_status(StartupStatus(transfer_input=applied.copy() if needs_transfer else None))

    def step(self, y: Array | None, r: Array, missing: Array | None = None) -> Array:
        """Return u. The law's prediction replaces `y` if that is None, or its `missing` entries."""
        law, views, status = self.law, self._views, self._status
        views["y"][:] = 0 if y is None else y
        views["missing y"][:] = 1 if y is None else 0 if missing is None else missing
        if not status.sample_count and views["missing y"].any():
            raise DesignError(
                "the first measurement is lost (y is or contains None), so it cannot be predicted; pass a "
                "value for every sensor, or call reset(y, u)"
            )
        ends = np.cumsum([len(views["r"]), len(views["feedforward"])])
        views["r"][:], views["feedforward"][:], views["schedule"][:] = np.split(r, ends)
        self._read.apply(self._memory)
        if not status.sample_count or status.is_provisional:
            self._initialize_state(r)
        sample_count = self._status.sample_count
        advance = self._advance_in_startup if sample_count < law.startup_samples else self._advance
        advance.apply(self._memory)
        self._set_status(StartupStatus(min(sample_count + 1, law.max_sample_count)))
        return self.u.copy()

    def _initialize_state(self, r: Array) -> None:
        """Initialise from the inputs that were just read, at the first step after `reset` or `start`."""
        law, status = self.law, self._status
        predicted_y = self.signals[law.layout["y"]] + law.origin[: law.measurement_count]
        y = np.where(self._views["missing y"], predicted_y, self._views["y"])
        if status.is_provisional:
            if self.signals[law.layout["r"]][get_initialization_references(law)].any():
                self.start(y, self.u.copy() if status.has_known_input else None, r)
        elif status.transfer_input is not None:
            self.start(y, status.transfer_input, r)
        else:
            self.state[:] = law.compute_initial_signals(np.concatenate([y, r]))[: law.order]

    def compute_output(self, rows: Array) -> Array:
        """Return `rows` applied to the last step's signals, without the actuator error of the step before."""
        end = self.law.external_slice.stop
        return rows[:, :end] @ self.signals[:end]


def _describe_ports(law: Law) -> dict[str, tuple[int, int, int]]:
    """Return the row count, the column count and the optionality of each argument of the native step."""
    schedule_count, disturbance_count = law.get_size("schedule"), len(law.constraint_options.feedforward)
    row_count = law.constraint_options.reference_order + 1
    tracked_count = (law.reference_count - disturbance_count - schedule_count) // row_count
    return {
        "y": (1, law.measurement_count, ENTRIES_OPTIONAL),
        "r": (row_count, tracked_count, WHOLE_OPTIONAL),
        "feedforward": (1, disturbance_count, REQUIRED),
        "schedule": (1, schedule_count, REQUIRED),
        "applied": (1, law.input_count, WHOLE_OPTIONAL),
    }


def _build_report_operations(law: Law, layout: MemoryLayout) -> list[Operation]:
    """Return the operations that correct the state, u and the prediction for ``applied - u``."""
    z, error_slice = layout.select_signal, law.layout["actuator_error"]
    state, u, prediction = z("state"), z("u"), z("prediction")
    error = build_selection(z("missing applied"), 0 * u, z("applied") - u, error_slice.start)
    state[law.layout["w"], error_slice] = law.update[:, error_slice]
    u[:, error_slice] = np.eye(law.input_count)
    prediction[:, error_slice] = law.outputs["predicted_y"][:, error_slice]
    return [error, Operation(np.vstack([state, u, prediction]), layout.get_offset("state"))]


def _build_update_operations(law: Law, layout: MemoryLayout) -> list[Operation]:
    """Return the operations that store the next state, u and the prediction, and keep the signals."""
    return [
        Operation(law.to_recursion().transition, layout.get_offset("state")),
        Operation(build_output_rows(law, layout), layout.get_offset("u")),
        build_prediction_operation(law, layout),
    ]
