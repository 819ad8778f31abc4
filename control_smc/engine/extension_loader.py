"""Load the compiled extension, provided that it was built from the current sources."""

import importlib
import os
from typing import Any

import numpy as np

from ..errors import warn
from ..law.c_library import C_FILES
from ..law.element import Element
from ..type_aliases import Array
from .header_generator import compute_source_digest

REBUILD_INSTRUCTION = 'install a C compiler and setuptools, and run "python -m control_smc.engine.build"'


def _load_extension() -> tuple[Any, str]:
    """Return the extension module, or None and a message that says why it is unavailable."""
    if os.environ.get("CONTROL_SMC_ENGINE") == "python":
        return None, ""
    try:
        module = importlib.import_module("._native", __package__)
    except ImportError:
        return None, f"the compiled engine was not built; {REBUILD_INSTRUCTION}"
    if compute_source_digest(C_FILES) != module.DIGEST:
        return None, f"the compiled engine was built from other sources; {REBUILD_INSTRUCTION}"
    return module, ""


native, _unreported_load_error = _load_extension()


def is_element_compiled(element: type[Element]) -> bool:
    """Return whether the extension is loaded and implements this element class."""
    return native is not None and element.C_FUNCTION in native.ELEMENT_FUNCTIONS


def compile_operation(rows: Array, offset: int, element: Element | None, *solver_sizes: int) -> object:
    """Return the native form of ``memory[offset:] = element(rows @ memory)``, or None without the engine."""
    if native is None:
        return None
    rows = np.asarray(rows, float)
    if element is None:
        return native.Operation(rows, offset)
    function = element.get_c_function()
    fields = tuple(
        getattr(element, field.name)
        if field.is_count
        else np.array(getattr(element, field.name), float).ravel()
        for field in function.attributes
    )
    return native.Operation(
        rows, offset, native.ELEMENT_FUNCTIONS.index(function.name), fields, *solver_sizes
    )


def warn_engine_unavailable() -> None:
    """Warn once that the engine failed to load. It is no `DesignWarning`, since results are unaffected."""
    global _unreported_load_error
    reason, _unreported_load_error = _unreported_load_error, ""
    if reason:
        warn(f"this simulation runs in Python, tens of times more slowly: {reason}", UserWarning)
