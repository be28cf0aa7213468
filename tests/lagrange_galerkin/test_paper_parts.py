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


def on_a_coarse_mesh(**extension):
    problem = lg.Problem(jd.load_case("jpm"), **extension)
    return problem, lg.function_space(lg.unit_square(8), 2)


def test_price_from_adds_up_the_sub_problems():
    problem, V = on_a_coarse_mesh()
    solutions = lg.Stepper(problem, V, 8).solve(lg.sub_problems(problem))
    assert lg.price_from(problem, solutions) == pytest.approx(103.58, abs=0.1)


def test_a_constant_has_its_present_value():
    from dolfinx import fem

    spread, sub = fem.Constant(lg.unit_square(1), 0.0), lg.SubProblem("u1", 2.0)
    problem, V = on_a_coarse_mesh(terms=[lambda t, S, r: jd.Term(reaction=spread)])
    stepper = lg.Stepper(problem, V, 20)
    before = lg.evaluate(stepper.solve([sub])[sub], problem.spot)[0]
    spread.value = 0.05
    after = lg.evaluate(stepper.solve([sub])[sub], problem.spot)[0]
    assert after / before == pytest.approx(np.exp(-0.1), rel=1e-5)


def test_two_steppers_in_turn_keep_their_own_options(recwarn):
    from petsc4py import PETSc

    (problem, V), subs = on_a_coarse_mesh(), [lg.SubProblem("u1", 1.0)]
    before = PETSc.Options().getAll()
    first = lg.Stepper(problem, V, 4, petsc_options={"pc_type": "lu"}).steps(subs)
    for (_, one), (_, other) in zip(first, lg.Stepper(problem, V, 4).steps(subs), strict=True):
        assert one[subs[0]].x.array == pytest.approx(other[subs[0]].x.array, abs=1e-10)
    assert PETSc.Options().getAll() == before
    assert not [warning for warning in recwarn if "option" in str(warning.message)]


def test_feet_take_lists_and_refuse_a_function_of_another_space():
    from dolfinx import fem

    problem, V = on_a_coarse_mesh()
    feet, u = lg.Feet(problem, V), fem.Function(V)
    u.interpolate(lambda x: x[0] + 2 * x[1])
    for points in (feet.points.tolist(), feet.points.astype(np.float32)):
        feet.update(u, points, 1.0)
        total = fem.assemble_scalar(fem.form(feet.value * feet.measure))
        assert total == pytest.approx(1.5, abs=1e-6)
    with pytest.raises(jd.InputError, match="space"):
        feet.update(fem.Function(lg.function_space(lg.unit_square(2), 1)), feet.points, 1.0)


def test_sizes_that_make_no_sense_are_refused():
    with pytest.raises(jd.InputError, match="empty"):
        lg.share_out([], 3)
    with pytest.raises(jd.InputError, match="steps_per_year"):
        lg.Stepper(*on_a_coarse_mesh(), steps_per_year=1e12)
