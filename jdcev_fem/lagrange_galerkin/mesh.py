"""The mesh of the unit square, and the space of Lagrange elements on it."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import Comm, comm_world
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin.fem.cells import TensorCells, cells_of
from jdcev_fem.lagrange_galerkin.fem.element import element_of
from jdcev_fem.lagrange_galerkin.settings import PaperSettings


def unit_square(
    cells: int | tuple[int, int] | str | Path = 32, comm: Comm = None, cell: str = "quadrilateral"
) -> Any:
    """A `dolfinx.mesh.Mesh`, partitioned over `comm` (default: all ranks).

    `cells` is their number a side, as in the paper's Mesh 32; a pair of numbers, along S and
    along y; or a Gmsh or XDMF file. With `cell="triangle"`, each square is cut in two.
    """
    settings, comm = PaperSettings.parse({"mesh": cells, "cell": cell}), comm or comm_world()
    if isinstance(settings.mesh, Path):
        return cells_of(*read_mesh(settings.mesh)).distribute(comm)
    counts = (settings.mesh,) * 2 if isinstance(settings.mesh, int) else settings.mesh
    if len(counts) != 2:
        raise InputError(f"cells = {cells}: the unit square has two axes")
    return TensorCells.uniform(counts, settings.cell == "triangle").distribute(comm)


def function_space(mesh: Any, degree: int = 2) -> Any:
    """The continuous Lagrange elements of this `degree`: Q on quadrilaterals, and P on triangles.

    The paper's are biquadratic. Above degree 2 the nodes are Gauss–Lobatto points.
    """
    degree = PaperSettings.parse({"degree": degree}).degree
    return dolfinx.fem.functionspace(mesh, element_of(mesh.topology.cell_name(), degree).ufl)
