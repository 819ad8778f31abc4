"""Named slices of the engine's memory vector."""

from collections.abc import Mapping

import numpy as np

from ..type_aliases import Array


class MemoryLayout:
    """Consecutive named slices. The first holds a law's signals, so that its matrices apply unchanged."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.slices: dict[str, slice] = {}
        self.length = 0
        for name, size in {**sizes, "one": 1}.items():
            self.slices[name] = slice(self.length, self.length + size)
            self.length += size

    def allocate_memory(self) -> Array:
        """Return a memory of zeros, except for the entry "one"."""
        return self.build_constant_rows(np.ones(1))[0]

    def get_offset(self, name: str) -> int:
        return self.slices[name].start

    def select_signal(self, name: str) -> Array:
        """Return the rows that select the signal `name`."""
        return np.eye(self.slices[name].stop - self.get_offset(name), self.length, k=self.get_offset(name))

    def multiply_signal(self, name: str, matrix: Array) -> Array:
        """Return the rows that compute ``matrix @ signal``, for the signal `name`."""
        rows = np.zeros((len(matrix), self.length))
        rows[:, self.slices[name]] = matrix
        return rows

    def build_constant_rows(self, values: Array) -> Array:
        """Return the rows that evaluate to `values`."""
        return self.multiply_signal("one", values[:, None])
