"""A default-free curve as it is quoted: zero rates, discount factors or par yields."""

import math
import warnings
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.formats.cells import COMPOUNDING_WORDS, TIMES_A_YEAR, UNITS
from jdcev_fem.formats.headers import unit_named
from jdcev_fem.formats.quote_table import DATE, QuoteTable, read_quote_table
from jdcev_fem.formats.table import InputColumn, Layout, Source
from jdcev_fem.market.calibration.quote_rows import (
    MATURITY,
    QuoteRow,
    by_maturity,
    quoted_rows,
    years_to,
)
from jdcev_fem.model.pillars import MAX_PILLARS
from jdcev_fem.model.rate import Rate

_SHARED = {"maturity": MATURITY, "date": DATE, "compounding": InputColumn(("frequency", "freq"))}
_DAY_COUNT = (
    r"day ?count|\bbasis$|\bdcc\b",
    "rates are read as ACT/365; convert them, and remove it",
)
_ZERO_CURVE = Layout(
    {
        "zero_rate": InputColumn(
            ("rate", "zero", "spot", "spot rate", "zero yield"), tuple(UNITS), compounded=True
        ),
        "discount_factor": InputColumn(("discount", "df")),
        **_SHARED,
    },
    required=[["maturity"], ["zero_rate", "discount_factor"]],
    never_ignored=[_DAY_COUNT],
)
_PAR_CURVE = Layout(
    {
        "par_yield": InputColumn(
            ("yield", "rate", "par", "par rate"), tuple(UNITS), compounded=True
        ),
        **_SHARED,
    },
    required=[["maturity"], ["par_yield"]],
    never_ignored=[_DAY_COUNT],
)


_LOWEST_DECIMAL = -0.05
"""A rate with no unit that is below this could be in percent, since no curve has been as low as
−5%."""

_HIGHEST_DECIMAL = 0.25
"""A rate with no unit that is above this could be in percent too."""


_DOUBTFUL_RATE = 0.1
"""With no unit, a curve that reaches this is as likely to be in percent, at a time of low rates."""


class ParCoupons(NamedTuple):
    """The `times` of the coupons of several bonds, and the `lengths` of their periods, in years.

    `first` is the index of each bond's maturity, from which its other coupons count back.
    """

    times: Array
    lengths: Array
    first: np.ndarray

    def annuities(self, factors: Array) -> Array:
        """Σ τᵢ·P(tᵢ) for each bond, given the discount `factors` P at the `times`."""
        return np.add.reduceat(self.lengths * factors, self.first)

    def par_yields(self, factors: Array) -> Array:
        """(1 − P(T)) / Σ τᵢ·P(tᵢ). The first period may be short, so within one period this is
        simple interest, as on a Treasury bill."""
        return (1 - factors[self.first]) / self.annuities(factors)


@dataclass(frozen=True)
class RateQuotes:
    """Continuous zero rates, as decimals, by increasing maturity in years. With `frequencies`
    they are par yields instead, of bonds that pay so many coupons a year."""

    maturities: Array
    values: Array
    frequencies: Array | None = None

    def of(self, rate: Rate) -> Array:
        """The model's values of the same zero rates or par yields."""
        if self.frequencies is None:
            return zero_rates(rate, self.maturities)
        coupons = self.coupons()
        return coupons.par_yields(rate.discount(coupons.times))

    def coupons(self) -> ParCoupons:
        """The coupon dates of the bonds whose par yields these are."""
        assert self.frequencies is not None
        counts = np.ceil((self.maturities - SAME_TIME) * self.frequencies).astype(int)
        first = np.cumsum(counts) - counts
        periods = np.repeat(1 / self.frequencies, counts)
        back = np.arange(counts.sum()) - np.repeat(first, counts)
        times = np.repeat(self.maturities, counts) - periods * back
        return ParCoupons(times, np.minimum(periods, times), first)


def zero_rates(rate: Rate, t: Array) -> Array:
    """The model's continuously compounded zero rates."""
    return (rate.mean_integral(t) - rate.integral_variance(t) / 2) / t


def read_zero_curve(source: Source, today: date | None, date_order: str | None) -> RateQuotes:
    """Continuous zero rates, from a table of discount factors or of rates in any compounding."""
    try:
        found = read_quote_table(source, _ZERO_CURVE, "zero_rate", "zero_curve", today, date_order)
    except InputError as error:
        looks_par = "needs a header with zero_rate" in str(error) and "par" in str(error).lower()
        raise InputError(f"{error}{'; give par yields as --par-curve' * looks_par}") from None
    _refuse_par_yields(found)
    if "discount_factor" in found.table.units:
        rows = quoted_rows(found, ["discount_factor"], MAX_PILLARS + 1)
        rows, years = _in_order([row for row in rows if not _is_todays_factor(row, today)], today)
        return RateQuotes(years, np.array(list(map(_from_factor, rows, years))))
    rows, years = _in_order(quoted_rows(found, ["zero_rate"], MAX_PILLARS), today)
    rates = _rates(found, rows, "zero_rate")
    for index, row in enumerate(rows):
        kind = _compounding(row, "zero_rate") or "continuous"
        if kind != "continuous":
            period = years[index] if kind == "simple" else 1 / TIMES_A_YEAR[kind]
            if rates[index] * period <= -1:
                raise InputError(f"{row.source}: this zero_rate gives no positive discount factor")
            rates[index] = math.log1p(rates[index] * period) / period
    return RateQuotes(years, rates)


def read_par_curve(source: Source, today: date | None, date_order: str | None) -> RateQuotes:
    """Par yields, of bonds with two coupons a year unless the table says otherwise."""
    found = read_quote_table(source, _PAR_CURVE, "par_yield", "par_curve", today, date_order)
    rows, years = _in_order(quoted_rows(found, ["par_yield"], MAX_PILLARS), today)
    kinds = [_compounding(row, "par_yield") or "semiannual" for row in rows]
    for row, kind, maturity in zip(rows, kinds, years, strict=True):
        if kind == "continuous" or (kind == "simple" and maturity > 1):
            raise InputError(
                f"{row.source}: a par yield cannot be {kind}; "
                f"it must be {', '.join(TIMES_A_YEAR)}, or given as --zero-curve"
            )
    frequencies = np.array([TIMES_A_YEAR.get(kind, 1) for kind in kinds], float)
    return RateQuotes(years, _rates(found, rows, "par_yield"), frequencies)


def _refuse_par_yields(found: QuoteTable) -> None:
    """Refuse a supposed zero curve whose header shows FRED's par yields, and warn if its header
    looks like that of the US Treasury's par yields."""
    name = found.table.name
    if "dgs" in found.across:
        raise InputError(f"{name} has FRED's DGS series, which are par yields: use --par-curve")
    if "6 mo, 1 yr, 2 yr, 3 yr, 5 yr, 7 yr" in found.across:
        message = f"{name} is laid out as the US Treasury's par yields: if so, use --par-curve"
        warnings.warn(message, stacklevel=2)


def _in_order(rows: list[QuoteRow], today: date | None) -> tuple[list[QuoteRow], Array]:
    if not rows:
        raise InputError("zero_curve has no quote after today")
    years = [row.read("maturity", lambda c, r=row: years_to(r.time(c), today)) for row in rows]  # type: ignore[misc]
    rows, years = by_maturity(rows, years)
    return rows, np.array(years)


def _is_todays_factor(row: QuoteRow, today: date | None) -> bool:
    """Whether a row is today's discount factor of 1, with which many curves begin."""
    is_today = row.read("maturity", row.time) in (0, today)
    return is_today and row.read("discount_factor", row.table.cell_format.rate) == 1


def _from_factor(row: QuoteRow, years: float) -> float:
    def read(cell: Any) -> float:
        factor = row.table.cell_format.rate(cell)
        if factor <= 0 or abs(math.log(factor)) >= years or math.log(factor) > 0.2 * years:
            raise ValueError("it must be the value of 1, at a rate between -20% and 100% a year")
        return -math.log(factor) / years

    return row.read("discount_factor", read)


def _rates(found: QuoteTable, rows: list[QuoteRow], key: str) -> Array:
    """Parse the column `key` of these rows, and return the rates as decimals.

    A table with a column for each tenor has no header that could give a unit, and such tables are
    published in percent. So in that layout, rates that cannot be decimals are read as percentages.
    """
    cell_format, unit = found.table.cell_format, found.table.units[key]
    low, high = _LOWEST_DECIMAL, _HIGHEST_DECIMAL
    if found.across and not unit:
        bare = [
            value for value, own in (row.read(key, cell_format.quantity) for row in rows) if not own
        ]
        if not all(low <= value <= high for value in bare):
            unit = "%"
        elif max(bare, default=0) >= _DOUBTFUL_RATE:
            raise InputError(
                f"{found.table.name}: with no unit, rates of up to {max(bare):g} could be "
                "percentages or decimals; put a line with % or decimal above the header"
            )

    def read(cell: Any) -> float:
        rate = cell_format.rate(cell, unit)
        if not (unit or cell_format.quantity(cell)[1] or low <= rate <= high):
            raise ValueError(
                "with no unit it could be a percentage or a decimal; "
                f"head the column {key} (%) or {key} (decimal)"
            )
        if not -1 < rate < 1:
            raise ValueError("it must be above -100% and below 100%")
        return rate

    return np.array([row.read(key, read) for row in rows])


def _compounding(row: QuoteRow, key: str) -> str | None:
    """The row's own compounding, as a word or a number of times a year, or else the header's."""

    def read(cell: Any) -> str:
        counts = {str(count): name for name, count in TIMES_A_YEAR.items()}
        named = counts.get(str(cell).removesuffix(".0")) or (unit_named(cell) or (None, None))[1]
        if not named:
            raise ValueError(f"it must be one of {', '.join(COMPOUNDING_WORDS)}")
        return named

    if "compounding" in row.cells:
        return row.read("compounding", read)
    return row.table.compounding.get(key)
