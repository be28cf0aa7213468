"""Random claims with a random rate, default, jumps and nonlinear terms, against another solver.

    python experiments/random_claims.py [CLAIMS [SEED]]

Under mpirun the ranks share the claims.
"""

import math
import sys
import time
import types
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from baselines import claims

import jdcev_fem as jd

# Each formula takes a module m of functions, so that it serves for both UFL and NumPy.
UFL = types.SimpleNamespace(max=ufl.max_value, where=ufl.conditional, sqrt=ufl.sqrt)
NUMPY = types.SimpleNamespace(max=np.maximum, where=np.where, sqrt=np.sqrt)

PAYOFFS = {
    "call": lambda m, S, r, K, far: m.max(S - K, 0),
    "put": lambda m, S, r, K, far: m.max(K - S, 0),
    "digital": lambda m, S, r, K, far: m.where(S > K, 0.2 * K, 0.0),
    "call spread": lambda m, S, r, K, far: m.max(S - K, 0) - 2 * m.max(S - far, 0),
    "call on the rate's scale": lambda m, S, r, K, far: m.max(S - K, 0) * (1 + 5 * r),
}
NONLINEAR = {
    "funding": lambda m, S, r, V, V_S, V_r: 0.04 * m.max(S * V_S - V, 0),
    "counterparty risk": lambda m, S, r, V, V_S, V_r: -0.03 * m.max(V, 0) + 0.01 * m.max(-V, 0),
    "cost of hedges": lambda m, S, r, V, V_S, V_r: -0.01 * m.sqrt(1 + (S * V_S) ** 2 + V_r**2 / 99),
}


def draw(seed: int, number: int) -> tuple[jd.Case, dict[str, Any], claims.Problem, str]:
    """A market, the other arguments of `jd.price`, the same for the baseline, and a description."""
    rng = np.random.default_rng([seed, number])
    s0, beta = float(rng.choice([20, 50, 100])), float(rng.choice([0, -0.3, -0.6, -1]))
    stock = {"s0": s0, "a1": 0, "a2": rng.uniform(0.15, 0.4) * s0**-beta, "beta": beta, "b1": 0}
    stock |= {"b2": rng.uniform(0, 0.04), "c": rng.uniform(0.6, 1), "rho": rng.uniform(-0.6, 0.6)}
    stock["dividend_yield"] = rng.choice([0, 0.03])
    rate = {"r0": rng.uniform(0, 0.05), "theta": rng.uniform(0.01, 0.05)}
    rate |= {"kappa": rng.uniform(0.05, 0.5), "delta": rng.uniform(0.005, 0.015)}

    def near(low: int, high: int) -> float:
        return s0 * math.exp(claims.SPACING * rng.integers(low, high + 1))

    kind, K, far = str(rng.choice(list(PAYOFFS))), near(-3, 3), near(5, 8)
    T, payoff, words = float(rng.choice([0.25, 0.5, 1, 2, 3])), PAYOFFS[kind], [kind]
    problem = claims.Problem(stock, rate, T, lambda S, r: payoff(NUMPY, S, r, K, far))
    problem.at_default = K * (kind == "put")
    style = rng.random()
    if style < 0.25 and kind in ("call", "put"):
        problem.is_american = True
        words.append("American")
    elif style > 0.7:
        low, high = near(-9, -4), near(9, 14)
        problem.barriers = [(low, None), (None, high), (low, high)][rng.integers(3)]
        words.append("barrier")
    terms = []
    if rng.random() < 0.5:
        problem.stock_jumps = (rng.uniform(0.1, 1), rng.uniform(-0.4, 0.1), rng.uniform(0.1, 0.3))
        of_stock = jd.Jumps(problem.stock_jumps[0], scipy.stats.norm(*problem.stock_jumps[1:]))
        terms.append(lambda t, S, r: jd.Term(jumps=of_stock))
        words.append("stock jumps")
    if rng.random() < 0.25:
        problem.rate_jumps = (
            rng.uniform(0.5, 2),
            rng.uniform(-4e-3, 4e-3),
            rng.uniform(2e-3, 8e-3),
        )
        of_rate = jd.Jumps(problem.rate_jumps[0], rate=scipy.stats.norm(*problem.rate_jumps[1:]))
        terms.append(lambda t, S, r: jd.Term(jumps=of_rate))
        words.append("rate jumps")
    if rng.random() < 0.4:
        words.append(str(rng.choice(list(NONLINEAR))))
        source = NONLINEAR[words[-1]]
        problem.nonlinear = lambda *state: source(NUMPY, *state)
        terms.append(
            lambda t, S, r, V: jd.Term(source=source(UFL, S, r, V, ufl.diff(V, S), ufl.diff(V, r)))
        )
    claim = jd.Claim(
        T,
        lambda S, r: payoff(UFL, S, r, K, far),
        lambda t, S, r: problem.at_default,
        (lambda t, S, r: payoff(UFL, S, r, K, far)) if problem.is_american else None,
        problem.barriers,
    )
    case = jd.Case.parse({"stock": stock, "rate": rate})
    return case, {"claim": claim, "terms": terms}, problem, ", ".join([*words, f"T = {T:g}"])


class Row(NamedTuple):
    """One claim. `uncertainty` is the reference's own, and `seconds` are the processor's."""

    number: int
    error: float
    estimate: float
    uncertainty: float
    seconds: float
    what: str

    def __str__(self) -> str:
        figures = "".join(f"{x:10.1e}" for x in (self.error, self.estimate, self.uncertainty))
        return f"{self.number:4}{figures}{self.seconds:7.1f}  {self.what}"


def check(seed: int, number: int) -> Row:
    case, arguments, problem, what = draw(seed, number)
    start = time.process_time()
    try:
        result = jd.price(case, **arguments, comm=MPI.COMM_SELF)
    except jd.ToleranceError as error:
        result, what = error.result, f"{what}: TOLERANCE NOT MET"
    seconds = time.process_time() - start
    for level in (1, 2, 4):  # Refine the reference while the error may be outside the estimate.
        value, uncertainty = claims.price(problem, level)
        error = abs(result.price - value)
        if error + uncertainty < result.error_estimate:
            break
    return Row(number, error, result.error_estimate, uncertainty, seconds, what)


def main(count: int = 100, seed: int = 1) -> None:
    world, rows = MPI.COMM_WORLD, []
    for number in range(world.rank, count, world.size):
        rows.append(check(seed, number))
        print(rows[-1], flush=True)
    if shares := world.gather(rows):
        rows = [row for share in shares for row in share]
        missed = [row.number for row in rows if row.error - row.uncertainty > row.estimate]
        unsettled = [r.number for r in rows if abs(r.error - r.estimate) <= r.uncertainty]
        print(f"{len(rows)} claims. Outside their estimate: {missed}. Unsettled: {unsettled}.")
        median, most = np.percentile([row.seconds for row in rows], [50, 100])
        print(f"Seconds: median {median:.1f}, at most {most:.1f}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
