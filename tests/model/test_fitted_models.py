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
