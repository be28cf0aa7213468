"""Every convention against its own rule, on seeded random schedules and on worked examples."""

import math
import random
from datetime import date, timedelta

import pytest
from convention_reference import RuleBond, random_keys

import jdcev_fem as jd
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.pricing.analytics import analytics_of

SCHEDULES = 3000


def flat_case(rate=0.05, **keys):
    """A default-free bond under a constant rate."""
    bond = {"face": 100, "frequency": 2, "day_count": "ACT/ACT", **keys}
    curve = {"r0": rate, "theta": rate, "kappa": 0, "delta": 0}
    return jd.Case.parse({"bond": bond, "rate": curve})


def misses(seed):
    """How far each figure of one random bond is from its rule, per unit of face."""
    keys, draw = random_keys(seed), random.Random(seed)
    rule, today = RuleBond(keys), keys["valuation_date"]
    coupons = rule.coupons()
    # Days that a holiday or a coupon is likely to be near, and one anywhere.
    near = [draw.choice(rule.periods)[1] + timedelta(draw.randint(-3, 3)) for _ in range(3)]
    days = [*near, today + timedelta(draw.randrange((keys["maturity"] - today).days))]
    days = [day for day in days if today < min(day, rule.paid_on(day)) and day <= keys["maturity"]]
    case = flat_case(**keys, put=[{"at": day, "price": 100} for day in days])
    schedule = schedule_of(case.bond)
    assert [today + timedelta(round(365 * t)) for t in schedule.times] == list(coupons), keys

    errors = {"coupons": max(abs(schedule.coupons - list(coupons.values())))}
    errors["accrued"] = max(
        abs(schedule.accrued((day - today).days / 365) - rule.accrued(day))
        for day in (today, *days)
        if day < max(coupons)
    )
    yield_ = draw.choice([-0.01, 0.0, 0.04, 0.3])
    price, years = rule.price(yield_)
    if years > 0:
        errors["yield"] = abs(analytics_of(case.bond, schedule, None, 100 * price).yield_ - yield_)
    for day, option in zip(days, rights_of(case, schedule).redemptions, strict=True):
        assert today + timedelta(round(365 * option.first)) == rule.paid_on(day), keys
        paid = schedule.coupons[schedule.times <= option.first].sum()
        paid += option.price + schedule.accrued(option.first)
        error = abs(paid - 1 - rule.interest_paid_if_redeemed(day))
        errors["exercise"] = max(error, errors.get("exercise", 0))
    return errors


def test_random_schedules_follow_the_rules():
    wrong = {
        (seed, name): error
        for seed in range(SCHEDULES)
        for name, error in misses(seed).items()
        if not error < (1e-10 if name == "yield" else 1e-13)
    }
    assert not wrong


def test_a_long_first_period_between_month_ends():
    case = flat_case(
        valuation_date=date(2026, 5, 4),
        issue_date=date(2026, 1, 12),
        first_coupon_date=date(2026, 8, 31),
        maturity=date(2035, 2, 28),
        end_of_month=True,
        coupon_rate=0.06,
    )
    result = jd.price(case, "closed-form")
    assert result.accrued == pytest.approx(3 * 47 / 181 + 3 * 65 / 184)
    assert result.price == pytest.approx(108.3980, abs=5e-5)


def test_a_long_first_period_that_is_paid_after_a_holiday_has_a_yield():
    case = flat_case(
        0.04,
        valuation_date=date(2025, 11, 14),
        issue_date=date(2025, 11, 14),
        first_coupon_date=date(2026, 6, 7),
        maturity=date(2028, 12, 7),
        coupon_rate=0.0325,
        calendar="UnitedKingdom",
        adjust_accrual=False,
    )
    assert jd.price(case, "closed-form").yield_ == pytest.approx(0.04044, abs=5e-6)


def test_30e_360_isda_leaves_a_maturity_at_the_end_of_february_where_it_is():
    keys = {"valuation_date": date(2026, 10, 1), "maturity": date(2028, 2, 29)}
    case = flat_case(**keys, day_count="30E/360 ISDA", end_of_month=True, coupon_rate=0.06)
    assert schedule_of(case.bond).coupons == pytest.approx([0.03, 0.03, 0.06 * 179 / 360])


def test_the_last_business_day_of_a_month_is_not_its_end():
    case = flat_case(
        valuation_date=date(2026, 10, 20),
        maturity=date(2030, 3, 29),
        day_count="ACT/365",
        coupon_rate=0.05,
        calendar="TARGET",
        adjust_accrual=True,
        end_of_month=True,
    )
    assert schedule_of(case.bond).accrued(0) == pytest.approx(0.05 * 21 / 365)


CHRISTMAS, SATURDAY_COUPON = date(2026, 12, 25), date(2027, 5, 15)


@pytest.mark.parametrize(
    ("right", "days_away", "days_of_interest"),
    [
        ({"call": [{"at": CHRISTMAS}]}, 293, 40),
        ({"call": [{"at": CHRISTMAS, "notice": 0.1}]}, 293, 40),
        ({"call": [{"start": CHRISTMAS, "end": date(2027, 1, 20)}]}, 293, 40),
        ({"call": [{"at": SATURDAY_COUPON}]}, 433, 180),
        ({"put": [{"start": date(2026, 12, 21), "end": CHRISTMAS}]}, 293, 40),
    ],
)
def test_interest_stops_on_a_rights_own_date(right, days_away, days_of_interest):
    # Each is sure to be used: a call on its first day, and a put on its last.
    ((kind, (times,)),) = right.items()
    price = 103 if kind == "call" else 150
    case = flat_case(
        0.01,
        valuation_date=date(2026, 3, 10),
        maturity=date(2031, 5, 15),
        day_count="30/360",
        coupon_rate=0.1,
        calendar="UnitedStates/GovernmentBond",
        adjust_accrual=False,
        **{kind: [times | {"price": price}]},
    )
    flows = {66: 5, 251: 5, days_away: price + 10 * days_of_interest / 360}
    expected = sum(amount * math.exp(-0.01 * day / 365) for day, amount in flows.items())
    assert jd.price(case).price == pytest.approx(expected, abs=1e-4)


def test_a_step_may_name_the_holiday_after_its_period_begins():
    # The coupon date is Friday 14 May, to which Sunday 16 May moves back.
    case = flat_case(
        valuation_date=date(2027, 1, 4),
        maturity=date(2028, 5, 14),
        coupon_rate=0.02,
        calendar="TARGET",
        business_day="preceding",
        adjust_accrual=False,
        step=[{"start": date(2027, 5, 16), "coupon_rate": 0.08}],
    )
    assert schedule_of(case.bond).coupons == pytest.approx([0.01, 0.04, 0.04])


@pytest.mark.parametrize("hazard", [300, 2000])
def test_the_report_of_a_distressed_bond(jdcev, tmp_path, hazard):
    keys = {"valuation_date": date(2026, 6, 14), "maturity": date(2026, 6, 15), "recovery": 0}
    stock = {"s0": 1, "a1": 0, "a2": 0.2, "b1": 0, "b2": hazard, "c": 0, "beta": 0, "rho": 0}
    case = flat_case(0.04, **keys, day_count="ACT/365", coupon_rate=0.08)
    jd.save_case(case.replace({"stock": stock}), tmp_path / "case.toml")
    outcome = jdcev("price", tmp_path / "case.toml", "--method", "closed-form")
    rows = {words[0]: words[1] for words in map(str.split, outcome.out.splitlines()) if words}
    assert float(rows["Spread"]) == pytest.approx(1e4 * hazard, rel=1e-5)
    if hazard == 300:
        assert len(rows["Yield"]) < 16
        assert float(rows["Yield"]) == pytest.approx(200 * math.exp(300.04 / 2), rel=1e-3)
    else:
        assert "Yield" not in rows
        assert "warning: there is no yield: it is above 1e+300" in outcome.err
