"""The adaptive method's true error against its estimate, on random cases over its whole range.

    python experiments/random_sweep.py [CASES [SEED]]

Half of the cases have a closed form (δ = 0 or β = 0), and are priced at tolerances 1e-4 and 1e-6.
The rest are priced at 1e-4 against a run at 1e-5 with the stock rescaled. Cases with a
wild rate are counted apart. Under mpirun the ranks
share the cases.
"""

import math
import sys
import time
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import jdcev_fem as jd


class Row(NamedTuple):
    """One price. `error` is NaN where no reference was reached, `estimate` where it was refused."""

    number: int
    group: str
    tol: float
    error: float
    estimate: float
    seconds: float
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


def measure(seed: int, number: int) -> list[Row]:
    """Price one case against its reference."""
    case = draw(seed, number)
    stock, variance = case.stock, float(case.rate.integral_variance(case.bond.maturity))
    exact = case.rate.delta == 0 or stock.beta == 0
    group = "Var[∫r] above 2" if variance > 2 else "closed form" if exact else "finer run"
    rows = []
    for tol in (1e-4, 1e-6) if group == "closed form" else (1e-4,):
        started = time.process_time()
        price, estimate = attempt(case, tol)
        seconds, reference = time.process_time() - started, math.nan
        if exact and math.isfinite(price):
            reference = jd.price(case, "closed-form", comm=MPI.COMM_SELF).price
        elif math.isfinite(price):
            factor = 3**-stock.beta
            scaled = {"s0": 3 * stock.s0, "a1": factor * stock.a1, "a2": factor * stock.a2}
            reference, _ = attempt(case.replace({f"stock.{k}": x for k, x in scaled.items()}), 1e-5)
        rows.append(Row(number, group, tol, abs(price - reference), estimate, seconds, variance))
        print(rows[-1], file=sys.stderr, flush=True)
    return rows


def report(rows: list[Row]) -> None:
    """Print a table by group and tolerance, then every case that went wrong."""
    print("| group | tol | cases | refused | unchecked | worst error / tol |", end="")
    print(" worst error / estimate | median s | 95% s | worst s |\n" + "|---" * 10 + "|")
    for group, tol in sorted({(row.group, row.tol) for row in rows}, key=lambda k: (k[0], -k[1])):
        error, estimate, seconds = np.array([r[3:6] for r in rows if r[1:3] == (group, tol)]).T
        refused = np.isnan(estimate)
        times = " | ".join(f"{t:.2g}" for t in np.percentile(seconds[~refused], [50, 95, 100]))
        print(
            f"| {group} | {tol:.0e} | {len(error)} | {refused.sum()} | "
            f"{np.isnan(error[~refused]).sum()} | {np.nanmax(error) / tol:.2g} | "
            f"{np.nanmax(error / estimate):.2g} | {times} |"
        )
    for row in sorted(rows):
        if not row.error <= min(row.tol, 3 * row.estimate):
            print(row)


if __name__ == "__main__":
    count, seed = [int(word) for word in sys.argv[1:]] + [200, 2026][len(sys.argv) - 1 :]
    world = MPI.COMM_WORLD
    # Pairs go to one rank, so that each has its share of the slower cases, with a random rate.
    numbers = [n for n in range(count) if n // 2 % world.size == world.rank]
    gathered = world.gather([row for number in numbers for row in measure(seed, number)])
    if gathered is not None:
        report([row for part in gathered for row in part])
