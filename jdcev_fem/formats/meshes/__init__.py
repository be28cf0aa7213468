"""Reading a quadrilateral mesh of the unit square from a Gmsh or an XDMF file."""

from pathlib import Path

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError, JdcevError, one_line
from jdcev_fem.formats.meshes.gmsh import read_gmsh
from jdcev_fem.formats.meshes.tiling import MeshError, checked_tiling
from jdcev_fem.formats.meshes.xdmf import read_xdmf

_MAX_BYTES = 500_000_000
_READERS = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), read_gmsh),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
}


def read_mesh(path: Path) -> tuple[Array, np.ndarray]:
    """The vertices and the cells, whose corners are in DOLFINx's order."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            f"mesh = {path}: it must be a number of cells a side, or an .xdmf or .msh file"
        )
    try:
        return checked_tiling(*reader(path, _MAX_BYTES))
    except JdcevError:
        raise
    except MeshError as fault:
        raise InputError(f"mesh = {path}: {fault}") from None
    except Exception as error:  # Damage shows as almost any error, from NumPy, XML or HDF5.
        raise InputError(
            f"mesh = {path}: it is not a whole {path.suffix} file ({one_line(error)})"
        ) from None
