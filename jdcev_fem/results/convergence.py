"""What a convergence study returns. Money is in the units of the price."""

from dataclasses import asdict, dataclass, field
from typing import Any

from jdcev_fem._support.printing import supported
from jdcev_fem.results.refinement import NORM_TITLES, Level, Norms, Refinement
from jdcev_fem.results.sheet import Column, Sheet, TabularResult
from jdcev_fem.results.solution import Region, describe_region


@dataclass(frozen=True)
class Row:
    """One run of a convergence study.

    `size` is the number of cells a side, or the square root of the number of cells of a mesh file.

    `error` is the price minus the study's reference. `space_order` is the observed order of the
    price, from this mesh and the two before it with the same time steps. `time_order` is the same
    in time. A `reused` run was read from disk. `seconds` is its wall time, and `processor_seconds`
    is summed over its ranks.

    The other errors and orders are those of the whole solution, over the study's region. `h` is 1 /
    `size`, and `dt` is the root mean square of the time steps, in years. If an order is `None`
    because it would be meaningless, `notes` has the reason.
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
    processor_seconds: float
    h: float
    dt: float
    unknowns: int
    l2_error: float
    h1_error: float
    max_error: float
    l2_space_order: float | None
    h1_space_order: float | None
    max_space_order: float | None
    l2_time_order: float | None
    h1_time_order: float | None
    max_time_order: float | None
    notes: dict[str, str]


@dataclass(frozen=True, repr=False)
class Convergence(TabularResult):
    """The runs of a study, from coarse to fine. It prints as tables.

    `extrapolated` estimates the method's own limit, and `uncertainty` its distance from that limit.
    `reference` is the value that the prices' errors are measured from: the user's, or else
    `extrapolated`. `space_order` and `time_order` are those of the finest run's price.

    The field's errors are over `region`, against the "exact solution" or the "finest run".
    `expected_orders` has the theory's orders, by direction and norm, for the `solver` that made
    the finest run.
    """

    method: str
    rows: tuple[Row, ...]
    extrapolated: float
    uncertainty: float | None
    reference: float
    space_order: float | None
    time_order: float | None
    seconds: float
    versions: dict[str, str]
    refine: str
    region: Region
    against: str
    expected_orders: dict[str, dict[str, float]] = field(default_factory=dict)
    solver: str | None = None
    _caveat: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The study as plain Python values, under its JSON keys."""
        rows = [{**asdict(row), "warnings": list(row.warnings)} for row in self.rows]
        record = {key: value for key, value in asdict(self).items() if not key.startswith("_")}
        return {**record, "rows": rows, "region": [list(side) for side in self.region]}

    def __repr__(self) -> str:
        return (
            f"Convergence(method={self.method!r}, {len(self.rows)} rows, "
            f"extrapolated={self.extrapolated:.10g}, region: {describe_region(self.region)})"
        )

    def _sheets(self) -> list[Sheet]:
        columns = (
            Column("mesh", "Mesh"),
            Column("steps_per_year", "Steps a year", "g"),
            Column("price", "Price", "#.10g"),
            Column("error", "Error", ".1e"),
            Column("l2_error", "L2 error", ".1e"),
            Column("seconds", "Seconds", ".2f"),
        )
        rows = [
            [row.mesh, row.steps_per_year, row.price, row.error, self._l2_cell(row), row.seconds]
            for row in self.rows
        ]
        caption = (
            f"The runs of the {self.method} method. A price's error is from {self.reference:#.10g}."
        )
        return [Sheet("convergence", caption, columns, rows), *order_sheets(self, "convergence")]

    def _l2_cell(self, row: Row) -> float | str:
        is_reference = self.against == "finest run" and row is self.rows[-1]
        return "reference" if is_reference else row.l2_error

    def _remarks(self) -> list[str]:
        price, uncertainty = self.extrapolated, self.uncertainty
        if uncertainty is None:
            limit = f"{price:#.10g}. Its uncertainty needs two meshes and two time steps."
        else:
            limit = f"{supported(price, uncertainty / 100)} ± {uncertainty:.1e}"
        return [f"Extrapolated price {limit}", *filter(None, [self._caveat])]


def refinements_of(study: Convergence) -> list[Refinement]:
    """Return the sequence of meshes at the finest time step, and that of steps on the finest mesh.

    A sequence of fewer than two runs is left out.
    """
    finest, together = study.rows[-1], study.refine == "both"
    in_space = [x for x in study.rows if together or x.steps_per_year == finest.steps_per_year]
    in_time = [x for x in study.rows if together or x.mesh == finest.mesh]
    steps = "the time step refined too" if together else steps_a_year(finest.steps_per_year)
    mesh = "with the mesh refined too" if together else f"on Mesh {finest.mesh}"
    return [
        Refinement(
            direction,
            heading,
            title,
            [_level(row, direction) for row in rows],
            Norms(**study.expected_orders[direction]),
        )
        for direction, heading, title, rows in (
            ("space", "Mesh", f"In space, with {steps}", in_space),
            ("time", "Steps a year", f"In time, {mesh}", in_time),
        )
        if len(rows) > 1
    ]


def steps_a_year(count: float) -> str:
    """Return a phrase such as "4 steps a year"."""
    return f"{count:g} step{'s' * (count != 1)} a year"


def order_sheets(study: Convergence, stem: str) -> list[Sheet]:
    """A table of the field's errors and orders for each direction that the study refines."""
    about = f"Errors are against the {study.against}, over {describe_region(study.region)}."
    if study.against == "finest run":
        about += " An order comes from the changes over three levels."
    return [refinement.sheet(stem, about) for refinement in refinements_of(study)]


def _level(row: Row, direction: str) -> Level:
    keys = [f"{norm}_{direction}_order" for norm in NORM_TITLES]
    return Level(
        row.mesh if direction == "space" else row.steps_per_year,
        row.h if direction == "space" else row.dt,
        row.unknowns,
        row.processor_seconds,
        Norms(row.l2_error, row.h1_error, row.max_error),
        [row.notes.get(key, getattr(row, key)) for key in keys],
    )
