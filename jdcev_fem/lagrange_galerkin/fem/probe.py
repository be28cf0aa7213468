"""Evaluating functions and their gradients at any points, also in the cells of other ranks.

A function's *jet* at a point is its value followed by its first derivatives. The C kernels evaluate
several functions at once, and each takes one *lane* of a SIMD register.
"""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE, Side
from jdcev_fem.lagrange_galerkin.fem.halo import Halo, reduced
from jdcev_fem.lagrange_galerkin.fem.quadrature import Quadrature
from jdcev_fem.lagrange_galerkin.fem.space import Space

_KERNELS = Path(__file__).with_name("kernels.c")

LANES = (1, 4, 8)
"""The numbers of functions that the kernels can take at once, in the lanes of vector instructions.
"""

TANGENT = -1.0
"""The `reach` of a side past which a function is continued by its tangent."""


class PointEvaluator:
    """Evaluates functions of a `space` at the points that it has been told to `cover`.

    A point may lie in any rank's cell, however far away. A rank fetches only the cells that meet
    the bounding box of its points, so its memory and its messages fall as ranks are added.

    A point outside the unit cube takes the value and the gradient of the nearest point inside,
    unless its side has a `reach`. That is the number of cells for which the last cell's polynomial
    is continued, or `TANGENT`.

    Every rank must call `cover` and `fetch` together. The other methods are local.
    """

    def __init__(self, space: Space, reach: Mapping[Side, float] | None = None) -> None:
        self._space = space
        self._halo: Halo | None = None
        self._reach = np.zeros((space.dimension, 2))
        for side, cells in (reach or {}).items():
            self._reach[side] = cells
        self._window = np.array([np.full(space.dimension, np.inf), np.zeros(space.dimension)])
        self._is_packed, self._nodes = False, 0
        if space.comm.size == 1:
            self._window[0], self._window[1] = 0, 1
            self._pack(space.corners, space.cell_nodes, space.owned)

    def cover(self, point_sets: Iterable[Array]) -> None:
        """Make sure that this rank has the cells of all these points, shaped (dimension, count)."""
        space = self._space
        if space.comm.size == 1:
            return
        window = self._window.copy()
        for points in (points for points in point_sets if points.size):
            window[0] = np.fmin(window[0], points.min(axis=1).clip(0, 1))
            window[1] = np.fmax(window[1], points.max(axis=1).clip(0, 1))
        # The window only grows, and by whole grid cells, so it soon stops changing.
        if reduced(space.comm, [self._halo is None or (window != self._window).any()])[0]:
            for axis, lines in enumerate(space.lines if np.isfinite(window).all() else ()):
                first = min(np.searchsorted(lines, window[0, axis], "right"), len(lines) - 1) - 1
                last = max(np.searchsorted(lines, window[1, axis]), first + 1)
                window[:, axis] = lines[[first, min(last, len(lines) - 1)]]
            self._window = window
            self._fetch_cells()

    def fetch(self, values: Array) -> Array:
        """Append the nodal values needed from other ranks to the owned `values`.

        Both have a row for each node and a column for each function. `jets` and `transfer` take the
        result as their `table`.
        """
        table = np.ascontiguousarray(values, float)
        return np.concatenate([table, self._halo.fetch(table)]) if self._halo else table

    def jets(self, points: Array, table: Array) -> Array:
        """Evaluate functions and their gradients at the points, as (1 + dimension, point,
        function).

        `table` holds the nodal values from `fetch`, with a column for each function. Index 0 of the
        result is the value, and 1 + k is the derivative along axis k.
        """
        points = self._checked(points, table)
        found = np.empty((1 + len(points), points.shape[1], table.shape[1]))
        if points.size:
            self._kernel("evaluate", table)(*self._patch, points.shape[1], points, table, found)
        return found

    def evaluate(self, points: Array, values: Array) -> Array:
        """Evaluate the function with these owned nodal `values` at the points. Every rank must
        call.

        Row 0 of the result is its value, and the other rows are its gradient.
        """
        self.cover([points])
        return self.jets(points, self.fetch(values[:, None]))[..., 0]

    def transfer(
        self,
        rule: Quadrature,
        feet: Array,
        rows: np.ndarray,
        weights: Array,
        table: Array,
        sums: Array,
    ) -> None:
        """Add the semi-Lagrangian load Σ W_ab ∂_a ψ(x) ∂_b u(foot of x) to `sums`. ∂₀ is the value.

        The sum is over the `rule`'s points x, and `table` holds the functions u, from `fetch`.
        `rows[a, b]` is the row of `weights` that holds W_ab, or −1 if that is zero. `sums` has a
        row for each local node, and a column for each function.
        """
        if feet.size:
            shapes = feet.shape, weights.shape[1:], sums.shape
            wanted = rule.points.shape, feet.shape[1:], (len(self._space.numbers), table.shape[1])
            assert shapes == wanted and rows.max() < len(weights)
            sizes = len(rule.cells), rule.tests.shape[1], rule.tests, rule.kinds, rule.nodes
            feet, transfer = self._checked(feet, table), self._kernel("transfer", table)
            transfer(*self._patch, feet, table, *sizes, rows, weights, sums)

    def _checked(self, points: Array, table: Array) -> Array:
        """Return the points as a contiguous array, after checking that their shape and that of the
        nodal values in `table` are safe for the C kernels."""
        is_ready = not points.size or (self._is_packed and len(table) == self._nodes)
        if not (is_ready and len(points) == self._space.dimension and table.shape[1] in LANES):
            raise ComputationError("the points or the values do not belong to this space")
        return np.ascontiguousarray(points, float)

    def _kernel(self, name: str, table: Array) -> Any:
        return kernel(_KERNELS, name, f"{self._macros}#define LANES {table.shape[1]}\n")

    def _fetch_cells(self) -> None:
        """Collect from all ranks the cells that meet the bounding box of this rank's points."""
        space, comm = self._space, self._space.comm
        low, high = space.corners.min(axis=1), space.corners.max(axis=1)
        numbers, parcels = space.numbers[space.cell_nodes], []
        for first, last in comm.allgather(self._window):
            meets = ((low < last) & (high > first)).all(axis=1)
            parcels.append((space.corners[meets], numbers[meets]))
        corners, numbers = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
        nodes = numbers - space.starts[comm.rank]
        is_remote = (nodes < 0) | (nodes >= space.owned)
        remote, places = np.unique(numbers[is_remote], return_inverse=True)
        nodes[is_remote] = space.owned + places
        self._halo = Halo(comm, space.starts, remote)
        if len(corners):
            self._pack(corners, nodes, space.owned + len(remote))

    def _pack(self, corners: Array, nodes: np.ndarray, node_count: int) -> None:
        """Pack the cells to be searched into the two arrays that `kernels.c` reads as a `Patch`."""
        space, element = self._space, self._space.element
        lines = [
            line[(low - SAME_COORDINATE * low <= line) & (line <= high + SAME_COORDINATE)]
            for line, (low, high) in zip(space.lines, self._window.T, strict=True)
        ]
        counts, search = [len(line) - 1 for line in lines], []
        if space.is_grid:
            assert len(corners) == math.prod(counts)
            nodes, corners = nodes[np.lexsort(corners[:, 0, ::-1].T)], corners[:0]
        else:
            search = _buckets(lines, corners)
        whole = np.concatenate([counts, [len(nodes)], nodes, *search], axis=None).astype(np.int32)
        real = np.concatenate([self._reach, *lines, element.series, corners], axis=None)
        self._patch, self._nodes, self._is_packed = (whole, real), node_count, True
        macros = {"DIM": space.dimension, "DEGREE": space.degree}
        macros |= {"SIMPLEX": int(element.is_simplex), "GRID": int(space.is_grid)}
        self._macros = "".join(f"#define {name} {value}\n" for name, value in macros.items())


def _buckets(lines: list[Array], corners: Array) -> list[np.ndarray]:
    """Index the cells with these `corners` by the boxes of the grid `lines`, for point location.

    The result is in CSR form: each box's offset, and the cells whose bounding boxes overlap it.
    """
    owners, buckets = np.arange(len(corners)), np.zeros(len(corners), int)
    for axis, line in enumerate(lines):
        first = line[1:-1].searchsorted(corners[..., axis].min(axis=1), "right")[owners]
        spans = 1 + line[1:-1].searchsorted(corners[..., axis].max(axis=1))[owners] - first
        within = np.arange(spans.sum()) - np.repeat(spans.cumsum() - spans, spans)
        buckets = np.repeat((len(line) - 1) * buckets + first, spans) + within
        owners = np.repeat(owners, spans)
    order, count = np.argsort(buckets, kind="stable"), math.prod(len(line) - 1 for line in lines)
    return [buckets[order].searchsorted(np.arange(count + 1)), owners[order]]


def sample(space: Space, points: Array, columns: Array) -> Array:
    """Evaluate functions and their gradients at the points, as (1 + dimension, point, function).

    `columns` holds this rank's nodal values, with a column for each function.

    Every rank must call with the same points, and gets all the values. Each point is evaluated
    by one rank whose own cells are around it, so no rank fetches cells from afar.
    """
    comm, flat = space.comm, space.corners.reshape(-1, space.dimension)
    boxes = comm.allgather((flat.min(axis=0, initial=2), flat.max(axis=0, initial=-1)))
    inside = points.clip(0, 1).T
    gaps = [np.maximum(low - inside, inside - high).max(axis=1).clip(0) for low, high in boxes]
    is_mine, probe = np.argmin(gaps, axis=0) == comm.rank, PointEvaluator(space)
    found = np.zeros((1 + space.dimension, points.shape[1], columns.shape[1]))
    for k, values in enumerate(columns.T):
        found[:, is_mine, k] = probe.evaluate(points[:, is_mine], values)
    return reduced(comm, found)
