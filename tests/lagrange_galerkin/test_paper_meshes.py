"""Mesh files: the ones in meshes/, the ones that other programs write, and damaged ones."""

import runpy
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin.fem.cells import TensorCells, cells_of

MESHES = Path(__file__).parents[2] / "meshes"
WRITER = runpy.run_path(str(MESHES / "write_meshes.py"))
CASE = reference.varied("jpm", maturity=1)
VERTICES, CELLS = WRITER["tensor"](np.linspace(0, 1, 3), np.linspace(0, 1, 3))
CENTRES = [0.25 + 0.25j, 0.25 + 0.75j, 0.75 + 0.25j, 0.75 + 0.75j]
SAVED_BY_GMSH = Path(__file__).parent / "gmsh"


def price(mesh):
    return jd.price(CASE, "paper", mesh=mesh, steps_per_year=20)


def gmsh(folder, vertices, *blocks, **options):
    path = folder / "mesh.msh"
    meshio.gmsh.write(path, meshio.Mesh(vertices, blocks), "2.2", **{"binary": False, **options})
    return path


def corners(path):
    vertices, cells = read_mesh(path)
    return np.sort(vertices[cells].mean(axis=1).round(9) @ [1, 1j])


def test_the_script_writes_the_committed_meshes(tmp_path):
    WRITER["main"](tmp_path)
    assert len(list(tmp_path.iterdir())) == 7
    for path in tmp_path.iterdir():
        assert corners(path) == pytest.approx(corners(MESHES / path.name), abs=1e-8)


@pytest.mark.parametrize(("size", "nodes"), [(4, 81), (8, 289), (16, 1089), (32, 4225)])
def test_the_papers_meshes(size, nodes):
    vertices, cells = read_mesh(MESHES / f"mesh{size}.xdmf")
    assert len(cells) == size**2
    assert cells_of(vertices, cells).node_count(2) == nodes


def test_a_uniform_file_prices_as_its_size_does():
    assert price(MESHES / "mesh8.xdmf").price == pytest.approx(price(8).price, abs=1e-10)


@pytest.mark.parametrize(("name", "by_index"), [("graded.xdmf", True), ("unstructured.msh", False)])
def test_other_meshes_converge_to_the_same_values(name, by_index):
    assert isinstance(cells_of(*read_mesh(MESHES / name)), TensorCells) == by_index
    result = price(str(MESHES / name))
    assert [*result.u1, *result.u2] == pytest.approx(
        [reference.U1["jpm"][0], reference.U2["jpm"][0]], abs=2e-6
    )


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_as_dolfinx_writes_it(tmp_path, encoding):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8, dolfinx.mesh.CellType.quadrilateral)
    mesh.name, XDMF = "square", dolfinx.io.XDMFFile
    with XDMF(MPI.COMM_SELF, tmp_path / "a.xdmf", "w", getattr(XDMF.Encoding, encoding)) as file:
        file.write_mesh(mesh)
    assert corners(tmp_path / "a.xdmf") == pytest.approx(corners(MESHES / "mesh8.xdmf"))
    if encoding == "HDF5":
        (tmp_path / "a.h5").unlink()
        with pytest.raises(jd.InputError, match=r"a\.h5"):
            read_mesh(tmp_path / "a.xdmf")


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_with_lines_a_spare_point_and_clockwise_cells(tmp_path, binary):
    blocks = ("line", [[0, 1]]), ("quad", CELLS[:2]), ("quad", CELLS[2:, ::-1])
    path = gmsh(tmp_path, np.vstack([VERTICES, [7, 7]]), *blocks, binary=binary)
    assert corners(path) == pytest.approx(CENTRES)


@pytest.mark.parametrize("path", sorted(SAVED_BY_GMSH.glob("*.msh")), ids=lambda path: path.stem)
def test_files_as_gmsh_saves_them(path):
    assert corners(path) == pytest.approx(CENTRES)
    assert len(read_mesh(path)[0]) == 9


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_as_meshio_writes_it_with_each_cell_on_its_own_vertices(tmp_path, version, binary):
    apart = VERTICES[CELLS].reshape(-1, 2) + 1e-12 * np.arange(16)[:, None]
    mesh = meshio.Mesh(np.pad(apart, ((0, 0), (0, 1))), [("quad", np.arange(16).reshape(4, 4))])
    meshio.gmsh.write(tmp_path / "a.msh", mesh, version, binary=binary)
    assert corners(tmp_path / "a.msh") == pytest.approx(CENTRES)


@pytest.mark.parametrize("data_format", ["XML", "HDF", "Binary"])
@pytest.mark.parametrize("others", [[], [("vertex", [[0]]), ("line", [[0, 1]])]])
@pytest.mark.parametrize(("kind", "nodes"), [("quad", 4), ("quad8", 8), ("quad9", 9)])
def test_xdmf_as_meshio_writes_it_after_a_move(tmp_path, data_format, others, kind, nodes):
    cells = np.pad(CELLS, ((0, 0), (0, nodes - 4)))
    (tmp_path / "old").mkdir()
    mesh = meshio.Mesh(VERTICES, [*others, (kind, cells)])
    meshio.xdmf.write(tmp_path / "old" / "a.xdmf", mesh, data_format=data_format)
    folder = (tmp_path / "old").rename(tmp_path / "new")
    assert corners((folder / "a.xdmf").rename(folder / "b.xmf")) == pytest.approx(CENTRES)


def test_triangles_in_a_mixed_topology_are_refused(tmp_path):
    mesh = meshio.Mesh(VERTICES, [("quad", CELLS[:3]), ("triangle", CELLS[3:, :3])])
    meshio.xdmf.write(tmp_path / "a.xdmf", mesh, data_format="XML")
    with pytest.raises(jd.InputError, match="triangle cells"):
        read_mesh(tmp_path / "a.xdmf")


def test_compressed_hdf5_prices_as_its_size_does(tmp_path):
    meshio.xdmf.write(tmp_path / "a.xdmf", meshio.Mesh(VERTICES, [("quad", CELLS)]))
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        assert price(tmp_path / "a.xdmf").price == pytest.approx(price(2).price, abs=1e-10)
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:900])
    with pytest.raises(jd.InputError, match="not a whole"):
        read_mesh(tmp_path / "a.xdmf")


@pytest.mark.parametrize("name", ["mesh4.xdmf", "unstructured.msh"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, name, encoding):
    path = tmp_path / name.upper()
    path.write_text((MESHES / name).read_text(), encoding, newline="\r\n")
    assert corners(path) == pytest.approx(corners(MESHES / name))


@pytest.mark.parametrize(
    ("vertices", "block", "words"),
    [
        (VERTICES, ("line", CELLS[:, :2]), "no surface cells"),
        (VERTICES * [5, 1], ("quad", CELLS), r"spans \[0, 5\] × \[0, 1\]"),
        (VERTICES, ("quad", CELLS[:3]), "a hole"),
        (VERTICES, ("quad", [*CELLS, [0, 6, 8, 2]]), "an overlap"),
        (VERTICES * [np.nan, 1], ("quad", CELLS), "not a finite number"),
        (VERTICES, ("quad", [[0, 3, 5, 2], *CELLS[2:]]), "hanging vertex"),
        (VERTICES, ("quad", CELLS[:, [0, 1, 3, 2]]), "not convex"),
    ],
)
def test_unusable_meshes_are_refused(tmp_path, vertices, block, words):
    with pytest.raises(jd.InputError, match=words):
        price(gmsh(tmp_path, vertices, block))


@pytest.mark.parametrize("name", ["mesh4.xdmf", "unstructured.msh"])
@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_cut_file_gets_one_line(jdcev, tmp_path, name, share):
    data = (MESHES / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(share * len(data))])
    assert name in jdcev("price", "ubs", "--method", "paper", "--mesh", tmp_path / name).refusal
