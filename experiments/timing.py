"""The benchmark's clocks, its unit B, and the lines of its tables."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import jdcev_fem as jd


def seconds(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The median time of `work`, after one call that is not timed if `warm`."""
    times = []
    for _ in range(repeats + warm):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times[warm:])


def processor_seconds(work: Callable[[], object]) -> float:
    """The processor time of one call, which other jobs on the machine disturb less."""
    started = time.process_time()
    work()
    return time.process_time() - started


def run(*command: object, **environment: str) -> str:
    """Run a process to its end, and return what it printed."""
    words, variables = list(map(str, command)), os.environ | environment
    return subprocess.run(
        words, env=variables, capture_output=True, text=True, check=True, timeout=900
    ).stdout


@cache
def unit_problem() -> LinearProblem:
    """The problem that defines B, with the UBS bond's coefficients at t = 0."""
    case = jd.load_case("ubs")
    stock, rate = case.stock, case.rate
    box = mesh.create_rectangle(
        MPI.COMM_SELF, [[0.2, -0.2], [5, 0.2]], [32, 32], mesh.CellType.quadrilateral
    )
    space = fem.functionspace(box, ("Lagrange", 2))
    u, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    S, y = ufl.SpatialCoordinate(box)
    sigma = stock.a2 * S**stock.beta
    A = ufl.as_matrix([[(sigma * S) ** 2 / 2, 0], [0, rate.delta**2 / 2]])
    l = y + stock.b2 + stock.c * sigma**2
    dx = ufl.dx(degree=4)
    left = ((360 + l / 2) * u * psi + ufl.dot(A * ufl.grad(u), ufl.grad(psi)) / 2) * dx
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    return LinearProblem(left, psi * dx, petsc_options_prefix="unit_", petsc_options=options)


def unit() -> float:
    """B, in seconds."""
    return seconds(unit_problem().solve, 9)


def with_unit(measure: Callable[[], float], rounds: int = 7) -> tuple[float, float]:
    """The median of a time, in seconds and in B. A machine's speed can drift from second to second,
    so B is measured before and after each round."""
    units, times = [unit()], []
    for _ in range(rounds):
        times.append(measure())
        units.append(unit())
    ratios = 2 * np.array(times) / np.add(units[:-1], units[1:])
    return statistics.median(times), float(np.median(ratios))


def table(title: str) -> None:
    """Start a table."""
    print(f"\n{title}\n\n| job | seconds | ratio |\n|---|---|---|")


def row(job: str, took: float, ratio: str = "") -> None:
    """Print one line of it."""
    print(f"| {job} | {float(f'{took:.2g}'):g} | {ratio} |", flush=True)


def in_turns(
    ours: Callable[[], object], theirs: Callable[[], object], rounds: int = 7, warm: bool = True
) -> tuple[float, float]:
    """The median time of `ours`, and its median ratio to that of `theirs`, which runs in turn."""
    turns = [[seconds(work, 1, False) for work in (ours, theirs)] for _ in range(rounds + warm)]
    times = np.array(turns[warm:])
    return float(np.median(times[:, 0])), float(np.median(times[:, 0] / times[:, 1]))


def compare(
    job: str, ours: Callable[[], object], theirs: Callable[[], object], what: str, rounds: int = 7
) -> None:
    """Print a line whose ratio is to another job."""
    took, ratio = in_turns(ours, theirs, rounds, warm=rounds > 3)
    row(job, took, f"{float(f'{ratio:.2g}'):g} × {what}")


def row_in_units(job: str, measure: Callable[[], float], rounds: int = 7) -> None:
    """Print a line whose ratio is to B."""
    took, units = with_unit(measure, rounds)
    row(job, took, f"{float(f'{units:.2g}'):,g} B")


def median_and_slowest(what: str, jobs: dict[str, Callable[[], float]]) -> None:
    """Two lines, for those of the jobs."""
    names = sorted(jobs, key=lambda name: jobs[name]())
    row_in_units(f"the median of {len(jobs)} {what}", jobs[names[len(names) // 2]])
    row_in_units(f"the slowest of them, `{names[-1]}`", jobs[names[-1]])
