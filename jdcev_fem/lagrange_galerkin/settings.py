"""The numerical settings of the paper's method, and their limits."""

import numbers
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from jdcev_fem._support.validation import Validated
from jdcev_fem.formats.meshes.tiling import MAX_CELLS_A_SIDE

MAX_DEGREE = 4


class Settings(Validated):
    """`mesh` is the number of cells a side, or a mesh file of the unit square.

    `s_max` makes the stock's domain (S₀²/s_max, s_max), and `y_max` makes y's (−y_max, y_max).
    Without them the domain follows the model. `boundary` is "paper" for the paper's conditions, or
    "free" for none but at S = 0, which is the default with a claim, jumps or a term in V.
    `ranks_per_problem` ranks, or more, share each sub-problem.
    """

    mesh: int | Path = 32
    degree: int = Field(default=2, ge=1, le=MAX_DEGREE)
    steps_per_year: int = Field(default=360, ge=1, le=100_000)
    boundary: Literal["paper", "free"] | None = None
    s_max: float | None = Field(default=None, gt=0, le=1e12)
    y_max: float | None = Field(default=None, gt=0, le=1e6)
    ranks_per_problem: int = Field(default=1, ge=1)
    petsc_options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("mesh", mode="plain")
    @classmethod
    def _size_or_file(cls, mesh: Any) -> int | Path:
        if isinstance(mesh, str):
            try:
                mesh = float(mesh)
            except ValueError:
                mesh = Path(mesh)
        if isinstance(mesh, Path):
            return mesh
        is_number = isinstance(mesh, numbers.Real) and not isinstance(mesh, bool)
        if not is_number or mesh not in range(1, MAX_CELLS_A_SIDE + 1):
            raise ValueError(
                f"it must be a whole number of cells a side from 1 to {MAX_CELLS_A_SIDE}, or an "
                ".xdmf or .msh file"
            )
        return int(mesh)
