"""Inside other people's programs: threads, process pools, signal handlers and child processes."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import jdcev_fem as jd

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


def test_threads_give_the_serial_prices():
    def figure(job):
        case = jd.load_case("jpm").replace({"stock.s0": 0.7 + job / 10})
        if job % 4 == 0:
            return jd.price(case, "paper", mesh=4, steps_per_year=2).price
        if job % 4 == 1:
            return jd.curve(case, [2]).u1[0]
        options = {"pc_type": "none"} if job % 4 == 2 else {}
        try:
            return jd.price(case, petsc_options=options).price
        except jd.ComputationError as error:
            return str(error)

    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(figure, range(12)))
    assert threaded == [figure(job) for job in range(12)]


POOLS = """
import json, multiprocessing, sys, warnings
import jdcev_fem as jd

def prices(s0):
    warnings.simplefilter("ignore")
    case = jd.load_case("ubs").replace({"stock.s0": s0})
    return [jd.price(case).price, jd.price(case, "paper", mesh=2, steps_per_year=1).price]

def pooled(start):
    with multiprocessing.get_context(start).Pool(1) as pool:
        return pool.map_async(prices, [1.1]).get(100)[0]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {f"{start}, first": pooled(start) for start in ("fork", "spawn")}
    jd.price(jd.load_case("ubs"), "asymptotic")  # Under mpirun this starts MPI, but not PETSc.
    found["fork, after MPI"] = pooled("fork")
    found["parent"] = prices(1.1)
    found |= {f"{start}, after": pooled(start) for start in ("fork", "spawn", "forkserver")}
    found["parent, again"] = prices(1.1)
    sys.stdout.write(json.dumps(found) + "\\n")
"""


@pytest.mark.parametrize("ranks", [None, 1, 2])
def test_pools_give_the_prices_before_and_after_the_parent_has_priced(
    python, mpirun, tmp_path, ranks
):
    case = jd.load_case("ubs").replace({"stock.s0": 1.1})
    serial = [jd.price(case).price, jd.price(case, "paper", mesh=2, steps_per_year=1).price]
    (script := tmp_path / "pools.py").write_text(POOLS)
    outcome = mpirun(ranks, script) if ranks else python(script)
    assert (outcome.status, outcome.err, outcome.out.count("\n")) == (0, "", ranks or 1)
    for line in outcome.out.splitlines():
        found = json.loads(line)
        assert found == dict.fromkeys(found, pytest.approx(serial, abs=1e-9))


def test_a_fork_does_not_inherit_the_lock_of_another_thread(python):
    code = """
import multiprocessing, threading
import jdcev_fem as jd
from jdcev_fem._support.lock import solver_lock

def price():
    return jd.price(jd.load_case("ubs"), "asymptotic").price

thread = threading.Thread(target=solver_lock().acquire)
thread.start(), thread.join()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(price).get(30))
"""
    assert python("-c", code).json == jd.price(jd.load_case("ubs"), "asymptotic").price


@pytest.mark.parametrize("first", ["price()", "ThreadPoolExecutor().submit(price).result()"])
def test_the_hosts_signal_handlers_stay(python, first):
    code = f"""
import os, signal
from concurrent.futures import ThreadPoolExecutor
import jdcev_fem as jd

def price():
    return jd.price(jd.load_case("ubs"))

caught = []
names = ["SIGTERM", "SIGHUP", "SIGUSR1", "SIGQUIT", "SIGINT"]
for name in names:
    signal.signal(signal.Signals[name], lambda number, _: caught.append(number))
{first}
for name in names:
    signal.raise_signal(signal.Signals[name])
assert [signal.Signals(number).name for number in caught] == names
reading, writing = os.pipe()
os.close(reading)
try:
    os.write(writing, b"x")
except BrokenPipeError:
    print(price().price)
"""
    outcome = python("-c", code)
    assert (outcome.json, outcome.err) == (pytest.approx(102.61, abs=1e-3), "")


def test_a_schedulers_sigterm_ends_a_run_quietly(python):
    code = """
import signal, sys
from jdcev_fem.cli import main
from jdcev_fem.cli import price
price.show_result = lambda *_: signal.raise_signal(signal.SIGTERM)
main.main()
"""
    outcome = python("-c", code, "price", "ubs")
    assert (outcome.status, outcome.out, outcome.messages) == (-signal.SIGTERM, "", "")


def test_a_rank_can_run_the_command_as_a_child(mpirun):
    code = """
import os, subprocess, sys
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    # Only under MPICH can a child tell by itself that it is not the rank.
    alone = {} if "PMI_FD" in os.environ else {"JDCEV_ALONE": "1"}
    command = [sys.executable, "-m", "jdcev_fem", "price", "ubs", "--json"]
    subprocess.run(command, env=os.environ | alone, check=True)
"""
    assert mpirun(2, "-c", code).json["price"] == pytest.approx(102.61, abs=1e-3)
