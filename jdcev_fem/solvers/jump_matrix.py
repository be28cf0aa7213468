"""The nonlocal part of a jump term, as a matrix along the axis on which the state jumps."""

from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.jumps import JumpLaw

_LANDINGS_AT_ONCE = 100_000
"""The matrix is built from this many pairs of a start and a jump at a time, to bound the memory."""

Basis = Callable[[Array], tuple[np.ndarray, Array]]
"""From points of an axis to the numbers of the nodes near each, and their weights in the value at
that point. Both arrays are (point, node nearby)."""


def expectation_matrix(
    law: JumpLaw, starts: Array, spacing: float, basis: Basis, nodes: int
) -> Array:
    """The dense matrix from values at `nodes` nodes to E[V(start + jump)] for each of the `starts`.

    The starts, and the points that `basis` takes, are in the jump's own variable: log S or r, with
    any origin. The basis also decides what V is beyond the mesh, or beyond a barrier. `spacing` is
    the distance in that variable over which V is smooth, such as the least gap between nodes.
    """
    sizes, probabilities = law.rule(spacing)
    matrix, rows = np.empty((len(starts), nodes)), max(1, _LANDINGS_AT_ONCE // len(sizes))
    for first in range(0, len(starts), rows):
        part = starts[first : first + rows]
        columns, weights = basis((part[:, None] + sizes).ravel())
        places = columns + np.repeat(np.arange(len(part)) * nodes, len(sizes))[:, None]
        weights = weights * np.tile(probabilities, len(part))[:, None]
        sums = np.bincount(places.ravel(), weights.ravel(), len(part) * nodes)
        matrix[first : first + rows] = sums.reshape(-1, nodes)
    return matrix
