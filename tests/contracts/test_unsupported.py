"""A key for a clause that is not priced says so, and a misspelt key still gets its suggestion."""

import pytest

import jdcev_fem as jd

CALL = {"at": 2, "price": 100}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("bond.make_whole", True, "bond.make_whole: a make-whole call is"),
        ("bond.MakeWhole.spread", 0.002, "bond.makewhole: a make-whole call is"),
        ("make_whole.spread", 0.002, "make_whole: a make-whole call is"),
        ("bond.call", [CALL | {"make_whole_spread": 0.002}], r"\(entry 1\): a make-whole call is"),
        ("bond.call", [CALL | {"trigger_days": 20}], "observed over several days is"),
        ("bond.sinking_fund", [], "a sinking fund is"),
        ("bond.amortization", [], "amortisation is"),
        ("bond.pik", True, "a payment-in-kind coupon is"),
        ("bond.change_of_control_put", 101, "a change-of-control clause is"),
        ("bond.conversion_reset", 0.8, "a reset of the conversion price is"),
        ("bond.dividend_protection", True, "dividend or dilution protection is"),
        ("bond.inflation_linked", True, "a link to inflation is"),
        ("bond.floating.cap", 0.06, "bond.floating.cap: a cap on the coupon is"),
        ("bond.floating.in_arrears", True, "a coupon that is set in arrears is"),
        ("option.barrier", 120, "option.barrier: a barrier is"),
    ],
)
def test_a_clause_that_is_not_priced_is_named(key, value, message):
    with pytest.raises(jd.InputError, match=f"{message} not supported"):
        jd.load_case("ubs").replace({key: value})


@pytest.mark.parametrize(("typed", "meant"), [("cal", "call"), ("maturty", "maturity")])
def test_a_misspelling_is_no_clause(typed, meant):
    with pytest.raises(jd.InputError, match=rf"did you mean bond\.{meant}\?"):
        jd.load_case("ubs").replace({f"bond.{typed}": 1})


def test_a_books_column_for_such_a_clause_is_named_in_a_warning():
    with pytest.warns(UserWarning, match="'Make-Whole Call' is not used, since a make-whole call"):
        assert jd.book(jd.load_case("ubs"), [{"id": "A", "Make-Whole Call": "T+25"}]).rows
