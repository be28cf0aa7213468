"""The semi-discrete system M u′ + K(t) u = f(t) on one tensor space."""

import functools
from collections.abc import Iterator

import numpy as np

from jdcev_fem._fem.affine import AffineOperator, Components
from jdcev_fem._fem.tensor_space import Array, Axis, lobatto_nodes, pattern_of, shape_functions

_BATCH = 250_000
"""Coefficients are evaluated for about this many pairs of a time and a point at once."""


@functools.cache
def _embedding(degrees: tuple[int, int], host: tuple[int, int]) -> Array:
    """The shape functions of `degrees` (columns) in those of `host` (rows)."""
    x, z = (shape_functions(p, lobatto_nodes(q)) for p, q in zip(degrees, host, strict=True))
    return np.kron(x, z)


class Operator:
    """`cells` restricted to the space of the two axes, or its adjoint.

    Vectors are rows, numbered as in `pattern`; matrices are the values of its sparse entries.
    """

    def __init__(self, cells: AffineOperator, x: Axis, z: Axis, adjoint: bool = False) -> None:
        self.x, self.z = x, z
        self.pattern = pattern_of(x, z)
        self._cells = cells
        self._adjoint = adjoint
        self._embedding = _embedding((x.degree, z.degree), cells.assembler.degrees)
        self._restricted: tuple[Components, Array, Array] | None = None
        self.mass = self._restrict(cells.mass)

    def to_grid(self, vector: Array) -> Array:
        """A vector as nodal values of shape (x.size, z.size)."""
        values = np.empty(len(vector))
        values[self.pattern.order] = vector
        return values.reshape(self.x.size, self.z.size)

    def from_grid(self, values: Array | float) -> Array:
        """The inverse of `to_grid`, for anything that broadcasts to the grid."""
        return np.broadcast_to(values, (self.x.size, self.z.size)).ravel()[self.pattern.order]

    def along(self, times: Array) -> Iterator[tuple[Array, Array]]:
        """For each row of `times`, K as (time, entry) and the loads as (load, time, unknown)."""
        x, z = self._cells.assembler.points
        rows = max(1, _BATCH // (len(x) * len(z) * times.shape[1]))
        for first in range(0, len(times), rows):
            batch = times[first : first + rows]
            weights, components = self._cells.expand(batch.ravel())
            matrices, loads = self._components(components)
            for row in weights.reshape(*batch.shape, -1):
                yield row @ matrices, row @ loads

    def _components(self, components: Components) -> tuple[Array, Array]:
        if self._restricted is None or self._restricted[0] is not components:
            matrices = [self._restrict(matrix) for matrix in components.matrices]
            loads = (components.loads @ self._embedding).swapaxes(0, 1)
            summed = [[self.pattern.vector(part) for part in load] for load in loads]
            self._restricted = (components, np.array(matrices), np.array(summed))
        return self._restricted[1:]

    def _restrict(self, matrices: Array) -> Array:
        restricted = self._embedding.T @ matrices @ self._embedding
        return self.pattern.matrix(restricted.swapaxes(1, 2) if self._adjoint else restricted)
