"""Augment an assembled law with states and stages. Every constraint is added this way."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..type_aliases import Array
from .element import Stage
from .law import Initialization, Law
from .signals import create_signals

SignalSizes = Mapping[str, int]
SignalRows = Mapping[str, Array]


class LawAugmentation:
    """A builder for an augmented law, with new `states` and stages `before` or `after` the existing ones.

    `new` holds the added signals by name, and `get_signal` and `get_output` return those of the inner law.
    The command stage remains the last. `external_inputs` are appended to r.
    """

    def __init__(
        self,
        law: Law,
        states: SignalSizes | None = None,
        before: SignalSizes | None = None,
        after: SignalSizes | None = None,
        external_inputs: SignalSizes | None = None,
    ) -> None:
        self.law = law
        self._states = dict(states or {})
        self._before = dict(before or {})
        self._after = dict(after or {})
        added_names = [""] * law.update.shape[1]
        self._external_inputs = dict(external_inputs or {})
        for position, sizes in (
            (law.layout["r"].stop, self._external_inputs),
            (law.layout["command"].start, self._after),
            (law.order, self._before),
            (len(law.update), self._states),
        ):
            added_names[position:position] = [name for name, size in sizes.items() for _ in range(size)]
        (identity,), names = create_signals(len(added_names)), np.array(added_names)
        self.new = {
            name: identity[names == name]
            for name in (*self._states, *self._before, *self._after, *self._external_inputs)
        }
        self._inner_signals = identity[names == ""]
        self._inner_initial_signals = self._inner_signals.copy()
        self._inner_indices = np.flatnonzero(names == "")
        self._added_offsets = {
            name: added_names.index(name) if name in added_names else 0 for name in self.new
        }

    def convert_rows(self, rows: Array) -> Array:
        """Convert `rows` on the inner law's signals to rows on the augmented law's signals."""
        return rows @ self._inner_signals

    def get_signal(self, name: str) -> Array:
        """Return the inner law's signal `name`, including any substitution by `substitute_signal`."""
        return self._inner_signals[self.law.layout[name]].copy()

    def get_output(self, name: str) -> Array:
        return self.convert_rows(self.law.outputs[name])

    def substitute_signal(self, name: str, rows: Array, *, at_start: bool = True) -> None:
        """Make the inner law read `rows` instead of its signal `name`.

        If `at_start` is false, its initialisation stages still read the original signal.
        """
        self._inner_signals[self.law.layout[name]] = rows
        if at_start:
            self._inner_initial_signals[self.law.layout[name]] = rows

    @property
    def demand(self) -> Array:
        """The input of the inner law's final saturation."""
        return self.convert_rows(self.law.stages[-1].rows)

    def build_law(
        self,
        *,
        update: SignalRows | None = None,
        initial: SignalRows | None = None,
        stages: Mapping[str, Stage] | None = None,
        demand: Array | None = None,
        outputs: SignalRows | None = None,
        at_start: Sequence[str] = (),
    ) -> Law:
        """Return the augmented law.

        `update` holds each new state's next value, and `initial` its initial value if that is nonzero. The
        final saturation reads `demand`. The stages named in `at_start` also run during initialisation.
        """
        law, stages = self.law, stages or {}
        *inner_stages, limit = (stage.with_rows(self.convert_rows(stage.rows)) for stage in law.stages)
        if demand is not None:
            limit = limit.with_rows(demand)
        before = [stages[name] for name in self._before]
        after = [stages[name] for name in self._after]
        next_state = np.vstack(
            [self.convert_rows(law.update), *((update or {})[name] for name in self._states)]
        )

        layout = self._build_layout(len(next_state))
        initial_stages = [(stages[name], layout[name]) for name in at_start]
        for stage, destination in law.initialization.stages:
            initial_stages.append(
                (stage.with_rows(stage.rows @ self._inner_initial_signals), self._relocate_slice(destination))
            )
        from_measurement, at_equilibrium = (
            self._augment_initial_state(rows, initial or {}, layout) for rows in law.initialization[:2]
        )
        return replace(
            law,
            layout=layout,
            stages=(*before, *inner_stages, *after, limit),
            update=next_state,
            initialization=Initialization(from_measurement, at_equilibrium, tuple(initial_stages)),
            outputs={name: self.convert_rows(rows) for name, rows in law.outputs.items()}
            | dict(outputs or {}),
            core=law.core or law,
        )

    def _augment_initial_state(self, rows: Array, initial: SignalRows, layout: Mapping[str, slice]) -> Array:
        """Append the new states to the initial state `rows`. `initial` may read the inner initial state."""
        order = layout["queue"].stop
        inner_state = np.zeros((order, self._inner_signals.shape[1]))
        inner_state[self._inner_indices[: self.law.order]] = self.convert_rows(rows)
        state = inner_state.copy()
        for name, value in initial.items():
            state[layout[name]] = value[:, :order] @ inner_state
            state[layout[name], order:] += value[:, order:]
        return state

    def _relocate_slice(self, inner_slice: slice) -> slice:
        start = int(self._inner_indices[inner_slice.start])
        return slice(start, start + inner_slice.stop - inner_slice.start)

    def _build_layout(self, state_count: int) -> dict[str, slice]:
        layout = {name: self._relocate_slice(inner_slice) for name, inner_slice in self.law.layout.items()}
        layout |= {
            name: slice(offset, offset + len(self.new[name])) for name, offset in self._added_offsets.items()
        }
        layout["r"] = slice(layout["y"].stop, layout["actuator_error"].start)
        return layout | {
            "w": slice(0, state_count),
            "queue": slice(state_count, state_count + self.law.get_size("queue")),
        }
