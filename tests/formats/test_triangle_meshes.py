"""Reading meshes of triangles from Gmsh and XDMF files."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

import jdcev_fem as jd
from jdcev_fem.formats.meshes import read_mesh

# Four triangles of different areas around an inner vertex. The last one is clockwise.
VERTICES = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.25, 0.375]])
CELLS = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 3, 4]])


def shapes(vertices, cells):
    """Each cell as its sorted corners, whatever the numbering."""
    return sorted(sorted(map(tuple, corners)) for corners in vertices[cells].tolist())


def test_two_triangles_count_as_one_quadrilateral_in_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("jdcev_fem.formats.meshes.tiling.MAX_CELLS_A_SIDE", 1)
    with pytest.raises(jd.InputError, match="the limit is 2"):
        read_mesh(written(tmp_path / "four.msh", ("triangle", CELLS)))


def written(path, *blocks, vertices=VERTICES, **options):
    mesh = meshio.Mesh(np.pad(vertices, ((0, 0), (0, 1))), blocks)
    if path.suffix == ".msh":
        meshio.gmsh.write(path, mesh, **{"fmt_version": "2.2", **options})
    else:
        meshio.xdmf.write(path, mesh, **options)
    return path


def test_the_committed_mesh_is_unstructured_and_fills_the_square():
    vertices, cells = read_mesh(Path(__file__).parents[2] / "meshes/triangles.msh")
    assert (vertices.shape, cells.shape) == ((19**2, 2), (2 * 18**2, 3))
    areas = abs(np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]])) / 2
    assert areas.sum() == pytest.approx(1, abs=1e-12)
    assert {4, 5, 6, 7, 8} <= set(np.bincount(cells.ravel()))


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("nodes", [3, 6, 10, 66])
def test_gmsh_files_of_any_order(tmp_path, version, binary, nodes):
    block = f"triangle{nodes if nodes > 3 else ''}", np.pad(CELLS, ((0, 0), (0, nodes - 3)))
    path = written(tmp_path / "a.msh", block, fmt_version=version, binary=binary)
    assert shapes(*read_mesh(path)) == shapes(VERTICES, CELLS)


@pytest.mark.parametrize("others", [[], [("vertex", [[0]]), ("line", [[0, 1]])]])
@pytest.mark.parametrize(("kind", "nodes"), [("triangle", 3), ("triangle6", 6)])
def test_xdmf_files_with_one_topology_or_a_mixed_one(tmp_path, others, kind, nodes):
    path = written(tmp_path / "a.xdmf", *others, (kind, np.pad(CELLS, ((0, 0), (0, nodes - 3)))))
    assert shapes(*read_mesh(path)) == shapes(VERTICES, CELLS)


def test_xdmf_as_dolfinx_writes_it(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 2)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
    expected = shapes(mesh.geometry.x[:, :2].round(12), mesh.geometry.dofmaps[0])
    assert shapes(*read_mesh(tmp_path / "a.xdmf")) == expected


@pytest.mark.parametrize("name", ["a.msh", "a.xdmf"])
@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([("triangle", CELLS[2:]), ("quad", [[0, 1, 2, 4]])], "mixes triangle cells with quadri"),
        ([("triangle", CELLS[:3])], "a hole"),
        ([("triangle", [*CELLS, [0, 1, 2], [0, 2, 3]])], "an overlap"),
        ([("triangle", [[0, 1, 2], [0, 5, 3], [5, 2, 3]])], "hanging vertex"),
        ([("triangle", [[0, 1, 2], [0, 5, 3], [5, 2, 3], [0, 2, 5]])], "has no area"),
        ([("tetra", [[0, 1, 2, 3]])], "all triangles or all quadrilaterals"),
    ],
)
def test_unusable_meshes_are_refused(tmp_path, name, blocks, words):
    on_the_diagonal = [0.1 + 0.2, 0.3]
    path = written(tmp_path / name, *blocks, vertices=np.vstack([VERTICES, on_the_diagonal]))
    with pytest.raises(jd.InputError, match=words):
        read_mesh(path)
