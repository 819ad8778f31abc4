"""The C identifiers of a law's signals."""

import re
from collections.abc import Collection
from itertools import groupby
from typing import NamedTuple

from ..blocks.deployment import Deployment
from ..law.signals import SIGNAL_DESCRIPTIONS
from .syntax import KEYWORDS

# Descriptive C names for the signals that the law names by a symbol.
DESCRIPTIVE_NAMES = {"q": "estimator", "z": "integrators", "x_model": "model", "memory": "reaching_memory"}


class ExportedSignal(NamedTuple):
    """A contiguous slice of the signal vector z."""

    name: str
    offset: int
    size: int
    description: str

    @property
    def symbol(self) -> str:
        """The C constant for the signal's offset in z."""
        return f"Z_{self.name.upper()}"


def list_signals(deployment: Deployment) -> list[ExportedSignal]:
    """Return the signals of z in order, with unique names."""
    signals: list[ExportedSignal] = []
    first = 0
    for (name, meaning), entries in groupby(_label_entries(deployment)):
        size = len(list(entries))
        signals.append(
            ExportedSignal(
                make_unique_identifier(name, {signal.name for signal in signals}), first, size, meaning
            )
        )
        first += size
    return signals


def _label_entries(deployment: Deployment) -> list[tuple[str, str]]:
    """Return the name and description of the smallest signal that contains each entry of z."""
    law = deployment.law
    labels = [("state", "")] * law.order + [("stage", "")] * (law.update.shape[1] - law.order)
    inner = [name for name in sorted(law.layout, key=law.get_size, reverse=True) if name != "w"]
    # The C template refers to these.
    for name in [*inner, "queue", "command", "y", "r", "actuator_error"]:
        labels[law.layout[name]] = [
            (DESCRIPTIVE_NAMES.get(name, name), SIGNAL_DESCRIPTIONS.get(name, ""))
        ] * law.get_size(name)
    for index, local_controller in enumerate(deployment.local_controllers):
        local_labels = [
            (f"point{index}_{name}", meaning) for name, meaning in _label_entries(local_controller)
        ]
        labels[law.layout[f"w{index}"]] = local_labels[: len(local_controller.law.update)]
        labels[law.layout[f"v{index}"]] = local_labels[
            local_controller.law.order : local_controller.law.external_slice.start
        ]
    return labels


def make_unique_identifier(name: str, taken: Collection[str]) -> str:
    """Return a C identifier derived from `name` that is neither in `taken` nor a C keyword."""
    stem = candidate = re.sub(r"[^a-z0-9]+", "_", name.lower())
    suffix = 1
    while candidate in taken or candidate in KEYWORDS:
        suffix += 1
        candidate = f"{stem}_{suffix}"
    return candidate


def format_entry_names(signals: list[ExportedSignal]) -> list[str]:
    """Return a label such as ``model[2]`` for each entry of z."""
    return [f"{signal.name}[{index}]" for signal in signals for index in range(signal.size)]


def find_signal(signals: list[ExportedSignal], entry: int) -> ExportedSignal:
    return next(signal for signal in signals if signal.offset <= entry < signal.offset + signal.size)


def format_signal_index(signals: list[ExportedSignal], entry: int) -> str:
    """Return the C expression for the index `entry` of z."""
    signal = find_signal(signals, entry)
    return signal.symbol if entry == signal.offset else f"{signal.symbol} + {entry - signal.offset}"
