"""Reading the nodes and surface cells of a Gmsh file: MSH 2.2, 4.0 or 4.1, text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.files import decode, read_bytes
from jdcev_fem.formats.meshes.tiling import MeshError, unsupported_cells

# Gmsh's element types, up to order 10, with their numbers of nodes. The corners come first.
_POINTS_AND_LINES = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11}
_QUADRILATERALS = {
    **{3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121},
    **{16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},  # No inner nodes.
}
_TRIANGLES = {
    **{2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    **{20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},  # No inner nodes.
}
_NODE_COUNTS = _POINTS_AND_LINES | _TRIANGLES | _QUADRILATERALS
_CORNER_COUNTS = dict.fromkeys(_TRIANGLES, 3) | dict.fromkeys(_QUADRILATERALS, 4)

_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t]*\r?\n")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")

_Nodes = tuple[np.ndarray, Array]
"""The tags of some nodes, and an array with each node's x, y and z in a row."""


class _Numbers:
    """A cursor over the numbers in one section of the file.

    `types` is empty for a text file. For a binary file it maps "int", "size" and "double" to NumPy
    types.
    """

    def __init__(self, body: bytes, types: dict[str, str]) -> None:
        self.binary, self._types, self._body, self._at = bool(types), types, body, 0
        self._parsed = np.zeros(0) if types else np.array(body.split(), float)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Read the next `count` numbers, whose `kind` is "int", "size" or "double"."""
        width = np.dtype(self._types[kind]).itemsize if self.binary else 1
        start, self._at = self._at, self._at + count * width
        if not start <= self._at <= len(self._body if self.binary else self._parsed):
            raise MeshError("it is damaged: a section has fewer numbers than it declares")
        if self.binary:
            values = np.frombuffer(self._body, self._types[kind], count, start)
        else:
            values = self._parsed[start : self._at]
        return values.astype(float if kind == "double" else np.int64)

    def one(self, kind: str) -> int:
        """Read the next integer, whose `kind` is "int" or "size"."""
        return int(self.take(kind, 1)[0])

    def count_line(self) -> int:
        """The count that opens a section of MSH 2, which is text even in a binary file."""
        if not self.binary:
            return self.one("int")
        self._at = self._body.index(b"\n") + 1
        return int(self._body[: self._at])

    def remaining_ints(self) -> list[int]:
        """All the numbers that are left."""
        left = (len(self._body) - self._at) // 4 if self.binary else len(self._parsed) - self._at
        return self.take("int", left).tolist()

    def tagged_points(self, count: int, parameters: int = 0) -> _Nodes:
        """Read `count` nodes, and return their tags and their (x, y, z). Each node is followed by
        `parameters` parametric coordinates, which are skipped."""
        width = 3 + parameters
        if not self.binary:
            rows = self.take("double", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:4]
        record = np.dtype([("tag", self._types["int"]), ("at", self._types["double"], width)])
        records = np.frombuffer(self._body, record, count, self._at)
        self._at += records.nbytes
        return records["tag"].astype(np.int64), records["at"][:, :3]


def read_gmsh(path: Path, max_bytes: int) -> tuple[Array, list[np.ndarray]]:
    """Return the points, and blocks of cells whose corners are in order around their edges."""
    data = read_bytes(path, max_bytes)
    header = _FORMAT.search(data)
    if not header or header[2] == b"0":
        data = decode(data, path).encode()
        header = _FORMAT.search(data)
    if not header or not 2 <= (version := float(header[1])) < 5 or int(version) == 3:
        raise MeshError("it must begin with a $MeshFormat of version 2.2 or 4.1")
    types = {}
    if header[2] == b"1":
        order = "<" if data[header.end()] == 1 else ">"  # The number 1 shows the byte order.
        types = {"int": f"{order}i4", "size": f"{order}u{int(header[3])}", "double": f"{order}f8"}

    nodes: list[_Nodes] = []
    blocks: list[np.ndarray] = []
    for name, body in _sections(data):
        if name in ("Nodes", "ParametricNodes"):
            numbers = _Numbers(body, types)
            nodes += (
                _nodes_2(numbers, name != "Nodes") if version < 4 else _nodes_4(numbers, version)
            )
        elif name == "Elements":
            numbers = _Numbers(body, types)
            blocks += _cells_2(numbers) if version < 4 else _cells_4(numbers, version)
    if not nodes:
        raise MeshError("it has no nodes: mesh the surface before you save it")
    tags, points = (np.concatenate(part) for part in zip(*nodes, strict=True))
    return points, _places(tags, blocks)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and the body of each $Name … $EndName."""
    at = 0
    while opening := _SECTION.search(data, at):
        name, closing = opening[1].decode(), b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise MeshError(f"it is cut short: ${name} has no $End{name}")
        yield name, data[opening.end() : end]
        at = end + len(closing)


def _nodes_2(numbers: _Numbers, parametric: bool) -> Iterator[_Nodes]:
    count = numbers.count_line()
    if not parametric:
        yield numbers.tagged_points(count)
        return
    for _ in range(count):
        yield numbers.tagged_points(1)
        dimension, _entity = numbers.take("int", 2).tolist()
        numbers.take("double", dimension if dimension < 3 else 0)


def _blocks(numbers: _Numbers, version: float) -> Iterator[tuple[int, int, int]]:
    """For each block of an MSH 4 section: its dimension, its kind and its number of entries.

    The kind of a block of nodes says whether they are parametric. That of elements is their type.
    """
    for _ in range(numbers.take("size", 2 if version < 4.1 else 4)[0]):
        first, second, kind = numbers.take("int", 3).tolist()
        yield second if version < 4.1 else first, kind, numbers.one("size")


def _nodes_4(numbers: _Numbers, version: float) -> Iterator[_Nodes]:
    for dimension, parametric, count in _blocks(numbers, version):
        parameters = dimension if parametric else 0
        if version < 4.1:
            yield numbers.tagged_points(count, parameters)
        else:
            tags, width = numbers.take("size", count), 3 + parameters
            yield tags, numbers.take("double", count * width).reshape(count, width)[:, :3]


def _cells_2(numbers: _Numbers) -> Iterator[np.ndarray]:
    """Yield the triangles and the quadrilaterals of an MSH 2 $Elements section.

    In a text file, each element lists its number, type, count of tags, tags and nodes. In a binary
    file, the type and the count of tags are given once for a whole run of elements.
    """
    left, values = numbers.count_line(), numbers.remaining_ints()
    at = 0
    cells: dict[int, list[list[int]]] = {3: [], 4: []}
    while left > 0:
        if numbers.binary:
            kind, run, tags = values[at : at + 3]
            at, before_nodes = at + 3, 1 + tags
        else:
            kind, run, before_nodes = values[at + 1], 1, 3 + values[at + 2]
        width = before_nodes + _node_count(kind)
        end = at + run * width
        if run < 1 or before_nodes < 1 or end > len(values):
            raise MeshError("it is damaged: $Elements has fewer numbers than it declares")
        if corners := _CORNER_COUNTS.get(kind):
            cells[corners] += [
                values[k : k + corners] for k in range(at + before_nodes, end, width)
            ]
        at, left = end, left - run
    yield from (np.array(rows, np.int64) for rows in cells.values())


def _cells_4(numbers: _Numbers, version: float) -> Iterator[np.ndarray]:
    for _, kind, count in _blocks(numbers, version):
        width = 1 + _node_count(kind)
        rows = numbers.take("int" if version < 4.1 else "size", count * width)
        if corners := _CORNER_COUNTS.get(kind):
            yield rows.reshape(count, width)[:, 1 : 1 + corners]


def _node_count(kind: int) -> int:
    if kind not in _NODE_COUNTS:
        raise unsupported_cells(f"solid or other (type {kind})")
    return _NODE_COUNTS[kind]


def _places(tags: np.ndarray, blocks: list[np.ndarray]) -> list[np.ndarray]:
    """Replace each node tag in the blocks by its index in `tags`, or by −1 if it is not there.

    The tags may have gaps and be in any order.
    """
    order = np.argsort(tags, kind="stable")
    ordered, indices = tags[order], []
    for wanted in blocks:
        places = order[np.searchsorted(ordered, wanted).clip(max=len(tags) - 1)]
        indices.append(np.where(tags[places] == wanted, places, -1))
    return indices
