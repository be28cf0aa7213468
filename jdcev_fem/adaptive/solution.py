"""The adaptive method's solution: piecewise polynomials in x = log(S / S₀) and z = r − r₀."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.results.solution import Region, Solution
from jdcev_fem.solvers.points import merged

_BATCH = 20_000
"""Points that are evaluated at once, to bound the memory."""


class Part(NamedTuple):
    """`weight` times the function with the nodal `values` on the two axes."""

    weight: float
    x: Axis
    z: Axis
    values: Array


class TensorSolution(Solution):
    """A sum of `parts`, on the domain of the first."""

    def __init__(self, parts: Sequence[Part], s0: float, r0: float, trusted: Region) -> None:
        self._parts, self._s0, self._r0 = list(parts), s0, r0
        _, x, z, values = parts[0]
        low, high = s0 * np.exp(x.edges[[0, -1]]) if x.degree else (0.0, np.inf)
        self.domain = ((float(low), float(high)), tuple((r0 + z.edges[[0, -1]]).tolist()))
        first, second = (
            tuple(np.clip(t, *d).tolist()) for t, d in zip(trusted, self.domain, strict=True)
        )
        self.trusted, self.unknowns = (first, second), values.size

    def on_grid(self, x: Array, z: Array) -> Array:
        """The values on the grid of points x × z."""
        return sum(
            p.weight * p.x.evaluation(x) @ p.values @ p.z.evaluation(z).T for p in self._parts
        )  # type: ignore[return-value]

    def to_state(self, x: Any) -> tuple[Any, Any]:
        """(S, r) = (S₀·exp(x[0]), r₀ + x[1])."""
        import ufl

        exp = ufl.exp if hasattr(x, "ufl_shape") else np.exp
        return self._s0 * exp(x[0]), self._r0 + x[1]

    def cell_edges(self) -> tuple[Array, Array]:
        """The edges in S and in r."""
        return self.to_state(self._edges())

    @functools.cached_property
    def function(self) -> Any:
        """A Lagrange function of the highest degree among the parts, which holds them exactly."""
        from mpi4py import MPI

        import dolfinx

        edges = self._edges()
        counts = [len(axis) - 1 for axis in edges]
        mesh = dolfinx.mesh.create_rectangle(
            MPI.COMM_SELF, [[0, 0], counts], counts, dolfinx.mesh.CellType.quadrilateral
        )
        for k, axis in enumerate(edges):
            mesh.geometry.x[:, k] = axis[np.rint(mesh.geometry.x[:, k]).astype(int)]
        degree = max(axis.degree for part in self._parts for axis in (part.x, part.z))
        function = dolfinx.fem.Function(
            dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), name="V"
        )
        x, z, _ = function.function_space.tabulate_dof_coordinates().T
        function.x.array[:] = self._in_mesh(x, z)[0]
        return function

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    def _edges(self) -> list[Array]:
        found = []
        for axes in zip(*((part.x, part.z) for part in self._parts), strict=True):
            ends = axes[0].edges[[0, -1]]
            inner = np.concatenate([axis.edges for axis in axes]).tolist()
            found.append(merged(inner, ends[0], ends[1], 1e-10 * np.ptp(ends)))
        return found

    def _evaluate(self, S: Array, r: Array) -> tuple[Array, Array, Array]:
        depends_on_stock = self._parts[0].x.degree > 0
        S = S if depends_on_stock else np.full(S.shape, self._s0)
        V, V_x, V_z = self._in_mesh(np.log(S / self._s0), r - self._r0)
        return V, V_x / S, V_z

    def _in_mesh(self, x: Array, z: Array) -> Array:
        """V, ∂V/∂x and ∂V/∂z at a list of points."""
        found = np.zeros((3, len(x)))
        for first in range(0, len(x), _BATCH):
            batch = slice(first, first + _BATCH)
            for part in self._parts:
                (rows, along_x), (columns, along_z) = (
                    part.x.local(x[batch], 1),
                    part.z.local(z[batch], 1),
                )
                near = part.values[rows[:, :, None], columns[:, None, :]]
                both = np.einsum("api,bpi->abp", along_x, np.einsum("pij,bpj->bpi", near, along_z))
                found[:, batch] += part.weight * both[[0, 1, 0], [0, 0, 1]]
        return found
