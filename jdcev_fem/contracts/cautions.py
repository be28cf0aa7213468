"""Warnings about one bond, which a book collects so as to give each kind once."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Self


class Caution(NamedTuple):
    """A `message` for the user. Those with the same `topic` differ only in their figures.

    One that is about the model, and not `of_bond`, is the same for every row of a book.
    """

    topic: str
    message: str
    of_bond: bool = True


_collected: ContextVar[list[Caution] | None] = ContextVar("collected", default=None)


def warn(cautions: Iterable[Caution]) -> None:
    """Give the first caution on each topic as a warning, unless a book is counting them."""
    first: dict[str, Caution] = {}
    for caution in cautions:
        first.setdefault(caution.topic, caution)
    if (collected := _collected.get()) is not None:
        collected.extend(first.values())
        return
    for caution in first.values():
        warnings.warn(caution.message, stacklevel=2)


@contextmanager
def collecting(known: Iterable[Caution] = ()) -> Iterator[list[Caution]]:
    """Add to a list of `known` cautions those that this thread gives in the block, silently."""
    collected = list(known)
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


class _Tally(NamedTuple):
    """The first row that has a caution on some topic, and the number of `rows` that have one."""

    row: int
    id: str
    caution: Caution
    rows: int = 1


class BookCautions:
    """The cautions of a book's rows, counted by topic."""

    def __init__(self) -> None:
        self._tallies: dict[str, _Tally] = {}

    def count(self, row: int, name: str, cautions: Iterable[Caution]) -> None:
        """Add the cautions of one row."""
        for caution in cautions:
            self._add(_Tally(row, name, caution))

    @classmethod
    def merged(cls, parts: Iterable[Self]) -> Self:
        """The counts of several parts of a book together."""
        whole = cls()
        for part in parts:
            for tally in part._tallies.values():
                whole._add(tally)
        return whole

    def warn(self) -> None:
        """Give one warning for each topic, which names its first row and counts the others."""
        for row, name, caution, rows in sorted(self._tallies.values()):
            others = f" and {rows - 1:,} more" if rows > 1 else ""
            place = f"row {row} (id {name[:60]!r}){others}: " if caution.of_bond else ""
            warnings.warn(place + caution.message, stacklevel=2)

    def _add(self, tally: _Tally) -> None:
        if other := self._tallies.get(tally.caution.topic):
            tally = min(tally, other)._replace(rows=tally.rows + other.rows)
        self._tallies[tally.caution.topic] = tally
