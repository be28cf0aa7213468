"""Warnings about one bond. A book collects them, so as to give each kind of warning only once."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Caution(NamedTuple):
    """A warning for the user. Cautions with the same `topic` differ only in the numbers they quote.

    In a book, the warning names at most `rows_named` of the rows that it applies to. That is 1 if
    the message quotes a row's own numbers, and 0 if it is about the model and so applies to every
    row.
    """

    topic: str
    message: str
    rows_named: int = 1


_collected: ContextVar[list[Caution] | None] = ContextVar("collected", default=None)


def warn(cautions: Iterable[Caution]) -> None:
    """Issue the first caution on each topic as a warning, or record it inside `collecting`."""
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
    """Yield a list that starts with `known`, and receives this thread's cautions in place of
    warnings."""
    collected = list(known)
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn_of_rows(rows: Iterable[tuple[int, str, Iterable[Caution]]]) -> None:
    """Give one warning for each topic in a book of bonds, which names the first rows that it
    applies to and counts the others.

    Each of `rows` is a row's number in the book, its id and its cautions, in the book's order.
    """
    topics: dict[str, tuple[Caution, list[tuple[int, str]]]] = {}
    for row, name, cautions in rows:
        for caution in cautions:
            topics.setdefault(caution.topic, (caution, []))[1].append((row, name))
    for caution, found in topics.values():
        named = found[: caution.rows_named]
        place = ", ".join(f"row {row} (id {name[:60]!r})" for row, name in named)
        if others := len(found) - len(named):
            place += f" and {others:,} more"
        warnings.warn(f"{place}: {caution.message}" if named else caution.message, stacklevel=2)
