"""Every method prices dated bonds and fitted cases, and flat ones agree with QuantLib's engines."""

import math

import pytest
import QuantLib as ql
import reference

import jdcev_fem as jd

RATE, INTENSITY = 0.03, 0.05
TODAY = ql.Date(10, 3, 2026)

FITTED = {
    "rate.shift_times": [0.7, 2, 4.1],
    "rate.shift_values": [0.002, 0.006, 0.001],
    "stock.b_times": [0.6, 2.3, 4],
    "stock.b_values": [0.002, 0.012, 0.005],
}

# Trapezoids between coupon dates, the expansion's truncation and sampling set the wider bounds.
METHODS = [
    ("adaptive", {"tol": 1e-6}, 1e-6),
    ("paper", {"mesh": 16, "steps_per_year": 36}, 2e-2),
    ("asymptotic", {"order": 4}, 1e-3),
    ("monte-carlo", {"paths": 4000, "seed": 1}, 2e-2),
]


@pytest.mark.parametrize(("method", "settings", "error"), METHODS)
def test_every_method_prices_the_dated_bond(method, settings, error):
    result = jd.price(reference.dated_case(), method, **settings)
    assert result.price == pytest.approx(reference.DATED["price"], abs=error)
    assert result.clean_price == pytest.approx(reference.DATED["clean_price"], abs=error)


def test_a_fitted_case_meets_its_closed_form():
    case = reference.varied("jpm", delta=0).replace(FITTED)
    expected = reference.closed_form_price(case)
    assert expected < reference.PRICES["jpm"] - 1
    assert jd.price(case, tol=1e-6).price == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("method", "settings", "error"), METHODS[1:])
def test_every_method_prices_a_fitted_case(method, settings, error):
    case = reference.varied("jpm", frequency=4).replace(FITTED)
    expected = jd.price(case).price
    assert jd.price(case, method, **settings).price == pytest.approx(expected, abs=error)


@pytest.fixture
def flat():
    """A flat case, and QuantLib's default and discount curves for it."""
    changes = {"stock.b1": 0, "stock.b2": INTENSITY, "stock.c": 0, "stock.beta": 0}
    rate = {"r0": RATE, "kappa": 0, "theta": RATE, "delta": 0}
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = TODAY
        hazard = ql.FlatHazardRate(TODAY, ql.makeQuoteHandle(INTENSITY), ql.Actual365Fixed())
        yield (
            reference.dated_case().replace({**changes, "rate": rate}),
            ql.DefaultProbabilityTermStructureHandle(hazard),
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, ql.Actual365Fixed())),
        )


def test_quantlibs_risky_bond_engine(flat):
    case, default, discount = flat
    schedule = ql.MakeSchedule(ql.Date(15, 5, 2024), ql.Date(15, 5, 2031), ql.Period("6M"))
    count = ql.Thirty360(ql.Thirty360.BondBasis)
    bond = ql.FixedRateBond(0, 100, schedule, [0.0325], count, ql.Unadjusted)
    bond.setPricingEngine(ql.RiskyBondEngine(default, 0.4, discount))
    result = jd.price(case, tol=1e-6)
    # The engine pays recovery mid-period, rounded to a day: an error of up to a day's interest.
    assert result.price == pytest.approx(bond.NPV(), abs=result.legs.recovery * RATE / 365)
    decay = RATE + INTENSITY
    recovery = 40 * INTENSITY / decay * -math.expm1(-decay * case.bond.horizon)
    assert result.legs.recovery == pytest.approx(recovery, abs=1e-6)


@pytest.mark.parametrize("years", [1, 5, 10])
def test_quantlibs_cds_engine(flat, years):
    case, default, discount = flat
    days = [TODAY + round(365 * quarter / 4) for quarter in range(4 * years + 1)]
    swap = ql.CreditDefaultSwap(
        ql.Protection.Buyer,
        *(1.0, 0.01, ql.Schedule(days), ql.Unadjusted, ql.Actual365Fixed(), True, True, TODAY),
        *(ql.FaceValueClaim(), ql.Actual365Fixed(), False),
    )
    swap.setPricingEngine(ql.MidPointCdsEngine(default, 0.4, discount))
    # Defaults at mid-period, rounded to a day, move the accrued premium by under a day's worth.
    expected = pytest.approx(1e4 * swap.fairSpread(), rel=(RATE + INTENSITY) / 365)
    assert jd.curve(case, [years]).cds_spread_bp[0] == expected
