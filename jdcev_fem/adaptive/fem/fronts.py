"""The order in which the unknowns of a step are eliminated: the multifrontal method.

A front is the dense block of a rectangle of cells. The unknowns that no other cell shares are
eliminated from it, and what is left, their Schur complement, is added to the front of a larger
rectangle. A single row of cells grows by one cell at a time. Any other mesh is halved again and
again, which is nested dissection.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jdcev_fem.adaptive.fem.kernels import PANEL, padded
from jdcev_fem.adaptive.fem.tensor_assembly import cell_nodes
from jdcev_fem.adaptive.fem.tensor_space import Axis

Indices = NDArray[np.int64]
Rectangle = tuple[int, int, int, int]
"""A block of cells: its first cell and the one past its last along x, then the same along z."""


class _Front(NamedTuple):
    """One dense block of the multifrontal method, which eliminates the first `own` of its `nodes`.

    It holds the matrix of `cell`, unless that is −1, and the Schur complements of its `children`.
    Fronts with the same `slot` share their memory.
    """

    nodes: Indices
    own: int
    cell: int
    children: tuple[int, ...]
    slot: int


class Fronts:
    """The dense blocks (fronts) of the multifrontal LU on nx × nz cells of degrees px and pz, in
    the order of elimination.

    If `cells_only`, each cell has a front with no parent, which eliminates the nodes inside it.
    `table`, `places`, `targets` and `orders` are laid out as `kernels.c` says.
    """

    def __init__(self, nx: int, px: int, nz: int, pz: int, stages: int, cells_only: bool) -> None:
        self._sizes, self._cell_nodes = (nx, px, nz, pz), cell_nodes(nx, px, nz, pz)
        self._cells_only = cells_only
        self._fronts: list[_Front] = []
        if cells_only or min(nx, nz) == 1:
            self._one_by_one()
        else:
            self._dissect((0, nx, 0, nz), 0)
        fronts, stage = self._fronts, np.arange(stages)

        nodes = np.concatenate([front.nodes for front in fronts])
        self.places = (nodes[:, None] + (nx * px + 1) * (nz * pz + 1) * stage).ravel()
        self.targets = (stages * np.concatenate(self._targets())[:, None] + stage).ravel()
        self.orders = np.empty_like(self._cell_nodes)
        for front in fronts:
            if front.cell >= 0:
                self.orders[front.cell] = self._cell_nodes[front.cell].searchsorted(front.nodes)

        size, count = stages * np.array([(len(f.nodes), f.own) for f in fronts]).T
        slots = np.array([front.slot for front in fronts])
        room = np.zeros(slots.max() + 1, np.int64)
        np.maximum.at(room, slots, size * np.array([padded(n) for n in size.tolist()]) + PANEL)
        factors = count * (2 * size - count)
        self.work_size, self.factor_size = int(room.sum()), int(factors.sum())
        links = np.array([(front.cell, *front.children, -1, -1)[:3] for front in fronts])
        starts = _starts(size), _starts(room)[slots], _starts(factors)
        self.table = np.column_stack([size, count, *starts, links]).astype(np.int64)

    def _one_by_one(self) -> None:
        for cell, nodes in enumerate(self._cell_nodes):
            i, j = divmod(cell, self._sizes[2])
            if self._cells_only:
                self._add((i, i + 1, j, j + 1), nodes, cell, (), cell)
            else:
                self._add((0, i + 1, 0, j + 1), nodes, cell, (cell - 1,)[:cell], cell % 2)

    def _dissect(self, rectangle: Rectangle, slot: int) -> int:
        """Add the fronts of a rectangle of cells by nested dissection, and return the index of the
        last, which covers all of it and uses the workspace numbered `slot`."""
        (i0, i1, j0, j1), (_, px, nz, pz) = rectangle, self._sizes
        if i1 - i0 == j1 - j0 == 1:
            return self._add(rectangle, self._cell_nodes[i0 * nz + j0], i0 * nz + j0, (), slot)
        i, j = (i0 + i1) // 2, (j0 + j1) // 2
        halves = (i0, i, j0, j1), (i, i1, j0, j1)
        if i == i0 or (j > j0 and (j1 - j0) * pz > (i1 - i0) * px):  # Take the shorter cut.
            halves = (i0, i1, j0, j), (i0, i1, j, j1)
        # A child's memory is free once its parent is built, so each depth needs just two slots.
        below = slot // 2 * 2 + 2
        children = tuple(self._dissect(half, below + k) for k, half in enumerate(halves))
        left = (self._fronts[k].nodes[self._fronts[k].own :] for k in children)
        return self._add(rectangle, np.union1d(*left), -1, children, slot)

    def _add(
        self, rectangle: Rectangle, nodes: Indices, cell: int, children: tuple[int, ...], slot: int
    ) -> int:
        (i0, i1, j0, j1), (nx, px, nz, pz) = rectangle, self._sizes
        i, j = np.divmod(nodes, nz * pz + 1)
        if self._cells_only:  # Every cell keeps the same nodes, and at least one.
            stays = (i == i0 * px) | (i == i1 * px) | ((nz > 1) & ((j == j0 * pz) | (j == j1 * pz)))
        else:
            stays = np.zeros(len(nodes), bool)
            sides = ((i, i0, nx, px), (i, i1, nx, px), (j, j0, nz, pz), (j, j1, nz, pz))
            for along, edge, cells, degree in sides:
                if 0 < edge < cells:
                    stays |= along == edge * degree
        own = nodes[~stays]
        self._fronts.append(_Front(np.append(own, nodes[stays]), len(own), cell, children, slot))
        return len(self._fronts) - 1

    def _targets(self) -> list[Indices]:
        """For each front, the positions in its parent front of the nodes that it does not
        eliminate."""
        targets = [np.zeros_like(front.nodes) for front in self._fronts]
        nx, px, nz, pz = self._sizes
        position = np.empty((nx * px + 1) * (nz * pz + 1), np.int64)
        for front in self._fronts:
            position[front.nodes] = np.arange(len(front.nodes))
            for number in front.children:
                child = self._fronts[number]
                targets[number][child.own :] = position[child.nodes[child.own :]]
        return targets


def _starts(lengths: Indices) -> Indices:
    return lengths.cumsum() - lengths


_MOST_KEPT_NODES = 5000
"""The fronts of a larger space are not cached, which bounds the cache's memory."""

_kept = functools.lru_cache(maxsize=64)(Fronts)


def fronts_of(x: Axis, z: Axis, stages: int, cells_only: bool) -> Fronts:
    """The fronts of a space's multifrontal factorisation, by nested dissection.

    They depend only on the numbers of cells and nodes, so those of small spaces are cached.
    """
    build = _kept if x.size * z.size < _MOST_KEPT_NODES else Fronts
    return build(x.cells, x.degree, z.cells, z.degree, stages, cells_only)
