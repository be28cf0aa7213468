"""The option-adjusted spread and the yield to worst of a quote."""

import math
from datetime import date

import numpy as np
import pytest
import QuantLib as ql
import reference
from scipy.optimize import brentq

import jdcev_fem as jd
from jdcev_fem.pricing.analytics import with_analytics

CALLS = [{"at": year, "price": 100} for year in (2, 3, 4)]


def tree_price(spread):
    """`reference.varied()` with the `CALLS`, on QuantLib's Hull–White tree at r + spread."""
    today, count, model = (
        ql.Date(1, 1, 2030),
        ql.Actual365Fixed(),
        ql.Vasicek(0.03, 0.2, 0.04, 0.012),
    )
    days = [today + 5 * k for k in range(380)]
    times = [count.yearFraction(today, day) for day in days]
    factors = [model.discountBond(0, t, 0.03) * math.exp(-spread * t) for t in times]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(days, factors, count))
    calls = ql.CallabilitySchedule()
    for call in CALLS:
        price = ql.BondPrice(100, ql.BondPrice.Clean)
        calls.append(ql.Callability(price, ql.Callability.Call, today + 365 * call["at"]))
    dates = ql.Schedule([today + 365 * k for k in range(6)])
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        bond = ql.CallableFixedRateBond(
            0, 100, dates, [0.05], count, ql.Unadjusted, 100, today, calls
        )
        bond.setPricingEngine(
            ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.2, 0.012), 600)
        )
        return bond.cleanPrice()


def test_the_spread_of_a_callable_bond_is_that_of_quantlibs_tree(jdcev, tmp_path):
    case = reference.varied(call=CALLS, market_price=tree_price(0.015), c=0, a2=0)
    jd.save_case(case, tmp_path / "case.toml")
    printed = jdcev("price", tmp_path / "case.toml", "--json").json
    assert printed["oas_bp"] == pytest.approx(150, abs=0.1)
    assert printed["other_errors"]["oas_bp"] < 0.1
    text = " ".join(jdcev("price", tmp_path / "case.toml").out.split())
    assert "OAS 150.0" in text
    assert f"Yield to worst {100 * printed['yield_to_worst']:.4f} %" in text


@pytest.mark.parametrize("spread", [-0.01, 0.4])
def test_the_spread_is_a_shift_of_the_rate_also_with_a_put_and_a_later_settlement(spread):
    rights = {"bond.put": [{"at": date(2029, 5, 15), "price": 99}], "bond.settlement_days": 10}
    case = reference.dated_case().replace(rights | {"stock": None})
    moved = {"rate.r0": case.rate.r0 + spread, "rate.theta": case.rate.theta + spread}
    with pytest.warns(UserWarning, match="means 4") if spread > 0.25 else np.errstate():
        quote = jd.price(case.replace(moved), tol=1e-4).clean_price
    result = jd.price(case.replace({"bond.market_price": quote}))
    assert result.oas_bp == pytest.approx(1e4 * spread, abs=result.other_errors["oas_bp"] + 0.01)


def test_the_spread_is_over_the_users_rate_and_leaves_out_the_other_terms():
    def terms(t, S, r):
        return jd.Term(drift=[0, 0.2 * 0.01], reaction=0.03)

    case = reference.varied(call=CALLS).replace({"stock": None})
    quote = jd.price(case.replace({"rate.r0": 0.035, "rate.theta": 0.055}), tol=1e-4).price
    result = jd.price(case.replace({"bond.market_price": quote}), terms=[terms])
    assert result.oas_bp == pytest.approx(50, abs=0.1)


def test_a_quote_above_a_call_that_can_be_used_at_once_has_no_spread():
    case = reference.varied(call=[{"at": 0, "price": 100}], market_price=101).replace(
        {"stock": None}
    )
    with pytest.warns(UserWarning, match="no option-adjusted spread: the quote is above"):
        assert jd.price(case).oas_bp is None


def test_the_spread_leaves_out_conversion_and_soft_calls():
    hard = reference.varied(delta=0, call=CALLS[1:], market_price=101)
    soft = [{"at": 1, "price": 100, "trigger": 1.3}, *CALLS[1:]]
    shares = {"bond.conversion_ratio": 80, "bond.conversion_start": 0.5, "bond.call": soft}
    assert jd.price(hard.replace(shares)).oas_bp == jd.price(hard).oas_bp


def test_without_rights_the_spread_is_the_z_spread_of_the_quote():
    plain = jd.price(reference.dated_case())
    quoted = jd.price(reference.dated_case().replace({"bond.market_price": plain.clean_price}))
    assert (plain.oas_bp, plain.yield_to_worst) == (None, plain.yield_)
    assert quoted.oas_bp == pytest.approx(plain.spread_bp)
    assert quoted.yield_to_worst == pytest.approx(plain.yield_)


def yield_to(days, price, quote):
    """Of a 3.25% bond under 30/360, 115 days into a period, that is redeemed `days` from now."""
    paid = np.arange(65, days + 1, 180)
    accrued = 3.25 * ((days + 115) % 180) / 360

    def gap(y):
        factor = (1 + y / 2) ** (-1 / 180)
        return 1.625 * np.sum(factor**paid) + (price + accrued) * factor**days - dirty

    dirty = quote + 3.25 * 115 / 360
    return brentq(gap, -1.9, 5, xtol=1e-13)


WINDOW = {"start": date(2027, 8, 20), "end": date(2031, 5, 15), "price": 100}
FALLING = [{"at": date(2027, 5, 15), "price": 104}, {"at": date(2029, 5, 15), "price": 100}]


@pytest.mark.parametrize(
    ("calls", "quote", "days", "price"),
    [
        (FALLING, 95, 1865, 100),
        (FALLING, 103, 1145, 100),
        (FALLING, 110, 425, 104),
        ([WINDOW], 104, 520, 100),
        ([WINDOW | {"start": date(2025, 1, 1), "notice": "30D"}], 100.5, 29, 100),
    ],
)
def test_the_yield_to_worst(calls, quote, days, price):
    case = reference.dated_case().replace({"bond.call": calls, "bond.market_price": quote})
    result = with_analytics(case, jd.Result(100.0, "given"), None)
    assert result.yield_to_worst == pytest.approx(yield_to(days, price, quote), abs=1e-10)


def test_without_a_quote_the_yield_to_worst_is_at_the_models_price():
    case = reference.dated_case().replace({"bond.call": FALLING, "stock": None})
    result = jd.price(case)
    assert result.yield_to_worst == pytest.approx(yield_to(1145, 100, result.clean_price))


def street_yield_by_quantlib(case, redeemed, price):
    """Of the case's US corporate bond at its quote, if it ended on that day, with no holidays."""
    bond, count = case.bond, ql.Thirty360(ql.Thirty360.USA)
    regular = ql.MakeSchedule(
        *map(ql.Date.from_date, (bond.issue_date, bond.maturity)), ql.Period(ql.Semiannual)
    )
    end = ql.Date.from_date(redeemed)
    days = ql.Schedule([*(day for day in regular if day < end), end])
    ended = ql.FixedRateBond(0, 100, days, [bond.coupon_rate], count, ql.Unadjusted, price)
    quote, settlement = ql.BondPrice(bond.market_price, ql.BondPrice.Clean), ql.Date(17, 3, 2026)
    return ended.bondYield(quote, count, ql.Compounded, ql.Semiannual, settlement, 1e-13)


@pytest.mark.parametrize(
    ("call", "quote", "redeemed"),
    [
        ({"at": date(2026, 8, 15), "price": 100}, 101, date(2026, 8, 15)),
        ({"at": date(2026, 5, 2), "price": 100}, 100.5, date(2026, 5, 2)),
        ({"at": date(2027, 10, 10), "price": 101}, 106, date(2027, 10, 10)),
        ({"start": date(2027, 8, 15), "end": date(2030, 8, 15), "price": 100}, 104, None),
        ({"at": date(2026, 8, 15), "price": 100}, 95, date(2030, 8, 15)),
    ],
    ids=["a Saturday's coupon", "in this period", "in a later one", "a window", "maturity"],
)
def test_the_street_yield_to_worst_ignores_weekends(call, quote, redeemed):
    bond = {"face": 100, "coupon_rate": 0.08, "market": "US corporate", "market_price": quote}
    bond |= {"issue_date": date(2022, 8, 15), "valuation_date": date(2026, 3, 16)}
    bond |= {"maturity": date(2030, 8, 15), "call": [call]}
    case = jd.Case.parse({"bond": bond, "rate": reference.varied().rate})
    result = with_analytics(case, jd.Result(100.0, "given"), None)
    expected = street_yield_by_quantlib(case, redeemed or call["start"], call["price"])
    assert result.street_yield_to_worst == pytest.approx(expected, abs=1e-10)
    assert abs(result.yield_to_worst - expected) > 1e-6
    if quote == 101 and redeemed.month == 8:
        assert "Street yield to worst 5.487" in " ".join(str(jd.price(case)).split())


def test_the_report_says_that_a_convertibles_spread_ignores_conversion():
    plain = reference.varied(delta=0, market_price=120)
    assert "--imply" not in str(jd.price(plain))
    text = str(jd.price(plain.replace({"bond.conversion_ratio": 110})))
    assert "The OAS ignores the conversion right" in text
    assert "--imply stock.a2" in text
