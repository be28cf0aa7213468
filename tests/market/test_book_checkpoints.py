"""A book that is stopped carries on from its checkpoint, to the prices of an unbroken run."""

import signal
import warnings

import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.market.books import pricing, shared_solve

CASE = reference.varied().replace({"stock": None})
TABLE = """id,maturity,coupon_rate,call
long,9,4%,none
short,2,3%,none
unit slip,3,30%,2 at 100
bad,-1,3%,none
A,4,5%,2 at 100
B,5,5%,2 at 101
C,6,5%,3 at 102
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "bonds.csv").write_text(TABLE)
    return tmp_path / "bonds.csv"


def counted(monkeypatch, owner, name, signal_at=None, number=signal.SIGINT):
    """Record the calls of a function, and send this process a signal during one of them."""
    calls, function = [], getattr(owner, name)

    def wrapper(*arguments, **options):
        calls.append(None)
        if len(calls) == signal_at:
            signal.raise_signal(number)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, wrapper)
    return calls


def priced(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        book = jd.book(*arguments, **options)
    return book.rows, book.errors, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("owner", "name", "at", "left"),
    [(pricing, "price", 3, 2), (shared_solve, "analytics_of", 2, 1)],
    ids=["among the solves", "among the straight bonds"],
)
def test_an_interrupted_book_prices_only_the_rest(
    owner, name, at, left, table, tmp_path, monkeypatch
):
    unbroken = priced(CASE, table)
    assert unbroken[1] and unbroken[2]
    calls = counted(monkeypatch, owner, name, signal_at=at)
    with pytest.raises(KeyboardInterrupt):
        jd.book(CASE, table, checkpoint=tmp_path / "saved", output=tmp_path / "prices.csv")
    assert not (tmp_path / "prices.csv").exists()
    for _ in range(2):
        assert priced(CASE, table, checkpoint=tmp_path / "saved") == unbroken
        assert len(calls) == at + left


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"case": CASE.replace({"rate.r0": 0.05})}, "the case"),
        ({"bonds": [{"id": "A", "maturity": 3}]}, "the bonds"),
        ({"tol": 1e-3}, "the tolerance"),
        ({"terms": [lambda t, S, r: jd.Term(reaction=0.02)]}, "the terms or the model"),
    ],
)
def test_other_inputs_are_priced_afresh(change, words, tmp_path):
    terms = [lambda t, S, r: jd.Term(reaction=0.01)]
    inputs = {"case": CASE, "bonds": [{"id": "A", "maturity": 2}], "terms": terms}
    first = jd.book(**inputs, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match=rf"differs in {words}\)"):
        second = jd.book(**inputs | change, checkpoint=tmp_path)
    assert first.rows != second.rows == jd.book(**inputs | change).rows


def test_a_changed_digit_in_a_checkpoint_is_noticed(tmp_path):
    rows = jd.book(CASE, [{"id": "A"}], checkpoint=tmp_path).rows
    (path,) = tmp_path.iterdir()
    saved = path.read_bytes()
    assert b'"price": 1' in saved
    path.write_bytes(saved.replace(b'"price": 1', b'"price": 2'))
    with pytest.warns(UserWarning, match="is damaged"):
        assert jd.book(CASE, [{"id": "A"}], checkpoint=tmp_path).rows == rows
    assert b'"price": 1' in path.read_bytes()


STOPPED = """
import itertools, signal, sys
from jdcev_fem.cli.main import main
from jdcev_fem.market.books import pricing
calls, price, number = itertools.count(1), pricing.price, int(sys.argv.pop())

def stopping(*arguments, **options):
    if next(calls) == 2:
        signal.raise_signal(number)
    return price(*arguments, **options)

pricing.price = stopping
main()
"""


def test_a_book_carries_on_after_a_kill_and_a_sigterm_on_other_ranks(
    python, mpirun, jdcev, table, tmp_path
):
    jd.save_case(CASE, tmp_path / "case.toml")
    table.write_text(TABLE.replace("bad,-1,3%,none", "D,7,5%,3 at 100"))
    plain = ["book", tmp_path / "case.toml", table, "--json"]
    command = [*plain, "--checkpoint", tmp_path / "saved"]
    killed = python("-c", STOPPED, *command, 9, env={"JDCEV_CHECKPOINT_SECONDS": 0})
    assert killed.status == -signal.SIGKILL
    stopped = mpirun(2, "-c", STOPPED, *command, 15, timeout=60)
    assert (stopped.status, stopped.out) == (143, "")
    assert "with 3 rows done" in stopped.err
    assert stopped.err.count("Stopped by SIGTERM. The work so far is saved") == 1
    finished = jdcev(*command)
    assert "with 5 rows done" in finished.err or "with 4 rows done" in finished.err
    assert finished.json["rows"] == jdcev(*plain).json["rows"]
