"""`risk` of random bonds with rights, against the derivatives of closed forms.

    python experiments/random_derivatives.py [BONDS [SEED [FIRST]]]

Every second bond of each kind has one or two brief pulses of a coefficient, drawn as in
`random_pulses.py`. The status is 1 if a result is outside its estimate. Under mpirun the ranks
share the bonds.
"""

import sys
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import random_pulses
import rights_reference
from pulse_reference import Market
from rights_reference import Bond

import jdcev_fem as jd

KINDS = ("call", "put", "convertible", "soft call")
TENORS = [1, 2, 4, 7]

REPLACED = {
    "volatility": ("stock.a1", "stock.a2"),
    "intensity": ("stock.b1", "stock.b2"),
    "correlation": ("stock.rho",),
    "recovery": ("bond.recovery",),
    "rate volatility": ("rate.delta",),
}
"""A pulse of these coefficients comes as a `Model`, so the keys that it replaces have no effect."""

REFERENCE_ERROR = 1e-7
"""The rounding error of a formula's difference, per 100 of face."""


class Check(NamedTuple):
    """One result of `risk`, with its error `estimate` and its `exact` value."""

    name: str
    value: float
    estimate: float
    exact: float

    @property
    def ratio(self) -> float:
        """The error over its estimate."""
        return abs(self.value - self.exact) / (self.estimate + REFERENCE_ERROR)


def draw(seed: int, number: int) -> tuple[Market, Bond]:
    """The kinds of bond take turns."""
    rng, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
    T = int(rng.integers(2, 8)) - rng.uniform(0.05, 0.5)
    group = "callable or puttable bond" if kind in ("call", "put") else "convertible bond"
    market = random_pulses.draw_market(rng, group, T)
    market = market if number // len(KINDS) % 2 else replace(market, pulses=())
    bond = Bond(kind, T, rng.uniform(0.005, 0.07), random_pulses.RECOVERY)
    if kind == "convertible":
        return market, replace(bond, shares=rng.uniform(0.6, 1.2) / market.s0)
    if kind == "soft call":
        return with_soft_call(rng, market, bond)
    notice = float(rng.choice([0, 0.1]))
    bond = replace(bond, date=rng.uniform(0.2, T - 0.3), notice=notice)
    # With a strike near the bond's forward price, it is uncertain whether the right is used.
    forward = rights_reference.payments(market, bond, bond.date, bond.date)[1].sum()
    clean = forward - bond.coupon * ((bond.date - T) % 1)
    return market, replace(bond, strike=clean * rng.uniform(0.98, 1.02))


def with_soft_call(rng: np.random.Generator, market: Market, bond: Bond) -> tuple[Market, Bond]:
    """A put from a week to a year away opens the call window, and every pulse ends before it."""
    date, pulses = 0.02 ** rng.random(), []
    for pulse in market.pulses:
        if pulse.coefficient in ("volatility", "stock variance", "intensity", "source"):
            shape, width = str(rng.choice(["condition", "table"])), min(pulse.width, date / 4)
            centre = rng.uniform(width, date - width)
            pulses.append(replace(pulse, shape=shape, centre=centre, width=width))
    market = replace(market, delta=0.0, theta=market.r0, pulses=tuple(pulses))
    terms = {"shares": rng.uniform(0.6, 1.1) / market.s0, "trigger": rng.uniform(1.2, 1.5)}
    return market, replace(bond, coupon=0.0, date=date, strike=rng.uniform(1, 1.05), **terms)


def case_of(market: Market, bond: Bond) -> jd.Case:
    table: dict[str, Any] = {"face": 100, "maturity": bond.maturity, "frequency": 1}
    table |= {"coupon_rate": bond.coupon, "recovery": bond.recovery}
    table["conversion_ratio"] = 100 * bond.shares
    right = [{"at": bond.date, "price": 100 * bond.strike, "notice": bond.notice}]
    if bond.kind == "soft call":
        window = {"start": bond.date, "end": bond.maturity, "price": 100, "trigger": bond.trigger}
        table |= {"put": right, "call": [window]}
    elif bond.kind != "convertible":
        table[bond.kind] = right
    return random_pulses.case_of(market, bond=table)


def checks(market: Market, bond: Bond, only: list[str] | None = None) -> list[Check]:
    """Compare every result that has a formula, or `only` some."""
    formulas = rights_reference.derivatives(market, bond, TENORS)
    for pulse in market.pulses:
        formulas |= dict.fromkeys(formulas.keys() & REPLACED.get(pulse.coefficient, ()), float)
    arguments = random_pulses.extension_of(market) | {"key_rates": TENORS, "comm": MPI.COMM_SELF}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        risk = jd.risk(case_of(market, bond), only=only or list(formulas), **arguments)
    values = risk.to_dict() | risk.sensitivities
    values |= {f"key_rate_dv01[{tenor}]": x for tenor, x in risk.key_rate_dv01.items()}
    return [
        Check(name, values[name], error, formulas[name]()) for name, error in risk.errors.items()
    ]


def main(bonds: int = 160, seed: int = 1, first: int = 0) -> None:
    world, rows = MPI.COMM_WORLD, []
    for number in range(first, first + bonds)[world.rank :: world.size]:
        market, bond = draw(seed, number)
        found = checks(market, bond)
        rows.append((bond.kind, bool(market.pulses), [check.ratio for check in found]))
        pulses = [f"{p.shape} of {p.coefficient}" for p in market.pulses]
        worst = max(found, key=lambda check: check.ratio)
        print(f"{number:4} {worst.ratio:5.2f} {worst.name:22}", bond.kind, *pulses, flush=True)
        for check in found:
            if check.ratio > 1:
                print("     OUTSIDE", check, flush=True)
    rows = [row for share in world.allgather(rows) for row in share]
    if world.rank == 0:
        print("\n| bond | pulses | bonds | results | outside | error / estimate, median | worst |")
        for kind, has_pulses in sorted({row[:2] for row in rows}):
            own = [row[2] for row in rows if row[:2] == (kind, has_pulses)]
            ratios = np.concatenate(own)
            print(
                f"| {kind} | {'yes' if has_pulses else 'no'} | {len(own)} | {len(ratios)} "
                f"| {(ratios > 1).sum()} | {np.median(ratios):.3f} | {ratios.max():.2f} |"
            )
    raise SystemExit(int(any(max(row[2]) > 1 for row in rows)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
