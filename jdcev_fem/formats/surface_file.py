"""The price surface as CSV, or as VTK for ParaView."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.files import atomic, check_output
from jdcev_fem.results.price import Surface
from jdcev_fem.results.solution import Region

Fields = dict[str, np.ndarray]
"""Values on the surface's grid, by name."""

_VTK_CELL_TYPES = {1: 1, 2: 3, 4: 9}  # By number of corners: vertex, line, quadrilateral.


def check_surface_path(path: str | Path) -> None:
    """Refuse a path that `write_surface` could not write. Call it before the computation."""
    check_output(path, _FORMATS)


def write_surface(surface: Surface | None, path: str | Path, trusted: Region | None = None) -> None:
    """Write the surface in the format of the path's suffix, with every digit.

    Given the region `trusted`, a second field is 1 inside it and 0 outside.
    """
    check_surface_path(path)
    if surface is None:
        raise ComputationError(f"cannot write {path}: the method gave no surface")
    fields = {"price": surface.values}
    if trusted is not None:
        fields["trusted"] = surface.within(trusted).astype(int)
    with atomic(path) as scratch:
        scratch.write_text(_FORMATS[scratch.suffix.lower()](surface, fields), encoding="ascii")


def _points(surface: Surface, *fields: np.ndarray) -> np.ndarray:
    """Return one row (S, r, fields…) for each point, with r varying fastest. Integers stay
    integers."""
    columns = (*np.meshgrid(surface.S, surface.r, indexing="ij"), *fields)
    return np.column_stack([column.ravel().astype(object) for column in columns])


def _cells(surface: Surface) -> np.ndarray:
    """Return the point numbers of each cell. If the grid has a single S or r, its cells are
    lines."""
    index = np.arange(surface.values.size).reshape(surface.values.shape)
    if min(index.shape) > 1:
        corners = [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]]
    else:
        corners = [index.ravel()[:-1], index.ravel()[1:]] if index.size > 1 else [index]
    return np.column_stack([corner.ravel() for corner in corners])


def _rows(array: np.ndarray, separator: str = " ") -> str:
    rows = array.reshape(len(array), -1).tolist()
    return "\n".join(separator.join(map(repr, row)) for row in rows)


def _csv(surface: Surface, fields: Fields) -> str:
    return f"S,r,{','.join(fields)}\n{_rows(_points(surface, *fields.values()), ',')}\n"


def _vtu(surface: Surface, fields: Fields) -> str:
    arrays = "\n".join(
        f'<DataArray type="Float64" Name="{name}" format="ascii">\n{_rows(x.ravel())}\n</DataArray>'
        for name, x in fields.items()
    )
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
{arrays}
</PointData>
</Piece>
</UnstructuredGrid>
</VTKFile>
"""


def _vtk(surface: Surface, fields: Fields) -> str:
    arrays = "\n".join(
        f"SCALARS {name} double 1\nLOOKUP_TABLE default\n{_rows(x.T.ravel())}"
        for name, x in fields.items()
    )
    return f"""# vtk DataFile Version 3.0
The price over S (x) and r (y)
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
{arrays}
"""


_FORMATS: dict[str, Callable[[Surface, Fields], str]] = {".csv": _csv, ".vtu": _vtu, ".vtk": _vtk}
