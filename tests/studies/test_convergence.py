import csv
import json
import subprocess
import sys
import time

import pytest
import reference
import ufl

import jdcev_fem as jd
from jdcev_fem.model.symbolic.fingerprint import of_extension
from jdcev_fem.model.term import Extension
from jdcev_fem.studies import fingerprint
from jdcev_fem.studies.convergence.richardson import extrapolation, observed_order

SHORT = reference.varied("jpm", maturity=1)
TINY = {"meshes": [8], "steps_per_year": [4]}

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
    monkeypatch.setattr("jdcev_fem.studies.convergence.converge.plot_convergence", lambda *_: None)
    return lambda case=SHORT, **changes: (
        jd.converge(case, output=tmp_path, **{**TINY, **changes}).rows[0].reused
    )


@pytest.mark.parametrize("sizes", [(4, 8, 16), (3, 10, 12), (90, 100, 400)])
@pytest.mark.parametrize("order", [1, 2.5, 4])
def test_order_and_limit_of_a_power_law(sizes, order):
    values = [7 - 3 * (n / sizes[0]) ** -order for n in sizes]
    correction, uncertainty = extrapolation(sizes, values)
    assert observed_order(sizes, values) == pytest.approx(order)
    assert values[-1] + correction == pytest.approx(7)
    assert uncertainty >= abs(correction)


@pytest.mark.parametrize("values", [(1, 2, 4), (1, 2, 3), (1, 2, 1.9), (1, 1, 1), (1, 2)])
def test_values_that_do_not_settle_are_not_extrapolated(values):
    correction, uncertainty = extrapolation((4, 8, 16)[: len(values)], values)
    assert correction == 0
    assert uncertainty >= abs(values[-1] - values[-2])


def test_the_paper_method_converges_to_the_price_with_the_trapezoid():
    study = jd.converge(reference.case("jpm"), meshes=[32, 8, 16], steps_per_year=[1, 2, 4])
    exact = reference.TRAPEZOID_PRICES["jpm"]
    assert [(row.mesh, row.steps_per_year) for row in study.rows[:4]] == [
        (8, 1), (8, 2), (8, 4), (16, 1),
    ]  # fmt: skip
    assert study.time_order == pytest.approx(2, abs=0.2)
    assert study.space_order > 2.7
    assert abs(study.extrapolated - exact) < abs(study.rows[-1].price - exact) / 5
    assert abs(study.extrapolated - exact) < study.uncertainty < 0.01


def test_the_adaptive_method_at_fixed_resolutions():
    exact = reference.PRICES["jpm"]
    study = jd.converge(
        reference.case("jpm"),
        "adaptive",
        meshes=[8, 16, 32],
        steps_per_year=[2, 4, 8],
        resolution={"stock_degree": 2, "stages": 1},
        reference=exact,
    )
    assert study.time_order == pytest.approx(1, abs=0.1)  # One stage is backward Euler.
    assert study.rows[-1].error == study.rows[-1].price - exact
    assert abs(study.extrapolated - exact) < abs(study.rows[-1].error) / 10


def test_the_command_prints_and_writes_the_study(jdcev, tmp_path):
    command = "converge jpm --set bond.maturity=1 --meshes 4,8,16 --steps-per-year 2,4 --output"
    first = jdcev(*command.split(), tmp_path / "new" / "study", "--json").json
    price = jd.price(SHORT, "paper", mesh=16, steps_per_year=4).price
    last = first["rows"][-1]
    assert (last["mesh"], last["steps_per_year"], last["price"]) == (16, 4, price)
    folder = tmp_path / "new" / "study"
    with (folder / "convergence.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["price"]) == price
    assert json.loads((folder / "convergence.json").read_text())["format"] == 1
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    again = jdcev(*command.split(), folder).out
    assert f"{price:.7f}" in again
    assert "6 of 6 runs were found" in again


def test_a_killed_study_carries_on_under_mpirun(mpirun, tmp_path):
    command = "converge jpm --set bond.maturity=1 --meshes 4,8 --steps-per-year 4,200 --json"
    arguments = [*command.split(), "--output", str(tmp_path)]
    with subprocess.Popen([sys.executable, "-m", "jdcev_fem", *arguments]) as process:
        while process.poll() is None and not list(tmp_path.glob("runs/[!.]*.json")):
            time.sleep(0.01)
        process.kill()
    rows = mpirun(2, "jdcev", *arguments).json["rows"]
    assert (rows[0]["reused"], rows[-1]["reused"]) == (True, False)
    alone = jd.price(SHORT, "paper", mesh=8, steps_per_year=4).price
    assert rows[2]["price"] == pytest.approx(alone, abs=1e-7)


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
    assert row.price == jd.price(SHORT, "paper", terms=terms, mesh=8, steps_per_year=4).price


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
    assert r"=a\_\$\textasciicircum{}\$\&.msh" in (tmp_path / "convergence.tex").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--meshes 4,8,4", "meshes has 4 twice"),
        ("--meshes 4,,8", "--meshes 4,,8"),
        ("--meshes 4,100000", "mesh = 100000"),
        ("--meshes 4,missing.msh", "cannot read missing.msh"),
        ("--steps-per-year 90,0", "steps_per_year = 0"),
        ("--steps-per-year 1.5", "steps_per_year = 1.5"),
        ("--method monte-carlo", "it has no mesh"),
        ("--fix stock_degree=2", "needs the adaptive method"),
        ("--method adaptive --fix stock_cells=2", "the study varies it"),
        ("--reference nan", "reference = nan"),
    ],
)
def test_bad_input_is_refused_before_any_run(jdcev, tmp_path, options, words):
    assert words in jdcev("converge", "ubs", "--output", tmp_path, *options.split()).refusal
    assert not list(tmp_path.iterdir())


def test_an_output_that_is_a_file_is_refused(jdcev, tmp_path):
    (tmp_path / "file").write_text("kept")
    assert "must be a folder" in jdcev("converge", "ubs", "--output", tmp_path / "file").refusal
