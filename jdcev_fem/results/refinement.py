"""The errors of a field and their orders, along one sequence of meshes or time steps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jdcev_fem.results.sheet import Cell, Column, Sheet


class Norms(NamedTuple):
    """One number for each norm: errors in money, or the orders at which they should fall."""

    l2: float
    h1: float
    max: float


NORM_TITLES = {"l2": "L2", "h1": "H1", "max": "Max"}

Order = float | str | None
"""An observed order of convergence, or a key of `REASONS` if the order would be meaningless, or
`None` if there are too few levels."""

REASONS = {
    "mesh": "the mesh's error dominates",
    "time": "the time step's error dominates",
    "domain": (
        "most of the error comes from the truncated domain, the paper's trapezoidal rule or the "
        "exact solution given, and no finer mesh or step removes it"
    ),
    "boundary": "the region reaches where the boundary conditions spoil the field",
    "rounding": "the change between the levels is lost in rounding",
    "erratic": "the levels are too coarse for the errors to fall at a steady rate",
}


class Level(NamedTuple):
    """One run of a sequence. `name` is its mesh or its steps, and `size` its h or Δt."""

    name: Cell
    size: float
    unknowns: int
    processor_seconds: float
    errors: Norms
    orders: Sequence[Order]


@dataclass(frozen=True)
class Refinement:
    """Runs from coarse to fine in the `direction` "space" or "time".

    `heading` is the title of the column of levels, `title` says what is held fixed, and `expected`
    has the theoretical orders. A level whose errors are all zero is the reference solution.
    """

    direction: str
    heading: str
    title: str
    levels: Sequence[Level]
    expected: Norms

    def sheet(self, stem: str, about: str) -> Sheet:
        """Return the table of errors and orders. `about` says how they were measured, for the
        caption."""
        in_space = self.direction == "space"
        columns = [
            Column("level", self.heading, "" if in_space else "g"),
            Column("h", "h", ".3g") if in_space else Column("dt", "Δt", ".3g"),
            *[Column("unknowns", "Unknowns", ",")] * in_space,
        ]
        for key, title in NORM_TITLES.items():
            columns += [Column(f"{key}_error", f"{title} error", ".2e")]
            columns += [Column(f"{key}_order", f"{title} order", ".2f")]
        rows = []
        for level in self.levels:
            row = [level.name, level.size, *[level.unknowns] * in_space]
            for error, order in zip(level.errors, level.orders, strict=True):
                row += [error if any(level.errors) else "reference"]
                row += [f"({order})" if isinstance(order, str) else order]
            rows.append(row)
        theory = "The theory's orders are {:.3g}, {:.3g} and {:.3g}.".format(*self.expected)
        key = _explained(order for level in self.levels for order in level.orders)
        caption = f"{self.title}. {about} {theory}{key}"
        return Sheet(f"{stem}-{self.direction}", caption, columns, rows)


def _explained(orders: Iterable[Order]) -> str:
    """Return a sentence for the caption that explains each word which replaces an order."""
    used = set(orders)
    meanings = [f"({word}) means that {REASONS[word]}" for word in REASONS if word in used]
    return f" In place of an order, {'; '.join(meanings)}." if meanings else ""
