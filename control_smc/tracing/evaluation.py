"""Evaluate expressions at many points at once."""

import numpy as np

from ..type_aliases import Array
from .graph import OPERATIONS, Node, Values, list_ancestors

EXACT_OPERATIONS = ("less", "equal", "select", "floor")
ZERO_PERTURBATION = 1e-280  # Small enough to change only a zero.


@np.errstate(all="ignore")
def evaluate_batch(
    expressions: Values, symbols: Values, points: Array, perturbation: float = 0.0, seed: int = 0
) -> Array:
    """Return one row per expression, with its values at the rows of `points`.

    The result of each inexact operation is multiplied by a random factor within ``1 +/- perturbation``. A
    zero takes the sign of `perturbation`, because the graph's simplifications do not preserve the sign of
    zero.
    """
    values = dict(zip([symbol.node_id for symbol in symbols], np.array(points.T, float), strict=True))
    generator = np.random.default_rng(seed) if perturbation else None
    for node in list_ancestors(expressions):
        if node.operands:
            operands = [values[value.node_id] if type(value) is Node else value for value in node.operands]
            result = OPERATIONS[node.operation](*operands)
            if node.operation in EXACT_OPERATIONS:
                result = result.astype(float)
            elif generator is not None:
                result = result + perturbation * (generator.uniform(-1, 1) * result + ZERO_PERTURBATION)
            values[node.node_id] = result
    results = np.empty((len(expressions), len(points)))
    for row, expression in enumerate(expressions):
        results[row] = values[expression.node_id] if type(expression) is Node else expression
    return results
