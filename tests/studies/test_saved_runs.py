"""A saved run is used again, and only for the inputs that made it."""

import json
import subprocess
import sys
import time

import pytest
import reference
import scipy.stats
import ufl

import jdcev_fem as jd
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.fingerprint import of_extension
from jdcev_fem.studies import fingerprint

SHORT = reference.varied("jpm", maturity=1)
TINY = {"meshes": [4], "steps_per_year": [2]}

pytestmark = pytest.mark.filterwarnings("ignore:in the finest run")


def write_mesh(path, lines):
    """A Gmsh file of the unit square, cut at `lines` both ways."""
    n = len(lines)
    nodes = [f"{1 + i * n + j} {x} {y} 0" for i, x in enumerate(lines) for j, y in enumerate(lines)]
    corners = [1 + i * n + j for i in range(n - 1) for j in range(n - 1)]
    cells = [f"{k} 3 2 1 1 {c} {c + n} {c + n + 1} {c + 1}" for k, c in enumerate(corners, 1)]
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    path.write_text("\n".join(map(str, [*text, "$Elements", len(cells), *cells, "$EndElements\n"])))
    return path


@pytest.fixture
def reused(tmp_path, monkeypatch):
    """Make one tiny run in one folder, and say whether it was read from there."""
    monkeypatch.setattr("jdcev_fem.studies.convergence.converge.plot_study", lambda *_: None)
    return lambda case=SHORT, **changes: (
        jd.converge(case, output=tmp_path, **{**TINY, **changes}).rows[0].reused
    )


def test_a_killed_study_carries_on_under_mpirun(mpirun, jdcev, tmp_path):
    command = "converge jpm --set bond.maturity=1 --meshes 4,8 --steps-per-year 4,100 --json"
    arguments = [*command.split(), "--output", str(tmp_path)]
    with subprocess.Popen([sys.executable, "-m", "jdcev_fem", *arguments]) as process:
        while process.poll() is None and not list(tmp_path.glob("runs/[!.]*.json")):
            time.sleep(0.01)
        process.kill()
    rows = mpirun(2, "jdcev", *arguments).json["rows"]
    assert (rows[0]["reused"], rows[-1]["reused"]) == (True, False)
    alone = jd.price(SHORT, "paper", mesh=8, steps_per_year=4).price
    assert rows[2]["price"] == pytest.approx(alone, abs=1e-7)
    assert len(list(tmp_path.glob("runs/[!.]*.json"))) == 4
    # Two ranks give the errors that one finds from the same runs.
    again = jdcev(*arguments).json["rows"]
    assert all(row["reused"] for row in again)
    assert [row["l2_error"] for row in rows] == pytest.approx([row["l2_error"] for row in again])


def test_a_run_is_reused_only_with_the_same_inputs(reused, monkeypatch):
    assert not reused()
    assert reused()
    assert not reused(SHORT.replace({"rate.r0": SHORT.rate.r0 + 1e-15}))
    assert not reused(y_max=0.3)
    assert not reused(petsc_options={"ksp_rtol": 1e-13})
    code = {**fingerprint.of_code(), "source": "edited"}
    monkeypatch.setattr(fingerprint, "of_code", lambda: code)
    assert not reused()


def test_a_mesh_file_is_known_by_its_content(reused, tmp_path):
    assert not reused(meshes=[write_mesh(tmp_path / "a.msh", [0, 0.3, 0.6, 1])])
    assert reused(meshes=[write_mesh(tmp_path / "b.msh", [0, 0.3, 0.6, 1])])
    assert not reused(meshes=[write_mesh(tmp_path / "a.msh", [0, 0.3, 0.7, 1])])


def test_a_study_with_a_term_does_not_take_the_plain_run(reused, tmp_path):
    terms = [lambda t, S, r: jd.Term(reaction=0.002 * S**-0.5)]
    assert not reused()
    assert not reused(terms=terms)
    row = jd.converge(SHORT, output=tmp_path, terms=terms, **TINY).rows[0]
    assert row.reused
    assert row.price == jd.price(SHORT, "paper", terms=terms, mesh=4, steps_per_year=2).price


def jumps(law):
    return [lambda t, S, r: jd.Term(jumps=jd.Jumps(0.1, log_stock=law))]


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_a_run_never_serves_for_another_claim_term_or_density(reused, method):
    def call(strike=1, maturity=0.5, **more):
        return jd.Claim(maturity, lambda S, r: ufl.max_value(S - strike, 0), **more)

    different = [
        {},
        {"claim": call()},
        {"claim": call(strike=1.01)},
        {"claim": call(maturity=0.6)},
        {"claim": call(at_default=lambda t, S, r: 0.1)},
        {"claim": call(), "terms": [lambda t, S, r, V: jd.Term(source=0.01 * V**2)]},
        {"claim": call(), "terms": [lambda t, S, r, V: jd.Term(source=0.01 * ufl.diff(V, S) ** 2)]},
        {"claim": call(), "terms": jumps(scipy.stats.norm(0, 0.1))},
        {"claim": call(), "terms": jumps(scipy.stats.norm(0, 0.1001))},
    ]
    coarse = {"rate_cells": 4, "s_min": 0.5, "s_max": 2} if method == "adaptive" else None
    same = {"method": method, "resolution": coarse}
    assert not [given for given in different if reused(**same, **given)]
    assert reused(**same)
    assert reused(**same, claim=call(), terms=jumps(scipy.stats.norm(0, 0.1)))


def test_a_run_keeps_its_solution_and_is_made_again_if_that_is_damaged(reused, tmp_path):
    reused()
    (path,) = tmp_path.glob("runs/*.json")
    price = json.loads(path.read_text())["result"]["price"]
    for file in (path, path.with_suffix(".h5")):
        assert jd.load_solution(file)(1, SHORT.rate.r0) == pytest.approx(price, abs=1e-10)
    file.write_bytes(file.read_bytes()[:-1])
    assert not reused()
    assert reused()


def test_terms_are_known_by_the_expressions_that_they_return():
    def of(*terms, **parts):
        return of_extension(Extension.of(terms, jd.Model(**parts)))

    level = 0.002

    def spread(t, S, r):
        return jd.Term(reaction=level * ufl.exp(-t) * S + r)

    before = of(spread)
    assert before == of(lambda t, S, r: jd.Term(reaction=r + 0.002 * ufl.exp(-t) * S))
    level = 0.002 + 1e-18
    different = [
        before,
        of(spread),
        of(spread, spread),
        of(lambda t, S, r: jd.Term(source=level * ufl.exp(-t) * S + r)),
        of(lambda t, S, r: jd.Term(reaction=level * ufl.exp(-t) * r + S)),
        of(intensity=lambda t, S, r: 0.01 / S),
        of(intensity=lambda t, S, r: S / 0.01),
        of(a=lambda t: 0.1),
        of(b=lambda t: 0.1),
        of(volatility=lambda t, S: 0.1),
        of(correlation=lambda t: 0.1),
        of(recovery=lambda t, S, r: 0.1),
        of(b=lambda t: jd.tabulated([0, 1], [0.1, 0.2])(t)),
        of(b=lambda t: jd.tabulated([0, 1], [0.1, 0.3])(t)),
        of(*jumps(scipy.stats.norm(0, 0.1))),
        of(lambda t, S, r: jd.Term(jumps=jd.Jumps(0.1, rate=scipy.stats.norm(0, 0.1)))),
        of(rate_floor=0),
        of(rate_floor=-0.01),
    ]
    assert len(set(different)) == len(different)


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:100],
        lambda text: "[]",
        lambda text: text.replace('"price": 1', '"price": 2'),
    ],
)
def test_a_damaged_run_is_made_again(reused, tmp_path, damage):
    reused()
    (path,) = tmp_path.glob("runs/*.json")
    path.write_text(damage(path.read_text()))
    assert not reused()
    assert reused()


def test_a_file_name_stays_text_in_the_tables_and_the_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_mesh(tmp_path / "=a_$^$&.msh", [0, 0.3, 0.6, 1])
    jd.converge(SHORT, meshes=["=a_$^$&.msh"], steps_per_year=[4], output=".")
    assert "\n'=a_$^$&.msh,4," in (tmp_path / "convergence.csv").read_text()
    assert (
        r"=a\_{\char36}\textasciicircum{}{\char36}\&.msh"
        in (tmp_path / "convergence.tex").read_text()
    )


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_a_run_of_a_bond_that_settles_later_is_used_again(reused, method):
    case = reference.dated_case().replace({"bond.settlement_days": 2})
    assert [reused(case, method=method) for _ in range(2)] == [False, True]
