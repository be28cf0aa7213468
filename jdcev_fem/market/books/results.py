"""What a book returns: a row of figures for each bond, and a message for each bad row."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple


@dataclass(frozen=True, slots=True)
class BookRow:
    """One bond's figures, in the units of its face. `row` is its row in the table."""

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

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, under their JSON keys."""
        values = ((key, getattr(self, name)) for key, name in ROW_KEYS.items())
        return {key: value for key, value in values if value is not None}


ROW_KEYS = {entry.name.rstrip("_"): entry.name for entry in fields(BookRow)}
"""The attribute behind each key of a written row."""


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


@dataclass(frozen=True)
class Book:
    """The rows that were priced and those that were not, each in the table's order."""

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


Outcome = BookRow | RowError
