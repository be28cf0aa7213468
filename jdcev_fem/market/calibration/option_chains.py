"""Option chains as exchanges and vendors lay them out, rewritten with a line for each quote."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from jdcev_fem.formats.headers import Layout, words
from jdcev_fem.formats.table_source import Lines

_SYMBOL = re.compile(r"[\w.:^$-]+ *(\d\d)(\d\d)(\d\d)([CP])(\d{8})", re.IGNORECASE)
"""The symbol of the Options Clearing Corporation, such as XYZ260618C00040000: the root, the expiry
as YYMMDD, C or P, and the strike in thousandths."""

_KEYS_OF_SYMBOL = ("kind", "maturity", "strike")

_LINES_SEARCHED = 10
"""A column of symbols shows within this many lines, even below a row of units or a remark."""

_SIDES = {"call": "call", "calls": "call", "c": "call", "put": "put", "puts": "put", "p": "put"}
_KEYS_OF_QUOTE = {"bid", "ask", "price", "implied_volatility"}


def one_quote_a_line(lines: Lines, layout: Layout) -> tuple[Lines, bool]:
    """Rewrite an option chain with one quote on each line, in the columns of `layout`. Also return
    whether it had calls and puts side by side.

    Each line keeps its number, so the call and the put of one strike may share one.
    """
    keys = {_key(cell, layout) for cell in lines.header}
    if "kind" not in keys and (columns := _columns_by_side(lines, layout)):
        return _stacked(lines, *columns), True
    return _with_symbols_spelt_out(lines, [k for k in _KEYS_OF_SYMBOL if k not in keys]), False


def _key(cell: Any, layout: Layout) -> str | None:
    return found.key if cell is not None and (found := layout.match(cell)) else None


def _columns_by_side(lines: Lines, layout: Layout) -> tuple[list[Any], dict[str, list[int]]] | None:
    """For a chain with calls and puts side by side, return the column names that they share, and
    the positions of those columns under "call" and "put". Return `None` for other tables.

    A column's name may give its kind, as `Call Bid` does. Otherwise each name occurs twice, and the
    words Calls and Puts, in the header or on the line above it, say which comes first.
    """
    marks = [_SIDES[w] for cell in lines.header if (w := words(cell)) in ("calls", "puts")]
    above = words(lines.titles.rpartition("\n")[2]).split()
    order = marks or [_SIDES[word] for word in above if word in _SIDES and len(word) > 1]
    places: dict[str, list[tuple[str | None, int]]] = {}
    for at, cell in enumerate(lines.header):
        if cell is not None and words(cell) not in ("calls", "puts"):
            side, name = _side_and_name(cell)
            places.setdefault(name, []).append((side, at))
    header: list[Any] = []
    columns: dict[str, list[int]] = {"call": [], "put": []}
    for name, found in places.items():
        sides = [side for side, _ in found]
        if sides == [None]:  # The strike, for one, serves both.
            found = [(side, found[0][1]) for side in columns]
        elif sides == [None, None] and sorted(order) == list(columns):
            found = [(side, at) for side, (_, at) in zip(order, found, strict=True)]
        elif sorted(map(str, sides)) != list(columns):
            if _key(name, layout):
                return None
            continue
        header.append(name)
        for side, at in found:
            columns[str(side)].append(at)
    pairs = zip(header, *columns.values(), strict=True)
    has_two_quotes = any(
        call != put and _key(name, layout) in _KEYS_OF_QUOTE for name, call, put in pairs
    )
    return (header, columns) if has_two_quotes else None


def _side_and_name(cell: Any) -> tuple[str | None, str]:
    """Split a column name such as `Call Bid` into "call" or "put" and the rest of the name. The
    first is `None` if the name gives neither."""
    parts = words(cell).split()
    for end in (0, -1):
        if len(parts) > 1 and parts[end] in _SIDES:
            return _SIDES[parts.pop(end)], " ".join(parts)
    return None, str(cell)


def _stacked(lines: Lines, header: list[Any], columns: dict[str, list[int]]) -> Lines:
    def body() -> Iterator[tuple[int, list[Any]]]:
        for number, line in lines.body:
            cells, surplus = _padded(line, len(lines.header)), line[len(lines.header) :]
            for side, places in columns.items():
                yield number, [side, *(cells[at] for at in places), *surplus]

    return replace(lines, header=["kind", *header], body=body())


def _with_symbols_spelt_out(lines: Lines, lacking: Sequence[str]) -> Lines:
    """Replace a column of OCC option symbols, if there is one, by columns for the `lacking` keys.
    Those are any of the kind, maturity and strike, and are decoded from the symbol."""
    if not lacking:
        return lines
    first = list(islice(lines.body, _LINES_SEARCHED))
    body = chain(first, lines.body)
    found = (
        at for _, line in first for at, cell in enumerate(line) if _SYMBOL.fullmatch(str(cell))
    )
    if (place := next(found, None)) is None:
        return replace(lines, body=body)

    def spliced(line: list[Any], cells: Sequence[Any]) -> list[Any]:
        return [*_padded(line, place), *cells, *line[place + 1 :]]

    def spelt_out(line: list[Any]) -> list[Any]:
        symbol = _padded(line, place + 1)[place]
        if not (parts := _SYMBOL.fullmatch(str(symbol))):
            return spliced(line, [symbol] * len(lacking))  # The cell's own reader refuses it.
        year, month, day, kind, strike = parts.groups()
        terms = {"kind": kind, "maturity": f"20{year}-{month}-{day}", "strike": int(strike) / 1000}
        return spliced(line, [terms[key] for key in lacking])

    return replace(
        lines,
        header=spliced(lines.header, lacking),
        body=((number, spelt_out(line)) for number, line in body),
    )


def _padded(line: Sequence[Any], width: int) -> list[Any]:
    """The first `width` cells, where those past the end of a short line are blank."""
    return [*line[:width], *[None] * (width - len(line))]
