"""Speed and memory, and error against time for four methods. Run it on an idle machine.

    python experiments/benchmark.py [FOLDER]

B is the time of one `LinearProblem.solve()`, with LU, of the paper's left-hand side on Mesh 32.
The script prints the tables of docs/benchmarks.md, and writes error-against-time.png to FOLDER
(default: results).
"""

import functools
import itertools
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import book_scaling
import numpy as np
import random_rights
import study_speedup
import ufl
from baselines import adi
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from known_claims import KNOWN
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import jdcev_fem as jd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exercise_reference
import reference

JDCEV = [sys.executable, "-m", "jdcev_fem"]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
RIGHTS = Path(__file__).parents[1] / "tests" / "adaptive" / "rights"
PEAK_MEMORY = """
import sys, jdcev_fem as jd
jd.price(jd.load_case(sys.argv[1]), sys.argv[2])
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


@functools.cache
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


def row_in_units(job: str, measure: Callable[[], float]) -> float:
    """Print a line whose ratio is to B, and return its seconds."""
    took, units = with_unit(measure)
    row(job, took, f"{float(f'{units:.2g}'):,g} B")
    return took


def median_and_slowest(what: str, jobs: dict[str, Callable[[], float]]) -> None:
    """Two lines, for those of the jobs."""
    names = sorted(jobs, key=lambda name: jobs[name]())
    row_in_units(f"the median of {len(jobs)} {what}", jobs[names[len(names) // 2]])
    row_in_units(f"the slowest of them, `{names[-1]}`", jobs[names[-1]])


def pricing(case: jd.Case, *method: str, **settings: object) -> float:
    """The time of one price, once everything is compiled."""
    return seconds(functools.partial(jd.price, case, *method, **settings), 3)


def repeated(name: str) -> float:
    """The time of a price at tolerance 1e-6, with other parameters at every call."""
    case, count = jd.load_case(name), itertools.count()

    def price() -> None:
        change = 1 + 0.01 * np.sin(next(count))
        changes = {"rate.r0": change * case.rate.r0, "stock.a2": change * case.stock.a2}
        jd.price(case.replace(changes), tol=1e-6)

    return seconds(price, 20)


def straight_bonds() -> None:
    """The adaptive method's high-order solver."""
    table("Straight bonds")
    for name in ("ubs", "jpm"):
        row_in_units(f"`{name}` to 1e-6, a repeated call", functools.partial(repeated, name))
    load = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    whole, loading = (
        seconds(functools.partial(run, *command), 9)
        for command in ([*JDCEV, "price", "ubs", "--tol", "1e-6"], load)
    )
    row("`ubs` to 1e-6, the whole command", whole, f"{whole / loading:.1f} × importing DOLFINx")
    with tempfile.TemporaryDirectory() as empty:
        cold = seconds(lambda: run(*JDCEV, "price", "ubs", XDG_CACHE_HOME=empty), 1, False)
    row("the first command, which compiles", cold)

    cases = {name: reference.case(name) for name in reference.PRICES}
    cases["dated"] = reference.dated_case()
    median_and_slowest("test cases", {n: functools.partial(pricing, c) for n, c in cases.items()})
    case = cases["thirty-years"]
    alone, took = pricing(case), pricing(case.replace({"bond.frequency": 10}))
    row("`thirty-years` with ten coupons a year", took, f"{took / alone:.1f} × one a year")
    many, one = (
        seconds(functools.partial(jd.curve, case, t), 3) for t in (np.arange(1, 41) * 0.75, [30])
    )
    row("its `curve` at 40 maturities", many, f"{many / one:.1f} × the longest alone")
    took = seconds(functools.partial(jd.risk, cases["jpm"]))
    row("`risk` of `jpm`", took, f"{took / pricing(cases['jpm']):.1f} × its price")


def papers_method() -> None:
    """Whole commands, on the JP Morgan bond."""

    def solve(ranks: int, *options: object) -> float:
        command = [MPIRUN, "-n", ranks, *JDCEV, "price", "jpm", "--method", "paper", *options]
        return seconds(functools.partial(run, *command), 1, False)

    table("The paper's method")
    solve(1, "--mesh", 4, "--steps-per-year", 4)
    one = row_in_units("Mesh 32 with 360 steps a year, one rank", functools.partial(solve, 1))
    row_in_units("the same on two ranks", functools.partial(solve, 2))
    took = solve(1, "--steps-per-year", 3600)
    row("ten times the steps, one rank", took, f"{took / one:.1f} × the first row")
    took = solve(1, "--set", "bond.frequency=10")
    row("ten times the coupons, one rank", took, f"{took / one:.1f} × the first row")


def against_the_baseline(what: str, bonds: list[dict]) -> None:
    """Two rows: the bonds with the median and the worst ratio to the finite differences."""
    timed = []
    for tables in bonds:
        ours = pricing(jd.Case.parse(tables))
        theirs = seconds(functools.partial(adi.price_to, tables, random_rights.TOLERANCE), 3, False)
        timed.append((ours / theirs, ours))
    timed.sort()
    for which, (ratio, took) in (("median", timed[len(timed) // 2]), ("worst", timed[-1])):
        row(f"the {which} of {len(bonds)} {what}", took, f"{ratio:.2f} × the baseline")


def rights() -> None:
    """Bonds with calls, puts or conversion."""
    table("Exercise rights")
    files = [tomllib.loads(path.read_text()) for path in sorted(RIGHTS.glob("*.toml"))]
    in_years = [f for f in files if "bond" in f and "valuation_date" not in f["bond"]]
    against_the_baseline("test bonds", in_years)
    against_the_baseline("random bonds", [random_rights.draw(1, n) for n in range(204)])

    noticed = jd.load_case(RIGHTS / "high-yield-with-notice.toml")
    calls = [call.model_dump(include={"start", "end", "price"}) for call in noticed.bond.call]
    plain = pricing(noticed.replace({"bond.call": calls, "bond.day_count": "ACT/365F"}))
    took = pricing(noticed)
    row("call windows under notice and 30/360", took, f"{took / plain:.1f} × the bond without them")
    row("the Ayache–Forsyth–Vetzal convertible", pricing(exercise_reference.afv()))
    both_random = exercise_reference.afv(kappa=0.2, delta=0.015, rho=-0.3)
    row("the same with δ = 0.015 and ρ = −0.3", price := pricing(both_random))
    took = seconds(functools.partial(jd.risk, both_random), 1)
    row("its `risk`", took, f"{took / price:.0f} × its price")
    quiet = reference.varied(coupon_rate=0, conversion_ratio=1, s0=85, a2=0, beta=0, delta=0)
    row("a convertible with no volatility", pricing(quiet))

    case = exercise_reference.default_free_callable()
    exact, tree = jd.price(case, tol=1e-5).price, exercise_reference.hull_white_tree(case)
    ladder = [round(50 * 2 ** (k / 2)) for k in range(14)]
    errors = [abs(tree(steps) - exact) for steps in ladder]
    for tol in (5e-3, 1e-3):
        # The tree's error swings with its steps, so it must stay within the tolerance from there.
        steps = next((n for k, n in enumerate(ladder) if max(errors[k:]) <= tol), ladder[-1])
        ours, theirs = pricing(case, tol=tol), seconds(functools.partial(tree, steps), 3)
        ratio = f"{ours / theirs:.2g} × QuantLib's tree of {steps:,} steps"
        row(f"a default-free callable, to {tol:g}", ours, ratio)


def claims() -> None:
    """Other payoffs, jumps and nonlinear terms."""
    table("Claims")
    jobs = {name: functools.partial(pricing, x.case, **x.arguments) for name, x in KNOWN.items()}
    median_and_slowest("known claims", jobs)


def ranks() -> None:
    """Whole commands that share their work out."""
    table("Books and studies")
    small, large, shared = book_scaling.runs()
    row(f"a book of {book_scaling.BONDS} bonds with rights", small.seconds)
    ratio = f"{large.seconds / small.seconds:.1f} × the time"
    ratio += f", {large.megabytes / small.megabytes:.2f} × the memory"
    row("ten times the bonds", large.seconds, ratio)
    row("those on two ranks", shared.seconds, f"{large.seconds / shared.seconds:.2f} × as fast")
    alone, two = study_speedup.times("2", "ubs")
    row("`jdcev converge ubs`", alone)
    row("the same on two ranks", two, f"{alone / two:.2f} × as fast")


def memory() -> None:
    """The peak of a process that makes one price, and the growth of one that makes 5,000."""
    print("\nMemory\n\n| job | MB |\n|---|---|")

    def peak(case: object, method: str = "adaptive") -> int:
        return int(run(sys.executable, "-c", PEAK_MEMORY, case, method)) // 1024

    print(f"| peak, `jpm` | {peak('jpm')} |")
    print(f"| peak, `jpm` by the paper's method | {peak('jpm', 'paper')} |")
    largest = max(map(peak, RIGHTS.glob("*.toml")))
    print(f"| the largest peak of the test bonds with rights | {largest} |")
    case, sizes = reference.case("five-weeks"), []
    fixed = {"stock_degree": 2, "rate_degree": 2, "stages": 1, "s_min": 0.5, "s_max": 2}
    for count in range(5500):  # On more meshes than are kept.
        jd.price(case, resolution=fixed | {"stock_cells": 1 + count // 20 % 15})
        sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize())
    print(f"| growth over 5,000 prices | {(sizes[-1] - sizes[499]) / 2**20:.1f} |")


def error_against_time(path: Path) -> None:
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
            points.append((result.seconds, max(error, 1e-8)))
        note = {"paper": " (its trapezoid is 0.008 off)", "monte-carlo": " (95% half-width)"}
        axes.loglog(*zip(*points, strict=True), marker=marker, label=method + note.get(method, ""))
    axes.axhline(1e-8, color="0.6", linestyle=":", label="uncertainty of the reference")
    axes.set(xlabel="Seconds", ylabel="Error per 100 of face")
    axes.set_title("The JP Morgan bond")
    axes.grid(color="0.9")
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.07))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore", jd.AccuracyWarning)
    straight_bonds()
    papers_method()
    rights()
    claims()
    ranks()
    memory()
    error_against_time(Path(*sys.argv[1:2] or ["results"]) / "error-against-time.png")
    fastest, slowest = np.percentile([unit() for _ in range(100)], [5, 95])
    print(f"\nB is from {1e3 * fastest:.1f} to {1e3 * slowest:.1f} ms")
