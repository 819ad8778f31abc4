"""Parse users' numbers and labels into validated arrays and indices."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
from scipy import sparse

from .errors import DesignError, warn
from .memory_limits import require_memory
from .type_aliases import Array

REQUIRED = sentinel("REQUIRED")  # As a default value, it means that no signal may be omitted.
INTEGER_TOLERANCE = 1e-6  # A quotient such as 0.07 / 0.01 differs from its integer by rounding.
# These tolerances apply to a matrix with a unit diagonal, so that validation does not depend on units.
SYMMETRY_TOLERANCE = 1e-8
MIN_DEFINITE_EIGENVALUE = 1e-12
MIN_SEMIDEFINITE_EIGENVALUE = -1e-10


def parse_array(value: object, name: str, *, kinds: str = "biuf", finite: bool = True) -> Array:
    """Return a float array, or a complex one if `kinds` contains "c".

    The result may share memory with `value`, so it must not be modified.
    """
    if sparse.issparse(value):
        matrix: sparse.sparray = value
        require_memory(math.prod(matrix.shape), f"pass a smaller {name}")
        value = matrix.toarray()
    if is_labelled(value):
        _reject_unused_labels(value, name)
    if np.ma.is_masked(value):
        raise DesignError(f"{name} has masked entries; replace them with numbers")
    try:
        array = np.asarray(value)
    except TypeError, ValueError:
        raise DesignError(f"{name} has rows of unequal length; pass a rectangular array of numbers") from None
    if array.dtype == object and not any(isinstance(entry, str | bytes | None) for entry in array.flat):
        with suppress(TypeError, ValueError, OverflowError):
            array = array.astype(complex)
    if array.dtype.kind == "c" and "c" not in kinds:
        if array.imag.any():
            raise DesignError(f"{name} is complex; pass real numbers")
        array = array.real
    if array.dtype.kind not in kinds:
        raise DesignError(f"{name} must contain numbers, not {type(value).__name__} {value!r:.40}")
    array = array.astype(complex if "c" in kinds else float, copy=False)
    if not (np.isfinite(array) if finite else ~np.isnan(array)).all():
        raise DesignError(f"{name} contains NaN or infinity; replace these entries with finite numbers")
    return array


def is_vector(array: Array) -> bool:
    """Return whether `array` is a scalar, a row or a column."""
    return array.ndim <= 2 and sum(length != 1 for length in array.shape) <= 1


def is_scalar(array: Array) -> bool:
    """Return whether `array` is a scalar or a 1 by 1 matrix, which is how MATLAB files store scalars."""
    return array.shape in ((), (1, 1))


def parse_vector(
    value: object, size: int, name: str, *, broadcast: bool = False, finite: bool = True
) -> Array:
    """Return a new vector of length `size`. With `broadcast`, a scalar is repeated for every entry."""
    array = parse_array(value, name, finite=finite)
    if broadcast and is_scalar(array):
        return np.full(size, array.item())
    if array.size != size or not is_vector(array):
        raise DesignError(f"{name} has shape {array.shape}; pass a vector of length {size}")
    return array.flatten()


def parse_state(value: object, size: int, name: str) -> Array:
    """Parse a state as python-control does: parts are concatenated, and trailing zeros are padded or cut."""
    if isinstance(value, list | tuple) and value:
        parts = [parse_array(part, name) for part in value]
        concatenated = np.concatenate([part.ravel() for part in parts])
        if len(concatenated) == size and not all(
            part.shape == parts[0].shape and part.size > 1 for part in parts
        ):
            return concatenated
        ends_in_zeros = parts[-1].size == 1 and concatenated[-1] == 0 and not concatenated[size:].any()
        if ends_in_zeros and (len(concatenated) < size or parts[0].size == size):
            return np.pad(concatenated, (0, max(size - len(concatenated), 0)))[:size]
    return parse_vector(value, size, name, broadcast=True)


def parse_number(value: object, name: str) -> float:
    if isinstance(value, bool | np.bool_):
        raise DesignError(f"{name} must be a number, not {value}; pass its numerical value")
    array = parse_array(value, name)
    if array.size != 1:
        raise DesignError(f"{name} has shape {array.shape}; pass a single number")
    original = np.asarray(value)
    if original.dtype == np.float32:
        return float(str(original.flat[0]))  # The decimal form recovers 0.01 from 0.009999999776.
    return float(array.item())


def parse_positive_number(value: object, name: str) -> float:
    number = parse_number(value, name)
    if number <= 0:
        raise DesignError(f"{name} is {number:g}; pass a positive number")
    return number


def parse_integer(value: object, name: str, minimum: int, maximum: int) -> int:
    number = parse_number(value, name)
    if abs(number - round(number)) > INTEGER_TOLERANCE or not minimum <= round(number) <= maximum:
        raise DesignError(f"{name} is {number:g}; pass an integer from {minimum} to {maximum}")
    return round(number)


def parse_magnitudes(value: object, name: str, *, allow_zero: bool = False) -> Array:
    """Parse a positive number or a vector of them. With `allow_zero`, 0 is also valid."""
    array = parse_array(value, name, kinds="iuf")
    if not is_vector(array) or not array.size:
        raise DesignError(f"{name} has shape {array.shape}; pass a number, or one for each channel")
    if array.min() < 0 or (array.min() == 0 and not allow_zero):
        raise DesignError(
            f"{name} contains {array.min():g}; pass {'non-negative' if allow_zero else 'positive'} numbers"
        )
    return copy_read_only(np.array([parse_number(value, name)]) if array.size == 1 else array.ravel())


def broadcast_to_channels(values: Array, channel_count: int, name: str) -> Array:
    if len(values) not in (1, channel_count):
        raise DesignError(
            f"{name} has {len(values)} values; pass one, or {channel_count}: one for each channel"
        )
    return np.broadcast_to(values, channel_count).copy()


def parse_indices(labels: Sequence[str], value: object, name: str, signal_kind: str) -> tuple[int, ...]:
    """Return the indices of the signals that `value` selects by index or label."""
    if value is None:
        return ()
    if isinstance(value, slice):
        value = range(len(labels))[value]
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, set | frozenset):  # A set's iteration order can differ between processes.
        return tuple(sorted(parse_indices(labels, list(value), name, signal_kind)))
    indices = []
    for item in value if isinstance(value, Iterable) and not isinstance(value, str) else [value]:
        if isinstance(item, str) and item in labels:
            indices.append(labels.index(item))
        elif (
            isinstance(item, numbers.Real)
            and not isinstance(item, bool)
            and item in range(-len(labels), len(labels))
        ):
            indices.append(round(float(item)) % len(labels))
        else:
            raise DesignError(
                f"{name} names {item!r}, which is not an {signal_kind}; pass indices from 0 to "
                f"{len(labels) - 1} or labels among {list(labels)}"
            )
        if indices[-1] in indices[:-1]:
            raise DesignError(f"{name} names the {signal_kind} {item!r} twice; specify each one once")
    return tuple(indices)


def is_labelled(value: object) -> bool:
    """Return whether `value` is a mapping, or has the interface of a pandas Series or DataFrame."""
    return isinstance(value, Mapping) or (hasattr(value, "keys") and hasattr(value, "index"))


def order_by_label(
    value: Any,
    labels: Sequence[str],
    name: str,
    default: object = REQUIRED,
    *,
    aliases: Sequence[str] = (),
    ignore_unknown: bool = False,
) -> Any:
    """Convert a dict, Series or DataFrame to a list in the order of `labels`; return other values unchanged.

    The entries are not validated, so each may be a number, a pair, a row of samples or None. An omitted
    signal gets `default`: one value, or an array with one for each signal. `aliases` are alternative labels
    of the same signals. With `ignore_unknown`, other labels are ignored, as a row of a log requires.
    """
    if not is_labelled(value):
        return value
    index_by_label = {label: index for names in (aliases, labels) for index, label in enumerate(names)}
    if not isinstance(value, Mapping):
        if np.ndim(value) == 2 and not any(key in index_by_label for key in value.columns):
            value = value.T if any(key in index_by_label for key in value.index) else np.asarray(value)
        if not is_labelled(value) or _is_positional(value, index_by_label, len(labels)):
            return np.asarray(value)
    entries: dict[int, object] = {}
    for key in value.keys():  # noqa: SIM118 (a Series iterates over its values)
        if isinstance(key, numbers.Integral) and not isinstance(key, bool) and 0 <= int(key) < len(labels):
            index = int(key)
        elif key in index_by_label:
            index = index_by_label[key]
        elif ignore_unknown:
            continue
        else:
            raise DesignError(f"{name} names {key!r}, which is not among {list(labels)}; use those labels")
        if index in entries:
            raise DesignError(f"{name} names {labels[index]!r} twice; pass each signal once")
        entries[index] = value[key]
    missing_labels = [label for index, label in enumerate(labels) if index not in entries]
    if missing_labels and default is REQUIRED:
        raise DesignError(f"{name} has no value for {missing_labels}; pass one for each of {list(labels)}")
    defaults = default if isinstance(default, np.ndarray) else [default] * len(labels)
    return [entries.get(index, defaults[index]) for index in range(len(labels))]


def _is_positional(table: Any, index_by_label: Mapping[str, int], size: int) -> bool:
    """Return whether a pandas object is read by position: it has no signal's label, or all are in order."""
    keys = list(table.keys())
    is_in_order = [index_by_label[key] == index for index, key in enumerate(keys) if key in index_by_label]
    return not is_in_order or (np.ndim(table) == 1 and len(keys) == size and all(is_in_order))


def _reject_unused_labels(value: Any, name: str) -> None:
    """Raise or warn for a labelled argument that is parsed by position, so that no label is lost silently."""
    if isinstance(value, Mapping):
        raise DesignError(f"{name} must contain numbers, not a dict; pass them in order, as a list")
    keys = list(value.keys())
    if np.ndim(value) == 1 and len(keys) > 1 and all(isinstance(key, str) for key in keys):
        warn(f"{name} is read by position, not by its labels {keys}; check the order, and pass a list")


def parse_signal_values(
    value: object, labels: Sequence[str], name: str, default: object = REQUIRED, *, broadcast: bool = True
) -> Array:
    """Parse one number for each signal, in order or by label. With `broadcast`, a scalar applies to all."""
    return parse_vector(order_by_label(value, labels, name, default), len(labels), name, broadcast=broadcast)


def order_limits_by_label(limits: Any, labels: Sequence[str]) -> Any:
    """Convert ``{label: magnitude or (lower, upper)}``, or two labelled bounds, to ``(lower, upper)``.

    An omitted input has no limit. Limits in any other form are returned unchanged.
    """
    if isinstance(limits, list | tuple) and len(limits) == 2 and any(map(is_labelled, limits)):
        lower = order_by_label(limits[0], labels, "the lower bound in limits", -np.inf)
        upper = order_by_label(limits[1], labels, "the upper bound in limits", np.inf)
        return lower, upper
    if not is_labelled(limits):
        return limits
    if not isinstance(limits, Mapping) and not {*limits.keys(), *limits.index} & set(labels):
        return np.asarray(limits)
    lower, upper = [], []
    for label, entry in zip(labels, order_by_label(limits, labels, "limits", np.inf), strict=True):
        name = f"the entry of limits for {label!r}"
        bounds = parse_array(
            order_by_label(entry, ("lower", "upper"), name), name, kinds="iuf", finite=False
        ).ravel()
        if bounds.size not in (1, 2):
            raise DesignError(
                f"{name} has {bounds.size} values; pass one for +/- that limit, or (lower, upper)"
            )
        lower.append(float(-bounds[0] if bounds.size == 1 else bounds[0]))
        upper.append(float(bounds[-1]))
    return lower, upper


def order_weight_by_label(
    value: Any,
    labels: Sequence[str],
    name: str,
    default: object = REQUIRED,
    *,
    allow_extra_labels: bool = False,
) -> Any:
    """Put a labelled diagonal, or a matrix labelled on both axes, in the order of `labels`.

    With `allow_extra_labels`, a table that has all of `labels` may have more entries, which keep their order.
    """
    if (
        allow_extra_labels
        and is_labelled(value)
        and not isinstance(value, Mapping)
        and set(labels) < set(value.keys())
    ):
        labels = [*labels, *(key for key in value.keys() if key not in labels)]  # noqa: SIM118
    rows = order_by_label(value, labels, name, default)
    if not is_labelled(value) or not isinstance(rows, list):
        return rows
    return [order_by_label(row, labels, name) for row in rows]


def order_matrix_by_label(value: Any, rows: Sequence[str], columns: Sequence[str], name: str) -> Any:
    """Reorder each axis of a DataFrame that has the labels `rows` or `columns`; return others unchanged."""
    if not is_labelled(value) or np.ndim(value) != 2:
        return value
    if set(value.columns) & set(rows) and not set(value.columns) & set(columns):
        value = value.T
    orders = []
    for keys, labels in ((value.index, rows), (value.columns, columns)):
        index_by_key = dict(zip(keys, range(len(keys)), strict=True))
        if set(keys) & set(labels):
            orders.append(order_by_label(index_by_key, labels, name))
        else:
            orders.append(list(range(len(keys))))
    return np.asarray(value)[np.ix_(*orders)]


def parse_unless_labelled(value: Any, parse: Callable[[Any], Array]) -> Any:
    """Parse an option before its plant is known. A labelled value is copied for a later `order_by_label`."""
    if not is_labelled(value):
        return parse(value)
    if isinstance(value, Mapping) or any(isinstance(key, str) for key in value.keys()):  # noqa: SIM118
        return deepcopy(value)
    return parse(np.asarray(value))


def convert_to_literal(value: Any, *, squeeze: bool = False) -> Any:
    """Convert a result of `parse_unless_labelled` to lists and dicts whose repr is valid code."""
    if not is_labelled(value):
        return (np.squeeze(value) if squeeze else np.asarray(value)).tolist()
    return {key: convert_to_literal(value[key]) for key in value.keys()}  # noqa: SIM118


def parse_weight_matrix(value: object, size: int, name: str, *, definite: bool = False) -> Array:
    """Parse a symmetric weight or covariance from a scalar, a diagonal or a matrix."""
    array = parse_array(value, name)
    if is_scalar(array) or (is_vector(array) and array.size == size):
        diagonal = np.full(size, array.ravel())
        if (diagonal > 0 if definite else diagonal >= 0).all():
            return np.diag(diagonal)
        array = np.diag(diagonal)
    if array.shape != (size, size):
        raise DesignError(
            f"{name} has shape {array.shape}; pass a {size} by {size} matrix, its diagonal or a scalar"
        )
    normalised = normalise_diagonal(array)
    if abs(normalised - normalised.T).max(initial=0) > SYMMETRY_TOLERANCE:
        raise DesignError(f"{name} is not symmetric; pass ({name} + {name}.T) / 2 if that is what you mean")
    if np.linalg.eigvalsh(normalised).min(initial=1) < (
        MIN_DEFINITE_EIGENVALUE if definite else MIN_SEMIDEFINITE_EIGENVALUE
    ):
        required_property = "positive definite" if definite else "positive semidefinite"
        raise DesignError(
            f"{name} is not {required_property}; a positive diagonal is the simplest valid choice"
        )
    return (array + array.T) / 2


def normalise_diagonal(matrix: Array) -> Array:
    scale = np.sqrt(abs(np.diag(matrix)))
    scale[scale == 0] = 1
    return matrix / scale / scale[:, None]


def parse_read_only_array(value: object, name: str) -> Array:
    return copy_read_only(parse_array(value, name))


def copy_read_only(array: Array) -> Array:
    """Return a read-only copy of `array`."""
    array = np.array(array)
    array.flags.writeable = False
    return array
