"""jdcev price and jdcev init, and what all commands share."""

import io
import json
import math
import pickle
import re
from datetime import date

import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem._support.printing import supported
from jdcev_fem._support.progress import announce, shown_on, track
from jdcev_fem.cli import display
from jdcev_fem.cli.options import assignments, petsc_options
from jdcev_fem.cli.output import show_json
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.quote_report import subject_of
from jdcev_fem.results.price_report import as_text

COARSE = ("--method", "paper", "--mesh", 8, "--steps-per-year", 8)
COMMON_KEYS = {"price", "method", "seconds", "versions", "clean_price", "accrued", "yield"}


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ((), {"error_estimate", "dV_dS", "dV_dr"}),
        (COARSE, {"maturities", "u1", "u2"}),
        (("--method", "monte-carlo", "--paths", 4000, "--seed", 1), {"confidence_interval"}),
        (("--method", "Asymptotic", "--order", 3, "--trapezoid"), set()),
    ],
    ids=["adaptive", "paper", "monte-carlo", "asymptotic"],
)
def test_every_method_gives_its_keys_and_the_same_price_as_text(jdcev, options, keys):
    result = jdcev("price", "ubs", "--json", *options).json
    assert result.keys() >= COMMON_KEYS | keys | {"spread_bp"}
    assert result["price"] == pytest.approx(reference.PRICES["ubs"], abs=0.1)
    assert result["versions"]["jdcev_fem"] == jd.__version__
    printed = jdcev("price", "ubs", *options).out.split()[1]
    assert float(printed) == round(result["price"], len(printed.partition(".")[2]))


def test_set_changes_the_case(jdcev):
    changes = ["stock=none", "Rate.R0=.05", "rate.theta=0.05", "rate.delta=0", "bond.coupon_rate=0"]
    options = [word for change in changes for word in ("--set", change)]
    price = jdcev("price", "ubs", "--json", *options).json["price"]
    assert price == pytest.approx(100 * math.exp(-0.25), abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["prise", "ubs"], "No such command 'prise'"),
        (["price"], "CASE"),
        (["price", "nowhere.toml"], "cannot read nowhere.toml"),
        (["price", "ubs", "--tol", "tight"], "--tol"),
        (["price", "ubs", "--tol", "nan"], "tol = nan: it must be a number"),
        (["price", "ubs", "--method", "papr"], "did you mean paper?"),
        (["price", "ubs", "--mesh", 8], "it needs the paper or lagrange-galerkin method"),
        (["price", "ubs", "--set", "rate.r0"], "KEY=VALUE"),
        (["price", "ubs", "--fix", "stock_cell=12"], "stock_cells"),
        (["price", "ubs", "--plot", "price.doc"], ".png, .pdf, .svg"),
        (["price", "ubs", "--surface", "nowhere/price.csv"], "there is no folder nowhere"),
        (["price", "ubs", "--method", "asymptotic", "--plot", "x.png"], "at the spot only"),
        (["price", "ubs", *COARSE, "--set", "bond.call=[{at=2,price=100,notice=0.1}]"], "notice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_line_and_status_2(jdcev, arguments, words):
    assert words in jdcev(*arguments, "--json").refusal


def test_a_solver_that_does_not_converge_is_an_error(jdcev):
    options = ["ksp_type=richardson", "pc_type=none", "ksp_max_it=2"]
    outcome = jdcev("price", "ubs", *COARSE, *(w for x in options for w in ("--petsc", x)))
    assert (outcome.status, outcome.out) == (1, "")
    assert "did not converge" in outcome.err


def test_petsc_monitors_stay_out_of_the_json(jdcev_process):
    outcome = jdcev_process("price", "ubs", "--json", *COARSE, "--petsc", "ksp_converged_reason")
    assert outcome.json["method"] == "paper"
    assert "CONVERGED" in outcome.err


def test_a_reader_that_leaves_early_costs_no_file(python, tmp_path):
    code = """
import os
from jdcev_fem.cli.main import main
reader, writer = os.pipe()
os.dup2(writer, 1)
os.close(reader)
main()
"""
    outcome = python("-c", code, "price", "ubs", "--surface", tmp_path / "v.csv")
    assert outcome.status == 0, outcome.err
    assert (tmp_path / "v.csv").exists()


@pytest.mark.parametrize("options", [(), COARSE], ids=["adaptive", "paper"])
def test_the_surface_passes_through_the_price(jdcev, options, tmp_path):
    from scipy.interpolate import RegularGridInterpolator

    files = ("--surface", tmp_path / "v.csv", "--surface", tmp_path / "v.vtu")
    result = jdcev("price", "jpm", "--json", *options, *files, "--plot", tmp_path / "v.pdf").json
    S, r, price = np.loadtxt(tmp_path / "v.csv", delimiter=",", skiprows=1).T
    axes = np.unique(S), np.unique(r)
    surface = RegularGridInterpolator(axes, price.reshape(axes[0].size, -1))
    assert surface([1, jd.load_case("jpm").rate.r0])[0] == pytest.approx(result["price"], abs=0.1)
    assert (tmp_path / "v.pdf").read_bytes().startswith(b"%PDF")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["v.csv", "v.pdf", "v.vtu"]


def test_a_csv_surface_says_where_it_can_be_trusted(jdcev, tmp_path):
    command = "price", "jpm", "--json", *COARSE, "--surface", tmp_path / "v.csv"
    assert "v.csv reaches into the boundary layer" in jdcev(*command).err
    marked = jdcev(*command, "--mark-trusted")
    assert "boundary layer" not in marked.err
    S, r, _, trusted = np.loadtxt(tmp_path / "v.csv", delimiter=",", skiprows=1).T
    (S1, S2), (r1, r2) = marked.json["trusted"]
    assert 0 < trusted.mean() < 1
    assert np.array_equal(trusted, (S1 <= S) & (S2 >= S) & (r1 <= r) & (r2 >= r))
    assert "add --surface" in jdcev("price", "jpm", "--mark-trusted").refusal


@pytest.fixture
def method_that(monkeypatch):
    """Replace the work of the asymptotic method, and give the command's arguments."""

    def install(work):
        monkeypatch.setattr("jdcev_fem.reference.asymptotic.price", lambda *_: work())
        return "price", "ubs", "--method", "asymptotic"

    return install


def test_a_missed_tolerance_shows_the_best_attempt_as_such(jdcev, method_that):
    def miss():
        raise jd.ToleranceError("it was missed", jd.Result(102.61234, "x", error_estimate=0.004))

    text, record = jdcev(*method_that(miss)), jdcev(*method_that(miss), "--json")
    assert (text.status, text.err) == (record.status, record.err) == (1, "error: it was missed\n")
    assert text.out.startswith("TOLERANCE NOT MET")
    assert "102.61  ± 0.004" in text.out
    assert json.loads(record.out).keys() == {"error", "best_attempt"}


@pytest.mark.parametrize(
    ("work", "words"),
    [(lambda: jd.Result(math.nan, "x"), "its price is nan"), (lambda: 1 / 0, "ZeroDivisionError")],
)
def test_a_breakdown_prints_one_line_and_no_price(jdcev, method_that, work, words):
    outcome = jdcev(*method_that(work))
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert words in outcome.err


@pytest.mark.parametrize(
    ("error", "text"),
    [(1e-5, "102.60997"), (1.1e-5, "102.6100"), (0.04, "102.6"), (0, "102.609971010")],
)
def test_digits_stop_where_the_error_starts(error, text):
    assert supported(102.60997101, error) == text


def test_the_interval_sets_the_digits_of_the_price_and_the_yield():
    result = jd.Result(102.61234, "x", confidence_interval=(102.58, 102.64), yield_=0.00716543)
    text = as_text(result, subject_of(jd.load_case("ubs"), Extension()))
    assert re.search(r"Price +102\.6  ± 0\.03 ", text)
    assert re.search(r"Yield +0\.72  %", text)


def test_a_sensitivity_has_the_digits_of_its_own_error():
    errors = {"dV_dS": 3e-3, "d2V_dr2": 27}
    values = {"dV_dS": 0.123456, "d2V_dr2": 1960.61, "other_errors": errors}
    text = str(jd.Result(102.6, "x", error_estimate=1e-7, **values))
    assert re.search(r"dV/dS +0\.12\n", text)
    assert re.search(r"d²V/dr² +1961  ± 27\n", text)


def test_a_result_prints_as_the_command_does_and_has_a_short_repr(jdcev):
    result = pickle.loads(pickle.dumps(jd.price(jd.load_case("jpm"))))
    assert str(result).splitlines()[:-1] == jdcev("price", "jpm").out.splitlines()[:-1]
    assert len(repr(result)) < 400
    assert repr(result.price) in repr(result)
    assert re.search(r"Price</td><td[^>]*>103\.567\d*</td>.*Yield", result._repr_html_())
    assert str(jd.curve(jd.load_case("jpm"))) == jdcev("curve", "jpm").out.rstrip()


def test_json_has_no_nan(capsys):
    show_json({"values": np.array([1.5, math.nan])})
    assert capsys.readouterr().out == '{"values": [1.5, null]}\n'


def test_options_are_read_as_typed():
    texts = ["a=12", "b = 1e-3", "c=30/360", "d=true", "A=13"]
    assert assignments(texts, "--set") == {"a": 13, "b": 1e-3, "c": "30/360", "d": True}
    texts = ["-ksp_type gmres", "pc_type=ilu", "ksp_view"]
    assert petsc_options(texts) == {"ksp_type": "gmres", "pc_type": "ilu", "ksp_view": None}


def test_init_writes_a_case_that_prices_and_never_overwrites_unasked(jdcev, tmp_path):
    path = tmp_path / "my bond.toml"
    path.write_text("mine")
    assert "--force" in jdcev("init", path).refusal
    assert path.read_text() == "mine"
    assert jdcev("init", path, "--force").status == 0
    assert 50 < jdcev("price", path, "--json").json["price"] < 100


@pytest.mark.parametrize("terminal", [True, False])
def test_only_long_work_shows_a_bar(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with shown_on(display.Terminal()), track("Solving [u1]", 4) as advance:
        advance(1)
        assert not screen.getvalue()
        monkeypatch.setattr(display, "QUIET_SECONDS", 0)
        advance(1)
    assert "Solving [u1]" in screen.getvalue()
    assert "50%" in screen.getvalue()
    assert ("\x1b" in screen.getvalue()) == terminal


def test_the_library_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(display, "QUIET_SECONDS", 0)
    announce("Compiling")
    with track("Solving", 2) as advance:
        advance(1)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("settlement_days", [0, 20])
def test_the_duration_says_what_moves_and_has_the_effective_one_beside_it(settlement_days):
    bond = {"face": 100, "coupon_rate": 0.04, "frequency": 1, "day_count": "ACT/365F"}
    bond |= {"valuation_date": date(2025, 3, 1), "maturity": date(2027, 3, 1)}
    rate = {"r0": 0.03, "kappa": 0.5, "theta": 0.04, "delta": 0.012}
    case = jd.Case.parse({"bond": bond | {"settlement_days": settlement_days}, "rate": rate})
    t = np.array([1.0, 2.0])
    weights = [4, 104] * case.rate.discount(t)
    expected = (
        np.average(t, weights=weights) - (case.bond.dates.settlement - date(2025, 3, 1)).days / 365
    )
    text = str(jd.price(case))
    assert re.search(r"Duration +1\.[12]\d+ +years, for a move of the short rate alone", text)
    shown = re.search(r"Effective duration +(\S+)", text)[1]
    assert float(shown) == pytest.approx(expected, abs=1e-3)
