"""The benchmark of the Lagrange–Galerkin solver. Run it in a clone, on an idle machine.

    python experiments/benchmark_lagrange_galerkin.py [paper] [fine] [tolerance] [quantlib]

It prints those tables of docs/benchmarks.md, by default all. The earlier release that the paper's
method is compared with comes from the clone's own history.
"""

import io
import itertools
import json
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql
from benchmark import MPIRUN, RIGHTS, reference
from known_claims import KNOWN
from known_systems import KNOWN_SYSTEMS
from threadpoolctl import threadpool_limits
from timing import row, row_in_units, run, seconds, table, unit

import jdcev_fem as jd

ROOT, EARLIER_RELEASE, METHOD = Path(__file__).parents[1], "4dcd2b0", "lagrange-galerkin"

TIMED_PRICE = """
import json, sys, time, warnings
from mpi4py import MPI
import jdcev_fem as jd

def own_bdf2(step):
    u, psi, old, older = step.trial, step.test, step.at_feet(1), step.at_feet(2)
    change = (3 * u - 4 * old.value + older.value) / (2 * step.dt)
    return change * psi * step.dx + step.operator(u, psi)

warnings.simplefilter("ignore")
changes, settings = json.loads(sys.argv[1])
case = jd.load_case("jpm").replace(changes)
if settings.get("scheme"):
    settings["scheme"] = own_bdf2
if settings.pop("third factor", False):
    from known_systems import gaussian_spread
    settings |= gaussian_spread(0.02, case.rate.kappa, 0.03, 0.01, S=-0.4, r=-0.2)
if settings.pop("alone", False):
    settings["comm"] = MPI.COMM_SELF
jd.price(case, **settings | {"mesh": 4, "steps_per_year": 2})
started = time.perf_counter()
jd.price(case, **settings)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
if every := MPI.COMM_WORLD.gather([time.perf_counter() - started, int(peak) / 1024]):
    print(json.dumps([max(figures) for figures in zip(*every)]))
"""
"""A program that prints the seconds of one price, without the start-up, and its peak MB a rank."""

Job = Callable[[], list[float]]


@cache
def earlier_release() -> tempfile.TemporaryDirectory[str]:
    """A folder that holds the package as it was released then."""
    folder, command = (
        tempfile.TemporaryDirectory(),
        ["git", "archive", EARLIER_RELEASE, "jdcev_fem"],
    )
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def job(ranks: int, changes: dict[str, Any], settings: dict[str, Any], source: Any = ROOT) -> Job:
    arguments = json.dumps([changes, {"method": "paper"} | settings])
    command = MPIRUN, "-n", ranks, sys.executable, "-P", "-c", TIMED_PRICE, arguments
    return lambda: json.loads(run(*command, PYTHONPATH=f"{source}:{ROOT / 'experiments'}"))


def in_rounds(jobs: dict[str, tuple[Job, str]], rounds: int) -> None:
    """Run the jobs in turn. Each row has the median of its ratio to the job that it names."""
    found = [{name: work() for name, (work, _) in jobs.items()} for _ in range(rounds)]
    for name, (_, other) in jobs.items():
        took, peak = np.median([each[name] for each in found], axis=0)
        ratio = np.median([each[name][0] / each[other or name][0] for each in found])
        compared = f"{ratio:.2f} × {other}; " if other else ""
        row(name, took, f"{compared}{peak:.0f} MB")


def paper() -> None:
    table("The paper's run")
    old = earlier_release().name
    jobs = {
        f"release {EARLIER_RELEASE}": (job(1, {}, {}, old), ""),
        "one rank": (job(1, {}, {}), f"release {EARLIER_RELEASE}"),
        "two ranks": (job(2, {}, {}), "one rank"),
        "two ranks, by sub-problems": (job(2, {}, {"ranks_per_problem": 1}), "one rank"),
        "two separate prices at once": (job(2, {}, {"alone": True}), "one rank"),
        "a user's BDF2": (job(1, {}, {"scheme": "own"}), "one rank"),
    }
    in_rounds(jobs, 5)


def fine() -> None:
    table("Fine meshes")
    short, mesh = {"bond.maturity": 2}, {"steps_per_year": 60, "mesh": 128}
    volume = {"method": METHOD, "third factor": True, "skip_estimate": True}
    volume |= {"mesh": [32, 10, 10], "steps_per_year": 30}
    old = earlier_release().name
    jobs = {
        f"Mesh 128, release {EARLIER_RELEASE}": (job(1, short, mesh, old), ""),
        "Mesh 128": (job(1, short, mesh), f"Mesh 128, release {EARLIER_RELEASE}"),
        "Mesh 64": (job(1, short, mesh | {"mesh": 64}), "Mesh 128"),
        "Mesh 128 on two ranks": (job(2, short, mesh), "Mesh 128"),
        "the same by sub-problems": (job(2, short, mesh | {"ranks_per_problem": 1}), "Mesh 128"),
        "three factors": (job(1, short, volume), ""),
        "three factors on two ranks": (job(2, short, volume), "three factors"),
    }
    in_rounds(jobs, 3)


def tolerance() -> None:
    table("To the default tolerance")
    contracts = {name: (reference.case(name), {}) for name in reference.PRICES}
    files = (path for path in sorted(RIGHTS.glob("*.toml")) if "notice" not in path.name)
    contracts |= {path.stem: (jd.load_case(path), {}) for path in files}
    contracts |= {name: (known.case, known.arguments) for name, known in KNOWN.items()}
    prices = {name: partial(jd.price, case, METHOD, **x) for name, (case, x) in contracts.items()}
    prices["jpm"]()
    units = {name: seconds(work, 1, False) / unit() for name, work in prices.items()}
    names = sorted(units, key=units.__getitem__)
    for what, name in (("median", names[len(names) // 2]), ("slowest", names[-1])):
        measure = partial(seconds, prices[name], 1, False)
        row_in_units(f"the {what} of {len(names)} contracts, `{name}`", measure, 3)
    print(f"The peak so far is {peak_megabytes()} MB.")
    for name, known in KNOWN_SYSTEMS.items():
        work = partial(jd.price, known.case, METHOD, **known.arguments)
        row_in_units(name, partial(seconds, work, 1, False), 3)
    print(f"The peak so far is {peak_megabytes()} MB.")


def peak_megabytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if "VmHWM" in line) // 1024


def quantlib_price(name: str, size: int) -> float:
    """A known problem by QuantLib's finite differences, with `size` points in the stock."""
    today, days = ql.Date(1, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, has_rate = KNOWN_SYSTEMS[name].case.rate, "Hull" in name
    vasicek = ql.Vasicek(rate.r0, rate.kappa, rate.theta, max(rate.delta, 1e-12))
    dates = [today + day for day in range(0, 760, 5)]
    times = (np.array(dates) - today).astype(float) / 365
    # A constant intensity adds to the rate, since a call pays nothing at default.
    discounts = [vasicek.discountBond(0, t, rate.r0) * np.exp(-0.02 * has_rate * t) for t in times]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, days))
    none = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))
    variance = (0.04, 1.5, 0.04, 0.3, -0.6) if has_rate else (0.12, 3, 0.12, 0.4, -0.6)
    model = ql.HestonModel(ql.HestonProcess(curve, none, ql.makeQuoteHandle(100), *variance))
    if has_rate:
        process = ql.HullWhiteProcess(curve, rate.kappa, rate.delta)
        grid = size // 2, size, size // 2, max(size // 8, 5)
        engine = ql.FdHestonHullWhiteVanillaEngine(model, process, 0.0, *grid, 0, False)
    else:
        engine = ql.FdHestonVanillaEngine(model, size // 2, size, size // 2)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if has_rate else ql.Option.Put, 100)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365 * (1 + has_rate)))
    option.setPricingEngine(engine)
    return option.NPV()


def quantlib() -> None:
    """QuantLib gets the least grid of a ladder that is within our estimate, and makes none."""
    table("Against QuantLib's finite differences")
    for name in ("Heston put", "Heston–Hull–White call"):
        known = KNOWN_SYSTEMS[name]
        ours = partial(jd.price, known.case, METHOD, **known.arguments)
        result = ours()
        errors = {"estimate": result.error_estimate, "error": abs(result.price - known.values[0])}
        ladder, took = (
            (round(16 * 2 ** (k / 2)) for k in itertools.count()),
            seconds(ours, 1, False),
        )
        gap = theirs = size = None
        for what, allowed in errors.items():
            while gap is None or (gap > allowed and theirs < 15):
                size, started = next(ladder), time.perf_counter()
                gap = abs(quantlib_price(name, size) - known.values[0])
                theirs = time.perf_counter() - started
            about = f"QuantLib with {size} points in S, whose error is {gap:.1e}"
            row(f"{name}, at our {what} of {allowed:.1e}", took, f"{took / theirs:.2g} × {about}")


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore", jd.AccuracyWarning)
    tables = {work.__name__: work for work in (paper, fine, tolerance, quantlib)}
    for name in sys.argv[1:] or tables:
        tables[name]()
