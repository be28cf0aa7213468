"""Contracts on which a grid can stall: each is priced with little work, or refused with a reason.

The work is counted in nodes and steps, since a test cannot rely on a machine's speed.
"""

import math
from pathlib import Path

import hard_claims
import numpy as np
import pytest
import seeded_sweep
import ufl
from hard_claims import Lognormal
from known_claims import market

import jdcev_fem as jd
from jdcev_fem.adaptive.splitting import extrapolation


def assert_quickly_within_estimate(result, exact):
    assert abs(result.price - exact) <= result.error_estimate
    assert result.settings["stock_cells"] * result.settings["steps"] < 1e6


@pytest.mark.parametrize("number", [0, 1, 2, 3, 15, 26, 66, 75, 92, 107, 121, 128, 132, 175, 186])
def test_a_hard_claim_is_priced_within_its_estimate(number):
    """The draws have barriers, one-touch levels and narrow payments at tiny and huge volatility."""
    outcome = seeded_sweep.solve(hard_claims.draw(1, number))
    assert outcome.error <= outcome.estimate, outcome


@pytest.mark.parametrize("number", [298, 328])
def test_a_payment_in_a_range_far_narrower_than_a_cell(number):
    outcome = seeded_sweep.solve(hard_claims.draw(2, number))
    assert outcome.error <= outcome.estimate, outcome


@pytest.mark.parametrize("as_source", [False, True])
def test_a_barrier_that_a_stock_with_no_volatility_drifts_into(as_source):
    """The stock grows by 2% a year, so it reaches 101 when the discount factor is 1.01^−1.5."""
    shift, case = 4 * as_source, market(0.03, 1e-7, dividend_yield=0.01)
    claim = jd.Claim(
        1,
        lambda S, r: ufl.max_value(99 - S, 0) - shift,
        barriers=(None, 101),
        at_barrier=None if as_source else lambda t, S, r: 4,
    )
    terms = [lambda t, S, r: jd.Term(source=-4 * r)] * as_source
    assert_quickly_within_estimate(jd.price(case, claim=claim, terms=terms), 4 / 1.01**1.5 - shift)


def test_the_surface_keeps_clear_of_a_barrier_that_is_left_out_of_the_mesh():
    claim = jd.Claim(1, lambda S, r: S, barriers=(99.5, 103))
    result = jd.price(market(0.02, 1e-6), claim=claim)
    # From 103·exp(−0.02) up, the drift would carry the stock into the barrier.
    assert 100 < result.surface.S.max() < 103 * math.exp(-0.02)
    assert result.surface.values[:, 0] == pytest.approx(result.surface.S, abs=1e-4)
    assert result.solution.domain[0][0] == pytest.approx(99.5)


def test_a_front_that_ends_on_the_spot_is_refused_with_the_reason():
    claim = jd.Claim(1, lambda S, r: 1, barriers=(None, 100 * math.exp(0.02)))
    with pytest.raises(jd.ToleranceError, match=r"nearly deterministic .* 1e-07"):
        jd.price(market(0.02, 1e-7), claim=claim)


def test_only_a_tolerance_below_the_default_lifts_the_short_limit_on_work(monkeypatch):
    monkeypatch.setattr(extrapolation, "_MOST_BRIEF_WORK", 1e3)
    case, claim = market(0.03, 0.2), jd.Claim(1, lambda S, r: ufl.max_value(S - 100, 0))
    for tol in (None, 0.01):
        with pytest.raises(jd.ToleranceError, match=r"limit on work: .* a tol below the default"):
            jd.price(case, claim=claim, tol=tol)
    exact = Lognormal(0.03, 0, 0.2, 1).value((-100, 100), 0, math.inf)
    assert_quickly_within_estimate(jd.price(case, claim=claim, tol=5e-5), exact)


def test_the_adjoint_holds_a_one_touch_on_its_level_as_the_sweep_does():
    def pay(*arguments):
        return ufl.conditional(arguments[-2] < 95, 15, 0)

    risk = jd.risk(market(0.1, 0.2), claim=jd.Claim(0.5, pay, early=pay), only=["stock.a2"])
    low, high = (15 * Lognormal(0.1, 0, 0.2 + h, 0.5).touch(math.log(0.95)) for h in (-1e-5, 1e-5))
    assert risk.method == "adjoint"
    assert (
        abs(risk.sensitivities["stock.a2"] - (high - low) / 2e-5) <= risk.errors["stock.a2"] < 0.1
    )


@pytest.mark.parametrize("sigma", [4, 50])
@pytest.mark.filterwarnings("ignore:stock.a2", "error::RuntimeWarning")
def test_a_call_at_a_huge_volatility(sigma):
    claim = jd.Claim(2, lambda S, r: ufl.max_value(S - 52, 0))
    exact = Lognormal(0.035, 0, sigma, 2).value((-52, 50), math.log(1.04), math.inf)
    assert_quickly_within_estimate(jd.price(market(0.035, sigma, s0=50), claim=claim), exact)


def test_a_kink_that_no_mesh_can_reach_is_refused():
    claim = jd.Claim(20, lambda S, r: ufl.conditional(S < 1e-90, 1, 0))
    with pytest.raises(jd.ToleranceError, match="kink at S = 1e-90"):
        jd.price(market(0.01, 4), claim=claim)


def test_a_large_payment_in_a_remote_state():
    claim = jd.Claim(2, lambda S, r: ufl.conditional(S > 300, 1e6, 0))
    exact = Lognormal(0.035, 0, 0.25, 2).value((1e6, 0), math.log(6), math.inf)
    assert exact == pytest.approx(0.2096, abs=1e-4)
    assert_quickly_within_estimate(jd.price(market(0.035, 0.25, 50), claim=claim, tol=1e-3), exact)


def test_a_convertible_near_its_trigger_needs_only_the_first_levels():
    """No independent solver takes its notice, so the price is held between simple bounds: its
    shares, and what it is worth once the stock has reached the trigger and it is called."""
    result = jd.price(jd.load_case(Path(__file__).with_name("near-trigger.toml")))
    assert 16 * 79 < result.price < 16 * 81.25
    assert 100 < result.settings["steps"] < 200


def test_many_small_dividends_leave_a_forward_as_it_should_be():
    times = (np.arange(400) + 0.5) / 1000
    case = market(0.03, 0.25, dividend=[{"at": t, "amount": 0.01} for t in times.tolist()])
    # This domain is wide enough to reach S = 0, where the cells are coarse and noise grows first.
    fixed = {"s_min": 0.5, "stock_cells": 60}
    result = jd.price(case, claim=jd.Claim(0.4, lambda S, r: S), resolution=fixed)
    assert result.price == pytest.approx(100 - 0.01 * np.exp(-0.03 * times).sum(), abs=1e-4)
    assert result.error_estimate < 1e-3


def test_a_put_with_daily_exercise_against_convolution():
    dates, x = 365, np.linspace(-2, 2, 4001)
    variance, put = 0.25**2 / dates, np.maximum(100 - 100 * np.exp(x), 0)
    kernel = np.exp(-((x[1900:2101] - 0.035 / dates + variance / 2) ** 2) / (2 * variance))
    value = put
    for _ in range(dates):
        held = np.correlate(value, kernel / kernel.sum(), "same") * math.exp(-0.035 / dates)
        value = np.maximum(held, put)

    def pay(*arguments):
        return ufl.max_value(100 - arguments[-2], 0)

    claim = jd.Claim(1, pay, early=pay, early_at=np.linspace(0, 1, dates + 1))
    result = jd.price(market(0.035, 0.25), claim=claim)
    assert_quickly_within_estimate(result, value[2000])
    # With every kink averaged, the first levels would differ by more than ten times as much.
    assert result.error_estimate < result.settings["tol"] / 10


@pytest.mark.parametrize(
    ("key", "entry", "limit"),
    [("stock.dividend", {"amount": 1e-4}, 2000), ("bond.call", {"price": 101}, 20_000)],
)
def test_too_many_dates_are_refused_at_once(key, entry, limit):
    entries = [{"at": t, **entry} for t in np.linspace(0.1, 4, limit + 1).tolist()]
    with pytest.raises(jd.InputError, match=f"the limit is {limit:,}"):
        jd.load_case("jpm").replace({key: entries})
