"""Further factors and coupled unknowns, against closed forms and quadrature."""

import known_systems
import numpy as np
import pytest
import random_systems
import reference
import ufl
from known_claims import call, market
from known_systems import KNOWN_SYSTEMS, components_of, regimes, with_volatility
from matplotlib.figure import Figure

import jdcev_fem as jd
from jdcev_fem.plots.slices import draw_slices

METHOD, PLAIN = "lagrange-galerkin", market(0.03, 0.2)
YEAR = reference.varied(maturity=1)


@pytest.mark.parametrize("name", [name for name in KNOWN_SYSTEMS if "Hull" not in name])
def test_each_component_is_within_its_estimate(name):
    known = KNOWN_SYSTEMS[name]
    result = jd.price(known.case, METHOD, **known.arguments)
    assert len(result.settings["axes"]) == known.axes
    for each, value in zip(components_of(result), known.values, strict=True):
        assert abs(each.price - value) <= each.error_estimate + known.uncertainty
        assert each.error_estimate <= 5e-3


def test_the_solution_takes_the_factor_and_can_be_saved_and_drawn(tmp_path):
    result = jd.price(
        PLAIN, METHOD, **known_systems.heston(0.12, 3, 0.12, 0.4, rho=-0.6), **call(1, 100)
    )
    moved = jd.price(
        PLAIN, METHOD, **known_systems.heston(0.09, 3, 0.12, 0.4, rho=-0.6), **call(1, 100)
    )
    assert result.solution(100, 0.03, v=0.09) == pytest.approx(moved.price, abs=0.01)
    assert result.solution(100, 0.03) == pytest.approx(result.price, abs=1e-3)
    jd.save_solution(result.solution, tmp_path / "heston.h5")
    assert jd.load_solution(tmp_path / "heston.h5")(90, 0.03, v=0.2) == result.solution(
        90, 0.03, v=0.2
    )
    drawing = Figure()
    draw_slices(drawing, result.solution, {"S": 100, "r": 0.03, "v": 0.12})
    along_v = next(axes for axes in drawing.axes if axes.get_xlabel() == "v").lines[0]
    assert np.interp(0.09, *along_v.get_data()) == pytest.approx(moved.price, abs=0.01)


def test_the_order_in_time_stays_two_with_fast_switching():
    arguments = regimes(with_volatility(0.15), with_volatility(0.4), 200, 500) | call(1, 100)
    fixed = {"mesh": 64, "skip_estimate": True}
    prices = [
        jd.price(PLAIN, METHOD, **arguments, **fixed, steps_per_year=n).price for n in (8, 16, 32)
    ]
    assert np.log2(np.divide(*np.diff(prices))) == pytest.approx(2, abs=0.3)


def test_a_bond_that_leaves_its_regime_within_days():
    problem = random_systems.draw(1, 23)
    result = jd.price(problem.case, METHOD, **problem.arguments)
    assert abs(result.price - problem.exact) <= result.error_estimate


def test_verify_with_a_system_whose_components_have_other_feet():
    system = regimes(jd.Model(b=lambda t: 0.01), jd.Model(b=lambda t: 0.3), 0.5, 2)
    found = jd.verify(YEAR, METHOD, **system, meshes=(8, 12), steps=(8, 16))
    assert found.space_orders[-1] >= 2.7
    assert found.time_orders[-1] >= 1.8


def test_verify_in_three_dimensions():
    third = known_systems.gaussian_spread(0.02, 0.3, 0.03, 0.01, S=-0.4, r=-0.2)
    found = jd.verify(YEAR, METHOD, **third, meshes=(4, 6), steps=(4, 8))
    assert found.space_orders[-1] >= 2.7
    assert found.time_orders[-1] >= 1.8


def test_tetrahedra():
    problem = random_systems.three_factor_bond(np.random.default_rng(0))
    result = jd.price(problem.case, METHOD, cell="triangle", tol=0.05, **problem.arguments)
    assert abs(result.price - problem.exact) <= result.error_estimate


def test_a_terms_file_defines_a_system(jdcev, tmp_path):
    (tmp_path / "regimes.py").write_text(
        "from known_systems import KNOWN_SYSTEMS as _KNOWN\n"
        "system = _KNOWN['bond in two regimes'].arguments['system']\n"
    )
    command = "price", "jpm", "--method", METHOD, "--terms", tmp_path / "regimes.py"
    found = jdcev(*command, "--json").json
    assert found["components"]["crisis"]["price"] == pytest.approx(93.579930, abs=5e-3)
    assert found["price"] == found["components"]["calm"]["price"]
    assert "Component crisis" in jdcev(*command, "--plot", tmp_path / "regimes.png").out


def factor(name="h", start=0.02, **more):
    return jd.Factor(name, start, lambda t, x: 0.03 - x, lambda t, x: 0.01, **more)


@pytest.mark.parametrize(
    ("factors", "settings", "words"),
    [
        (lambda: [factor(correlation={"S": 0.9, "r": -0.9})], {}, "positive semi-definite"),
        (lambda: [factor(correlation={"x": 0.1})], {}, "'x'"),
        (lambda: [factor(), factor()], {}, "'h'"),
        (lambda: [factor("g")], {}, r"\bh\b"),
        (lambda: [factor(floor=0.05)], {}, "floor"),
        (lambda: [factor()], {"mesh": 1000}, "memory"),
    ],
)
def test_bad_factors_are_refused(factors, settings, words):
    terms = [lambda t, S, r, *, h: jd.Term(reaction=h)]
    with pytest.raises(jd.InputError, match=words):
        jd.price(
            YEAR.replace({"stock.rho": 0.5}),
            METHOD,
            model=jd.Model(factors=factors()),
            terms=terms,
            **settings,
        )


def test_four_axes_are_refused():
    terms = [lambda t, S, r, *, g, h: jd.Term(reaction=g + ufl.sin(h))]
    with pytest.raises(jd.InputError, match=r"three|3 axes"):
        jd.price(YEAR, METHOD, model=jd.Model(factors=[factor("g"), factor()]), terms=terms)


@pytest.mark.parametrize("method", ["adaptive", "paper", "monte-carlo", "asymptotic"])
@pytest.mark.parametrize("name", ["bond with a stochastic intensity", "bond in two regimes"])
def test_the_other_methods_name_the_one_to_use(method, name):
    with pytest.raises(jd.InputError, match=METHOD):
        jd.price(KNOWN_SYSTEMS[name].case, method, **KNOWN_SYSTEMS[name].arguments)
