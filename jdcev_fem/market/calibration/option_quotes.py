"""Option quotes as they are written: a bid and an ask, a price, or an implied volatility."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.option import Options
from jdcev_fem.formats.cells import PERIODS, UNITS, is_missing, normalised
from jdcev_fem.formats.quote_table import DATE, one_day
from jdcev_fem.formats.table import Column, Layout, Source, read_table
from jdcev_fem.formats.table_source import too_many_rows
from jdcev_fem.market.calibration.quote_rows import MATURITY, QuoteRow, years_to

MAX_OPTION_QUOTES = 20_000

_LAYOUT = Layout(
    {
        "kind": Column(("type", "option type", "call put", "put call", "cp", "cp flag", "right")),
        "style": Column(("exercise", "exercise style")),
        "strike": Column(("k", "strike price")),
        "maturity": Column(
            (*MATURITY.aliases, "expiry", "expiry date", "expiration", "expiration date"),
            tuple(PERIODS),
        ),
        "price": Column(("mid", "mid price", "mark", "premium")),
        "bid": Column(("bid price", "best bid")),
        "ask": Column(("ask price", "offer", "best ask", "best offer")),
        "implied_volatility": Column(("iv", "implied vol", "volatility"), tuple(UNITS)),
        "date": DATE,
    },
    required=[["kind"], ["strike"], ["maturity"]],
    never_ignored=[
        (r"barrier|knock", "only plain calls and puts can be fitted; remove the others")
    ],
    unrelated=r"(?:bid|ask) (?:size|exchange|time|date|iv|ask)|change",
)
_IS_PUT = {"call": False, "put": True, "c": False, "p": True, "1": False, "-1": True}
_IS_AMERICAN = {"european": False, "american": True, "e": False, "a": True}

_MOST_VOLATILITY = 5.0
"""With no unit, a column of volatilities whose median is above this is in percent."""


@dataclass(frozen=True)
class OptionQuotes:
    """Quotes in the table's order. Each has a bid and an ask, or else a price, or else a
    volatility; the others are NaN. `rows` are their numbers, and `skipped` says why others went."""

    name: str
    options: Options
    bids: Array
    asks: Array
    prices: Array
    volatilities: Array
    rows: np.ndarray
    skipped: tuple[tuple[int, str], ...]


def read_options(
    source: Source, today: date | None, date_order: str | None, style: str | None
) -> OptionQuotes:
    """Read the quotes, less those that are empty or crossed. `style` serves rows that give none."""
    table = one_day(
        read_table(source, _LAYOUT, "options", date_order), today, ["kind", "strike", "maturity"]
    )
    name, columns = table.name, table.units.keys()
    if not ({"bid", "ask"} <= columns or columns & {"price", "implied_volatility"}):
        raise InputError(f"{name} needs a header with price, or bid and ask, or implied_volatility")
    if "style" not in columns and style is None:
        raise InputError(
            f"{name} does not say whether its options are european or american: add a column "
            "style, or give --option-style"
        )
    if len(table.rows) > MAX_OPTION_QUOTES:
        raise too_many_rows(name, MAX_OPTION_QUOTES)
    found, skipped = [], []
    for number, given, fault in table.rows:
        cells = {key: cell for key, cell in given.items() if not is_missing(cell)}
        row = QuoteRow(table, f"row {number}", {"style": style} | cells if style else cells)
        if fault and len(cells) > 1:
            raise InputError(f"{row.source}: {fault}")
        quote = _quote(row)
        if isinstance(quote, str):
            skipped.append((number, quote))
        elif _has_expired(row, today):
            skipped.append((number, "it expires within a day"))
        else:
            found.append((*_contract(row, today), *quote, number))
    if not found:
        raise InputError(f"{name} has no quote to fit: in row {skipped[0][0]}, {skipped[0][1]}")
    is_put, is_american, strikes, years, bids, asks, prices, volatilities, rows = map(
        np.array, zip(*found, strict=True)
    )
    stated = volatilities[~np.isnan(volatilities)]
    if (
        len(stated)
        and not table.units["implied_volatility"]
        and np.median(stated) > _MOST_VOLATILITY
    ):
        raise InputError(
            f"{name}: with no unit an implied_volatility is a decimal, and most here are above "
            f"{_MOST_VOLATILITY:g}; head the column implied_volatility (%)"
        )
    options = Options(is_put, is_american, strikes, years)
    return OptionQuotes(name, options, bids, asks, prices, volatilities, rows, tuple(skipped))


def _quote(row: QuoteRow) -> tuple[float, float, float, float] | str:
    """The bid, ask, price and volatility, or else why the row has no quote. A blank bid is 0."""
    cell_format = row.table.cell_format

    def money(cell: Any) -> float:
        return cell_format.number(re.sub(r"^[$€£] ?", "", cell) if isinstance(cell, str) else cell)

    def volatility(cell: Any) -> float:
        return cell_format.rate(cell, row.table.units["implied_volatility"])

    bid, ask, price, sigma = (
        row.read(key, volatility if key == "implied_volatility" else money)
        if key in row.cells
        else 0.0
        for key in ("bid", "ask", "price", "implied_volatility")
    )
    if min(bid, ask, price, sigma) < 0:
        return "it is negative"
    if ask and "bid" in row.table.units:
        return (
            "it is crossed: the bid is above the ask" if bid > ask else (bid, ask, np.nan, np.nan)
        )
    if price:
        return np.nan, np.nan, price, np.nan
    # A vendor's volatility beside an empty market is left over from an old trade.
    if sigma and not (row.cells.keys() & {"bid", "ask"}):
        return np.nan, np.nan, np.nan, sigma
    return "it has a bid and no ask" if bid else "it is empty"


def _has_expired(row: QuoteRow, today: date | None) -> bool:
    when = row.read("maturity", row.time)
    return bool(today and when <= today) if isinstance(when, date) else 0 <= when < 1 / 366


def _contract(row: QuoteRow, today: date | None) -> tuple[bool, bool, float, float]:
    def choice(key: str, meanings: dict[str, bool]) -> bool:
        def read(cell: Any) -> bool:
            if (word := normalised(cell).removesuffix(".0").removesuffix("s")) not in meanings:
                raise ValueError(f"it must be {' or '.join(list(meanings)[:2])}")
            return meanings[word]

        return row.read(key, read)

    def strike(cell: Any) -> float:
        if (value := row.table.cell_format.number(cell)) <= 0:
            raise ValueError("it must be above 0")
        return value

    return (
        choice("kind", _IS_PUT),
        choice("style", _IS_AMERICAN),
        row.read("strike", strike),
        row.read("maturity", lambda cell: years_to(row.time(cell), today)),
    )
