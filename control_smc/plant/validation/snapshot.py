"""Copy a nonlinear system's parameters, so that design and simulation always evaluate the same model."""

from copy import copy
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import control as ct
import numpy as np


def snapshot_system(sys: Any) -> Any:
    """Return a nonlinear `sys` with its own copy of ``params``. Return any other object unchanged."""
    if not isinstance(sys, ct.NonlinearIOSystem) or isinstance(sys, ct.StateSpace):
        return sys
    snapshot = copy(sys)
    snapshot.params = _copy_data(sys.params, {})
    if isinstance(sys, ct.InterconnectedSystem):
        snapshot.syslist = [snapshot_system(subsystem) for subsystem in sys.syslist]
    return snapshot


def _copy_data(value: Any, copies: dict[int, Any]) -> Any:
    """Copy arrays, containers and records recursively.

    `copies` maps the ids of visited objects to their copies.

    Other objects are shared, because a simulator handle or a module may be impossible or expensive to copy.
    """
    if id(value) in copies:
        return copies[id(value)]
    if type(value) is tuple:
        return tuple(_copy_data(entry, copies) for entry in value)
    is_record = isinstance(value, SimpleNamespace) or (is_dataclass(value) and not isinstance(value, type))
    if not (is_record or isinstance(value, np.ndarray | list | dict)):
        return value
    result = copies[id(value)] = copy(value)
    if isinstance(result, list):
        result[:] = [_copy_data(entry, copies) for entry in result]
    elif not isinstance(result, np.ndarray):
        entries = result if isinstance(result, dict) else getattr(result, "__dict__", {})
        entries.update({key: _copy_data(entry, copies) for key, entry in entries.items()})
    return result
