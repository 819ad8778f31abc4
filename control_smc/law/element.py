"""The interface of a static nonlinearity, through which limits, reaching laws and noise bands enter a law."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from ..type_aliases import Array
from .c_library import CFunction, evaluate_length, load_c_functions

type Region = Literal["near", "far"]  # An element's argument is small ("near") or large ("far").


@dataclass(frozen=True, eq=False)
class Element(ABC):
    """A function from a vector to a vector.

    `apply` implements it in Python. ``C_FUNCTION`` names the same function in one of the C files that
    `c_library` lists. That function takes the element's attributes as parameters.
    """

    C_FUNCTION: ClassVar[str]

    @abstractmethod
    def apply(self, argument: Array, out: Array) -> None:
        """Write the value into `out`, which may alias `argument` if their lengths are equal."""

    def get_array_length(self, name: str, n: int) -> int:
        """Return the length of the C function's array `name`, for an argument of length `n`."""
        return self.evaluate_c_expression(self.get_c_function().get_length_expression(name), n)

    def evaluate_c_expression(self, expression: str, n: int) -> int:
        """Return the value of sums and products of `n` and the C function's integer parameters."""
        fields = self.get_c_function().attributes
        counts = {field.name: getattr(self, field.name) for field in fields if field.is_count}
        return int(evaluate_length(expression, counts | {"n": n}))

    @classmethod
    def get_c_function(cls) -> CFunction:
        """Return the element's C function."""
        return load_c_functions()[cls.C_FUNCTION]

    @abstractmethod
    def get_linearised_gain(self, region: Region) -> float:
        """Return the gain for small or for large arguments. It is infinite at a discontinuity."""

    def compute_jacobian(self, region: Region, size: int) -> Array:
        """Return the linearised gain as a matrix, for an argument of length `size`."""
        return self.get_linearised_gain(region) * np.eye(size)

    def get_output_bounds(self) -> tuple[Array, Array]:
        """Return the minimum and the maximum value of each output channel."""
        return np.array(-np.inf), np.array(np.inf)


class Stage(NamedTuple):
    """The signal ``element(rows @ signals)``.

    A constraint is active only at its limits, so linear analysis always uses its gain in the region "near".
    """

    rows: Array
    element: Element
    is_constraint: bool = False

    @property
    def size(self) -> int:
        """The length of the stage's output signal."""
        return self.element.get_array_length("out", len(self.rows))

    def with_rows(self, rows: Array) -> Stage:
        return self._replace(rows=rows)


def compute_stage_slices(stages: Sequence[Stage], first: int) -> list[slice]:
    """Return the slices of the stages' signals, which are consecutive from the index `first`."""
    slices = []
    for stage in stages:
        slices.append(slice(first, first + stage.size))
        first += stage.size
    return slices
