"""The points and quadrilaterals of an XDMF file, with its data inside it or in files beside it."""

import math
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.files import read_bytes, read_text
from jdcev_fem.formats.meshes.tiling import MeshError, not_quadrilaterals

# The codes of a mixed topology. The first three are followed by their number of nodes.
_POLYVERTEX, _POLYLINE, _POLYGON, _QUADRATIC_EDGE = 1, 2, 3, 34
_QUADRILATERAL_NODES = {5: 4, 35: 9, 37: 8}
_TRIANGLES = (4, 36)
_NOT_SURFACES = ("polyvertex", "polyline", "edge")


def read_xdmf(path: Path, max_bytes: int) -> tuple[Array, np.ndarray]:
    """The points, and each quadrilateral's corners in order around its edge.

    They come from the first grid that has a surface. The others hold tags or functions.
    """
    root = ElementTree.fromstring(read_text(path, max_bytes).strip())
    grids = root.findall(".//Grid[Geometry][Topology]")
    if not grids:
        raise MeshError("it has no Grid with a Geometry and a Topology")
    data = _Data(path.expanduser().parent, max_bytes)
    for grid in grids:
        corners = _quadrilaterals(grid.findall("Topology")[0], data)
        if len(corners):
            return _points(grid.findall("Geometry")[0], data), corners
    raise not_quadrilaterals("no surface")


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
        """The file as it is named, or else beside the XDMF file, with which it was moved."""
        for place in (self._folder / name, self._folder / PureWindowsPath(name).name):
            if place.is_file():
                return place
        raise MeshError(f"its data is in {name}, which is not beside it")

    def _hdf5(self, path: Path, dataset: str) -> np.ndarray:
        """h5py has the gzip filter, which meshio uses and some builds of DOLFINx lack."""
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


def _quadrilaterals(topology: Element, data: _Data) -> np.ndarray:
    """The corners, which come first whatever the order. Points and lines are passed over."""
    kind = (topology.get("TopologyType") or topology.get("Type", "untyped")).lower()
    if kind.startswith(_NOT_SURFACES):
        return np.zeros((0, 4), np.int64)
    if kind != "mixed" and not kind.startswith("quad"):
        raise not_quadrilaterals(kind)
    nodes = data.of(topology)[0].astype(np.int64)
    if kind == "mixed":
        nodes = _from_mixed(nodes.ravel().tolist())
    elif nodes.ndim == 1:
        nodes = nodes.reshape(
            -1, int(topology.get("NodesPerElement") or kind.partition("_")[2] or 4)
        )
    return nodes[:, :4] - int(topology.get("BaseOffset", 0))


def _from_mixed(values: list[int]) -> np.ndarray:
    """Each cell is its type's code and then its nodes."""
    at, corners = 0, []
    while at < len(values):
        code, at = values[at], at + 1
        if code in (_POLYVERTEX, _POLYLINE, _POLYGON):
            count, at = values[at], at + 1
        else:
            count = 3 if code == _QUADRATIC_EDGE else _QUADRILATERAL_NODES.get(code, 0)
        if count < 1 or (code == _POLYGON and count != 4):
            other = "polygon" if code == _POLYGON else f"solid or other (type {code})"
            raise not_quadrilaterals("triangle" if code in _TRIANGLES else other)
        if code == _POLYGON or code in _QUADRILATERAL_NODES:
            corners.append(values[at : at + 4])
        at += count
    return np.array(corners, np.int64).reshape(-1, 4)
