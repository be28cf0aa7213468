import csv
import re
import runpy
import sys
from pathlib import Path

import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.studies.reproduction.reproduce import PARTS

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted([*ROOT.glob("experiments/table_*.py"), *ROOT.glob("experiments/figure_*.py")])


def read(path):
    with path.open() as file:
        return [
            {key: float(x) if re.fullmatch(r"[-\d.e]+", x) else x for key, x in row.items()}
            for row in csv.DictReader(file)
        ]


@pytest.fixture(scope="module")
def quick(tmp_path_factory, mpirun):
    """The folder of one quick run, on two ranks."""
    folder = tmp_path_factory.mktemp("reproduce")
    record = mpirun(2, "jdcev", "reproduce", "--quick", "--json", cwd=folder, timeout=600).json
    assert all((folder / name).stat().st_size for name in record["files"])
    return folder / "results"


@pytest.fixture(params=["quick", "committed"])
def folder(request):
    return request.getfixturevalue("quick") if request.param == "quick" else ROOT / "docs/results"


def test_the_meshes_are_the_published_ones(folder):
    rows = read(folder / "meshes.csv")
    assert [(row["elements"], row["nodes"]) for row in rows] == [
        (n**2, (2 * n + 1) ** 2) for n in (4, 8, 16, 32)
    ]
    assert all(row["nodes"] == row["published_nodes"] for row in rows)


def test_zero_coupon_prices_meet_the_closed_form_at_all_ten_maturities(folder):
    rows, rate = read(folder / "zero-coupon.csv"), reference.case("ubs").rate
    assert [row["maturity"] for row in rows] == list(range(1, 11))
    for row in rows:
        assert 0 < abs(row["ours"] - rate.discount(row["maturity"])) < 5e-6
    assert rows[-1]["published_error"] == pytest.approx(7.3e-4, abs=1e-5)


@pytest.mark.parametrize("bond", ["ubs", "jpm"])
def test_the_convergence_tables(folder, bond):
    rows = read(folder / f"{bond}-published.csv")
    finest, limit = rows[-1], reference.TRAPEZOID_PRICES[bond]
    assert finest["converged"] == pytest.approx(limit, abs=3e-7)
    assert finest["ours"] == pytest.approx(limit, abs=5e-4 if finest["mesh"] == 32 else 5e-3)
    first = next(row for row in rows if row["steps_per_year"] == 90)
    assert first["published"] == {"ubs": 102.499496, "jpm": 103.725041}[bond]
    grid = {row["steps_per_year"]: row for row in read(folder / f"{bond}.csv")}
    assert all(grid[x["steps_per_year"]][f"mesh_{x['mesh']:.0f}"] == x["ours"] for x in rows)


def test_the_comparison_sets_each_method_against_its_own_limit(folder):
    rows = read(folder / "comparison.csv")
    assert len(rows) == 10
    for row in rows:
        bond = "ubs" if row["bond"] == "UBS" else "jpm"
        limits = reference.PRICES if row["our_margin"] else reference.TRAPEZOID_PRICES
        assert row["converged"] == pytest.approx(limits[bond], abs=3e-7)
        assert row["ours"] == pytest.approx(limits[bond], abs=1.8 * (row["our_margin"] or 0.02))


def test_the_report_has_every_part_and_its_pictures(folder):
    report = (folder / "report.md").read_text()
    assert re.findall(r"(?m)^## (.*)", report) == list(PARTS.values())
    pictures = re.findall(r"\]\((.*)\)", report)
    assert len(pictures) == 4
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in pictures)


def test_latex_has_a_cell_for_each_column_and_escapes_its_caption(folder):
    text = (folder / "comparison.tex").read_text()
    assert {line.count("&") for line in text.splitlines() if line.endswith(r"\\")} == {6}
    assert r"95\%" in text


def test_the_scripts_cover_the_parts_and_reuse_the_saved_runs(quick, monkeypatch, capsys):
    monkeypatch.chdir(quick.parent)
    monkeypatch.setattr(sys, "argv", ["script", "--quick"])
    before = {
        path: path.stat().st_mtime_ns for path in [*quick.glob("runs/*"), quick / "report.md"]
    }
    for script in SCRIPTS:
        runpy.run_path(str(script), run_name="__main__")
    assert sorted(re.findall(r"(?m)^## (.*)", capsys.readouterr().out)) == sorted(PARTS.values())
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert len(list(quick.glob("runs/*"))) == len(before) - 1


def test_a_default_free_price_does_not_depend_on_the_stock_boundary():
    ubs = reference.case("ubs")
    case = jd.Case(bond=ubs.bond, rate=ubs.rate)
    near, far = (jd.price(case, "paper", steps_per_year=8, s_max=x).price for x in (1.01, 100))
    assert near == pytest.approx(far, abs=1e-10)


def test_an_unknown_part_is_refused_with_a_suggestion(jdcev, tmp_path):
    outcome = jdcev("reproduce", "--only", "ubs,zerocoupon", "--output", tmp_path / "new")
    assert "did you mean zero-coupon?" in outcome.refusal
    assert not list(tmp_path.iterdir())
