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
"""An observed order, a key of `REASONS` if it would mean nothing, or `None` with too few levels."""

REASONS = {
    "mesh": "the mesh's error dominates",
    "time": "the time step's error dominates",
    "domain": (
        "most of the error is one that no mesh or step removes: that of the truncated domain, of "
        "the paper's trapezoid, or of the exact solution given"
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

    `heading` names the levels, `title` says what is held fixed, and `expected` has the orders of
    the theory. A level with no error is the reference.
    """

    direction: str
    heading: str
    title: str
    levels: Sequence[Level]
    expected: Norms

    def sheet(self, stem: str, about: str) -> Sheet:
        """The table. `about` says where, and against what, the errors are measured."""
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
    """What each word that stands for an order means."""
    used = set(orders)
    meanings = [f"({word}) means that {REASONS[word]}" for word in REASONS if word in used]
    return f" In place of an order, {'; '.join(meanings)}." if meanings else ""
