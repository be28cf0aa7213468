"""Settlement, ex-coupon periods, equal coupons, street yields and presets, against QuantLib."""

import math
import random
from datetime import date, timedelta

import pytest
import QuantLib as ql
import reference
from convention_reference import MARKETS, add_months

import jdcev_fem as jd
from jdcev_fem.contracts.schedule import schedule_of

BONDS = 300
COUNTERS = {
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISMA),
    "ACT/360": ql.Actual360(),
    "ACT/365": ql.Actual365Fixed(),
    "ACT/365 Canadian": ql.Actual365Fixed(ql.Actual365Fixed.Canadian),
}


def flat_case(rate, **keys):
    """A default-free bond under a constant rate."""
    curve = {"r0": rate, "theta": rate, "kappa": 0, "delta": 0}
    return jd.Case.parse({"bond": {"face": 100, **keys}, "rate": curve})


def random_keys(seed):
    """A [bond] table. Half of the trades settle in the fortnight before a coupon."""
    draw = random.Random(seed)
    frequency, calendar = draw.choice([1, 2, 2, 4]), draw.choice(list(MARKETS))
    maturity = date(draw.randint(2028, 2040), draw.randint(1, 12), draw.randint(1, 28))
    coupon = add_months(maturity, -12 // frequency * draw.choice([0, 0, 1, 2, 5, 11]))
    today = coupon - timedelta(
        draw.choice([draw.randint(0, 16), draw.randint(0, 360 // frequency)])
    )
    today = ql.Date.from_date(min(today, maturity - timedelta(11)))
    return {
        "valuation_date": MARKETS[calendar].adjust(today, ql.Preceding).to_date(),
        "issue_date": add_months(coupon, -36),
        "maturity": maturity,
        "frequency": frequency,
        "coupon_rate": draw.choice([0.01, 0.0425, 0.09]),
        "day_count": draw.choice(list(COUNTERS)),
        "calendar": calendar,
        "adjust_accrual": False,
        "end_of_month": False,
        "settlement_days": draw.randint(0, 3),
        "equal_coupons": draw.random() < 0.3,
        "redemption": draw.choice([100, 100, 92.5, 112]),
        draw.choice(["ex_coupon_days", "ex_coupon_business_days"]): draw.choice([0, 1, 6, 10]),
    }


def quantlib_bond(keys, day_count, roll=ql.Following):
    calendar, ends = MARKETS[keys["calendar"]], (keys["issue_date"], keys["maturity"])
    dates = ql.MakeSchedule(
        *map(ql.Date.from_date, ends),
        ql.Period(keys["frequency"]),
        calendar=calendar,
        convention=ql.Unadjusted,
    )
    days = keys.get("ex_coupon_days") or keys.get("ex_coupon_business_days")
    return ql.FixedRateBond(
        *(keys["settlement_days"], 100, dates, [keys["coupon_rate"]], COUNTERS[day_count]),
        *(roll, keys["redemption"], ql.Date(), calendar),
        ql.Period(days, ql.Days) if days else ql.Period(),
        ql.NullCalendar() if "ex_coupon_days" in keys else calendar,
    )


def misses(seed):
    """How far each figure of one random bond is from QuantLib's."""
    keys = random_keys(seed)
    name, frequency = keys["day_count"], keys["frequency"]
    ours = jd.price(flat_case(0.04, **keys, market_price=97.0), "closed-form")
    ql.Settings.instance().evaluationDate = today = ql.Date.from_date(keys["valuation_date"])
    curve = ql.FlatForward(today, 0.04, ql.Actual365Fixed())
    # Under ACT/ACT every regular coupon is rate / frequency.
    is_equal = keys["equal_coupons"] or name == "ACT/365 Canadian"
    accruing, paying = (
        quantlib_bond(keys, name),
        quantlib_bond(keys, "ACT/ACT" if is_equal else name),
    )
    paying.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(curve)))
    settlement = paying.settlementDate()
    errors = {"price": ours.price - paying.dirtyPrice(), "spread": ours.spread_bp}

    # QuantLib's Canadian counter changes its formula a day early.
    days = ql.BondFunctions.accruedDays(accruing, settlement)
    if name != "ACT/365 Canadian" or (frequency > 1 and days != 365 // frequency):
        errors["accrued"] = ours.accrued - accruing.accruedAmount()
    spread = ql.QuoteHandle(ql.SimpleQuote(ours.oas_bp / 1e4))
    shifted = ql.ZeroSpreadedTermStructure(ql.YieldTermStructureHandle(curve), spread)
    paying.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(shifted)))
    errors["oas"] = paying.dirtyPrice() - ours.accrued - 97

    if not is_equal:
        rule = COUNTERS[name], ql.Compounded, frequency
        errors["yield"] = paying.dirtyPrice(ours.yield_, *rule) - ours.price
        errors["worst"] = paying.cleanPrice(ours.yield_to_worst, *rule) - 97
    street = quantlib_bond(keys, "ACT/ACT" if is_equal else name, ql.Unadjusted)
    left = [flow for flow in street.cashflows() if flow.date() > settlement]
    if ours.accrued * street.accruedAmount() >= 0 and not (is_equal and "30" in name[:2]):
        counter = COUNTERS["ACT/ACT" if is_equal and len(left) > 2 else name.split()[0]]
        rule = counter, ql.Compounded if len(left) > 2 else ql.Simple, frequency
        errors["street"] = street.dirtyPrice(ours.street_yield, *rule) - ours.price
    return errors


def test_random_bonds_agree_with_quantlibs():
    with ql.SavedSettings():
        found = [misses(seed) for seed in range(BONDS)]
    wrong = {
        (seed, k): x for seed, one in enumerate(found) for k, x in one.items() if abs(x) > 1e-8
    }
    assert not wrong
    assert min(sum(key in one for one in found) for key in ("yield", "street")) > BONDS / 3


GILT = {"valuation_date": date(2026, 6, 2), "maturity": date(2032, 6, 7), "coupon_rate": 0.0425}


def test_a_gilt_ex_dividend():
    keys = {"frequency": 2, "day_count": "ACT/ACT", "ex_coupon_business_days": 6}
    result = jd.price(flat_case(0.04, **GILT, **keys))
    assert (result.price, result.accrued) == pytest.approx((101.032, -0.058), abs=5e-4)
    times = [(5 / 182 + k) for k in range(1, 13)]
    factors = [(1 + result.yield_ / 2) ** -t for t in times]
    assert 2.125 * sum(factors) + 100 * factors[-1] == pytest.approx(result.price, abs=1e-8)


def test_equal_coupons_at_the_end_of_february():
    keys = {"valuation_date": date(2026, 3, 10), "maturity": date(2031, 8, 31), "frequency": 2}
    keys |= {"end_of_month": True, "day_count": "30/360 US", "coupon_rate": 0.06}
    unequal, equal = (
        jd.price(flat_case(0, **keys, equal_coupons=flag), "closed-form") for flag in (False, True)
    )
    assert (unequal.legs.coupons, equal.legs.coupons) == pytest.approx((32.85, 33), abs=1e-9)
    assert equal.accrued == unequal.accrued == pytest.approx(6 * 10 / 360)
    factors = [(1 + equal.street_yield / 2) ** -(170 / 180 + k) for k in range(11)]
    assert 3 * sum(factors) + 100 * factors[-1] == pytest.approx(equal.price)
    stub = flat_case(0, **keys, equal_coupons=True, issue_date=date(2026, 3, 1))
    assert schedule_of(stub.bond).coupons == pytest.approx([0.06 * 180 / 360] + [0.03] * 10)
    stub = stub.replace({"bond.issue_date": date(2026, 3, 7)})
    assert schedule_of(stub.bond).coupons[0] == pytest.approx(0.06 * 174 / 360)


@pytest.mark.parametrize(("day", "accrued"), [(25, 6 * 182 / 365), (26, 2.9836), (27, 0)])
def test_canadian_interest_never_passes_the_coupon(day, accrued):
    keys = {"valuation_date": date(2026, 1, day), "maturity": date(2031, 1, 27), "frequency": 2}
    case = flat_case(0.04, **keys, day_count="ACT/365 Canadian", coupon_rate=0.06)
    assert 100 * schedule_of(case.bond).accrued(0) == pytest.approx(accrued, abs=5e-5)
    assert set(schedule_of(case.bond).coupons) == {0.03}


def test_the_street_yield_of_a_bond_that_matures_on_a_saturday(jdcev, tmp_path):
    keys = {"valuation_date": date(2027, 3, 10), "maturity": date(2027, 5, 15), "frequency": 2}
    keys |= {"calendar": "UnitedStates/GovernmentBond", "adjust_accrual": False}
    jd.save_case(flat_case(0.05, **keys, day_count="30/360", coupon_rate=0.05), tmp_path / "a.toml")
    printed = jdcev("price", tmp_path / "a.toml", "--json").json
    assert (printed["yield"], printed["street_yield"]) == pytest.approx(
        (0.05068, 0.05183), abs=5e-6
    )
    assert "Street yield 5.18" in " ".join(jdcev("price", tmp_path / "a.toml").out.split())


def test_a_market_gives_the_keys_that_are_left_out(tmp_path, recwarn):
    gilt = flat_case(0.04, **GILT, market="uk gilt")
    assert jd.price(gilt, "closed-form").accrued == pytest.approx(-2.125 * 4 / 182)
    assert not recwarn.list
    assert gilt.replace({"bond.settlement_days": 0}).bond.settlement_days == 0
    assert gilt.replace({"bond.ex_coupon_days": 2}).bond.ex_coupon_business_days == 0
    assert gilt.replace({"bond.market": "Eurobond"}) == flat_case(0.04, **GILT, market="Eurobond")
    jd.save_case(gilt, tmp_path / "gilt.toml")
    assert "day_count" not in (tmp_path / "gilt.toml").read_text()
    assert jd.load_case(tmp_path / "gilt.toml") == gilt
    # A Treasury from a month's end, traded on the eve of Veterans Day.
    keys = {
        "valuation_date": date(2026, 11, 10),
        "maturity": date(2031, 6, 30),
        "coupon_rate": 0.04,
    }
    treasury = jd.price(flat_case(0.04, **keys, market="US Treasury"), "closed-form")
    assert treasury.accrued == pytest.approx(2 * 135 / 184)


@pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")
@pytest.mark.parametrize(
    ("method", "settings", "tol"),
    [
        ("adaptive", {}, 1e-4),
        ("closed-form", {}, 1e-9),
        ("asymptotic", {}, 1e-6),
        ("monte-carlo", {"paths": 1000}, 1e-4),
        ("paper", {"mesh": 8, "steps_per_year": 24}, 2e-3),
    ],
)
def test_every_method_honours_the_conventions(method, settings, tol):
    keys = GILT | {"maturity": date(2027, 6, 7), "market": "UK gilt", "redemption": 108}
    stock = {"s0": 1, "a1": 0, "a2": 0.2, "b1": 0, "b2": 0.02, "c": 0, "beta": 0, "rho": 0}
    case = flat_case(0.04, **keys, recovery=0.4).replace({"stock": stock})
    result = jd.price(case, method, **settings)
    growth, (first, last) = math.exp(0.04 / 365), (math.exp(-0.06 * n / 365) for n in (188, 370))
    legs = [2.125 * (first + last), 108 * last, 40 * (1 - last) / 3]
    assert result.price == pytest.approx(growth * sum(legs), abs=tol)
    assert result.legs.principal == pytest.approx(growth * legs[1], abs=tol)
    assert result.legs.coupons == pytest.approx(growth * legs[0], abs=tol)
    if result.solution:
        assert result.solution(1, 0.04) == pytest.approx(result.price, abs=1e-4)


def test_the_derivatives_are_those_of_the_price_at_settlement():
    case = reference.dated_case().replace({"bond.settlement_days": 20, "stock.beta": 0})
    result, r0, h = jd.price(case, tol=1e-6), case.rate.r0, 1e-3
    low, mid, high = (
        jd.price(case.replace({"rate.r0": r0 + k * h}), "closed-form").price for k in (-1, 0, 1)
    )
    assert result.dV_dr == pytest.approx((high - low) / (2 * h), abs=2e-3)
    assert result.d2V_dr2 == pytest.approx((high - 2 * mid + low) / h**2, abs=0.05)
    assert result.duration == pytest.approx(-result.dV_dr / result.price)
    moved = jd.price(case.replace({"rate.r0": result.surface.r[8]}), "closed-form")
    assert result.surface.values[20, 8] == pytest.approx(moved.price, abs=1e-4)


@pytest.mark.parametrize(
    ("redemption", "rights", "repaid"),
    [
        (110, {"put": [{"at": 2, "price": 105}]}, 110),
        (110, {"put": [{"at": 2, "price": 112}]}, 112),
        (110, {"call": [{"at": 2, "price": 104, "notice": "30D"}]}, 104),
        (95, {"call": [{"start": 1.9, "end": 2, "price": 97}]}, 95),
    ],
)
def test_a_right_at_maturity_replaces_the_redemption(redemption, rights, repaid):
    case = flat_case(
        0.05, maturity=2, coupon_rate=0.05, frequency=1, redemption=redemption, **rights
    )
    result = jd.price(case)
    expected = 5 * math.exp(-0.05) + (5 + repaid) * math.exp(-0.1)
    assert result.price == pytest.approx(expected, abs=result.error_estimate)


def test_a_convertible_gives_up_its_premium_for_shares():
    keys = {
        "maturity": 2,
        "coupon_rate": 0,
        "redemption": 120,
        "conversion_ratio": 1,
        "recovery": 0,
    }
    stock = {"s0": 100, "a1": 0, "a2": 0.3, "b1": 0, "b2": 0, "c": 0, "beta": 0, "rho": 0}
    bond = flat_case(0.05, **keys | {"conversion_ratio": 0})
    result = jd.price(bond.replace({"stock": stock, "bond.conversion_ratio": 1}))
    call = ql.blackFormula(ql.Option.Call, 120, 100 * math.exp(0.1), 0.3 * 2**0.5, math.exp(-0.1))
    assert result.price == pytest.approx(120 * math.exp(-0.1) + call, abs=result.error_estimate)


def test_no_right_is_used_before_settlement():
    window = {"start": date(2025, 1, 1), "end": GILT["maturity"], "price": 100}
    lapsed = {"at": date(2026, 6, 3), "price": 50}
    case = flat_case(0.001, **GILT, market="UK gilt", settlement_days=2, call=[window, lapsed])
    result = jd.price(case)
    assert result.clean_price == pytest.approx(100, abs=result.error_estimate)


@pytest.mark.parametrize(("notice", "years"), [("30D", 30 / 365), ("3 months", 0.25), ("0.5", 0.5)])
def test_a_notice_may_be_a_tenor(notice, years):
    case = reference.varied(call=[{"at": 2, "price": 100, "notice": notice}])
    assert case.bond.call[0].notice == pytest.approx(years)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"market": "Mars"}, "bond.market = 'Mars': it must be one of US Treasury, US corporate"),
        ({"settlement_days": -1}, "bond.settlement_days = -1: it must be a whole number from 0"),
        ({"settlement_days": 3, "maturity": date(2026, 3, 12)}, "would settle on 2026-03-13"),
        ({"ex_coupon_days": 7, "ex_coupon_business_days": 6}, "keep one of them"),
        ({"redemption": 0}, "bond.redemption = 0: it must be a number above 0"),
        ({"put": [{"at": 2, "price": 99, "notice": "soon"}]}, 'notice.*tenor such as "30D"'),
        ({"settlement_days": 2, "issue_date": date(2026, 3, 13)}, "before settlement = 2026-03-12"),
    ],
)
def test_bad_conventions_are_named(values, message):
    with pytest.raises(jd.InputError, match=message):
        reference.dated_case().replace({f"bond.{key}": x for key, x in values.items()})


def test_a_market_needs_dates():
    with pytest.raises(jd.InputError, match=r"bond\.market = Eurobond: it needs a maturity that"):
        reference.varied(market="Eurobond")


def test_a_btp_that_matures_on_30_april_pays_on_30_october():
    """Borsa Italiana showed 0.15301 accrued for the 4% of April 2035, traded on 10 May 2024."""
    keys = {"valuation_date": date(2024, 5, 10), "maturity": date(2035, 4, 30), "coupon_rate": 0.04}
    btp = flat_case(0.04, **keys, market="BTP")
    assert 100 * schedule_of(btp.bond).accrued(4 / 365) == pytest.approx(0.15301, abs=5e-6)


@pytest.mark.parametrize(
    ("market", "first", "day"),
    [
        *((market, None, 29) for market in ("US Treasury", "US corporate")),
        *((market, None, 28) for market in ("gilt", "Eurobond", "Bund", "OAT", "BTP", "Canada")),
        ("BTP", date(2026, 8, 31), 29),
        ("US corporate", date(2026, 8, 28), 28),
    ],
)
def test_month_ends_follow_the_market_unless_the_first_coupon_shows_otherwise(market, first, day):
    keys = {"valuation_date": date(2026, 3, 10), "maturity": date(2031, 2, 28), "coupon_rate": 0.04}
    keys |= {"issue_date": date(2026, 3, 2), "first_coupon_date": first}
    assert date(2028, 2, day) in flat_case(0.04, **keys, market=market).bond.dates.due_dates()
