"""Calls, puts and conversion against published values, closed forms and other pricers."""

import math
from datetime import date

import exercise_reference as known
import numpy as np
import pytest
import QuantLib as ql
import reference
from scipy import integrate, special, stats

import jdcev_fem as jd

FLAT = {"beta": 0, "c": 0, "b2": 0, "delta": 0, "theta": 0.03}


@pytest.mark.parametrize("r0", known.SWISS_PRICES)
def test_the_swiss_callable(r0):
    result, (price, straight) = jd.price(known.swiss(r0), tol=1e-3), known.SWISS_PRICES[r0]
    assert abs(result.price - price) <= result.error_estimate <= 1e-3
    assert result.straight_price == pytest.approx(straight, abs=1e-4)
    assert result.rights_value == pytest.approx(price - straight, abs=1e-3)


@pytest.mark.parametrize("intensity", known.AFV_PRICES)
def test_the_convertible_of_ayache_forsyth_and_vetzal(intensity):
    result = jd.price(known.afv(b2=intensity))
    assert result.error_estimate <= 5e-3
    assert abs(result.price - known.AFV_PRICES[intensity]) <= result.error_estimate + 3e-4


def test_a_default_free_callable_agrees_with_quantlibs_tree():
    case = known.default_free_callable()
    tree = known.hull_white_tree(case)(2000)
    assert jd.price(case, tol=1e-4).price == pytest.approx(tree, abs=2e-3)


def test_a_two_factor_callable_agrees_with_least_squares_monte_carlo():
    calls = [{"at": year, "price": 100} for year in (1, 2, 3, 4)]
    case = reference.varied(coupon_rate=0.075, delta=0.02, rho=-0.5, call=calls)
    gain, deviation = known.call_by_regression(case, 160_000, seed=3)
    assert deviation < 0.02 * gain
    assert -jd.price(case).rights_value == pytest.approx(gain, abs=3 * deviation)


def test_a_put_with_notice_on_a_zero_coupon_bond_is_jamshidians_option():
    put = [{"at": 2.25, "price": 91, "notice": 0.25}]
    case = reference.varied(coupon_rate=0, put=put).replace({"stock": None})
    rate = case.rate
    long, short = rate.discount(5.0), 0.91 * rate.discount(2.25)
    s = (rate.loading(3.0) - rate.loading(0.25)) * math.sqrt(rate.variance(2.0))
    d = math.log(long / short) / s + s / 2
    exact = 100 * (long * special.ndtr(d) + short * special.ndtr(s - d))
    result = jd.price(case, tol=1e-4)
    assert abs(result.price - exact) <= result.error_estimate


def test_a_zero_coupon_convertible_is_a_call_on_the_forward_with_both_factors_random():
    case = reference.varied(beta=0, c=0, recovery=0, coupon_rate=0, delta=0.03, conversion_ratio=80)
    rate, T = case.rate, 5.0
    covariance = -0.3 * 0.3 * rate.delta * (T - rate.loading(T)) / rate.kappa
    s = math.sqrt(0.09 * T + rate.integral_variance(T) + 2 * covariance)
    bond = 100 * rate.discount(T) * math.exp(-0.01 * T)
    d = math.log(80 / bond) / s + s / 2
    result = jd.price(case, tol=1e-3)
    exact = 80 * special.ndtr(d) + bond * special.ndtr(s - d)
    assert abs(result.price - exact) <= result.error_estimate
    assert result.dV_dS == pytest.approx(80 * special.ndtr(d), rel=1e-4)
    assert result.d2V_dS2 == pytest.approx(80 * math.exp(-d * d / 2) / s / math.tau**0.5, rel=2e-3)


def test_cash_dividends_can_take_a_lognormal_stock_to_default():
    """With a constant r and λ, the price needs only the chance of outliving each dividend."""
    r, intensity, dividend, times = 0.03, 0.01, 0.3, (1.25, 3.75)
    case = reference.varied(**FLAT | {"b2": intensity})
    case = case.replace({"stock.dividend": [{"at": t, "amount": dividend} for t in times]})
    first, second = (
        stats.lognorm(0.3 * math.sqrt(t), scale=math.exp((r + intensity - 0.3**2 / 2) * t))
        for t in (1.25, 2.5)
    )
    both = integrate.quad(lambda S: first.pdf(dividend + S) * second.sf(dividend / S), 0, np.inf)[0]
    alive, ends = np.array([1, first.sf(dividend), both]), np.array([0, *times, 5])
    discount, years = np.exp(-(r + intensity) * ends), np.arange(1, 6)
    paid = np.exp(-(r + intensity) * years) * alive[np.searchsorted(times, years)]
    defaults = -intensity / (r + intensity) * np.diff(discount) @ alive
    defaults -= discount[1:-1] @ np.diff(alive)
    result = jd.price(case)
    expected = 5 * paid.sum() + 100 * paid[-1] + 40 * defaults
    assert abs(result.price - expected) <= result.error_estimate <= 1e-4


def test_fixed_cells_are_not_stretched_over_a_wider_domain():
    case = jd.load_case("jpm").replace({"bond.call": [{"at": t, "price": 100} for t in (2, 3, 4)]})
    free, fixed = jd.price(case), jd.price(case, resolution={"rate_cells": 4})
    assert abs(fixed.price - free.price) <= fixed.error_estimate < 0.1
    assert fixed.settings["steps"] <= free.settings["steps"]


def test_dividends_make_conversion_an_american_option():
    # With no interest, max(shares, 100) is 100 plus a call that can be used at any time.
    case = reference.varied(**FLAT | {"theta": 0}, r0=0, coupon_rate=0, conversion_ratio=90)
    result = jd.price(case, terms=[lambda t, S, r: jd.Term(drift=[-0.04 * S, 0])])
    with ql.SavedSettings():
        today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
        days = ql.Actual365Fixed()
        dividend, zero = (
            ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.04, 0.0)
        )
        volatility = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, days)
        )
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(90)), dividend, zero, volatility
        )
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 1825))
        option.setPricingEngine(ql.QdFpAmericanEngine(process))
        assert abs(result.price - 100 - option.NPV()) <= result.error_estimate


@pytest.mark.parametrize("days", [-1, 0, 1])
@pytest.mark.parametrize("notice", [0, 0.5])
def test_a_call_a_day_from_a_coupon_neither_gains_nor_loses_it(days, notice):
    t = 2 + days / 365
    call = [{"at": t, "price": 100, "notice": notice}]
    result = jd.price(reference.varied(**FLAT, coupon_rate=0.1, call=call))
    coupons = sum(10 * math.exp(-0.03 * year) for year in (1, 2) if year <= t)
    assert result.price == pytest.approx(
        coupons + (100 + 10 * (t % 1)) * math.exp(-0.03 * t), abs=1e-5
    )


@pytest.mark.parametrize("notice", [0, 0.2])
def test_a_window_is_used_at_its_first_moment_when_waiting_costs(notice):
    call = [{"start": 1.4, "end": 4, "price": 101, "notice": notice}]
    result = jd.price(reference.varied(**FLAT, coupon_rate=0.1, call=call))
    assert result.price == pytest.approx(10 * math.exp(-0.03) + 105 * math.exp(-0.042), abs=1e-4)


def test_a_window_is_the_limit_of_many_dates():
    def gain(call):
        case = reference.varied(maturity=2, coupon_rate=0.035, delta=0.02, call=call)
        return jd.price(case.replace({"stock": None}), tol=2e-4).rights_value

    few, many = (
        gain([{"at": t, "price": 100} for t in np.linspace(0.5, 1.5, n)]) for n in (21, 41)
    )
    assert gain([{"start": 0.5, "end": 1.5, "price": 100}]) == pytest.approx(
        2 * many - few, abs=6e-4
    )


def test_a_right_that_can_be_used_today_is_worth_its_price():
    result = jd.price(reference.varied(**FLAT, maturity=4.5, put=[{"at": 0, "price": 120}]))
    assert (result.price, result.dV_dr) == pytest.approx((122.5, 0))


def test_dates_work_and_a_right_in_the_past_has_lapsed():
    case, put = reference.dated_case(), {"at": date(2028, 5, 15), "price": 103}
    lapsed = jd.price(case.replace({"bond.put": [{"at": date(2025, 5, 15), "price": 150}]}))
    assert lapsed.price == pytest.approx(reference.DATED["price"], abs=5e-3)
    dated = jd.price(case.replace({"bond.put": [put]}))
    in_years = jd.price(case.replace({"bond.put": [put | {"at": 797 / 365}]}))
    assert dated.price == pytest.approx(in_years.price, abs=1e-9)
    assert dated.rights_value > 1


def test_a_window_gains_from_the_day_on_which_30_360_stands_still():
    # No interest accrues from 31 March to 1 April, so the issuer gains by waiting until then.
    window = {"start": date(2027, 3, 30), "end": date(2027, 5, 1), "price": 100}
    flat = {"stock": None, "rate.delta": 0, "rate.r0": 0.03, "rate.theta": 0.03}
    case = reference.dated_case().replace(flat | {"bond.coupon_rate": 0.08, "bond.call": [window]})
    coupons = 4 * (math.exp(-0.03 * 66 / 365) + math.exp(-0.03 * 250 / 365))
    days = {385: 135, 386: 136, 387: 136, 388: 137}  # from today: accrued under 30/360
    best = min((100 + 8 * n / 360) * math.exp(-0.03 * day / 365) for day, n in days.items())
    assert jd.price(case).price == pytest.approx(coupons + best, abs=1e-4)


def test_a_worthless_put_with_notice_leaves_a_callable_convertible_as_it_is():
    puts = [{"at": 3, "price": 105}, {"at": 2.52, "price": 1, "notice": 0.1}]
    assert jd.price(known.afv(put=puts)).price == pytest.approx(known.AFV_PRICES[0.02], abs=2e-3)


def test_the_domain_follows_a_call_price_that_falls_by_more_than_the_stock_can_move():
    calls = [{"start": 0.1, "end": 1, "price": 150}, {"start": 0.5, "end": 1, "price": 100}]
    case = reference.varied(**FLAT, a2=0.01, maturity=1, conversion_ratio=80, call=calls)
    assert jd.price(case).price == pytest.approx(102.5 * math.exp(-0.015), abs=1e-3)


def test_sensitivities_do_not_oscillate_across_the_stock():
    spots = np.linspace(80, 125, 7)
    results = [jd.price(known.afv(s0=s0)) for s0 in spots]
    delta, gamma = (np.array([getattr(r, key) for r in results]) for key in ("dV_dS", "d2V_dS2"))
    slopes = np.diff([result.price for result in results]) / np.diff(spots)
    assert slopes == pytest.approx((delta[1:] + delta[:-1]) / 2, abs=2e-3)
    assert np.diff(delta) / np.diff(spots) == pytest.approx((gamma[1:] + gamma[:-1]) / 2, rel=0.02)


def test_the_regions_say_who_acts_where():
    regions = {round(region.t, 6): region for region in jd.price(known.afv()).regions}
    names, last = np.array(regions[5].ACTIONS), regions[5]
    assert set(names[last.action[last.S > 105]].ravel()) == {"convert"}
    assert set(names[last.action[last.S < 100]].ravel()) == {"hold"}
    first = jd.price(known.swiss()).regions[0]
    called = first.r[names[first.action[0]] == "call"]
    assert called.min() == first.r.min() < called.max() < 0.02


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bond.call": [{"at": 6, "price": 100}]}, "after maturity"),
        ({"bond.call": [{"start": 3, "end": 2, "price": 100}]}, "before start"),
        ({"bond.put": [{"start": 3, "price": 100}]}, "both start and end"),
        ({"bond.put": [{"at": -1, "price": 100}]}, "0 or more"),
        ({"bond.put": [{"at": date(2030, 1, 1), "price": 100}]}, "in years"),
        ({"bond.conversion_ratio": 1, "stock": None}, "needs a \\[stock\\]"),
    ],
)
def test_a_malformed_right_is_refused(changes, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.price(reference.varied().replace(changes))


@pytest.mark.parametrize("method", ["monte-carlo", "asymptotic", "closed-form"])
def test_other_methods_refuse_rights(method):
    with pytest.raises(jd.InputError, match="adaptive"):
        jd.price(known.afv(), method)
