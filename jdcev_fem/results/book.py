"""The result of `book`: a row of results for each bond, and a message for each row that failed."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from jdcev_fem._support.printing import HUGE_PERCENT, supported
from jdcev_fem.results.sheet import Column, Sheet, TabularResult

NO_RIGHTS = "none"
"""What `BookRow.rights` holds for a straight bond."""

_ERRORS_PRINTED = 20


@dataclass(frozen=True, slots=True)
class BookRow:
    """One bond's price and yields. Prices are in the units of its face, and `row` is its table row.

    `rights` names the rights that the price includes, as in "call, conversion", or is "none".
    """

    id: str
    row: int
    price: float
    clean_price: float | None
    accrued: float | None
    yield_: float | None
    spread_bp: float | None
    error_estimate: float | None
    coupon_leg: float | None = None
    principal_leg: float | None = None
    recovery_leg: float | None = None
    source_leg: float | None = None
    straight_price: float | None = None
    rights_value: float | None = None
    street_yield: float | None = None
    yield_to_worst: float | None = None
    oas_bp: float | None = None
    street_yield_to_worst: float | None = None
    rights: str = NO_RIGHTS

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, under their JSON keys."""
        values = ((key, getattr(self, name)) for key, name in ROW_KEYS.items())
        return {key: value for key, value in values if value is not None}


ROW_KEYS = {entry.name.rstrip("_"): entry.name for entry in fields(BookRow)}
"""Maps each key of the JSON and CSV output to the attribute of `BookRow` that holds it."""


class RowError(NamedTuple):
    """A row that has no price. `status` is 2 for bad input and 1 for a failed computation."""

    id: str
    row: int
    column: str | None
    message: str
    status: int = 2

    def __str__(self) -> str:
        column = f", column {self.column}" if self.column else ""
        name = f" (id {self.id[:60]!r})" if self.id else ""
        return f"row {self.row}{column}{name}: {self.message}"


@dataclass(frozen=True, repr=False)
class Book(TabularResult):
    """The priced bonds of a book (`rows`) and those that failed (`errors`), in the table's
    order."""

    rows: tuple[BookRow, ...]
    errors: tuple[RowError, ...]
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The book as plain Python values under their JSON keys."""
        return {
            "rows": [row.to_dict() for row in self.rows],
            "errors": [error._asdict() for error in self.errors],
            "seconds": self.seconds,
            "versions": self.versions,
        }

    def __repr__(self) -> str:
        return f"Book({len(self.rows):,} priced, {len(self.errors):,} not priced)"

    def _sheets(self) -> list[Sheet]:
        titles = ["dirty price", "clean price", "accrued", "yield", "spread (bp)", "error"]
        if is_quoted := any(row.oas_bp is not None for row in self.rows):
            titles += ["to worst", "OAS (bp)"]
        columns = [Column("id", "id"), *(Column(title, title, "s") for title in titles)]
        rows = [_line(row, is_quoted) for row in self.rows]
        if any(row.rights != NO_RIGHTS for row in self.rows):
            columns.append(Column("rights", "rights"))
            rows = [[*line, row.rights] for line, row in zip(rows, self.rows, strict=True)]
        return [Sheet("book", "", columns, rows)] if rows else []

    def _remarks(self) -> list[str]:
        lines = [f"Not priced: {error}" for error in self.errors[:_ERRORS_PRINTED]]
        if more := len(self.errors) - len(lines):
            lines.append(f"And {more:,} more, which are in `errors`.")
        return lines


Outcome = BookRow | RowError


def _line(row: BookRow, is_quoted: bool) -> list[str]:
    error = row.error_estimate or 0.0
    shown_error = max(error, 1e-8 * abs(row.price))
    return [
        "".join(letter if letter.isprintable() else " " for letter in row.id),
        *(
            "" if value is None else supported(value, shown_error)
            for value in (row.price, row.clean_price, row.accrued)
        ),
        _percent(row.yield_),
        _basis_points(row.spread_bp),
        f"{error:.0e}",
        *([_percent(row.yield_to_worst), _basis_points(row.oas_bp)] if is_quoted else []),
    ]


def _basis_points(spread: float | None) -> str:
    return "" if spread is None else f"{spread:z.1f}"


def _percent(rate: float | None) -> str:
    if rate is None:
        return ""
    return f"{rate:z.3%}" if 100 * rate < HUGE_PERCENT else f"{100 * rate:.1e}%"
