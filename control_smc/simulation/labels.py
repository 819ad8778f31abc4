"""Signals whose channels are specified by label, in a dict, a Series or a DataFrame."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arguments import is_labelled, order_by_label
from ..errors import DesignError
from .signals import is_function

_UNLABELLED_TYPES = {float, int, list, tuple, np.ndarray, np.float64}


def order_channels(
    signal: Any,
    labels: Sequence[str],
    name: str,
    default: Any,
    aliases: Sequence[str] = (),
    row_count: int = 1,
) -> Any:
    """Return `signal` with its channels in the order of `labels`; a function is wrapped to reorder its
    values.

    Each entry is a constant, a row of samples or a function of t. If `row_count` exceeds 1, an entry may hold
    that many rows: a value and its derivatives.
    """
    select_by_label = partial(order_by_label, labels=labels, name=name, default=default, aliases=aliases)

    def order_value(value: Any) -> Any:
        return _group_by_derivative(select_by_label(value), row_count) if is_labelled(value) else value

    if is_function(signal):
        return lambda t: value if type(value := signal(t)) in _UNLABELLED_TYPES else order_value(value)
    entries = select_by_label(signal)
    if not (is_labelled(signal) and any(map(is_function, entries))):
        return order_value(signal)
    if not all(is_function(entry) or np.isscalar(entry) for entry in entries):
        raise DesignError(
            f"{name} mixes functions of t with arrays; specify all time-varying channels in the same form"
        )
    return lambda t: _group_by_derivative(
        [entry(t) if is_function(entry) else entry for entry in entries], row_count
    )


def _group_by_derivative(entries: Any, row_count: int) -> Any:
    """Transpose per-channel lists of `row_count` derivatives into one row per derivative order."""
    if row_count == 1 or not isinstance(entries, list):
        return entries
    if all(np.iterable(entry) and len(list(entry)) == row_count for entry in entries):
        return [list(row) for row in zip(*entries, strict=True)]
    return entries
