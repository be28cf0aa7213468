"""Checking that the cells of a mesh file are all of one kind and tile the unit square."""

import numpy as np

from jdcev_fem._support.arrays import Array

MAX_CELLS_A_SIDE = 1024

# The corners of a cell in DOLFINx's order, by their positions around its edge.
_DOLFINX_ORDER = {3: [0, 1, 2], 4: [0, 1, 3, 2]}

_ROUNDING = 1e-6  # Single precision still puts a vertex this close to its side.
_SAME_VERTEX = 1e-9  # Gmsh places the nodes of two copies of a line to about 1e-12.
# A triangle whose height is below this share of its longest edge is flat but for rounding.
_STRAIGHT = 1e-10


class MeshError(Exception):
    """A fault of a mesh file. The message is printed after the name of the file."""


def unsupported_cells(kind: str) -> MeshError:
    """Return the error for a mesh with cells that are neither triangles nor quadrilaterals."""
    return MeshError(f"it has {kind} cells: they must be all triangles or all quadrilaterals")


def checked_tiling(points: Array, blocks: list[np.ndarray]) -> tuple[Array, np.ndarray]:
    """Return the vertices in use, and each cell once, with its corners in DOLFINx's order.

    Each of the `blocks` has a row for each of its cells, which lists the cell's three or four
    corners in order around its edge. The cells must tile the unit square.
    """
    rings = _cells_of_one_kind(blocks)
    corners = rings.shape[1]
    if rings.min() < 0 or rings.max() >= len(points):
        raise MeshError("a cell names a vertex that the file does not have")
    vertices, rings = _without_repeats(points, rings)
    limit = MAX_CELLS_A_SIDE**2 * (5 - corners)  # Two triangles count as one quadrilateral.
    if len(rings) > limit:
        raise MeshError(f"it has {len(rings):,} cells: the limit is {limit:,}")
    for side in (0, 1):
        vertices[abs(vertices - side) < _ROUNDING] = side
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    if (low != 0).any() or (high != 1).any():
        raise MeshError(
            f"it spans [{low[0]:g}, {high[0]:g}] × [{low[1]:g}, {high[1]:g}]: it must be the unit "
            "square, which is then stretched over the domain"
        )

    # A cell is convex if its boundary turns the same way at every corner.
    following = np.roll(rings, -1, axis=1)
    edges = vertices[following] - vertices[rings]
    turns = _cross(edges, np.roll(edges, -1, axis=1))
    least = _STRAIGHT * (edges**2).sum(axis=2).max(axis=1, keepdims=True) if corners == 3 else 0
    bent = ~((turns > least).all(axis=1) | (turns < -least).all(axis=1))
    if bent.any():
        x, y = vertices[rings[bent][0]].mean(axis=0)
        fault = "has no area" if corners == 3 else "is not convex: every cell must be"
        raise MeshError(f"the cell near ({x:.4g}, {y:.4g}) {fault}")

    # An inner edge belongs to two cells and one on a side to one, and the areas add up to 1.
    pairs = np.sort([rings.ravel(), following.ravel()], axis=0)
    keys, counts = np.unique(pairs[0] * len(vertices) + pairs[1], return_counts=True)
    middles = vertices[np.array(np.divmod(keys, len(vertices)))].mean(axis=0)
    wrong = counts != np.where(np.isin(middles, (0, 1)).any(axis=1), 1, 2)
    areas = abs(_cross(vertices[rings], edges).sum(axis=1)) / 2
    if wrong.any() or abs(areas.sum() - 1) > _ROUNDING:
        where = " near ({:.4g}, {:.4g})".format(*middles[wrong][0]) if wrong.any() else ""
        raise MeshError(
            f"it has a hole, an overlap or a hanging vertex{where}: its cells must fill the unit "
            "square, edge to edge"
        )
    return vertices, rings[:, _DOLFINX_ORDER[corners]]


def _cells_of_one_kind(blocks: list[np.ndarray]) -> np.ndarray:
    """Stack the blocks of cells, and refuse a mixture of triangles and quadrilaterals."""
    blocks = [block for block in blocks if len(block)]
    if not blocks:
        raise MeshError(
            "it has no surface cells: mesh the surface, and if the Gmsh model has physical "
            "groups, put the surface in one"
        )
    if len({block.shape[1] for block in blocks}) > 1:
        raise MeshError(
            "it mixes triangle cells with quadrilateral cells: all must be of one kind (in Gmsh, "
            "do not recombine, or set Mesh.RecombineAll = 1 and Mesh.SubdivisionAlgorithm = 1)"
        )
    return np.vstack(blocks)


def _cross(first: Array, second: Array) -> Array:
    """Return the cross products of plane vectors, whose components are on the last axis."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _without_repeats(points: Array, rings: np.ndarray) -> tuple[Array, np.ndarray]:
    """Return the vertices in use and the cells, with duplicates of either removed. Each row of
    `rings` lists the corners of one cell as indices into `points`.

    MSH 2 repeats a cell for each physical group that holds it. Surfaces that were meshed apart,
    and partitions, each have their own copy of the vertices on a shared side.
    """
    used, numbers = np.unique(rings, return_inverse=True)
    vertices = np.array(points[used, :2], float)
    if not np.isfinite(vertices).all():
        raise MeshError("a vertex has a coordinate that is not a finite number")
    x, y = map(_places_in_order, vertices.T)
    _, firsts, copies = np.unique(x * len(used) + y, return_index=True, return_inverse=True)
    kept, renumbered = np.unique(firsts[copies], return_inverse=True)
    rings = renumbered[numbers].reshape(rings.shape)
    distinct = np.unique(np.sort(rings, axis=1), axis=0, return_index=True)[1]
    return vertices[kept], rings[np.sort(distinct)]


def _places_in_order(values: Array) -> np.ndarray:
    """Rank the values in increasing order. Values that differ only by rounding share a rank."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > _SAME_VERTEX)[places]
