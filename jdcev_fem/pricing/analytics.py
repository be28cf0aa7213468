"""What a dirty price implies: the clean price, the yields and the spreads."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.cautions import Caution, warn
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.exercise import EarlyRedemption, rights_of
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule, schedule_of
from jdcev_fem.results.price import Result

BASIS_POINT = 1e-4

_LARGEST_YIELD = 1e300
"""As a percentage it still fits a floating-point number."""


class Analytics(NamedTuple):
    """The yields and related measures of the promised cash flows, on the day of settlement.

    `yield_` is to maturity, whatever rights the bond has. It compounds at the coupon frequency,
    on the bond's day count if it has dates. `street_yield` is the same on dates that no holiday
    moves, with simple interest in the last period. `spread_bp` is the z-spread. `yield_to_worst`
    and `oas_bp` are those of the market price, and the former of the model's if there is none.
    `street_yield_to_worst` is `yield_to_worst` on dates that no holiday moves.
    """

    clean_price: float
    accrued: float
    yield_: float | None
    spread_bp: float | None
    street_yield: float | None
    yield_to_worst: float | None
    oas_bp: float | None
    street_yield_to_worst: float | None


class FlatRate(NamedTuple):
    """A continuously compounded `rate` that gives a price, and −d log(price) / d rate there."""

    rate: float
    duration: float


class NoRateError(ArithmeticError):
    """No rate gives the price. The message says why."""


def with_analytics(case: Case, result: Result, discount: Array | None) -> Result:
    """Return the result with its clean price, yields, spreads and any conversion premium.
    `discount` has the default-free discount factors from settlement to the payments, or is `None`.
    """
    schedule = schedule_of(case.bond, forecast=case.rate)
    figures = analytics_of(case.bond, schedule, discount, result.price, calls_of(case, schedule))
    found: dict[str, Any] = figures._asdict() | conversion_figures(case, result.price)
    return dataclasses.replace(result, **found)


def conversion_figures(case: Case, price: float) -> dict[str, float]:
    """A convertible's `parity` and `conversion_premium`, at this dirty price. Others have neither.

    Parity is what the shares of one bond are worth today, in money. The premium is the clean price
    over parity, less 1. It is that of the market price, or of the model's if there is none.
    """
    bond = case.bond
    if not (bond.conversion_ratio and case.stock):
        return {}
    if bond.market_price:
        clean = bond.face * bond.market_price / 100
    else:
        schedule = schedule_of(bond, forecast=case.rate)
        clean = price - bond.face * schedule.accrued(schedule.settlement)
    parity = bond.conversion_ratio * case.stock.s0
    return {"parity": parity, "conversion_premium": clean / parity - 1}


def calls_of(case: Case, schedule: Schedule) -> list[EarlyRedemption]:
    """The calls that have not lapsed."""
    redemptions = rights_of(case, schedule).redemptions if case.bond.call else ()
    return [redemption for redemption in redemptions if redemption.kind == "call"]


def analytics_of(
    bond: Bond,
    schedule: Schedule,
    discount: Array | None,
    price: float,
    calls: Sequence[EarlyRedemption] = (),
) -> Analytics:
    """The analytics of a dirty price.

    `discount` has the default-free discount factors from settlement to the payments; without it
    there is no spread. A figure that does not exist is `None`, with a warning that says why.
    The option-adjusted spread of a bond with calls or puts takes solves, and is left to `oas.py`.
    """
    unit_price, accrued = price / bond.face, bond.face * schedule.accrued(schedule.settlement)
    quote = quoted_price(bond, schedule) if bond.market_price else None
    reasons: dict[str, str] = {}

    def figure(name: str, compute: Callable[[], float]) -> float | None:
        try:
            return compute()
        except NoRateError as reason:
            # The yields mostly fail together, and one warning then serves for all.
            if name.endswith("spread") or str(reason) not in reasons.values():
                reasons[name] = str(reason)
            return None

    def spread(name: str, of: float | None) -> float | None:
        if discount is None or of is None:
            return None
        return figure(name, lambda: z_spread(schedule, discount, of).rate / BASIS_POINT)

    flows, frequency = schedule.cash_flows, bond.frequency
    to_maturity = street = worst = figure(
        "yield", lambda: _yield(schedule.yield_times, flows, unit_price, frequency)
    )
    street_differs = len(flows) == 1 or not np.array_equal(
        schedule.street_times, schedule.yield_times
    )
    if street_differs:
        street = figure("street yield", lambda: _street_yield(schedule, unit_price, frequency))
    street_worst = street
    if calls or quote is not None:
        at = unit_price if quote is None else quote
        worst = figure("yield to worst", lambda: yield_to_worst(schedule, calls, at, frequency))
        street_worst = worst
        if street_differs or bond.calendar:
            street_worst = figure(
                "street yield to worst", lambda: _street_yield_to_worst(bond, schedule, at)
            )
    spread_bp = spread("spread", unit_price)
    oas_bp = None if bond.call or bond.put else spread("option-adjusted spread", quote)
    warn(Caution(name, f"there is no {name}: {reason}") for name, reason in reasons.items())
    clean = price - accrued
    return Analytics(clean, accrued, to_maturity, spread_bp, street, worst, oas_bp, street_worst)


def quoted_price(bond: Bond, schedule: Schedule) -> float:
    """The dirty price of the bond's `market_price`, per unit of face."""
    return (bond.market_price or 0.0) / 100 + schedule.accrued(schedule.settlement)


def z_spread(schedule: Schedule, discount: Array, price: float) -> FlatRate:
    """The Z-spread: the s for which price = Σ cash flow · discount · exp(−s·t), with t the years
    from settlement."""
    return flat_rate(schedule.times - schedule.settlement, schedule.cash_flows * discount, price)


def yield_to_worst(
    schedule: Schedule, calls: Sequence[EarlyRedemption], price: float, frequency: int
) -> float:
    """The least of the yields to maturity and to each call, at a dirty price per unit of face."""
    redemptions = _redemptions(schedule, calls)
    return _least(partial(_yield, *redemption, price, frequency) for redemption in redemptions)


def _street_yield_to_worst(bond: Bond, schedule: Schedule, price: float) -> float:
    """The least of the street yield and the compounded yields to each call's own date."""
    to_calls = (
        partial(_yield, *redemption, price, bond.frequency)
        for redemption in _street_redemptions(bond, schedule)
    )
    return _least(chain([partial(_street_yield, schedule, price, bond.frequency)], to_calls))


def _least(candidates: Iterable[Callable[[], float]]) -> float:
    """Call each of the `candidates` and return the lowest yield. Those that raise `NoRateError` are
    skipped, unless all of them do."""
    yields, fault = [], None
    for compute in candidates:
        try:
            yields.append(compute())
        except NoRateError as reason:  # A yield that is too large to hold is not the least.
            fault = fault or reason
    if fault and not yields:
        raise fault
    return min(yields)


def _redemptions(
    schedule: Schedule, calls: Sequence[EarlyRedemption]
) -> Iterator[tuple[Array, Array]]:
    """Yield the day-count times and the cash flows of each way to redeem the bond: at maturity, and
    then at each call date.

    A window counts with its first and last day and the coupon dates between. One that is open at
    settlement begins a day later, since a yield needs some time.
    """
    yield schedule.yield_times, schedule.cash_flows
    times, soonest = schedule.times, schedule.settlement + 1 / DAYS_A_YEAR
    for call in calls:
        first, last = call.first + call.notice, min(call.last + call.notice, schedule.maturity)
        if last < schedule.settlement + SAME_TIME:
            continue
        first = min(max(first, soonest), last)
        # 30/360 counts no time from a 30th to a 31st.
        first = first if schedule.yield_time(first) > 0 else min(first + 1 / DAYS_A_YEAR, last)
        for t in {first, last, *times[(first < times) & (times < last)]}:
            paid = times < t + SAME_TIME
            yield (
                np.append(schedule.yield_times[paid], schedule.yield_time(t)),
                np.append(schedule.coupons[paid], call.price + schedule.accrued(t)),
            )


def _street_redemptions(bond: Bond, schedule: Schedule) -> Iterator[tuple[Array, Array]]:
    """Yield the times and the cash flows of redemption at each call date, by the street convention,
    under which no holiday moves a payment."""
    due, dates = schedule.due_times, bond.dates

    def due_time(when: Any) -> float:
        t = dates.time_of(when) if dates and isinstance(when, date) else when
        return min(t, float(due[-1]))

    for call in bond.call:
        ends = (call.start, call.end) if call.at is None else (call.at, call.at)
        first, last = map(due_time, ends)
        soonest = max(call.notice, schedule.settlement + 1 / DAYS_A_YEAR)
        if last < max(call.notice - SAME_TIME, schedule.settlement + SAME_TIME):
            continue
        first = min(max(first, soonest), last)
        if (
            schedule.street_redemption(first)[0] <= 0
        ):  # 30/360 counts no time from a 30th to a 31st.
            first = min(first + 1 / DAYS_A_YEAR, last)
        for t in {first, last, *due[(first < due) & (due < last)]}:
            paid, (years, accrued) = due < t + SAME_TIME, schedule.street_redemption(t)
            yield (
                np.append(schedule.street_times[paid], years),
                np.append(schedule.coupons[paid], call.price / 100 + accrued),
            )


def _yield(times: Array, flows: Array, price: float, frequency: int) -> float:
    return _compounded(flat_rate(times, flows, price).rate, frequency)


def _street_yield(schedule: Schedule, price: float, frequency: int) -> float:
    times, flows = schedule.street_times, schedule.cash_flows
    if len(flows) > 1:
        return _yield(times, flows, price, frequency)
    growth = flat_rate(times, flows, price).rate * times[0]
    return _compounded(growth, 1) / float(times[0])


def _compounded(rate: float, frequency: int) -> float:
    """The yield, compounded `frequency` times a year, that equals a continuous `rate`."""
    if rate / frequency > math.log(_LARGEST_YIELD / frequency):
        raise NoRateError(
            f"it is above {_LARGEST_YIELD:g}, too large to hold (compounded continuously, it is "
            f"{100 * rate:.6g}%)"
        )
    return frequency * math.expm1(rate / frequency)


def flat_rate(times: Array, values: Array, price: float) -> FlatRate:
    """Solve price = Σ values · exp(−rate·times), for increasing times of 0 or more.

    The logarithm of the sum is convex and decreasing in the rate, so Newton's method converges.
    It still does with the small negative coupons that a floater can have.
    """
    if not 0 < price < math.inf:
        raise NoRateError(f"the price is {100 * price:g} per 100 of face, and must be above 0")
    if times[0] <= 0:  # 30/360 counts no days from a 30th to a 31st.
        if times[-1] <= 0:
            raise NoRateError("the day count has no days left before the last payment")
        price -= float(values[times <= 0].sum())
        if price <= 0:
            raise NoRateError("the price is no more than a coupon that is 0 days away")
    paying = (times > 0) & (values != 0)
    times, signs = times[paying], np.sign(values[paying])
    logs = np.log(np.abs(values[paying])) - math.log(price)
    if not (len(logs) and np.isfinite(logs).all()):
        raise NoRateError("the discount factors are too large or too small to hold")
    rate = 0.0
    for _ in range(100):
        exponents = logs - rate * times
        peak = float(exponents.max())  # Taken out, so that no term overflows and not all underflow.
        weights = signs * np.exp(exponents - peak)
        total, moment = float(weights.sum()), float(weights @ times)
        if total <= 0 or moment <= 0:
            raise NoRateError("the negative coupons outweigh the other payments")
        duration = moment / total
        step = (peak + math.log(total)) / duration
        rate += step
        if abs(step) < 1e-9 * max(1.0, abs(rate)):
            return FlatRate(rate, duration)
    raise NoRateError("the search for it did not converge")
