import csv
import re
import runpy
import sys
import warnings
from pathlib import Path

import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.studies import budget, reproduction
from jdcev_fem.studies.reproduction import further
from jdcev_fem.studies.reproduction.reproduce import PARTS

ROOT = Path(__file__).parents[2]
PUBLISHED = ROOT / "docs/results"
SCRIPTS = sorted([*ROOT.glob("experiments/table_*.py"), *ROOT.glob("experiments/figure_*.py")])


def read(path):
    with path.open() as file:
        return [
            {key: float(x) if re.fullmatch(r"[-\d.e]+", x) else x for key, x in row.items()}
            for row in csv.DictReader(file)
        ]


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """The folder of a run of every part on tiny grids, with each figure drawn but not saved."""
    tiny = dict.fromkeys((False, True))
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.AccuracyWarning)
        patch.setattr(reproduction, "_QUICK", ((4, 8), (1, 2)))
        patch.setattr(reproduction, "_PATHS", 1000)
        patch.setattr(further, "_IN_SPACE", dict.fromkeys(tiny, further._Levels((4, 8), (2,))))
        patch.setattr(further, "_IN_TIME", dict.fromkeys(tiny, further._Levels((8,), (1, 2))))
        patch.setattr(further, "_AT_THE_SIDES", further._IN_SPACE)
        patch.setattr(budget, "_STEP_RATIOS", (1, 2, 3))
        patch.setattr(budget, "_MESH_MULTIPLE", 4)
        patch.setattr(
            "matplotlib.figure.Figure.savefig", lambda _, path, **options: Path(path).touch()
        )
        folder = tmp_path_factory.mktemp("reproduce")
        jd.reproduce(folder, quick=True)
    return folder


@pytest.fixture(params=["fresh", "published"])
def folder(request):
    return request.getfixturevalue("fresh") if request.param == "fresh" else PUBLISHED


def test_the_meshes_are_the_published_ones(folder):
    rows = read(folder / "meshes.csv")
    assert [(row["elements"], row["nodes"]) for row in rows] == [
        (n**2, (2 * n + 1) ** 2) for n in (4, 8, 16, 32)
    ]
    assert all(row["nodes"] == row["published_nodes"] for row in rows)


def test_zero_coupon_prices_meet_the_closed_form_at_all_ten_maturities():
    rows, rate = read(PUBLISHED / "zero-coupon.csv"), reference.case("ubs").rate
    assert [row["maturity"] for row in rows] == list(range(1, 11))
    for row in rows:
        assert 0 < abs(row["ours"] - rate.discount(row["maturity"])) < 5e-6
    assert rows[-1]["published_error"] == pytest.approx(7.3e-4, abs=1e-5)


@pytest.mark.parametrize("bond", ["ubs", "jpm"])
def test_the_convergence_tables(folder, bond):
    rows = read(folder / f"{bond}-published.csv")
    finest, limit = rows[-1], reference.TRAPEZOID_PRICES[bond]
    assert finest["converged"] == pytest.approx(limit, abs=3e-7)
    if folder == PUBLISHED:
        assert finest["ours"] == pytest.approx(limit, abs=5e-4)
        assert rows[0]["published"] == {"ubs": 102.499496, "jpm": 103.725041}[bond]
    grid = {row["steps_per_year"]: row for row in read(folder / f"{bond}.csv")}
    assert all(grid[x["steps_per_year"]][f"mesh_{x['mesh']:.0f}"] == x["ours"] for x in rows)


def test_the_comparison_sets_each_method_against_its_own_limit(folder):
    rows = read(folder / "comparison.csv")
    assert len(rows) == 10
    for row in rows:
        bond = "ubs" if row["bond"] == "UBS" else "jpm"
        limits = reference.PRICES if row["our_margin"] else reference.TRAPEZOID_PRICES
        assert row["converged"] == pytest.approx(limits[bond], abs=3e-7)
        if folder == PUBLISHED:
            allowed = 1.8 * (row["our_margin"] or 0.02)
            assert row["ours"] == pytest.approx(limits[bond], abs=allowed)


def test_the_budget_adds_up_and_finds_the_trapezoid(folder):
    rows = read(folder / "budget.csv")
    for bond, (*parts, total) in zip(("ubs", "jpm"), (rows[:5], rows[5:]), strict=True):
        trapezoid = reference.TRAPEZOID_PRICES[bond] - reference.PRICES[bond]
        assert parts[-1]["error"] == pytest.approx(trapezoid, abs=3e-7)
        assert sum(part["error"] for part in parts) == pytest.approx(total["error"])


@pytest.mark.parametrize("bond", ["ubs", "jpm"])
def test_the_published_orders_are_the_theory_s(bond):
    space, time = (read(PUBLISHED / f"{bond}-orders-{x}.csv") for x in ("space", "time"))
    assert all(2.7 <= row["l2_order"] < 3.3 for row in space[-2:])
    assert [row["l2_order"] for row in time[2:]] == pytest.approx([2, 2, 2], abs=0.2)


def test_free_sides_leave_no_layer(folder):
    rows = read(folder / "boundary.csv")
    paper, free = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    assert paper[-1]["max_error"] > 0.9 * paper[0]["max_error"]
    assert paper[-1]["trusted_max_error"] < paper[-1]["max_error"] / 20
    assert free[-1]["max_error"] < paper[-1]["max_error"] / 10
    assert free[-1]["largest_fall"] < paper[-1]["largest_fall"] / 100


def test_the_report_has_every_part_and_its_pictures(folder):
    report = (folder / "report.md").read_text()
    assert re.findall(r"(?m)^## (.*)", report) == list(PARTS.values())
    pictures = re.findall(r"\]\((.*)\)", report)
    assert len(pictures) == 7
    assert all((folder / name).exists() for name in pictures)


def test_no_two_columns_of_a_table_have_one_title(folder):
    for header in re.findall(r"\n\n(\|.*)", (folder / "report.md").read_text()):
        titles = [title.strip() for title in header.strip("|").split("|")]
        assert len(set(titles)) == len(titles)


@pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_script_runs_its_study(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script", "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    shown = {"meshes": "4225", "zero_coupon": "0.9297", "comparison": "102.609971", "orders": "L2"}
    if script.stem.startswith("figure"):
        assert next(tmp_path.iterdir()).read_bytes().startswith(b"\x89PNG")
    else:
        assert shown.get(script.stem[6:], "Steps a year") in capsys.readouterr().out


def test_a_default_free_price_does_not_depend_on_the_stock_boundary():
    ubs = reference.case("ubs")
    case = jd.Case(bond=ubs.bond, rate=ubs.rate)
    near, far = (jd.price(case, "paper", steps_per_year=8, s_max=x).price for x in (1.01, 100))
    assert near == pytest.approx(far, abs=1e-10)


def test_an_unknown_part_is_refused_with_a_suggestion(jdcev, tmp_path):
    outcome = jdcev("reproduce", "--only", "ubs,zerocoupon", "--output", tmp_path / "new")
    assert "did you mean zero-coupon?" in outcome.refusal
    assert not list(tmp_path.iterdir())
