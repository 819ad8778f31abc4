"""Low-overhead calls of a nonlinear system's update and output functions, with validated results."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import control as ct
import numpy as np

from ...errors import DesignError
from ...tracing.trace import ModelFunction, trace_program
from ...type_aliases import Array
from .operating_point import Linearisation
from .pickling import make_picklable

# A Jacobian takes about 80 evaluations per variable, so from this size on a trace costs less than it saves.
# Larger models than these are mostly matrix products, which NumPy evaluates faster than a traced program.
TRACED_STATE_COUNTS = range(8, 31)
MAX_TRACED_PATH_COUNT = 8  # Each execution path is traced separately.


class SystemFunctions:
    """The functions of a system.

    This is a class, not closures, so that it pickles whenever the system does.
    """

    def __init__(self, sys: ct.NonlinearIOSystem) -> None:
        self._sys, self._params = sys, sys.params
        # A subclass, such as an interconnection, distributes params to its subsystems itself.
        self._is_base_class = type(sys) is ct.NonlinearIOSystem

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sys": make_picklable(self._sys)}

    def update(self, t: float, x: Array, u: Array) -> Array:
        sys = self._sys
        value = sys.updfcn(t, x, u, self._params) if self._is_base_class else sys.dynamics(t, x, u)
        return validate_result_size(value, len(x), "the plant's update function")

    def output(self, t: float, x: Array, u: Array) -> Array:
        sys = self._sys
        value = (
            sys.outfcn(t, x, u, self._params) if self._is_base_class and sys.outfcn else sys.output(t, x, u)
        )
        return validate_result_size(value, sys.noutputs, "the plant's output function")

    def unwrap(self, method: Callable[..., Array]) -> tuple[ModelFunction, Mapping[str, object]] | None:
        """Return the user's function behind `method` and its params, unless the system is a subclass."""
        function = self._sys.updfcn if method == self.update else self._sys.outfcn
        return (function, self._params) if self._is_base_class and function else None

    def linearise(self, x: Array, u: Array) -> Linearisation:
        program = None
        if len(x) in TRACED_STATE_COUNTS:
            with suppress(DesignError):  # A model that cannot be traced is evaluated directly.
                program = trace_program(
                    lambda t, x, u, params: [self.update(t, x, u), self.output(t, x, u)],
                    len(x),
                    len(u),
                    {},
                    len(x) + self._sys.noutputs,
                    np.r_[0, x, u],
                    max_path_count=MAX_TRACED_PATH_COUNT,
                )
        return Linearisation(self.update, self.output, x, u, self._sys.dt, program=program)


def validate_result_size(value: object, size: int, function_name: str) -> Array:
    """Return `value` as a float vector of length `size`, or raise an error that names `function_name`."""
    try:
        array = np.array(value, float)
    except TypeError, ValueError:
        raise DesignError(
            f"{function_name} must return a flat list of {size} real numbers, not {value!r:.60}"
        ) from None
    if array.shape == (size,):
        return array
    if array.size != size:
        raise DesignError(
            f"{function_name} returns {array.size} values, not {size}; return one value for each declared "
            "signal"
        )
    return array.ravel()
