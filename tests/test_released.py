"""Every release keeps its promises: its names, options, JSON keys, stored files and prices.

Each folder of `released/` has the files of one release, and what `released/record.py` wrote there.
"""

import csv
import json
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest
from released import record

import jdcev_fem as jd
from jdcev_fem.cli.main import run

RELEASES = sorted(path.parent for path in Path(record.__file__).parent.glob("*/interface.json"))
FREE = ("seconds", "versions", "settings")
"""Keys whose content may change."""

RUNS = [
    pytest.param(folder, line, printed, id=f"{folder.name}: {line}")
    for folder in RELEASES
    for line, printed in json.loads((folder / "outputs.json").read_text()).items()
]
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def paths_in(value, path=""):
    """Each key and position in a JSON value, as in `.rows.0.price`, with what it holds."""
    if isinstance(value, dict | list) and not path.endswith((*FREE, "warnings")):
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        return {
            at: x for key, inner in entries for at, x in paths_in(inner, f"{path}.{key}").items()
        }
    return {path: value}


@each_release
def test_names_arguments_and_options(folder):
    then = json.loads((folder / "interface.json").read_text())
    now = record.interface(run, then["commands"])
    for part in ("attributes", "bases", "case_keys"):
        for name, members in then[part].items():
            assert not set(members) - set(now[part][name]), name
    for command, options in then["commands"].items():
        assert options.items() <= now["commands"][command].items(), command
    for name, old in then["functions"].items():
        new = now["functions"][name]
        positional = [key for key, (kind, *_) in old.items() if kind != "KEYWORD_ONLY"]
        assert list(new)[: len(positional)] == positional, name
        for key, (kind, *default) in new.items():
            if key not in old:
                assert default or kind.startswith("VAR_"), f"{name} now requires {key}"
            else:
                assert key not in positional or kind == old[key][0], (name, key)
                assert old[key][1:] in ([], default), (name, key)
        assert not set(old) - set(new), name


def allowed_change(path, then, now):
    """How far a figure may move: by both error estimates if it has them, and else by rounding."""
    parent, _, key = path.rpartition(".")
    parent = parent.removesuffix(".legs")

    def both(name):
        return then[f"{parent}.{name}"] + now[f"{parent}.{name}"]

    if "error_estimate" in path or "other_errors" in path:
        return float("inf")
    if ".confidence_interval.0" in then:  # A simulation's legs vary more than their sum.
        half_width = then[".price"] - then[".confidence_interval.0"]
        return half_width * {"spread_bp": 50, "yield": 0.005}.get(key, 10 if "legs" in path else 2)
    if f"{parent}.other_errors.{key}" in then:
        return both(f"other_errors.{key}")
    if key == "duration":
        return 2 * both("other_errors.dV_dr") / then[".price"]
    if f"{parent}.error_estimate" in then and f"{parent}.price" in then:
        # Each bond has a duration above 1, so a relative error in the price bounds that in a rate.
        in_rate = both("error_estimate") / then[f"{parent}.price"]
        special = {"yield": in_rate, "spread_bp": 1e4 * in_rate, "accrued": 1e-12}
        return special.get(key, both("error_estimate"))
    if ".survival.0" in then:  # A curve is within 1e-6, and its spreads within 0.01 bp.
        return 0.02 if "_bp" in path else 2e-6
    if ".fitted.0" in then:  # An exact fit reprices each spread to 0.1 bp.
        return 0.2 if path.startswith(".cds.model_bp") else 4e-5 if "b_values" in path else 1e-9
    return 1e-4 if key == "spread_bp" else 2e-6


@pytest.mark.parametrize(("folder", "line", "printed"), RUNS)
def test_a_command_prints_the_same_keys_and_figures(
    jdcev, tmp_path, monkeypatch, folder, line, printed
):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    then, now = paths_in(printed), paths_in(jdcev(*line.split(), "--json").json)
    assert not then.keys() - now.keys()
    for path, value in then.items():
        if isinstance(value, float) and not path.endswith(FREE):
            assert abs(now[path] - value) <= allowed_change(path, then, now), path
        elif not path.endswith((*FREE, "warnings", "reused")):
            assert now[path] == value, path
    if line.startswith("converge"):
        study = line.split()[-1]
        check_carried_on(folder / study, tmp_path / study, jd.load_case(line.split()[1]))


def check_carried_on(old, new, case):
    """A stored study, run again in its folder, keeps its runs, columns, keys and prices."""
    for path in (old / "runs").iterdir():
        assert (new / "runs" / path.name).read_bytes() == path.read_bytes()
        if path.suffix == ".json":
            assert jd.Case.parse(json.loads(path.read_text())["inputs"]["case"]) == case
    before, after = (
        list(csv.DictReader((study / "convergence.csv").read_text().splitlines()))
        for study in (old, new)
    )
    for then, now in zip(before, after, strict=True):
        assert then.keys() <= now.keys()
        assert float(now["price"]) == pytest.approx(float(then["price"]), abs=2e-6)
    before, after = (json.loads((study / "convergence.json").read_text()) for study in (old, new))
    assert paths_in(before).keys() <= paths_in(after).keys()


@each_release
def test_case_files_open_whole_and_are_saved_as_they_were(folder, tmp_path):
    for path in folder.glob("*.toml"):
        jd.save_case(jd.load_case(path), tmp_path / path.name)
        saved, stored = (tomllib.loads(p.read_text()) for p in (tmp_path / path.name, path))
        for call in stored.get("bond", {}).get("call", []):
            if call.get("notice") == "30D":  # Every release has saved a tenor in years.
                call["notice"] = 30 / 365
        assert saved == stored, path.name


def test_the_scripts_of_release_4dcd2b0_run_unchanged(mpirun, capsys):
    folder = Path(record.__file__).parent / "4dcd2b0"
    outcome = mpirun(2, folder / "paper_from_parts.py", 6, 2, timeout=300)
    assert outcome.status == 0, outcome.err
    from_parts, built_in = (float(line.split()[-1]) for line in outcome.out.splitlines())
    assert from_parts == pytest.approx(built_in, abs=1e-7)

    runpy.run_path(folder / "backward_euler.py", run_name="__main__")
    euler, paper = (line.split()[2:] for line in capsys.readouterr().out.splitlines())
    assert list(map(float, euler)) == pytest.approx([1, 1], abs=0.1)
    assert list(map(float, paper)) == pytest.approx([2, 2], abs=0.2)


def test_the_attributes_of_what_a_result_holds():
    case = jd.load_case("jpm").replace({"stock": None})
    result = jd.price(case.replace({"bond.call": [{"at": 2, "price": 100}]}))
    surface, region, legs = result.surface, result.regions[0], result.legs
    assert surface.values.shape == (len(surface.S), len(surface.r))
    assert (region.t, region.action.shape) == (2, (len(region.S), len(region.r)))
    assert legs.coupons + legs.principal + legs.recovery == pytest.approx(result.straight_price)
    assert legs.sources is None

    book = jd.book(case, [{"id": "good", "maturity": 2}, {"id": "bad", "maturity": -1}])
    (row,), (error,) = book.rows, book.errors
    for key, value in book.to_dict()["rows"][0].items():
        assert getattr(row, "yield_" if key == "yield" else key) == value
    assert (row.source_leg, row.straight_price, row.rights_value) == (None, None, None)
    assert (error.id, error.row, error.column, error.status) == ("bad", 3, "maturity", 2)
    assert book.to_dict()["errors"][0]["message"] == error.message
