"""An `[option]` by the default method, against an independent solver and the closed form."""

from pathlib import Path

import pytest

import jdcev_fem as jd

PUT = jd.load_case(Path(__file__).parents[2] / "examples" / "put.toml")


@pytest.mark.parametrize(
    ("kind", "style", "price", "uncertainty", "delta", "gamma"),
    [
        ("call", "european", 9.644645, 1.1e-5, 0.564703, 0.016442),
        ("put", "european", 9.528646, 1.1e-5, -0.405742, 0.016442),
        ("put", "american", 9.928847, 8.3e-5, -0.429564, 0.018066),
    ],
)
def test_against_finite_differences(kind, style, price, uncertainty, delta, gamma):
    result = jd.price(PUT.replace({"option.kind": kind, "option.style": style}))
    assert result.error_estimate <= (2.5e-3 if style == "american" else 5e-5)
    assert result.price == pytest.approx(price, abs=max(result.error_estimate, uncertainty))
    assert (result.dV_dS, result.d2V_dS2) == pytest.approx((delta, gamma), abs=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"rate.delta": 0, "stock.a1": -0.2, "stock.b1": 0.004},
        {"stock.beta": 0, "stock.a2": 0.3, "option.kind": "call"},
    ],
)
def test_against_carr_and_linetsky(changes):
    case = PUT.replace({"option.style": "european", **changes})
    result, exact = jd.price(case), jd.price(case, "closed-form")
    assert result.price == pytest.approx(exact.price, abs=result.error_estimate)
    error = result.other_errors["implied_volatility"]
    assert result.implied_volatility == pytest.approx(exact.implied_volatility, abs=error)
