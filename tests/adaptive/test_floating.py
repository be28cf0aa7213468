"""Floating coupons against par, QuantLib's floorlets, finite differences and simulation."""

import math
from datetime import date

import finite_differences
import numpy as np
import pytest
import QuantLib as ql
import reference

import jdcev_fem as jd

VASICEK = ql.Vasicek(0.03, 0.2, 0.04, 0.012)
"""The rate of `reference.varied`."""


def floater(floating, **keys):
    return reference.varied(floating=floating, **{"frequency": 4, "maturity": 3} | keys)


def default_free(case):
    return case.replace({"stock": None})


def discount(t):
    return VASICEK.discountBond(0, t, 0.03)


def floorlet(start, length, floor):
    """A floorlet is 1 + floor·τ calls on the zero-coupon bond of its period."""
    growth = 1 + floor * length
    if start == 0:
        return max(growth * discount(length) - 1, 0)
    return growth * VASICEK.discountBondOption(ql.Option.Call, 1 / growth, start, start + length)


@pytest.mark.parametrize("method", ["adaptive", "closed-form"])
@pytest.mark.parametrize("adjust", [True, False])
def test_a_default_free_floater_with_no_margin_is_worth_par(method, adjust):
    bond = {"face": 100, "valuation_date": date(2026, 5, 15), "maturity": date(2029, 5, 15)}
    bond |= {"frequency": 4, "day_count": "ACT/360", "calendar": "TARGET", "adjust_accrual": adjust}
    rate = dict(reference.varied().rate) | {"shift_times": [1, 2], "shift_values": [0.004, -0.002]}
    result = jd.price(jd.Case.parse({"bond": bond | {"floating": {}}, "rate": rate}), method)
    assert (result.price, result.accrued) == pytest.approx((100, 0), abs=1e-6)
    assert (result.spread_bp, result.dV_dr or 0) == pytest.approx((0, 0), abs=1e-3)


@pytest.mark.parametrize("floor", [-0.2, 0.0, 0.031, 0.06])
def test_a_floor_adds_its_floorlets(floor):
    case = default_free(floater({"margin": 0.01, "floor": floor}))
    starts = np.arange(12) / 4
    expected = 100 + sum(0.25 * discount(t + 0.25) + 100 * floorlet(t, 0.25, floor) for t in starts)
    result = jd.price(case)
    assert result.price == pytest.approx(expected, abs=result.error_estimate)
    assert jd.price(case, "closed-form").price == pytest.approx(expected, abs=1e-9)

    def at(r):
        return jd.price(case.replace({"rate.r0": r}), "closed-form").price

    slope = (at(0.03 + 1e-6) - at(0.03 - 1e-6)) / 2e-6
    assert result.dV_dr == pytest.approx(slope, abs=result.other_errors["dV_dr"])
    surface = result.surface
    expected = [at(r) for r in surface.r[::8]]
    assert surface.values[0, ::8] == pytest.approx(expected, abs=result.other_errors["surface"])


def test_the_running_period_pays_its_own_rate():
    terms = {"margin": 0.01, "floor": 0.02}
    case = default_free(floater(terms | {"current_rate": 0.015}, maturity=0.26))
    expected = 100.75 * discount(0.01) + 0.25 * discount(0.26) + 100 * floorlet(0.01, 0.25, 0.02)
    result = jd.price(case)
    assert result.price == pytest.approx(expected, abs=result.error_estimate)
    assert result.accrued == pytest.approx(3 * 0.24)
    with pytest.raises(jd.InputError, match=r"floating\.current_rate is missing.* 88 days ago"):
        jd.price(case.replace({"bond.floating.current_rate": None}))


def test_a_known_rate_with_a_floor_and_a_stock():
    case = floater({"margin": -0.001, "floor": 0.032}, delta=0)
    result = jd.price(case)
    assert result.price == pytest.approx(jd.price(case, "closed-form").price, abs=1e-4)


def test_a_fixed_to_floating_bond_on_two_factors():
    # The second coupon is exp(B·z)·constant − 1, with z the rate's surprise at t = 1. Girsanov's
    # theorem turns that factor into drifts, under which the coupon is a zero-coupon bond.
    case = floater({"start": 1, "margin": 0.02}, maturity=2, frequency=1, delta=0.03, rho=-0.7)
    model, B = ql.Vasicek(0.03, 0.2, 0.04, 0.03), (1 - math.exp(-0.2)) / 0.2
    mean, variance = 0.04 - 0.01 * math.exp(-0.2), 0.03**2 * (1 - math.exp(-0.4)) / 0.4

    def tilt(t):
        return 0.03 * B * math.exp(-0.2 * (1 - t)) * (t < 1 - 1e-9)

    tilted = finite_differences.Equation(
        drift_S=lambda t, S, r: -0.7 * 0.3 * S**0.5 * tilt(t),
        drift_r=lambda t, S, r: 0.03 * tilt(t),
    )
    growth = 100 * math.exp(B**2 * variance / 2) / model.discountBond(1, 2, mean)
    contracts = (
        (tilted, finite_differences.Contract(2, lambda S, r: growth, coupons={1: 0})),
        (None, finite_differences.Contract(2, lambda S, r: 2, lambda t, S, r: 40, {1: 5})),
    )
    parts = [finite_differences.solve(case, *pair, level=1, rate_points=7) for pair in contracts]
    expected, doubt = (sum(part[k][0] for part in parts) for k in (0, 1))
    assert doubt < 1e-3
    assert jd.price(case).price == pytest.approx(expected, abs=doubt + 1e-4)


def test_a_floor_on_two_factors_against_simulation():
    case = floater({"margin": 0.01, "floor": 0.035}, maturity=2, frequency=1, delta=0.03, rho=-0.7)
    low, high = jd.price(case, "monte-carlo", paths=100_000).confidence_interval
    assert low < jd.price(case).price < high < low + 0.05


def test_a_book_of_fixed_and_floating_bonds():
    case = default_free(reference.varied(frequency=4, maturity=3))
    rows = [
        {"id": "floats", "margin": "100bp", "floor": "3.1%"},
        {"id": "later", "floating_start": "2Y", "margin": 0},
        {"id": "fixed", "margin": "-"},
        {"id": "running", "maturity": 2.9, "floating": "yes"},
    ]
    with pytest.warns(UserWarning, match="maturity is blank"):
        book = jd.book(case, rows)
    terms = ({"margin": 0.01, "floor": 0.031}, {"start": 2}, None)
    for row, floating in zip(book.rows, terms, strict=True):
        alone = jd.price(case.replace({"bond.floating": floating}), "closed-form")
        assert (row.price, row.coupon_leg) == pytest.approx(
            (alone.price, alone.legs.coupons), abs=1e-4
        )
    assert [(error.id, error.column) for error in book.errors] == [
        ("running", "floating_current_rate")
    ]


@pytest.mark.parametrize(
    ("floating", "keys", "options", "message"),
    [
        ({"start": 1.1}, {}, {}, "bond.floating has start = 1.1: a coupon period must begin"),
        ({"start": date(2027, 1, 1)}, {}, {}, "it must be in years, like maturity"),
        ({"margin": 1.5}, {}, {}, "bond.floating.margin = 1.5: .* for 1.5% write 0.015"),
        ({"start": 1}, {"step": [{"start": 2, "coupon_rate": 0.1}]}, {}, "before the coupons"),
        ({}, {}, {"method": "paper"}, "the paper method cannot price floating coupons"),
        ({}, {}, {"terms": [lambda t, S, r: jd.Term(drift=[0, 0.01])]}, "own Gaussian rate"),
    ],
)
def test_what_cannot_be_priced_is_named(floating, keys, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.price(floater(floating, **keys), **options)
