"""Verify traced expressions against the user's function, on both sides of every branch.

A branch that is wrong only far from the operating point must not pass. The test points are therefore
generated from the trace's own conditions, by search-based test generation (Korel, IEEE Transactions on
Software Engineering 16, 1990): a random search minimises the distance to each branch that no sample has
taken.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DesignError
from ..formatting import format_numbers
from ..type_aliases import Array
from .elementwise import logical_and, logical_or
from .evaluation import evaluate_batch
from .graph import Graph, Node, Value, Values, is_number, list_ancestors, logical_not, make_vector

RELATIVE_TOLERANCE = 1e-7
# Relative to the largest result at a point. LAPACK leaves such round-off where the trace has an exact zero.
ROUNDOFF_TOLERANCE = 1e-13
# The relative perturbation of each operation that estimates the rounding error of a result.
ROUNDING_PERTURBATION = 1e-12
ROUNDING_SAFETY_FACTOR = 100

SAMPLE_COUNT = 512
SAMPLE_DECADES = 6  # Samples differ from the centre by 1e-6 to 1e6 times each variable's magnitude.
UNIFORM_RADII = np.geomspace(1e-3, 30, 16)  # Of the points that are checked regardless of branches.
MAX_PATTERN_COUNT = 32  # The number of distinct combinations of branch outcomes that are checked.
MAX_GENERATIONS, MAX_STALLED_GENERATIONS = 80, 8
OFFSPRING_COUNT = 32  # For each branch and generation.
MAX_SEARCHED_BRANCHES = 32  # In one generation.
THRESHOLD_OFFSET = 1e-6  # Relative to a constant threshold.


class _Branch(NamedTuple):
    """A condition that is true if ``left < right``, or if they are equal for `is_equality`."""

    left: Value
    right: Value
    is_equality: bool
    guard: Value  # Nonzero where the results depend on this condition.


def verify_expressions(
    symbols: Values,
    expressions: Values,
    function: Callable[[Array], Array],
    centre: Array,
    conditions: Iterable[Node] = (),
) -> None:
    """Raise `DesignError` unless `expressions` equal `function` around `centre` and on every branch found.

    `conditions` are all the comparisons that the function made, including any that the trace wrongly lost.
    """
    generator = np.random.default_rng(0)
    scale = np.where(centre == 0, 1, abs(centre))
    offsets = UNIFORM_RADII[:, None] * generator.uniform(-1, 1, (len(UNIFORM_RADII), len(centre)))
    points = np.vstack([centre, centre + scale * offsets])
    if branches := _list_branches(expressions, conditions):
        with np.errstate(all="ignore"):
            search = _BranchSearch(symbols, branches, centre, scale, generator)
            points = np.vstack([points, search.find_covering_points()])
    verify_at_points(symbols, expressions, function, points)


@np.errstate(all="ignore")
def verify_at_points(
    symbols: Values, expressions: Values, function: Callable[[Array], Array], points: Array
) -> None:
    """Raise `DesignError` unless `expressions` equal `function` at each row of `points` in its domain."""
    expected = np.full((len(expressions), len(points)), np.nan)
    for index, point in enumerate(points):
        try:
            expected[:, index] = function(point.copy())
        except Exception:  # The point is outside the model's domain.
            continue
    is_defined = np.isfinite(expected)
    actual = evaluate_batch(expressions, symbols, points)
    tolerance = RELATIVE_TOLERANCE * abs(expected)
    tolerance += ROUNDOFF_TOLERANCE * np.where(is_defined, abs(expected), 0).max(axis=0, initial=0)
    is_wrong = is_defined & ~(abs(actual - expected) <= tolerance)
    if not is_wrong.any():
        return
    # Cancellation and discontinuities amplify rounding errors, which stochastic arithmetic measures.
    for seed in range(3):
        for perturbation in (ROUNDING_PERTURBATION, -ROUNDING_PERTURBATION):
            change = evaluate_batch(expressions, symbols, points, perturbation, seed) - actual
            is_wrong &= ~(abs(actual - expected) <= tolerance + ROUNDING_SAFETY_FACTOR * abs(change))
    # The trace follows neither Python's nor NumPy's rules for comparisons with NaN, or for overflow.
    for branch in _list_branches(expressions, ()):
        left, right, guard = evaluate_batch(
            make_vector(branch.left, branch.right, branch.guard), symbols, points
        )
        is_wrong &= ~((guard != 0) & (np.isnan(left) | np.isnan(right)))
    for index in np.flatnonzero(is_wrong.any(axis=0)).tolist():
        row = int(is_wrong[:, index].argmax())
        nodes = make_vector(list_ancestors(expressions[row : row + 1]))
        if (
            np.isfinite(actual[row, index])
            or not np.isinf(evaluate_batch(nodes, symbols, points[[index]])).any()
        ):
            raise DesignError(
                "the model cannot be traced: the trace and the function return different values, "
                f"{actual[row, index]:.9g} and {expected[row, index]:.9g}, for result {row} at the arguments "
                f"{format_numbers(points[index])}. The function must depend only on t, x, u and params, keep "
                "no state between calls, use if instead of try, and compute in double precision"
            )


def _list_branches(expressions: Values, conditions: Iterable[Node]) -> list[_Branch]:
    """Return the comparisons and absolute values in `expressions` with their guards, and `conditions`."""
    nodes = list_ancestors(expressions)
    masks: set[int] = set()  # The ids of nodes that may be zero on a whole region.
    for node in nodes:
        has_mask = any(type(value) is Node and value.node_id in masks for value in node.operands)
        if node.operation in ("less", "equal", "select") or (node.operation == "multiply" and has_mask):
            masks.add(node.node_id)
    guards: dict[int, Value] = {value.node_id: 1.0 for value in expressions if type(value) is Node}
    for node in reversed(nodes):
        gates: Sequence[Value] = [1.0] * len(node.operands)
        if node.operation == "select":
            gates = [1.0, node.operands[0], logical_not(node.operands[0])]
        elif node.operation == "multiply":
            gates = [
                value if type(value) is Node and value.node_id in masks else 1.0
                for value in node.operands[::-1]
            ]
        for operand, gate in zip(node.operands, gates, strict=True):
            if type(operand) is Node and not is_number(known_guard := guards.get(operand.node_id, 0.0), 1):
                guard = logical_and(guards[node.node_id], gate)
                is_implied = guard is known_guard or is_number(guard, 1)
                guards[operand.node_id] = guard if is_implied else logical_or(known_guard, guard)
    branches = []
    for node in {node.node_id: node for node in [*nodes, *conditions]}.values():
        guard = guards.get(node.node_id, 1.0)
        # The negation of a mask is no further branch.
        if node.operation == "fabs":
            branches.append(_Branch(node.operands[0], 0.0, False, guard))
        elif node.operation in ("less", "equal"):
            left, right = node.operands
            if not (
                type(left) is Node
                and left.node_id in masks
                and is_number(right, 0)
                and node.operation == "equal"
            ):
                branches.append(_Branch(left, right, node.operation == "equal", guard))
    return branches


class _BranchSearch:
    """A (1 + lambda) evolution strategy for each target, which is one outcome of one branch."""

    def __init__(
        self,
        symbols: Values,
        branches: list[_Branch],
        centre: Array,
        scale: Array,
        generator: np.random.Generator,
    ) -> None:
        self._symbols, self._branches = symbols, branches
        self._centre, self._scale, self._generator = centre, scale, generator
        self._terms = make_vector([[branch.left, branch.right, branch.guard] for branch in branches])
        self._is_equality = np.array([[branch.is_equality] for branch in branches])
        # For each target, the best point so far and its branch distance, which is -inf once it is covered.
        self._best_points = np.tile(centre, (2 * len(branches), 1))
        self._distances = np.full(2 * len(branches), np.inf)

    def find_covering_points(self) -> Array:
        """Return a point for each target that was reached, and for the nearest combinations of outcomes."""
        samples = self._sample_points()
        outcomes = self._record_points(samples)
        pattern_indices = np.sort(np.unique(outcomes, axis=1, return_index=True)[1])[:MAX_PATTERN_COUNT]
        stall_counts = np.zeros(len(self._distances), int)
        for _ in range(MAX_GENERATIONS):
            is_open = np.isfinite(self._distances) & (stall_counts < MAX_STALLED_GENERATIONS)
            targets = np.flatnonzero(is_open)[:MAX_SEARCHED_BRANCHES]
            if not len(targets):
                break
            previous_distances = self._distances.copy()
            parents = np.repeat(self._best_points[targets], OFFSPRING_COUNT, axis=0)
            step_scale = np.maximum(abs(parents), self._scale)
            self._record_points(parents + step_scale * self._draw_offsets(len(parents), -SAMPLE_DECADES, 0.5))
            stall_counts[targets] += 1
            stall_counts[self._distances < 0.9 * previous_distances] = 0
        covering_points = self._best_points[self._distances == -np.inf]
        return np.unique(np.vstack([samples[pattern_indices], covering_points]), axis=0)

    def _draw_offsets(self, count: int, min_exponent: float, max_exponent: float) -> Array:
        """Return rows of log-uniform size, in which a random fraction of the entries is nonzero."""
        shape = count, len(self._centre)
        sizes = 10 ** self._generator.uniform(min_exponent, max_exponent, (count, 1))
        priorities = self._generator.random(shape)
        is_moved = priorities <= np.maximum(
            self._generator.random((count, 1)), priorities.min(1, keepdims=True)
        )
        return sizes * self._generator.standard_normal(shape) * is_moved

    def _sample_points(self) -> Array:
        """Return random points, and points around each symbol's constant thresholds, nearest first."""
        offsets = self._draw_offsets(SAMPLE_COUNT, -SAMPLE_DECADES, SAMPLE_DECADES)
        points = [self._centre, *(self._centre + self._scale * offsets)]
        columns = {symbol.node_id: column for column, symbol in enumerate(self._symbols)}
        for branch in self._branches:
            for symbol, threshold in (branch[:2], branch[1::-1]):
                if type(symbol) is Node and symbol.node_id in columns and type(threshold) is not Node:
                    for factor in (1 - THRESHOLD_OFFSET, 1, 1 + THRESHOLD_OFFSET):
                        points.append(self._centre.copy())
                        points[-1][columns[symbol.node_id]] = threshold * factor
        distances = np.linalg.norm((points - self._centre) / self._scale, axis=1)
        return np.array(points)[np.argsort(distances, kind="stable")]

    def _record_points(self, points: Array) -> Array:
        """Update the best point of each target, and return each branch's outcome at each of `points`."""
        terms = evaluate_batch(self._terms, self._symbols, points)
        left, right, guard = terms[0::3], terms[1::3], terms[2::3]
        outcomes = np.where(self._is_equality, left == right, left < right)
        is_reached = np.tile((guard != 0) & np.isfinite(left - right), (2, 1))
        distances = np.where(np.vstack([outcomes, ~outcomes]), -np.inf, np.tile(abs(left - right), (2, 1)))
        distances[~is_reached] = np.inf
        is_better = distances.min(axis=1) < self._distances
        self._best_points[is_better] = points[distances.argmin(axis=1)[is_better]]
        self._distances[is_better] = distances.min(axis=1)[is_better]
        return outcomes


def list_conditions(graph: Graph) -> list[Node]:
    """Return the comparisons and absolute values in `graph`."""
    return [node for node in graph.nodes.values() if node.operation in ("less", "equal", "fabs")]
