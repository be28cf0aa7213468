"""Option chains as vendors publish them. The quotes are invented, from Black–Scholes at 30%."""

from datetime import date
from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

import jdcev_fem as jd
from jdcev_fem.market.calibration.option_quotes import read_options

TODAY = date(2026, 3, 10)
START = jd.Case.parse(
    {
        "rate": {"r0": 0.04, "theta": 0.04, "kappa": 0.1, "delta": 0},
        "stock": {"s0": 50, "a1": 0, "a2": 0.2, "b1": 0, "b2": 0, "c": 0, "beta": 0, "rho": 0},
    }
)
HELD = ["b1", "b2", "c", "beta"]
STRIKES = (45, 50, 57.5)

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*columns not used"),
    pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning"),
]


def black_scholes(side, strike, years=100 / 365, variance=0.09):
    sign, deviation = 1 if side == "C" else -1, np.sqrt(variance * years)
    paid = strike * np.exp(-0.04 * years)
    d = np.log(50 / paid) / deviation + deviation / 2
    return sign * (50 * norm.cdf(sign * d) - paid * norm.cdf(sign * (d - deviation)))


def market(side, strike):
    return f"{black_scholes(side, strike) - 0.05:.3f},{black_scholes(side, strike) + 0.05:.3f}"


def symbol(side, strike):
    return f"XYZ260618{side}{round(1000 * strike):08d}"


def lines(header, line):
    return "\n".join([header, *map(line, STRIKES)])


CBOE = lines(
    '\nXYZ Inc,Last: 50,Change: 0\n"Date: March 10, 2026",Bid: 49.9,Ask: 50.1,Size: 1*1\n'
    "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Delta,Strike,Puts,Last Sale,Bid,Ask,IV,Delta",
    lambda K: (
        f"Thu Jun 18 2026,{symbol('C', K)},9,{market('C', K)},0.9,0.5,{K},"
        f"{symbol('P', K)},9,{market('P', K)},0.9,-0.5"
    ),
)
LAYOUTS = {
    "Cboe": CBOE,
    "puts first, named above": lines(
        ",Puts,,,Calls,\nExp. Date,Bid,Ask,Strike,Bid,Ask",
        lambda K: f"2026-06-18,{market('P', K)},{K},{market('C', K)}",
    ),
    "named in each column": lines(
        "expiry,strike,P_BID,P_ASK,Call Bid,Ask (call),Call Volume",
        lambda K: f"2026-06-18,{K},{market('P', K)},{market('C', K)},7",
    ),
    "yfinance": lines(
        ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,impliedVolatility,currency",
        lambda K: "\n".join(
            f"0,{symbol(side, K)},2026-03-09 19:45:00+00:00,{K},9,{market(side, K)},1e-05,USD"
            for side in "CP"
        ),
    ),
    "symbols alone": lines(
        "Contract Name,Bid,Ask",
        lambda K: "\n".join(f"{symbol(side, K)},{market(side, K)}" for side in "CP"),
    ),
}


def fitted(options, **settings):
    settings = {"valuation_date": TODAY, "option_style": "european", "fix": HELD} | settings
    return jd.calibrate(settings.pop("case", START), options=options, **settings)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_volatility_that_made_it(layout, tmp_path):
    (tmp_path / "chain.csv").write_text(LAYOUTS[layout])
    fit = fitted(tmp_path / "chain.csv")
    assert fit.case.stock.a2 == pytest.approx(0.3, abs=2e-4)
    quotes = sorted(zip(fit.options.kinds, fit.options.strikes, strict=True))
    assert quotes == list(product(("call", "put"), STRIKES))


def test_sides_that_are_not_named_are_not_guessed(tmp_path):
    (tmp_path / "chain.csv").write_text(LAYOUTS["puts first, named above"].partition("\n")[2])
    with pytest.raises(jd.InputError, match="'Bid' and 'Bid' both give bid"):
        fitted(tmp_path / "chain.csv")


def test_each_side_of_a_row_is_skipped_for_its_own_reason(tmp_path):
    text = CBOE.replace(market("C", 50), "n/a,3.4").replace(market("P", 50), "3,2")
    (tmp_path / "chain.csv").write_text(text.replace(market("P", 45), ",1"))
    with pytest.warns(UserWarning, match="skipped because for the"):
        fit = fitted(tmp_path / "chain.csv")
    assert fit.options.skipped == {
        5: "for the put, it has an ask and no bid",
        6: "for the call, it has an ask and no bid; "
        "for the put, it is crossed: the bid is above the ask",
    }
    assert fit.case.stock.a2 == pytest.approx(0.3, abs=2e-4)


def test_a_bid_of_zero_is_a_quote():
    row = {"kind": "C", "maturity": 1, "strike": 200, "bid": 0, "ask": 0.05}
    assert read_options([row], TODAY, None, "european").bids.tolist() == [0]


def test_placeholder_volatilities_are_named_and_skipped():
    volatilities = [0.3, 1e-5, 0.3, 0.500005, 0.125009, 0.001963]
    rows = [
        {"kind": side, "maturity": "2026-06-18", "strike": strike, "iv": volatility}
        for (side, strike), volatility in zip(product("CP", STRIKES), volatilities, strict=True)
    ]
    with pytest.warns(UserWarning, match="placeholder for none: row 3; row 5; row 6; row 7"):
        assert fitted(rows).case.stock.a2 == pytest.approx(0.3, abs=2e-4)
    round_ones = [rows[0] | {"iv": volatility} for volatility in (0.5, 0.25, 0.125, 0.0625)]
    assert not read_options(round_ones, TODAY, None, "european").skipped


def mean_variance(years):
    """Of a volatility that falls from 48% by 12 points a year, and is flat after 1.7 years."""
    ramp = min(years, 1.7)
    last = 0.48 - 0.12 * ramp
    return ((0.48**3 - last**3) / 0.36 + last**2 * (years - ramp)) / years


def test_a_fit_can_hold_the_volatility_flat_after_the_last_quote():
    rows = [
        {
            "kind": "C",
            "maturity": T,
            "strike": K,
            "price": black_scholes("C", K, T, mean_variance(T)),
        }
        for T, K in product((0.3, 1, 1.7), STRIKES)
    ]
    bond = {"face": 100, "maturity": 5, "coupon_rate": 0, "recovery": 0.4, "conversion_ratio": 2}
    convertible, longer = START.replace({"bond": bond}), {"bond.maturity": 7}
    line = fitted(rows, case=convertible)
    assert "to 1.0% at 5 years, which no quote supports; --flat-after-quotes" in line.notes[-1]
    with pytest.raises(jd.InputError, match=r"negative within 7 years.*--flat-after-quotes"):
        line.case.replace(longer)

    flat = fitted(rows, case=convertible, flat_after_quotes=True)
    stock = flat.case.stock
    assert (stock.a2, stock.a1, stock.a_flat_after) == pytest.approx((0.48, -0.12, 1.7), abs=3e-4)
    assert (flat.notes, stock.b_flat_after) == ((), None)
    assert "a_flat_after" in str(flat)
    # With no default and no dividend, the bond is a zero-coupon bond and two European calls.
    expected = 100 * np.exp(-0.04 * 7) + 2 * black_scholes("C", 50, 7, mean_variance(7))
    assert jd.price(flat.case.replace(longer)).price == pytest.approx(expected, abs=0.03)
