"""Reading a mesh of the unit square, of triangles or quadrilaterals, from a Gmsh or XDMF file.

The readers are our own, because neither of the usual libraries reads all that they do:

- meshio 5.3.5 fails on Gmsh files with parametric nodes, on MSH 4.1 files in which only some
  elements belong to a physical group, and on XDMF files in which DOLFINx has written a function
  beside the mesh.
- Gmsh 4.15's own module reads every file that Gmsh writes, but no XDMF, and no file that an editor
  has saved with a byte order mark. Its wheel also holds an 89 MB library that needs OpenGL and
  X11, which a cluster's nodes often lack.
"""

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
    """Return the vertices, of shape (n, 2), and the vertex numbers of each cell.

    The cells have shape (m, 3) for triangles and (m, 4) for quadrilaterals, with their corners in
    DOLFINx's order. They must all be of one kind and tile the unit square.
    """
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
