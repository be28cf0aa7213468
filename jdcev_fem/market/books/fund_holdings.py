"""Reading a table of bonds, which may be a fund's list of holdings as the fund publishes it.

Such a list names its bonds by ISIN, CUSIP or SEDOL, and has no `id` column. It also has lines of
cash and derivatives, a footer, and many columns that say nothing about a bond's terms.
"""

import re
import warnings
from dataclasses import replace
from datetime import date

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.formats.cells import CellFormat, is_missing, normalised
from jdcev_fem.formats.headers import InputColumn, Layout
from jdcev_fem.formats.table import InputRow, Source, Table, table_of
from jdcev_fem.formats.table_source import Lines, open_lines
from jdcev_fem.market.books.table import LAYOUT

_IDENTIFIERS = ("isin", "cusip", "sedol", "identifier")
_LABELS = ("name", "asset_class")
_LAYOUT = Layout(
    {key: column for key, column in LAYOUT.columns.items() if key not in ("id", "market")}
    | {key: InputColumn((f"{key} code",), text=True) for key in _IDENTIFIERS}
    | {
        "name": InputColumn(text=True),
        "asset_class": InputColumn(text=True),
        "market_price": InputColumn(("price", "clean price"), ("%",)),
        "issue_date": InputColumn(("accrual date", "dated date")),
    },
    required=[["maturity"]],
    unrelated=".",
)
_NOT_A_BOND = re.compile(r"cash|money market|deriv|future|forward|swap|option|\bfx\b|equity")
_AS_OF = re.compile(r"as (?:of|at)\W+([^\"\n;\t|]+)", re.IGNORECASE)

_MOST_NAMED = 5
"""The warning about lines that are not bonds names this many of them, and counts the rest."""


def read_bonds(
    source: Source, today: date | None, date_order: str | None
) -> tuple[Table, date | None]:
    """Read a table of bonds or a fund's list of holdings. Return it with the valuation date, which
    is `today` if given, or else the "as of" date above the fund's list."""
    with open_lines(
        source, "bonds", lambda row: max(LAYOUT.score(row), _LAYOUT.score(row))
    ) as lines:
        if _has(lines, LAYOUT, ("id",)) or not _has(lines, _LAYOUT, _IDENTIFIERS):
            return table_of(lines, LAYOUT, date_order), today
        table = table_of(lines, _LAYOUT, date_order)
    stated = _stated_date(lines.titles, table.cell_format)
    if today and stated and today != stated:
        message = f"{table.name} is as of {stated}, but its bonds are valued on {today}"
        warnings.warn(message, stacklevel=2)
    return _bonds_only(table), today or stated


def _has(lines: Lines, layout: Layout, keys: tuple[str, ...]) -> bool:
    return any(
        cell and (found := layout.match(cell)) and found.key in keys for cell in lines.header
    )


def _stated_date(titles: str, cell_format: CellFormat) -> date | None:
    try:
        return cell_format.day(found[1].strip(" ,")) if (found := _AS_OF.search(titles)) else None
    except ValueError:
        return None


def _bonds_only(table: Table) -> Table:
    """Return a fund's holdings without the rows that are not bonds, such as cash. Each bond's first
    identifier, such as its ISIN, becomes its id."""
    rows, skipped = [], []
    for number, cells, fault in table.rows:
        known = {key: cell for key, cell in cells.items() if not is_missing(cell)}
        # An identifier is one word, which tells it from a remark that falls in its column.
        names = [known[key] for key in _IDENTIFIERS if len(str(known.get(key, "")).split()) == 1]
        if _NOT_A_BOND.search(normalised(known.get("asset_class", ""))) or not (
            names or "maturity" in known
        ):
            label = next(iter(known.values()), None)
            skipped.append(f"{number}" + (f" ({short_repr(label)})" if label else ""))
            continue
        terms = {key: x for key, x in known.items() if key not in (*_IDENTIFIERS, *_LABELS)}
        # A fund's bond is not the case's, so a blank maturity or coupon is an error here.
        for key in ("maturity", "coupon_rate"):
            if key in table.units and key not in terms:
                fault = fault or f"it has no {key}"
        rows.append(InputRow(number, terms | ({"id": names[0]} if names else {}), fault))
    if not rows:
        raise InputError(f"{table.name} has no bond: its rows are cash, derivatives or remarks")
    if skipped:
        more = f" and {len(skipped) - _MOST_NAMED:,} more" * (len(skipped) > _MOST_NAMED)
        named = ", ".join(skipped[:_MOST_NAMED]) + more
        warnings.warn(f"{table.name}: rows skipped, since they are no bonds: {named}", stacklevel=2)
    return replace(table, rows=rows)
