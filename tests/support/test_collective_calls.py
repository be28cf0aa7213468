"""Calls on two ranks whose inputs differ, that fail on one rank, or that come from threads."""

import inspect
from pathlib import Path

import pytest

import jdcev_fem as jd

MESHES = Path(__file__).parents[2] / "meshes"

START = """
import json, time, warnings
from mpi4py import MPI
import numpy as np
import jdcev_fem as jd

warnings.simplefilter("ignore")
rank, ubs, seen = MPI.COMM_WORLD.rank, jd.load_case("ubs"), {}
mine = ubs.replace({"stock.s0": 1 + rank})
COARSE = {"mesh": 2, "steps_per_year": 1}

def attempt(name, function, *arguments, **settings):
    try:
        seen[name] = function(*arguments, **settings).price
    except Exception as error:
        seen[name] = f"{type(error).__name__}: {error}"
"""
END = """
gathered = MPI.COMM_WORLD.gather(seen)
if gathered:
    print(json.dumps(gathered))
"""


@pytest.fixture
def job(mpirun, tmp_path):
    """Run a script on two ranks, and give each one's `seen`."""

    def call(body):
        (tmp_path / "job.py").write_text(START + body + END)
        return mpirun(2, tmp_path / "job.py", cwd=tmp_path).json

    return call


def test_every_public_function_with_a_communicator_is_an_entry_point():
    functions = filter(inspect.isfunction, (getattr(jd, name) for name in jd.__all__))
    for function in functions:
        if "comm" in inspect.signature(function).parameters:
            with pytest.raises(jd.InputError, match="comm = 2: it must be an mpi4py communicator"):
                function(comm=2)


def test_ranks_with_different_inputs_are_refused(job):
    first, second = job(f"""
spread = lambda t, S, r: jd.Term(reaction=0.001 * (1 + rank))
quotes = [{{"maturity": 1, "spread_bp": 50 + rank}}]
attempt("`case`", jd.price, mine, "monte-carlo", paths=1000)
attempt("`method`", jd.price, ubs, ["asymptotic", "adaptive"][rank])
attempt("`seed`", jd.price, ubs, "monte-carlo", seed=rank)
attempt("`petsc_options`", jd.price, ubs, petsc_options={{"ksp_max_it": 9 + rank}})
attempt("`terms`, `model` or `claim`", jd.price, ubs, terms=[spread])
attempt("`terms`, `model` or `claim` ", jd.price, ubs, model=jd.Model(b=lambda t: 0.01 + rank * t))
attempt("`maturities`", jd.curve, ubs, np.append(np.full(2000, 1.0), [2 + rank, *[3] * 9]))
attempt("`bonds`", jd.book, ubs, [{{"id": "a", "maturity": 1 + rank}}])
attempt("`cds`", jd.calibrate, ubs, cds=quotes)
attempt("`meshes`", jd.converge, ubs, meshes=[2, 4 + rank])
attempt("`steps`", jd.verify, ubs, steps=[1, 2 + rank])
attempt("`only`", jd.reproduce, only=["ubs", "jpm"][rank])
attempt("the function", [jd.price, jd.curve][rank], ubs)

import os, shutil
os.mkdir(f"node{{rank}}"), os.chdir(f"node{{rank}}")
shutil.copy(f"{MESHES}/mesh{{4 + 4 * rank}}.xdmf", "mesh.xdmf")
attempt("the content of mesh.xdmf", jd.price, ubs, "paper", mesh="mesh.xdmf")

attempt("alone", jd.price, mine, comm=MPI.COMM_SELF)
options = [("ksp_type", "gmres"), ("pc_type", "lu")][:: 1 - 2 * rank]
attempt("together", jd.price, ubs, petsc_options=dict(options))
attempt("left out", jd.price, ubs, comm=MPI.COMM_NULL)
""")
    serial = [jd.price(jd.load_case("ubs").replace({"stock.s0": s0})).price for s0 in (1, 2)]
    assert [first.pop("alone"), second.pop("alone")] == pytest.approx(serial, abs=1e-9)
    assert first.pop("together") == second.pop("together") == pytest.approx(serial[0], abs=1e-9)
    assert all("that this rank belongs to" in seen.pop("left out") for seen in (first, second))
    assert first == second
    for name, message in first.items():
        assert message.startswith(f"InputError: ranks 0 and 1 differ in {name.strip()}"), message
        assert "comm=MPI.COMM_SELF" in message


def test_a_failure_on_one_rank_is_raised_on_all_and_later_calls_work(job):
    first, second = job("""
from contextlib import nullcontext
from unittest import mock
from jdcev_fem._support import ranks

def term(t, S, r):
    return jd.Term(reaction=[0.001][rank])

def later(name):
    attempt(f"after {name}", jd.price, ubs, "paper", **COARSE)

attempt("term", jd.price, ubs, "paper", terms=[term], **COARSE), later("term")
attempt("keyword", jd.price, ubs, **({"tolerance": 1} if rank else {})), later("keyword")

# Each of these runs before, between, inside or after the exchanges that a call makes.
for failing in (0, 1):
    for place in (
        "lagrange_galerkin.paper.problem.choose_box",
        "lagrange_galerkin.paper.price.solve_share",
        "pricing.price.require_sign",
        "pricing.price.versions",
    ):
        broken = mock.patch(f"jdcev_fem.{place}", side_effect=MemoryError("no good"))
        with broken if rank == failing else nullcontext():
            attempt(f"{place} {failing}", jd.price, ubs, "paper", **COARSE)
        later(f"{place} {failing}")

# The others are only busy, so a rank that has failed must wait for them, however long.
ranks._STUCK_SECONDS = 0.2
time.sleep(1 - rank)
attempt("early", jd.price, ubs, terms=[term]), later("early")
""")
    assert first == second
    with pytest.warns(jd.AccuracyWarning):
        serial = jd.price(jd.load_case("ubs"), "paper", mesh=2, steps_per_year=1).price
    assert "IndexError" in first.pop("term") and "IndexError" in first.pop("early")
    assert "tolerance" in first.pop("keyword")
    for name, outcome in first.items():
        wanted = pytest.approx(serial, abs=1e-9) if "after" in name else "MemoryError: no good"
        assert outcome == wanted, name


def test_threads_on_several_ranks_do_not_deadlock(job):
    first, second = job("""
from concurrent.futures import ThreadPoolExecutor

comms = [MPI.COMM_WORLD.Dup() for _ in range(3)]

def own_communicator(k):
    time.sleep(0.05 * (k if rank else 2 - k))  # The threads arrive in opposite orders.
    for repeat in range(2):
        case = ubs.replace({"stock.s0": 1 + k})
        attempt(f"{k} {repeat}", jd.price, case, "paper", comm=comms[k], **COARSE)

with ThreadPoolExecutor(3) as pool:
    list(pool.map(own_communicator, range(3)))
    list(pool.map(lambda k: attempt(f"0 shared {k}", jd.price, ubs, "paper", **COARSE), range(3)))
""")
    assert first == second
    assert len(first) == 9
    cases = [jd.load_case("ubs").replace({"stock.s0": 1 + k}) for k in range(3)]
    with pytest.warns(jd.AccuracyWarning):
        serial = [jd.price(case, "paper", mesh=2, steps_per_year=1).price for case in cases]
    assert first == {name: pytest.approx(serial[int(name[0])], abs=1e-9) for name in first}
