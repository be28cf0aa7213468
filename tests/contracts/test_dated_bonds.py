"""Schedules, accrued interest and yields, against day counts done by hand."""

import re
from datetime import date, timedelta

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import jdcev_fem as jd
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.pricing.analytics import with_analytics

TODAY = date(2026, 3, 10)


def dated(**values):
    values = {"coupon_rate": 0.06, **values}
    return reference.dated_case().replace({f"bond.{key}": x for key, x in values.items()})


def flows(**values):
    bond = dated(**values).bond
    schedule = schedule_of(bond)
    days = [bond.valuation_date + timedelta(round(365 * t)) for t in schedule.times]
    return days, 100 * schedule.coupons, 100 * schedule.accrued(0)


def analytics(case, price):
    discount = case.rate.discount(schedule_of(case.bond).times)
    return with_analytics(case, jd.Result(price, "given"), discount)


def test_regular_schedule_between_coupons():
    days, coupons, accrued = flows(coupon_rate=0.0325)
    assert days == [date(y, m, 15) for y in range(2026, 2032) for m in (5, 11)][:-1]
    assert coupons == pytest.approx([1.625] * 11)
    assert accrued == pytest.approx(reference.DATED["accrued"], abs=1e-8)


def test_a_coupon_on_the_valuation_date_is_paid():
    days, _, accrued = flows(valuation_date=date(2026, 5, 15))
    assert (days[0], accrued) == (date(2026, 11, 15), 0)
    days, _, accrued = flows(valuation_date=date(2026, 5, 14))
    assert (days[0], accrued) == (date(2026, 5, 15), pytest.approx(6 * 179 / 360))


def test_without_an_issue_date_every_period_is_regular():
    since_issue = flows(first_coupon_date=date(2024, 11, 15))
    for ours, regular in zip(flows(issue_date=None), since_issue, strict=True):
        assert np.array_equal(ours, regular)


@pytest.mark.parametrize(
    ("day_count", "short", "long"),
    [
        ("30/360", 6 * 104 / 360, 6 * 284 / 360),
        ("Actual/360", 6 * 103 / 360, 6 * 287 / 360),
        ("act/365f", 6 * 103 / 365, 6 * 287 / 365),
        ("ACT/ACT", 3 * 103 / 181, 3 + 3 * 103 / 181),
    ],
)
def test_front_stubs(day_count, short, long):
    keys = {"issue_date": date(2026, 2, 1), "day_count": day_count}
    days, coupons, accrued = flows(**keys)
    assert (days[0], coupons[0]) == (date(2026, 5, 15), pytest.approx(short))
    assert accrued == pytest.approx(short * (39 / 104 if day_count == "30/360" else 37 / 103))
    days, coupons, _ = flows(**keys, first_coupon_date=date(2026, 11, 15))
    assert (days[0], coupons[0]) == (date(2026, 11, 15), pytest.approx(long))


@pytest.mark.parametrize(
    ("last", "day_count", "coupon"),
    [
        (date(2031, 5, 15), "30/360", 1.5),
        (date(2030, 11, 15), "30/360", 4.5),
        (date(2031, 5, 15), "ACT/ACT", 3 * 92 / 184),
        (date(2030, 11, 15), "ACT/ACT", 3 + 3 * 92 / 184),
    ],
)
def test_back_stubs(last, day_count, coupon):
    days, coupons, _ = flows(maturity=date(2031, 8, 15), last_coupon_date=last, day_count=day_count)
    assert (days[0], *days[-2:]) == (date(2026, 5, 15), last, date(2031, 8, 15))
    assert coupons == pytest.approx([3] * (len(days) - 1) + [coupon])


def test_month_ends():
    keys = {"maturity": date(2029, 2, 28), "day_count": "ACT/ACT"}
    assert flows(**keys)[0][-3:-1] == [date(2028, 2, 28), date(2028, 8, 28)]
    days, coupons, accrued = flows(**keys, end_of_month=True)
    assert days[-3:-1] == [date(2028, 2, 29), date(2028, 8, 31)]
    assert coupons == pytest.approx([3] * 6)
    assert accrued == pytest.approx(3 * 10 / 184)


def test_a_calendar_moves_payments_and_by_default_accrual():
    # 15 November 2026 is a Sunday, and 31 May 2031 a Saturday.
    days, coupons, _ = flows(calendar="TARGET")
    assert (days[1], coupons[1]) == (date(2026, 11, 16), pytest.approx(6 * 181 / 360))
    days, coupons, _ = flows(calendar="target", adjust_accrual=False)
    assert (days[1], coupons[1]) == (date(2026, 11, 16), pytest.approx(3))
    keys = {"maturity": date(2031, 5, 31), "calendar": "UnitedStates/GovernmentBond"}
    assert flows(**keys)[0][-1] == date(2031, 6, 2)
    assert flows(**keys, business_day="ModifiedFollowing")[0][-1] == date(2031, 5, 30)


@pytest.mark.parametrize("keys", [{}, {"calendar": "TARGET", "business_day": "preceding"}])
def test_step_ups_with_dates(keys):
    steps = [
        {"start": date(2025, 5, 15), "coupon_rate": 0.04},
        {"start": date(2026, 11, 15), "coupon_rate": 0.08},
    ]
    stepped = flows(step=steps, **keys)
    level = flows(**keys)
    assert 6 * stepped[1] / level[1] == pytest.approx([4, 4] + [8] * 9)
    assert stepped[2] == pytest.approx(level[2] * 4 / 6)


def test_step_ups_in_years():
    case = reference.varied(maturity=2.25, frequency=2, step=[{"start": 1.25, "coupon_rate": 0.1}])
    schedule = schedule_of(case.bond)
    assert schedule.coupons == pytest.approx([0.025] * 3 + [0.05] * 2)
    assert [schedule.accrued(t) for t in (0, 1.25, 1.5)] == pytest.approx([0.0125, 0, 0.025])


def test_accrued_interest_at_any_model_time():
    schedule = schedule_of(dated().bond)
    coupon = schedule.time_of(date(2027, 5, 15))
    assert coupon == 431 / 365
    assert schedule.accrued(coupon) == 0
    assert schedule.accrued(coupon - 1e-8) == pytest.approx(0.03, abs=1e-8)
    assert schedule.accrued(coupon + 2.5 / 365) == pytest.approx(0.06 * 2.5 / 360)
    assert schedule.accrued(schedule.maturity) == 0
    with pytest.raises(jd.InputError, match="2027-05-15 is a date"):
        schedule_of(reference.case("ubs").bond).time_of(date(2027, 5, 15))


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    days=st.integers(6, 4000),
    month_end=st.booleans(),
    frequency=st.sampled_from([1, 2, 3, 4, 6, 12]),
    calendar=st.sampled_from(["TARGET", "UK", "Japan"]),
    rule=st.sampled_from(["following", "modified following", "preceding"]),
    adjust=st.booleans(),
    day_count=st.sampled_from(["30/360", "30/360 US", "30E/360", "ACT/ACT", "ACT/ACT ISDA"]),
)
def test_any_schedule_is_ordered_and_ends_at_the_horizon(
    days, month_end, frequency, calendar, rule, adjust, day_count
):
    maturity = TODAY + timedelta(days)
    case = dated(
        maturity=(maturity + timedelta(31)).replace(day=1) - timedelta(1)
        if month_end
        else maturity,
        end_of_month=month_end,
        frequency=frequency,
        calendar=calendar,
        business_day=rule,
        adjust_accrual=adjust,
        day_count=day_count,
    )
    schedule = schedule_of(case.bond)
    assert schedule.maturity == case.bond.horizon
    assert np.all(np.diff(schedule.times, prepend=0) > 0)
    assert schedule.coupons == pytest.approx(0.06 / frequency, abs=0.06 * 10 / 360)
    assert 0 <= schedule.accrued(0) <= schedule.coupons[0]
    assert analytics(case, 100.0).yield_ is not None


@pytest.mark.parametrize("rate", [-0.02, 0.0, 0.045, 3.0])
def test_the_yield_reprices_the_bond(rate):
    periods = 65 / 180 + np.arange(11)
    price = 3 * np.sum((1 + rate / 2) ** -periods) + 100 * (1 + rate / 2) ** -periods[-1]
    result = analytics(dated(), price)
    assert result.yield_ == pytest.approx(rate, abs=1e-10)
    assert result.clean_price == pytest.approx(price - 6 * 115 / 360)
    in_years = reference.varied(maturity=periods[-1] / 2, frequency=2, coupon_rate=0.06)
    assert analytics(in_years, price).yield_ == pytest.approx(rate, abs=1e-10)


def test_a_zero_coupon_bond_needs_no_frequency_or_day_count():
    case = dated(coupon_rate=0, frequency=None, day_count=None, maturity=TODAY + timedelta(730))
    result = analytics(case, 100 / 1.05**2)
    assert (result.accrued, result.yield_) == (0, pytest.approx(0.05))


def test_the_spread_is_over_the_default_free_curve():
    case = reference.varied(face=1000, r0=0.03, theta=0.03, delta=0)
    price = 50 * np.exp(-0.0425 * np.arange(1, 6)).sum() + 1000 * np.exp(-0.0425 * 5)
    assert analytics(case, price).spread_bp == pytest.approx(125)
    assert with_analytics(case, jd.Result(price, "given"), None).spread_bp is None


@pytest.mark.parametrize(
    ("today", "maturity", "price", "reason"),
    [
        (TODAY, date(2031, 5, 15), 0.0, "the price is 0 per 100 of face"),
        (date(2026, 3, 30), date(2026, 3, 31), 90.0, "the day count has no days left"),
        (date(2026, 3, 30), date(2027, 3, 31), 2.0, "the price is no more than a coupon"),
        (TODAY, date(2026, 3, 11), 0.1, rf"it is above 1e\+300.* {36000 * np.log(1030):.0f}%"),
    ],
)
def test_a_figure_that_does_not_exist_is_none_with_a_reason(today, maturity, price, reason):
    with pytest.warns(UserWarning, match="there is no") as caught:
        result = analytics(dated(valuation_date=today, maturity=maturity), price)
    assert re.match(f"there is no yield: {reason}", str(caught[0].message))
    assert (result.yield_, result.spread_bp is None) == (None, price == 0)
    assert len(caught) == 1 + (price == 0)


@pytest.mark.parametrize("price", [1e-200, 1e-6, 1e6])
def test_a_zero_coupon_bond_has_a_yield_at_any_price(price):
    case = reference.varied(coupon_rate=0, maturity=30, frequency=12, r0=0, theta=0, delta=0)
    result = analytics(case, price)
    assert result.yield_ == pytest.approx(12 * ((100 / price) ** (1 / 360) - 1))
    assert result.spread_bp == pytest.approx(1e4 * np.log(100 / price) / 30)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"maturity": TODAY}, "maturity = 2026-03-10: it must be after valuation_date"),
        ({"maturity": date(2190, 1, 1)}, "at most 100 years"),
        ({"maturity": 5}, "valuation_date = 2026-03-10: it needs a maturity that is a date"),
        ({"issue_date": date(2027, 1, 1)}, "issue_date = 2027-01-01: it must be on or before"),
        ({"issue_date": date(1800, 1, 1)}, "issue_date = 1800-01-01: its year"),
        ({"valuation_date": 86400}, "valuation_date = 86400"),
        ({"valuation_date": None}, "valuation_date is missing"),
        ({"day_count": None}, "day_count is missing"),
        ({"frequency": None}, "frequency is missing"),
        ({"frequency": 5}, "frequency = 5: with dates"),
        ({"day_count": "31/360"}, "day_count = '31/360': it must be one of 30/360"),
        ({"calendar": "Targit"}, "did you mean TARGET"),
        ({"business_day": "preceding"}, "it needs a calendar"),
        ({"first_coupon_date": date(2024, 12, 1)}, "2024-11-15 or 2025-05-15"),
        ({"last_coupon_date": date(2031, 5, 15)}, "must be before maturity"),
        ({"step": [{"start": date(2027, 6, 1), "coupon_rate": 0.1}]}, "2027-05-15 or 2027-11-15"),
        ({"step": [{"start": date(2031, 5, 15), "coupon_rate": 0.1}]}, "at 2030-11-15"),
        ({"step": [{"start": 2, "coupon_rate": 0.1}]}, "must be a date"),
    ],
)
def test_bad_terms_are_named(values, message):
    with pytest.raises(jd.InputError, match=message):
        dated(**values)


def test_a_bond_in_years_loads_neither_quantlib_nor_scipy(python):
    script = (
        "import sys, jdcev_fem as jd; from jdcev_fem.pricing.analytics import with_analytics; "
        "with_analytics(jd.load_case('ubs'), jd.Result(100.0, ''), None); "
        "print({'QuantLib', 'scipy'} & set(sys.modules))"
    )
    assert python("-c", script).out == "set()\n"
