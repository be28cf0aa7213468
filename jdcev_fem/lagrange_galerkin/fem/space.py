"""A DOLFINx space of Lagrange functions, with its unknowns numbered line by line."""

import functools
import math
from typing import Any

from mpi4py import MPI

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE, Side
from jdcev_fem.lagrange_galerkin.fem.element import element_of
from jdcev_fem.lagrange_galerkin.fem.halo import Halo, block_starts, reduced
from jdcev_fem.lagrange_galerkin.settings import MAX_DEGREE
from jdcev_fem.results.cell_field import CELL_TYPES

_SHARE_OF_A_CELL = 1e-3
"""A point is on a side of the cube only if it is within this share of the smallest cell of it."""


class Space:
    """This rank's part of the DOLFINx space `functions`. Every rank of the mesh must make it.

    The solver's vectors hold the owned nodal values sorted by their coordinates, and not in
    DOLFINx's order. An incomplete factorisation is then nearly exact on a tensor grid, which cuts
    the iterations of a linear solve by two or three.

    Attributes:
        owned: the number of nodes that this rank owns.
        nodes: their coordinates, with the shape (dimension, owned).
        dofs: the DOLFINx degree of freedom of each of them.
        cell_nodes: the nodes of each of this rank's cells. Those of other ranks come after `owned`.
        numbers: the global number of each owned node, and then of each of those others.
        corners: the corners of this rank's cells, with the shape (cells, corners, dimension).
        lines: the grid lines along each axis. If the vertices form no grid, these are evenly spaced
            and about as many.
        is_grid: whether the cells are exactly the boxes between those lines.
    """

    def __init__(self, functions: Any) -> None:
        self.element = element = _checked_element(functions)
        self.functions, self.mesh, self.comm = functions, functions.mesh, functions.mesh.comm
        self.dimension, self.degree = element.dimension, element.degree
        cells, geometry = self.mesh.topology.index_map(self.dimension), self.mesh.geometry
        self.cell_count = cells.size_global
        vertices = geometry.dofmaps[0][: cells.size_local]
        self.corners = geometry.x[vertices, : self.dimension]
        self.corner_numbers = np.asarray(geometry.input_global_indices)[vertices]
        self._find_lines(geometry.index_map().size_global)

        layout = functions.dofmap.index_map
        self.owned = owned = layout.size_local
        in_cells = functions.dofmap.list[: cells.size_local, element.order]
        x = self._snapped(functions.tabulate_dof_coordinates()[:owned, : self.dimension].T)
        # Single precision hides the rounding errors of the coordinates along one line.
        self.dofs = np.lexsort((x + self._near / 10).astype(np.float32)[::-1])
        self.nodes = np.ascontiguousarray(x[:, self.dofs])
        self.place_of_dof = np.arange(owned + layout.num_ghosts, dtype=np.int32)
        self.place_of_dof[self.dofs] = np.arange(owned)
        self.cell_nodes = np.ascontiguousarray(self.place_of_dof[in_cells])
        self.starts = block_starts(self.comm, owned)
        ghosts = self.renumbered(layout.ghosts)
        self.numbers = np.append(self.starts[self.comm.rank] + np.arange(owned), ghosts)
        self._ghosts = Halo(self.comm, self.starts, ghosts)

    def renumbered(self, dofs: np.ndarray) -> np.ndarray:
        """The solver's global numbers of DOLFINx's global `dofs`. Every rank must call."""
        own = self.starts[self.comm.rank] + self.place_of_dof[: self.owned]
        return Halo(self.comm, self.starts, np.asarray(dofs)).fetch(own)

    def with_ghosts(self, values: Array) -> Array:
        """Append the values at this rank's ghost nodes to its owned nodal `values`."""
        return (
            values if self.comm.size == 1 else np.concatenate([values, self._ghosts.fetch(values)])
        )

    def summed(self, rows: Array) -> Array:
        """Add the ghost nodes' `rows` to their owners' on other ranks, and return the owned
        rows."""
        if self.comm.size > 1:
            self._ghosts.add_to_owners(rows[self.owned :], rows)
        return rows[: self.owned]

    def place(self, reference: Array, cells: Any = slice(None)) -> Array:
        """Map reference points, shaped (points, dimension) or (cells, points, dimension), into
        cells. The result has the shape (dimension, cells × points)."""
        weights = self.element.geometry.tabulate(reference, False)[..., 0, :]
        return np.ascontiguousarray((weights @ self.corners[cells]).reshape(-1, self.dimension).T)

    def jacobian(self, reference: Array, cells: Any = slice(None)) -> Array:
        """The Jacobian ∂xᵢ/∂ξⱼ of the cells' maps at the `reference` points, as (cells, points, i,
        j).

        If it is constant in each cell, the axis of the points has the length 1.
        """
        if self.is_grid or self.element.is_simplex:
            reference = np.full((1, self.dimension), 0.25)
        slopes = self.element.geometry.tabulate(reference)[..., 1:, :]
        return (slopes @ self.corners[cells][:, None]).swapaxes(2, 3)

    def on_side(self, side: Side, x: Array) -> np.ndarray:
        """Which of the points lie on this side of the unit cube."""
        return abs(x[side.axis] - side.end) < self._near

    @functools.cached_property
    def node_volumes(self) -> Array:
        """The mean volume of the cells around each owned node, as a multiple of the mean of all."""
        volumes = abs(np.linalg.det(self.jacobian(self.element.nodes))).mean(axis=1)
        nodes, size = self.cell_nodes.ravel(), len(self.numbers)
        sums = [
            np.bincount(nodes, x, size) for x in (volumes.repeat(len(self.element.nodes)), None)
        ]
        total, count = self.summed(np.column_stack(sums).astype(float)).T
        return total / count * self.cell_count

    def _snapped(self, x: Array) -> Array:
        return np.where(x < self._near, 0.0, np.where(x > 1 - self._near, 1.0, x))

    def _find_lines(self, vertices: int) -> None:
        comm, corners, dimension = self.comm, self.corners, self.dimension
        low, high = corners.min(axis=1), corners.max(axis=1)
        own = [low.min(axis=0, initial=1), 1 - high.max(axis=0, initial=0)]
        if abs(reduced(comm, np.array(own), MPI.MIN)).max() > SAME_COORDINATE:
            raise InputError("the mesh must cover the unit square with straight-sided cells")
        smallest = reduced(comm, [(high - low).min(initial=1)], MPI.MIN)[0]
        self._near = min(SAME_COORDINATE, _SHARE_OF_A_CELL * smallest)

        is_aligned = ((corners == low[:, None]) | (corners == high[:, None])).all()
        as_box = np.where(self.element.geometry.nodes > 0, high[:, None], low[:, None])
        is_box = not self.element.is_simplex and (corners == as_box).all()
        is_aligned, is_box = reduced(comm, [is_aligned, is_box], MPI.MIN)
        self.is_grid = False
        self.lines = [np.linspace(0, 1, round(vertices ** (1 / dimension)))] * dimension
        if is_aligned:
            everyone = comm.allgather([np.unique(corners[..., k]) for k in range(dimension)])
            lines = [np.unique(np.concatenate(axis)) for axis in zip(*everyone, strict=True)]
            if math.prod(map(len, lines)) == vertices:
                self.lines, self.is_grid = lines, bool(is_box)


def _checked_element(functions: Any) -> Any:
    if not hasattr(functions, "dofmap"):
        raise InputError(f"V = {short_repr(functions)}: it must be a space from function_space")
    given, mesh = functions.ufl_element(), functions.mesh
    name, degree = mesh.topology.cell_name(), given.embedded_superdegree
    is_known = name in CELL_TYPES.values() and 1 <= degree <= MAX_DEGREE
    if not is_known or given != element_of(name, degree).ufl:
        raise InputError(
            f"the space has the element {given}: it must be a scalar Lagrange element of degree 1 "
            f"to {MAX_DEGREE}, as function_space gives"
        )
    element = element_of(name, degree)
    if mesh.geometry.dofmaps[0].shape[1] != len(element.geometry.nodes):
        raise InputError("the mesh must cover the unit square with straight-sided cells")
    return element
