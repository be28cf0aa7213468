"""The public parts of the paper's method, and the two scripts that are built from them."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem import lagrange_galerkin as lg

ROOT = Path(__file__).parents[2]
SCRIPTS = [ROOT / "experiments" / name for name in ("paper_from_parts.py", "backward_euler.py")]
SHORT = reference.varied("jpm", maturity=1)


def test_the_ten_sub_problems_from_the_parts_give_the_price(mpirun):
    outcome = mpirun(2, SCRIPTS[0], 6, 2, timeout=300)
    assert outcome.status == 0, outcome.err
    from_parts, built_in = (float(line.split()[-1]) for line in outcome.out.splitlines())
    assert from_parts == pytest.approx(built_in, abs=1e-7)


def test_backward_euler_has_order_1_and_the_papers_scheme_2(capsys):
    runpy.run_path(SCRIPTS[1], run_name="__main__")
    euler, paper = (line.split()[2:] for line in capsys.readouterr().out.splitlines())
    assert list(map(float, euler)) == pytest.approx([1, 1], abs=0.1)
    assert list(map(float, paper)) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_uses_public_names_only(script):
    text = script.read_text(encoding="utf-8")
    assert set(re.findall(r"\blg\.(\w+)", text)) <= set(lg.__all__)
    assert not re.search(r"\._[a-z]|jdcev_fem\.", text)


def test_every_part_is_documented():
    page = (ROOT / "docs/paper-method.md").read_text(encoding="utf-8")
    for name in lg.__all__:
        assert re.search(rf"`{name}\b", page), name
        assert getattr(lg, name).__doc__, name


def test_the_plain_forms_give_the_steppers_digits_with_free_sides_and_a_source():
    problem = lg.Problem(SHORT, boundary="free", terms=[lambda t, S, r: jd.Term(source=0.01 * S)])
    V, sub = lg.function_space(lg.unit_square(4)), lg.SubProblem("sources", 1.0)
    tuned = lg.evaluate(lg.Stepper(problem, V, 4).solve([sub])[sub], problem.spot)[0]
    plain = runpy.run_path(SCRIPTS[0])["solve"](problem, sub, V, 4)
    assert plain == pytest.approx(tuned, rel=1e-10)


def test_a_caller_may_change_the_solution_between_steps():
    """The equation is linear, so doubling u once doubles today's value."""
    stepper = lg.Stepper(lg.Problem(SHORT), lg.function_space(lg.unit_square(4)), 10)
    sub = lg.SubProblem("u1", 1.0)
    plain = stepper.solve([sub])[sub]
    for t, solutions in stepper.steps([sub]):
        if t == pytest.approx(0.5):
            solutions[sub].x.array[:] *= 2
    assert solutions[sub].x.array == pytest.approx(2 * plain.x.array, abs=1e-11)


def test_parts_refuse_what_they_cannot_hold():
    problem, V = lg.Problem(SHORT), lg.function_space(lg.unit_square(2))
    nonlinear = lg.Problem(SHORT, terms=[lambda t, S, r, V: jd.Term(reaction=V)])
    with pytest.raises(jd.InputError, match="use the Stepper"):
        lg.StepForms(nonlinear, V)
    with pytest.raises(jd.InputError, match=r"side = .east"):
        lg.Feet(problem, V, "east")
    with pytest.raises(jd.InputError, match="maturity must"):
        lg.Stepper(problem, V).solve([lg.SubProblem("u1", 2.0)])
    with pytest.raises(jd.InputError, match="points of the unit square"):
        lg.evaluate(None, np.array([0.5, 1.5]))
