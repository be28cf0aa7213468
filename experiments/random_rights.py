"""Random two-factor bonds with calls, puts or conversion, against the finite-difference baseline.

    python experiments/random_rights.py [BONDS [SEED]]

For each bond it checks that the error is within the estimate, and that dV/dS and d²V/dS² vary
smoothly with the spot. It also times the price against the baseline's at the same tolerance.
Under mpirun the ranks share the bonds.
"""

import functools
import math
import sys
import time
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from baselines import adi

import jdcev_fem as jd

TOLERANCE = 5e-3
"""The default for a bond with rights, per 100 of face."""

BUMP = 0.005
"""The spot moves by this share each way, to show whether the derivatives are smooth."""

KINDS = ("call dates", "call window", "put", "call and put", "convertible", "callable convertible")


def draw(seed: int, number: int) -> dict[str, Any]:
    """The tables of a random case. The kinds take turns."""
    rng = np.random.default_rng([seed, number])
    kind, T = KINDS[number % len(KINDS)], int(rng.choice([3, 5, 5, 7, 7, 10, 10, 15, 20, 30]))
    s0, beta = math.exp(rng.uniform(0, 5)), rng.uniform(-1.2, 0)
    volatility, c = rng.uniform(0.15, 0.6), rng.uniform(0, 0.4)
    a2, b2, r0 = volatility * s0**-beta, rng.uniform(0, 0.04), rng.uniform(0, 0.06)
    stock = {"s0": s0, "a1": a2 * rng.uniform(-0.3, 0.3) / T, "a2": a2, "b1": 0, "b2": b2, "c": c}
    stock |= {"beta": beta, "rho": rng.uniform(-0.6, 0.6)}
    rate = {"r0": r0, "kappa": rng.uniform(0.05, 0.5), "theta": rng.uniform(0.01, 0.06)}
    rate["delta"] = rng.uniform(0.004, 0.016)
    # A coupon near the bond's yield makes it uncertain whether a right is used.
    fair = (r0 + rate["theta"]) / 2 + 0.6 * (b2 + c * volatility**2)
    bond: dict[str, Any] = {"face": 100, "maturity": T, "frequency": int(rng.choice([1, 2, 2, 4]))}
    bond |= {"coupon_rate": fair * rng.uniform(0.7, 1.4), "recovery": rng.uniform(0.2, 0.6)}
    first = int(rng.integers(1, max(2, T // 2 + 1)))
    start = first - rng.choice([0, 0, rng.uniform(0, 1)])
    window = {"start": float(start), "end": T, "price": float(rng.choice([100, 100, 101, 103]))}
    put = {"at": int(rng.integers(first, T)), "price": float(rng.choice([95, 98, 100]))}
    if kind == "call dates":
        bond["call"] = [{"at": t, "price": 100 + max(3 + first - t, 0)} for t in range(first, T)]
    elif kind == "put":
        bond["put"] = [put if rng.random() < 0.5 else window | {"price": put["price"]}]
    elif kind != "convertible":
        bond["call"] = [window]
        if kind == "call and put" or ("convertible" in kind and rng.random() < 0.5):
            bond["put"] = [put]
    if "convertible" in kind:
        bond["conversion_ratio"] = 100 / s0 * rng.uniform(0.4, 1.3)
        bond["coupon_rate"] *= rng.uniform(0, 0.7)
        if rng.random() < 0.4:
            stock["dividend_yield"] = rng.uniform(0, 0.04)
        if "call" in bond and rng.random() < 0.4:
            window["trigger"] = 1.3
    return {"bond": bond, "stock": stock, "rate": rate}


@functools.cache
def reference(seed: int, number: int, finest: int) -> dict[str, Any]:
    return adi.price(draw(seed, number), finest)


class Row(NamedTuple):
    """One bond. `uncertainty` is the reference's own. `roughness` is the second difference of dV/dS
    and of d²V/dS² over the three spots, relative to their sizes."""

    number: int
    error: float
    estimate: float
    uncertainty: float
    time_ratio: float
    roughness: tuple[float, float]


def check(seed: int, number: int) -> Row:
    tables = draw(seed, number)
    s0 = tables["stock"]["s0"]

    def price(spot: float) -> jd.Result:
        case = jd.Case.parse(tables | {"stock": tables["stock"] | {"s0": spot}})
        return jd.price(case, tol=TOLERANCE, comm=MPI.COMM_SELF)

    down, up = price(s0 * (1 - BUMP)), price(s0 * (1 + BUMP))
    start = time.process_time()
    result = price(s0)
    ratio = (time.process_time() - start) / adi.price_to(tables, TOLERANCE)[1]
    for finest in (8, 16, 32):  # Refine the reference until it settles the question.
        known = reference(seed, number, finest)
        error = abs(result.price - known["price"])
        if abs(error - result.error_estimate) > known["uncertainty"]:
            break
    slopes = np.array([[r.dV_dS * s0, r.d2V_dS2 * s0**2] for r in (down, result, up)])
    roughness = np.abs(np.diff(slopes, 2, axis=0)[0]) / max(np.abs(slopes).max(), 1)
    return Row(number, error, result.error_estimate, known["uncertainty"], ratio, tuple(roughness))


def report(rows: list[Row]) -> None:
    missed = [row for row in rows if row.error - row.uncertainty > row.estimate]
    unsettled = [row for row in rows if abs(row.error - row.estimate) <= row.uncertainty]
    print(f"{len(rows)} bonds: {len(missed)} outside their estimate, {len(unsettled)} unsettled")
    for row in missed + unsettled:
        print(" ", row)
    print(f"largest error {max(row.error for row in rows):.1e}")
    print(f"error over estimate: median {np.median([r.error / r.estimate for r in rows]):.2f}")
    slope, curvature = np.max([row.roughness for row in rows], axis=0)
    print(f"largest roughness: dV/dS {slope:.1e}, d²V/dS² {curvature:.1e}")
    for name in (*KINDS, "all"):
        ratios = [r.time_ratio for r in rows if name in ("all", KINDS[r.number % len(KINDS)])]
        if ratios:
            median, worst = np.median(ratios), max(ratios)
            print(f"time over the baseline's, {name}: median {median:.2f}, worst {worst:.2f}")


def main(bonds: int = 204, seed: int = 1) -> None:
    world = MPI.COMM_WORLD
    rows = [check(seed, number) for number in range(world.rank, bonds, world.size)]
    shares = world.gather(rows)
    if shares:
        report(sorted(row for share in shares for row in share))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
