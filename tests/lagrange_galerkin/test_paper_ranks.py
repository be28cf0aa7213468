"""The paper's method in real mpirun jobs."""

import json
from pathlib import Path

import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.lagrange_galerkin import SubProblem, share_out

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")

SCRIPT = """
import json, sys, warnings
from mpi4py import MPI
import jdcev_fem as jd

warnings.simplefilter("ignore")
changes, settings = json.loads(sys.argv[1])
result = jd.price(jd.load_case("jpm").replace(changes), "paper", **settings)
prices = MPI.COMM_WORLD.gather(result.price)
if prices:
    print(json.dumps({"prices": prices, "surface": result.surface.values.tolist()}))
"""


@pytest.fixture
def matches_one_rank(mpirun, tmp_path):
    def compare(ranks, changes, **settings):
        alone = {**settings, "ranks_per_problem": 1}
        serial = jd.price(jd.load_case("jpm").replace(changes), "paper", **alone)
        (tmp_path / "job.py").write_text(SCRIPT)
        found = mpirun(ranks, tmp_path / "job.py", json.dumps([changes, settings])).json
        assert found["prices"] == pytest.approx([serial.price] * ranks, abs=1e-7)
        assert np.array(found["surface"]) == pytest.approx(serial.surface.values, abs=1e-7)

    return compare


@pytest.mark.parametrize("name", ["ubs", "jpm"])
def test_the_papers_bonds_at_the_papers_resolution(mpirun, name):
    outcome = mpirun(2, "jdcev", "price", name, "--method", "paper", "--json", timeout=300)
    assert outcome.json["price"] == pytest.approx(reference.TRAPEZOID_PRICES[name], abs=5e-4)
    assert outcome.json["maturities"] == [1, 2, 3, 4, 5]
    assert outcome.json["u1"] == pytest.approx(reference.U1[name], abs=1e-6)
    assert outcome.json["u2"] == pytest.approx(reference.U2[name], abs=1e-6)
    assert "warning" not in outcome.err.lower()


@pytest.mark.parametrize("ranks", [2, 3, 10])
def test_sub_problems_spread_over_ranks(matches_one_rank, ranks):
    matches_one_rank(ranks, {}, mesh=8, steps_per_year=20)


def test_more_ranks_than_sub_problems(matches_one_rank):
    matches_one_rank(12, {}, mesh=8, steps_per_year=1)


@pytest.mark.parametrize(("ranks", "mesh"), [(2, str(ROOT / "meshes/unstructured.msh")), (3, 32)])
def test_feet_that_cross_several_cells_of_a_partitioned_mesh(matches_one_rank, ranks, mesh):
    """A step moves y by κθ/2 = 0.05, and a cell is 0.4/32 high."""
    changes = {"bond.maturity": 1, "rate.kappa": 0.5, "rate.theta": 0.2}
    matches_one_rank(
        ranks, changes, mesh=mesh, steps_per_year=2, y_max=0.2, ranks_per_problem=ranks
    )


def test_a_partitioned_matrix_is_interpolated_in_time(matches_one_rank):
    matches_one_rank(2, {"bond.maturity": 0.1}, mesh=8, steps_per_year=200, ranks_per_problem=2)


@pytest.mark.parametrize("shared", [1, 2])
def test_a_failed_solve_ends_every_rank_with_one_message(mpirun, shared):
    petsc = [f"--petsc={option}" for option in ("ksp_type=cg", "pc_type=none", "ksp_max_it=1")]
    settings = ["--method=paper", "--mesh=4", f"--ranks-per-problem={shared}"]
    outcome = mpirun(2, "jdcev", "price", "ubs", *settings, *petsc)
    assert (outcome.status, outcome.out) == (1, "")
    assert outcome.err.count("did not converge") == 1


def test_no_rank_holds_the_whole_matrix(mpirun, tmp_path):
    (tmp_path / "job.py").write_text("""
from mpi4py import MPI
import jdcev_fem as jd
from jdcev_fem.lagrange_galerkin._tuning import defect_correction as defect

solve, shares = defect.solve, []

def spy(ksp, *vectors):
    local, whole = ksp.getOperators()[0].getSizes()[0]
    shares.append(local / whole)
    solve(ksp, *vectors)

defect.solve = spy
case = jd.load_case("ubs").replace({"bond.maturity": 0.01})
jd.price(case, "paper", mesh=16, ranks_per_problem=2)
largest = MPI.COMM_WORLD.reduce(max(shares), MPI.MAX)
if largest:
    print(largest)
""")
    assert mpirun(2, tmp_path / "job.py").json < 0.6


@pytest.mark.parametrize(
    ("ranks", "shared", "loads"),
    [
        (2, 1, [15, 15]),
        (3, 1, [10, 10, 10]),
        (5, 2, [15] * 5),
        (12, 1, [5, 5, 5, 5, 4, 4, 3, 3, 2, 2, 1, 1]),
    ],
)
def test_work_is_shared_by_cost(ranks, shared, loads):
    problems = [SubProblem(kind, T) for kind in ("u1", "u2") for T in range(1, 6)]
    shares = share_out(problems, ranks, shared)
    assert [sum(problem.maturity for problem in share) for share in shares] == loads
    assert {problem for share in shares for problem in share} == set(problems)


def test_the_mesh_256_experiment_runs(mpirun):
    outcome = mpirun(2, ROOT / "experiments/mesh256.py", 16)
    assert outcome.status == 0, outcome.err
    assert outcome.out.startswith("Mesh 16, 1,089 unknowns, 2 rank")
    assert len(outcome.out.splitlines()) == 4
