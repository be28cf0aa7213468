"""An independent solver for claims with jumps and nonlinear terms. It imports none of the package.

It takes central differences on an even grid in log S, collocation at Hermite points in r, and the
second-order backward difference formula in time. Jumps and nonlinear terms are extrapolated from
the last two steps. Kinks and barriers must lie at S₀·exp(k·SPACING) for a whole k.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm, toeplitz
from scipy.linalg.lapack import dgbtrf, dgbtrs

SPACING = 0.04


@dataclass
class Problem:
    """NumPy functions and numbers. No coefficient depends on time, but for the rate's drift.

    Each kind of jump is (intensity, mean, deviation) of a normal size. `nonlinear` is a source,
    as a function of (S, r, V, ∂V/∂S, ∂V/∂r).
    """

    stock: dict[str, float]
    rate: dict[str, float]
    maturity: float
    payoff: Callable[[Any, Any], Any]
    at_default: float = 0.0
    is_american: bool = False
    barriers: tuple[float | None, float | None] = (None, None)
    stock_jumps: tuple[float, float, float] = (0.0, 0.0, 1.0)
    rate_jumps: tuple[float, float, float] = (0.0, 0.0, 0.0)
    nonlinear: Callable[..., Any] | None = None


def price(problem: Problem, level: int = 1) -> tuple[float, float]:
    """Richardson's extrapolation over three grids, and its uncertainty."""
    rates = 7 + 4 * round(math.log2(level))
    raw = np.array([solve(problem, k * level, rates) for k in (1, 2, 4)])
    coarse, fine = raw[1:] + np.diff(raw) / 3
    more_rates, wider = solve(problem, level, rates + 4), solve(problem, level, rates, reach=1.3)
    return fine, abs(fine - coarse) / 3 + abs(more_rates - raw[0]) + abs(wider - raw[0])


def solve(problem: Problem, level: int, rates: int, reach: float = 1.0) -> float:
    """The price on one grid."""
    stock, rate, T, n = problem.stock, problem.rate, problem.maturity, rates
    h, s0, (low, high) = SPACING / level, stock["s0"], problem.barriers
    first = round(math.log(low / s0) / h) if low else -round(130 * reach) * level
    last = round(math.log(high / s0) / h) if high else round(90 * reach) * level
    S = s0 * np.exp(h * np.arange(first, last + 1))[:, None]
    m, (mu_r, mean_r, deviation_r) = len(S), problem.rate_jumps
    variance = T * (rate["delta"] ** 2 + mu_r * (mean_r**2 + deviation_r**2))
    z = max(math.sqrt(variance), 0.003) * np.polynomial.hermite_e.hermegauss(n)[0]
    D, eye = BarycentricInterpolator(z, np.eye(n)).derivative(z), np.eye(n)
    r = rate["r0"] + z

    sigma = stock["a2"] * S ** stock["beta"]
    hazard = stock["b2"] + stock["c"] * sigma**2
    mu, mean, deviation = problem.stock_jumps
    growth = r + hazard - mu * math.expm1(mean + deviation**2 / 2) - stock.get("dividend_yield", 0)
    along_r = (rate["kappa"] * (rate["theta"] - r))[:, None] * D + rate["delta"] ** 2 / 2 * D @ D
    along_r += mu_r * (expm(mean_r * D + deviation_r**2 / 2 * D @ D) - eye)  # Exact on polynomials.
    mixed = stock["rho"] * rate["delta"] * sigma[..., None] * D
    slope = ((growth - sigma**2 / 2)[..., None] * eye + mixed) / (2 * h)
    curvature = (sigma**2 / (2 * h * h))[..., None] * eye
    centre = along_r - 2 * curvature - (r + hazard + mu)[..., None] * eye
    blocks = np.array([curvature - slope, centre, curvature + slope])
    # Beyond an open end V is linear in S, which gives the missing neighbour.
    for end, outer, inner, ratio in ((0, 0, 2, math.exp(-h)), (-1, 2, 0, math.exp(h))):
        blocks[1, end] += (1 + ratio) * blocks[outer, end]
        blocks[inner, end] -= ratio * blocks[outer, end]
    is_free = np.ones((m, 1))
    is_free[0], is_free[-1] = not low, not high
    blocks *= is_free[..., None]
    source = hazard * problem.at_default * (not low)

    pad = math.ceil((abs(mean) + 7 * deviation) / h) if mu else 0
    chances = h * np.exp(-(((h * np.arange(-pad, pad + 1) - mean) / deviation) ** 2) / 2)
    chances *= mu / (deviation * math.sqrt(2 * math.pi))
    landing = toeplitz(np.r_[chances[0], np.zeros(m - 1)], np.r_[chances, np.zeros(m - 1)])
    beyond = h * np.arange(1, pad + 1)[:, None]

    def explicit(V: Any) -> Any:
        total = source + 0 * V
        if mu:
            below = V[0] + (V[1] - V[0]) * np.expm1(-beyond[::-1]) / math.expm1(h)
            above = V[-1] + (V[-2] - V[-1]) * np.expm1(beyond) / math.expm1(-h)
            total += landing @ np.vstack([below * (not low), V, above * (not high)])
        if problem.nonlinear:
            total += problem.nonlinear(S, r, V, np.gradient(V, S[:, 0], axis=0), V @ D.T)
        return total * is_free

    side, node, i, j = np.indices(blocks.shape)
    column, width = (node + side - 1) * n + j, 2 * n - 1
    inside = (column >= 0) & (column < m * n)

    def implicit(dt: float) -> Callable[[Any], Any]:
        band = np.zeros((3 * width + 1, m * n))
        band[(2 * width + node * n + i - column)[inside], column[inside]] = -dt * blocks[inside]
        band[2 * width] += 1
        factors, pivots, _ = dgbtrf(band, width, width)
        return lambda b: dgbtrs(factors, width, width, b.ravel(), pivots)[0].reshape(m, n)

    # A jump in the payoff takes its mean there, as the trapezoidal rule needs.
    V = sum(problem.payoff(S * (1 + e), r) + 0 * r for e in (-1e-12, 1e-12)) / 2 * is_free
    floor = V.copy() if problem.is_american else -np.inf
    steps = level * math.ceil(40 + 20 * T * (1 + mu))
    dt = T / steps
    before, V = V, np.maximum(implicit(dt)(V + dt * explicit(V)), floor)
    advance, push, earlier = implicit(2 * dt / 3), 0 * V, explicit(before)
    for _ in range(steps - 1):
        now = explicit(V)
        loose = advance((4 * V - before + 2 * dt * (2 * now - earlier)) / 3 + push) - push
        before, V, earlier = V, np.maximum(loose, floor), now
        push = V - loose
    return float(V[-first, n // 2])
