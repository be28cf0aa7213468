"""Real mpirun jobs: a failure on one rank ends them all with one message."""

import json
import textwrap

import pytest

from jdcev_fem._support.threads import _VARIABLES

NO_THREADS = dict.fromkeys(_VARIABLES)

# The command, with the asymptotic method's work replaced by a body that a test gives.
SCRIPT = """
import sys, time, warnings
import jdcev_fem as jd
from jdcev_fem.cli.main import main
from jdcev_fem.reference import asymptotic
from jdcev_fem._support import ranks

def price(*_):
    comm = ranks.comm_world()
    ranks.patience.set(0.3)
{body}
    return jd.Result(100.0, "asymptotic")

asymptotic.price = price
sys.argv[1:] = ["price", "ubs", "--method", "asymptotic", "--json"]
{start}
"""


@pytest.fixture
def job(mpirun, tmp_path):
    def call(count, body, start="main()", **options):
        body = textwrap.indent(textwrap.dedent(body), "    ")
        (tmp_path / "job.py").write_text(SCRIPT.format(body=body, start=start))
        return mpirun(count, tmp_path / "job.py", timeout=60, **options)

    return call


def test_bad_input_is_reported_once(mpirun):
    outcome = mpirun(3, "jdcev", "price", "ubs", "--set", "stock.rho=2")
    assert "stock.rho = 2" in outcome.refusal


def test_an_error_that_cannot_be_pickled_reaches_rank_0(job):
    body = "if comm.rank == 1: raise ValueError('no good', lambda: 0)"
    outcome = job(2, f"ranks.patience.set(30)\n{body}")
    assert (outcome.status, outcome.out) == (1, "")
    assert outcome.err.count("\n") == outcome.err.count("no good") == 1


def test_an_interrupt_of_one_rank_ends_them_all(job):
    outcome = job(2, "ranks.patience.set(30)\nif comm.rank == 1: raise KeyboardInterrupt")
    assert (outcome.status, outcome.out, outcome.err) == (130, "", "error: interrupted\n")


@pytest.mark.parametrize("start", ["main()", "jd.price(jd.load_case('ubs'), 'asymptotic')"])
def test_failures_end_a_rank_that_is_stuck_in_a_collective(job, start):
    body = """
        comm.barrier()
        if comm.rank > 0: raise jd.ComputationError("no good")
        comm.allreduce(1)
    """
    outcome = job(3, body, start)
    assert (outcome.status, outcome.out) == (1, "")
    assert outcome.err == "error on rank 1: no good\n"


def test_a_waiting_rank_sleeps_and_its_warning_is_shown_once(job):
    body = """
        comm.barrier()
        before = time.process_time()
        ranks.on_root(comm, lambda: time.sleep(1))
        assert time.process_time() - before < 0.2
        warnings.warn("from all", jd.AccuracyWarning)
        if comm.rank == 1: warnings.warn("from one", jd.AccuracyWarning)
    """
    outcome = job(2, body)
    assert outcome.json["price"] == 100
    assert outcome.err == "warning: from all\nwarning: from one\n"


THREADS = """
    import scipy.linalg, threadpoolctl
    counts = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    if comm.rank == 0: print(sorted(counts), file=sys.stderr)
"""


def test_ranks_of_a_script_have_one_blas_thread_each(job):
    outcome = job(2, THREADS, "jd.price(jd.load_case('ubs'), 'asymptotic')", env=NO_THREADS)
    assert (outcome.status, json.loads(outcome.err)) == (0, [1])


@pytest.mark.parametrize(("chosen", "seen"), [(None, "1 1"), ("2", "2 None")])
def test_the_command_sets_threads_before_numpy_loads_unless_the_user_has(python, chosen, seen):
    code = """
import os, sys
from jdcev_fem.cli import main
assert "numpy" not in sys.modules
main.run = lambda _: print(os.getenv("OMP_NUM_THREADS"), os.getenv("OPENBLAS_NUM_THREADS"))
main.main()
"""
    assert python("-c", code, env={**NO_THREADS, "OMP_NUM_THREADS": chosen}).out.strip() == seen


@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_SIZE": 4, "OMPI_COMM_WORLD_RANK": 0},
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0},
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "SLURM_PTY_PORT": 1},
    ],
    ids=["open-mpi", "slurm", "slurm from an interactive shell"],
)
def test_unrelated_copies_are_explained(jdcev_process, variables):
    outcome = jdcev_process("price", "ubs", env=variables)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert "4 unrelated copies" in outcome.err
    assert "JDCEV_ALONE=1" in outcome.err


def test_the_other_copies_keep_quiet(jdcev_process):
    outcome = jdcev_process(
        "price", "ubs", env={"OMPI_COMM_WORLD_SIZE": 4, "OMPI_COMM_WORLD_RANK": 3}
    )
    assert (outcome.status, outcome.out, outcome.err) == (1, "", "")


def test_a_pmix_launcher_is_explained_before_mpich_can_abort(jdcev_process):
    from mpi4py import MPI

    build = MPI.Get_library_version()
    if "MPICH configure" not in build or "pmix" in build:
        pytest.skip("this MPI can start under PMIx")
    variables = {"OMPI_COMM_WORLD_SIZE": 2, "PMIX_RANK": 0, "PMIX_NAMESPACE": "job"}
    outcome = jdcev_process("price", "ubs", env=variables)
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert "2 unrelated copies" in outcome.err


PMIX = {"PMIX_RANK": 0, "PMIX_NAMESPACE": "slurm.pmix.7.0", "SLURM_PROCID": 0, "SLURM_JOBID": 7}


@pytest.mark.parametrize(
    "variables",
    [
        {**PMIX, "SLURM_STEP_NUM_TASKS": 1},
        {**PMIX, "SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 3, "JDCEV_ALONE": 1},
    ],
    ids=["one task", "forced"],
)
def test_a_process_that_is_alone_ignores_its_launcher(jdcev_process, variables):
    outcome = jdcev_process("price", "ubs", "--json", env=variables)
    assert (outcome.json["price"], outcome.messages) == (pytest.approx(102.61, abs=1e-3), "")


def test_ranks_that_are_forced_to_work_alone_each_print_a_price(mpirun):
    command = ["price", "ubs", "--method=paper", "--mesh=2", "--steps-per-year=1"]
    outcome = mpirun(2, "jdcev", *command, env={"JDCEV_ALONE": 1})
    assert (outcome.status, outcome.out.count("Price ")) == (0, 2)


@pytest.mark.parametrize("arguments", [["--help"], ["price", "-h"], ["--version"], []])
def test_help_is_printed_once_under_any_launcher(jdcev, monkeypatch, arguments):
    alone = jdcev(*arguments)
    assert alone.out
    for name, value in {**PMIX, "SLURM_STEP_NUM_TASKS": 4}.items():
        monkeypatch.setenv(name, str(value))
    assert jdcev(*arguments) == alone
    monkeypatch.setenv("SLURM_PROCID", "3")
    other = jdcev(*arguments)
    assert (other.status, other.out, other.err) == (0, "", "")
