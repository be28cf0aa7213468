"""A solution in an HDF5 file. docs/solution-files.md describes the layout."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import atomic, read_bytes
from jdcev_fem._support.versions import VERSION
from jdcev_fem.results.cell_field import CELL_TYPES, CellField
from jdcev_fem.results.grid_field import GridField
from jdcev_fem.results.price import Surface
from jdcev_fem.results.solution import NodalSolution, Solution
from jdcev_fem.results.solution_data import Growth, SolutionData, StateAxis, as_region

FORMAT_NAME = "jdcev-fem solution"
LAYOUT_VERSION = 1

MAX_FILE_BYTES = 8_000_000_000
"""A file is read into memory whole, so a larger one is refused. It would hold 10⁹ nodal values."""


class StoredSolution(NamedTuple):
    """What a solution file holds. A study's runs also keep the `surface` of their result."""

    solution: Solution
    surface: Surface | None = None


def save_solution(solution: Solution, path: str | Path) -> None:
    """Write `result.solution` to an HDF5 file, with all the components of a coupled system.

    The file is written whole or not at all. The call is not collective, so one rank may make it.
    """
    if not isinstance(solution, Solution):
        raise InputError(
            f"solution = {short_repr(solution)}: it must be the `solution` of a result, which only "
            "the methods with a mesh give"
        )
    with atomic(path) as scratch:
        scratch.write_bytes(as_hdf5(StoredSolution(solution)))


def as_hdf5(stored: StoredSolution) -> memoryview:
    """Encode a solution as HDF5. It is built in memory, since HDF5's locks fail on some
    clusters."""
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w", libver=("v108", "v110")) as file:
        file.attrs.update(format=FORMAT_NAME, version=LAYOUT_VERSION, jdcev_fem=VERSION)
        _write(file, stored.solution)
        if stored.solution.components:
            group = file.create_group("components", track_order=True)
            for name, component in stored.solution.components.items():
                _write(group.create_group(name), component)
        if stored.surface is not None:
            _write_arrays(file.create_group("surface"), vars(stored.surface))
    return content.getbuffer()


def _write(group: Any, solution: Solution) -> None:
    data = solution._kept_data
    field, axes = data.field, data.axes
    group.attrs.update(
        states=list(data.spot),
        spot=np.array(list(data.spot.values()), float),
        domain=solution.domain,
        trusted=solution.trusted,
        unknowns=solution.unknowns,
        growth=np.array(data.growth, float),
        axes=[axis.name for axis in axes],
        offsets=[float(axis.offset) for axis in axes],
        scales=[float(axis.scale) for axis in axes],
        logarithmic=[int(axis.is_logarithmic) for axis in axes],
    )
    if isinstance(field, GridField):
        group.attrs.update(mesh="grid", degrees=field.degrees)
        arrays = {f"nodes_{k}": nodes for k, nodes in enumerate(field.nodes)}
    else:
        group.attrs["mesh"] = CELL_TYPES[len(axes), field.cells.shape[1]]
        arrays = {name: getattr(field, name) for name in ("vertices", "cells", "reference_nodes")}
    _write_arrays(group, arrays | {"values": field.values})


def _write_arrays(group: Any, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        group.create_dataset(name, data=array, fletcher32=True)


def read_hdf5(path: str | Path) -> StoredSolution:
    """Read a solution file, or raise an `InputError` that says what is wrong with it."""
    return from_hdf5(read_bytes(path, MAX_FILE_BYTES), path)


def from_hdf5(content: bytes, name: str | Path) -> StoredSolution:
    """Decode the content of the solution file called `name`."""
    import h5py

    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            _require_known_layout(file.attrs, name)
            named = _member(file, "components") if "components" in file else {}
            components = {key: NodalSolution(_read(_member(named, key))) for key in named}
            surface = None
            if "surface" in file:
                group = _member(file, "surface")
                surface = Surface(*(_array(group, key) for key in ("S", "r", "values")))
            return StoredSolution(NodalSolution(_read(file), components), surface)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        reason = error.args[0] if error.args else type(error).__name__
        raise InputError(f"{name} is damaged, or is not a solution file: {reason}") from None


def _require_known_layout(attributes: Any, name: str | Path) -> None:
    if _text(attributes.get("format")) != FORMAT_NAME:
        raise InputError(f"{name} is an HDF5 file, but not one that save_solution wrote")
    if (version := int(attributes["version"])) > LAYOUT_VERSION:
        raise InputError(
            f"{name} has version {version} of the layout, and this release reads up to version "
            f"{LAYOUT_VERSION}: upgrade jdcev-fem"
        )


def _text(value: Any) -> str:
    """Decode an attribute to text. h5py returns other programs' fixed-length strings as bytes."""
    return value.decode() if isinstance(value, bytes) else str(value)


def _member(group: Any, name: str) -> Any:
    """Return a group or a dataset, and refuse a link, which could lead to another file."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"it holds no {name!r}")
    return group[name]


def _array(group: Any, name: str, kind: type = float) -> np.ndarray:
    dataset = _member(group, name)
    if dataset.external or dataset.is_virtual or dataset.nbytes > MAX_FILE_BYTES:
        raise ValueError(f"{name!r} is too large, or is stored outside the file")
    return np.asarray(dataset[()], kind)


def _read(group: Any) -> SolutionData:
    given = group.attrs
    axes = [
        StateAxis(_text(name), float(offset), float(scale), bool(is_logarithmic))
        for name, offset, scale, is_logarithmic in zip(
            *(given[key] for key in ("axes", "offsets", "scales", "logarithmic")), strict=True
        )
    ]
    field: GridField | CellField
    if _text(given["mesh"]) == "grid":
        nodes = [_array(group, f"nodes_{k}") for k in range(len(axes))]
        field = GridField(nodes, [int(p) for p in given["degrees"]], _array(group, "values"))
    else:
        field = CellField(
            _array(group, "vertices"),
            _array(group, "cells", int),
            _array(group, "reference_nodes"),
            _array(group, "values"),
        )
    data = SolutionData(
        field,
        axes,
        dict(zip(map(_text, given["states"]), map(float, given["spot"]), strict=True)),
        as_region(given["domain"]),
        as_region(given["trusted"]),
        int(given["unknowns"]),
        Growth(*map(float, given["growth"])),
    )
    require_consistent(data)
    return data


def require_consistent(data: SolutionData) -> None:
    """Raise a `ValueError` unless the arrays that were read from a file fit together."""
    states, names, field = list(data.spot), [axis.name for axis in data.axes], data.field
    if states[:2] != ["S", "r"] or not len(states) == len(data.domain) == len(data.trusted):
        raise ValueError("the states must begin with S and r, and each needs a domain")
    if not (1 <= len(names) <= 3 and len(names) == len(set(names) & set(states))):
        raise ValueError("there must be one to three axes, each for a different state")
    if not all(0 < axis.scale < math.inf for axis in data.axes):
        raise ValueError("the scale of each axis must be positive")
    if isinstance(field, GridField):
        for nodes, degree in zip(field.nodes, field.degrees, strict=True):
            has_whole_cells = 0 < degree < nodes.size and (nodes.size - 1) % degree == 0
            if not (nodes.ndim == 1 and has_whole_cells and (np.diff(nodes) > 0).all()):
                raise ValueError("the nodes of each axis must increase, and make whole cells")
        shape = tuple(map(len, field.nodes))
    else:
        arrays = (field.vertices, field.cells, field.reference_nodes)
        if not (
            all(array.ndim == 2 and array.size for array in arrays)
            and field.vertices.shape[1] == field.reference_nodes.shape[1] == len(names)
            and (len(names), field.cells.shape[1]) in CELL_TYPES
            and 0 <= field.cells.min() <= field.cells.max() < len(field.vertices)
        ):
            raise ValueError("its cells do not fit its vertices and axes")
        shape = (len(field.cells), len(field.reference_nodes))
    if field.values.shape != shape:
        raise ValueError(f"its values have the shape {field.values.shape}, and not {shape}")
    if isinstance(field, CellField):
        try:
            _ = field.coefficients
        except np.linalg.LinAlgError:
            raise ValueError("its reference nodes are not those of a Lagrange element") from None
