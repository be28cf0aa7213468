"""The paper's method with claims, jumps, terms in V and any degree, against independent values."""

import pickle
import runpy
from pathlib import Path

import finite_differences
import numpy as np
import pytest
import reference
import scipy.stats
import ufl
from scipy.integrate import quad, solve_ivp

import jdcev_fem as jd

pytestmark = pytest.mark.filterwarnings("error::jdcev_fem.AccuracyWarning")

KNOWN = runpy.run_path(Path(__file__).parents[2] / "experiments/known_claims.py")["KNOWN"]
SHORT = reference.varied("jpm", maturity=1)


def no_stock(bond, **rate):
    return jd.Case.parse({"bond": {"face": 100, "frequency": 1, **bond}, "rate": rate})


def test_each_degree_is_ten_times_closer_than_the_last(monkeypatch):
    monkeypatch.setattr("jdcev_fem.pricing.price.cross_check", lambda *_: None)
    case = reference.carr_linetsky_example(1).replace({"bond.maturity": 1, "bond.recovery": 0})
    exact, errors = reference.CARR_LINETSKY_SURVIVAL[1][1] * np.exp(-0.05), []
    for degree in (1, 2, 3, 4):
        result = jd.price(case, "paper", mesh=8, steps_per_year=50, degree=degree)
        errors.append(abs(result.u1[-1] - exact))
        assert result.solution.unknowns == (8 * degree + 1) ** 2
    assert np.all(np.diff(np.log10(errors)) < -1)
    assert errors[-1] < 1e-7


@pytest.mark.parametrize(
    "name", ["JDCEV put at 50", "Merton call, a quarter", "funding of a call spread"]
)
def test_claims_whose_values_are_known(name):
    known = KNOWN[name]
    steps = round(40 / known.arguments["claim"].maturity)
    result = jd.price(known.case, "paper", mesh=24, steps_per_year=steps, **known.arguments)
    assert result.price == pytest.approx(known.value, abs=1e-3)


def test_a_call_with_a_random_rate_and_a_correlation_that_changes():
    """Under the forward measure it is Black's formula, with the variance of S / P(t, T)."""
    case = reference.varied(beta=0, c=0, b2=0, a1=0, a2=0.2, s0=1, delta=0.03)
    rate, T = case.rate, 2.0
    call = jd.Claim(T, lambda S, r: ufl.max_value(S - 1, 0))
    model = jd.Model(correlation=jd.tabulated([0, T], [0.9, -0.1]))
    result = jd.price(case, "paper", claim=call, model=model, mesh=16, steps_per_year=20)

    def variance(t):
        bond = rate.delta * -np.expm1(-rate.kappa * (T - t)) / rate.kappa
        return 0.2**2 + bond**2 + 2 * (0.9 - t / 2) * 0.2 * bond

    deviation, discount = np.sqrt(quad(variance, 0, T)[0]), rate.discount(T)
    d = -np.log(discount) / deviation + deviation * np.array([0.5, -0.5])
    assert result.price == pytest.approx(scipy.stats.norm.cdf(d) @ [1, -discount], abs=2e-5)


def test_a_local_volatility_and_a_recovery_that_follows_the_stock():
    case = reference.varied(maturity=2, beta=0, a1=0, a2=0.2, s0=1, c=0, b2=0.1, rho=0)
    model = jd.Model(
        volatility=lambda t, S: 0.2 + 0.1 * t / (1 + S),
        recovery=lambda t, S, r: 0.6 * S / (1 + S) + r,
    )
    result = jd.price(case, "paper", model=model, mesh=32, steps_per_year=20)
    equation = finite_differences.Equation(
        diffusion_S=lambda t, S, r: ((0.2 + 0.1 * t / (1 + S)) ** 2 - 0.2**2) * S**2 / 2
    )
    contract = finite_differences.Contract.of_bond(case.bond)
    contract.at_default = lambda t, S, r: 100 * (0.6 * S / (1 + S) + r)
    expected = finite_differences.solve(case, equation, contract, level=1, rate_points=5)
    assert result.price == pytest.approx(expected.values[0], abs=5e-4)
    assert result.u2 is None


def test_jumps_in_the_rate_scale_vasiceks_discount_factor():
    case = no_stock({"maturity": 3, "coupon_rate": 0}, r0=0.03, kappa=0.2, theta=0.04, delta=0.01)
    jumps = jd.Term(jumps=jd.Jumps(0.5, rate=scipy.stats.norm(0.01, 0.015)))
    result = jd.price(case, "paper", terms=[lambda t, S, r: jumps], mesh=16, steps_per_year=16)

    def gain(u):
        loading = -np.expm1(-0.2 * u) / 0.2
        return 0.5 * np.expm1(-0.01 * loading + (0.015 * loading) ** 2 / 2)

    exact = 100 * case.rate.discount(3.0) * np.exp(quad(gain, 0, 3)[0])
    assert result.price == pytest.approx(exact, abs=3e-4)


def test_a_term_in_V_sees_the_whole_bond_with_its_coupons():
    case = no_stock({"maturity": 2, "coupon_rate": 0.1}, r0=0.03, kappa=0.1, theta=0.03, delta=0)
    terms = [lambda t, S, r, V: jd.Term(reaction=0.2 * V**2)]
    result = jd.price(case, "paper", terms=terms, mesh=4, steps_per_year=100)
    value = 1.0
    for _ in range(2):
        year = solve_ivp(lambda t, v: -0.03 * v - 0.2 * v**3, (0, 1), [value + 0.1], rtol=1e-10)
        value = year.y[0, -1]
    assert result.price == pytest.approx(100 * value, abs=3e-4)


def test_a_step_on_which_newton_would_cycle(monkeypatch):
    monkeypatch.setattr("jdcev_fem.pricing.price.cross_check", lambda *_: None)

    def saturating(t, S, r, V):
        return jd.Term(source=-4.8 * ufl.max_value(-0.1, ufl.min_value(V - 0.89, 0.1)))

    # One step from V = 1 solves V = 1 − 0.12 − 1.2 (V − 0.89). Newton's goes to 0.76, 1, 0.76, …
    bond = {"maturity": 0.5, "coupon_rate": 0, "recovery": 0}
    case = no_stock(bond, r0=0, kappa=0, theta=0, delta=0)
    result = jd.price(case, "paper", terms=[saturating], mesh=8, steps_per_year=2, boundary="free")
    assert result.price == pytest.approx(100 * (0.88 + 1.2 * 0.89) / 2.2, abs=1e-4)


def test_a_term_that_does_not_converge_is_an_error():
    def flips(t, S, r, V):
        return jd.Term(source=ufl.conditional(V > 0.9, -50, 50))

    with pytest.raises(jd.ComputationError, match=r"flips.* did not converge"):
        jd.price(SHORT, "paper", terms=[flips], mesh=2, steps_per_year=2)


def test_a_european_option_is_priced_as_its_formula_says():
    option = {"kind": "put", "style": "european", "strike": 50, "maturity": 1}
    case = KNOWN["JDCEV put at 50"].case.replace({"option": option})
    result = jd.price(case, "paper", mesh=16, steps_per_year=30)
    assert result.price == pytest.approx(4.311798, abs=2e-3)
    assert result.implied_volatility > 0.2


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({"bond.put": [{"at": 0.5, "price": 100, "notice": 0.1}]}, {}, "a notice period"),
        ({"bond.floating": {"margin": 0.01}}, {}, "bond.floating"),
    ],
)
def test_what_the_scheme_cannot_honour_is_refused_by_name(changes, arguments, words):
    with pytest.raises(jd.InputError, match=f"paper method cannot price .*{words}"):
        jd.price(SHORT.replace(changes), "paper", **arguments)


def test_the_solution_is_a_dolfinx_function_with_its_map_to_the_state():
    result = jd.price(SHORT, "paper", mesh=8, steps_per_year=8, degree=3)
    solution = pickle.loads(pickle.dumps(result.solution))
    assert solution(SHORT.stock.s0, SHORT.rate.r0) == pytest.approx(result.price, abs=1e-10)
    nodes = solution.to_state(solution.function.function_space.tabulate_dof_coordinates().T)
    assert solution(*nodes) == pytest.approx(solution.function.x.array, abs=1e-9)
    with pytest.raises(jd.InputError, match="S = 50 is outside"):
        solution(50, 0.01)


def test_the_layer_is_outside_the_trusted_region_and_free_sides_have_none():
    """The true value at a corner is the adaptive price of a case that starts there."""
    case = reference.varied("jpm", maturity=2, recovery=0)

    def worst(solution, region):
        corners = [{"stock.s0": S, "rate.r0": r} for S in region[0] for r in region[1]]
        return max(abs(solution(*x.values()) - jd.price(case.replace(x)).price) for x in corners)

    paper, free = (
        jd.price(case, "paper", mesh=16, steps_per_year=20, boundary=boundary).solution
        for boundary in ("paper", "free")
    )
    assert worst(paper, paper.trusted) < 0.02 < 0.5 < worst(paper, paper.domain)
    assert worst(free, free.domain) < 2e-3
    assert paper.trusted[0][1] < paper.domain[0][1]  # ∂u/∂S = 0 is not true of the solution either.
