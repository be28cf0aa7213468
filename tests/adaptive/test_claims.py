"""Claims, jumps and terms in V by the adaptive method, and the solution that it returns."""

import pickle

import known_claims
import numpy as np
import pytest
import random_claims
import reference
import scipy.stats
import ufl
from known_claims import KNOWN, call, market

import jdcev_fem as jd


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_claim_is_within_the_estimate_and_the_default_tolerance(name):
    known = KNOWN[name]
    result = jd.price(known.case, **known.arguments)
    tol = known.case.stock.s0 * (5e-5 if known.arguments["claim"].early else 1e-6)
    assert abs(result.price - known.value) - known.uncertainty <= result.error_estimate <= tol


@pytest.mark.parametrize(("seed", "number"), [(11, 2), (11, 3), (11, 4), (11, 5), (1, 53)])
def test_a_random_claim_with_a_random_rate_and_default(seed, number):
    """In the last, with jumps, Newton's method takes fewer iterations at each finer level."""
    row = random_claims.check(seed, number)
    assert "NOT MET" not in row.what
    assert row.error - row.uncertainty <= row.estimate, row


def test_an_american_put_whose_coarse_levels_agree_by_chance():
    """`baselines.claims` gives 34.96145, extrapolated from its levels 8 and 16."""
    stock = {"s0": 100, "a1": 0, "a2": 0.383069, "b1": 0, "b2": 0.0411866, "c": 0.129652}
    rate = {"r0": 0.0274829, "kappa": 0.14341, "theta": 0.0570027, "delta": 0}
    case = jd.Case.parse({"stock": stock | {"beta": 0, "rho": 0}, "rate": rate})

    def put(S, r):
        return ufl.max_value(97.31758 - S, 0)

    claim = jd.Claim(4.84634, put, lambda t, S, r: 97.31758, lambda t, S, r: put(S, r))
    result = jd.price(case, claim=claim)
    assert abs(result.price - 34.96145) <= result.error_estimate


def test_an_american_call_is_exercised_just_before_a_dividend():
    option = {"kind": "call", "style": "american", "strike": 1, "maturity": 1.5}
    dividend = [{"at": 0.5, "amount": 0.1}]
    case = jd.load_case("jpm").replace({"bond": None, "option": option, "stock.dividend": dividend})
    (exercised,) = (regions for regions in jd.price(case).regions if regions.t == 0.5)
    assert exercised.action[-1].all()
    assert not exercised.action[exercised.S < 1].any()


def test_a_bond_is_a_claim():
    bond = reference.varied(coupon_rate=0)
    claim = jd.Claim(5, lambda S, r: 100, at_default=lambda t, S, r: 40)
    as_bond, as_claim = jd.price(bond), jd.price(bond, claim=claim, tol=1e-4)
    assert abs(as_bond.price - as_claim.price) <= as_bond.error_estimate + as_claim.error_estimate


def test_jumps_and_a_term_in_v_combine_with_a_bonds_rights():
    """A convertible that pays nothing out is a zero-coupon bond and Merton's call. A charge on V
    that is as large as the stock's added return only raises the rate."""
    bond = {"face": 100, "maturity": 1, "coupon_rate": 0, "recovery": 0, "conversion_ratio": 1}
    case = market(0.01, 0.15).replace({"bond": bond})
    merton = KNOWN["Merton call, a year"]

    def charge(t, S, r, V):
        return jd.Term(source=0.02 * (S * ufl.diff(V, S) - ufl.max_value(V, 0)))

    result = jd.price(case, terms=[*merton.arguments["terms"], charge])
    assert abs(result.price - 100 * np.exp(-0.03) - merton.value) <= result.error_estimate


def test_a_term_in_v_that_does_not_converge_is_an_error():
    def explodes(t, S, r, V):
        return jd.Term(source=V**2)

    with pytest.raises(jd.ComputationError):
        jd.price(market(0.03, 0.2), claim=jd.Claim(1, lambda S, r: 5), terms=[explodes])


def test_a_claims_tolerance_is_money_and_one_out_of_reach_is_given_up_early():
    case, known = jd.load_case("jpm"), jd.Claim(1, lambda S, r: ufl.max_value(1 - S, 0))
    million = jd.Claim(1, lambda S, r: 1e6 * ufl.max_value(1 - S, 0))
    one, many = jd.price(case, claim=known), jd.price(case, claim=million, tol=50)
    assert abs(many.price - 1e6 * one.price) <= many.error_estimate + 1e6 * one.error_estimate
    with pytest.raises(jd.ToleranceError, match="give a larger tol") as failure:
        jd.price(case, claim=million, tol=1e-6)
    assert failure.value.result.settings["steps"] < 1000


def test_settings_that_adi_steps_do_not_use_are_named():
    case, claim = jd.load_case("jpm"), jd.Claim(1, lambda S, r: S)
    with pytest.warns(UserWarning, match="petsc_options is not used"):
        jd.price(case, claim=claim, petsc_options={"ksp_type": "cg"})
    with pytest.warns(UserWarning, match="stages is not used"):
        jd.price(case, claim=claim, resolution={"stages": 3})


def test_a_claim_beyond_its_barrier_is_worth_nothing():
    assert jd.price(market(0.03, 0.2, s0=130), **call(1, 100, barriers=(None, 125))).price == 0


def black_scholes(S, r):
    d = (np.log(S / 100) + r) / 0.2
    return S * scipy.stats.norm.cdf(d + 0.1) - 100 * np.exp(-r) * scipy.stats.norm.cdf(d - 0.1)


def test_the_solution_is_todays_value_anywhere_in_its_domain():
    result = jd.price(market(0.03, 0.2), **call(1, 100))
    solution, S = pickle.loads(pickle.dumps(result.solution)), np.array([[70, 95], [110, 150]])
    assert solution(100, 0.03) == pytest.approx(result.price, abs=result.error_estimate)
    assert isinstance(solution(100, 0.03), float)
    assert solution(S, 0.03) == pytest.approx(black_scholes(S, 0.03), abs=1e-3)
    with pytest.raises(jd.InputError, match=r"S = 1e\+09 is outside"):
        solution(1e9, 0.03)
    assert len(repr(result)) < 400

    function = solution.function
    S, r = solution.to_state(function.function_space.tabulate_dof_coordinates().T)
    near = (abs(S - 100) < 40) & (abs(r - 0.03) < 1e-9)
    assert near.sum() > 10
    assert function.x.array[near] == pytest.approx(black_scholes(S[near], 0.03), abs=1e-3)


def test_a_terms_file_gives_the_command_its_claim_under_mpirun(mpirun, tmp_path):
    known = KNOWN["Kou call"]
    jd.save_case(known.case, tmp_path / "market.toml")
    (tmp_path / "kou.py").write_text(
        f"import runpy\nknown = runpy.run_path({known_claims.__file__!r})['KNOWN']['Kou call']\n"
        "claim, terms = known.arguments['claim'], known.arguments['terms']\n"
    )
    found = mpirun(2, "jdcev", "price", "market.toml", "--terms", "kou.py", "--json", cwd=tmp_path)
    assert abs(found.json["price"] - known.value) <= found.json["error_estimate"]


@pytest.mark.parametrize(
    ("source", "cause"),
    [("x = 1\n", "defines none of"), ("x = 1\ny = 1 / 0\n", "line 2: ZeroDivisionError")],
)
def test_a_terms_file_with_a_mistake_is_refused(jdcev, tmp_path, source, cause):
    (tmp_path / "terms.py").write_text(source)
    assert cause in jdcev("price", "jpm", "--terms", tmp_path / "terms.py").refusal


def test_the_surface_of_an_american_put_gives_up_only_the_side_with_the_free_boundary():
    stock = {"s0": 40, "a1": 0, "a2": 2.74, "b1": 0, "b2": 0.01, "c": 0.15, "beta": -0.6}
    rate = {"r0": 0.025, "kappa": 0.15, "theta": 0.04, "delta": 0.011}
    put = {"kind": "put", "style": "american", "strike": 42, "maturity": 1.5}
    case = jd.Case.parse({"option": put, "rate": rate, "stock": stock | {"rho": -0.3}})
    result = jd.price(case)
    (S_low, S_high), (r_low, r_high) = result.solution.trusted
    assert S_low < 40 and S_high > 60 and r_low < 0.015 and r_high > 0.035
    corner = jd.price(case.replace({"stock.s0": S_low, "rate.r0": r_high}))
    assert abs(result.surface.values[0, -1] - corner.price) < result.other_errors["surface"]
