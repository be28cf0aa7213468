"""Coupons, accrued interest, yields and exercise amounts, from each convention's own rule.

The day counts are those of the 2006 ISDA Definitions, section 4.16, of ICMA's Rule 251 and of
the US securities industry. Nothing here uses the package. QuantLib only says which days are
holidays.
"""

import calendar
import random
from datetime import date, timedelta
from functools import cache
from itertools import pairwise

import QuantLib as ql

DAY = timedelta(1)
DAY_COUNTS = [
    *("30/360", "30/360 US", "30E/360", "30E/360 ISDA"),
    *("ACT/ACT", "ACT/ACT ISDA", "ACT/360", "ACT/365"),
]
MARKETS = {
    "TARGET": ql.TARGET(),
    "UnitedKingdom": ql.UnitedKingdom(),
    "UnitedStates/GovernmentBond": ql.UnitedStates(ql.UnitedStates.GovernmentBond),
    "Japan": ql.Japan(),
}
ROLLS = ["following", "modified following", "preceding", "modified preceding"]


def month_end(day):
    return day.replace(day=calendar.monthrange(day.year, day.month)[1])


def add_months(day, months, to_month_end=False):
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    last = month_end(date(year, month + 1, 1))
    return last if to_month_end or day.day > last.day else last.replace(day=day.day)


@cache
def rolled(day, market, rule):
    """The business day on which a payment that is due on `day` is made."""
    if market is None:
        return day
    step, moved = DAY if rule.endswith("following") else -DAY, day
    while MARKETS[market].isHoliday(ql.Date(moved.day, moved.month, moved.year)):
        moved += step
    if rule.startswith("modified") and moved.month != day.month:
        return rolled(day, market, "preceding" if step == DAY else "following")
    return moved


def thirty_360(name, start, end, termination):
    d1, d2 = start.day, end.day
    february = [day.month == 2 and day == month_end(day) for day in (start, end)]
    if name == "30/360 US" and february[0]:
        d1, d2 = 30, 30 if february[1] else d2
    if name == "30E/360 ISDA":
        d1, d2 = 30 if february[0] else d1, 30 if february[1] and end != termination else d2
    d1 = min(d1, 30)
    if d1 == 30 or name.startswith("30E"):
        d2 = min(d2, 30)
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + d2 - d1) / 360


def shares_of(periods, start, end):
    """The days from `start` to `end`, each as a share of the period that holds it."""
    if end < start:
        return -shares_of(periods, end, start)
    return sum(
        (min(end, late) - max(start, early)) / (late - early)
        for early, late in periods
        if early < end and start < late
    )


class RuleBond:
    """A bond of unit face, from the keys of a [bond] table."""

    def __init__(self, keys):
        self.keys, self.today = keys, keys["valuation_date"]
        maturity, months = keys["maturity"], 12 // keys["frequency"]
        anchor = keys.get("last_coupon_date", maturity)
        on_ends = keys["end_of_month"] and anchor == month_end(anchor)
        back = (anchor.year - keys.get("issue_date", self.today).year + 3) * keys["frequency"]
        regular = [add_months(anchor, k * months, on_ends) for k in range(-back, 4)]
        self.notional = list(pairwise(map(self.interest_stops, regular)))

        issue = keys.get("issue_date", regular[0])
        first = keys.get("first_coupon_date", issue + DAY)
        due = sorted({issue, *(day for day in regular if first <= day <= anchor), maturity})
        self.termination = self.interest_stops(maturity)
        self.periods = []
        for begins, ends in pairwise(due):
            steps = [step["coupon_rate"] for step in keys["step"] if step["start"] <= begins]
            start, end = self.interest_stops(begins), self.interest_stops(ends)
            if self.paid_on(ends) > self.today and (start < end or len(due) == 2):
                rate = [keys["coupon_rate"], *steps][-1]
                self.periods.append((start, end, self.paid_on(ends), rate))

    def paid_on(self, day):
        return rolled(day, self.keys.get("calendar"), self.keys.get("business_day"))

    def interest_stops(self, day):
        return self.paid_on(day) if self.keys.get("adjust_accrual") else day

    def years(self, start, end):
        name = self.keys["day_count"]
        if name == "ACT/ACT":
            return shares_of(self.notional, start, end) / self.keys["frequency"]
        if name == "ACT/ACT ISDA":
            first, last = sorted((start.year, end.year))
            return shares_of(pairwise(date(y, 1, 1) for y in range(first, last + 2)), start, end)
        if name.startswith("ACT"):
            return (end - start).days / int(name[-3:])
        return thirty_360(name, start, end, self.termination)

    def earned(self, day, periods):
        return sum(
            rate * self.years(start, min(day, end))
            for start, end, _, rate in periods
            if start < day
        )

    def coupons(self):
        """Each day of payment, with its coupon."""
        amounts = {}
        for start, end, paid, rate in self.periods:
            amounts[paid] = amounts.get(paid, 0) + self.earned(end, [(start, end, paid, rate)])
        return amounts

    def accrued(self, day):
        """The part of the next payment that has been earned."""
        next_paid = min(paid for _, _, paid, _ in self.periods if paid > day)
        return self.earned(day, [period for period in self.periods if period[2] == next_paid])

    def interest_paid_if_redeemed(self, day):
        """All the interest from today's period to a redemption that is due on `day`."""
        return self.earned(self.interest_stops(day), self.periods)

    def price(self, yield_):
        """The dirty price, and the years to the last payment.

        The time to a payment is what is left of its period, as seen from the payment before.
        """
        frequency, previous, years, price = self.keys["frequency"], self.today, 0.0, 0.0
        for start, end, paid, rate in self.periods:
            years += self.years(start, paid) - (previous != start and self.years(start, previous))
            discount, previous = (1 + yield_ / frequency) ** (-frequency * years), paid
            price += self.earned(end, [(start, end, paid, rate)]) * discount
        return price + discount, years


def random_keys(seed):
    """A [bond] table, with far more month ends, stubs and holidays than a market has."""
    draw = random.Random(seed)
    frequency = draw.choice([1, 2, 2, 2, 3, 4, 6, 12])
    months, anchor = 12 // frequency, date(2027, 1, 1) + DAY * draw.randrange(3650)
    if draw.random() < 0.25:
        anchor = anchor.replace(day=1, month=draw.choice([2, 8]))
    if draw.random() < 0.6:
        anchor = month_end(anchor) - DAY * draw.choice([0, 0, 0, 1, 2, 3])
    keys = {
        "face": 100,
        "coupon_rate": draw.choice([0.005, 0.0325, 0.06, 0.11]),
        "frequency": frequency,
        "day_count": draw.choice([*DAY_COUNTS, "ACT/ACT", "ACT/ACT"]),
        "end_of_month": draw.random() < 0.5,
        "maturity": anchor,
    }
    if draw.random() < 0.6:
        keys["calendar"], keys["business_day"] = draw.choice(list(MARKETS)), draw.choice(ROLLS)
        keys["adjust_accrual"] = draw.random() < 0.5

    def stub():
        return DAY * draw.choice([draw.randint(1, 3), *draw.choices(range(1, 60 * months), k=4)])

    if draw.random() < 0.35:
        keys["last_coupon_date"], keys["maturity"] = anchor, anchor + stub()
    on_ends = keys["end_of_month"] and anchor == month_end(anchor)
    regular = [add_months(anchor, -k * months, on_ends) for k in range(draw.randint(1, 9), -1, -1)]
    issue = regular[0]
    if (kind := draw.random()) < 0.4:
        keys["first_coupon_date"] = draw.choice([regular[0], regular[0], regular[1]])
    if kind < 0.7:
        issue -= stub()
    if kind < 0.85:
        keys["issue_date"] = issue
    # Today is in the first period as often as in all the others, and often beside a coupon date.
    latest = RuleBond(keys | {"valuation_date": issue, "step": []}).paid_on(keys["maturity"])
    latest = min(latest, keys["maturity"]) - DAY
    today = draw.choice(
        [
            issue + DAY * draw.randrange((regular[0] - issue).days + 1),
            issue + DAY * draw.randrange((keys["maturity"] - issue).days),
            draw.choice(regular) + DAY * draw.randint(-3, 3),
        ]
    )
    keys["valuation_date"] = max(issue, min(today, latest))
    begins = [day for day in regular[:-1] if day >= keys.get("first_coupon_date", issue)]
    stepped = begins and draw.random() < 0.2
    keys["step"] = [{"start": draw.choice(begins), "coupon_rate": 0.08}] if stepped else []
    return keys
