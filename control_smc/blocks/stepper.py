"""A controller as a callable, for a loop that the user writes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy, deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import (
    is_labelled,
    order_by_label,
    parse_array,
    parse_number,
    parse_signal_values,
    parse_vector,
)
from ..engine.law_runner import LawRunner
from ..errors import DesignError
from ..law.inversion.law import label_parameter_estimates
from ..law.law import Law
from ..type_aliases import Array, Labelled
from .actuator_error_monitor import ActuatorErrorMonitor

type SignalValues = ArrayLike | Labelled
type Measurement = SignalValues | Sequence[float | None]
OVERFLOW_MESSAGE = (
    "the measurement y overflows the controller's state; the loop has diverged, so call reset()"
)


class Stepper:
    """Run a controller one sample at a time: ``u = stepper(y)``, or ``stepper(y, r)`` when it tracks.

    It returns the input that acts from this sample on, as the block does. Bad input raises `DesignError` and
    leaves the state as it was. Values are in the block's order, or by label in a dict or a pandas Series.
    Lists of floats and float arrays are the fastest.

    Parameters
    ----------
    y : array_like, dict or None
        None marks a missing sample, and an entry None one sensor without a reading. The controller's
        model predicts the missing values. NaN is rejected.
    r : array_like or dict, optional
        The default is the operating point. With a ``reference_order``, a row for r and for each derivative;
        in a dict, a list of them for each tracked output.
    applied : array_like or dict, optional
        The input that the actuator applied over the last sample, if it differs from the returned u, as in
        manual control. On the first call it gives a bumpless transfer, as ``reset(y, applied)`` does.
    feedforward : array_like or dict, optional
        The measured disturbances of a controller with feedforward: absolute, in the order of their names.
    schedule : float, optional
        The scheduling value of a controller that is scheduled on an external signal.

    Warns
    -----
    DesignWarning
        Once, if ``applied`` differs from u for hundreds of samples while y does not approach r.

    See Also
    --------
    sampled_response, export_c
    """

    def __init__(
        self,
        law: Law,
        inputs: Sequence[str],
        outputs: Sequence[str],
        output_indices: Sequence[int] = (),
    ) -> None:
        """`inputs` and `outputs` are the block's labels. `output_indices` are the plant outputs it reads."""
        self._law, self._output_indices = law, list(output_indices)
        self._input_labels, self._output_labels = list(inputs), list(outputs)
        self._runner = LawRunner(law)
        self._monitor = ActuatorErrorMonitor(law, self._output_labels)

    def __getstate__(self) -> dict[str, object]:
        """Return copies of the mutable parts, so that even a shallow copy is independent."""
        monitor = deepcopy(self._monitor, {id(self._law): self._law})
        return vars(self) | {"_runner": copy(self._runner), "_monitor": monitor}

    def reset(self, y: SignalValues | None = None, u: SignalValues | None = None) -> None:
        """Discard the state, and initialise at the equilibrium with output `y` and input `u`.

        Without `y`, the next measurement is used. Without `u`, a tracking controller uses its model's
        equilibrium input for `y`, and a regulator the operating point's input. Measured disturbances are
        assumed to have been constant at the values of the next call.
        """
        equilibrium_input = None if u is None else parse_signal_values(u, self._output_labels, "u")
        with self._update_atomically() as runner:
            runner.reset()
            if y is not None:
                if equilibrium_input is None and self._law.get_size("schedule"):
                    raise DesignError(
                        "the equilibrium input for y depends on the scheduling value; pass u too, or omit y"
                    )
                measured, missing = self._parse_measurement(y)
                if missing:
                    raise DesignError(
                        f"reset needs a reading of every sensor, but y is None at the indices {missing}"
                    )
                runner.start(measured, equilibrium_input)
            elif equilibrium_input is not None:
                runner.report_applied_input(equilibrium_input)
        self._monitor = ActuatorErrorMonitor(self._law, self._output_labels)

    @property
    def pending(self) -> Array:
        """With a delay, the inputs already computed for the next samples, one per row, the newest last."""
        return self._law.get_pending_inputs(self._runner.state)

    @property
    def estimated_disturbance(self) -> Array | None:
        """The matched disturbance f as estimated at the last call; None if the controller estimates none."""
        return None if self._law.disturbance is None else self._runner.compute_output(self._law.disturbance)

    @property
    def estimated_parameters(self) -> dict[str, float]:
        """The parameters named in the controller's ``estimate``, as estimated at the last call."""
        rows = self._law.outputs.get("parameters")
        values_by_name = (
            {} if rows is None else label_parameter_estimates(self._law, self._runner.compute_output(rows))
        )
        return {name: float(value) for name, value in values_by_name.items()}

    def __call__(
        self,
        y: Measurement | None,
        r: SignalValues | None = None,
        *,
        applied: SignalValues | None = None,
        schedule: float | None = None,
        feedforward: SignalValues | None = None,
    ) -> Array:
        runner = self._runner
        native_step = runner.native_step if runner.is_past_startup else None
        if native_step is None or not native_step(y, r, feedforward, schedule, applied):
            self._parse_and_step(y, r, feedforward, schedule, applied)
        if applied is not None:
            self._monitor.record_sample(runner.signals)
        return runner.u.copy()

    def _parse_and_step(
        self, y: object, r: object, feedforward: object, schedule: object, applied: object
    ) -> None:
        """Take a step that the native call cannot: in start-up, or with arguments that need conversion."""
        measured, missing = self._parse_measurement(y)
        reference = self._parse_reference(r)
        external_inputs = self._parse_feedforward(feedforward), self._parse_schedule(schedule)
        applied_input = self._parse_applied(applied)
        if self._runner.is_past_startup and (native_step := self._runner.native_step) is not None:
            values = [None if index in missing else value for index, value in enumerate(measured.tolist())]
            if not native_step(values, None if r is None else reference, *external_inputs, applied_input):
                raise DesignError(OVERFLOW_MESSAGE)
            return
        parts = [reference.ravel(), *(part for part in external_inputs if part is not None)]
        missing_mask = np.isin(range(len(measured)), missing) if missing else None
        with self._update_atomically() as runner:
            if applied_input is not None:
                runner.report_applied_input(applied_input)
            runner.step(measured, np.concatenate(parts), missing_mask)

    @contextmanager
    def _update_atomically(self) -> Iterator[LawRunner]:
        """Yield the runner, and restore its state if the update raises or overflows."""
        snapshot = self._runner.save_state()
        try:
            with np.errstate(all="ignore"):
                yield self._runner
            if not self._runner.is_finite():
                raise DesignError(OVERFLOW_MESSAGE)
        except BaseException:
            self._runner.restore_state(snapshot)
            raise

    def _parse_measurement(self, y: Any) -> tuple[Array, list[int]]:
        """Return the measured values, and the indices of the missing ones."""
        count, name, missing = self._law.measurement_count, "the measurement y", []
        if y is None:
            return np.zeros(count), list(range(count))
        if type(y) is not np.ndarray or y.dtype == object:
            y = order_by_label(y, self._input_labels[:count], name, ignore_unknown=True)
            if isinstance(y, list | tuple) or getattr(y, "ndim", 0) == 1:
                missing = [index for index, value in enumerate(y) if value is None]
            if missing:
                y = [0.0 if value is None else value for value in y]
        if self._output_indices and (values := parse_array(y, name).ravel()).size > max(
            count, *self._output_indices
        ):
            y = values[self._output_indices]  # A classical baseline accepts all outputs.
            missing = [index for index, output in enumerate(self._output_indices) if output in missing]
        return parse_vector(y, count, name), missing

    def _parse_applied(self, applied: object) -> Array | None:
        return None if applied is None else parse_signal_values(applied, self._output_labels, "applied")

    def _parse_feedforward(self, values: object) -> Array | None:
        measured = self._law.constraint_options.feedforward
        if values is None and not measured:
            return None
        if not measured:
            raise DesignError(
                "feedforward was passed, but this controller measures no disturbance; omit it, or design "
                "with feedforward=[...]"
            )
        labels = list(measured.values())
        if values is None:
            raise DesignError(f"this controller measures {labels}; pass their values as feedforward=[...]")
        return parse_signal_values(values, labels, "feedforward")

    def _parse_schedule(self, schedule: object) -> Array | None:
        scheduled = self._law.get_size("schedule")
        if scheduled and schedule is None:
            raise DesignError("this controller is scheduled on an external signal; pass it as schedule=value")
        if schedule is not None and not scheduled:
            raise DesignError(
                f"schedule is {schedule!r}, but this controller has no scheduling input; omit schedule"
            )
        return np.array([parse_number(schedule, "schedule")]) if scheduled else None

    def _parse_reference(self, r: object) -> Array:
        """Return an array with one row for r and one for each derivative."""
        law, name = self._law, "the reference r"
        row_count, count = (
            law.constraint_options.reference_order + 1,
            law.reference_count - law.get_size("schedule"),
        )
        count -= len(law.constraint_options.feedforward)
        if r is None:
            return law.origin[law.measurement_count :][:count].reshape(row_count, -1)
        if not count:
            raise DesignError("this controller tracks nothing, so it takes no r; design it with track=[...]")
        tracked_count = count // row_count
        if is_labelled(r):
            ports = self._input_labels[law.measurement_count :][:tracked_count]
            r = order_by_label(
                r, [self._input_labels[index] for index in law.track] or ports, name, aliases=ports
            )
            r = parse_array(r, name).T if isinstance(r, list) else r
        if row_count == 1:
            return parse_vector(r, count, name, broadcast=True)[None]
        array = parse_array(r, name)
        if array.shape != (row_count, tracked_count) and (tracked_count > 1 or array.shape != (row_count,)):
            raise DesignError(
                f"{name} has shape {array.shape}; expected the shape {(row_count, tracked_count)}: one "
                "row for r and each derivative (zeros for a setpoint), and one column per tracked output"
            )
        return array.reshape(row_count, tracked_count)
