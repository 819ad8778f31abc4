"""The input limits as a polytope: bounds on linear combinations of the scaled inputs."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from ....plant.scaling.units import Units
from ....type_aliases import Array
from ...element import Element
from ...norm_saturation import Ball

MAX_POLYTOPE_DIMENSION = 4

type Facet = tuple[Array, float, float]  # The constraint lower <= normal @ u <= upper.


def generate_facets(
    limit: Element, units: Units, bounded_combinations: Array | None, side_count: int
) -> Iterator[Facet]:
    """Yield the facets of the input set.

    A norm limit becomes a circumscribed polygon with `side_count` sides.

    With direct control allocation, only the rows of `bounded_combinations` are constrained.
    """
    m = len(units.inputs)
    if isinstance(limit, Ball):
        for normal in _compute_facet_normals(m, side_count):
            centre, radius = normal @ limit.centre, limit.radius[0]
            yield units.scale_input_columns(normal), centre - radius, centre + radius
        return
    lower, upper = (bound / units.inputs for bound in limit.get_output_bounds())
    for facet in _generate_zonotope_facets(
        lower, upper, np.eye(m) if bounded_combinations is None else bounded_combinations
    ):
        if np.isfinite(facet[1:]).any():
            yield facet


def _generate_zonotope_facets(lower: Array, upper: Array, G: Array) -> Iterator[Facet]:
    """Yield the facets of the zonotope ``G @ u`` for u in a box.

    ``len(G) - 1`` columns of G span each facet.
    """
    for columns in combinations(range(G.shape[1]), len(G) - 1):
        normal = np.linalg.svd(np.c_[G[:, columns], np.zeros(len(G))])[0][:, -1] @ G
        nonzero = abs(normal) > 1e-9
        bounds = np.sort([normal[nonzero] * lower[nonzero], normal[nonzero] * upper[nonzero]], axis=0).sum(
            axis=1
        )
        yield normal, bounds[0], bounds[1]


def _compute_facet_normals(m: int, side_count: int) -> Array:
    """Return unit vectors that cover a hemisphere.

    For ``m == 2`` they are the normals of a regular polygon.
    """
    if m == 2:
        angles = 2 * np.pi * np.arange(side_count // 2) / side_count
        return np.c_[np.cos(angles), np.sin(angles)]
    # The polytope would have too many facets. The saturation still enforces the limit.
    if m > MAX_POLYTOPE_DIMENSION:
        return np.eye(m)
    vectors = np.array([vector for vector in product((-1, 0, 1), repeat=m) if vector > (0,) * m])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
