"""Speed and memory, and error against time for the four methods. Run it on an idle machine.

    python experiments/benchmark.py [FOLDER]

Times are in B: one `LinearProblem.solve()`, with LU, of the paper's left-hand side on Mesh 32.
It takes about ten minutes, and writes error-against-time.png to FOLDER (default: results).
"""

import functools
import itertools
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import jdcev_fem as jd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exercise_reference
import reference

JDCEV = [sys.executable, "-m", "jdcev_fem"]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
PEAK_MEMORY = """
import sys, jdcev_fem as jd
jd.price(jd.load_case("jpm"), sys.argv[1])
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def seconds(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The median time of `work`, after one call that is not timed if `warm`."""
    times = []
    for _ in range(repeats + warm):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times[warm:])


def run(*command: object, **environment: str) -> str:
    """Run a process to its end, and return what it printed."""
    words, variables = list(map(str, command)), os.environ | environment
    return subprocess.run(
        words, env=variables, capture_output=True, text=True, check=True, timeout=900
    ).stdout


def unit() -> float:
    """B, in seconds, with the UBS bond's coefficients at t = 0."""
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
    problem = LinearProblem(left, psi * dx, petsc_options_prefix="unit_", petsc_options=options)
    return seconds(problem.solve, 50)


def row(job: str, measured: str, target: str = "") -> None:
    """Print one line of the table."""
    print(f"| {job} | {measured} | {target} |", flush=True)


def repeated(name: str) -> float:
    """The time of a price at tolerance 1e-5, with other parameters at every call."""
    case, count = jd.load_case(name), itertools.count()

    def price() -> None:
        change = 1 + 0.01 * np.sin(next(count))
        changes = {"rate.r0": change * case.rate.r0, "stock.a2": change * case.stock.a2}
        jd.price(case.replace(changes), tol=1e-5)

    return seconds(price, 40)


def adaptive(B: float) -> None:
    """The rows of the adaptive method on straight bonds."""
    for name in ("ubs", "jpm"):
        row(
            f"adaptive, `{name}`, tolerance 1e-5, repeated call",
            f"{repeated(name) / B:.1f} B",
            "8 B",
        )
    load = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    for name in ("ubs", "jpm"):
        command = [*JDCEV, "price", name, "--tol", "1e-5"]
        pairs = [
            [seconds(functools.partial(run, *c), 1, False) for c in (command, load)]
            for _ in range(9)
        ]
        ratio = statistics.median(ours / theirs for ours, theirs in pairs)
        row(f"the same from the command line, `{name}`", f"{ratio:.2f} × importing DOLFINx", "2")
    cases = {name: reference.case(name) for name in reference.PRICES}
    cases["dated"] = reference.dated_case()
    times = {name: seconds(functools.partial(jd.price, c), 3) / B for name, c in cases.items()}
    slowest = max(times, key=times.__getitem__)
    text = f"median {statistics.median(times.values()):.0f} B, `{slowest}` {times[slowest]:.0f} B"
    row(f"adaptive, the {len(cases)} test cases, default tolerance", text, "100 B")
    with tempfile.TemporaryDirectory() as empty:
        cold = seconds(lambda: run(*JDCEV, "price", "ubs", XDG_CACHE_HOME=empty), 1, False)
    row("first run, with compilation", f"{cold:.0f} s", "30 s")

    case = cases["thirty-years"]
    many, one = (
        seconds(functools.partial(jd.curve, case, t), 3) for t in (np.arange(1, 41) * 0.75, [30])
    )
    row("`curve`, 40 maturities against the longest alone", f"{many / one:.2f} ×", "2")
    monthly = case.replace({"bond.frequency": 10})
    ratio = seconds(lambda: jd.price(monthly), 3) / (B * times["thirty-years"])
    row("adaptive, ten times the coupons", f"{ratio:.1f} ×", "10")


def paper(B: float) -> None:
    """The rows of the paper's method, and the memory of both."""

    def solve(ranks: int, *options: object) -> float:
        command = [MPIRUN, "-n", ranks, *JDCEV, "price", "jpm", "--method", "paper", "--json"]
        return json.loads(run(*command, *options))["seconds"]

    solve(1, "--mesh", 4, "--steps-per-year", 4)
    one, two = np.median([[solve(1), solve(2)] for _ in range(3)], axis=0)
    row("paper, Mesh 32, 360 steps a year, one rank", f"{one / B:,.0f} B", "2,500 B")
    row("the same on two ranks", f"{one / two:.2f} × faster", "1.6")
    short = solve(1, "--steps-per-year", 36)
    row("paper, ten times the steps", f"{one / short:.1f} ×", "10")
    ratio = solve(1, "--steps-per-year", 40, "--set", "bond.frequency=10") / solve(
        1, "--steps-per-year", 40
    )
    row("paper, ten times the coupons", f"{ratio:.1f} ×", "10")
    for method in ("adaptive", "paper"):
        peak = int(run(sys.executable, "-c", PEAK_MEMORY, method)) / 1024
        row(f"peak memory, {method}", f"{peak:.0f} MB", "500 MB")


def leaks() -> None:
    """The growth of the process over 5,000 prices, on more meshes than are kept."""
    case, sizes = reference.case("five-weeks"), []
    fixed = {"stock_degree": 2, "rate_degree": 2, "stages": 1, "s_min": 0.5, "s_max": 2}
    for count in range(5500):
        jd.price(case, resolution=fixed | {"stock_cells": 1 + count // 20 % 15})
        sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize())
    row("growth of memory over 5,000 prices", f"{(sizes[-1] - sizes[499]) / 2**20:.0f} MB")


def exercise() -> None:
    """The rows of bonds with exercise rights."""
    both_random = exercise_reference.afv(kappa=0.2, delta=0.015, rho=-0.3)
    for job, case, tol, target in (
        ("the Swiss callable, tolerance 1e-3", exercise_reference.swiss(), 1e-3, "10 s"),
        ("the Ayache–Forsyth–Vetzal convertible", exercise_reference.afv(), None, "10 s"),
        ("the same with δ = 0.015 and ρ = −0.3", both_random, None, "60 s"),
    ):
        row(job, f"{seconds(functools.partial(jd.price, case, tol=tol), 1):.1f} s", target)

    case = exercise_reference.default_free_callable()
    exact, tree = jd.price(case, tol=1e-5).price, exercise_reference.hull_white_tree(case)
    ladder = [round(50 * 2 ** (k / 2)) for k in range(14)]
    errors = [abs(tree(steps) - exact) for steps in ladder]
    for tol in (5e-3, 1e-3):
        # The tree's error swings with its steps, so it must stay within the tolerance from there.
        steps = next((n for k, n in enumerate(ladder) if max(errors[k:]) <= tol), ladder[-1])
        ours = seconds(functools.partial(jd.price, case, tol=tol), 3)
        theirs = seconds(functools.partial(tree, steps), 3)
        text = f"{1e3 * ours:.0f} ms; QuantLib's tree, {steps} steps, {1e3 * theirs:.0f} ms"
        row(f"a default-free callable, to {tol:g}", text)


def error_against_time(B: float, path: Path) -> None:
    """Draw each method's error on the JP Morgan bond as its settings are tightened."""
    case, exact = jd.load_case("jpm"), reference.PRICES["jpm"]
    ladders = {
        "adaptive": [{"tol": tol} for tol in (1e-2, 1e-4, 1e-5, 1e-6)],
        "paper": [{"mesh": n, "steps_per_year": 10 * n} for n in (4, 8, 16, 32)],
        "monte-carlo": [{"paths": 10**k} for k in (3, 4, 5)],
        "asymptotic": [{"order": order} for order in range(5)],
    }
    figure = Figure(figsize=(6.8, 4.4), layout="constrained")
    axes = figure.subplots()
    for (method, ladder), marker in zip(ladders.items(), "osD^", strict=True):
        jd.price(case, method, **ladder[0])
        points = []
        for settings in ladder:
            result = jd.price(case, method, **settings)
            if result.seconds < 1:
                result = jd.price(case, method, **settings)
            interval = result.confidence_interval
            error = (interval[1] - interval[0]) / 2 if interval else abs(result.price - exact)
            points.append((result.seconds / B, max(error, 1e-8)))
        note = {"paper": " (its trapezoid is 0.008 off)", "monte-carlo": " (95% half-width)"}
        axes.loglog(*zip(*points, strict=True), marker=marker, label=method + note.get(method, ""))
    axes.axhline(1e-8, color="0.6", linestyle=":", label="uncertainty of the reference")
    axes.set(xlabel=f"Time in B ({1e3 * B:.0f} ms)", ylabel="Error per 100 of face")
    axes.set_title("The JP Morgan bond")
    axes.grid(color="0.9")
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.07))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore", jd.AccuracyWarning)
    B = unit()
    print(f"B = {1e3 * B:.1f} ms\n\n| job | measured | target |\n|---|---|---|")
    adaptive(B)
    paper(B)
    exercise()
    leaks()
    error_against_time(B, Path(*sys.argv[1:2] or ["results"]) / "error-against-time.png")
