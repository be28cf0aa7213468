"""Reading the `.field` files that release 0.1.0 (commit 4dcd2b0) saved with a study's runs.

They are pickles of classes that were private to that release. Nothing that a file names is
imported or called here. The unpickler builds an inert record in the place of each known name, and
the records are then read as plain data.
"""

import io
import math
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.errors import InputError
from jdcev_fem.formats.solution_file import StoredSolution, require_consistent
from jdcev_fem.results.cell_field import CellField
from jdcev_fem.results.grid_field import GridField, lobatto_nodes, lobatto_points
from jdcev_fem.results.price import Surface
from jdcev_fem.results.solution import NodalSolution
from jdcev_fem.results.solution_data import Growth, SolutionData, StateAxis, as_region

_KNOWN_NAMES = {
    "numpy": ("dtype", "ndarray"),
    "numpy._core.multiarray": ("_reconstruct", "scalar"),
    "jdcev_fem.results.price": ("Surface",),
    "jdcev_fem.lagrange_galerkin.solution": ("PaperSolution",),
    "jdcev_fem.lagrange_galerkin._tuning.quads": ("Quads",),
    "jdcev_fem.lagrange_galerkin.coordinates": ("Box",),
    "jdcev_fem.adaptive.solution": ("TensorSolution", "Part"),
    "jdcev_fem.adaptive.fem.tensor_space": ("Axis",),
    "jdcev_fem.pricing.settlement": ("_ScaledSolution", "_Growth"),
}

_NUMBER_TYPES = ("f8", "i8", "i4", "b1")

_HIGHEST_DEGREE = 12
"""That release had no elements of a higher degree."""


class _InertRecord:
    """A stand-in for a pickled object, which only records its constructor's arguments and its
    state."""

    arguments: tuple[Any, ...]
    state: Any

    def __new__(cls, *arguments: Any) -> "_InertRecord":
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _RecordUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        if name not in _KNOWN_NAMES.get(module, ()):
            raise pickle.UnpicklingError(f"{module}.{name} is no part of a solution")
        return type(name, (_InertRecord,), {})


def from_pickle(content: bytes, name: str | Path, spot: tuple[float, float]) -> StoredSolution:
    """Decode `content`, the bytes of the `.field` file called `name`. The caller gives the `spot`,
    (S₀, r₀), because the file does not record it."""
    try:
        solution, surface = _RecordUnpickler(io.BytesIO(content)).load()
        data = _solution_data(solution, dict(zip("Sr", spot, strict=True)))
        require_consistent(data)
        grid = Surface(*(_array(surface.state[key]) for key in ("S", "r", "values")))
    except Exception as error:  # A damaged pickle can fail in almost any way.
        raise InputError(f"{name} is damaged, or is not the field of a run: {error}") from None
    return StoredSolution(NodalSolution(data), grid)


def _from_bytes(dtype: _InertRecord, raw: bytes) -> np.ndarray:
    code, byte_order = dtype.arguments[0], dtype.state[1]
    if code not in _NUMBER_TYPES or byte_order not in ("<", ">", "|"):
        raise ValueError(f"it holds an array of the type {code!r}")
    return np.frombuffer(raw, byte_order + code)


def _array(record: _InertRecord) -> np.ndarray:
    _, shape, dtype, is_fortran, raw = record.state
    return _from_bytes(dtype, raw).reshape(shape, order="F" if is_fortran else "C").copy()


def _number(value: Any) -> float:
    """Convert a Python number, or the record of a NumPy scalar, to a float."""
    return float(_from_bytes(*value.arguments)[0] if isinstance(value, _InertRecord) else value)


def _solution_data(record: _InertRecord, spot: dict[str, float]) -> SolutionData:
    state, growth = record.state, Growth()
    if type(record).__name__ == "_ScaledSolution":
        growth = Growth(*(_number(state["_growth"].state[key]) for key in Growth._fields))
        record = state["_today"]
    read = {"PaperSolution": _paper_field, "TensorSolution": _adaptive_field}[type(record).__name__]
    domain, trusted = (
        as_region(map(_number, side) for side in state[key]) for key in ("domain", "trusted")
    )
    unknowns = int(_number(state["unknowns"]))
    return SolutionData(*read(record.state), spot, domain, trusted, unknowns, growth)


def _paper_field(state: dict[str, Any]) -> tuple[GridField | CellField, list[StateAxis]]:
    """Rebuild the paper method's field, which was stored as nodal values for each quadrilateral.

    The mesh covers the unit square, and in each cell the reference coordinate ξ runs fastest.
    """
    box = {key: _number(value) for key, value in state["_box"].state.items()}
    axes = [
        StateAxis("S", box["s_min"], box["s_max"] - box["s_min"]),
        StateAxis("r", box["y_min"], box["y_max"] - box["y_min"]),
    ]
    mesh, values = state["_quads"].state, _array(state["_values"])
    degree = _degree(math.isqrt(values.shape[1]) - 1)
    if mesh["axes"] is None:
        nodes = np.array(np.meshgrid(*[lobatto_points(degree)] * 2)).reshape(2, -1).T
        return CellField(_array(mesh["vertices"]), _array(mesh["cells"]), nodes, values), axes
    edges = [_array(axis) for axis in mesh["axes"]]
    rows, columns = (degree * np.arange(len(x) - 1)[:, None] + np.arange(degree + 1) for x in edges)
    on_grid = np.empty((rows.max() + 1, columns.max() + 1))
    by_cell = values.reshape(len(rows), len(columns), degree + 1, degree + 1)
    on_grid[rows[:, None, None, :], columns[None, :, :, None]] = by_cell
    return GridField([lobatto_nodes(x, degree) for x in edges], [degree] * 2, on_grid), axes


def _adaptive_field(state: dict[str, Any]) -> tuple[GridField, list[StateAxis]]:
    """Rebuild the adaptive method's field, a weighted sum over grids in log(S / S₀) and r − r₀."""
    parts = []
    for part in state["_parts"]:
        weight, *axes, values = part.arguments
        edges = [_array(axis.state["edges"]) for axis in axes]
        degrees = [_degree(axis.state["degree"]) for axis in axes]
        parts.append((_number(weight), GridField.on_lobatto_nodes(edges, degrees, _array(values))))
    s0, r0 = _number(state["_s0"]), _number(state["_r0"])
    return GridField.weighted_sum(parts), [
        StateAxis("S", math.log(s0), 1, True),
        StateAxis("r", r0),
    ]


def _degree(value: Any) -> int:
    if not 0 <= (degree := int(_number(value))) <= _HIGHEST_DEGREE:
        raise ValueError(f"it has elements of degree {degree}")
    return degree
