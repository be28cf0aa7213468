"""Reading a quadrilateral mesh of the unit square from a Gmsh or an XDMF file."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._methods.paper.settings import MAX_CELLS_A_SIDE
from jdcev_fem._runtime.errors import InputError, JdcevError, one_line
from jdcev_fem._runtime.files import decode, read_bytes, read_text
from jdcev_fem._runtime.stack import require_dolfinx

_MAX_BYTES = 500_000_000
_ROUNDING = 1e-6  # Single precision still puts a vertex this close to its side.


def read_mesh(path: Path) -> tuple[Array, np.ndarray]:
    """The vertices and the cells, whose corners are in DOLFINx's order."""
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf}
    if path.suffix.lower() not in readers:
        raise InputError(
            f"mesh = {path}: it must be a number of cells a side, or an .xdmf or .msh file"
        )
    try:
        return _checked(*readers[path.suffix.lower()](path))
    except JdcevError:
        raise
    except _FaultError as fault:
        raise InputError(f"mesh = {path}: {fault}") from None
    except Exception as error:  # Neither library has an error type of its own for a damaged file.
        raise InputError(
            f"mesh = {path}: it is not a whole {path.suffix} file ({one_line(error)})"
        ) from None


class _FaultError(Exception):
    """What is wrong with a mesh, worded to follow its name."""


def _read_gmsh(path: Path) -> tuple[Array, np.ndarray]:
    import meshio

    data = read_bytes(path, _MAX_BYTES)
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", data):  # The 1 marks a binary file.
        data = f"{decode(data, path).strip()}\n".encode()
    with tempfile.NamedTemporaryFile() as copy, contextlib.redirect_stderr(io.StringIO()):
        copy.write(data)
        copy.flush()
        mesh = meshio.gmsh.read(copy.name)
    blocks = [block for block in mesh.cells if block.dim >= 2]
    _require_quadrilaterals({block.type for block in blocks})
    return mesh.points, np.vstack([block.data[:, :4] for block in blocks])


def _read_xdmf(path: Path) -> tuple[Array, np.ndarray]:
    """The first grid that has points. Later ones hold tags or functions."""
    root = ElementTree.fromstring(read_text(path, _MAX_BYTES).strip())
    grid = root.find(".//Grid[Geometry][Topology]")
    if grid is None:
        raise _FaultError("it has no Grid with a Geometry and a Topology")
    kinds = (part.get("TopologyType") or part.get("Type") for part in grid.iterfind("Topology"))
    _require_quadrilaterals({str(kind).lower() for kind in kinds})
    items = [grid.findall(f"{part}/DataItem")[0] for part in ("Geometry", "Topology")]
    if any(item.get("Format", "XML") != "XML" for item in items):
        return _read_hdf5(path, grid, items)
    points, corners = (np.array((item.text or "").split(), float) for item in items)
    width, nodes = (int(item.attrib["Dimensions"].split()[-1]) for item in items)
    return points.reshape(-1, width), corners.reshape(-1, nodes)[:, :4].astype(np.int64)


def _read_hdf5(
    path: Path, grid: ElementTree.Element, items: list[ElementTree.Element]
) -> tuple[Array, np.ndarray]:
    companion = path.expanduser().with_suffix(".h5")
    named = {(item.text or "").strip().rpartition(":")[0] for item in items}
    if named != {companion.name} or not companion.is_file():
        raise _FaultError(
            f"its data must be in the file itself, or in {companion.name} beside it; it names "
            f"{', '.join(sorted(named))}"
        )
    require_dolfinx()
    from mpi4py import MPI

    import dolfinx

    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path.expanduser(), "r") as file:
        name = grid.get("Name", "mesh")
        return file.read_geometry_data(name), file.read_topology_data(name)[:, [0, 1, 3, 2]]


def _require_quadrilaterals(kinds: set[str]) -> None:
    others = sorted(kind for kind in kinds if not kind.startswith("quad"))
    if others or not kinds:
        raise _FaultError(
            f"it has {' and '.join(others) or 'no surface'} cells: all must be quadrilaterals (in "
            "Gmsh, set Mesh.RecombineAll = 1 and Mesh.SubdivisionAlgorithm = 1)"
        )


def _checked(points: Array, rings: np.ndarray) -> tuple[Array, np.ndarray]:
    """Make sure that cells, each listed around its edge, tile the unit square edge to edge."""
    if len(rings) > MAX_CELLS_A_SIDE**2:
        raise _FaultError(f"it has {len(rings):,} cells: the limit is {MAX_CELLS_A_SIDE**2:,}")
    if rings.min() < 0 or rings.max() >= len(points):
        raise _FaultError("a cell names a vertex that the file does not have")
    used, numbers = np.unique(rings, return_inverse=True)
    vertices, rings = np.array(points[used, :2], float), numbers.reshape(-1, 4)
    for side in (0, 1):
        vertices[abs(vertices - side) < _ROUNDING] = side
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    if (low != 0).any() or (high != 1).any():
        raise _FaultError(
            f"it spans [{low[0]:g}, {high[0]:g}] × [{low[1]:g}, {high[1]:g}]: it must be the unit "
            "square, which is then stretched over the domain"
        )

    following = np.roll(rings, -1, axis=1)
    edges = vertices[following] - vertices[rings]
    ahead = np.roll(edges, -1, axis=1)
    turns = edges[..., 0] * ahead[..., 1] - edges[..., 1] * ahead[..., 0]
    bent = ~((turns > 0).all(axis=1) | (turns < 0).all(axis=1))
    if bent.any():
        x, y = vertices[rings[bent][0]].mean(axis=0)
        raise _FaultError(f"the cell near ({x:.4g}, {y:.4g}) is not convex: every cell must be")

    pairs = np.sort([rings.ravel(), following.ravel()], axis=0)
    keys, counts = np.unique(pairs[0] * len(vertices) + pairs[1], return_counts=True)
    middles = vertices[np.array(np.divmod(keys, len(vertices)))].mean(axis=0)
    wrong = counts != np.where(np.isin(middles, (0, 1)).any(axis=1), 1, 2)
    if wrong.any() or abs(abs(turns).sum() / 4 - 1) > _ROUNDING:
        where = " near ({:.4g}, {:.4g})".format(*middles[wrong][0]) if wrong.any() else ""
        raise _FaultError(
            f"it has a hole, an overlap or a hanging vertex{where}: its cells must fill the unit "
            "square, edge to edge"
        )
    return vertices, rings[:, [0, 1, 3, 2]]
