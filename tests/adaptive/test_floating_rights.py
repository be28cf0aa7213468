"""Floating coupons with calls, puts, conversion and terms in V."""

from datetime import date

import numpy as np
import pytest
import reference
from baselines import floater_quadrature

import jdcev_fem as jd
from jdcev_fem.contracts.schedule import schedule_of

CONSTANT_INTENSITY = {"b2": 0.01, "c": 0, "beta": 0, "recovery": 0, "delta": 0.015}


def floater(floating, **keys):
    return reference.varied(floating=floating, **{"frequency": 2, "maturity": 2} | keys)


def at_par(**when):
    return [{"price": 100, **when}]


@pytest.mark.parametrize(
    ("floating", "rights"),
    [
        ({"floor": 0.03}, {"call": at_par(at=1, notice=1 / 12) + at_par(at=1.5)}),
        ({}, {"call": at_par(at=1.25)}),
        ({"start": 1, "floor": 0.02}, {"call": at_par(start=0.5, end=2), "put": at_par(at=1.25)}),
        ({"start": 1}, {"call": at_par(start=0.75, end=1.75, notice=1 / 12)}),
    ],
    ids=["on coupon dates", "inside a period", "window", "notice across a fixing"],
)
def test_calls_and_puts_against_quadrature(floating, rights):
    case = floater({"margin": 0.01} | floating, **CONSTANT_INTENSITY, **rights)
    expected, doubt = floater_quadrature.price(case, 6, 121)
    result = jd.price(case, tol=1e-3)
    assert doubt < 2e-3 < abs(result.rights_value) / 10
    assert result.price == pytest.approx(expected, abs=result.error_estimate + doubt)
    assert all(each.action.shape == (len(each.S), len(each.r)) for each in result.regions)


def with_steps(case):
    """The fixed bond that pays a floater's coupons, if the rate is known."""
    starts = np.arange(4) / 2
    rates = 2 * (case.rate.discount(starts) / case.rate.discount(starts + 0.5) - 1) - 0.01
    steps = [{"start": t, "coupon_rate": x} for t, x in zip(starts, rates, strict=True)]
    return case.replace({"bond.floating": None, "bond.step": steps})


@pytest.mark.parametrize("delta", [0, 1e-5])
def test_a_callable_convertible_under_a_known_rate_is_a_step_up_bond(delta):
    rights = {"conversion_ratio": 90, "call": [{"start": 0.75, "end": 2, "price": 103}]}
    case = floater({"margin": -0.01}, delta=delta, rho=0, theta=0.15, **rights)
    result, fixed = jd.price(case, tol=0.02), jd.price(with_steps(case), tol=2e-3)
    error = result.error_estimate + fixed.error_estimate
    assert result.price == pytest.approx(fixed.price, abs=error)


def test_a_notice_runs_through_later_fixings():
    put = at_par(start=1.1, end=1.9, notice=0.8)
    case = floater({"margin": -0.01}, **CONSTANT_INTENSITY | {"delta": 0}, theta=0.15, put=put)
    floating, fixed = (jd.price(bond, tol=5e-7).price for bond in (case, with_steps(case)))
    assert floating == pytest.approx(fixed, abs=1e-6)
    # The fixed bond's notices are interpolated, and its estimate must cover that.
    quick = jd.price(with_steps(case), tol=1e-4)
    assert abs(quick.price - floating) <= quick.error_estimate


def test_a_term_in_V_that_is_a_reaction():
    case = floater({"margin": 0.01, "floor": 0.03}, **CONSTANT_INTENSITY)
    result = jd.price(case, terms=[lambda t, S, r, V: jd.Term(source=-0.02 * V)], tol=1e-3)
    expected = jd.price(case, terms=[lambda t, S, r: jd.Term(reaction=0.02)]).price
    assert result.price == pytest.approx(expected, abs=result.error_estimate + 1e-4)


@pytest.mark.filterwarnings("ignore:bond.floating.margin")
def test_a_call_on_a_holiday_pays_floating_interest_to_its_own_day():
    # A floater with a margin of 50% is called for certain, on Saturday 2027-03-13. The call pays
    # on the Monday, with the interest of 57 of the period's 181 days.
    bond = {"face": 100, "valuation_date": date(2026, 7, 15), "maturity": date(2028, 7, 15)}
    bond |= {"frequency": 2, "day_count": "ACT/360", "calendar": "TARGET", "adjust_accrual": False}
    bond |= {"floating": {"margin": 0.5}, "call": at_par(at=date(2027, 3, 13))}
    case = jd.Case.parse(
        {"bond": bond, "rate": {"r0": 0.2, "kappa": 0.1, "theta": 0.2, "delta": 0}}
    )
    first, second = schedule_of(case.bond).times[:2]
    coupons = np.expm1(0.2 * np.diff([0, first, second])) + 0.5 * np.array([184, 181]) / 360
    flows = np.array([coupons[0], 1 + coupons[1] * 57 / 181])
    expected = 100 * flows @ np.exp(-0.2 * np.array([first, 243 / 365]))
    assert jd.price(case, tol=1e-4).price == pytest.approx(expected, abs=1e-4)


def test_a_holder_converts_rather_than_pay_negative_coupons():
    case = floater({"margin": -0.1}, conversion_ratio=400, delta=0, recovery=0)
    assert jd.price(case).price == pytest.approx(400, abs=5e-3)
