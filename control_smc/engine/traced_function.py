"""A function of a user's nonlinear model, traced to a program that the engine evaluates."""

from collections.abc import Callable
from typing import NamedTuple

from ..errors import DesignError
from ..law.inversion.program_element import ProgramElement
from ..plant.model import NonlinearModel
from ..plant.validation.system_functions import SystemFunctions
from ..tracing.graph import Graph
from ..tracing.program_builder import compile_expressions
from ..tracing.trace import sample_points_around, trace_function, verify_trace
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from . import extension_loader

# A larger model probably consists of matrix products, which NumPy evaluates faster than the engine's
# interpreter.
MAX_STATE_COUNT = 60
MAX_INSTRUCTION_COUNT = 5000

type PlantFunction = Callable[[float, Array, Array], Array]


class TracedPlantFunction(NamedTuple):
    """A function of t, x and v, with its traced program."""

    function: PlantFunction
    state_count: int
    routine: ProgramElement

    def matches_function(self, points: Array) -> bool:
        """Return whether the program matches the function at `points`, whose columns are ``[t; x; v]``."""
        end = 1 + self.state_count
        # At an equilibrium the rates are only round-off, so points near the first one provide their scale.
        check_points = [*sample_points_around(points[:, 0])[:4], *points.T]
        try:
            with suppress_warnings():
                verify_trace(
                    self.routine.program, lambda z: self.function(z[0], z[1:end], z[end:]), check_points
                )
        except DesignError:
            return False
        return True


def trace_plant_function(
    function: PlantFunction, state_count: int, input_count: int, result_count: int
) -> TracedPlantFunction:
    """Trace `function`. Raise `DesignError` if that fails, or if the program would be no faster."""
    symbols = Graph().create_symbols(1 + state_count + input_count)
    t = symbols[0]
    x = symbols[1 : 1 + state_count]
    v = symbols[1 + state_count :]
    # Tracing copies every function and object that it reaches, so bypassing the wrapper saves time.
    owner = getattr(function, "__self__", None)
    unwrapped = owner.unwrap(function) if isinstance(owner, SystemFunctions) else None
    model_function, params = unwrapped or (lambda t, x, v, params: function(t, x, v), {})
    with suppress_warnings():
        results = trace_function(model_function, t, x, v, params, result_count)
    routine = ProgramElement.from_program("plant", compile_expressions(symbols, results))
    if routine.instruction_count > MAX_INSTRUCTION_COUNT:
        raise DesignError(
            f"the traced program exceeds {MAX_INSTRUCTION_COUNT} instructions, so callbacks are faster"
        )
    return TracedPlantFunction(function, state_count, routine)


def can_trace(plant: NonlinearModel) -> bool:
    """Return whether the engine can run traced programs, and `plant` is small enough to profit."""
    is_compiled = extension_loader.is_element_compiled(ProgramElement)
    return is_compiled and plant.physical_state_count <= MAX_STATE_COUNT
