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
from jdcev_fem.formats.table import InputColumn, Layout, Source, table_of
from jdcev_fem.formats.table_source import open_lines, too_many_rows
from jdcev_fem.market.calibration.option_chains import one_quote_a_line
from jdcev_fem.market.calibration.quote_rows import MATURITY, QuoteRow, years_to

MAX_OPTION_QUOTES = 20_000

_LAYOUT = Layout(
    {
        "kind": InputColumn(
            ("type", "option type", "call put", "put call", "cp", "cp flag", "right")
        ),
        "style": InputColumn(("exercise", "exercise style")),
        "strike": InputColumn(("k", "strike price")),
        "maturity": InputColumn(
            (
                *MATURITY.aliases,
                "expiry",
                "expiry date",
                "expiration",
                "expiration date",
                "exp date",
            ),
            tuple(PERIODS),
        ),
        "price": InputColumn(("mid", "mid price", "mark", "premium")),
        "bid": InputColumn(("bid price", "best bid")),
        "ask": InputColumn(("ask price", "offer", "best ask", "best offer")),
        "implied_volatility": InputColumn(("iv", "implied vol", "volatility"), tuple(UNITS)),
        "date": DATE,
    },
    required=[["kind"], ["strike"], ["maturity"]],
    never_ignored=[
        (r"barrier|knock", "only plain calls and puts can be fitted; remove the others")
    ],
    unrelated=r"(?:bid|ask) ?(?:size|exchange|time|date|iv|ask)|change|^last",
)
_IS_PUT = {"call": False, "put": True, "c": False, "p": True, "1": False, "-1": True}
_IS_AMERICAN = {"european": False, "american": True, "e": False, "a": True}

_MOST_VOLATILITY = 5.0
"""With no unit, a column of volatilities whose median is above this is in percent."""

_LEAST_VOLATILITY = 0.005
"""No share's options trade at a volatility below this. Vendors put such a number, as Yahoo puts
1e-5, where they could not imply one."""

_PLACEHOLDERS = 1e-5 + (1 - 1e-5) / 2.0 ** np.arange(1, 8)
"""Yahoo also gives 0.500005, 0.2500075 and so on, which are the midpoints of a bisection between
1e-5 and 1 that found no root."""

_PLACEHOLDER_ROUNDING = 6e-7
"""They are often written to six decimals. The round numbers beside them are 5e-6 away or more."""


@dataclass(frozen=True)
class OptionQuotes:
    """Option quotes in the table's order. Each has a bid and an ask, or a price, or an implied
    volatility, and its other values are NaN.

    `rows` are their row numbers, and `skipped` has the number and reason of each row left out. If
    the table has calls and puts `side_by_side`, two quotes share each number.
    """

    name: str
    options: Options
    bids: Array
    asks: Array
    prices: Array
    volatilities: Array
    rows: np.ndarray
    skipped: tuple[tuple[int, str], ...]
    side_by_side: bool = False


def read_options(
    source: Source, today: date | None, date_order: str | None, style: str | None
) -> OptionQuotes:
    """Read a table of option quotes, skipping those that are empty, crossed or expired. `style`,
    "european" or "american", applies to rows that state none."""
    with open_lines(source, "options", _LAYOUT.score) as found_lines:
        lines, side_by_side = one_quote_a_line(found_lines, _LAYOUT)
        table = table_of(lines, _LAYOUT, date_order)
    table = one_day(table, today, ["kind", "strike", "maturity"])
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
        if not isinstance(quote, str) and _has_expired(row, today):
            quote = "it expires within a day"
        if isinstance(quote, str):
            skipped.append((number, f"for the {cells['kind']}, {quote}" if side_by_side else quote))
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
    figures = (bids, asks, prices, volatilities)
    return OptionQuotes(name, options, *figures, rows, tuple(skipped), side_by_side)


def _quote(row: QuoteRow) -> tuple[float, float, float, float] | str:
    """The bid, ask, price and volatility, or else why the row has no quote."""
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
    if ask and "bid" in row.cells:
        return (
            "it is crossed: the bid is above the ask" if bid > ask else (bid, ask, np.nan, np.nan)
        )
    if price:
        return np.nan, np.nan, price, np.nan
    # A vendor's volatility beside an empty market is left over from an old trade.
    if sigma and not (row.cells.keys() & {"bid", "ask"}):
        if sigma < _LEAST_VOLATILITY or min(abs(sigma - _PLACEHOLDERS)) < _PLACEHOLDER_ROUNDING:
            return "its implied volatility is a vendor's placeholder for none"
        return np.nan, np.nan, np.nan, sigma
    if ask:
        return "it has an ask and no bid"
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
