"""What a convergence study returns. Money is in the units of the bond's face."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Row:
    """One run. `size` is the mesh's cells a side, or the root of its number of cells.

    `error` is the price less the study's reference. `space_order` comes from this mesh and the two
    before it at the same steps, and `time_order` likewise. A `reused` run was read from disk.
    """

    mesh: int | str
    size: float
    steps_per_year: float
    price: float
    error: float
    space_order: float | None
    time_order: float | None
    seconds: float
    reused: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Convergence:
    """A price on every mesh with every time step, from coarse to fine.

    `extrapolated` estimates the method's own limit, and `uncertainty` its distance from that limit.
    `reference` is the value that errors are measured from: the user's, or else `extrapolated`.
    `space_order` and `time_order` are those of the finest run.
    """

    method: str
    rows: tuple[Row, ...]
    extrapolated: float
    uncertainty: float | None
    reference: float
    space_order: float | None
    time_order: float | None
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The study as plain Python values, under its JSON keys."""
        rows = [{**asdict(row), "warnings": list(row.warnings)} for row in self.rows]
        return {**asdict(self), "rows": rows}
