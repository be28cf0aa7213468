"""A book gives the prices of its bonds taken one by one, and survives its bad rows."""

from datetime import date
from pathlib import Path

import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.adaptive import term_structure

EXAMPLES = Path(__file__).parents[2] / "examples"
BONDS = [
    {},
    {"maturity": date(2026, 3, 11)},
    {"maturity": date(2033, 8, 31), "end_of_month": True, "day_count": "ACT/ACT", "face": 1000},
    {
        "maturity": date(2031, 5, 31),
        "calendar": "TARGET",
        "adjust_accrual": True,
        "frequency": 12,
        "recovery": 0.1,
    },
    {"maturity": date(2030, 1, 1), "coupon_rate": 0},
    {"step": [{"start": date(2028, 5, 15), "coupon_rate": 0.08}]},
]


@pytest.fixture
def solves(monkeypatch):
    """The horizon of each term-structure solve. One past 20 years misses its tolerance."""
    horizons, solve = [], term_structure.term_structure

    def counted(case, horizon, *arguments):
        horizons.append(horizon)
        if horizon > 20:
            raise jd.ToleranceError("out of reach")
        return solve(case, horizon, *arguments)

    monkeypatch.setattr(term_structure, "term_structure", counted)
    return horizons


@pytest.mark.filterwarnings("ignore:.*is blank")
def test_each_row_is_its_own_price_from_one_solve(solves):
    case = reference.dated_case()
    book = jd.book(case, [{"id": n, **keys} for n, keys in enumerate(BONDS)], tol=1e-5)
    assert (len(solves), book.errors) == (1, ())
    assert book.rows[0].price == pytest.approx(reference.DATED["price"], abs=1e-5)
    for row, keys in zip(book.rows, BONDS, strict=True):
        own = case.replace({f"bond.{key}": value for key, value in keys.items()})
        alone, tol = jd.price(own, tol=1e-6), 1e-5 * own.bond.face / 100
        assert row.error_estimate <= tol
        assert abs(row.price - alone.price) <= row.error_estimate + alone.error_estimate
        assert row.accrued == alone.accrued
        assert (row.yield_, row.spread_bp / 1e4) == pytest.approx(
            (alone.yield_, alone.spread_bp / 1e4), abs=1e-6
        )
        legs = (alone.legs.coupons, alone.legs.principal, alone.legs.recovery)
        assert (row.coupon_leg, row.principal_leg, row.recovery_leg) == pytest.approx(legs, abs=tol)


def test_years_and_dates_mix_in_one_book():
    rows = [{"id": "years", "maturity": "5Y", "frequency": "annual"}]
    (row,) = jd.book(reference.dated_case(), rows).rows
    assert row.price == pytest.approx(reference.PRICES["jpm"], abs=1e-4)
    rows = [{"id": "dates", "maturity": "15 May 2031", "frequency": 2, "day_count": "30/360"}]
    (row,) = jd.book(jd.load_case("jpm"), rows, valuation_date=date(2026, 3, 10)).rows
    assert row.clean_price == pytest.approx(reference.DATED["clean_price"], abs=1e-4)


def test_user_terms_reach_every_row():
    def fee_and_spread(t, S, r):
        return jd.Term(reaction=0.01, source=-0.002)

    case = reference.case("ubs")
    (row,) = jd.book(case, [{"id": "A"}], terms=[fee_and_spread]).rows
    alone = jd.price(case, terms=[fee_and_spread])
    assert row.price == pytest.approx(alone.price, abs=2e-4)
    assert row.source_leg == pytest.approx(alone.legs.sources, abs=2e-4)


def test_rights_come_from_columns_or_the_case():
    call = [{"at": 2, "price": 101}, {"at": 3, "price": 100, "notice": 0.25}]
    plain = reference.varied().replace({"stock": None})
    called = plain.replace({"bond.call": call})
    expected = jd.price(called)
    rows = [{"id": "A", "call": "2Y at 101; 3 @ 100 notice 3M"}, {"id": "B", "put": "7 at 100"}]
    book = jd.book(plain, rows)
    assert (book.rows[0].price, book.rows[0].rights_value) == (
        expected.price,
        expected.rights_value,
    )
    assert [(error.row, error.column, error.status) for error in book.errors] == [(3, "put", 2)]
    inherited, cleared = jd.book(called, [{"id": "A"}, {"id": "B", "call": "none"}]).rows
    assert inherited.price == expected.price < cleared.price - 0.1
    assert cleared.price == pytest.approx(expected.straight_price, abs=5e-3)


def test_a_long_bond_that_cannot_be_priced_fails_alone(solves):
    case = jd.load_case("jpm")
    book = jd.book(case, [{"id": "long", "maturity": 30}, {"id": "short", "maturity": 5}])
    assert [(error.id, error.status) for error in book.errors] == [("long", 1)]
    assert book.rows[0].price == pytest.approx(reference.PRICES["jpm"], abs=1e-4)
    book = jd.book(reference.varied("jpm", b1=-0.0002), [{"id": "long", "maturity": 10}])
    assert (book.errors[0].column, solves) == ("maturity", [30, 5])
    assert "makes b(t) negative" in book.errors[0].message


def test_a_blank_coupon_is_the_cases_with_a_warning():
    rows = [{"id": "A", "coupon_rate": None}, {"id": "B", "coupon_rate": "1.25%"}]
    with pytest.warns(UserWarning, match="coupon_rate is blank in row 2"):
        first, second = jd.book(jd.load_case("ubs"), rows).rows
    assert first.price == second.price


def test_a_huge_yield_is_written_with_a_power_of_ten(jdcev, tmp_path):
    # 100·exp(−80 × 0.01) for 100 in 0.01 years is a yield of exp(80) − 1 a year.
    (tmp_path / "bonds.csv").write_text("id,maturity,coupon_rate,recovery\nA,0.01,0,0\n")
    changes = ["stock.b2=80", "stock.b1=0", "stock.c=0", "rate.r0=0", "rate.kappa=0"]
    outcome = jdcev("book", "jpm", tmp_path / "bonds.csv", *(f"--set={x}" for x in changes))
    assert outcome.out.splitlines()[-1].split()[4] == "5.5e+36%"


def test_the_terms_of_a_convertible_as_columns():
    case = reference.varied(delta=0, conversion_ratio=90, call=[{"at": 3, "price": 100}])
    rows = [
        {"id": "column", "trigger": "130%", "conversion_start": "1Y", "conversion_end": 4},
        {"id": "entry", "call": "2 to 4 at 101 trigger 150% notice 1M; 4.5 at 100", "trigger": 1.2},
        {"id": "no call", "call": "none", "trigger": 1.3},
        {"id": "no shares", "call": "none", "conversion_ratio": 0, "conversion_end": 4},
    ]
    window = {"start": 2, "end": 4, "price": 101, "trigger": 1.5, "notice": "1M"}
    same = [
        {
            "call": [{"at": 3, "price": 100, "trigger": 1.3}],
            "conversion_start": 1,
            "conversion_end": 4,
        },
        {"call": [window, {"at": 4.5, "price": 100, "trigger": 1.2}]},
    ]
    book = jd.book(case, rows, tol=0.05)
    for row, keys in zip(book.rows, same, strict=True):
        own = case.replace({f"bond.{key}": value for key, value in keys.items()})
        assert row.price == jd.price(own, tol=0.05).price
    assert [error.column for error in book.errors] == ["trigger", "conversion_end"]


@pytest.mark.parametrize(
    ("changes", "source"),
    [
        ({"stock.dividend": [{"at": 0.5, "amount": 0.2}]}, "terms = []"),
        ({}, "terms = [lambda t, S, r, V: jd.Term(source=-0.02 * V**2)]"),
        ({}, "terms = [lambda t, S, r: jd.Term(jumps=jd.Jumps(0.5, log_stock=norm(-0.5, 0.2)))]"),
        ({}, "model = jd.Model(recovery=lambda t, S, r: 0.8 * S / (1 + S) + 0.3)"),
    ],
    ids=["cash dividends", "a term in V", "jumps", "recovery"],
)
def test_dividends_and_every_kind_of_term_reach_the_rows(changes, source, jdcev, tmp_path):
    plain = reference.varied(delta=0, maturity=2)
    files = [tmp_path / name for name in ("case.toml", "bonds.csv", "terms.py")]
    jd.save_case(plain.replace(changes), files[0])
    files[1].write_text("id,maturity\nA,2\n")
    files[2].write_text(f"from scipy.stats import norm\nimport jdcev_fem as jd\n{source}")
    options = ("--terms", files[2], "--tol", 1e-3, "--json")
    (row,) = jdcev("book", *files[:2], *options).json["rows"]
    alone = jdcev("price", files[0], *options).json
    assert abs(row["price"] - alone["price"]) <= row["error_estimate"] + alone["error_estimate"]
    assert abs(row["price"] - jd.price(plain).price) > 0.02


def test_the_markets_conventions_and_quotes_as_columns(solves, tmp_path):
    (tmp_path / "bonds.csv").write_text(
        "id,market,maturity,coupon,settlement days,Ex-coupon days,redemption,quote,Market Value\n"
        "gilt,UK gilt,2031-03-17,4%,,,,101.5,1\n"
        "own,,2029-03-20,5%,T+2,10,104%,n/a,1\n"
        "same,,2031-05-15,3.25%,,,,,1\n"
    )
    case = reference.dated_case().replace({"bond.issue_date": None, "bond.market_price": 99})
    with pytest.warns(UserWarning, match="columns not used: 'Market Value'"):
        book = jd.book(case, tmp_path / "bonds.csv")
    gilt = {"market": "UK gilt", "day_count": None, "maturity": date(2031, 3, 17)}
    own = {"settlement_days": 2, "ex_coupon_days": 10, "maturity": date(2029, 3, 20)}
    gilt |= {"coupon_rate": 0.04, "market_price": 101.5}
    own |= {"coupon_rate": 0.05, "market_price": None, "redemption": 104}
    assert (len(solves), book.errors) == (1, ())
    for row, keys in zip(book.rows, (gilt, own, {}), strict=True):
        alone = jd.price(case.replace({f"bond.{key}": value for key, value in keys.items()}))
        assert (row.accrued < 0, row.oas_bp is None) == (row.id != "same", row.id == "own")
        assert (row.price, row.accrued, row.principal_leg) == pytest.approx(
            (alone.price, alone.accrued, alone.legs.principal), abs=1e-4
        )
        for key in ("street_yield", "yield_to_worst", "spread_bp", "oas_bp"):
            assert (getattr(row, key) or 0) == pytest.approx(getattr(alone, key) or 0, rel=1e-4)


def test_a_spread_is_over_the_curve_of_the_users_rate():
    case = jd.load_case("jpm").replace({"stock": None})
    (row,) = jd.book(case, [{"id": "A"}], terms=[lambda t, S, r: jd.Term(drift=[0, 0.002])]).rows
    assert row.price < jd.price(case).price - 1
    assert row.spread_bp == pytest.approx(0, abs=0.01)


def test_a_funds_holdings(tmp_path):
    source, case = EXAMPLES / "fund-holdings.csv", reference.dated_case()
    with pytest.warns(UserWarning) as caught:
        book = jd.book(case, source)
    assert "no bonds: 8 ('USD CASH'), 10 ('This file is" in str(caught[-1].message)
    assert ([row.id for row in book.rows], book.errors) == (["XX0000000001", "XX0000000002"], ())
    keys = {"maturity": date(2033, 2, 15), "coupon_rate": 0.0075, "market_price": 90}
    alone = jd.price(case.replace({f"bond.{key}": value for key, value in keys.items()}))
    assert (book.rows[1].price, book.rows[1].oas_bp) == pytest.approx((alone.price, alone.oas_bp))

    # With no ISIN the CUSIP serves, and the title's date does for a case that has none.
    text = source.read_text().replace("XX0000000002", "-").replace("Oct 01, 2031", "-")
    (tmp_path / "fund.csv").write_text(
        text.replace("Effective Date", "day_count").replace('"Feb 15, 2021"\n', "30/360\n")
    )
    with pytest.warns(UserWarning):
        book = jd.book(jd.load_case("jpm").replace({"bond.frequency": 2}), tmp_path / "fund.csv")
    assert [(row.id, row.price) for row in book.rows] == [("000000AB9", pytest.approx(alone.price))]
    assert str(*book.errors) == "row 6 (id 'XX0000000001'): it has no maturity"


QUEUE = """
import time
from mpi4py import MPI
from jdcev_fem._support.work_queue import run_jobs

comm = MPI.COMM_WORLD

def work(seconds):
    time.sleep(seconds)
    return comm.rank

ranks = run_jobs(comm, [1.5] + [0.02] * 9, work, "Sleeping")
try:
    run_jobs(comm, [0, 0, -1, 0], work, "Failing")
except ValueError:
    ranks += run_jobs(comm, [0], work, "Going on")
assert ranks == [0] + [1] * 9 + [0], ranks
"""


def test_a_rank_that_is_free_takes_the_next_job(mpirun):
    outcome = mpirun(2, "-c", QUEUE, timeout=60)
    assert outcome.status == 0, outcome.err


def test_rows_that_take_the_cases_call_are_named_and_show_their_rights(jdcev, tmp_path):
    case = reference.varied(call=[{"at": 2, "price": 100}]).replace({"stock": None})
    jd.save_case(case, tmp_path / "case.toml")
    (tmp_path / "bonds.csv").write_text(
        "id,maturity,call,put\nsame,5,,\nA,4,,\nbullet,4,none,\nown,4,3 at 100,1 at 99\nB,6,,\n"
    )
    files = [tmp_path / name for name in ("case.toml", "bonds.csv", "prices.csv")]
    outcome = jdcev("book", *files[:2])
    assert outcome.messages.startswith(
        "warning: row 3 (id 'A'), row 6 (id 'B'): priced with the call of the case's own bond"
    )
    assert "write none in a column named call" in outcome.messages
    rights = ["call", "call", "none", "call, put", "call"]
    assert [line.rsplit("  ", 1)[1] for line in outcome.out.splitlines()[2:]] == rights
    remedied = jdcev("book", *files[:2], "--set", "bond.call=none", "--output", files[2])
    assert "warning" not in remedied.err
    assert files[2].read_text().splitlines()[4].endswith('"call, put"')
