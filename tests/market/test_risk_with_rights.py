"""`risk` of bonds with rights, and the measures that a hedger uses, against closed forms."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import random_derivatives
import random_rights
import reference
import rights_reference
from pulse_reference import Market
from scipy.optimize import brentq
from scipy.stats import norm

import jdcev_fem as jd
from jdcev_fem.adaptive.splitting.adjoint_sweep import AdjointSweep
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids
from jdcev_fem.market.risk.moves import problem_of
from jdcev_fem.model.extension import Extension

HERE = Path(__file__).parent
BP, DAY = 1e-4, 1 / 365


def assert_inside(risk, name, exact, relative):
    value = getattr(risk, name)
    assert abs(value - exact) <= risk.errors[name] + 1e-9, name
    assert value == pytest.approx(exact, rel=relative), name


@pytest.mark.parametrize("number", [*range(4), 4, 13, 15])
def test_no_derivative_is_outside_its_estimate(number):
    """The first four bonds have no pulses. The others have one or two, of an hour to a year."""
    market, bond = random_derivatives.draw(1, number)
    assert bool(market.pulses) == (number > 3)
    only = ["vega", "cs01", "dv01", "theta", "gamma", "bond.maturity"] if market.pulses else None
    checks = random_derivatives.checks(market, bond, only)
    assert len(checks) >= 6
    assert not [check for check in checks if not check.ratio <= 1]


def test_a_put_before_a_soft_call_window():
    """The put's boundary lies next to a node of every level, which once hid a common error."""
    market = Market(37, 0.4, 0.03, 0, 0, 0.04, 0.1, 0.04, 0, (0, 0), 0, ())
    terms = {"date": 0.02, "strike": 1, "shares": 0.02, "trigger": 1.3}
    bond = rights_reference.Bond("soft call", 2, 0, 0.4, **terms)
    exact = rights_reference.derivatives(market, bond, [])
    risk = jd.risk(jd.load_case(HERE / "soft-call-put.toml"), only="vega,dv01,bond.call[0].end")
    assert (exact["vega"](), exact["dv01"]()) == pytest.approx((0.135657, -0.0052325), rel=2e-5)
    for name in ("vega", "dv01"):
        assert_inside(risk, name, exact[name](), 5e-4)
    assert (risk.parity, risk.conversion_premium) == pytest.approx((74, risk.price / 74 - 1))
    assert "Parity is 74, and the conversion premium 35.81%." in str(risk)


def jamshidian(rate, delta=None, move=0.0, now=0.0):
    """A ten-year 2.5% bond that can be called at par after five, by Hull and White's bond options.

    `delta` replaces the rate's, with the curve held. `move` is added to every zero rate. At the
    time `now`, the short rate is still r₀.
    """
    t = np.arange(1, 21) / 2
    B, gap = rate.loading(t - now), rate.r0 - rate.forward(now)
    P = rate.discount(t) / rate.discount(now) * np.exp(-B * gap - B**2 * rate.variance(now) / 2)
    P, flows = P * np.exp(-move * t), 1.25 + 100 * (t == 10)
    spread = (
        rate.loading(t[10:] - 5) * (delta or rate.delta) * math.sqrt(rate.loading(10 - 2 * now) / 2)
    )
    forwards = flows[10:] * P[10:] / P[9]
    z = brentq(lambda z: forwards @ np.exp(-spread * z - spread**2 / 2) - 100, -20, 20, xtol=1e-14)
    return flows @ P - P[9] * (forwards @ norm.cdf(z + spread) - 100 * norm.cdf(z))


def test_a_callable_on_a_fitted_curve_has_jamshidians_measures():
    case = jd.load_case(HERE / "callable-fitted.toml")
    risk, rate, h = (
        jd.risk(case, only="rate_vega,theta,effective_duration,rate.delta"),
        case.rate,
        1e-6,
    )
    price = jamshidian(rate)
    rate_vega = BP * (jamshidian(rate, rate.delta + h) - jamshidian(rate, rate.delta - h)) / (2 * h)
    duration = (jamshidian(rate, move=-h) - jamshidian(rate, move=h)) / (2 * h * price)
    assert_inside(risk, "rate_vega", rate_vega, 1e-3)
    assert_inside(risk, "effective_duration", duration, 1e-3)
    assert_inside(risk, "theta", jamshidian(rate, now=DAY) - price, 1e-3)
    # A higher δ also raises every discount factor, which here outweighs the dearer call.
    up, down = (jamshidian(rate.model_copy(update={"delta": rate.delta + x})) for x in (h, -h))
    assert risk.sensitivities == {"rate.delta": pytest.approx((up - down) / (2 * h), rel=2e-4)}
    assert risk.rate_vega < 0 < risk.sensitivities["rate.delta"]


@pytest.mark.parametrize("maturity", [3.5, 3 + DAY / 2])
def test_the_measures_of_a_straight_bond(maturity):
    """Its rate is constant, so Carr and Linetsky's formula holds. A coupon may be due tomorrow."""
    case = reference.varied(maturity=maturity, r0=0.04, delta=0)
    risk = jd.risk(case, only=["theta", "gamma", "rate_vega", "effective_duration"])

    def price(**changes):
        return reference.closed_form_price(case.replace(changes))

    paid = 5 * (maturity % 1 < DAY)
    assert_inside(risk, "theta", price(**{"bond.maturity": maturity - DAY}) + paid - price(), 1e-4)
    low, own, high = (price(**{"stock.s0": 1 + x}) for x in (-1e-3, 0, 1e-3))
    assert risk.gamma == pytest.approx((low - 2 * own + high) / 1e-6, rel=1e-3)
    low, high = (price(**{"rate.r0": r, "rate.theta": r}) for r in (0.04 - 1e-5, 0.04 + 1e-5))
    assert_inside(risk, "effective_duration", (low - high) / 2e-5 / own, 1e-5)
    assert (risk.vega, risk.dv01, risk.sensitivities) == (None, None, {})


def test_the_many_knots_of_a_fitted_curve_take_no_more_sweeps(monkeypatch):
    fitted, sweeps = jd.load_case(HERE / "callable-fitted.toml"), []
    today = AdjointSweep.today
    monkeypatch.setattr(AdjointSweep, "today", lambda self: sweeps.append(1) or today(self))
    jd.risk(fitted, only="rate.kappa")
    for_one = len(sweeps)
    assert len(jd.risk(fitted, only="rate").sensitivities) == 26
    assert len(sweeps) - for_one <= 2 * for_one  # One of the 26 may need a finer grid.


def test_a_coupon_just_before_a_put_inside_a_call_window_upsets_no_grid():
    """The push of the obstacle over that brief span must not carry on into the next long step."""
    case = jd.Case.parse(random_rights.draw(1, 3))
    assert (case.bond.maturity, case.bond.put[0].at, case.bond.call[0].start) == (7, 4, 3)
    for early in (2e-4, 4e-4, 6e-4):
        moved = case.replace({"bond.maturity": 7 - early, "bond.call[0].end": 7 - early})
        grids = FrozenGrids(*problem_of(moved, Extension()), tol=5e-5)
        coarsest = grids.ladder.grid(grids.ladder.tail, 1, False)
        values = [grids.solved(grid, 0.0).value for grid in (coarsest, grids.ladder.finest)]
        assert values[0] == pytest.approx(values[1], abs=1e-3)


def test_the_end_of_a_window_matters_only_if_the_right_is_still_worth_using():
    """With no default and a constant rate of 2%, a put at 103 is used at the last moment."""
    put = [{"start": 1, "end": 2, "price": 103}]
    case = reference.varied(maturity=2, r0=0.02, theta=0.02, delta=0, put=put)
    case = case.replace({"stock": None})
    risk = jd.risk(case, only="bond.put[0].end")
    exact = math.exp(-0.04) * (5 - 0.02 * 108)
    assert risk.sensitivities["bond.put[0].end"] == pytest.approx(exact, rel=1e-3)
    idle = jd.risk(case.replace({"bond.put[0].price": 99}), only="bond.put[0].end")
    assert idle.sensitivities == {"bond.put[0].end": 0}


@pytest.mark.parametrize("only", ["vegga", [], [1], "stock.b_values"])
def test_a_bad_only_is_named(only):
    with pytest.raises(jd.InputError, match="only"):
        jd.risk(reference.varied(), only=only)


def test_the_reference_sees_a_wrong_derivative():
    market, bond = random_derivatives.draw(1, 3)
    (check,) = random_derivatives.checks(market, bond, ["vega"])
    other = rights_reference.derivatives(market, replace(bond, trigger=1.02 * bond.trigger), [])
    assert check._replace(exact=other["vega"]()).ratio > 1
