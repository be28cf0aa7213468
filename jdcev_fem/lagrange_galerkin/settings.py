"""The numerical settings of the Lagrange–Galerkin solver's two methods, and their limits."""

import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from jdcev_fem._support.error_messages import suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import Validated, plain_key
from jdcev_fem.formats.meshes.tiling import MAX_CELLS_A_SIDE

MAX_DEGREE = 4

MAX_AXES = 3

SCHEME_NAMES = ("crank-nicolson", "backward-euler", "bdf2")

_MOST_CELLS_ON_AN_AXIS = 100_000
"""The limit for a mesh that is given axis by axis. Memory limits the product."""

Mesh = int | tuple[int, ...] | Path


class LagrangeGalerkinSettings(Validated):
    """The settings that the methods "paper" and "lagrange-galerkin" share.

    `mesh` is the number of cells along every axis, one number for each axis, or a mesh file of the
    unit square. `s_max` makes the stock's domain (S₀²/s_max, s_max), and `y_max` makes the rate's
    (−y_max, y_max). At least `ranks_per_problem` ranks partition each mesh.
    """

    mesh: Mesh | None = None
    degree: int = Field(default=2, ge=1, le=MAX_DEGREE)
    steps_per_year: int | None = Field(default=None, ge=1, le=100_000)
    scheme: Any = SCHEME_NAMES[0]
    cell: Literal["quadrilateral", "triangle"] | None = None
    boundary: Literal["paper", "free", "linear"] | None = None
    s_max: float | None = Field(default=None, gt=0, le=1e12)
    y_max: float | None = Field(default=None, gt=0, le=1e6)
    ranks_per_problem: int | None = Field(default=None, ge=1)
    petsc_options: dict[str, Any] = Field(default_factory=dict)
    checkpoint: Any = None
    series: Path | None = None
    keep_partitioned: bool = False

    @field_validator("mesh", mode="plain")
    @classmethod
    def _counts_or_file(cls, mesh: Any) -> Mesh:
        if isinstance(mesh, str):
            try:
                counts = [float(part) for part in mesh.lower().replace("x", ",").split(",")]
                mesh = counts if len(counts) > 1 else counts[0]
            except ValueError:
                mesh = Path(mesh)
        if isinstance(mesh, Path):
            return mesh
        if hasattr(mesh, "tolist"):
            mesh = mesh.tolist()
        if (
            isinstance(mesh, Sequence)
            and mesh
            and all(_is_count(n, _MOST_CELLS_ON_AN_AXIS) for n in mesh)
        ):
            return tuple(map(int, mesh))
        if not _is_count(mesh, MAX_CELLS_A_SIDE):
            raise ValueError(
                f"it must be a whole number of cells a side from 1 to {MAX_CELLS_A_SIDE}, one "
                "number for each axis, or an .xdmf or .msh file"
            )
        return int(mesh)

    @field_validator("scheme", mode="plain")
    @classmethod
    def _name_or_function(cls, scheme: Any) -> Any:
        if callable(scheme):
            return scheme
        name = plain_key(scheme).replace("_", "-") if isinstance(scheme, str) else ""
        if name not in SCHEME_NAMES:
            raise ValueError(
                f"it must be one of {', '.join(SCHEME_NAMES)}, or a function of the step that "
                f"returns a UFL form{suggestion(name, SCHEME_NAMES)}"
            )
        return name

    @field_validator("cell", mode="before")
    @classmethod
    def _in_any_dimension(cls, cell: Any) -> Any:
        name = plain_key(cell) if isinstance(cell, str) else cell
        in_three = {"hexahedron": "quadrilateral", "tetrahedron": "triangle"}
        return in_three.get(name, name) if isinstance(name, str) else name

    def require_spot_inside(self, s0: float, r0: float, floor: float | None) -> None:
        """Refuse a domain, or a floor of the rate, that leaves out today's state."""
        if self.s_max is not None and self.s_max <= s0:
            raise InputError(
                f"s_max = {self.s_max:g}: the spot is outside the domain; it must be above "
                f"stock.s0 = {s0:g}"
            )
        if self.y_max is not None and self.y_max <= abs(r0):
            raise InputError(
                f"y_max = {self.y_max:g}: the spot is outside the domain; it must be above "
                f"|rate.r0| = {abs(r0):g}"
            )
        if floor is not None and not floor <= r0:
            raise InputError(f"rate.r0 = {r0:g}: it must be at least Model.rate_floor = {floor:g}")


class PaperSettings(LagrangeGalerkinSettings):
    """The settings of the method "paper". The defaults are 32 cells a side and daily steps.

    `boundary` is "paper" for the paper's conditions, or "free" for no boundary data except at
    S = 0. "free" is the default with a claim, exercise rights, cash dividends, jumps or a term in
    V.
    """

    mesh: Mesh = 32
    steps_per_year: int = Field(default=360, ge=1, le=100_000)


class GradedSettings(LagrangeGalerkinSettings):
    """The settings of the method "lagrange-galerkin", which refines any mesh and steps that are not
    given until the error estimate is below `tol`.

    With `skip_estimate`, a price on a given mesh with given steps takes one sweep and has no
    estimate.
    """

    tol: float | None = Field(default=None, gt=0)
    skip_estimate: bool = False


def _is_count(number: Any, most: int) -> bool:
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    return is_number and number in range(1, most + 1)
