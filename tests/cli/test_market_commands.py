"""jdcev book and jdcev calibrate, from files to files."""

import csv
import json

import openpyxl
import pytest
import reference

import jdcev_fem as jd

BOOK = """id,maturity,coupon_rate,frequency
=1+1,5,1.25%,1
too-high,5,3.25,1
00123,6M,0,0
no-number,soon,0.01,1
Société,7,0.04,2
"""
IDS = ["=1+1", "00123", "Société"]


@pytest.fixture
def bonds(tmp_path):
    (tmp_path / "bonds.csv").write_text(BOOK, encoding="utf-8")
    return tmp_path / "bonds.csv"


def test_bad_rows_are_named_and_good_rows_written(jdcev, bonds, tmp_path):
    outcome = jdcev("book", "ubs", bonds, "--json", "--output", tmp_path / "prices.json")
    assert outcome.status == 2
    assert "row 3, column coupon_rate (id 'too-high')" in outcome.err
    assert "row 5, column maturity (id 'no-number')" in outcome.err
    book = json.loads(outcome.out)
    assert book == json.loads((tmp_path / "prices.json").read_text())
    assert [row["id"] for row in book["rows"]] == IDS
    assert book["rows"][0]["price"] == pytest.approx(reference.PRICES["ubs"], abs=1e-4)


def test_ids_stay_text_in_a_spreadsheet(jdcev, bonds, tmp_path):
    jdcev("book", "ubs", bonds, "--output", tmp_path / "prices.xlsx")
    workbook = openpyxl.load_workbook(tmp_path / "prices.xlsx")
    ids = workbook["prices"]["A"][1:]
    assert [(cell.value, cell.data_type) for cell in ids] == [(name, "s") for name in IDS]
    assert workbook["prices"]["C2"].value == pytest.approx(reference.PRICES["ubs"], abs=1e-4)
    assert workbook["errors"].max_row == 3

    outcome = jdcev("book", "ubs", bonds, "--output", tmp_path / "prices.csv")
    rows = list(csv.DictReader((tmp_path / "prices.csv").read_text("utf-8-sig").splitlines()))
    assert [row["id"] for row in rows] == ["'=1+1", *IDS[1:]]
    assert "may turn the id 00123 into a number" in outcome.err


def test_the_table_on_screen(jdcev, tmp_path):
    (tmp_path / "one.csv").write_text("id\nUBS\n")
    outcome = jdcev("book", "ubs", tmp_path / "one.csv")
    name, dirty, *_ = outcome.out.splitlines()[2].split()
    assert (outcome.status, name) == (0, "UBS")
    assert float(dirty) == pytest.approx(reference.PRICES["ubs"], abs=1e-4)


def test_a_book_prints_in_python_as_the_command_does(jdcev, bonds):
    book = jd.book(jd.load_case("ubs"), bonds)
    table, errors = str(book).split("\n\n")
    assert table == jdcev("book", "ubs", bonds).out.rstrip()
    assert errors.startswith("Not priced: row 3, column coupon_rate")
    assert repr(book) == "Book(3 priced, 2 not priced)"


def test_a_notebook_shows_the_ends_of_a_long_book_and_ids_as_text():
    rows = [{"id": f"<b>{k}", "maturity": 1} for k in range(250)]
    page = jd.book(jd.load_case("ubs"), rows)._repr_html_()
    assert [f"&lt;b&gt;{k}<" in page for k in (99, 100, 149, 150)] == [True, False, False, True]
    assert "50 more rows" in page


def test_a_calibration_prints_in_python_as_the_command_does(jdcev, tmp_path):
    (curve := tmp_path / "curve.csv").write_text("maturity,zero_rate\n1,2.5%\n5,3%\n")
    fit = jd.calibrate(jd.load_case("jpm"), zero_curve=curve, exact=True)
    assert jdcev("calibrate", "jpm", "--zero-curve", curve, "--exact").out.startswith(f"{fit}\n")
    assert ["5", "300.0", "300.0", "0.0"] in [line.split() for line in str(fit).splitlines()]
    assert fit._repr_html_().count("<table>") == 2


def test_the_table_of_bonds_is_never_overwritten(jdcev, bonds):
    assert "table of bonds itself" in jdcev("book", "ubs", bonds, "--output", bonds).refusal
    assert bonds.read_text(encoding="utf-8") == BOOK


def test_ranks_share_a_book(jdcev, mpirun, tmp_path):
    path = tmp_path / "bonds.csv"
    path.write_text("id,maturity,call\nA,3,2 at 100\nB,2,\nC,x,\nD,4,\nE,2,1 at 100\n")
    arguments = ("book", "ubs", path, "--set", "stock=none", "--json")
    alone, shared = jdcev(*arguments), mpirun(2, "jdcev", *arguments)
    assert (shared.status, shared.err.count("row 4, column maturity")) == (2, 1)
    rows = [json.loads(outcome.out)["rows"] for outcome in (alone, shared)]
    assert [row["id"] for row in rows[1]] == list("ABDE")
    assert rows[0] == [pytest.approx(row, abs=1e-9) for row in rows[1]]


def test_calibrate_writes_a_case_a_table_and_a_plot(jdcev, tmp_path):
    curve, cds, fitted = (tmp_path / name for name in ("curve.csv", "cds.csv", "fitted.toml"))
    curve.write_text("Tenor;Zero rate\n1Y;2,5%\n5Y;3%\n")
    cds.write_text("maturity,spread (bp)\n5Y,160\n1Y,73\n")
    files = ("--zero-curve", curve, "--cds", cds, "--output", fitted)
    outcome = jdcev("calibrate", "jpm", *files, "--exact", "--fix", "kappa=0.3,c=0.1")
    assert outcome.status == 0, outcome.err
    assert ["5", "160.0", "160.0", "0.0"] in [line.split() for line in outcome.out.splitlines()]
    assert fitted.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    case = jd.load_case(fitted)
    assert (case.rate.kappa, case.stock.c) == (0.3, 0.1)
    spreads = jdcev("curve", fitted, "--maturities", "1,5", "--json").json["cds_spread_bp"]
    assert spreads == pytest.approx([73, 160], abs=0.1)
    record = jdcev("calibrate", fitted, "--zero-curve", curve, "--json").json
    assert record["zero_curve"]["model_bp"] == pytest.approx([250, 300], abs=0.01)


def test_bad_quotes_are_refused_before_dolfinx_is_loaded(python, tmp_path):
    (tmp_path / "cds.csv").write_text("maturity,spread\n5,160\n")
    script = (
        "import sys; from jdcev_fem.cli.main import run; "
        "print(run(['calibrate', 'ubs', '--cds', 'cds.csv']), 'dolfinx' in sys.modules)"
    )
    outcome = python("-c", script, cwd=tmp_path)
    assert outcome.out == "2 False\n"
    assert "spread_bp" in outcome.err


def test_calibrate_replaces_its_own_plot_and_keeps_any_other_file(jdcev, tmp_path):
    (tmp_path / "curve.csv").write_text("maturity,zero_rate\n1,0.02\n5,0.03\n")
    command = ["calibrate", "ubs", "--zero-curve", tmp_path / "curve.csv", "--exact", "--output"]
    (tmp_path / "photo.png").write_bytes(b"\x89PNG mine")
    outcome = jdcev(*command, tmp_path / "photo.toml")
    assert "photo.png exists and is kept" in outcome.err
    assert f"Wrote {tmp_path / 'photo.toml'}. " in outcome.out
    assert (tmp_path / "photo.png").read_bytes() == b"\x89PNG mine"
    jdcev(*command, tmp_path / "fit.toml")
    first = (tmp_path / "fit.png").stat().st_ino
    assert not jdcev(*command, tmp_path / "fit.toml").messages
    assert (tmp_path / "fit.png").stat().st_ino != first


FAILING_WRITE = """
import resource, signal, sys
from jdcev_fem.cli.main import main
from jdcev_fem.market import books
from jdcev_fem.market.books import output
from jdcev_fem.results.book import BookRow

how, records = sys.argv.pop(), output._records
row = BookRow("A", 2, 101.5, 101.0, 0.5, 0.03, 50.0, 1e-5)
books.price_holdings = lambda *_: [(row, ())] * (1 if how == "4000" else 2000)

def failing(*arguments):
    if how.isdecimal():
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(how), int(how)))
    for number, record in enumerate(records(*arguments)):
        if number == 500 and how.startswith("SIG"):
            signal.raise_signal(signal.Signals[how])
        yield record

output._records = failing
main()
"""


@pytest.mark.parametrize(
    ("how", "status", "said"),
    [
        ("4000", 1, "error: cannot write prices.xlsx: file too large\n"),
        ("20000", 1, "error: cannot write prices.xlsx: file too large\n"),
        ("SIGINT", 130, "error: interrupted\n"),
        ("SIGTERM", -15, ""),
    ],
    ids=["the workbook does not fit", "a sheet does not fit", "Ctrl-C", "SIGTERM"],
)
def test_a_workbook_that_is_not_finished_leaves_nothing_behind(how, status, said, python, tmp_path):
    files = {"bonds.csv": "id\nA\n", "prices.xlsx": "earlier"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = ["book", "ubs", "bonds.csv", "--output", "prices.xlsx", how]
    outcome = python("-c", FAILING_WRITE, *command, cwd=tmp_path, env={"TMPDIR": tmp_path})
    assert (outcome.status, outcome.messages) == (status, said)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files
