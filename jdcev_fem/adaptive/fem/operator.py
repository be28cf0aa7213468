"""The semi-discrete system M u′ + K(t) u = f(t) on one tensor space, kept cell by cell."""

import functools
from collections.abc import Iterator

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.affine import AffineOperator, Components
from jdcev_fem.adaptive.fem.skeleton import Skeleton
from jdcev_fem.adaptive.fem.tensor_space import Axis, lobatto_nodes, shape_functions

_BATCH = 250_000
"""Coefficients are evaluated for about this many pairs of a time and a point at once."""


@functools.cache
def _embedding(degrees: tuple[int, int], host: tuple[int, int]) -> Array:
    """The shape functions of `degrees` (columns) in those of `host` (rows)."""
    x, z = (shape_functions(p, lobatto_nodes(q))[0] for p, q in zip(degrees, host, strict=True))
    return np.kron(x, z)


class Operator:
    """`cells` restricted to the space of the two axes, or its adjoint.

    The nodes of each cell are in the order that `skeleton` gives them.
    """

    def __init__(
        self, cells: AffineOperator, x: Axis, z: Axis, skeleton: Skeleton, adjoint: bool
    ) -> None:
        self._cells, self._adjoint = cells, adjoint
        embedding = _embedding((x.degree, z.degree), cells.assembler.degrees)
        self._embedding = embedding[:, skeleton.local_order]
        self._restricted: tuple[Components, Array, Array] | None = None
        self.mass = self._restrict(cells.mass)

    def along(self, times: Array) -> Iterator[tuple[Array, Array]]:
        """For each row of `times`, K as (time, cell, i, j) and loads as (time, load, cell, i)."""
        x, z = self._cells.assembler.points
        rows = max(1, _BATCH // (len(x) * len(z) * times.shape[1]))
        for first in range(0, len(times), rows):
            batch = times[first : first + rows]
            weights, components = self._cells.expand(batch.ravel())
            if self._restricted is None or self._restricted[0] is not components:
                loads = components.loads @ self._embedding
                self._restricted = (components, self._restrict(components.matrices), loads)
            _, matrices, loads = self._restricted
            for row in weights.reshape(*batch.shape, -1):
                yield _combination(row, matrices), _combination(row, loads)

    def _restrict(self, matrices: Array) -> Array:
        matrices = matrices.swapaxes(-1, -2) if self._adjoint else matrices
        return self._embedding.T @ matrices @ self._embedding


def _combination(weights: Array, parts: Array) -> Array:
    return (weights @ parts.reshape(len(parts), -1)).reshape(-1, *parts.shape[1:])
