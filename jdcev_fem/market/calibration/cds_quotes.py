"""CDS quotes as they are written: par spreads, upfronts with a coupon, or quoted spreads."""

import warnings
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.cds import Swaps, has_no_premium_left, standard_maturity
from jdcev_fem.formats.cells import UNITS
from jdcev_fem.formats.quote_table import DATE, read_quote_table, warn_of_skipped
from jdcev_fem.formats.table import InputColumn, Layout, Source
from jdcev_fem.market.calibration.quote_rows import (
    MATURITY,
    QuoteRow,
    by_maturity,
    quoted_rows,
    years_to,
)
from jdcev_fem.model.rate import Rate
from jdcev_fem.pricing.analytics import BASIS_POINT

MAX_CDS_QUOTES = 200

_LAYOUT = Layout(
    {
        "maturity": MATURITY,
        "spread": InputColumn(
            ("cds spread", "par spread", "cds", "mid", "mid spread"), tuple(UNITS)
        ),
        "quoted_spread": InputColumn(("conventional spread", "conv spread"), tuple(UNITS)),
        "upfront": InputColumn(("points upfront", "upfront points", "puf"), tuple(UNITS)),
        "coupon": InputColumn(("running", "running coupon", "running spread"), tuple(UNITS)),
        "recovery": InputColumn(("recovery rate", "assumed recovery", "rr"), tuple(UNITS)),
        "date": DATE,
    },
    required=[["maturity"]],
    never_ignored=[
        (r"up ?front|\bprice\b|\bpoints\b", "head what the buyer pays upfront (%), or remove it"),
        (r"recov|\blgd\b|\bloss\b", "head the fraction that is recovered recovery, or remove it"),
        (r"coupon|running", "head the running coupon coupon_bp, or remove it"),
        (r"freq|day ?count", "--cds-convention sets the premium's dates and day count; remove it"),
    ],
)


@dataclass(frozen=True)
class CdsQuotes:
    """Swaps by increasing maturity in years, each with the terms on which it is fair.

    The buyer pays `upfronts` and then `coupons` a year, both as fractions of the notional. For a
    par spread, that is the coupon and the upfront is 0. Where `quoted_spreads` is not NaN, the
    upfront is still to be found from it. A recovery is NaN if the table gives none.
    Standard contracts have a `trade_date` and `end_dates`. `places` is for messages.
    """

    maturities: Array
    coupons: Array
    upfronts: Array
    quoted_spreads: Array
    recoveries: Array
    places: tuple[str, ...]
    trade_date: date | None = None
    end_dates: tuple[date, ...] = ()

    def swaps(self, rate: Rate) -> Swaps:
        """The contracts' premium periods, with payments discounted at `rate`."""
        if self.trade_date:
            return Swaps.standard(self.trade_date, self.end_dates, rate.discount)
        return Swaps.quarterly(self.maturities)


def read_cds(
    source: Source, today: date | None, date_order: str | None, standard: bool = False
) -> CdsQuotes:
    """Read the quotes. With `standard`, they are of standard contracts that are traded `today`."""
    found = read_quote_table(source, _LAYOUT, "spread", "cds", today, date_order)
    name, columns = found.table.name, found.table.units
    if not (keys := [key for key in ("upfront", "quoted_spread", "spread") if key in columns]):
        raise InputError(f"{name} needs a header with spread_bp, or with upfront and coupon_bp")
    # Beside an upfront and no coupon, the spread is the running coupon, and no quote.
    is_coupon = keys[0] == "upfront" and "coupon" not in columns
    rows = quoted_rows(found, keys[:1] if is_coupon else keys, MAX_CDS_QUOTES)
    ends: dict[str, date] = {}

    def years(row: QuoteRow) -> float:
        def read(cell: Any) -> float:
            when = row.time(cell)
            if standard and today:
                years_to(when, today)
                when = ends[row.place] = standard_maturity(today, when)
            return years_to(when, today)

        return row.read("maturity", read)

    rows, maturities = by_maturity(rows, [years(row) for row in rows])
    if standard and today and has_no_premium_left(today, ends[rows[0].place]):
        reason = f"it ends on {ends[rows[0].place]} and has no premium left to pay"
        if len(rows) == 1:
            raise InputError(f"{rows[0].source}: {reason}; give a longer contract")
        label = f"{rows[0].place} ({short_repr(rows[0].cells['maturity'])})"
        warn_of_skipped(name, f"because {reason}", [label])
        rows, maturities = rows[1:], maturities[1:]
    coupons, upfronts, quoted = np.transpose([_terms(row) for row in rows])
    if "bp" in columns.values() and 0 < coupons.max() < 0.1 * BASIS_POINT:
        raise InputError(
            f"{name}: every spread is under 0.1 bp, as if it were a decimal; "
            "head the column spread (decimal), and give decimals"
        )
    if "coupon" in columns and any(len(row.cells.keys() & keys) > 1 for row in rows):
        message = f"{name}: where a row has both, {keys[0]} is fitted and {keys[-1]} is not used"
        warnings.warn(message, stacklevel=2)
    return CdsQuotes(
        np.array(maturities),
        coupons,
        upfronts,
        quoted,
        np.array([_recovery(row) for row in rows]),
        tuple(row.source for row in rows),
        today if standard else None,
        tuple(ends[row.place] for row in rows) if standard else (),
    )


def _terms(row: QuoteRow) -> tuple[float, float, float]:
    """Return a row's running coupon, upfront and quoted spread (NaN if none), as decimals."""
    if "upfront" in row.cells:
        is_spread = "coupon" not in row.table.units and "spread" in row.table.units
        coupon = _yearly(row, "spread" if is_spread else "coupon", may_be_zero=True)
        return coupon, _upfront(row), np.nan
    if "quoted_spread" in row.cells:
        return _yearly(row, "coupon", may_be_zero=True), 0.0, _yearly(row, "quoted_spread")
    spread = _yearly(row, "spread")
    if "coupon" in row.cells and _yearly(row, "coupon", may_be_zero=True) != spread:
        raise InputError(
            f"{row.source}: beside a coupon, the spread could be a par or a quoted spread; remove "
            "the coupon for the first, or head the column quoted_spread_bp for the second"
        )
    return spread, 0.0, np.nan


def _yearly(row: QuoteRow, key: str, may_be_zero: bool = False) -> float:
    """Read a spread or a coupon as a decimal a year. It needs a unit in its cell or in its
    header."""
    if key not in row.table.units:
        raise InputError(f"{row.table.name} needs the running coupon too: add a column coupon_bp")
    cell_format, unit = row.table.cell_format, row.table.units[key]

    def read(cell: Any) -> float:
        if not (unit or cell_format.quantity(cell)[1]):
            if "column" in row.place:
                raise ValueError(
                    "it has no unit; put a line with bp, % or decimal above the header"
                )
            raise ValueError(
                f"it has no unit; head the column {key}_bp, {key} (%) or {key} (decimal)"
            )
        value = cell_format.rate(cell, unit)
        if value < 0 or (value == 0 and not may_be_zero):
            raise ValueError("it must be 0 or more" if may_be_zero else "it must be above 0")
        return value

    return row.read(key, read)


def _upfront(row: QuoteRow) -> float:
    def read(cell: Any) -> float:
        if abs(upfront := row.table.cell_format.rate(cell, row.table.units["upfront"])) >= 1:
            raise ValueError("it must be less than the notional; for points, head it upfront (%)")
        return upfront

    return row.read("upfront", read)


def _recovery(row: QuoteRow) -> float:
    def read(cell: Any) -> float:
        if not 0 <= (recovery := row.table.cell_format.rate(cell, row.table.units["recovery"])) < 1:
            raise ValueError("it must be from 0 to below 1; for percentages, head it recovery (%)")
        return recovery

    return row.read("recovery", read) if "recovery" in row.table.units else np.nan
