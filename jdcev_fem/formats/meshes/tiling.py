"""Checking that the cells of a mesh file are quadrilaterals that tile the unit square."""

import numpy as np

from jdcev_fem._support.arrays import Array

MAX_CELLS_A_SIDE = 1024

_ROUNDING = 1e-6  # Single precision still puts a vertex this close to its side.
_SAME_VERTEX = 1e-9  # Gmsh places the nodes of two copies of a line to about 1e-12.


class MeshError(Exception):
    """What is wrong with a mesh, worded to follow its name."""


def not_quadrilaterals(
    kind: str, advice: str = "set Mesh.RecombineAll = 1 and Mesh.SubdivisionAlgorithm = 1"
) -> MeshError:
    """The error for a mesh with another `kind` of cell, and what to do about it in Gmsh."""
    return MeshError(f"it has {kind} cells: all must be quadrilaterals (in Gmsh, {advice})")


def checked_tiling(points: Array, rings: np.ndarray) -> tuple[Array, np.ndarray]:
    """The vertices in use, and each cell once, with its corners in DOLFINx's order.

    `rings` has each cell's corners in order around it. The cells must tile the unit square.
    """
    if rings.min() < 0 or rings.max() >= len(points):
        raise MeshError("a cell names a vertex that the file does not have")
    vertices, rings = _without_repeats(points, rings)
    if len(rings) > MAX_CELLS_A_SIDE**2:
        raise MeshError(f"it has {len(rings):,} cells: the limit is {MAX_CELLS_A_SIDE**2:,}")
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
    ahead = np.roll(edges, -1, axis=1)
    turns = edges[..., 0] * ahead[..., 1] - edges[..., 1] * ahead[..., 0]
    bent = ~((turns > 0).all(axis=1) | (turns < 0).all(axis=1))
    if bent.any():
        x, y = vertices[rings[bent][0]].mean(axis=0)
        raise MeshError(f"the cell near ({x:.4g}, {y:.4g}) is not convex: every cell must be")

    # An inner edge belongs to two cells and one on a side to one, and the areas add up to 1.
    pairs = np.sort([rings.ravel(), following.ravel()], axis=0)
    keys, counts = np.unique(pairs[0] * len(vertices) + pairs[1], return_counts=True)
    middles = vertices[np.array(np.divmod(keys, len(vertices)))].mean(axis=0)
    wrong = counts != np.where(np.isin(middles, (0, 1)).any(axis=1), 1, 2)
    if wrong.any() or abs(abs(turns).sum() / 4 - 1) > _ROUNDING:
        where = " near ({:.4g}, {:.4g})".format(*middles[wrong][0]) if wrong.any() else ""
        raise MeshError(
            f"it has a hole, an overlap or a hanging vertex{where}: its cells must fill the unit "
            "square, edge to edge"
        )
    return vertices, rings[:, [0, 1, 3, 2]]


def _without_repeats(points: Array, rings: np.ndarray) -> tuple[Array, np.ndarray]:
    """Keep the first copy of each vertex and of each cell, in the file's order.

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
    rings = renumbered[numbers].reshape(-1, 4)
    distinct = np.unique(np.sort(rings, axis=1), axis=0, return_index=True)[1]
    return vertices[kept], rings[np.sort(distinct)]


def _places_in_order(values: Array) -> np.ndarray:
    """The place of each value in increasing order. Those equal but for rounding share one."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > _SAME_VERTEX)[places]
