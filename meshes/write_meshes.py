"""Write this folder's meshes of the unit square: python meshes/write_meshes.py [FOLDER].

The first coordinate is stretched over the stock's domain, and the second over y's.
"""

import sys
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

Mesh = tuple[np.ndarray, np.ndarray]
"""Vertices, and cells with their corners listed anticlockwise."""


def tensor(first: np.ndarray, second: np.ndarray) -> Mesh:
    """The product of two partitions of [0, 1]."""
    vertices = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    at = np.arange(len(first) * len(second)).reshape(len(first), len(second))
    cells = np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], axis=-1)
    return vertices.reshape(-1, 2), cells.reshape(-1, 4)


def graded(size: int) -> Mesh:
    """Finest at low stock prices and in the middle of y's range, where the solution matters."""
    even, centred = np.linspace(0, 1, size + 1), np.linspace(-1, 1, size + 1)
    return tensor(np.expm1(2 * even) / np.expm1(2), (1 + np.sinh(centred) / np.sinh(1)) / 2)


def triangles(size: int) -> Mesh:
    """A Delaunay triangulation of a shaken grid of `size` cells a side."""
    even = np.linspace(0, 1, size + 1)
    points, _ = tensor(even, even)
    # Multiples of irrational numbers shake it the same way in every version of NumPy.
    shake = np.outer(np.arange(len(points)) ** 2, np.sqrt([2, 3])) % 1 - 0.5
    points += 0.5 / size * shake * ((points > 0) & (points < 1))
    return points, Delaunay(points).simplices


def unstructured(size: int) -> Mesh:
    """That triangulation, with each triangle cut into three quadrilaterals."""
    points, simplices = triangles(size)
    corners = points[simplices]
    ahead, behind = ((corners + np.roll(corners, turn, axis=1)) / 2 for turn in (-1, 1))
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    rings = np.stack([corners, ahead, centres, behind], axis=2).reshape(-1, 2)
    vertices, cells = np.unique(rings, axis=0, return_inverse=True)
    return vertices, cells.reshape(-1, 4)


def write_xdmf(path: Path, mesh: Mesh) -> None:
    """Write XDMF with its numbers inside, so that the mesh is one text file."""
    vertices, cells = mesh
    points, rings = (
        "\n".join(" ".join(f"{number:.12g}" for number in row) for row in rows) for rows in mesh
    )
    path.write_text(
        f"""<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="mesh" GridType="Uniform">
<Topology TopologyType="Quadrilateral" NumberOfElements="{len(cells)}" NodesPerElement="4">
<DataItem Dimensions="{len(cells)} 4" NumberType="Int" Format="XML">
{rings}
</DataItem></Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="{len(vertices)} 2" Precision="8" Format="XML">
{points}
</DataItem></Geometry>
</Grid></Domain></Xdmf>
""",
        encoding="utf-8",
    )


def write_gmsh(path: Path, mesh: Mesh) -> None:
    """Write Gmsh's text format 4.1."""
    vertices, cells = mesh
    kind = "triangle" if cells.shape[1] == 3 else "quad"
    meshio.gmsh.write(path, meshio.Mesh(vertices, [(kind, cells)]), binary=False, float_fmt=".12g")


def main(folder: Path) -> None:
    """Write the paper's four meshes, a graded one and two unstructured ones."""
    for size in (4, 8, 16, 32):
        even = np.linspace(0, 1, size + 1)
        write_xdmf(folder / f"mesh{size}.xdmf", tensor(even, even))
    write_xdmf(folder / "graded.xdmf", graded(24))
    write_gmsh(folder / "unstructured.msh", unstructured(13))
    write_gmsh(folder / "triangles.msh", triangles(18))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
