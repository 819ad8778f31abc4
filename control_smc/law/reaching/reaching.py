"""The interface of a nonlinear reaching law."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ...type_aliases import Array
from ..element import Stage


class Reaching(ABC):
    """The law ``s+ = alpha s + increment``, where the increment is a nonlinear function of the user's s.

    A subclass writes its equations on signals (see `law.signals`), each with the length of s.
    """

    STAGE_COUNT: ClassVar[int] = 1
    MEMORY_COUNT: ClassVar[int] = 0  # The number of signals that are stored between samples.
    TAKES_BETA: ClassVar[bool] = True

    @property
    def is_discontinuous(self) -> bool:
        """Whether the increment is discontinuous at s = 0."""
        return False

    @abstractmethod
    def build_increment(
        self, s: Array, v: list[Array], memory: list[Array], alpha: Array, dt: float
    ) -> tuple[list[Stage], Array]:
        """Return the stages whose outputs are `v`, and the increment of s."""

    def update_memory(self, v: list[Array], memory: list[Array], achieved: Array, dt: float) -> list[Array]:
        """Return the next `memory`. `achieved` is the increment of s after saturation."""
        return []

    def __repr__(self) -> str:
        settings = (f"{name}={_to_builtin(value)}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(settings)})"


def _to_builtin(value: Array | float) -> object:
    return np.squeeze(value).tolist()
