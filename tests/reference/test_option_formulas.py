"""The Carr–Linetsky option formula, and Black–Scholes implied volatilities against QuantLib."""

from datetime import date

import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, stats

import jdcev_fem as jd
from jdcev_fem.contracts.option import Options
from jdcev_fem.reference import black_scholes

STOCK = {"s0": 50, "a1": 0, "a2": 10, "b1": 0, "b2": 0.02, "c": 1, "beta": -1, "rho": 0}
PUT = jd.Case.parse(
    {
        "option": {"kind": "put", "style": "european", "strike": 50, "maturity": 1},
        "stock": STOCK,
        "rate": {"r0": 0.05, "kappa": 0, "theta": 0.05, "delta": 0},
    }
)


def price(changes):
    return jd.price(PUT.replace(changes), "closed-form")


def test_puts_with_default():
    """The values are from finite differences."""
    expected = {5: 0.268192, 30: 1.624135, 50: 4.311798, 60: 9.106090}
    found = {strike: price({"option.strike": strike}).price for strike in expected}
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("beta", [-2, -0.5, -0.05, -1e-3])
@pytest.mark.parametrize("strike", [30, 50, 70])
def test_cev_calls_with_a_dividend_yield_against_quantlib(beta, strike):
    r, q, T, a = 0.05, 0.1, 1.2, 0.3 * 50**-beta
    stock = STOCK | {"a2": a, "beta": beta, "b2": 0, "c": 0, "dividend_yield": q}
    call = {"kind": "call", "style": "european", "strike": strike, "maturity": T}
    # The forward is a CEV process without drift, on this time_grid.
    growth = -2 * beta * (r - q)
    scale = a * np.sqrt(np.expm1(growth * T) / (growth * T))
    today = ql.Date(1, 1, 2100)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + 438)
    )
    option.setPricingEngine(ql.AnalyticCEVEngine(50 * np.exp((r - q) * T), scale, 1 + beta, curve))
    assert price({"stock": stock, "option": call}).price == pytest.approx(option.NPV(), abs=1e-8)


@pytest.mark.parametrize("beta", [0, -1e-9, -2e-8, -1e-7])
def test_a_lognormal_call_is_black_scholes_at_the_rate_plus_the_intensity(beta):
    r = 0.05 + 0.02 + 0.3**2
    d = (r + 0.3**2 / 2) / 0.3
    expected = 50 * (stats.norm.cdf(d) - np.exp(-r) * stats.norm.cdf(d - 0.3))
    found = price({"option.kind": "call", "stock.a2": 0.3, "stock.beta": beta})
    assert found.price == pytest.approx(expected, abs=1e-5 if beta else 1e-12)


def test_a_random_rate_adds_mertons_variance():
    rate = {"r0": 0.03, "kappa": 0.2, "theta": 0.04, "delta": 0.03}
    stock = STOCK | {"a2": 0.2, "beta": 0, "b2": 0, "c": 0, "rho": -0.6}
    result = price({"rate": rate, "stock": stock, "option.maturity": 4})

    def variance(u):
        bond = 0.03 * (1 - np.exp(-0.2 * u)) / 0.2
        return 0.2**2 + bond**2 - 2 * 0.6 * 0.2 * bond

    expected = np.sqrt(integrate.quad(variance, 0, 4)[0] / 4)
    assert result.implied_volatility == pytest.approx(expected, abs=1e-10)


def quantlib_price(kind, style, strike, volatility, q, dividends):
    today, days = ql.Date(1, 1, 2100), ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(50)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (q, 0.05)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), volatility, days)
        ),
    )
    end = today + 365
    exercise = ql.AmericanExercise(today, end) if style == "american" else ql.EuropeanExercise(end)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(getattr(ql.Option, kind), strike), exercise)
    if dividends:
        paid = [ql.FixedDividend(amount, today + round(365 * t)) for t, amount in dividends]
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 1000, 1000))
    else:
        scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    return option.NPV()


@pytest.mark.parametrize(
    ("kind", "style", "strike", "volatility", "q", "dividends", "tol"),
    [
        ("Put", "american", 50, 0.15, 0, [], 3e-6),
        ("Put", "american", 60, 0.3, 0.02, [], 3e-6),
        ("Put", "american", 20, 1.5, 0, [], 1e-5),
        ("Call", "american", 45, 0.3, 0.08, [], 3e-6),
        # With cash dividends, QuantLib's own grid is good to about 1e-4.
        ("Call", "american", 45, 0.3, 0, [(0.2, 1), (0.8, 2)], 1e-4),
        ("Put", "american", 55, 0.3, 0.01, [(0.2, 1), (0.8, 2)], 1e-4),
        ("Put", "european", 50, 0.3, 0, [(0.4, 5)], 1e-4),
    ],
)
def test_implied_volatilities_without_a_formula(kind, style, strike, volatility, q, dividends, tol):
    case = PUT.replace(
        {
            "option": {"kind": kind, "style": style, "strike": strike, "maturity": 1},
            "stock.dividend_yield": q,
            "stock.dividend": [{"at": t, "amount": amount} for t, amount in dividends],
        }
    )
    quote = quantlib_price(kind, style, strike, volatility, q, dividends)
    stock = black_scholes.underlying_of(case)
    found, error = black_scholes.implied_volatility(stock, case.option, quote, 0.0)
    assert found == pytest.approx(volatility, abs=tol)
    assert dividends or abs(found - volatility) < error < 3e-5


def test_prices_that_no_volatility_gives():
    puts = Options(*np.array([[1, 1, 1], [1, 0, 0]], bool), np.full(3, 80.0), np.ones(3))
    quotes = np.array([30, 80 * np.exp(-0.05) - 50.01, 77])
    found = black_scholes.implied_volatilities(black_scholes.underlying_of(PUT), puts, quotes)
    assert np.isnan(found).all()


def test_the_command_shows_the_implied_volatility(jdcev, tmp_path):
    dated = {"option.maturity": date(2027, 3, 10), "option.valuation_date": date(2026, 3, 10)}
    lognormal = {"stock.beta": 0, "stock.a2": 0.25, "stock.b2": 0, "stock.c": 0}
    jd.save_case(PUT.replace(dated | lognormal), tmp_path / "put.toml")
    arguments = ("price", tmp_path / "put.toml", "--method", "closed-form")
    assert "Implied volatility  25.000000  %" in jdcev(*arguments).out
    assert jdcev(*arguments, "--json").json["implied_volatility"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"option.kind": "straddle"}, "closed-form", "option.kind = 'straddle'"),
        ({"option.strike": 0}, "closed-form", "option.strike = 0"),
        ({"option.maturity": date(2030, 1, 1)}, "closed-form", "option.valuation_date is missing"),
        ({"stock": None}, "closed-form", "an option needs a .stock. table"),
        ({"bond": jd.load_case("ubs").bond}, "closed-form", "one table or the other"),
        ({"option.style": "American"}, "closed-form", "option.style = american"),
        ({"rate.delta": 0.01}, "closed-form", "only if one of them is 0"),
        ({"stock.dividend": [{"at": 0.5, "amount": 1}]}, "closed-form", "cash dividends"),
        ({}, "monte-carlo", "cannot price an .option."),
    ],
)
def test_options_that_are_refused(changes, method, message):
    with pytest.raises(jd.InputError, match=message):
        jd.price(PUT.replace(changes), method)
