"""Fits to option quotes: a known model is recovered, and bad quotes are named and skipped."""

import csv
import dataclasses
from datetime import date
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import jdcev_fem as jd
from jdcev_fem.adaptive.option_surface import option_surface
from jdcev_fem.contracts.option import Options
from jdcev_fem.market.calibration.option_prices import OptionPrices
from jdcev_fem.market.calibration.option_quotes import read_options

EXAMPLES = Path(__file__).parents[2] / "examples"
OPTIONS, CDS = EXAMPLES / "known-model-options.csv", EXAMPLES / "known-model-cds.csv"
KNOWN = jd.load_case(EXAMPLES / "known-model.toml")
FIXED_RATE = KNOWN.replace({"bond": None, "rate.delta": 0})
ROWS = list(csv.DictReader(OPTIONS.read_text().splitlines()))
STOCK_KEYS = ["a1", "a2", "b1", "b2", "c", "beta"]

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


def volatility(case):
    return case.stock.a2 * case.stock.s0**case.stock.beta


def contract(kind, style, strike, maturity):
    return {"kind": kind, "style": style, "strike": strike, "maturity": maturity}


def test_both_markets_give_the_known_model_from_a_distant_start(jdcev, tmp_path):
    far = {"stock.a2": 0.9, "stock.beta": 0, "stock.b2": 0.2, "stock.c": 3}
    start, fitted = tmp_path / "start.toml", tmp_path / "fitted.toml"
    jd.save_case(KNOWN.replace(far), start)
    arguments = ("--options", OPTIONS, "--cds", CDS, "--output", fitted, "--json")
    printed, case = jdcev("calibrate", start, *arguments).json, jd.load_case(fitted)
    assert case.stock.beta == pytest.approx(KNOWN.stock.beta, abs=0.03)
    assert volatility(case) == pytest.approx(volatility(KNOWN), abs=0.003)
    for key in STOCK_KEYS:
        error = abs(getattr(case.stock, key) - getattr(KNOWN.stock, key))
        assert error < printed["standard_errors"][f"stock.{key}"]
    assert printed["standard_errors"]["stock.beta"] < 0.05
    bid, model, ask = (np.array(printed["options"][key]) for key in ("bid", "model", "ask"))
    assert np.all((bid < model) & (model < ask))
    assert printed["cds"]["model_bp"] == pytest.approx(printed["cds"]["market_bp"], abs=0.5)
    assert fitted.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_american_quotes_are_not_taken_for_european():
    known = FIXED_RATE.replace({"rate.r0": 0.08, "rate.theta": 0.08})
    puts = [contract("put", "american", strike, 1) for strike in (35, 45, 55)]
    quotes = [put | {"price": jd.price(known.replace({"option": put})).price} for put in puts]
    start, fix = known.replace({"stock.a2": 0.6, "stock.beta": 0}), ["b2", "c"]
    fit = jd.calibrate(start, options=quotes, fix=fix).case
    assert fit.stock.beta == pytest.approx(known.stock.beta, abs=0.003)
    assert volatility(fit) == pytest.approx(volatility(known), abs=3e-4)
    european = [quote | {"style": "european"} for quote in quotes]
    assert volatility(jd.calibrate(start, options=european, fix=fix).case) > volatility(fit) + 0.01


def test_an_exact_fit_reprices_the_swaps_and_keeps_the_smile():
    start, fix = FIXED_RATE.replace({"stock.a2": 6}), ["a1", "c", "beta"]
    swaps = [{"maturity": t, "spread_bp": bp, "recovery": 0.4} for t, bp in ((1, 140), (2, 200))]
    fit = jd.calibrate(start, options=ROWS[18:27], cds=swaps, exact=True, fix=fix)
    assert fit.fitted == ("stock.a2", "stock.b_values")
    spreads = jd.curve(fit.case.replace({"bond": KNOWN.bond}), [1, 2]).cds_spread_bp
    assert spreads == pytest.approx([140, 200], abs=0.1)
    assert volatility(fit.case) == pytest.approx(volatility(KNOWN), abs=0.003)


@pytest.mark.filterwarnings("ignore:there is no implied volatility")
def test_the_forward_sweep_against_carr_and_linetsky():
    case = FIXED_RATE.replace({"stock.dividend_yield": 0.03, "stock.a1": -0.5})
    terms = list(product((False, True), [False], (20.0, 50.0, 80.0), (0.05, 1.0, 3.0)))
    options = Options(*map(np.array, zip(*terms, strict=True)))
    expected = [
        jd.price(case.replace({"option": options.option(k)}), "closed-form").price
        for k in range(len(options))
    ]
    found = option_surface(case, options, np.full(len(options), 1e-4)).prices
    assert found == pytest.approx(expected, abs=1e-4)


def test_the_forward_sweep_against_backward_solves_with_cash_dividends():
    paid = [{"at": 0.4, "amount": 2}, {"at": 1, "amount": 3}]
    case = KNOWN.replace({"bond": None, "stock.dividend": paid})
    options = Options(np.array([False, True]), np.zeros(2, bool), np.full(2, 45.0), np.arange(1, 3))
    expected = [
        jd.price(case.replace({"option": options.option(k)}), tol=5e-4).price for k in (0, 1)
    ]
    found = option_surface(case, options, np.full(2, 5e-4)).prices
    assert found == pytest.approx(expected, abs=5e-4)


def test_a_quote_weighs_by_its_spread_or_else_by_its_vega():
    call = contract("call", "european", 50, 1)
    rows = [call | {"bid": 7.9, "ask": 8.3}, call | {"implied_volatility": 0.37}]
    quotes = OptionPrices(KNOWN, read_options(rows, None, None, None), True)
    d = -np.log(KNOWN.rate.discount(1.0)) / 0.37 + 0.37 / 2
    vega = 50 * np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
    assert quotes.noise == pytest.approx([0.2, 0.005 * vega])


def test_bad_quotes_are_named_and_skipped(jdcev, tmp_path):
    faults = {
        5: ("2", "1", "crossed"),
        7: ("", "", "empty"),
        14: ("9", "9.2", "nearby strike"),  # The last put of its chain: row 13 is as much to blame.
        26: ("55", "56", "above 50"),
        21: ("2.9", "3", "butterfly"),
    }
    rows = [dict(row) for row in ROWS]
    for number, (bid, ask, _) in faults.items():
        rows[number - 2] |= {"bid": bid, "ask": ask}
    table = tmp_path / "options.csv"
    table.write_text("\n".join(map(",".join, [rows[0], *(row.values() for row in rows)])))
    case, fix = EXAMPLES / "known-model.toml", ",".join(STOCK_KEYS)
    arguments = ("calibrate", case, "--options", table, "--fix", fix)
    skipped = {
        s["row"]: s["reason"] for s in jdcev(*arguments, "--json").json["options"]["skipped"]
    }
    assert skipped.keys() == faults.keys()
    assert all(faults[row][2] in skipped[row] for row in faults)
    outcome = jdcev(*arguments)
    assert all(f"row {row}" in outcome.err for row in faults)
    assert ["all", "31", "100%"] in [
        [*w[:2], *w[-1:]] for w in map(str.split, outcome.out.split("\n"))
    ]


def test_a_poor_fit_names_its_worst_row():
    rows = [*ROWS[:4], contract("call", "european", 50, 5) | {"bid": 30, "ask": 30.1}]
    assert "and row 6 by" in jd.calibrate(KNOWN, options=rows, fix=STOCK_KEYS).notes[-1]


@pytest.mark.parametrize(
    "text",
    [
        "kind,style,strike,maturity,bid,ask\nput,american,1250,2027-03-10,1.5,1.75",
        "callput,K,time,mid,bid,ask\n-1,1250,1,1.625,1.5,1.75",
        "Type;Strike price;Expiry;Bid;Offer;Bid size\nP;1.250,00;10.03.2027;1,50;1,75;12",
    ],
)
@pytest.mark.filterwarnings("ignore:.*columns not used")
def test_layouts_of_one_quote(tmp_path, text):
    (path := tmp_path / "options.csv").write_text(text)
    quotes = read_options(path, date(2026, 3, 10), "dmy", "american")
    assert np.ravel(dataclasses.astuple(quotes.options)).tolist() == [1, 1, 1250, 1]
    assert (quotes.bids[0], quotes.asks[0]) == (1.5, 1.75)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"options": [{"kind": "put", "strike": 50, "maturity": 1, "price": 5}]}, "--option-s"),
        ({}, {"options": [contract("put", "european", 50, 1)]}, "price, or bid and ask"),
        ({}, {"options": [ROWS[0] | {"kind": "straddle"}]}, "row 2: kind = 'straddle'"),
        ({}, {"options": [ROWS[0] | {"barrier": 20}]}, "only plain calls and puts"),
        ({}, {"options": [contract("put", "european", 50, 1) | {"iv": 35}]}, r"volatility \(%\)"),
        ({}, {"options": ROWS, "exact": True}, "cannot do so for options"),
        ({}, {"cds": CDS, "option_style": "american"}, "there are no option quotes"),
        ({"stock.s0": 1}, {"options": ROWS}, "allow an arbitrage.*check stock.s0 = 1"),
    ],
)
def test_requests_that_cannot_be_met(changes, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(KNOWN.replace(changes), **options)
