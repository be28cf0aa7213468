"""Bad input gets one line that names the key, the value and what is allowed."""

import math

import numpy as np
import pytest

import jdcev_fem as jd
from jdcev_fem.contracts.case import check_horizon

UBS = jd.load_case("ubs")
NUMBERS = [
    f"{table}.{key}" for table, keys in UBS.model_dump(exclude_unset=True).items() for key in keys
]


def refusal(changes):
    with pytest.raises(jd.InputError) as caught:
        UBS.replace(changes)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("stock.rho", 1, "stock.rho = 1: it must be a number above -1 and below 1"),
        ("stock.rho", -1.0, "stock.rho = -1.0: it must be a number above -1 and below 1"),
        ("stock.s0", 0, "stock.s0 = 0: it must be a number above 0"),
        ("stock.beta", 0.5, "stock.beta = 0.5: it must be a number from -10 to 0"),
        ("bond.frequency", 2.5, "bond.frequency = 2.5: it must be a whole number from 1 to 365"),
        ("bond.maturity", "soon", "or a date such as 2031-05-15"),
        ("bond.coupon_rate", 3.25, "for 3.25% write 0.0325"),
        ("bond.coupon_rate", 1, "for 1% write 0.01"),
        ("bond.recovery", 40, "for 40% write 0.4"),
        ("rate.r0", -1.5, "for -1.5% write -0.015"),
        ("rate.theta", "3.25 %", "for 3.25 % write 0.0325"),
        ("rate.delta", "120bp", "for 120bp write 0.012"),
        ("rate.r0", "0,02", "for 0,02 write 0.02"),
        ("bond.face", "1,000", "no thousands separator"),
        ("rate.kapa", 1, "rate.kapa is not a known key; did you mean rate.kappa?"),
        ("bond.coupon", 0.01, "did you mean bond.coupon_rate?"),
        ("rate.sigma", 0.01, "did you mean rate.delta?"),
        ("rate.rho", 0.1, "did you mean stock.rho?"),
        ("r0", 0.01, "did you mean rate.r0?"),
        ("stok.s0", 1, "did you mean stock?"),
        ("rate", 0.03, "rate = 0.03: it must be a table with the keys r0, kappa"),
        ("bond.call", [{"at": 1, "prize": 100}], "did you mean bond.call.price?"),
        (
            "bond.put",
            [{"at": 1, "price": 99}, {"at": 2, "price": -1}],
            "bond.put.price (entry 2) = -1: it must be a number above 0",
        ),
    ],
)
def test_a_fault_is_named(key, value, words):
    assert words in refusal({key: value}) + "\n"


def test_a_key_that_resembles_none_gets_the_list():
    assert "the keys are r0, kappa, theta, delta" in refusal({"rate.zzz": 1})


@pytest.mark.parametrize("key", NUMBERS)
def test_every_number_refuses_what_is_not_one(key):
    for value, shown in [(math.nan, "nan"), (math.inf, "inf"), (True, "true"), ("x", "'x'")]:
        assert refusal({key: value}).startswith(f"{key} = {shown}: it must be a")


@pytest.mark.parametrize("key", NUMBERS)
def test_every_key_of_the_plain_form_is_required(key):
    assert refusal({key: None}).startswith(f"{key} is missing")


def test_a_misspelt_key_is_reported_before_the_one_it_leaves_missing():
    assert "did you mean rate.theta?" in refusal({"rate.theta": None, "rate.thetta": 0.03})


@pytest.mark.parametrize(
    ("key", "value"),
    [("rate.kappa", 0), ("rate.delta", 0), ("stock.beta", 0), ("stock.c", 0), ("rate.r0", -0.02)],
)
def test_edges_are_valid(key, value):
    table, name = key.split(".")
    assert getattr(getattr(UBS.replace({key: value}), table), name) == value


def test_numpy_scalars_are_numbers():
    case = UBS.replace({"rate.r0": np.float32(0.5), "bond.frequency": np.int64(4)})
    assert (case.rate.r0, case.bond.frequency) == (0.5, 4)


@pytest.mark.parametrize("name", ["a", "b"])
def test_a_falling_coefficient_may_reach_zero_at_maturity_and_no_further(name):
    start = {f"stock.{name}2": 0.3, "bond.maturity": 3}
    case = UBS.replace({**start, f"stock.{name}1": -0.1})
    assert refusal({**start, f"stock.{name}1": -0.1001}) == (
        f"stock.{name}1 = -0.1001 makes {name}(t) negative within 3 years: it must be at least -0.1"
    )
    with pytest.raises(jd.InputError, match=r"within 6 years: it must be at least -0\.05"):
        check_horizon(case, 6)


def test_a_dip_before_a_step_of_b_is_found():
    steps = {"stock.b2": 0, "stock.b_times": [2, 5], "stock.b_values": [0.01, 0.5]}
    assert UBS.replace({**steps, "stock.b1": -0.005}).stock.b(2) == 0
    assert "at least -0.005" in refusal({**steps, "stock.b1": -0.006})


def test_only_a_bond_that_can_default_needs_a_recovery():
    assert UBS.replace({"stock": None, "bond.recovery": None}).stock is None


def test_a_convertible_needs_a_stock():
    assert "needs a [stock]" in refusal({"stock": None, "bond.conversion_ratio": 1})


def test_replace_takes_any_letter_case_and_whole_tables_and_leaves_the_original():
    jpm = jd.load_case("jpm")
    changed = UBS.replace({"Rate": jpm.rate, "STOCK": jpm.stock, "Bond.Coupon-Rate": 0.0325})
    assert changed == jpm
    assert jd.load_case("ubs") == UBS


def test_a_key_in_two_spellings_is_refused():
    data = UBS.model_dump(exclude_unset=True)
    data["rate"]["R0"] = 0.01
    with pytest.raises(jd.InputError, match=r"rate\.r0 is given twice, as r0 and R0"):
        jd.Case.parse(data)
