"""`risk`, against closed forms and against differences of independent solvers."""

import json
import math
import re
import time
from datetime import date
from unittest import mock

import cir_rates
import finite_differences
import numpy as np
import pytest
import ufl
from baselines import adi
from scipy.stats import norm

import jdcev_fem as jd
from jdcev_fem.contracts.case import knots_of

BP = 1e-4
STOCK = {"s0": 40, "a1": 0.02, "a2": 1.9, "b1": 0.001, "b2": 0.01, "c": 0.4, "beta": -0.5}
STOCK |= {"rho": -0.4}
RATE = {"r0": 0.03, "kappa": 0.2, "theta": 0.045, "delta": 0.012}
BOND = {"face": 1000, "maturity": 4.25, "coupon_rate": 0.05, "frequency": 2, "recovery": 0.35}
CASE = jd.Case.parse({"bond": BOND, "stock": STOCK, "rate": RATE})
CURVES = {"rate.shift_times": [1, 3, 7], "rate.shift_values": [0.004, -0.002, 0.003]}
CURVES |= {"stock.b_times": [1.25, 3, 5], "stock.b_values": [0.002, 0.012, 0.005]}


def moved(case, steps):
    """The case with each key moved by its step."""
    data = case.model_dump(exclude_unset=True)
    for key, step in steps.items():
        *path, last = (int(x) if x.isdigit() else x for x in re.findall(r"\w+", key))
        table, original = data, case
        for name in path:
            table[name] = list(x) if isinstance(x := table[name], tuple) else x
            table = table[name]
            original = original[name] if isinstance(name, int) else getattr(original, name)
        old = original[last] if isinstance(last, int) else getattr(original, last)
        table[last] = old + step
    return jd.Case.parse(data)


def difference(price, case, steps):
    """The change of the price over the steps, by a central difference."""
    down, up = (price(moved(case, {k: sign * h for k, h in steps.items()})) for sign in (-1, 1))
    return (up - down) / 2


def predicted(risk, steps):
    return sum(risk.sensitivities[key] * step for key, step in steps.items())


def closed_form(case):
    """These cases are so mild that one panel between knots integrates the recovery."""

    def few_edges(case, horizon):
        return np.unique(np.minimum([0, *knots_of(case), horizon], horizon))

    with mock.patch("jdcev_fem.reference.closed_form.panel_edges", few_edges):
        return jd.price(case, "closed-form").price


def assert_matches_closed_form(case, risk, keys):
    for key in keys:
        h = 1e-4 * max(abs(risk.parameters[key]), 0.01)
        if "times" in key or key in ("bond.maturity", "stock.beta"):  # From below.
            near, far = (closed_form(moved(case, {key: -k * h})) for k in (1, 2))
            expected = (3 * closed_form(case) - 4 * near + far) / (2 * h)
        else:
            expected = difference(closed_form, case, {key: h}) / h
        found = risk.sensitivities[key]
        assert found == pytest.approx(expected, rel=2e-3, abs=1e-5), key
        assert abs(found - expected) <= risk.errors[key] + 1e-6 * abs(expected) + 1e-5, key


def tents(tenors, t):
    return np.array([np.interp(t, tenors, unit) for unit in np.eye(len(tenors))])


def test_every_number_of_a_fitted_case_matches_carr_and_linetsky():
    steps = [{"start": 2.25, "coupon_rate": 0.06}]
    case = CASE.replace(CURVES | {"rate.delta": 0, "bond.step": steps, "bond.redemption": 102})
    risk = jd.risk(case)
    lists = [f"{key}[{k}]" for key in CURVES for k in range(3)]
    bond = ("face", "maturity", "coupon_rate", "recovery", "redemption", "step[0].coupon_rate")
    assert set(risk.sensitivities) == {
        *(f"stock.{key}" for key in (*STOCK, "dividend_yield")),
        *(f"rate.{key}" for key in RATE),
        *(f"bond.{key}" for key in bond),
        *lists,
    }
    assert_matches_closed_form(case, risk, set(risk.sensitivities) - {"rate.delta"})
    assert risk.method == "adjoint"
    assert risk.price == pytest.approx(jd.price(case, "closed-form").price, abs=risk.error_estimate)
    changes = {
        "vega": {"stock.a2": 0.01 * 40**0.5},
        "cs01": {"stock.b2": BP / 0.65},
        "dv01": {"rate.r0": BP, "rate.theta": BP},
    }
    for name, steps in changes.items():
        assert getattr(risk, name) == pytest.approx(difference(closed_form, case, steps), rel=1e-3)
    assert risk.jump_to_default == pytest.approx(350 - risk.price)
    assert sum(risk.key_rate_dv01.values()) == pytest.approx(risk.dv01, rel=1e-9)


def test_beta_matters_even_where_the_price_does_not_depend_on_the_stock():
    case = CASE.replace({"stock.beta": 0, "stock.a2": 0.3, "rate.delta": 0})
    assert_matches_closed_form(case, jd.risk(case), ["stock.beta", "stock.s0", "stock.a2"])


@pytest.mark.parametrize("frequency", [1, 52])
def test_the_key_rates_of_a_default_free_bond_share_out_its_payments(frequency):
    case = CASE.replace({"stock": None, "bond.frequency": frequency})
    risk = jd.risk(case, key_rates=["18m", 0.4, "3Y", 10])
    t = np.arange(4.25, 1e-9, -1 / frequency)
    values = (50 / frequency + 1000 * (t == 4.25)) * case.rate.discount(t)
    assert list(risk.key_rate_dv01) == ["146D", "18M", "3Y", "10Y"]
    expected = -BP * tents([0.4, 1.5, 3, 10], t) @ (t * values)
    assert list(risk.key_rate_dv01.values()) == pytest.approx(expected, rel=1e-4)
    assert risk.vega == risk.cs01 == risk.jump_to_default == 0


def test_a_dated_bond_has_the_risk_of_its_price_at_settlement():
    dates = {"valuation_date": date(2026, 3, 10), "maturity": date(2028, 5, 15)}
    dates |= {"market": "US corporate", "settlement_days": 20}
    case = CASE.replace({"bond": BOND | dates, "rate.delta": 0})
    risk = jd.risk(case)
    assert_matches_closed_form(case, risk, set(risk.sensitivities) - {"rate.delta"})
    parallel = difference(closed_form, case, {"rate.r0": BP, "rate.theta": BP})
    assert [risk.dv01, sum(risk.key_rate_dv01.values())] == pytest.approx([parallel] * 2, rel=1e-5)


def test_two_factors_and_a_users_terms_match_finite_differences():
    def liquidity(t, S, r):
        return jd.Term(reaction=0.2 * r + 0.1 / (1 + S), source=0.1 * r)

    def price(case):
        added = finite_differences.Equation(
            reaction=lambda t, S, r: 0.2 * r + 0.1 / (1 + S), source=lambda t, S, r: 100 * r
        )
        return finite_differences.solve(case, added, level=1, rate_points=5).values[0]

    case = CASE.replace({"bond.maturity": 2})
    risk = jd.risk(case, terms=[liquidity])
    for steps in ({"stock.rho": 0.1}, {"rate.delta": 1e-3}, {"rate.kappa": 1e-3}):
        assert predicted(risk, steps) == pytest.approx(difference(price, case, steps), rel=2e-3)
    parallel = difference(price, case, {"rate.r0": BP, "rate.theta": BP})
    assert risk.dv01 == pytest.approx(parallel, rel=2e-3)


@pytest.mark.parametrize(
    ("law", "maturity"), [({"log_stock": norm(-0.3, 0.2)}, 2), ({"rate": norm(0.005, 0.004)}, 0.5)]
)
def test_the_adjoint_honours_jumps(law, maturity):
    terms = [lambda t, S, r: jd.Term(jumps=jd.Jumps(intensity=0.3, **law))]
    case = CASE.replace({"bond.maturity": maturity})
    risk = jd.risk(case, terms=terms, key_rates=[1])
    assert risk.method == "adjoint"

    def price(case):
        return jd.price(case, terms=terms, tol=1e-5).price

    for steps in ({"stock.a2": 0.02, "stock.rho": 0.05}, {"rate.kappa": 0.01, "rate.r0": 1e-5}):
        assert predicted(risk, steps) == pytest.approx(difference(price, case, steps), rel=2e-3)
    parallel = difference(price, case, {"rate.r0": BP, "rate.theta": BP})
    assert risk.dv01 == pytest.approx(parallel, rel=2e-3)


def test_all_of_a_straight_bonds_risk_costs_less_than_four_prices():
    def seconds(function):
        started = time.process_time()
        function(CASE)
        return time.process_time() - started

    risk, price = np.min([[seconds(jd.risk), seconds(jd.price)] for _ in range(3)], axis=0)
    assert risk < 4 * price


def test_a_term_in_V_acts_as_the_spread_that_it_stands_for():
    case = CASE.replace({"stock": None, "bond.maturity": 0.5})
    terms = [lambda t, S, r, V: jd.Term(source=-0.02 * ufl.max_value(V, 0))]
    risk = jd.risk(case, terms=terms, key_rates=[1], tol=1e-3)
    higher = moved(case, {"rate.r0": 0.02, "rate.theta": 0.02})
    assert_matches_closed_form(higher, risk, ["rate.r0", "rate.theta", "bond.coupon_rate"])


@pytest.mark.parametrize("rights", [{}, {"bond.put": [{"at": 0.25, "price": 20}]}], ids=len)
def test_vega_and_cs01_move_the_functions_that_the_user_has_replaced(rights):
    """The model restates the case's own, so the closed form still holds."""
    case = CASE.replace({"rate.delta": 0, "bond.maturity": 0.5, "stock.a1": 0, "stock.b1": 0})
    model = jd.Model(
        volatility=lambda t, S: 1.9 / ufl.sqrt(S), b=lambda t: 0.01, recovery=lambda t, S, r: 0.35
    )
    unused = {"stock.a2": 1.0, "stock.b2": 0.2, "bond.recovery": 0.9}
    risk = jd.risk(case.replace(unused | rights), model=model, key_rates=[1], tol=1e-3)
    assert risk.method == "adjoint"
    vega = difference(closed_form, case, {"stock.a2": 0.01 * 40**0.5})
    cs01 = difference(closed_form, case, {"stock.b2": BP / 0.65})
    assert [risk.vega, risk.cs01] == pytest.approx([vega, cs01], rel=2e-3)
    assert [risk.sensitivities[key] for key in unused] == [0, 0, 0]
    assert risk.jump_to_default == pytest.approx(350 - risk.price)


@pytest.mark.parametrize("rights", [{}, {"bond.put": [{"at": 2, "price": 80}]}], ids=len)
def test_the_curve_moves_under_a_users_rate_dynamics(rights, monkeypatch):
    risk = jd.risk(cir_rates.CASE.replace(rights), model=cir_rates.CIR, key_rates=[2, 5])
    t = np.arange(1, 6)

    def values(**changes):
        with monkeypatch.context() as patch:
            for name, step in changes.items():
                patch.setattr(cir_rates, name, getattr(cir_rates, name) + step)
            return (5 + 100 * (t == 5)) * np.array([cir_rates.discount(x) for x in t])

    expected = -BP * tents([2, 5], t) @ (t * values())
    assert list(risk.key_rate_dv01.values()) == pytest.approx(expected, rel=2e-3)
    for name in ("r0", "kappa", "theta"):
        slope = (values(**{name.upper(): 1e-6}) - values()).sum() / 1e-6
        assert risk.sensitivities[f"rate.{name}"] == pytest.approx(slope, rel=2e-3)
    assert risk.sensitivities["rate.delta"] == 0


def test_a_coupon_that_switches_on_the_rate_feels_the_curve_move_across_its_level():
    """Under the forward measure of t, r is normal about the forward rate."""
    case = CASE.replace({"stock": None, "bond.maturity": 2, "bond.coupon_rate": 0})
    rate, t = case.rate, (np.arange(2000) + 0.5) / 1000

    def price(move):
        shift = np.interp(t, [1, 2], move) + t * (t > 1) * (move[1] - move[0])
        forward = rate.mean(t) - (rate.delta * rate.loading(t)) ** 2 / 2 + shift
        paid = 0.05 * norm.cdf((0.04 - forward) / np.sqrt(rate.variance(t)))
        accrual = paid * rate.discount(t) @ np.exp(-t * np.interp(t, [1, 2], move)) / 1000
        return 1000 * (accrual + rate.discount(2.0) * math.exp(-2 * move[1]))

    def accrual(t, S, r):
        return jd.Term(source=ufl.conditional(ufl.lt(r, 0.04), 0.05, 0))

    risk = jd.risk(case, terms=[accrual], key_rates=[1, 2], tol=1e-3)
    expected = [(price(move) - price(-move)) / 2 for move in BP * np.eye(2)]
    assert list(risk.key_rate_dv01.values()) == pytest.approx(expected, rel=2e-3)


def test_a_european_put_has_the_greeks_of_black_and_scholes():
    """With a constant intensity it is a call at the rate r + b, less the stock, plus the strike."""
    stock = dict.fromkeys(STOCK, 0) | {"s0": 100, "a2": 0.3, "b2": 0.02, "rho": 0.5}
    option = {"kind": "put", "style": "european", "strike": 95, "maturity": 0.75}
    rate = {"r0": 0.04, "kappa": 0.1, "theta": 0.04, "delta": 0}
    risk = jd.risk(jd.Case.parse({"option": option, "stock": stock, "rate": rate}), tol=1e-3)

    def put(S=100, K=95, T=0.75, sigma=0.3, r=0.04, b=0.02, q=0.0, delta=0.0):
        covariance = 0.5 * sigma * delta * (T + math.expm1(-0.1 * T) / 0.1) / 0.1
        deviation = math.sqrt(sigma**2 * T + 2 * covariance)
        d = (math.log(S / K) + (r + b - q) * T) / deviation + deviation / 2
        strike = K * math.exp(-r * T) * (1 - math.exp(-b * T) * norm.cdf(d - deviation))
        return strike - S * math.exp(-q * T) * norm.cdf(-d)

    def slope(**at):
        return (put(**{k: x + 1e-6 for k, x in at.items()}) - put()) / 1e-6

    expected = {
        "stock.s0": slope(S=100),
        "option.strike": slope(K=95),
        "option.maturity": slope(T=0.75),
        "stock.c": 0.09 * slope(b=0.02),
        "stock.dividend_yield": slope(q=0),
        "rate.delta": slope(delta=0),
    }
    for key, value in expected.items():
        assert risk.sensitivities[key] == pytest.approx(value, rel=2e-3), key
        assert abs(risk.sensitivities[key] - value) < risk.errors[key] + 1e-4, key
    measures = [0.01 * slope(sigma=0.3), BP / 0.6 * slope(b=0.02), BP * slope(r=0.04)]
    assert [risk.vega, risk.cs01, risk.dv01] == pytest.approx(measures, rel=2e-3)
    assert risk.key_rate_dv01 == pytest.approx(
        {"3M": 0, "6M": risk.dv01 / 2, "1Y": risk.dv01 / 2}, abs=2e-6
    )
    assert risk.jump_to_default == pytest.approx(95 * math.exp(-0.03) - put(), abs=1e-3)


def test_a_claim_takes_the_place_of_the_bond():
    case = CASE.replace({"rate.delta": 0, "stock.beta": 0, "stock.a2": 0.3})
    share = jd.Claim(0.5, lambda S, r: S)
    risk = jd.risk(case, claim=share, tol=1e-3)
    assert not [key for key in risk.sensitivities if key.startswith("bond")]
    assert risk.sensitivities["stock.s0"] == pytest.approx(1, rel=1e-5)
    assert risk.sensitivities["stock.dividend_yield"] == pytest.approx(-20, rel=1e-4)
    assert [risk.vega, risk.cs01, risk.dv01] == pytest.approx([0, 0, 0], abs=1e-6)
    assert risk.jump_to_default == pytest.approx(-40, abs=1e-3)
    knocked_out = jd.risk(case, claim=jd.Claim(1, share.payoff, barriers=(1, 30)))
    assert not any([knocked_out.jump_to_default, *knocked_out.sensitivities.values()])


def test_a_floater_has_the_rate_risk_of_its_running_coupon_and_its_floor():
    floating = {"margin": 0.01, "floor": 0.03, "current_rate": 0.035}
    case = CASE.replace({"stock": None, "bond.maturity": 1.25, "bond.floating": floating})
    risk = jd.risk(case, tol=1e-3)
    assert_matches_closed_form(case, risk, set(risk.sensitivities) - {"bond.maturity"})
    parallel = difference(closed_form, case, {"rate.r0": BP, "rate.theta": BP})
    assert risk.dv01 == pytest.approx(parallel, rel=2e-3)


CONVERTIBLE = CASE.replace(
    {
        "bond": {"face": 100, "maturity": 2, "coupon_rate": 0.03, "frequency": 1, "recovery": 0.35},
        "bond.conversion_ratio": 2.2,
        "bond.call": [{"start": 0.6, "end": 2, "price": 103}],
        "bond.put": [{"at": 1.4, "price": 99}],
    }
)


def test_a_convertible_matches_differences_of_the_baseline():
    def price(case):
        return adi.price(case.model_dump(exclude_unset=True), 8)["price"]

    risk = jd.risk(CONVERTIBLE, key_rates=[1])
    for steps in (
        {"stock.a2": 0.1},
        {"stock.b2": 0.004, "stock.c": 0.02, "rate.delta": -0.002},
        {"bond.call[0].price": 1, "bond.put[0].price": 0.5, "bond.call[0].start": 0.05},
        {"bond.conversion_ratio": 0.04, "bond.face": 1},
    ):
        expected = difference(price, CONVERTIBLE, steps)
        assert predicted(risk, steps) == pytest.approx(expected, rel=0.01), steps
    parallel = difference(price, CONVERTIBLE, {"rate.r0": 20 * BP, "rate.theta": 20 * BP})
    assert 20 * risk.dv01 == pytest.approx(parallel, rel=0.01)


def test_a_time_is_moved_to_the_side_on_which_the_price_is_continuous():
    """A call just before the coupon would force a conversion without it."""
    stock = dict.fromkeys(STOCK, 0) | {"s0": 40, "a2": 0.3}
    bond = {"face": 100, "maturity": 1, "coupon_rate": 0.05, "frequency": 2}
    bond |= {"recovery": 0, "conversion_ratio": 2.5, "call": [{"at": 0.5, "price": 100}]}
    case = jd.Case.parse({"bond": bond, "stock": stock, "rate": RATE | {"delta": 0}})
    key = "bond.call[0].at"
    before, at, after = (jd.price(moved(case, {key: h}), tol=1e-4).price for h in (-1e-3, 0, 5e-3))
    assert at - before > 0.5
    found = jd.risk(case, key_rates=[1]).sensitivities[key]
    assert found == pytest.approx((after - at) / 5e-3, rel=0.02)


def test_a_callable_bonds_risk_does_not_jump_as_the_rate_moves():
    call = [{"start": 0.5, "end": 3, "price": 100}]
    bond = {"face": 100, "maturity": 3, "coupon_rate": 0.04, "frequency": 1, "call": call}
    rates = 0.03 + 2e-4 * np.arange(3)
    cases = (jd.Case.parse({"bond": bond, "rate": RATE | {"r0": r0}}) for r0 in rates)
    risks = [jd.risk(case, key_rates=[1]) for case in cases]
    keys = ("rate.kappa", "rate.theta", "rate.delta")
    table = np.array([[r.dv01, *map(r.sensitivities.get, keys)] for r in risks])
    misses = table - np.vander(rates, 2) @ np.polyfit(rates, table, 1)
    assert (np.abs(misses) < 3e-3 * np.abs(table[0])).all()  # A tenth of the promised accuracy.
    middle = jd.Case.parse({"bond": bond, "rate": RATE | {"r0": rates[1]}})
    slope = difference(lambda c: jd.price(c, tol=5e-4).price, middle, {"rate.r0": 1e-3}) / 1e-3
    assert risks[1].sensitivities["rate.r0"] == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("bad", ["5Y", [], [0], ["soon"], [1, "12M"], [True], [math.nan], [101]])
def test_bad_key_rates_are_named(bad):
    with pytest.raises(jd.InputError, match="key_rates"):
        jd.risk(CASE, key_rates=bad)


def test_the_command_prints_only_digits_that_hold_and_draws(jdcev, tmp_path):
    text = jdcev("risk", "jpm", "--key-rates", "2,5Y", "--plot", tmp_path / "risk.svg").out
    finer = jdcev("risk", "jpm", "--key-rates", "2,5Y", "--tol", "1e-7", "--json").json
    assert "a gain to the" in text
    assert "gain" in finer["units"]["sign"]
    assert (tmp_path / "risk.svg").stat().st_size
    named = {"Vega": finer["vega"], "DV01": finer["dv01"], **finer["key_rate_dv01"]}
    for name, value in (named | finer["sensitivities"]).items():
        words = re.search(rf"(?m)^{re.escape(name)} .*", text)[0].split()
        shown = words[1 if name in named else 2]
        assert abs(float(shown) - value) <= 10.0 ** -len(shown.partition(".")[2]), name
    assert "risk.txt" in jdcev("risk", "jpm", "--plot", tmp_path / "risk.txt").refusal


def test_ranks_share_the_repricing_and_agree_with_one(mpirun, jdcev, tmp_path):
    case = CASE.replace({"stock": None, "bond.put": [{"at": 2, "price": 100}]})
    jd.save_case(case, path := tmp_path / "case.toml")
    (terms := tmp_path / "terms.py").write_text(
        "import jdcev_fem as jd\nterms = [lambda t, S, r: jd.Term(reaction=0.01)]\n"
    )
    arguments = ("risk", path, "--terms", terms, "--key-rates", "2", "--json")
    alone, shared = jdcev(*arguments).json, json.loads(mpirun(2, "jdcev", *arguments).out)
    assert alone["price"] < jd.price(case).price - 10
    for key in ("price", "dv01", "sensitivities"):
        assert shared[key] == pytest.approx(alone[key], rel=1e-7)
