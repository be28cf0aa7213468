"""Exact prices when the coefficients have pulses in time. No solver of the package is used.

The stock is lognormal with jumps, the rate is Gaussian with jumps, and the intensity of default
depends on time alone. That model is affine, so every price follows from one cumulant function,
which is an integral over time: by discount factors for a straight bond, by Black's formula and
Merton's series for an option, and by Jamshidian's decomposition for a bond with one call or put.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.stats
from scipy.special import ndtr

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
MOST_JUMPS = 60
"""Merton's series is cut here. At most three jumps are expected, so the rest is below 1e-50."""

LINK_POWER = 0.5
"""A linked bond pays a running coupon in proportion to this power of S / S₀."""


@dataclass(frozen=True)
class Pulse:
    """A function of time that is added to a `coefficient`. Its integral is about height · width."""

    coefficient: str
    shape: str
    centre: float
    width: float
    height: float

    def __call__(self, t: Any) -> Any:
        u = (t - self.centre) / self.width
        if self.shape == "condition":
            return self.height * (np.abs(u) < 0.5)
        if self.shape == "table":
            return self.height * np.maximum(1 - np.abs(u), 0)
        if self.shape == "bump":
            return self.height * np.exp(-math.pi * u * u)
        return self.height * (np.tanh(8 * u + 4) - np.tanh(8 * u - 4)) / 2

    @property
    def edges(self) -> np.ndarray:
        """Times between which Gauss's rule integrates the pulse to rounding."""
        reach, count = {"condition": (0.5, 2), "table": (1, 3), "bump": (3.5, 15)}.get(
            self.shape, (2.5, 31)
        )
        return self.centre + self.width * np.linspace(-reach, reach, count)


@dataclass(frozen=True)
class Market:
    """The constant parts of the model, and the `pulses` on top of them.

    A jump of log S is normal with the mean and the standard deviation in `stock_jump`, and a jump
    of the rate is `rate_jump`. The intensity of default is `hazard` + `c` · σ².
    """

    s0: float
    sigma: float
    hazard: float
    c: float
    rho: float
    r0: float
    kappa: float
    theta: float
    delta: float
    stock_jump: tuple[float, float]
    rate_jump: float
    pulses: tuple[Pulse, ...]

    def added(self, coefficient: str, t: Any) -> Any:
        """The sum of one coefficient's pulses."""
        return sum((pulse(t) for pulse in self.pulses if pulse.coefficient == coefficient), 0 * t)

    def without(self, coefficient: str) -> "Market":
        return replace(self, pulses=tuple(p for p in self.pulses if p.coefficient != coefficient))

    def rule(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and the weights of a quadrature rule that resolves every pulse."""
        edges = np.concatenate([np.linspace(start, end, 4), *(p.edges for p in self.pulses)])
        edges = np.unique(edges.clip(start, end))
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()

    def loading(self, years: Any) -> Any:
        return -np.expm1(-self.kappa * years) / self.kappa

    def intensity(self, t: Any) -> Any:
        sigma = self.sigma + self.added("volatility", t)
        return self.hazard + self.added("intensity", t) + self.c * sigma**2

    def cumulant(self, start: float, end: float, p: float = 0, q: float = 0) -> float:
        """log E[discount · survival · (S_end / S_start)^p · exp(q · z_end)], given z_start = 0.

        Here z is the rate less the mean that it would have without pulses.
        """
        t, weights = self.rule(start, end)
        sigma = self.sigma + self.added("volatility", t)
        delta = self.delta + self.added("rate volatility", t)
        rho = self.rho + self.added("correlation", t)
        mean_rate = self.theta + (self.r0 - self.theta) * np.exp(-self.kappa * t)
        # This is what a unit move of the rate at time t adds to the exponent.
        exposure = (p - 1) * self.loading(end - t) + q * np.exp(-self.kappa * (end - t))
        mean, deviation = self.stock_jump
        growth = [math.expm1(k * mean + (k * deviation) ** 2 / 2) for k in (p, 1)]
        integrand = (
            (p - 1) * (mean_rate + self.intensity(t))
            - self.added("reaction", t)
            + p * self.added("stock drift", t)
            + p * (p - 1) * (sigma**2 + self.added("stock variance", t)) / 2
            + exposure * (self.added("rate drift", t) + p * rho * sigma * delta)
            + exposure**2 * (delta**2 + self.added("rate variance", t)) / 2
            + self.added("stock jumps", t) * (growth[0] - p * growth[1])
            + self.added("rate jumps", t) * np.expm1(exposure * self.rate_jump)
        )
        return float(weights @ integrand)

    def values(self, start: float, ends: Any, p: float = 0) -> np.ndarray:
        """The value at `start` of (S_end / S_start)^p, paid at each of the `ends`."""
        return np.exp([self.cumulant(start, end, p) for end in ends])


def option(market: Market, kind: str, strike: float, maturity: float) -> float:
    """A call, a put or a digital call that pays nothing after a default, with the pulses of the
    source. The rate must not jump."""
    smooth = market.without("stock jumps")
    zero, one, two = (smooth.cumulant(0, maturity, p) for p in range(3))
    t, weights = market.rule(0, maturity)
    expected, n = weights @ market.added("stock jumps", t), np.arange(MOST_JUMPS)
    mean, deviation = market.stock_jump
    growth = mean + deviation**2 / 2
    forward = market.s0 * np.exp(one - zero + n * growth - expected * math.expm1(growth))
    spread = np.sqrt(two - 2 * one + zero + n * deviation**2)
    d2 = np.log(forward / strike) / spread - spread / 2
    call = forward * ndtr(d2 + spread) - strike * ndtr(d2)
    black = {"call": call, "put": call - forward + strike, "digital": ndtr(d2)}[kind]
    return math.exp(zero) * float(scipy.stats.poisson.pmf(n, expected) @ black)


def running_payments(
    market: Market, start: float, end: float, recovery: float
) -> tuple[np.ndarray, np.ndarray]:
    """The recovery and the source as payments at the times of a rule, with their values at
    `start`."""
    t, weights = market.rule(start, end)
    paid = market.added("source", t) + market.intensity(t) * (
        recovery + market.added("recovery", t)
    )
    return t, weights * paid * market.values(start, t)


def payments(
    market: Market, start: float, maturity: int, coupon: float, recovery: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times after `start` at which a bond with yearly coupons pays, and the values of those
    payments at `start`, per unit of face."""
    dates = np.arange(math.floor(start) + 1.0, maturity + 1)
    t, running = running_payments(market, start, maturity, recovery)
    on_dates = (coupon + (dates == maturity)) * market.values(start, dates)
    return np.append(t, dates), np.append(running, on_dates)


def linked_coupon(market: Market, maturity: float) -> float:
    """The value of (S / S₀)^LINK_POWER a year."""
    t, weights = market.rule(0, maturity)
    return float(weights @ market.values(0, t, LINK_POWER))


def right(
    market: Market, kind: str, date: int, strike: float, times: np.ndarray, values: np.ndarray
) -> float:
    """What a "call" or a "put" on one date adds to a bond, whose later `payments` are given.

    The rate must be random and must not jump.
    """
    step = 10.0  # The cumulant is a parabola in q, so any step gives its derivatives exactly.
    low, zero, high = (market.cumulant(0, date, q=q) for q in (-step, 0, step))
    mean, deviation = (high - low) / (2 * step), math.sqrt(high - 2 * zero + low) / step
    B = market.loading(times - date)
    critical = scipy.optimize.brentq(lambda z: values @ np.exp(-B * z) - strike, -5, 5, xtol=1e-15)
    d, forwards = (
        (critical - mean) / deviation,
        values * np.exp((B * deviation) ** 2 / 2 - B * mean),
    )
    call = forwards @ ndtr(d + B * deviation) - strike * ndtr(d)
    return math.exp(zero) * float(-call if kind == "call" else call - forwards.sum() + strike)
