"""`sweep`: its prices, its keys, its failures, its files and carrying on after a kill."""

import csv
import json
import math
import subprocess
import sys
import time
from datetime import date

import numpy as np
import pytest
import reference
from scipy.stats import norm

import jdcev_fem as jd
from jdcev_fem.contracts.parameters import parameters_of

FLAT = reference.varied(c=0, beta=0, delta=0, kappa=0, coupon_rate=0, recovery=0, maturity=2)


def zero_coupon(r, b, years=2):
    return 100 * np.exp(-(r + b) * years)


@pytest.fixture
def flat(tmp_path):
    jd.save_case(FLAT, path := tmp_path / "flat.toml")
    return path


@pytest.mark.parametrize("method", ["adaptive", "closed-form", "asymptotic"])
def test_each_combination_has_its_own_price(method):
    r, b = np.array([0.01, 0.05, 0.02]), np.array([0.0, 0.03])
    result = jd.sweep(FLAT, {"Rate.R0": r, "stock.b2": iter(b)}, method)
    assert result.prices == pytest.approx(zero_coupon(r[:, None], b), abs=1e-4)
    assert [(row["rate.r0"], row["stock.b2"]) for row in result.rows[:2]] == [
        (0.01, 0),
        (0.01, 0.03),
    ]
    assert all((row["error_estimate"] is not None) == (method == "adaptive") for row in result.rows)


def test_terms_a_model_a_claim_and_settings_reach_the_price():
    spots = np.array([0.8, 1.2])
    result = jd.sweep(
        FLAT,
        {"stock.s0": spots},
        terms=[lambda t, S, r: jd.Term(reaction=0.02)],
        model=jd.Model(a=lambda t: 0.2),
        claim=jd.Claim(1, lambda S, r: S**2),
        tol=2e-5,
    )
    # S² grows at 2(r + b) + σ², and is discounted at r + b and the term.
    assert result.prices == pytest.approx(spots**2 * math.exp(0.04 + 0.04 - 0.02), abs=2e-5)
    assert [row["settings"]["tol"] for row in result.rows] == [2e-5] * 2


def test_every_key_that_risk_prints_can_be_set():
    rights = {"bond.call": [{"at": 1, "price": 101, "notice": 0.1}, {"at": 2, "price": 100}]}
    rights |= {"bond.step": [{"start": 2, "coupon_rate": 0.06}]}
    curves = {"stock.b_times": [1, 3], "stock.b_values": [0.01, 0.02]}
    curves |= {"rate.shift_times": [1, 3], "rate.shift_values": [0.01, 0.02]}
    case = reference.varied().replace(
        rights | curves | {"stock.dividend": [{"at": 1, "amount": 1}]}
    )
    before = {x.key: x.value for x in parameters_of(case, 5, True)}
    assert {"stock.b_values[1]", "bond.call[1].at", "stock.dividend[0].amount"} < before.keys()
    for key in before.keys() - {"bond.maturity"}:  # The step would then begin no period.
        value = before[key] + 1e-3
        after = {x.key: x.value for x in parameters_of(case.replace({key: value}), 5, True)}
        assert after == before | {key: value}
    assert [call.at for call in case.replace({"bond.call[0]": None}).bond.call] == [2]


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("stock.b_values[0]=0.1,0.2", "the case has no list stock.b_values"),
        ("stock.b_values[-1]=0.1", "a whole number from 0"),
        ("stock.a3=1,2", "stock.a3"),
        ("bond.make_whole=1,2", "is not supported"),
        ("stock.a2", "KEY=a,b,c"),
        ("stock.a2=1,,2", "missing"),
        ("stock.a2=0:1", "low:high:count"),
        ("stock.a2=0:nan:3", "low:high:count"),
        ("stock.a2=0:1:0.1", "not its step"),
        ("stock.a2=-2,-1", "none of the 2 points"),
        ("stock.a2=0:1:1000 --vary rate.r0=0:0.1:1000", "the limit is 100,000"),
        ("stock.a2=1 --vary Stock.A2=2", "varied twice"),
        ("stock.a2=0.1,0.2 --paths 10", "needs the monte-carlo method"),
        ("stock.a2=0.1,0.2 --plot sweep.txt", "sweep.txt"),
    ],
)
def test_a_bad_sweep_is_refused_in_one_line(jdcev, option, words):
    assert words in jdcev("sweep", "jpm", "--vary", *option.split()).refusal


@pytest.mark.parametrize("vary", [{}, ["stock.a2"], {"stock.a2": 0.3}, {"stock.a2": []}])
def test_vary_must_give_lists(vary):
    with pytest.raises(jd.InputError, match="vary"):
        jd.sweep(FLAT, vary)


def test_lists_and_ranges_of_numbers_dates_and_words(jdcev, tmp_path):
    jd.save_case(reference.dated_case().replace({"rate.delta": 0}), path := tmp_path / "dated.toml")
    options = ["bond.valuation_date=2026-03-10:2026-03-20:3", "bond.day_count=30/360,ACT/360"]
    options += ["bond.coupon_rate=0.01:0.05:3", "stock=none"]
    words = [word for option in options for word in ("--vary", option)]
    found = jdcev("sweep", path, *words, "--method", "closed-form", "--output", tmp_path, "--json")
    assert list(found.json["values"].values()) == [
        ["2026-03-10", "2026-03-15", "2026-03-20"],
        ["30/360", "ACT/360"],
        [0.01, 0.03, 0.05],
        [None],
    ]
    days = (date(2026, 3, 20) - date(2025, 11, 15)).days
    assert found.json["rows"][-1]["accrued"] == pytest.approx(5 * days / 360)


def test_a_point_that_fails_is_named_and_the_rest_are_kept(jdcev, flat, tmp_path):
    arguments = ("--vary", "stock.b2=0.01,-1,=1+1,0.03", "--output", tmp_path / "out")
    outcome = jdcev("sweep", flat, *arguments)
    assert outcome.status == 2
    assert "there is no price at stock.b2 = -1: stock.b2 = -1" in outcome.err
    assert outcome.err.endswith("error: 2 of 4 points could not be priced\n")
    assert outcome.out.count("failed") == 2
    rows = list(csv.DictReader((tmp_path / "out" / "sweep.csv").read_text().splitlines()))
    assert [row["stock.b2"] for row in rows] == ["0.01", "-1", "'=1+1", "0.03"]
    assert float(rows[3]["price"]) == pytest.approx(zero_coupon(0.03, 0.03), abs=1e-4)
    assert (rows[1]["price"], bool(rows[1]["error"])) == ("", True)
    assert json.loads((tmp_path / "out" / "sweep.json").read_text())["format"] == 1
    assert "$0.01$ & $92.311" in (tmp_path / "out" / "sweep.tex").read_text()  # 100·exp(−0.08)
    assert (tmp_path / "out" / "sweep.pdf").stat().st_size


def test_a_point_whose_solve_fails_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("jdcev_fem.studies.sweep.plot_sweep", lambda *_: None)
    fixed = {"tol": 1e-5, "resolution": {"stock_cells": 1, "stock_degree": 2}, "output": tmp_path}
    case = FLAT.replace({"stock.c": 0.5})
    for is_again in (False, True):
        with pytest.warns(UserWarning, match=r"no price at stock.beta = -1: the error estimate"):
            good, bad = jd.sweep(case, {"stock.beta": [0, -1]}, **fixed).rows
        assert good["price"] == pytest.approx(zero_coupon(0.03, 0.01 + 0.5 * 0.09), abs=1e-5)
        assert (good["reused"], bad["reused"], bad["status"]) == (is_again, False, 1)


def test_a_warning_of_many_points_is_given_once():
    with pytest.warns(UserWarning, match=r"^at rate.r0 = 0.5 and 2 more points: ") as caught:
        jd.sweep(FLAT, {"rate.r0": [0.01, 0.5, 0.6, 0.7]}, "closed-form")
    assert len(caught) == 1


def test_two_keys_print_as_a_grid_and_are_drawn_as_contours(tmp_path):
    option = {"kind": "call", "style": "european", "strike": 1, "maturity": 1}
    case = FLAT.replace({"bond": None, "option": option, "stock.b2": 0, "rate.r0": 0})
    vary = {"stock.s0": [1.2, 0.8, 0.9, 1, 1.1], "stock.a2": np.linspace(0.1, 0.5, 5)}
    result = jd.sweep(case, vary, "closed-form", plot=tmp_path / "grid.svg")
    at_the_money = [f"{2 * norm.cdf(sigma / 2) - 1:.6f}" for sigma in vary["stock.a2"]]
    assert ["1", *at_the_money] in [line.split() for line in str(result).splitlines()]
    assert "ContourSet" in (tmp_path / "grid.svg").read_text()


def test_a_killed_sweep_carries_on_under_mpirun(mpirun, flat, tmp_path):
    options = "--vary rate.r0=0:0.05:24 --method monte-carlo --paths 4000 --json --output"
    arguments = ["sweep", str(flat), *options.split(), str(tmp_path)]
    with subprocess.Popen([sys.executable, "-m", "jdcev_fem", *arguments]) as process:
        while process.poll() is None and not list(tmp_path.glob("runs/[!.]*.json")):
            time.sleep(0.002)
        process.kill()
    rows = mpirun(2, "jdcev", *arguments).json["rows"]
    assert (rows[0]["reused"], rows[-1]["reused"]) == (True, False)
    expected = zero_coupon(np.linspace(0, 0.05, 24), 0.01)
    assert [row["price"] for row in rows] == pytest.approx(expected, abs=1e-6)
    assert len(list(tmp_path.glob("runs/[!.]*.json"))) == 24
