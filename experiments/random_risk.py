"""`risk` against differences of prices, on random straight bonds and random bonds with rights.

    python experiments/random_risk.py straight|rights [BONDS [SEED]]

The differences are of prices that are solved afresh at a far smaller tolerance. A figure counts for
the relative error if the differences settle it to a fifth of the target. For bonds with rights it
also moves a2 in small steps, and measures how far the figures stray from a smooth curve. Under
mpirun the ranks share the bonds.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import random_rights
import random_sweep
from timing import processor_seconds

import jdcev_fem as jd
from jdcev_fem.contracts.parameters import Parameter, changed, parameters_of
from jdcev_fem.market.risk.key_rates import key_tenors, tenor_name
from jdcev_fem.model.shifts import CurveMove, MovedRate


class Study(NamedTuple):
    """The relative error that is the `target`, and the differences' tolerance and `step`, which is
    a share of a large move. So many figures of each bond, drawn at random, are `checked`."""

    target: float
    tol: float
    step: float
    checked: int


STUDIES = {"straight": Study(2e-3, 1e-5, 0.02, 12), "rights": Study(3e-2, 5e-4, 0.1, 6)}
NOISE = 0.1
"""A price is taken to be off by this share of its tolerance."""

JUMP = 3 * random_rights.TOLERANCE
"""A gap in the price that is larger than this is a jump."""

MOST_VARIANCE = 2
SMOOTH_KEYS = ("stock.s0", "stock.a2", "stock.b2", "stock.beta", "rate.r0", "rate.delta")


class Figure(NamedTuple):
    """One derivative. `uncertainty` is that of its `reference`."""

    key: str
    value: float
    estimate: float
    reference: float
    uncertainty: float

    @property
    def error(self) -> float:
        return abs(self.value - self.reference)


def differenced(price: Callable[[float], float], h: float, one_sided: bool) -> tuple[float, float]:
    """The slope at 0 of a polynomial through four prices, and its change from a lower degree.

    One side is taken from below, unless the price jumps there and not above.
    """
    found = []
    for moves in ([-2, -1, 1, 2], [-1, -2, -3, -4], [1, 2, 3, 4])[one_sided:]:
        try:
            values = [price(move * h) for move in moves]
        except jd.InputError:
            continue
        best, rough = (np.polyfit(moves, values, degree) for degree in (3, 2))
        found.append((float(best[-2] / h), float(abs(best[-2] - rough[-2]) / h)))
        if not one_sided or abs(best[-1] - price(0.0)) < JUMP:
            return found[-1]
    return found[0] if found else (np.nan, np.nan)


def figures(case: jd.Case, risk: jd.Risk, study: Study, seed: int) -> list[Figure]:
    def price(moved: jd.Case) -> float:
        return jd.price(moved, tol=study.tol, comm=MPI.COMM_SELF).price

    def with_parameter(parameter: Parameter, by: float) -> float:
        return price(changed(case, parameter, by))

    def with_key_rate(moves: np.ndarray, by: float) -> float:
        rate = MovedRate.of(case.rate, CurveMove(tenors, by * 1e-4 * moves))
        return price(case.model_copy(update={"rate": rate}))

    found, tenors = [], key_tenors(None, case.bond.horizon)
    keys = [*risk.sensitivities, *risk.key_rate_dv01]
    keys = [key for key in keys if key not in risk.kinks]
    chosen = np.random.default_rng(seed).permutation(keys)[: study.checked]
    for p in parameters_of(case, case.bond.horizon, with_contract=True):
        if p.key not in chosen:
            continue
        h = study.step * p.scale * (0.2 if p.is_time else 1)
        slope, doubt = differenced(functools.partial(with_parameter, p), h, p.is_time)
        doubt += NOISE * study.tol / h * (1 + 5 * p.is_time)
        found.append(Figure(p.key, risk.sensitivities[p.key], risk.errors[p.key], slope, doubt))
    for name, moves in zip(map(tenor_name, tenors), np.eye(len(tenors)), strict=True):
        if name not in chosen:
            continue
        h = 100 * study.step
        slope, doubt = differenced(functools.partial(with_key_rate, moves), h, False)
        key, doubt = f"key_rate_dv01[{name}]", doubt + NOISE * study.tol / h
        found.append(Figure(key, risk.key_rate_dv01[name], risk.errors[key], slope, doubt))
    return found


def smooth_figures(case: jd.Case) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives in the `SMOOTH_KEYS` alone, as `risk` finds them, and their estimates."""
    risk = jd.risk(case, only=SMOOTH_KEYS, comm=MPI.COMM_SELF)
    return tuple(
        np.array([x[key] for key in SMOOTH_KEYS]) for x in (risk.sensitivities, risk.errors)
    )


def roughness(case: jd.Case) -> float:
    """The largest relative distance from a parabola, as a2 moves by 4% in four steps."""
    moves = np.linspace(-0.02, 0.02, 5)
    cases = (case.replace({"stock.a2": case.stock.a2 * (1 + move)}) for move in moves)
    table, errors = np.swapaxes([smooth_figures(one) for one in cases], 0, 1)
    misses = table - np.vander(moves, 3) @ np.polyfit(moves, table, 2)
    return float(np.max(np.abs(misses) / np.maximum(np.abs(table).max(axis=0), 50 * errors[2])))


def check(kind: str, seed: int, number: int) -> list[float] | None:
    """The worst relative error, the worst error over its estimate, the cost and the roughness."""
    if kind == "straight":
        case = random_sweep.draw(seed, number)
        if case.rate.integral_variance(case.bond.horizon) > MOST_VARIANCE:
            return None
    else:
        case = jd.Case.parse(random_rights.draw(seed, number))
    study, results = STUDIES[kind], []
    risk, price = (functools.partial(f, case, comm=MPI.COMM_SELF) for f in (jd.risk, jd.price))
    repeats = 3 if kind == "straight" else 1
    cost = min(processor_seconds(lambda: results.append(risk())) for _ in range(repeats))
    cost /= min(processor_seconds(price) for _ in range(3))
    try:
        found = figures(case, results[0], study, number)
    except jd.ToleranceError:
        print(number, "has no reference", file=sys.stderr)
        return None
    settled = [f for f in found if f.uncertainty < study.target / 5 * abs(f.reference)]
    if not settled:
        return None
    worst = max(settled, key=lambda f: f.error / abs(f.reference))
    boldest = max(found, key=lambda f: (f.error - f.uncertainty) / (f.estimate or 1))
    row = [
        worst.error / abs(worst.reference),
        max(boldest.error - boldest.uncertainty, 0) / (boldest.estimate or 1),
        cost,
        roughness(case) if kind == "rights" else 0.0,
    ]
    words = (f"{x:.3g}" for x in row)
    print(number, *words, f"{len(settled)}/{len(found)}", worst, boldest, file=sys.stderr)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kind = sys.argv[1]
    count, seed = [int(word) for word in sys.argv[2:]] + [60, 2026][len(sys.argv) - 2 :]
    world = MPI.COMM_WORLD
    gathered = world.gather([check(kind, seed, n) for n in range(world.rank, count, world.size)])
    if gathered is not None:
        rows = np.array([row for part in gathered for row in part if row])
        print(f"| {len(rows)} bonds | median | 95% | worst |\n|---|---|---|---|")
        names = ("relative error", "error / estimate", "cost in prices", "roughness")
        for name, column in zip(names, rows.T, strict=True):
            print(f"| {name} |", *(f"{x:.2g} |" for x in np.percentile(column, [50, 95, 100])))
