"""The paper's method in real mpirun jobs."""

import json
import os
import sys
from pathlib import Path

import pytest
import reference

from jdcev_fem.lagrange_galerkin import SubProblem, share_out

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_rank_has_the_solution_of_one_rank_alone(mpirun, ranks):
    runs, share_of_matrix = mpirun(ranks, Path(__file__).with_name("on_ranks.py")).json
    assert share_of_matrix < 1.2 / ranks
    assert len(runs) >= 3
    for name, (price, surface) in runs.items():
        assert price < 1e-7, name
        assert surface < 1e-7, name


def test_a_partitioned_mesh_gives_the_price_of_one_rank(mpirun):
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    prices = mpirun(2, Path(__file__).with_name("partitioned_runs.py"), env=paths).json
    assert len(prices) == 7
    for name, (partitioned, alone) in prices.items():
        assert partitioned == pytest.approx(alone, abs=1e-7), name


def test_a_mesh_with_fewer_cells_than_ranks(jdcev, mpirun):
    command = "price", "jpm", "--method=paper", "--mesh=1", "--steps-per-year=4", "--json"
    shared = mpirun(2, "jdcev", *command, "--ranks-per-problem=2")
    assert shared.json["price"] == pytest.approx(jdcev(*command).json["price"], abs=1e-7)


@pytest.mark.parametrize(("name", "ranks"), [("ubs", 1), ("jpm", 2)])
def test_the_papers_bonds_at_the_papers_resolution(jdcev, mpirun, name, ranks):
    command = "price", name, "--method", "paper", "--json"
    outcome = mpirun(ranks, "jdcev", *command, timeout=300) if ranks > 1 else jdcev(*command)
    assert outcome.json["price"] == pytest.approx(reference.TRAPEZOID_PRICES[name], abs=5e-4)
    assert outcome.json["maturities"] == [1, 2, 3, 4, 5]
    assert outcome.json["u1"] == pytest.approx(reference.U1[name], abs=1e-6)
    assert outcome.json["u2"] == pytest.approx(reference.U2[name], abs=1e-6)
    assert "warning" not in outcome.err.lower()


@pytest.mark.parametrize("shared", [1, 2])
def test_a_failed_solve_ends_every_rank_with_one_message(mpirun, shared):
    petsc = [f"--petsc={option}" for option in ("ksp_type=cg", "pc_type=none", "ksp_max_it=1")]
    settings = ["--method=paper", "--mesh=4", f"--ranks-per-problem={shared}"]
    outcome = mpirun(2, "jdcev", "price", "ubs", *settings, *petsc)
    assert (outcome.status, outcome.out) == (1, "")
    assert outcome.err.count("did not converge") == 1


@pytest.mark.parametrize(
    ("ranks", "shared", "loads"),
    [
        (2, 1, [15, 15]),
        (3, 1, [10, 10, 10]),
        (5, 2, [15] * 5),
        (10, 1, [5, 5, 4, 4, 3, 3, 2, 2, 1, 1]),
        (12, 1, [5, 5, 5, 5, 4, 4, 3, 3, 2, 2, 1, 1]),
    ],
)
def test_work_is_shared_by_cost(ranks, shared, loads):
    problems = [SubProblem(kind, T) for kind in ("u1", "u2") for T in range(1, 6)]
    shares = share_out(problems, ranks, shared)
    assert [sum(problem.maturity for problem in share) for share in shares] == loads
    assert {problem for share in shares for problem in share} == set(problems)


def test_the_scaling_script_counts_and_draws(python, tmp_path):
    options = "--mesh=16", "--steps=4", "--output", tmp_path
    outcome = python(ROOT / "experiments/scaling.py", *options)
    assert outcome.status == 0, outcome.err
    one, two = json.loads((tmp_path / "scaling.json").read_text())["Strong"]
    assert (one["unknowns"], one["kilobytes"]) == (33**2, 0)
    assert two["unknowns"] < 0.6 * 33**2
    assert two["kilobytes"] > 0
    assert (tmp_path / "scaling.png").exists()
