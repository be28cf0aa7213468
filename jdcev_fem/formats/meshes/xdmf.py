"""Reading the points and surface cells of an XDMF file, whose data is inside it or beside it."""

import math
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.files import read_bytes, read_text
from jdcev_fem.formats.meshes.tiling import MeshError, unsupported_cells

# The codes of a mixed topology. The first three are followed by their number of nodes.
_POLYVERTEX, _POLYLINE, _POLYGON = 1, 2, 3
# The other codes: triangles, quadrilaterals and the quadratic edge, which is not a surface cell.
_NODE_COUNTS = {4: 3, 36: 6, 5: 4, 37: 8, 35: 9, 34: 3}
_CORNER_COUNTS = {4: 3, 36: 3, 5: 4, 37: 4, 35: 4}
_NOT_SURFACES = ("polyvertex", "polyline", "edge")


def read_xdmf(path: Path, max_bytes: int) -> tuple[Array, list[np.ndarray]]:
    """Return the points, and blocks of cells whose corners are in order around their edges.

    They come from the first grid that has a surface. The others hold tags or functions.
    """
    root = ElementTree.fromstring(read_text(path, max_bytes).strip())
    grids = root.findall(".//Grid[Geometry][Topology]")
    if not grids:
        raise MeshError("it has no Grid with a Geometry and a Topology")
    data = _Data(path.expanduser().parent, max_bytes)
    for grid in grids:
        blocks = _surface_cells(grid.findall("Topology")[0], data)
        if any(map(len, blocks)):
            return _points(grid.findall("Geometry")[0], data), blocks
    raise unsupported_cells("no surface")


class _Data:
    """Reads DataItems of at most `max_bytes`, whose files are named from `folder`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder, self._max_bytes = folder, max_bytes

    def of(self, part: Element) -> list[np.ndarray]:
        """The arrays of a Geometry or a Topology, each in the shape that it declares."""
        items = part.findall("DataItem")
        if not items:
            raise MeshError(f"its {part.tag} has no DataItem")
        return [self._array(item) for item in items]

    def _array(self, item: Element) -> np.ndarray:
        if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
            raise MeshError("a DataItem is made from other items: each must hold its own numbers")
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if form == "XML":
            values = np.array(text.split(), float)
        elif form == "BINARY":
            raw = read_bytes(self._companion(text), self._max_bytes)
            values = np.frombuffer(raw, _type_of(item), math.prod(shape), int(item.get("Seek", 0)))
        else:
            name, _, dataset = text.rpartition(":")
            values = self._hdf5(self._companion(name), dataset)
        return values.reshape(-1, *shape[1:])

    def _companion(self, name: str) -> Path:
        """Find a data file by its recorded path, or else in the XDMF file's folder, in case both
        moved."""
        for place in (self._folder / name, self._folder / PureWindowsPath(name).name):
            if place.is_file():
                return place
        raise MeshError(f"its data is in {name}, which is not beside it")

    def _hdf5(self, path: Path, dataset: str) -> np.ndarray:
        """Read an HDF5 data set with h5py. Some builds of DOLFINx lack the gzip filter that meshio
        uses."""
        try:
            import h5py
        except ImportError:
            raise ComputationError(f"reading {path} needs h5py: install it") from None
        # Given an open file, HDF5 takes no lock, which a cluster's file system may not have.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if dataset not in file:
                raise MeshError(f"{path.name} has no data set {dataset}")
            if file[dataset].nbytes > self._max_bytes:
                raise MeshError(f"{dataset} is over the limit of {self._max_bytes / 1e6:g} MB")
            return file[dataset][()]


def _type_of(item: Element) -> str:
    """The NumPy type of a DataItem's raw bytes."""
    kind = item.get("NumberType") or item.get("DataType", "Float")
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    return f"{order}{kind[0].lower()}{item.get('Precision', 4)}"


def _points(geometry: Element, data: _Data) -> Array:
    kind = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
    arrays = data.of(geometry)
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([array.ravel() for array in arrays])
    if kind not in ("XY", "XYZ"):
        raise MeshError(f"its GeometryType is {kind}: it must list the points, as XY or XYZ")
    return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))


def _surface_cells(topology: Element, data: _Data) -> list[np.ndarray]:
    """Return the corners of the topology's triangles and quadrilaterals, in a block for each kind.

    A cell of any order lists its corners first. Points and lines are skipped.
    """
    kind = (topology.get("TopologyType") or topology.get("Type", "untyped")).lower()
    if kind.startswith(_NOT_SURFACES):
        return []
    if not kind.startswith(("mixed", "tri", "quad")):
        raise unsupported_cells(kind)
    nodes = data.of(topology)[0].astype(np.int64)
    if kind == "mixed":
        blocks = _from_mixed(nodes.ravel().tolist())
    else:
        corners = 3 if kind.startswith("tri") else 4
        if nodes.ndim == 1:
            width = topology.get("NodesPerElement") or kind.partition("_")[2] or corners
            nodes = nodes.reshape(-1, int(width))
        if nodes.shape[1] < corners:
            raise MeshError(f"its {kind} cells have only {nodes.shape[1]} nodes each")
        blocks = [nodes[:, :corners]]
    return [block - int(topology.get("BaseOffset", 0)) for block in blocks]


def _from_mixed(values: list[int]) -> list[np.ndarray]:
    """Split a mixed topology, in which each cell is the code of its type and then its nodes."""
    at = 0
    cells: dict[int, list[list[int]]] = {3: [], 4: []}
    while at < len(values):
        code, at = values[at], at + 1
        if code in (_POLYVERTEX, _POLYLINE, _POLYGON):
            count, at = values[at], at + 1
        else:
            count = _NODE_COUNTS.get(code, 0)
        if count < 1 or (code == _POLYGON and count not in cells):
            other = "polygon" if code == _POLYGON else f"solid or other (type {code})"
            raise unsupported_cells(other)
        if corners := count if code == _POLYGON else _CORNER_COUNTS.get(code):
            cells[corners].append(values[at : at + corners])
        at += count
    return [np.array(rows, np.int64).reshape(-1, corners) for corners, rows in cells.items()]
