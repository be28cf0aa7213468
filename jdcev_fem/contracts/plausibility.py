"""Warnings about input that is valid but probably unintended, such as a rate typed in percent.

Such input is still priced as it stands, since a stress test may really mean it.
"""

import math
from collections.abc import Iterator

from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.contracts.cautions import Caution
from jdcev_fem.contracts.conventions import listed_years
from jdcev_fem.contracts.dated import Dates, ends_month
from jdcev_fem.contracts.floating import Floating
from jdcev_fem.contracts.rights import Right
from jdcev_fem.contracts.schedule import dated_periods
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model

# Each bound is above nearly all real values, and below a usual value typed in the wrong unit.
_HIGH_RATE = 0.25
_HIGH_VOLATILITY = 5.0
_LONG_NOTICE = 1.0
"""A notice of more than this many years was probably meant in days."""
_LOWEST_USUAL_PRICE = 10.0
"""The lowest price, per 100 of face, with no warning. A zero-coupon bond can be called this low."""
_HIGHEST_USUAL_PRICE = 250.0
"""A price from this up gets a warning. A convertible can trade well above par, but rarely here."""
_LOWEST_NEAR_PAR = 0.9
"""A price of at least this multiple of the face may be money. Few strikes are lower."""
_HIGHEST_NEAR_PAR = 1.3
"""A price of at most this multiple of the face may be money. Few call premiums are higher."""
_HIGH_PARITY = 5.0
"""Parity (the value of the shares over the face) from which a conversion ratio gets a warning. A
ratio that is quoted per 1,000, on a face of 100, gives a parity of about 8."""
_CERTAIN_DEFAULT = 5.0
"""If the intensity times the years to maturity exceeds this, the survival probability is below
1%."""


def model_mistakes(case: Case, extension: Extension, horizon: float) -> Iterator[Caution]:
    """Yield warnings about the case's model and the user's additions, up to `horizon` years."""
    yield from _model_units(case, horizon)
    if extension:
        yield from _without_effect(case, extension)
        yield from _replaced_units(case, extension.model, horizon)


def likely_mistakes(case: Case, bond: Bond, extension: Extension) -> Iterator[Caution]:
    """Yield warnings about `bond`, and about the model over that bond's life."""
    yield from model_mistakes(case, extension, bond.horizon)
    yield from _bond_units(case, bond)
    if dates := bond.dates:
        if bond.has_coupons:
            yield from _unusual_defaults(bond, dates)
        yield from _missing_holidays(dates)


def _percent(key: str, value: float, rows_named: int = 1) -> Caution:
    message = f"{key} = {value:g} means {100 * value:g}%: for {value:g}% write {value / 100:g}"
    return Caution(key, message, rows_named)


def _model_units(case: Case, horizon: float) -> Iterator[Caution]:
    rate, stock = case.rate, case.stock
    for key, value in (("rate.r0", rate.r0), ("rate.delta", rate.delta)):
        if abs(value) >= _HIGH_RATE:
            yield _percent(key, value, rows_named=0)
    # A fit with little mean reversion has a large θ that the rate never comes near.
    if abs(rate.theta) >= _HIGH_RATE and abs(rate.mean(horizon)) >= _HIGH_RATE / 2:
        yield _percent("rate.theta", rate.theta, rows_named=0)
    if stock is None:
        return
    # In logarithms, since S₀^β can overflow.
    if stock.a2 >= 1 and (
        math.log(stock.a2) + stock.beta * math.log(stock.s0) >= math.log(_HIGH_VOLATILITY)
    ):
        message = (
            f"stock.a2 = {stock.a2:g} makes the volatility a2·s0^beta {_HIGH_VOLATILITY:.0%} or "
            f"more: it is a decimal, so for {stock.a2:g}% write {stock.a2 / 100:g}"
        )
        yield Caution("stock.a2", message, rows_named=0)
    if stock.b2 >= 1 and stock.b2 * horizon >= _CERTAIN_DEFAULT:
        message = (
            f"stock.b2 = {stock.b2:g} makes default all but certain: it is a decimal, so for "
            f"{stock.b2:g}% write {stock.b2 / 100:g}, and for {stock.b2:g} bp {stock.b2 / 1e4:g}"
        )
        yield Caution("stock.b2", message, rows_named=0)


def _without_effect(case: Case, extension: Extension) -> Iterator[Caution]:
    """Warn of the user's functions that have no effect, because they are overridden or unused."""
    model, reasons = extension.model, {}
    if model.volatility:
        reasons["a"] = "Model.volatility replaces all of σ"
    if model.intensity:
        reasons["b"] = "Model.intensity replaces all of λ"
    if case.stock is None:
        no_stock = "the case has no [stock] table"
        reasons |= dict.fromkeys(("a", "volatility", "correlation"), no_stock)
        if not (model.b or model.intensity):
            reasons["recovery"] = f"{no_stock}, and so no default"
        if any(law.variable == "log_stock" for law in extension.jump_laws):
            yield Caution("jumps", f"Jumps.log_stock has no effect: {no_stock}", rows_named=0)
    for name, reason in reasons.items():
        if getattr(model, name):
            yield Caution(f"Model.{name}", f"Model.{name} has no effect: {reason}", rows_named=0)


def _replaced_units(case: Case, model: Model, horizon: float) -> Iterator[Caution]:
    """Warn if the user's recovery or volatility is outside its plausible range at the spot."""
    (s0, r0), times = spot_of(case), (0.0, horizon / 2, horizon)
    for name, most in (("recovery", 1.0), ("volatility", _HIGH_VOLATILITY)):
        part = getattr(model, name)
        for t in times if part else ():
            (value,) = map(float, part.values(t=t, S=s0, r=r0))
            if value < 0 or value > most:
                message = (
                    f"{part.name} is {value:g} at the spot at t = {t:.4g}: it is a decimal, and is "
                    f"expected to be from 0 to {most:g}"
                )
                yield Caution(f"Model.{name} range", message, rows_named=0)


def _bond_units(case: Case, bond: Bond) -> Iterator[Caution]:
    if bond.coupon_rate >= _HIGH_RATE:
        yield _percent("bond.coupon_rate", bond.coupon_rate)
    for step in bond.step:
        if step.coupon_rate >= _HIGH_RATE:
            yield _percent("bond.step.coupon_rate", step.coupon_rate)
    if bond.floating:
        yield from _floating_units(bond.floating)
    for key in ("redemption", "market_price"):
        if (price := getattr(bond, key)) is not None:
            for fault in _price_units(key, price, bond.face):
                yield Caution(f"bond.{key}", f"the bond has {fault}")
    for kind, rights in (("call", bond.call), ("put", bond.put)):
        for number, right in enumerate(rights, 1):
            for topic, fault in _right_units(right, bond.face):
                yield Caution(f"{kind} {topic}", f"bond.{kind} number {number} has {fault}")
    if case.stock and (parity := bond.conversion_ratio * case.stock.s0 / bond.face) >= _HIGH_PARITY:
        yield Caution(
            "bond.conversion_ratio",
            f"bond.conversion_ratio = {bond.conversion_ratio:g} makes the shares worth "
            f"{parity:.3g} times the face: it is the number of shares for a face of "
            f"{bond.face:g}, not a conversion price",
        )


def _floating_units(floating: Floating) -> Iterator[Caution]:
    for key in ("margin", "floor", "current_rate"):
        if abs(value := getattr(floating, key) or 0.0) >= _HIGH_RATE:
            yield _percent(f"bond.floating.{key}", value)


def _right_units(right: Right, face: float) -> Iterator[tuple[str, str]]:
    """Yield a topic and a description for each value of a right that seems to be in wrong units."""
    if (notice := right.notice) > _LONG_NOTICE:
        advice = f'for {notice:g} days write "{notice:g}D"'
        yield "notice", f"notice = {notice:g}, which is in years: {advice}"
    for fault in _price_units("price", right.price, face):
        yield "price", fault


def _price_units(key: str, price: float, face: float) -> Iterator[str]:
    """Yield a description if a price per 100 of face seems to be money or a fraction instead."""
    low, high = _LOWEST_NEAR_PAR, _HIGHEST_NEAR_PAR
    subject = f"{key} = {price:g}, which is per 100 of face"
    if low <= price / face <= high and not low <= price / 100 <= high:
        yield f"{subject}: for {price:g} on a face of {face:g} write {100 * price / face:g}"
    elif price >= _HIGHEST_USUAL_PRICE:
        yield f"{subject}, not money: par is 100"
    elif price < _LOWEST_USUAL_PRICE:
        yield f"{subject}, not a fraction or a premium: par is 100"


def _unusual_defaults(bond: Bond, dates: Dates) -> Iterator[Caution]:
    """Warn of keys that were left out, if the market's usual value would give other coupons."""

    def matters(other: Dates) -> bool:
        return dated_periods(other).remaining != dated_periods(dates).remaining

    anchor = dates.anchor
    if not bond.states("end_of_month") and ends_month(anchor):
        # A first coupon date in mid-month already shows that the end-of-month rule does not apply.
        first = dates.first_coupon_date
        if (not first or ends_month(first)) and matters(dates._replace(end_of_month=True)):
            yield Caution(
                "bond.end_of_month",
                f"bond.end_of_month is not given, so the coupons keep to day {anchor.day} of the "
                f"month, as on {anchor}; in the US such bonds pay on each month's last day: set "
                "it to true for that, or to false to keep these dates",
            )
    if (
        not bond.states("adjust_accrual")
        and not bond.floating  # Most floaters do move their periods.
        and dates.calendar
        and matters(dates._replace(adjust_accrual=False))
    ):
        yield Caution(
            "bond.adjust_accrual",
            "bond.adjust_accrual is not given, so holidays move the interest periods as well as "
            "the payments; most fixed-coupon bonds move only the payments: set it to false for "
            "that, or to true to keep these periods",
        )


def _missing_holidays(dates: Dates) -> Iterator[Caution]:
    known = listed_years(dates.calendar) if dates.calendar else None
    if known and not (dates.valuation_date.year in known and dates.maturity.year in known):
        yield Caution(
            f"bond.calendar {dates.calendar}",
            f"bond.calendar = {dates.calendar!r}: QuantLib lists this market's holidays only from "
            f"{known[0]} to {known[-1]}, so a payment in another year may be left on a holiday",
        )
