"""The adaptive method's true error against its estimate, on random straight bonds.

    python experiments/random_sweep.py [--cases 1000] [--seed 2026] [--keep FOLDER] [--resume]

A case with δ = 0 or β = 0 has a closed form, and is priced at the tolerances 1e-3, 1e-4 and 1e-6.
Any other is priced at the first two, against `baselines/reference.py`. That is refined until two
resolutions agree, and the case is unchecked if none do. It takes most of the time, so `--keep`
stores its prices for the next run. It also stores each case's results, from which `--resume` goes
on after a stop. Under mpirun the ranks share the cases.
"""

import argparse
import functools
import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from baselines import reference

import jdcev_fem as jd

AGREEMENT = 2e-5
"""Two resolutions of the reference must agree to this, per 100 of face: a fifth of tol."""

LEVELS = range(1, 5)


class Row(NamedTuple):
    """One price. `error` is NaN if it is unchecked, and `estimate` if it was refused.

    `doubt` is the reference's own uncertainty, and `variance` is that of ∫r to maturity.
    """

    number: int
    group: str
    tol: float
    error: float
    estimate: float
    seconds: float
    doubt: float
    variance: float


def draw(seed: int, number: int) -> jd.Case:
    """A random case. The ends of each range come up often, since faults gather there."""
    rng = np.random.default_rng([seed, number])

    def between(low: float, high: float, power: float = 1) -> float:
        return low + (high - low) * float(np.clip(rng.uniform(-0.08, 1.08), 0, 1)) ** power

    def scale(low: float, high: float) -> float:
        return math.exp(between(math.log(low), math.log(high)))

    s0, beta, volatility = scale(0.01, 1000), between(-2, 0), scale(0.01, 1.5)
    maturity = scale(1 / 365, 1) if rng.random() < 0.2 else between(1, 50, 2)
    a2, r0 = volatility * s0**-beta, between(-0.02, 0.1)
    return jd.load_case("ubs").replace(
        {
            "bond.maturity": maturity,
            "bond.coupon_rate": between(0, 0.12),
            "bond.frequency": int(rng.choice([1, 2, 4])),
            "bond.recovery": between(0, 0.8),
            "stock.s0": s0,
            "stock.a1": a2 * between(-0.5, 1) / max(maturity, 1) * (rng.random() < 0.3),
            "stock.a2": a2,
            "stock.b1": between(0, 0.003) * (rng.random() < 0.3),
            "stock.b2": between(0, 0.1, 2),
            "stock.c": between(0, 20, 4),
            "stock.beta": beta,
            "stock.rho": between(-0.99, 0.99),
            "rate.r0": r0,
            "rate.kappa": between(0, 3, 3),
            "rate.theta": between(-0.01, 0.1),
            "rate.delta": between(0, 0.15, 2) * (number % 2),
        }
    )


def attempt(case: jd.Case, tol: float) -> tuple[float, float]:
    """The price and its estimate, or NaN if the method says that it cannot meet `tol`."""
    try:
        result = jd.price(case, tol=tol, comm=MPI.COMM_SELF)
    except jd.ToleranceError:
        return math.nan, math.nan
    return result.price, result.error_estimate


def by_finite_differences(case: jd.Case) -> tuple[float, float]:
    """The reference's price, or NaN if it does not settle, and its last change."""
    stock, rate, bond = case.stock, case.rate, case.bond
    p = reference.P(
        *(stock.a1, stock.a2, stock.b1, stock.b2, stock.c, stock.beta),
        *(rate.kappa, rate.theta, rate.delta, stock.rho, stock.s0, rate.r0),
    )
    terms, last = (bond.maturity, bond.coupon_rate, bond.recovery, bond.frequency), math.inf
    for level in LEVELS:
        with np.errstate(all="ignore"):
            price = reference.price(p, *terms, level)
        change, last = abs(price - last), price
        if change <= AGREEMENT:
            return price, change
        # A level gains a factor of 25 at best, so some cases can be given up early.
        if level > 1 and not change <= AGREEMENT * 25 ** (LEVELS[-1] - level):
            break
    return math.nan, change


def kept(compute: Callable[[], Any], file: Path | None, may_read: bool = True) -> Any:
    """What `compute` returns, from the file if it is there."""
    if file and may_read and file.exists():
        return json.loads(file.read_text())
    found = compute()
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.with_suffix(".part").write_text(json.dumps(found))
        file.with_suffix(".part").replace(file)
    return found


def measure(seed: int, number: int, folder: Path | None) -> list[Row]:
    """Price one case against its reference."""
    case = draw(seed, number)
    variance = float(case.rate.integral_variance(case.bond.maturity))
    exact = case.rate.delta == 0 or case.stock.beta == 0
    group = "Var ∫r above 2" if variance > 2 else "closed form" if exact else "reference"
    file = folder and folder / f"{seed}-{number}.json"
    checked = functools.cache(lambda: kept(lambda: by_finite_differences(case), file))
    rows = []
    for tol in (1e-3, 1e-4, 1e-6) if group == "closed form" else (1e-3, 1e-4):
        started = time.process_time()
        price, estimate = attempt(case, tol)
        seconds, expected, doubt = time.process_time() - started, math.nan, 0.0
        if exact and math.isfinite(price):
            expected = jd.price(case, "closed-form", comm=MPI.COMM_SELF).price
        elif math.isfinite(price):
            expected, doubt = checked()
        error = abs(price - expected)
        rows.append(Row(number, group, tol, error, estimate, seconds, doubt, variance))
        print(rows[-1], file=sys.stderr, flush=True)
    return rows


def report(rows: list[Row]) -> None:
    """Print a table by group and tolerance, then each case whose error exceeds its estimate.

    The reference's own uncertainty is taken off an error before it is compared with the estimate.
    """
    print("| group | tol | cases | refused | unchecked | worst error / tol |", end="")
    print(" worst error / estimate | median s | 95% s | worst s |\n" + "|---" * 10 + "|")
    for group, tol in sorted({(row.group, row.tol) for row in rows}, key=lambda k: (k[0], -k[1])):
        figures = np.array([row[3:7] for row in rows if row[1:3] == (group, tol)])
        error, estimate, seconds, doubt = figures.T
        refused, checked = np.isnan(estimate), np.isfinite(error)
        worst = [np.max(x[checked], initial=0) for x in (error / tol, (error - doubt) / estimate)]
        cells = [f"{x:.2g}" for x in (*worst, *np.percentile(seconds, [50, 95, 100]))]
        counts = f"{len(error)} | {refused.sum()} | {np.sum(~refused & ~checked)}"
        print(f"| {group} | {tol:.0e} | {counts} | {' | '.join(cells)} |")
    for row in sorted(rows):
        if row.error > row.estimate + row.doubt or (math.isnan(row.estimate) and row.variance < 2):
            print(row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--resume", action="store_true")
    given, world = parser.parse_args(), MPI.COMM_WORLD
    warnings.simplefilter("ignore")  # Many of the cases are implausible on purpose.
    jd.price(jd.load_case("ubs"), comm=MPI.COMM_SELF)  # Loading is not timed.
    # Pairs go to one rank, so that each has its share of the slower cases, with a random rate.
    numbers = [n for n in range(given.cases) if n // 2 % world.size == world.rank]
    rows = []
    for n in numbers:
        file = given.keep and given.keep / f"{given.seed}-{n}-results.json"
        found = kept(functools.partial(measure, given.seed, n, given.keep), file, given.resume)
        rows += [Row(*row) for row in found]
    gathered = world.gather(rows)
    if gathered is not None:
        report([row for part in gathered for row in part])
