"""The worked extensions, run as scripts and held to answers that use no finite elements."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import reference
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

import jdcev_fem as jd

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def collocated(dividend=0.0, spread=lambda S: 0 * S, intensity=None):
    """The JP Morgan bond's exact price, and its price with the paper's trapezoid.

    Polynomials in (log S, r) are collocated at Hermite points, and the spot's weights are carried
    forward in time. The generator is written out here, apart from the package's.
    """
    case = reference.case("jpm")
    stock, rate = case.stock, case.rate
    axes = [
        scale * np.polynomial.hermite_e.hermegauss(n)[0] for scale, n in ((0.3, 15), (0.025, 9))
    ]
    first = [BarycentricInterpolator(axis, np.eye(axis.size)).derivative(axis) for axis in axes]
    Dx, Dr = np.kron(first[0], np.eye(9)), np.kron(np.eye(15), first[1])
    S, r = np.exp(np.repeat(axes[0], 9)), rate.r0 + np.tile(axes[1], 15)

    def slope(t, state):
        sigma = (stock.a1 * t + stock.a2) * S**stock.beta
        hazard = intensity(S) if intensity else stock.b1 * t + stock.b2 + stock.c * sigma**2
        w = state[:-1]
        along_x = w * (r + hazard - dividend - sigma**2 / 2) + (w * sigma**2 / 2) @ Dx
        along_r = w * rate.kappa * (rate.theta - r) + rate.delta**2 / 2 * w @ Dr
        along_r += (w * stock.rho * rate.delta * sigma) @ Dx
        return np.append(along_x @ Dx + along_r @ Dr - w * (r + hazard + spread(S)), w @ hazard)

    start = np.append(np.eye(S.size)[S.size // 2], 0)
    states = solve_ivp(slope, (0, 5), start, "DOP853", range(6), rtol=1e-11, atol=1e-14).y
    u1, u2 = states[:-1].sum(axis=0), (r + spread(S)) @ states[:-1]
    promised = 3.25 * u1[1:].sum() + 100 * u1[-1]
    return promised + 40 * states[-1, -1], promised + 40 * (1 - u1[-1] - np.trapezoid(u2))


@pytest.fixture
def prices(capsys):
    """Run a script, and read the adaptive and the paper price that it prints."""

    def run(name):
        runpy.run_path(str(EXPERIMENTS / name), run_name="__main__")
        found = dict(re.findall(r"(?m)^(\w+) +price ([\d.]+)", capsys.readouterr().out))
        return float(found["adaptive"]), float(found["paper"])

    return run


def test_the_collocation_gives_the_reference_prices():
    expected = reference.PRICES["jpm"], reference.TRAPEZOID_PRICES["jpm"]
    assert collocated() == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize(
    ("script", "change"),
    [
        ("dividend_yield.py", {"dividend": 0.03}),
        ("liquidity_spread.py", {"spread": lambda S: 0.002 / np.sqrt(S)}),
        ("power_law_intensity.py", {"intensity": lambda S: 0.01 / S**1.2}),
    ],
)
def test_an_extension_of_the_jp_morgan_bond(prices, script, change):
    (adaptive, paper), (exact, with_trapezoid) = prices(script), collocated(**change)
    assert abs(exact - reference.PRICES["jpm"]) > 0.02
    assert adaptive == pytest.approx(exact, abs=6e-6)  # Five decimals are printed.
    assert paper == pytest.approx(with_trapezoid, abs=5e-4)


def test_cir_rates_against_the_riccati_equations(prices):
    def riccati(_, state):
        return [-0.15 * 0.05 * state[1], 1 - 0.15 * state[1] - (0.08 * state[1]) ** 2 / 2]

    log_A, B = solve_ivp(riccati, (0, 5), [0, 0], t_eval=range(1, 6), rtol=1e-12, atol=1e-14).y
    discount = np.exp(log_A - 0.04 * B)
    closed_form = runpy.run_path(str(EXPERIMENTS / "cir_rates.py"))["discount"]
    assert [closed_form(t) for t in range(1, 6)] == pytest.approx(discount, abs=1e-10)
    adaptive, paper = prices("cir_rates.py")
    exact = 5 * discount.sum() + 100 * discount[-1]
    assert adaptive == pytest.approx(exact, abs=6e-6)
    assert paper == pytest.approx(exact, abs=5e-4)


def test_a_dividend_against_carr_and_linetsky():
    """The yield q acts on the stock as a rate of r − q does, and discounts nothing."""
    dividend = runpy.run_path(str(EXPERIMENTS / "dividend_yield.py"))["dividend"]
    case = reference.varied("jpm", coupon_rate=0, recovery=0, r0=0.04, theta=0.04, delta=0)
    lowered = case.replace({"rate.r0": 0.01, "rate.theta": 0.01})
    expected = jd.price(lowered, "closed-form").price * np.exp(-0.03 * 5)
    assert jd.price(case, terms=[dividend], tol=1e-6).price == pytest.approx(expected, abs=1e-6)
