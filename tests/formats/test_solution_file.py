"""A solution comes back from its file as it was, and the pickled fields of 4dcd2b0 still open."""

import itertools
import json
import pickle
import shutil
from pathlib import Path

import basix
import h5py
import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem._support.digest import digest
from jdcev_fem.results.cell_field import CellField
from jdcev_fem.results.grid_field import GridField, lobatto_nodes
from jdcev_fem.results.solution import NodalSolution
from jdcev_fem.results.solution_data import SolutionData, StateAxis

RELEASED = Path(__file__).parents[1] / "released"
THEN = json.loads((RELEASED / "4dcd2b0/fields/values.json").read_text())
"""Rows of S, r, V, ∂V/∂S and ∂V/∂r, as release 4dcd2b0 evaluated its own pickles."""

AXES = [StateAxis("S", 4, 1, True), StateAxis("v", 0, 0.5), StateAxis("r", -0.1, 0.3)]
SIDES = {"S": (np.exp(4), np.exp(5)), "r": (-0.1, 0.2), "v": (0, 0.5)}
SPOT = {"S": 100, "r": 0.03, "v": 0.04}
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def cubic(x):
    """Every element of degree 3 holds it exactly, on distorted cells too."""
    return (1 + np.tensordot([1, -2, 3][: len(x)], x, 1)) ** 3


def solution_on(cell, dimension, sign=1):
    edges = [np.array([0, 0.1, 0.3, 0.6, 1])] * dimension
    nodes = [lobatto_nodes(along, 3) for along in edges]
    field = GridField(nodes, [3] * dimension, sign * cubic(np.meshgrid(*nodes, indexing="ij")))
    if cell != "grid":
        vertices, cells = field.mesh_arrays()
        inner = (vertices % 1 > 0).all(axis=1)
        vertices[inner] += np.random.default_rng(0).uniform(-0.02, 0.02, vertices[inner].shape)
        if cell in ("triangle", "tetrahedron"):
            paths = itertools.permutations(2 ** np.arange(dimension))
            cells = np.vstack([cells[:, np.cumsum([0, *path])] for path in paths])
        linear, element = (
            basix.create_element(
                basix.ElementFamily.P, basix.CellType[cell], p, basix.LagrangeVariant.gll_warped
            )
            for p in (1, 3)
        )
        x = linear.tabulate(0, element.points)[0, ..., 0] @ vertices[cells]
        field = CellField(vertices, cells, element.points, cubic(np.moveaxis(x, 2, 0)))
    names = [axis.name for axis in AXES[:dimension]]
    domain = tuple(SIDES[name] if name in names else (x, x) for name, x in SPOT.items())
    return NodalSolution(SolutionData(field, AXES[:dimension], SPOT, domain, domain))


@pytest.mark.parametrize(("cell", "dimension"), [*CELLS.items(), ("grid", 1), ("grid", 3)])
def test_a_polynomial_is_evaluated_exactly_on_every_kind_of_cell(cell, dimension, tmp_path):
    jd.save_solution(solution_on(cell, dimension), tmp_path / "u.h5")
    solution = pickle.loads(pickle.dumps(jd.load_solution(tmp_path / "u.h5")))
    x = np.random.default_rng(1).uniform(-0.1, 1.1, (dimension, 500)).clip(0, 1)
    at = SPOT | {axis.name: axis.state(x[k]) for k, axis in enumerate(AXES[:dimension])}
    assert solution(**at) == pytest.approx(cubic(x), abs=1e-10)
    by_S, by_r, by_v = solution.gradient(**at)
    slope = 3 * np.cbrt(cubic(x)) ** 2
    assert by_S == pytest.approx(slope / at["S"], abs=1e-9)
    for found, wanted, axis in ((by_v, -4 * slope, 1), (by_r, 10 * slope, 2)):
        assert (
            found == pytest.approx(wanted, abs=1e-8) if axis < dimension else all(np.isnan(found))
        )

    lines = [
        np.linspace(*side, count) for side, count in zip(solution.domain, (2, 3, 4), strict=True)
    ]
    S, r, v = np.meshgrid(*lines, indexing="ij")
    assert solution._kept_data.on_grid(lines)[0] == pytest.approx(solution(S, r, v=v), abs=1e-10)
    nodes = solution.function.function_space.tabulate_dof_coordinates().T[:dimension]
    assert solution.function.x.array == pytest.approx(cubic(nodes), abs=1e-10)


def test_components_keep_their_order_and_factors_their_start(tmp_path):
    parts = {"up": solution_on("grid", 2), "down": solution_on("grid", 2, sign=-1)}
    jd.save_solution(NodalSolution(parts["up"]._data(), parts), tmp_path / "u.h5")
    solution = jd.load_solution(tmp_path / "u.h5")
    assert list(solution.components) == ["up", "down"]
    assert solution.components["down"](90, 0.03) == -solution(90, 0.03, v=0.04)
    with pytest.raises(jd.InputError, match="no factor named 'w': it has only v"):
        solution(90, 0.03, w=1)


@pytest.mark.parametrize("changes", [{"bond.settlement_days": 2}, {"stock": None}])
def test_a_priced_solution_comes_back_as_it_was(changes, tmp_path):
    case = reference.dated_case().replace(changes)
    result = jd.price(case)
    jd.save_solution(result.solution, tmp_path / "u.h5")
    solution, spot = jd.load_solution(tmp_path / "u.h5"), (1, case.rate.r0)
    assert repr(solution) == repr(result.solution)
    assert solution(*spot) == pytest.approx(result.price, abs=result.error_estimate)
    assert solution.gradient(*spot)[1] == pytest.approx(result.dV_dr, rel=1e-4)


@pytest.mark.parametrize("run", THEN)
def test_a_pickled_field_has_the_values_that_its_release_gave(run, tmp_path):
    S, r, *wanted = np.transpose(THEN[run])
    jd.save_solution(jd.load_solution(RELEASED / "4dcd2b0" / run), tmp_path / "u.h5")
    solution = jd.load_solution(tmp_path / "u.h5")
    found = [solution(S, r), *solution.gradient(S, r)]
    assert np.array(found) == pytest.approx(np.array(wanted), abs=1e-8)


def test_a_pickled_field_runs_no_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    path = Path(shutil.copy(RELEASED / "4dcd2b0/fields/callable.json", tmp_path))
    field = pickle.dumps(Touch())
    path.with_suffix(".field").write_bytes(field)
    with pytest.raises(jd.InputError, match="belongs to another run"):
        jd.load_solution(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"field": digest(field)}))
    with pytest.raises(jd.InputError, match="open is no part of a solution"):
        jd.load_solution(path)
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file.attrs.update(version=2), "upgrade jdcev-fem"),
        (lambda file: file.attrs.pop("format"), "not one that save_solution wrote"),
        (lambda file: file.pop("values"), "holds no 'values'"),
        (lambda file: file.attrs.update(degrees=[5, 3]), "whole cells"),
        (lambda file: file.attrs.update(axes=["S", "w"]), "different state"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(edit, message, tmp_path):
    jd.save_solution(solution_on("grid", 2), tmp_path / "u.h5")
    with h5py.File(tmp_path / "u.h5", "r+") as file:
        edit(file)
    with pytest.raises(jd.InputError, match=message):
        jd.load_solution(tmp_path / "u.h5")


def test_what_holds_no_solution_is_refused(tmp_path):
    solution, path = solution_on("grid", 2), tmp_path / "u.h5"
    jd.save_solution(solution, path)
    whole, value = path.read_bytes(), solution._data().field.values[3, 4].tobytes()
    for content in (whole[:-99], whole.replace(value, bytes(8)), b"S,r,price\n"):
        path.write_bytes(content)
        with pytest.raises(jd.InputError, match="damaged"):
            jd.load_solution(path)
    with pytest.raises(jd.InputError, match="without its solution"):
        jd.load_solution(next(RELEASED.glob("4c8e387/study/runs/*.json")))
    with pytest.raises(jd.InputError, match="not a saved run"):
        jd.load_solution(RELEASED / "4dcd2b0/study/convergence.json")
    with pytest.raises(jd.InputError, match="methods with a mesh"):
        jd.save_solution(None, path)
