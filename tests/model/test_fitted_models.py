"""The shifted rate and the stepped intensity keep the identities that every method relies on."""

import numpy as np
import pytest
import reference
from scipy.integrate import quad

import jdcev_fem as jd

SHIFT = {"rate.shift_times": [0.5, 2, 10], "rate.shift_values": [0.001, -0.002, 0.004]}
STEPS = {"stock.b_times": [1, 3, 5], "stock.b_values": [0.01, 0.0, 0.03]}
TIMES = np.array([0, 0.2, 0.5, 1, 2, 2.5, 7, 10, 25])


def integral(function, t, knots):
    return quad(function, 0, t, points=[k for k in knots if k < t] or None, epsabs=1e-14)[0]


@pytest.mark.parametrize("kappa", [0, 0.2, 3])
def test_the_mean_solves_its_equation_past_the_last_knot(kappa):
    plain = reference.varied(kappa=kappa)
    rate = plain.replace(SHIFT).rate
    assert rate.mean(0.0) == rate.r0
    for t in TIMES:
        change = integral(lambda u: rate.kappa_theta(u) - kappa * rate.mean(u), t, rate.knots)
        assert rate.mean(t) == pytest.approx(rate.r0 + change, abs=1e-12)
        assert rate.mean_integral(t) == pytest.approx(integral(rate.mean, t, rate.knots), abs=1e-12)
    knots = np.array(rate.knots)
    added = np.log(plain.rate.discount(knots) / rate.discount(knots)) / knots
    assert added == pytest.approx(SHIFT["rate.shift_values"], abs=1e-14)
    assert rate.kappa_theta(knots - 1e-9) == pytest.approx(rate.kappa_theta(knots + 1e-9), abs=1e-9)


def test_steps_add_to_the_linear_b_and_the_last_goes_on():
    stock = reference.varied(b1=0.001).replace(STEPS).stock
    steps = stock.b(TIMES) - 0.001 * TIMES - 0.01
    assert steps == pytest.approx([0.01] * 4 + [0] * 2 + [0.03] * 3)
    assert stock.knots == (1, 3)
    assert stock.b_integral(TIMES) == pytest.approx([integral(stock.b, t, (1, 3)) for t in TIMES])


def test_functions_keep_the_shape_of_their_argument():
    case = reference.varied().replace(SHIFT | STEPS)
    rate, stock = case.rate, case.stock
    for function in (rate.kappa_theta, rate.mean, rate.discount, stock.b, stock.b_integral):
        assert isinstance(function(1.5), float)
        assert np.array_equal(function(TIMES.reshape(3, 3)).ravel(), [*map(function, TIMES)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate.shift_times": [1]}, "shift_times has 1 entries and shift_values has 0"),
        ({**SHIFT, "rate.shift_times": [2, 1, 3]}, "shift_times has 1 after 2"),
        ({**SHIFT, "rate.shift_values": [0, 3.25, 0]}, "shift_values .* 3.25"),
        ({**STEPS, "stock.b_times": [0, 1, 2]}, "must increase from above 0"),
        ({**STEPS, "stock.b_values": [0.01, -0.01, 0]}, "b_values .* -0.01"),
    ],
)
def test_bad_curves_are_named(changes, message):
    with pytest.raises(jd.InputError, match=message):
        reference.varied().replace(changes)


FLAT = {"a1": -0.05, "a2": 0.4, "a_flat_after": 1.7, "b1": 0.02, "b2": 0.01, "b_flat_after": 2.3}


@pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")
@pytest.mark.parametrize(
    ("method", "settings", "tol"),
    [
        ("adaptive", {"tol": 1e-6}, 1e-6),
        ("closed-form", {}, 1e-9),
        ("asymptotic", {}, 1e-6),
        ("monte-carlo", {"paths": 1000}, 1e-3),
        ("paper", {"mesh": 8, "steps_per_year": 24}, 5e-3),
    ],
)
def test_every_method_holds_a_and_b_flat(method, settings, tol):
    stock = FLAT | {"s0": 1, "c": 0.3, "beta": 0, "rho": 0}
    bond = {"face": 100, "maturity": 10, "coupon_rate": 0, "recovery": 0}
    rate = {"r0": 0.03, "theta": 0.03, "kappa": 0, "delta": 0}
    case = jd.Case.parse({"bond": bond, "rate": rate, "stock": stock})
    variance = (0.4**3 - 0.315**3) / 0.15 + 0.315**2 * 8.3
    hazard = 0.01 * 10 + 0.02 * (2.3**2 / 2 + 2.3 * 7.7) + 0.3 * variance
    expected = 100 * np.exp(-0.3 - hazard)
    assert jd.price(case, method, **settings).price == pytest.approx(expected, abs=tol)
    if method == "adaptive":
        by_key = jd.risk(case).sensitivities
        exponent = {
            "b1": 2.3**2 / 2 + 2.3 * 7.7,
            "b_flat_after": 0.02 * 7.7,
            "a1": 0.6 * (0.4 * 1.7**2 / 2 - 0.05 * 1.7**3 / 3 + 0.315 * 1.7 * 8.3),
            "a_flat_after": 0.6 * 0.315 * -0.05 * 8.3,
        }
        for key, slope in exponent.items():
            assert by_key[f"stock.{key}"] == pytest.approx(-expected * slope, rel=1e-4)
