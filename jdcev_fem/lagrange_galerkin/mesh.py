"""The mesh of the unit square, and the space of Lagrange elements on it."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx

from jdcev_fem._support.ranks import Comm, comm_world
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin._tuning.quads import Quads, lagrange_element
from jdcev_fem.lagrange_galerkin.settings import Settings


def unit_square(cells: int | tuple[int, int] | str | Path = 32, comm: Comm = None) -> Any:
    """A `dolfinx.mesh.Mesh` of quadrilaterals, partitioned over `comm` (default: all ranks).

    `cells` is their number a side, as in the paper's Mesh 32; a pair of numbers, along S and
    along y; or a Gmsh or XDMF file.
    """
    pair = cells if isinstance(cells, tuple | list) and len(cells) == 2 else (cells, cells)
    first, second = (Settings.parse({"mesh": entry}).mesh for entry in pair)
    if isinstance(first, int) and isinstance(second, int):
        quads = Quads.uniform(first, second)
    else:
        quads = Quads.of(*read_mesh(Path(str(cells))))
    return quads.distribute(comm or comm_world())


def function_space(mesh: Any, degree: int = 2) -> Any:
    """The continuous functions that are polynomials of `degree` in each variable on every cell.

    The paper's are biquadratic. Above degree 2 the nodes are Gauss–Lobatto points.
    """
    degree = Settings.parse({"degree": degree}).degree
    return dolfinx.fem.functionspace(mesh, lagrange_element(degree))
