"""Rights and dividends with a random stock and rate, against finite differences.

`rights/expected.json` was computed for this project by the ADI baseline, on its finest grids.
"""

import json
from datetime import date
from pathlib import Path

import notice_reference
import numpy as np
import pytest
import reference
import scipy.integrate
import scipy.stats

import jdcev_fem as jd

FOLDER = Path(__file__).with_name("rights")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
HIGH_YIELD = jd.load_case(FOLDER / "high-yield-with-notice.toml")


@pytest.mark.parametrize("name", EXPECTED)
def test_the_price_and_its_derivatives_are_within_their_estimates(name):
    result, known = jd.price(jd.load_case(FOLDER / f"{name}.toml")), EXPECTED[name]
    assert abs(result.price - known["price"]) <= result.error_estimate + known["uncertainty"]
    assert result.error_estimate <= 5e-3
    for key in ("dV_dS", "d2V_dS2"):  # These are known to about four digits.
        allowed = result.other_errors[key] + 2e-4 * abs(known[key])
        assert abs(getattr(result, key) - known[key]) <= allowed


def window(kind, price, days):
    dates = {"start": date(2027, 5, 20), "end": date(2029, 6, 1)}
    windows = {"bond.call": [], f"bond.{kind}": [dates | {"price": price, "notice": days / 365}]}
    return windows | {"bond.maturity": dates["end"]}


@pytest.mark.parametrize(
    ("days", "changes"),
    [
        (30, window("call", 100, 30) | {"stock.c": 0, "stock.a2": 0.5}),
        (180, window("call", 100, 180) | {"rate.r0": 0.02, "rate.kappa": 0.4}),
        (60, window("put", 95, 60) | {"stock.b2": 0.1, "stock.c": 1, "bond.coupon_rate": 0.1}),
    ],
    ids=["a stock that reaches zero", "a long notice", "a put on a weak credit"],
)
def test_a_window_under_notice(days, changes):
    case = HIGH_YIELD.replace(changes)
    coarse, fine = (notice_reference.daily_exercise_price(case, days, n) for n in (6, 12))
    result = jd.price(case)
    # The reference may be off by a tenth of its extrapolation, and it exercises only once a day.
    correction = (fine - coarse) / 3
    allowed = result.error_estimate + abs(correction) / 10 + 5e-4
    assert abs(result.price - fine - correction) <= allowed


def test_the_high_yield_bond():
    """`notice_reference` gives 103.4877, extrapolated from 8 and 16 cells."""
    result = jd.price(HIGH_YIELD)
    assert abs(result.price - 103.4877) <= result.error_estimate + 5e-4


@pytest.mark.parametrize("notice", [5 / 365, 0.25])
def test_a_soft_call_under_notice_is_a_barrier_option(notice):
    """With no coupon or default, the bond is its shares and a put at 100. The issuer calls when the
    stock first reaches 130, which leaves a put that runs for the notice."""
    r, sigma, last, level = 0.03, 0.3, 5 - notice, np.log(1.3)
    drift, normal = r - sigma**2 / 2, scipy.stats.norm

    def put(x):
        deviation = sigma * np.sqrt(notice)
        d = (x + drift * notice) / deviation
        return 100 * (np.exp(-r * notice) * normal.cdf(-d) - np.exp(x) * normal.cdf(-d - deviation))

    def first_passage(t):
        return level / t * normal.pdf(level, drift * t, sigma * np.sqrt(t)) * np.exp(-r * t)

    def never_called(x):
        free, image = normal.pdf([x, x - 2 * level], drift * last, sigma * np.sqrt(last))
        return (free - np.exp(2 * drift * level / sigma**2) * image) * np.exp(-r * last) * put(x)

    expected = 100 + put(level) * scipy.integrate.quad(first_passage, 0, last)[0]
    expected += scipy.integrate.quad(never_called, -6, level, points=[0])[0]
    call = {"start": notice, "end": 5, "price": 100, "trigger": 1.3, "notice": notice}
    result = jd.price(quiet_convertible(100, sigma).replace({"stock.b2": 0, "bond.call": [call]}))
    assert abs(result.price - expected) <= result.error_estimate
    assert result.settings["steps"] < 400


def quiet_convertible(s0, a2):
    bond = {"coupon_rate": 0, "conversion_ratio": 1, "r0": 0.03, "theta": 0.03, "delta": 0}
    return reference.varied(**bond, s0=s0, a2=a2, beta=0, b2=0.02, c=0)


def quiet_price(S, a2):
    """The zero-coupon bond, its recovery, and a Black–Scholes call at the rate r + λ = 5%."""
    discount, deviation = np.exp(-0.25), max(a2, 1e-12) * np.sqrt(5)
    d = np.log(S / (100 * discount)) / deviation
    above = scipy.stats.norm.cdf
    call = S * above(d + deviation / 2) - 100 * discount * above(d - deviation / 2)
    return 100 * discount + 16 * (1 - discount) + call


@pytest.mark.parametrize(("s0", "a2"), [(85, 0), (78, 0.01), (76, 0.01)])
def test_a_convertible_with_next_to_no_volatility(s0, a2):
    result = jd.price(quiet_convertible(s0, a2))
    assert abs(result.price - quiet_price(s0, a2)) <= result.error_estimate
    # Far from the spot the mesh is too coarse for the kink, and the surface must stop before that.
    exact = quiet_price(result.surface.S, a2)[:, None]
    assert np.abs(result.surface.values - exact).max() <= result.other_errors["surface"] < 0.1


@pytest.mark.parametrize(("coupon", "life"), [(4.05, 10), (4.11, 3)])
def test_derivatives_in_a_known_rate_do_not_straddle_the_exercise_boundary(coupon, life):
    bond = {"face": 100, "maturity": 10, "coupon_rate": coupon / 100, "frequency": 1}
    rate = {"r0": 0.04, "theta": 0.04, "kappa": 0.1, "delta": 0}
    case = jd.Case.parse({"bond": bond | {"call": [{"at": 3, "price": 100}]}, "rate": rate})
    # The bond is called if its coupon is above 4.08. Only then is the ADI solver's answer returned.
    t = np.arange(1, life + 1)
    worth, B = (coupon + 100 * (t == life)) * np.exp(-0.04 * t), (1 - np.exp(-0.1 * t)) / 0.1
    result = jd.price(case)
    assert abs(result.dV_dr + worth @ B) <= result.other_errors["dV_dr"] < 1
    assert abs(result.d2V_dr2 - worth @ B**2) <= result.other_errors["d2V_dr2"] < 10
