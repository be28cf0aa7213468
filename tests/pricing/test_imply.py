"""`price(imply=KEY)`, against keys that a closed form gives from the quote."""

import math
import re

import pytest
import reference
from scipy.optimize import brentq
from scipy.stats import norm

import jdcev_fem as jd

ZERO = reference.varied(c=0, beta=0, delta=0, kappa=0, coupon_rate=0, recovery=0, face=1000)
CONVERTIBLE = ZERO.replace({"bond.conversion_ratio": 9, "stock.s0": 100, "bond.maturity": 2})


def convertible_price(sigma, c=0.0):
    """With no dividends it is converted at maturity or never: a zero-coupon bond and a call, both
    at the rate r + λ. Per 100 of face."""
    discount, deviation = math.exp(-2 * (0.04 + c * sigma**2)), sigma * math.sqrt(2)
    d = math.log(0.9 / discount) / deviation + deviation / 2
    return 90 * norm.cdf(d) + 100 * discount * norm.cdf(deviation - d)


def implied(case, key, quote, *method):
    result = jd.price(case.replace({"bond.market_price": quote}), *method, imply=key)
    return result.implied[key], (result.other_errors or {}).get(key)


@pytest.mark.parametrize("quote", [85, 40, 12])
def test_the_intensity_of_a_zero_coupon_bond(quote):
    value, uncertainty = implied(ZERO, "stock.b2", quote)
    assert abs(value - (math.log(100 / quote) / 5 - 0.03)) <= uncertainty < 1e-4


def test_a_method_with_no_error_estimate_gives_no_uncertainty():
    case = ZERO.replace({"stock.b_times": [2, 5], "stock.b_values": [0.0, 0.02]})
    value, uncertainty = implied(case, "stock.b_values[0]", 70, "closed-form")
    assert (value, uncertainty) == (pytest.approx((math.log(100 / 70) - 0.26) / 2, abs=1e-9), None)


def test_the_volatility_of_a_convertible(jdcev, tmp_path):
    quote = convertible_price(0.45)
    jd.save_case(CONVERTIBLE.replace({"bond.market_price": quote}), path := tmp_path / "case.toml")
    found = jdcev("price", path, "--imply", "stock.a2", "--json").json
    assert abs(found["implied"]["stock.a2"] - 0.45) <= found["other_errors"]["stock.a2"] < 3e-4
    assert found["clean_price"] == pytest.approx(10 * quote, abs=found["error_estimate"])
    assert (found["parity"], found["conversion_premium"]) == pytest.approx((900, quote / 90 - 1))
    assert re.match(
        r"Implied stock.a2 +0\.45\d* +± ", jdcev("price", path, "--imply", "stock.a2").out
    )
    text = jdcev("price", path).out
    assert "ignores the conversion right" in text
    assert "--imply stock.a2" in text
    assert re.search(rf"Conversion premium +{100 * (quote / 90 - 1):.3f}", text)


def test_a_price_that_rises_and_then_falls_is_followed_to_its_peak():
    """The intensity c·σ² overtakes the option's gain. The walk steps over the peak near σ = 0.5."""
    case = CONVERTIBLE.replace({"stock.c": 0.5, "stock.a2": 1.0})
    sigma = max((k / 100 for k in range(5, 200)), key=lambda x: convertible_price(x, 0.5))
    quote = convertible_price(sigma, 0.5) - 0.1
    value, uncertainty = implied(case, "stock.a2", quote)
    ends = sorted([sigma, 1.0 if value > sigma else 0.05])
    exact = brentq(lambda x: convertible_price(x, 0.5) - quote, *ends)
    assert abs(value - exact) <= uncertainty < 0.01


def test_a_quote_that_no_value_gives():
    with pytest.raises(jd.InputError, match=r"no value of stock.b2 .* from 0 to .* and 86\.07"):
        implied(ZERO, "stock.b2", 90)


def test_a_key_on_which_the_price_does_not_depend():
    for quote in (100 * math.exp(-0.2), 70):
        with pytest.raises(jd.InputError, match=r"hardly depends on stock.rho.* stays at 81\.87"):
            implied(ZERO, "stock.rho", quote)


def test_a_key_on_which_the_price_hardly_depends():
    case = ZERO.replace({"stock.b2": 1e-4})
    exact = 100 * (math.exp(-5 * 0.0301) + 0.6 * 1e-4 / 0.0301 * -math.expm1(-5 * 0.0301))
    with pytest.warns(jd.AccuracyWarning, match="hardly depends on bond.recovery"):
        value, uncertainty = implied(case, "bond.recovery", exact)
    assert abs(value - 0.6) <= uncertainty


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--imply stock.a2", "bond.market_price is missing"),
        ("--imply stock.a22 --set bond.market_price=99", "did you mean stock.a2?"),
        ("--imply bond.frequency --set bond.market_price=99", "one real number"),
        ("--imply bond.market_price --set bond.market_price=99", "one real number"),
    ],
)
def test_a_bad_key_is_refused_in_one_line(jdcev, options, words):
    assert words in jdcev("price", "jpm", *options.split()).refusal
