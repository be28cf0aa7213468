"""Every input moves the price, and both finite-element methods move it alike."""

import functools

import pytest
import reference

import jdcev_fem as jd

BASE = reference.varied(maturity=2, delta=0.03, s0=1.2)
MOVED = {
    "bond.face": 101,
    "bond.maturity": 2.2,
    "bond.coupon_rate": 0.06,
    "bond.frequency": 2,
    "bond.recovery": 0.5,
    "rate.r0": 0.04,
    "rate.kappa": 0.5,
    "rate.theta": 0.06,
    "rate.delta": 0.06,
    "stock.s0": 1.5,
    "stock.a1": 0.02,
    "stock.a2": 0.33,
    "stock.b1": 0.005,
    "stock.b2": 0.02,
    "stock.c": 0.6,
    "stock.beta": -0.2,
    "stock.rho": 0.5,
}
SETTINGS = {"adaptive": {}, "paper": {"mesh": 12, "steps_per_year": 10}}


@functools.cache
def price(method, key=None):
    case = BASE.replace({key: MOVED[key]} if key else {})
    return jd.price(case, method, **SETTINGS[method]).price


def test_no_input_is_left_out():
    tables = BASE.model_dump(exclude_unset=True)
    assert set(MOVED) == {f"{table}.{key}" for table in tables for key in tables[table]}


@pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")  # The coarse mesh is meant.
@pytest.mark.parametrize("key", MOVED)
def test_an_input_moves_the_price(key):
    adaptive, paper = (price(method, key) - price(method) for method in SETTINGS)
    assert abs(adaptive) > 0.01
    assert paper == pytest.approx(adaptive, rel=0.25)
