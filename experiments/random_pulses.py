"""Brief pulses of every coefficient, on claims and bonds, against exact prices.

    python experiments/random_pulses.py [--cases N] [--first N] [--seed N] [--method NAME]

A pulse lasts from an hour to a year, and is written as a condition, a table, a Gaussian bump or a
smooth plateau. Its size is drawn for its integral, so a brief one is very high. Each problem has
one or two, and is priced to the default tolerance. Under mpirun the ranks share the problems.
"""

import math
from typing import Any

import numpy as np
import pulse_reference as reference
import scipy.stats
import seeded_sweep
import ufl
from pulse_reference import Market, Pulse

import jdcev_fem as jd

HOUR = 1 / (365 * 24)
SHAPES = ("condition", "table", "bump", "plateau")

AREAS = {
    "volatility": (0.005, 0.2),
    "stock variance": (0.005, 0.2),
    "stock drift": (-0.2, 0.2),
    "stock jumps": (0.05, 1.5),
    "intensity": (0.005, 0.4),
    "reaction": (-0.05, 0.3),
    "source": (0.005, 0.1),
    "rate drift": (-0.02, 0.03),
    "rate volatility": (1e-5, 4e-4),
    "rate variance": (1e-5, 4e-4),
    "rate jumps": (0.1, 1.5),
}
"""The range of a pulse's integral over time. For a volatility it is the integral of the square."""

HEIGHTS = {"correlation": (-0.5, 0.5), "recovery": (-0.3, 0.5)}
"""These coefficients are bounded, so the range is that of the pulse's height."""

OF_STOCK = ("volatility", "stock variance", "stock jumps", "correlation")
OF_RATE = ("rate drift", "rate volatility", "rate variance")
OF_CASH = ("intensity", "reaction", "source")
COEFFICIENTS = {
    "claim": (*OF_STOCK, *OF_RATE, *OF_CASH, "stock drift"),
    "straight bond": (*AREAS, *HEIGHTS),
    "callable or puttable bond": (*OF_RATE, *OF_CASH, "volatility", "recovery"),
    # With these the shares are a martingale, so nobody converts before maturity.
    "convertible bond": (*OF_STOCK, *OF_RATE, "intensity", "source", "recovery"),
}
"""The coefficients whose pulses matter to each kind of contract and leave it an exact price."""

RECOVERY, LINKED_COUPON = 0.4, 0.03


def in_ufl(pulse: Pulse, t: Any) -> Any:
    """The pulse as a user would write it."""
    centre, width, u = pulse.centre, pulse.width, (t - pulse.centre) / pulse.width
    if pulse.shape == "condition":
        is_on = ufl.And(t >= centre - width / 2, t <= centre + width / 2)
        return ufl.conditional(is_on, pulse.height, 0)
    if pulse.shape == "table":
        return jd.tabulated([centre - width, centre, centre + width], [0, pulse.height, 0])(t)
    if pulse.shape == "bump":
        return pulse.height * ufl.exp(-math.pi * u**2)
    return pulse.height * (ufl.tanh(8 * u + 4) - ufl.tanh(8 * u - 4)) / 2


def draw_pulse(rng: np.random.Generator, coefficient: str, maturity: float) -> Pulse:
    width = HOUR ** rng.random()
    # One pulse in five is under way today, at maturity or on a coupon date.
    on_date = min(float(rng.integers(math.ceil(maturity) + 1)), maturity)
    on_date += width * rng.uniform(-0.4, 0.4)
    centre = on_date if rng.random() < 0.2 else rng.uniform(0, maturity)
    if coefficient in HEIGHTS:
        height = rng.uniform(*HEIGHTS[coefficient])
    else:
        height = rng.uniform(*AREAS[coefficient]) / width
        height = height**0.5 if coefficient.endswith("volatility") else height
    return Pulse(coefficient, str(rng.choice(SHAPES)), centre, width, height)


def draw_market(rng: np.random.Generator, group: str, maturity: float) -> Market:
    names = rng.choice(COEFFICIENTS[group], rng.integers(1, 3), replace=False).tolist()
    needs_noise = "correlation" in names or group == "callable or puttable bond"
    has_default = group != "claim" or rng.random() < 0.5
    return Market(
        s0=float(rng.choice([1, 50, 400])),
        sigma=rng.uniform(0.1, 0.45),
        hazard=rng.uniform(0.005, 0.04) * has_default,
        c=float(rng.choice([0, 0.3])) * has_default,
        rho=rng.uniform(-0.45, 0.45),
        r0=rng.uniform(0, 0.06),
        kappa=rng.uniform(0.05, 0.6),
        theta=rng.uniform(0.01, 0.06),
        delta=rng.uniform(0.004, 0.015) * (needs_noise or rng.random() < 0.4),
        stock_jump=(rng.uniform(-0.3, 0.15), float(rng.choice([0, 0.05, 0.15]))),
        rate_jump=rng.uniform(-0.01, 0.015),
        pulses=tuple(draw_pulse(rng, name, maturity) for name in names),
    )


def extension_of(market: Market) -> dict[str, Any]:
    """The `terms` and the `model` that put the market's pulses into the equation."""
    mean, deviation = market.stock_jump
    size = scipy.stats.norm(mean, deviation) if deviation else mean
    as_term = {
        "stock variance": lambda p, S: jd.Term(diffusion=[[p * S**2 / 2, 0], [0, 0]]),
        "stock drift": lambda p, S: jd.Term(drift=[p * S, 0]),
        "stock jumps": lambda p, S: jd.Term(jumps=jd.Jumps(p, log_stock=size)),
        "reaction": lambda p, S: jd.Term(reaction=p),
        "source": lambda p, S: jd.Term(source=p),
        "rate drift": lambda p, S: jd.Term(drift=[0, p]),
        "rate variance": lambda p, S: jd.Term(diffusion=[[0, 0], [0, p / 2]]),
        "rate jumps": lambda p, S: jd.Term(jumps=jd.Jumps(p, rate=market.rate_jump)),
    }
    as_part = {
        "volatility": lambda p: {"volatility": lambda t, S: market.sigma + in_ufl(p, t)},
        "intensity": lambda p: {"b": lambda t: market.hazard + in_ufl(p, t)},
        "correlation": lambda p: {"correlation": lambda t: market.rho + in_ufl(p, t)},
        "recovery": lambda p: {"recovery": lambda t, S, r: RECOVERY + in_ufl(p, t)},
        "rate volatility": lambda p: {"rate_volatility": lambda t, r: market.delta + in_ufl(p, t)},
    }

    def term_of(pulse: Pulse) -> Any:
        return lambda t, S, r: as_term[pulse.coefficient](in_ufl(pulse, t), S)

    parts: dict[str, Any] = {}
    for pulse in market.pulses:
        parts |= as_part[pulse.coefficient](pulse) if pulse.coefficient in as_part else {}
    terms = [term_of(pulse) for pulse in market.pulses if pulse.coefficient in as_term]
    return {"terms": terms, "model": jd.Model(**parts)}


def case_of(market: Market, **tables: Any) -> jd.Case:
    stock = {"s0": market.s0, "a1": 0, "a2": market.sigma, "b1": 0, "b2": market.hazard}
    stock |= {"c": market.c, "beta": 0, "rho": market.rho}
    rate = {"r0": market.r0, "kappa": market.kappa, "theta": market.theta, "delta": market.delta}
    return jd.Case.parse({"stock": stock, "rate": rate, **tables})


def draw_claim(rng: np.random.Generator, market: Market, T: float) -> seeded_sweep.Problem:
    kind, K = str(rng.choice(["call", "put", "digital"])), market.s0 * rng.uniform(0.8, 1.25)
    cash = market.s0 / 5 if kind == "digital" else 1.0
    payoff = {
        "call": lambda S, r: ufl.max_value(S - K, 0),
        "put": lambda S, r: ufl.max_value(K - S, 0),
        "digital": lambda S, r: ufl.conditional(S > K, cash, 0),
    }[kind]
    exact = cash * reference.option(market, kind, K, T)
    exact += reference.running_payments(market, 0, T, recovery=0)[1].sum()
    arguments = extension_of(market) | {"claim": jd.Claim(T, payoff)}
    return seeded_sweep.Problem(case_of(market), arguments, exact, "claim", kind)


def draw_bond(rng: np.random.Generator, market: Market, T: int, group: str) -> seeded_sweep.Problem:
    coupon, arguments, kind = rng.uniform(0, 0.07), extension_of(market), "plain"
    bond = {"face": 100, "maturity": T, "coupon_rate": coupon, "frequency": 1, "recovery": RECOVERY}
    exact = reference.payments(market, 0, T, coupon, RECOVERY)[1].sum()
    if group == "convertible bond":
        shares = rng.uniform(0.6, 1.2) / market.s0
        bond["conversion_ratio"] = 100 * shares
        exact += shares * reference.option(market, "call", (1 + coupon) / shares, T)
    elif group == "callable or puttable bond":
        kind, date = str(rng.choice(["call", "put"])), int(rng.integers(1, T))
        times, values = reference.payments(market, date, T, coupon, RECOVERY)
        strike = values.sum() * rng.uniform(0.98, 1.02)
        bond[kind] = [{"at": date, "price": 100 * strike}]
        exact += reference.right(market, kind, date, strike, times, values)
    elif any(p.coefficient in (*OF_STOCK, "stock drift") for p in market.pulses):
        # A plain bond would not feel the stock, so this one has a coupon that follows it.
        kind = "linked"
        arguments["terms"].append(
            lambda t, S, r: jd.Term(source=LINKED_COUPON * (S / market.s0) ** reference.LINK_POWER)
        )
        exact += LINKED_COUPON * reference.linked_coupon(market, T)
    return seeded_sweep.Problem(case_of(market, bond=bond), arguments, 100 * exact, group, kind)


def draw(seed: int, number: int) -> seeded_sweep.Problem:
    """The kinds of contract take turns."""
    rng, group = np.random.default_rng([seed, number]), list(COEFFICIENTS)[number % 4]
    T = rng.uniform(0.25, 3) if group == "claim" else int(rng.integers(2, 8))
    market = draw_market(rng, group, T)
    problem = draw_claim(rng, market, T) if group == "claim" else draw_bond(rng, market, T, group)
    words = [problem.description, f"T = {T:.3g}", f"δ = {market.delta:.2g}"]
    words += [
        f"{p.shape} of {p.coefficient} at {p.centre:.3g} for {365 * p.width:.2g} days"
        for p in market.pulses
    ]
    return problem._replace(description=", ".join(words))


if __name__ == "__main__":
    seeded_sweep.main(draw, 600, __doc__)
