"""Reading a zero curve and CDS quotes."""

import math
from collections.abc import Callable
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import MAX_YEARS
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.formats.cells import PERIODS, UNITS
from jdcev_fem.formats.table import Column, Layout, Source, Table, read_table
from jdcev_fem.market.calibration.quotes import Quotes
from jdcev_fem.model.pillars import MAX_PILLARS
from jdcev_fem.pricing.analytics import BASIS_POINT

MAX_CDS_QUOTES = 200

_MATURITY = Column(("tenor", "term", "maturity date", "years", "t"), tuple(PERIODS))
_ZERO_CURVE = Layout(
    {
        "maturity": _MATURITY,
        "zero_rate": Column(("rate", "zero", "spot rate", "zero yield"), tuple(UNITS)),
        "discount_factor": Column(("discount", "df")),
    },
    required=[["maturity"], ["zero_rate", "discount_factor"]],
)
_CDS = Layout(
    {"maturity": _MATURITY, "spread": Column(("cds spread", "par spread", "cds"), tuple(UNITS))},
    required=[["maturity"], ["spread"]],
)

_PLAUSIBLE_RATES = (-0.05, 0.25)
"""A zero rate with no unit is a decimal within this range. Outside it, it could be in percent."""


def read_zero_curve(source: Source, today: date | None, date_order: str | None) -> Quotes:
    """Continuous zero rates, from a table of those or of discount factors."""
    table = read_table(source, _ZERO_CURVE, "zero_curve", date_order)
    spelling, unit = table.spelling, table.units.get("zero_rate")

    def from_rate(cell: Any, _: float) -> float:
        rate = spelling.rate(cell, unit)
        low, high = _PLAUSIBLE_RATES
        if not (unit or spelling.quantity(cell)[1] or low <= rate <= high):
            raise ValueError(
                "with no unit it could be a percentage or a decimal; "
                "head the column zero_rate (%) or zero_rate (decimal)"
            )
        if not -1 < rate < 1:
            raise ValueError("it must be above -100% and below 100%")
        return rate

    def from_factor(cell: Any, years: float) -> float:
        factor = spelling.rate(cell)
        if factor <= 0 or abs(math.log(factor)) >= years or math.log(factor) > 0.2 * years:
            raise ValueError("it must be the value of 1, at a rate between -20% and 100% a year")
        return -math.log(factor) / years

    if "zero_rate" in table.units:
        return _quotes(table, "zero_rate", from_rate, today)
    return _quotes(table, "discount_factor", from_factor, today)


def read_cds(source: Source, today: date | None, date_order: str | None) -> Quotes:
    """Par spreads. Each needs a unit, in its cell or in the header."""
    table = read_table(source, _CDS, "cds", date_order)
    spelling, unit = table.spelling, table.units["spread"]

    def from_spread(cell: Any, _: float) -> float:
        if not (unit or spelling.quantity(cell)[1]):
            raise ValueError(
                "it has no unit; head the column spread_bp, spread (%) or spread (decimal)"
            )
        if (spread := spelling.rate(cell, unit)) <= 0:
            raise ValueError("it must be above 0")
        return spread

    quotes = _quotes(table, "spread", from_spread, today)
    if unit == "bp" and quotes.values.max() < 0.1 * BASIS_POINT:
        raise InputError(
            f"{table.name}: every spread is under 0.1 bp, as if it were a decimal; "
            "head the column spread (decimal), and give decimals"
        )
    return quotes


def _quotes(
    table: Table, key: str, read: Callable[[Any, float], float], today: date | None
) -> Quotes:
    if len(table.rows) > (limit := MAX_CDS_QUOTES if key == "spread" else MAX_PILLARS):
        raise InputError(f"{table.name} has more than the limit of {limit:,} rows")
    found = []
    for number, cells, fault in table.rows:
        place, column = f"{table.name}, row {number}", "maturity"
        if blank := [name for name in (column, key) if name not in cells]:
            fault = fault or f"{blank[0]} is blank; fill it in or remove the row"
        if fault:
            raise InputError(f"{place}: {fault}")
        try:
            years = _years(table.spelling.time(cells[column], table.units[column]), today)
            if years == 0 and key == "discount_factor" and table.spelling.rate(cells[key]) == 1:
                continue  # Many curves open with today's factor, which says nothing.
            if not 1 / 366 <= years <= MAX_YEARS:
                raise ValueError(f"it must be from a day to {MAX_YEARS} years away")
            column = key
            found.append((years, number, read(cells[key], years), place))
        except ValueError as error:
            raise InputError(f"{place}: {column} = {short_repr(cells[column])}: {error}") from None
    if not found:
        raise InputError(f"{table.name} has no quote after today")
    found.sort()
    for (years, row, *_), (later, other, *_) in pairwise(found):
        if later - years < 0.25 / DAYS_A_YEAR:
            raise InputError(
                f"{table.name}: the maturity of {years:.4g} years is quoted twice, "
                f"in rows {row} and {other}; keep one"
            )
    maturities, _, values, places = zip(*found, strict=True)
    return Quotes(np.array(maturities), np.array(values), places)


def _years(when: float | date, today: date | None) -> float:
    if not isinstance(when, date):
        return when
    if today is None:
        raise ValueError("a date needs bond.valuation_date in the case, or --valuation-date")
    return (when - today).days / DAYS_A_YEAR
