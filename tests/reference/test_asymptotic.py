import warnings

import numpy as np
import pytest
import reference

import jdcev_fem as jd

# Orders 1 to 4 with the trapezoid, computed for this project by a separate implementation.
TABLE = {
    "ubs": [102.06825, 102.64589, 102.61759, 102.62003],
    "jpm": [103.37544, 103.58628, 103.57554, 103.57572],
}


@pytest.mark.filterwarnings("ignore:the terms beyond order 1")
@pytest.mark.parametrize("name", TABLE)
def test_orders_one_to_four_with_the_trapezoid(name):
    case = reference.case(name)
    prices = [jd.price(case, "asymptotic", order=n, trapezoid=True).price for n in (1, 2, 3, 4)]
    assert prices == pytest.approx(TABLE[name], abs=2e-5)


def test_order_zero_freezes_the_coefficients_at_the_spot():
    case = reference.varied(kappa=0, coupon_rate=0)
    intensity = 0.01 + 0.5 * 0.3**2
    alive = np.exp(-5 * (0.03 + intensity))
    expected = 100 * (alive + 0.4 * intensity / (0.03 + intensity) * (1 - alive))
    with pytest.warns(jd.AccuracyWarning):
        assert jd.price(case, "asymptotic", order=0).price == pytest.approx(expected, abs=1e-8)


def test_u1_and_u2_of_order_four():
    result = jd.price(reference.case("jpm"), "asymptotic", order=4)
    assert result.u1 == pytest.approx(reference.U1["jpm"], abs=1e-6)
    assert result.u2 == pytest.approx(reference.U2["jpm"], abs=1e-6)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("name", reference.PRICES)
def test_it_warns_if_and_only_if_the_price_is_far_off(name, order):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        price = jd.price(reference.case(name), "asymptotic", order=order).price
    error = abs(price - reference.PRICES[name])
    assert error > 0.01 if caught else error < 0.1


@pytest.mark.parametrize(
    ("name", "reason"), [("distressed", "not converging"), ("absorbed", "can fall to zero")]
)
def test_the_warning_gives_its_reason(name, reason):
    with pytest.warns(jd.AccuracyWarning, match=reason):
        jd.price(reference.case(name), "asymptotic", order=4)


def test_a_dated_bond():
    result = jd.price(reference.dated_case(), "asymptotic", order=4)
    assert result.price == pytest.approx(reference.DATED["price"], abs=1e-4)


def test_a_fitted_model_against_the_closed_form():
    case = reference.varied("jpm", delta=0).replace(
        {
            "stock.b_times": [0.7, 2.2, 5],
            "stock.b_values": [0.01, 0.03, 0.002],
            "rate.shift_times": [1.5, 4],
            "rate.shift_values": [0.004, -0.003],
        }
    )
    price = jd.price(case, "asymptotic", order=4).price
    assert price == pytest.approx(reference.closed_form_price(case), abs=1e-4)


def test_a_bond_without_a_stock_recovers_nothing():
    jpm = reference.case("jpm")
    case = jd.Case(bond=jpm.bond, rate=jpm.rate)
    result = jd.price(case, "asymptotic", order=4)
    assert result.legs.recovery == 0
    assert result.price == pytest.approx(reference.closed_form_price(case), abs=1e-4)


def test_an_order_past_four_is_refused():
    with pytest.raises(jd.InputError, match=r"order = 5.* 0 to 4"):
        jd.price(reference.case("ubs"), "asymptotic", order=5)
