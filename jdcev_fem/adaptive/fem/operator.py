"""The semi-discrete system M u′ + K(t) u = J(t) u + f(t) on one tensor space, or its adjoint.

K is kept cell by cell. J is the part of any jumps that couples distant cells.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler

Fields = Callable[[Array, Array, Array], Sequence[Any]]
"""Takes t, x and z, shaped to broadcast along three axes, to the values of some coefficients."""

_BATCH = 20_000
"""Coefficients are evaluated for about this many pairs of a time and a point at once: enough to
hide the cost of a call, and few enough to stay in the cache."""

_CACHED_ENTRIES = 40_000
"""Matrices are made for as many steps at once as have this many entries, to stay in the cache."""


class JumpIntegrals(NamedTuple):
    """J u = Σ ∫ intensity·E[u(after the jump)]·ψ, over the kinds of jump.

    Each kind has two `landings`, along x and z: the matrices from nodal values to their
    expectations after a jump from each quadrature point.
    """

    intensities: Fields
    landings: Sequence[tuple[Array, Array]]


class System(NamedTuple):
    """The semi-discrete system M u′ + K u = J u + f at the stages of one time step.

    `K` is (stage, cell, i, j), and the load vectors `loads` are (stage, load, x, z). `J` applies
    any jump integrals to nodal values (stage, row, x, z).
    """

    K: Array
    loads: Array
    J: Callable[[Array], Array] | None


class TensorOperator:
    """Assembles the semi-discrete Galerkin system, or its `adjoint`, at any times. `fields`
    evaluates the coefficients and the source terms, in the order that `Assembler.loads` takes.

    The whole equation is multiplied by `density`, which is given at the quadrature points in x.
    """

    def __init__(
        self,
        assembler: Assembler,
        density: Array,
        fields: Fields,
        jumps: JumpIntegrals | None = None,
        adjoint: bool = False,
    ) -> None:
        self.assembler, self._fields, self._jumps, self._adjoint = assembler, fields, jumps, adjoint
        self._density = np.repeat(density[:, None], len(assembler.points[1]), axis=1)
        self.mass = assembler.mass(self._density)

    def moments(self, rows: Array) -> Array:
        """The product M u of the mass matrix with nodal values of the shape (row, x, z)."""
        return self.assembler.product(self.mass, rows)

    def along(self, times: Array) -> Iterator[System]:
        """Yield the `System` of each time step, given the stage `times` as (step, stage)."""
        assembler, stages = self.assembler, times.shape[1]
        x, z = assembler.points
        steps = max(1, _BATCH // (len(x) * len(z) * stages))
        for first in range(0, len(times), steps):
            t = times[first : first + steps].ravel()
            point = t[:, None, None], x[None, :, None], z[None, None, :]
            fields = assembler.sampled(self._fields(*point), len(t))
            fields *= self._density
            loads = assembler.loads(fields)
            rates = self._jumps and assembler.sampled(self._jumps.intensities(*point), len(t))
            ahead = stages * max(1, _CACHED_ENTRIES // (stages * self.mass.size))
            for start in range(0, len(t), stages):
                if not (offset := start % ahead):
                    matrices = assembler.matrices(fields[start : start + ahead])
                step, K = slice(start, start + stages), matrices[offset : offset + stages]
                J = None if rates is None else functools.partial(self._jumped, rates[step])
                yield System(K.swapaxes(2, 3).copy() if self._adjoint else K, loads[step], J)

    def _jumped(self, rates: Array, values: Array) -> Array:
        assert self._jumps is not None
        weights, shapes = self._quadrature
        total = np.zeros(values.shape)
        for rate, landing in zip(rates.swapaxes(0, 1), self._jumps.landings, strict=True):
            trial, test = (shapes, landing) if self._adjoint else (landing, shapes)
            at_points = (rate * weights)[:, None] * (trial[0] @ values @ trial[1].T)
            total += test[0].T @ at_points @ test[1]
        return total

    @functools.cached_property
    def _quadrature(self) -> tuple[Array, list[Array]]:
        """The weights of the quadrature points, and the shape functions there along each axis."""
        assembler = self.assembler
        pairs = zip(assembler.axes, assembler.points, strict=True)
        shapes = [axis.evaluation(points) for axis, points in pairs]
        return np.outer(*assembler.weights) * self._density, shapes
