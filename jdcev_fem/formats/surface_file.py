"""The price surface as CSV, or as VTK for ParaView."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.files import atomic, check_output
from jdcev_fem.results.price import Surface

_VTK_CELL_TYPES = {1: 1, 2: 3, 4: 9}  # By number of corners: vertex, line, quadrilateral.


def check_surface_path(path: str | Path) -> None:
    """Refuse a path that `write_surface` could not write. Call it before the computation."""
    check_output(path, _FORMATS)


def write_surface(surface: Surface | None, path: str | Path) -> None:
    """Write the surface in the format of the path's suffix, with every digit."""
    check_surface_path(path)
    if surface is None:
        raise ComputationError(f"cannot write {path}: the method gave no surface")
    with atomic(path) as scratch:
        scratch.write_text(_FORMATS[scratch.suffix.lower()](surface), encoding="ascii")


def _points(surface: Surface, third: Array) -> Array:
    """One row (S, r, third) a point, with r varying fastest."""
    S, r = np.meshgrid(surface.S, surface.r, indexing="ij")
    return np.column_stack([S.ravel(), r.ravel(), third.ravel()])


def _cells(surface: Surface) -> np.ndarray:
    """One row of point numbers a cell. A grid with a single S or r has lines for cells."""
    index = np.arange(surface.values.size).reshape(surface.values.shape)
    if min(index.shape) > 1:
        corners = [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]]
    else:
        corners = [index.ravel()[:-1], index.ravel()[1:]] if index.size > 1 else [index]
    return np.column_stack([corner.ravel() for corner in corners])


def _rows(array: np.ndarray, separator: str = " ") -> str:
    rows = array.reshape(len(array), -1).tolist()
    return "\n".join(separator.join(map(repr, row)) for row in rows)


def _csv(surface: Surface) -> str:
    return f"S,r,price\n{_rows(_points(surface, surface.values), ',')}\n"


def _vtu(surface: Surface) -> str:
    cells = _cells(surface)
    count, corners = cells.shape
    return f"""<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian">
<UnstructuredGrid>
<Piece NumberOfPoints="{surface.values.size}" NumberOfCells="{count}">
<Points>
<DataArray type="Float64" NumberOfComponents="3" format="ascii">
{_rows(_points(surface, np.zeros(surface.values.shape)))}
</DataArray>
</Points>
<Cells>
<DataArray type="Int64" Name="connectivity" format="ascii">
{_rows(cells)}
</DataArray>
<DataArray type="Int64" Name="offsets" format="ascii">
{_rows(corners * np.arange(1, count + 1))}
</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">
{_rows(np.full(count, _VTK_CELL_TYPES[corners]))}
</DataArray>
</Cells>
<PointData Scalars="price">
<DataArray type="Float64" Name="price" format="ascii">
{_rows(surface.values.ravel())}
</DataArray>
</PointData>
</Piece>
</UnstructuredGrid>
</VTKFile>
"""


def _vtk(surface: Surface) -> str:
    return f"""# vtk DataFile Version 3.0
The bond's price over S (x) and r (y)
ASCII
DATASET RECTILINEAR_GRID
DIMENSIONS {surface.S.size} {surface.r.size} 1
X_COORDINATES {surface.S.size} double
{_rows(surface.S)}
Y_COORDINATES {surface.r.size} double
{_rows(surface.r)}
Z_COORDINATES 1 double
0
POINT_DATA {surface.values.size}
SCALARS price double 1
LOOKUP_TABLE default
{_rows(surface.values.T.ravel())}
"""


_FORMATS: dict[str, Callable[[Surface], str]] = {".csv": _csv, ".vtu": _vtu, ".vtk": _vtk}
