"""The term structure from the adjoint sweep."""

import numpy as np
import pytest
import reference
import ufl
from scipy.integrate import quad
from scipy.stats import norm

import jdcev_fem as jd
from jdcev_fem.adaptive.term_structure import term_structure

YEARS = np.arange(1.0, 6)


@pytest.mark.parametrize("name", ["ubs", "jpm"])
def test_u1_and_u2_are_those_of_the_reference(name):
    curve = jd.curve(jd.load_case(name), YEARS)
    assert curve.error_estimate <= 1e-6
    assert curve.u1 == pytest.approx(reference.U1[name], abs=curve.error_estimate)
    assert curve.u2 == pytest.approx(reference.U2[name], abs=curve.error_estimate)


def test_the_command_gives_the_reference_cds_spreads_and_a_plot(jdcev, tmp_path):
    plot = tmp_path / "curve.png"
    printed = jdcev("curve", "jpm", "--maturities", "5,1,3", "--json", "--plot", plot).json
    expected = [reference.JPM_CDS_BP[year] for year in (5, 1, 3)]
    assert printed["cds_spread_bp"] == pytest.approx(expected, abs=2e-3)
    assert {"maturities", "discount", "u1", "u2", "survival"} <= set(printed)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "45.68" in jdcev("curve", "jpm").out


@pytest.mark.parametrize(("c", "survival"), reference.CARR_LINETSKY_SURVIVAL.items())
def test_survival_is_that_of_carr_and_linetsky(c, survival):
    curve = jd.curve(reference.carr_linetsky_example(c), reference.CARR_LINETSKY_YEARS)
    assert curve.survival == pytest.approx(survival, abs=1e-6)


def test_survival_is_not_a_ratio_of_prices_when_the_factors_are_correlated():
    curve = jd.curve(reference.case("correlated"), [8])
    undiscounted = jd.price(
        reference.case("correlated").replace({"bond.coupon_rate": 0, "bond.recovery": 0}),
        terms=[lambda t, S, r: jd.Term(reaction=-r)],
    )
    assert curve.survival[0] == pytest.approx(undiscounted.price / 100, abs=2e-6)
    assert abs(curve.survival[0] - curve.u1[0] / curve.discount[0]) > 1e-3


def test_spreads_keep_their_digits_when_almost_nothing_survives():
    curve = jd.curve(reference.varied(beta=0, c=0, b2=0.8), [1 / 365, 1, 30])
    assert curve.credit_spread_bp == pytest.approx([8000] * 3, abs=0.08)


def test_a_cash_dividend_that_leaves_some_of_the_stock_near_zero():
    stock = {"s0": 1, "a1": 0, "a2": 0.5, "b1": 0, "b2": 0.01, "c": 0.1, "beta": -1, "rho": 0}
    paid = {"dividend": [{"at": 1, "amount": 0.05}]}
    case = jd.load_case("jpm").replace({"stock": stock | paid, "rate.delta": 0})
    backward = jd.price(case, claim=jd.Claim(1.5, lambda S, r: 1.0), tol=5e-6)
    assert term_structure(case, 1.5, 5e-6).u1(1.5) == pytest.approx(backward.price, abs=5e-6)


def test_an_added_reaction_discounts_but_is_no_default():
    case = reference.case("five-weeks")
    plain = jd.curve(case, [2])
    added = jd.curve(case, [2], terms=[lambda t, S, r: jd.Term(reaction=0.01)])
    assert added.survival == pytest.approx(plain.survival, abs=2e-6)
    assert added.discount == pytest.approx(plain.discount, abs=1e-6)
    assert added.credit_spread_bp == pytest.approx(plain.credit_spread_bp + 100, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--maturities", "1,-2"], "maturities has -2"),
        (["--maturities", "1,nan"], "maturities has nan"),
        (["--maturities", "1;2"], "separated by commas"),
        (["--maturities", "30", "--set", "stock.b1=-0.0001"], "b1"),
        (["--tol", "0"], "tol"),
    ],
)
def test_bad_input_is_refused(jdcev, arguments, cause):
    assert cause in jdcev("curve", "jpm", *arguments).refusal


def test_jumps_of_the_rate_give_the_affine_discount_factor():
    case, (intensity, size) = reference.varied(beta=0, c=0), (0.4, 0.015)
    curve = jd.curve(
        case, YEARS, terms=[lambda t, S, r: jd.Term(jumps=jd.Jumps(intensity, rate=size))]
    )
    logs = [quad(lambda s: np.expm1(-size * case.rate.loading(s)), 0, t)[0] for t in YEARS]
    expected = case.rate.discount(YEARS) * np.exp(intensity * np.array(logs))
    assert curve.discount == pytest.approx(expected, abs=curve.error_estimate)
    assert curve.credit_spread_bp == pytest.approx([1e4 * case.stock.b2] * 5, abs=0.01)


def test_jumps_of_the_stock_reach_the_curve_as_they_do_a_claim():
    """A claim is priced by the other engine, which shares no matrix with the term structure."""
    case = reference.varied(delta=0)
    terms = [lambda t, S, r: jd.Term(jumps=jd.Jumps(0.5 / (1 + S), log_stock=norm(-0.3, 0.3)))]
    claim = jd.price(case, terms=terms, claim=jd.Claim(3, lambda S, r: 1), tol=1e-5)
    curve = jd.curve(case, [3], terms=terms)
    assert curve.u1[0] == pytest.approx(claim.price, abs=claim.error_estimate + 1e-6)
    assert curve.u1[0] < jd.curve(case, [3]).u1[0] - 1e-3


def test_a_dividend_that_takes_a_lognormal_stock_is_a_default_that_pays_its_recovery():
    flat = reference.varied(beta=0, c=0, b2=0, delta=0, theta=0.03)
    case = flat.replace({"stock.dividend": [{"at": 1, "amount": 0.7}]})
    curve = jd.curve(case, [1, 1.25], model=jd.Model(recovery=lambda t, S, r: S / 2))
    d = (np.log(0.7) - 0.03 + 0.045) / 0.3
    assert curve.survival == pytest.approx([1, norm.sf(d)], abs=curve.error_estimate)
    protection = np.exp(-0.03) * norm.cdf(d) - norm.cdf(d - 0.3) / 2
    annuity = np.exp(-0.03 * np.arange(1, 6) / 4) @ [1, 1, 1, 1, norm.sf(d)] / 4
    assert curve.cds_spread_bp == pytest.approx([0, 1e4 * protection / annuity], abs=0.01)


def test_a_replaced_recovery_reaches_the_cds_spread():
    case = jd.load_case("jpm")
    curve = jd.curve(case, [5], model=jd.Model(recovery=lambda t, S, r: 0.7))
    expected = reference.JPM_CDS_BP[5] * 0.3 / (1 - case.bond.recovery)
    assert curve.cds_spread_bp[0] == pytest.approx(expected, abs=2e-3)


def test_a_term_in_the_value_moves_u1_and_leaves_no_cds_spread():
    case = reference.varied(delta=0, beta=0)
    terms = [lambda t, S, r, V: jd.Term(source=0.003 - 0.01 * ufl.max_value(V, 0))]
    with pytest.warns(UserWarning, match="no u2 and no CDS spread: the term '<lambda>'"):
        curve = jd.curve(case, [1, 2], terms=terms)
    plain = jd.curve(case, [1, 2])
    assert curve.credit_spread_bp == pytest.approx(plain.credit_spread_bp + 100, abs=0.02)
    assert curve.survival == pytest.approx(plain.survival, abs=2e-6)
    assert not {"u2", "cds_spread_bp"} & set(curve.to_dict())
    assert "CDS" not in str(curve)


def test_a_table_of_volatilities_with_a_kink_at_the_spot():
    case = reference.varied("jpm", maturity=3, coupon_rate=0, recovery=0)
    table = jd.tabulated(([0, 4], [0.5, 1, 2]), [[0.4, 0.3, 0.25], [0.35, 0.3, 0.28]])
    model = jd.Model(volatility=table)
    curve, zero = jd.curve(case, [1, 3], model=model), jd.price(case, model=model)
    by_split_steps = jd.price(case, claim=jd.Claim(3, lambda S, r: 100.0), model=model, tol=1e-3)
    assert zero.price == pytest.approx(by_split_steps.price, abs=1e-3)
    assert curve.u1[1] == pytest.approx(zero.price / 100, abs=2e-6)
    assert zero.settings["rate_cells"] == 1


@pytest.mark.parametrize(
    ("option", "last"),
    [(None, 10), ({"kind": "put", "style": "european", "strike": 1, "maturity": 2.5}, 2.5)],
)
def test_a_case_with_no_bond_has_all_but_the_cds_spread(option, last):
    case = jd.load_case("jpm").replace({"bond": None, "option": option})
    with pytest.warns(UserWarning, match="no CDS spread: it needs a recovery"):
        curve = jd.curve(case)
    assert curve.cds_spread_bp is None and curve.maturities[-1] == last
    assert curve.u1[1:3] == pytest.approx(reference.U1["jpm"][:2], abs=1e-6)
    assert "survival" in str(curve)
    recovered = jd.curve(case, [1], model=jd.Model(recovery=lambda t, S, r: 0.4))
    assert recovered.cds_spread_bp == pytest.approx([reference.JPM_CDS_BP[1]], abs=2e-3)
    with pytest.raises(jd.InputError, match="a book takes the keys that its table leaves out"):
        jd.book(case, [{"id": "A", "maturity": 2}])
