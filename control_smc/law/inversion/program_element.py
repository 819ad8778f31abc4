"""A traced program as a stage of a law."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np

from ...errors import DesignError
from ...tracing.program import TracedProgram
from ...type_aliases import Array
from ..element import Element, Region


@dataclass(frozen=True, eq=False)
class ProgramElement(Element):
    """An element that runs a program derived from the plant's model."""

    name: str
    program: TracedProgram
    # These fields hold the same program in the form that the C function reads.
    code: Array
    constants: Array
    result_slots: Array
    instruction_count: int
    constant_count: int
    output_count: int
    scratch_count: int

    C_FUNCTION = "apply_program"

    @classmethod
    def from_program(cls, name: str, program: TracedProgram) -> Self:
        constant_count = len(program.constants)
        counts = (
            len(program.code),
            constant_count,
            len(program.results),
            program.slot_count - program.input_count - constant_count,
        )
        return cls(name, program, program.code, program.constants, program.results, *counts)

    def apply(self, argument: Array, out: Array) -> None:
        np.copyto(out, self.program(argument))

    def c_statements(self, number: Callable[[float], str]) -> str:
        """Return the program as C statements, which run faster than the interpreter when exported."""
        return self.program.generate_c_source(number)

    def get_linearised_gain(self, region: Region) -> NoReturn:
        raise DesignError(
            "this controller inverts a nonlinear model, so it has no single linear form; "
            "use analyze(plant, controller), or sampled_response"
        )
