"""Block matrices. SciPy's general routine costs more than the rest of a small law's algebra."""

import numpy as np

from ..type_aliases import Array


def build_block_diagonal(*blocks: Array) -> Array:
    result = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result
