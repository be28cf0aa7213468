"""Numbering for static condensation: the nodes that cells share, and their sparse system."""

import functools

import numpy as np
from numpy.typing import NDArray

from jdcev_fem.adaptive.fem.tensor_space import Axis

Indices = NDArray[np.intp]


class Skeleton:
    """The unknowns that stay in the global system, at `stages` values a node.

    Nodes are counted along z first. `cell_nodes` lists those of each cell in `local_order`: the
    `inner` ones, which no other cell shares, come first.
    `nodes` lists the others in the order of elimination, and `unknowns` and `entries` say where
    each cell's share of a vector and of a matrix goes. The matrix is in compressed rows.
    """

    def __init__(self, nx: int, px: int, nz: int, pz: int, stages: int) -> None:
        self.shape = (nx * px + 1, nz * pz + 1)
        i, j = np.divmod(np.arange((px + 1) * (pz + 1)), pz + 1)
        inner = (i > 0) & (i < px) & ((nz == 1) | ((j > 0) & (j < pz)))
        self.inner = int(inner.sum())
        self.local_order = np.argsort(~inner, kind="stable")
        first_i, first_j = np.divmod(np.arange(nx * nz), nz)
        corners = first_i * px * self.shape[1] + first_j * pz
        self.cell_nodes = corners[:, None] + (i * self.shape[1] + j)[self.local_order]

        nodes, shared = np.unique(self.cell_nodes[:, self.inner :], return_inverse=True)
        i, j = np.divmod(nodes, self.shape[1])
        # Lines across the long axis that are further apart than the short one is wide cost least
        # when they are eliminated in sequence.
        rank = np.maximum(_separator_rank(nx, px, i), _separator_rank(nz, pz, j))
        rank = np.minimum(rank, 2 ** (min(nx, nz) - 1).bit_length())
        order = np.lexsort((i, j, rank) if nz > nx else (j, i, rank))
        self.nodes = nodes[order]
        place = np.argsort(order)[shared.reshape(nx * nz, -1)]
        self.unknowns = (place[:, :, None] * stages + np.arange(stages)).reshape(nx * nz, -1)

        size = len(nodes) * stages
        pairs = self.unknowns[:, :, None] * size + self.unknowns[:, None, :]
        keys, self.entries = np.unique(pairs.ravel(), return_inverse=True)
        self.indptr, self.indices = np.searchsorted(keys, np.arange(size + 1) * size), keys % size


def _separator_rank(cells: int, degree: int, along: Indices) -> Indices:
    """0 for a node inside a cell or on the boundary; for an inner edge, the largest power of 2
    that divides its number. Eliminating by rank is nested dissection."""
    edge, offset = np.divmod(along, max(degree, 1))
    return np.where((offset == 0) & (edge < cells), edge & -edge, 0)


_kept = functools.lru_cache(maxsize=48)(Skeleton)


def skeleton_of(x: Axis, z: Axis, stages: int) -> Skeleton:
    """The skeleton of a space. It depends on the counts alone, so small ones are kept."""
    build = _kept if x.size * z.size < 1000 else Skeleton
    return build(x.cells, x.degree, z.cells, z.degree, stages)
