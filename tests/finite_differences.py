"""An independent solver for the whole extended equation. It shares no code with the package.

Three-point differences in S itself, with a node at S = 0; collocation at Hermite points in r; and
the second-order backward difference formula in time. Richardson's rule on three grids gives the
value and its uncertainty. Coefficients are NumPy functions, and money is as the payoff gives it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import solve_banded


def nothing(*_):
    return 0.0


@dataclass
class Equation:
    """What is added to a case's model. Each function takes (t, S, r)."""

    diffusion_S: Callable = nothing
    diffusion_r: Callable = nothing
    drift_S: Callable = nothing
    drift_r: Callable = nothing
    reaction: Callable = nothing
    source: Callable = nothing


@dataclass
class Contract:
    """`payoff(S, r)` at `maturity`, `coupons` by their times, and `at_default(t, S, r)`."""

    maturity: float
    payoff: Callable
    at_default: Callable = nothing
    coupons: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of_bond(cls, bond):
        times = np.arange(bond.maturity, 1e-9, -1 / bond.frequency)
        coupons = dict.fromkeys(times.tolist(), bond.face * bond.coupon_rate / bond.frequency)
        recovery = bond.face * bond.recovery
        return cls(bond.maturity, lambda S, r: bond.face, lambda t, S, r: recovery, coupons)


class Answer(NamedTuple):
    """The price, dV/dS, d²V/dS² and dV/dr, and the uncertainty of each."""

    values: Any
    uncertainties: Any


def solve(case, equation=None, contract=None, level=2, rate_points=9):
    """Extrapolate from the grids `level`, 2·`level` and 4·`level`."""
    equation, contract = equation or Equation(), contract or Contract.of_bond(case.bond)
    raw = np.array([_sweep(case, equation, contract, k * level, rate_points) for k in (1, 2, 4)])
    coarse, fine = raw[1:] + np.diff(raw, axis=0) / 3
    return Answer(fine, np.abs(fine - coarse))


def _stock_nodes(s0, level):
    """Even in S next to zero, even in log S far from the spot, and densest at the spot."""
    small, width = 1e-5 * s0, 0.6
    spot = np.arcsinh(s0 / small)
    below = np.linspace(np.arcsinh(-spot / width), 0, 40 * level + 1)
    above = (below[1] - below[0]) * np.arange(1, 35 * level + 1)
    S = small * np.sinh(spot + width * np.sinh(np.append(below, above)))
    S[0] = 0
    return S, 40 * level


def _stencils(S):
    """The weights (3, node) of ∂S and ∂SS. At the top the solution is taken to be linear."""
    first, second = np.zeros((2, 3, len(S)))
    a, b = np.diff(S)[:-1], np.diff(S)[1:]
    first[:, 1:-1] = -b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b))
    second[:, 1:-1] = 2 / (a * (a + b)), -2 / (a * b), 2 / (b * (a + b))
    first[:2, -1] = -1 / b[-1], 1 / b[-1]
    return first, second


def _sweep(case, added, contract, level, n):
    stock, rate, T = case.stock, case.rate, contract.maturity
    S, spot = _stock_nodes(stock.s0, level)
    first, second = (weights[:, :, None, None] for weights in _stencils(S))
    variance = rate.delta**2 + 2 * added.diffusion_r(T / 2, stock.s0, rate.r0)
    width = max(np.sqrt(variance * min(T, 1 / (2 * rate.kappa + 1e-9))), 0.004)
    z = width * np.polynomial.hermite_e.hermegauss(n)[0]
    D, eye = BarycentricInterpolator(z, np.eye(n)).derivative(z), np.eye(n)
    shape, s = (len(S), n), np.maximum(S, S[1])[:, None]

    def mean_rate(t):
        return rate.theta + (rate.r0 - rate.theta) * np.exp(-rate.kappa * t)

    def operator(t):
        """The blocks (below, on, above) of the generator, and the source."""
        r = mean_rate(t) + z
        sigma = (stock.a1 * t + stock.a2) * s**stock.beta
        hazard = stock.b1 * t + stock.b2 + stock.c * sigma**2

        def rows(own, more=nothing):
            return np.broadcast_to(own + more(t, s, r), shape)[:, :, None]

        blocks = rows((sigma * s) ** 2 / 2, added.diffusion_S) * second * eye
        blocks += rows((r + hazard) * s, added.drift_S) * first * eye
        blocks += rows(stock.rho * rate.delta * sigma * s) * first * D
        blocks[1] += rows(rate.delta**2 / 2, added.diffusion_r) * (D @ D)
        blocks[1] += rows(-rate.kappa * z, added.drift_r) * D
        blocks[1] -= rows(r + hazard, added.reaction) * eye
        blocks[:, 0] = 0
        return blocks, rows(hazard * contract.at_default(t, s, r), added.source)[:, :, 0]

    side, node, i, j = np.indices((3, len(S), n, n))
    column = (node + side - 1) * n + j
    inside = (column >= 0) & (column < len(S) * n)
    places = ((2 * n - 1 + node * n + i - column)[inside], column[inside])

    def implicit(known, h, t):
        blocks, source = operator(t)
        band = np.zeros((4 * n - 1, len(S) * n))
        band[places] = -h * blocks[inside]
        band[2 * n - 1] += 1
        right = known + h * source
        right[0] = contract.at_default(t, 0.0, mean_rate(t) + z)
        return solve_banded((2 * n - 1, 2 * n - 1), band, right.ravel()).reshape(shape)

    V = np.zeros(shape) + contract.payoff(S[:, None], mean_rate(T) + z)
    for late, early in pairwise(sorted({0.0, T, *contract.coupons}, reverse=True)):
        V = V + contract.coupons.get(late, 0.0)
        count = level * int(np.ceil(12 * (late - early) / min(T, 2.5)))
        h = (late - early) / count
        # Backward Euler, extrapolated to second order, starts the two-step formula.
        halves = implicit(implicit(V, h / 2, late - h / 2), h / 2, late - h)
        before, V = V, 2 * halves - implicit(V, h, late - h)
        for t in late - h * np.arange(2, count + 1):
            before, V = V, implicit((4 * V - before) / 3, 2 * h / 3, t)
    line = V[spot - 1 : spot + 2, n // 2]
    slopes = (weights[:, spot, 0, 0] @ line for weights in (first, second))
    return np.array([line[1], *slopes, D[n // 2] @ V[spot]])
