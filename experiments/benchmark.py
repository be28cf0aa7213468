"""Speed and memory, and error against time for four methods. Run it on an idle machine.

    python experiments/benchmark.py [FOLDER]

B is the time of one `LinearProblem.solve()`, with LU, of the paper's left-hand side on Mesh 32.
The script prints the tables of docs/benchmarks.md, and writes error-against-time.png to FOLDER
(default: results). `benchmark_lagrange_galerkin.py` has the tables of that solver.
"""

import itertools
import os
import resource
import shutil
import sys
import tempfile
import tomllib
import warnings
from functools import partial
from pathlib import Path

import book_scaling
import numpy as np
import random_rights
import study_speedup
from baselines import adi
from known_claims import KNOWN
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from timing import (
    compare,
    in_turns,
    median_and_slowest,
    processor_seconds,
    row,
    row_in_units,
    run,
    seconds,
    table,
    unit,
)

import jdcev_fem as jd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exercise_reference
import reference

JDCEV = [sys.executable, "-m", "jdcev_fem"]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
RIGHTS = Path(__file__).parents[1] / "tests" / "adaptive" / "rights"
PEAK_MEMORY = """
import sys, jdcev_fem as jd
jd.price(jd.load_case(sys.argv[1]))
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def pricing(case: jd.Case, *method: str, **settings: object) -> float:
    """The time of one price, once everything is compiled."""
    return seconds(partial(jd.price, case, *method, **settings), 3)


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
        row_in_units(f"`{name}` to 1e-6, a repeated call", partial(repeated, name))
    load = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    whole = partial(run, *JDCEV, "price", "ubs", "--tol", "1e-6")
    compare("`ubs` to 1e-6, the whole command", whole, partial(run, *load), "importing DOLFINx")
    with tempfile.TemporaryDirectory() as empty:
        cold = seconds(lambda: run(*JDCEV, "price", "ubs", XDG_CACHE_HOME=empty), 1, False)
    row("the first command, which compiles", cold)

    cases = {name: reference.case(name) for name in reference.PRICES}
    cases["dated"] = reference.dated_case()
    median_and_slowest("test cases", {n: partial(pricing, c) for n, c in cases.items()})
    case, jpm = cases["thirty-years"], cases["jpm"]
    many, one = (partial(jd.price, case.replace({"bond.frequency": n})) for n in (10, 1))
    compare("`thirty-years` with ten coupons a year", many, one, "one a year")
    many, one = (partial(jd.curve, case, t) for t in (np.arange(1, 41) * 0.75, [30]))
    compare("its `curve` at 40 maturities", many, one, "the longest alone")
    compare("`risk` of `jpm`", partial(jd.risk, jpm), partial(jd.price, jpm), "its price")


def against_the_baseline(what: str, bonds: list[dict]) -> None:
    """Two rows: the bonds with the median and the worst ratio to the finite differences."""
    timed = []
    for tables in bonds:
        theirs = partial(adi.price_to, tables, random_rights.TOLERANCE)
        timed.append(in_turns(partial(jd.price, jd.Case.parse(tables)), theirs, 5)[::-1])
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
    plain = partial(jd.price, noticed.replace({"bond.call": calls, "bond.day_count": "ACT/365F"}))
    job = "call windows under notice and 30/360"
    compare(job, partial(jd.price, noticed), plain, "the bond without them")
    row("the Ayache–Forsyth–Vetzal convertible", pricing(exercise_reference.afv()))
    both_random = exercise_reference.afv(kappa=0.2, delta=0.015, rho=-0.3)
    row("the same with δ = 0.015 and ρ = −0.3", pricing(both_random))
    quiet = reference.varied(coupon_rate=0, conversion_ratio=1, s0=85, a2=0, beta=0, delta=0)
    row("a convertible with no volatility", pricing(quiet))

    case = exercise_reference.default_free_callable()
    exact, tree = jd.price(case, tol=1e-5).price, exercise_reference.hull_white_tree(case)
    ladder = [round(50 * 2 ** (k / 2)) for k in range(14)]
    errors = [abs(tree(steps) - exact) for steps in ladder]
    for tol in (5e-3, 1e-3):
        # The tree's error swings with its steps, so it must stay within the tolerance from there.
        steps = next((n for k, n in enumerate(ladder) if max(errors[k:]) <= tol), ladder[-1])
        ours, job = partial(jd.price, case, tol=tol), f"a default-free callable, to {tol:g}"
        compare(job, ours, partial(tree, steps), f"QuantLib's tree of {steps:,} steps", 3)


def risk_with_rights(bonds: int = 60) -> None:
    """All that `risk` finds, in processor time, over that of one price without a quote."""

    def cost(case: jd.Case) -> tuple[float, float]:
        bare = case.replace({"bond.market_price": None})  # A quote adds the solves of an OAS.
        price = min(processor_seconds(partial(jd.price, bare)) for _ in range(3))
        took = processor_seconds(partial(jd.risk, case))
        return took / price, took

    table("Risk with rights")
    cases = [jd.Case.parse(random_rights.draw(1, number)) for number in range(bonds)]
    jd.risk(cases[0])  # This compiles the adjoint's kernels.
    costs = sorted(map(cost, cases))
    places = {"median": bonds // 2, "upper quartile": 3 * bonds // 4, "worst": -1}
    jobs = {f"the {which} of {bonds} random bonds": costs[k] for which, k in places.items()}
    fitted = jd.load_case(Path(__file__).parents[1] / "tests" / "market" / "high-yield-fitted.toml")
    jobs["`high-yield-fitted`, with three call windows under notice"] = cost(fitted)
    for job, (ratio, took) in jobs.items():
        row(job, took, f"{ratio:.3g} × its price")


def claims() -> None:
    """Other payoffs, jumps and nonlinear terms."""
    table("Claims")
    jobs = {name: partial(pricing, x.case, **x.arguments) for name, x in KNOWN.items()}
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
    studies = [study_speedup.times("2", "ubs") for _ in range(5)]
    (alone, two), ratio = np.median(studies, axis=0), np.median([a / b for a, b in studies])
    row("`jdcev converge ubs`", alone)
    row("the same on two ranks", two, f"{ratio:.2f} × as fast")


def memory() -> None:
    """The peak of a process that makes one price, and the growth of one that makes 5,000."""
    print("\nMemory\n\n| job | MB |\n|---|---|")

    def peak(case: object) -> int:
        return int(run(sys.executable, "-c", PEAK_MEMORY, case)) // 1024

    print(f"| peak, `jpm` | {peak('jpm')} |")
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
    rights()
    risk_with_rights()
    claims()
    ranks()
    memory()
    error_against_time(Path(*sys.argv[1:2] or ["results"]) / "error-against-time.png")
    fastest, slowest = np.percentile([unit() for _ in range(100)], [5, 95])
    print(f"\nB is from {1e3 * fastest:.1f} to {1e3 * slowest:.1f} ms")
