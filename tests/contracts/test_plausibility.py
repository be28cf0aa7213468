"""Likely slips get a warning that names the key, once; ordinary bonds get none."""

import re
import warnings
from datetime import date

import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.contracts.cautions import warn
from jdcev_fem.contracts.conventions import listed_years
from jdcev_fem.contracts.plausibility import likely_mistakes
from jdcev_fem.model.extension import Extension

IN_2028, JUNE = date(2028, 5, 15), date(2032, 6, 30)


def warned(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return [str(warning.message) for warning in caught]


def doubts(**changes):
    changes = {key if "." in key else f"bond.{key}": value for key, value in changes.items()}
    case = reference.dated_case().replace(changes)
    return warned(lambda: warn(likely_mistakes(case, case.bond, Extension())))


def right(price=100, **keys):
    return [{"at": IN_2028, "price": price, **keys}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"call": right(notice=30) * 9}, 'call number 1 has notice = 30.* 30 days write "30D"'),
        (
            {"put": right(1000)},
            "put number 1 has price = 1000, which is per 100 of face, not money",
        ),
        ({"face": 1000, "call": right(1025)}, "on a face of 1000 write 102.5"),
        ({"face": 25, "call": right(25)}, "on a face of 25 write 100"),
        ({"call": right(1.03)}, "price = 1.03.* not a fraction"),
        ({"coupon_rate": 0.5}, "coupon_rate = 0.5 means 50%: for 0.5% write 0.005"),
        ({"step": [{"start": IN_2028, "coupon_rate": 0.75}]}, "step.coupon_rate = 0.75 means 75%"),
        ({"conversion_ratio": 800}, "conversion_ratio = 800 makes the shares worth 8 times"),
        ({"rate.r0": -0.5}, "rate.r0 = -0.5 means -50%"),
        ({"rate.theta": 0.9}, "rate.theta = 0.9 means 90%"),
        ({"rate.delta": 0.8}, "rate.delta = 0.8 means 80%"),
        ({"stock.a2": 30}, "stock.a2 = 30 .* for 30% write 0.3"),
        ({"stock.b2": 150}, "stock.b2 = 150 .* for 150 bp 0.015"),
        ({"maturity": JUNE}, "end_of_month is not given, so the coupons keep to day 30"),
        ({"last_coupon_date": date(2031, 2, 28)}, "end_of_month is not given"),
        ({"calendar": "TARGET"}, "adjust_accrual is not given"),
        (
            {"calendar": "China", "adjust_accrual": False, "maturity": date(2060, 5, 15)},
            "'China': QuantLib lists this market's holidays only from 20.. to 20..",
        ),
    ],
)
def test_a_likely_slip_gets_one_warning(changes, message):
    (warning,) = doubts(**changes)
    assert re.search(message, warning)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"face": 1000, "call": right(103.75, notice=0.25), "conversion_ratio": 1200},
        {"coupon_rate": 0, "put": right(45), "maturity": JUNE, "calendar": "TARGET"},
        {"rate.theta": 0.9, "rate.kappa": 0.001},
        {"stock.a2": 30, "stock.s0": 100, "stock.beta": -1},
        {"maturity": JUNE, "end_of_month": False},
        {"maturity": JUNE, "frequency": 1},
        {"maturity": JUNE, "first_coupon_date": date(2024, 12, 30)},
        {"maturity": date(2031, 8, 31)},
        {"calendar": "TARGET", "adjust_accrual": True},
        {"calendar": "TARGET", "maturity": date(2026, 5, 13)},
    ],
)
def test_what_is_usual_or_explicit_gets_none(changes):
    assert doubts(**changes) == []


def test_only_calendars_with_lists_of_holidays_run_out():
    for name in ("China", "HongKong", "India", "Singapore", "SouthKorea", "Taiwan", "Turkey"):
        assert 2022 in listed_years(name)
        assert 2070 not in listed_years(name)
    for name in ("TARGET", "UK", "US", "NYSE", "Japan", "Canada", "Brazil/Exchange"):
        assert listed_years(name) is None


@pytest.mark.parametrize(
    ("keys", "kept", "markets"),
    [
        ({"maturity": JUNE, "valuation_date": date(2025, 8, 29)}, 60 / 183, 60 / 184),
        (
            {"maturity": date(2028, 9, 30), "valuation_date": date(2023, 11, 15)}
            | {"end_of_month": True, "calendar": "UnitedStates/GovernmentBond"},
            44 / 182,
            46 / 183,
        ),
    ],
)
def test_a_default_is_kept_and_the_advice_gives_the_markets_figure(keys, kept, markets):
    keys = {"day_count": "ACT/ACT", "coupon_rate": 0.06, "issue_date": None, **keys}
    case = reference.dated_case().replace({f"bond.{key}": value for key, value in keys.items()})
    with pytest.warns(UserWarning, match="is not given") as caught:
        assert jd.price(case, "asymptotic").accrued == pytest.approx(3 * kept)
    key, value = re.match(r"(\S+) .* set it to (\w+)", str(caught[0].message)).groups()
    advised = case.replace({key: value == "true"})
    assert jd.price(advised, "asymptotic").accrued == pytest.approx(3 * markets)


def test_a_book_warns_of_each_kind_once():
    case = reference.dated_case().replace({"stock": None, "rate.r0": 0.3, "bond.issue_date": None})
    rows = [{"id": "plain", "maturity": IN_2028}]
    rows += [{"id": f"M{k}", "maturity": date(2040 - k % 9, 6, 30)} for k in range(200)]
    rows += [{"id": f"C{k}", "maturity": IN_2028, "call": "2 at 100 notice 30"} for k in range(2)]
    model, month_end, notice = warned(lambda: jd.book(case, rows))
    assert model.startswith("rate.r0 = 0.3 means")
    assert month_end.startswith("row 3 (id 'M0') and 199 more: bond.end_of_month")
    assert notice.startswith("row 203 (id 'C0') and 1 more: bond.call number 1 has notice = 30")


def test_a_book_says_when_the_cases_issue_date_changes_another_bond():
    case = reference.dated_case().replace({"stock": None, "bond.issue_date": date(2026, 2, 2)})
    rows = [
        {"id": "the case's", "maturity": case.bond.maturity},
        {"id": "own", "maturity": IN_2028, "issue_date": date(2026, 2, 2)},
        {"id": "paid since", "maturity": date(2029, 3, 1)},
        {"id": "other", "maturity": IN_2028},
    ]
    (warning,) = warned(lambda: jd.book(case, rows))
    assert warning.startswith("row 5 (id 'other'): issue_date = 2026-02-02 is the case's")


def test_an_option_a_claim_and_a_curve_get_the_warnings_about_the_model():
    case = reference.varied(maturity=1).replace({"rate.r0": 0.5})
    call = {"kind": "call", "style": "european", "strike": 1, "maturity": 1}
    for work in (
        lambda: jd.price(case.replace({"bond": None, "option": call})),
        lambda: jd.price(case, claim=jd.Claim(1, lambda S, r: 1.0)),
        lambda: jd.curve(case, [1]),
    ):
        assert warned(work)[0] == "rate.r0 = 0.5 means 50%: for 0.5% write 0.005"


@pytest.mark.parametrize(
    ("has_stock", "parts", "cause"),
    [
        (True, {"recovery": 40}, "is 40 at the spot at t = 0: it is a decimal"),
        (True, {"volatility": -0.2}, "is -0.2 at the spot"),
        (True, {"a": 0.1, "volatility": 0.2}, "Model.a has no effect: Model.volatility"),
        (True, {"b": 0.1, "intensity": 0.02}, "Model.b has no effect: Model.intensity"),
        (False, {"correlation": 0.5}, "Model.correlation has no effect: the case has no [stock]"),
        (False, {"recovery": 0.5}, "Model.recovery has no effect"),
        (False, {"recovery": 0.5, "b": 0.02}, None),
        (True, {"recovery": 0.5, "volatility": 0.2, "b": 0.02}, None),
    ],
)
def test_a_replaced_part_in_other_units_or_with_no_effect(has_stock, parts, cause):
    case = reference.varied(maturity=1).replace({} if has_stock else {"stock": None})
    model = jd.Model(**{name: lambda *_, value=value: value for name, value in parts.items()})
    rows = [{"id": "A"}, {"id": "B"}]
    for work in (lambda: jd.price(case, model=model), lambda: jd.book(case, rows, model=model)):
        assert [cause in message for message in warned(work)] == [True] * bool(cause)


def test_jumps_of_a_stock_that_the_case_lacks():
    case = reference.varied(maturity=1).replace({"stock": None})
    terms = [lambda t, S, r: jd.Term(jumps=jd.Jumps(0.1, log_stock=-0.2))]
    (message,) = warned(lambda: jd.price(case, terms=terms))
    assert message.startswith("Jumps.log_stock has no effect")


def test_a_terms_file_whose_model_has_another_name(jdcev, tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("import jdcev_fem as jd\nterms = []\nflat = jd.Model(a=lambda t: 0.2)\n")
    assert (
        "flat is not used: add the line model = flat" in jdcev("price", "jpm", "--terms", path).err
    )
