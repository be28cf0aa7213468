"""Seeded random problems with further factors or coupled unknowns, against independent answers.

    mpirun -n 2 python experiments/random_systems.py [--cases N] [--seed SEED]

The answers come from Fourier integrals, Riccati equations, matrix exponentials and quadrature. A
bond with three correlated factors depends only on r + h, so the adaptive method prices it in two.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import known_systems as systems
import numpy as np
from known_claims import call, market
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm
from seeded_sweep import Problem, main

import jdcev_fem as jd

Generator = np.random.Generator


def lewis_call(K: float, discount: float, exponent: Callable[[complex], complex]) -> float:
    """A call on a stock at 100, by Lewis's (2001) integral. `exponent` is the logarithm of the
    characteristic function of log(S_T / forward)."""
    k = np.log(100 / discount / K)

    def integrand(u: float) -> float:
        return np.exp(1j * u * k + exponent(u - 0.5j)).real / (u * u + 0.25)

    return 100 - np.sqrt(100 * K * discount) / np.pi * quad(integrand, 0, 600, limit=2000)[0]


def vasicek(rate: Any, t: float) -> tuple[float, float]:
    """The discount factor to t, and the variance of the integral of the rate."""
    B = -np.expm1(-rate.kappa * t) / rate.kappa
    variance = (rate.delta / rate.kappa) ** 2 * (t - B - rate.kappa * B**2 / 2)
    return np.exp(-rate.theta * t - (rate.r0 - rate.theta) * B + variance / 2), variance


def random_rate(rng: Generator) -> dict[str, float]:
    ranges = {"r0": (0, 0.06), "kappa": (0.05, 0.6), "theta": (0.01, 0.06), "delta": (0.004, 0.02)}
    return {f"rate.{key}": rng.uniform(*ends) for key, ends in ranges.items()}


def random_bond(rng: Generator) -> jd.Case:
    bond = {"bond.maturity": int(rng.integers(2, 11)), "bond.coupon_rate": rng.uniform(0, 0.08)}
    return jd.load_case("jpm").replace(bond | random_rate(rng))


def bond_value(case: jd.Case, survival: Callable[[float], float]) -> float:
    """A bond with yearly coupons, whose default is independent of the rate."""
    bond, T, h = case.bond, int(case.bond.maturity), 1e-5

    def risky(t: float) -> float:
        return vasicek(case.rate, t)[0] * survival(t)

    def at_default(t: float) -> float:
        return vasicek(case.rate, t)[0] * (survival(t - h) - survival(t + h)) / (2 * h)

    coupons = bond.coupon_rate * sum(map(risky, range(1, T + 1)))
    return bond.face * (coupons + risky(T) + bond.recovery * quad(at_default, 0, T)[0])


def heston_call(rng: Generator, has_random_rate: bool = False) -> Problem:
    v0, theta = rng.uniform(0.02, 0.15, 2)
    kappa, nu, rho = rng.uniform(0.5, 4), rng.uniform(0.15, 0.8), rng.uniform(-0.85, 0.3)
    T, K, b = rng.uniform(0.25, 3), rng.uniform(80, 125), rng.uniform(0, 0.03)
    case = market(rng.uniform(0, 0.06), 0.2, b2=b)
    case = case.replace(random_rate(rng)) if has_random_rate else case
    discount, variance = vasicek(case.rate, T)

    def exponent(u: complex) -> complex:
        xi = kappa - 1j * rho * nu * u
        d = np.sqrt(xi**2 + nu**2 * (u * u + 1j * u))
        g, decay = (xi - d) / (xi + d), np.exp(-d * T)
        mean = kappa * theta * ((xi - d) * T - 2 * np.log((1 - g * decay) / (1 - g)))
        start = v0 * (xi - d) * (1 - decay) / (1 - g * decay)
        return (mean + start) / nu**2 - variance * (u * u + 1j * u) / 2

    return Problem(
        case,
        systems.heston(v0, kappa, theta, nu, rho=rho) | call(T, K),
        lewis_call(K, discount * np.exp(-b * T), exponent),
        "Heston–Hull–White" if has_random_rate else "Heston",
        f"T = {T:.2f}, K = {K:.0f}, ρ = {rho:.2f}, 2κθ/ν² = {2 * kappa * theta / nu**2:.2f}",
    )


def intensity_bond(rng: Generator) -> Problem:
    case, (h0, theta) = random_bond(rng), rng.uniform(0.003, 0.08, 2)
    kappa, nu = rng.uniform(0.1, 1), rng.uniform(0.05, 0.35)

    def survival(t: float) -> float:
        gamma = np.sqrt(kappa**2 + 2 * nu**2)
        denominator = (gamma + kappa) * np.expm1(gamma * t) + 2 * gamma
        level = 2 * gamma * np.exp((gamma + kappa) * t / 2) / denominator
        slope = 2 * np.expm1(gamma * t) / denominator
        return level ** (2 * kappa * theta / nu**2) * np.exp(-slope * h0)

    arguments = systems.stochastic_intensity(h0, kappa, theta, nu)
    description = f"2κθ/ν² = {2 * kappa * theta / nu**2:.2f}"
    return Problem(case, arguments, bond_value(case, survival), "stochastic intensity", description)


def three_factor_bond(rng: Generator) -> Problem:
    rho, with_S, with_r = rng.uniform(-0.45, 0.45, 3)
    case = random_bond(rng).replace({"bond.recovery": 0, "stock.rho": rho})
    (h0, theta), sigma, rate = rng.uniform(0, 0.04, 2), rng.uniform(0.003, 0.015), case.rate
    delta = np.sqrt(rate.delta**2 + 2 * with_r * rate.delta * sigma + sigma**2)
    summed = {"rate.r0": rate.r0 + h0, "rate.theta": rate.theta + theta, "rate.delta": delta}
    summed["stock.rho"] = (rho * rate.delta + with_S * sigma) / delta
    exact = jd.price(case.replace(summed), tol=1e-6, comm=MPI.COMM_SELF).price
    arguments = systems.gaussian_spread(h0, rate.kappa, theta, sigma, S=with_S, r=with_r)
    return Problem(case, arguments, exact, "three-factor bond", f"T = {case.bond.maturity:g}")


def switching(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two rates of switching, from 0.1 to 100 a year, and the generator of their Markov chain."""
    rates = 10 ** rng.uniform(-1, 2, 2)
    return rates, rates[:, None] * np.array([[-1, 1], [1, -1]])


def regime_bond(rng: Generator) -> Problem:
    case, (rates, Q), intensities = random_bond(rng), switching(rng), rng.uniform(0, 0.2, 2)
    arguments = systems.regimes(*map(systems.with_intensity, intensities), *rates)
    exact = bond_value(case, lambda t: expm(t * (Q - np.diag(intensities)))[0].sum())
    return Problem(case, arguments, exact, "bond in regimes", f"rates {rates.round(1)}")


def regime_call(rng: Generator) -> Problem:
    (rates, Q), sigmas = switching(rng), rng.uniform(0.1, 0.6, 2)
    T, K, r = rng.uniform(0.25, 3), rng.uniform(80, 125), rng.uniform(0, 0.06)

    def exponent(u: complex) -> complex:
        value = expm(T * (Q - np.diag(sigmas**2) * (u * u + 1j * u) / 2))[0].sum()
        return np.log(value) if value else -np.inf

    arguments = systems.regimes(*map(systems.with_volatility, sigmas), *rates) | call(T, K)
    exact = lewis_call(K, np.exp(-r * T), exponent)
    return Problem(market(r, 0.2), arguments, exact, "call in regimes", f"rates {rates.round(1)}")


def xva_forward(rng: Generator) -> Problem:
    T, K, r, sigma = rng.uniform((1, 80, 0, 0.15), (8, 125, 0.06, 0.5))
    (own, theirs), loss = rng.uniform(0, 0.1, 2), rng.uniform(0.4, 0.9)
    strike = K * np.exp(-r * T)

    def lost(t: float) -> float:
        d = np.log(100 / strike) / (sigma * np.sqrt(t)) + sigma * np.sqrt(t) * np.array([0.5, -0.5])
        positive = norm.cdf(d) @ [100, -strike]
        exposure = theirs * positive + own * (100 - strike - positive)
        return loss * np.exp(-(own + theirs) * t) * exposure

    arguments = systems.forward_with_xva(T, K, own, theirs, loss)
    arguments["system"] = dict(reversed(arguments["system"].items()))  # The first is the price.
    exact = 100 - strike - quad(lost, 0, T)[0]
    return Problem(market(r, sigma), arguments, exact, "XVA", f"T = {T:.1f}, K = {K:.0f}")


KINDS = (
    heston_call,
    intensity_bond,
    regime_bond,
    regime_call,
    xva_forward,
    three_factor_bond,
    lambda rng: heston_call(rng, has_random_rate=True),
)


def draw(seed: int, number: int) -> Problem:
    """One problem. The kinds take turns."""
    return KINDS[number % len(KINDS)](np.random.default_rng([seed, number]))


if __name__ == "__main__":
    main(draw, 56, __doc__, "lagrange-galerkin")
