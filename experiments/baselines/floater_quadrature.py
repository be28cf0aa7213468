"""Floaters with calls and puts, by Gaussian quadrature in r. It shares no code with the package.

The intensity of default is a constant, and nothing is recovered. The value is a matrix: a row for
each coupon that may have been set, and a column for each rate. A window is a row of dates, whose
spacing is extrapolated to zero.
"""

from typing import Any

import numpy as np

Array = np.ndarray


def price(case: Any, dates_a_period: int, nodes: int) -> tuple[float, float]:
    """The price per 100 of face, and its uncertainty.

    The maturity is a whole number of periods, and every right's dates and notice lie on the lattice
    of `dates_a_period`.
    """
    coarse, middle, fine = (_sweep(case, k * dates_a_period, nodes) for k in (1, 2, 4))
    best = 2 * fine - middle
    other = _sweep(case, dates_a_period, 2 * nodes - 1)
    return best, abs(best - (2 * middle - coarse)) + 2 * abs(other - coarse)


def _sweep(case: Any, per_period: int, nodes: int) -> float:
    bond, rate, floating = case.bond, case.rate, case.bond.floating
    kappa, delta, intensity = rate.kappa, rate.delta, case.stock.b2 if case.stock else 0.0
    length, dt = 1 / bond.frequency, 1 / bond.frequency / per_period
    spread = delta * np.sqrt(-np.expm1(-2 * kappa * bond.maturity) / (2 * kappa))
    r = rate.r0 + np.linspace(-1, 1, nodes) * (5 * spread + abs(rate.theta - rate.r0))

    def zero_coupon(t: float) -> Array:
        B = -np.expm1(-kappa * t) / kappa
        level = (rate.theta - delta**2 / (2 * kappa**2)) * (B - t) - (delta * B) ** 2 / (4 * kappa)
        return np.exp(level - B * r)

    # One step: the discount factor, times the law of the rate under that step's forward measure.
    decay = np.exp(-kappa * dt)
    mean = rate.theta + (r - rate.theta) * decay - (delta * (1 - decay) / kappa) ** 2 / 2
    step = np.exp(-kappa * (r[:, None] - mean) ** 2 / (delta**2 * (1 - decay**2)))
    step *= zero_coupon(dt) * np.exp(-intensity * dt) / step.sum(axis=0)

    floor = -np.inf if floating.floor is None else floating.floor
    floats = np.maximum(1 / zero_coupon(length) - 1, floor * length) + floating.margin * length

    def coupon(k: int) -> Array:
        """Of the period that the step from date k lies in."""
        is_fixed = (k + 0.5) * dt < (floating.start or 0)
        return np.full((nodes, 1), bond.coupon_rate * length) if is_fixed else floats[:, None]

    def back(V: Array, k: int) -> Array:
        """From date k + 1, after its coupon, to date k."""
        V = (V + coupon(k) * ((k + 1) % per_period == 0)) @ step
        return np.tile(np.diag(V), (nodes, 1)) if k % per_period == 0 else V

    def redeemed(right: Any, k: int) -> Array:
        end = k + round(right.notice / dt)
        V = right.price / 100 + coupon(end) * (end % per_period) / per_period + 0 * step
        for j in range(end - 1, k - 1, -1):
            V = back(V, j)
        return V

    V = np.ones((nodes, nodes))
    for k in range(round(bond.maturity / dt) - 1, -1, -1):
        V = back(V, k)
        for rights, choose in ((bond.call, np.minimum), (bond.put, np.maximum)):
            for right in rights:
                first, last = (right.start, right.end) if right.at is None else (right.at,) * 2
                if first - dt / 2 < k * dt + right.notice < last + dt / 2:
                    V = choose(V, redeemed(right, k))
    return 100 * V[0, nodes // 2]
