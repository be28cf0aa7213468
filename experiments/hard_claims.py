"""One-factor claims that are hard for a grid: each must be priced or refused within 5 seconds.

    python experiments/hard_claims.py [--cases N] [--first N] [--seed N] [--method NAME]

The stock is lognormal, with a volatility from 1e-7 to 5, and the maturity is from a day to 30
years. The exact prices come from the method of images. An American option has none, so only its
time is measured. Under mpirun the ranks share the claims.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import seeded_sweep
import ufl
from known_claims import market
from scipy.special import log_ndtr

import jdcev_fem as jd

S0 = 100.0


class Lognormal(NamedTuple):
    """The Black–Scholes market, with the dividend yield q, up to the maturity T."""

    r: float
    q: float
    sigma: float
    T: float

    @property
    def drift(self) -> float:
        """The drift of log S."""
        return self.r - self.q - self.sigma**2 / 2

    @property
    def deviation(self) -> float:
        return self.sigma * self.T**0.5

    def log_value(self, power: int, start: float, low: float, high: float) -> float:
        """The logarithm of the value of exp(power · x) if x = log(S / S₀) ends between `low` and
        `high`, when x is `start` today."""
        mean = start + self.drift * self.T
        a, b = ((x - mean) / self.deviation - power * self.deviation for x in (low, high))
        a, b = (-b, -a) if a > 0 else (a, b)  # The lower tail is the accurate one.
        chance = log_ndtr(b) + np.log(-np.expm1(log_ndtr(a) - log_ndtr(b)))
        return power * mean + (power * self.deviation) ** 2 / 2 - self.r * self.T + chance

    def value(self, line: tuple[float, float], low: float, high: float, barrier: Any = None) -> Any:
        """The value of line[0] + line[1] · S / S₀ if x ends between `low` and `high`, and has never
        touched the x of the `barrier`."""
        images = [(1, 0.0, 0.0)]
        if barrier:
            low, high = (max(low, barrier), high) if barrier < 0 else (low, min(high, barrier))
            images.append((-1, 2 * barrier, 2 * barrier * self.drift / self.sigma**2))
        return (low < high) and sum(
            sign * factor * math.exp(weight + self.log_value(power, start, low, high))
            for power, factor in enumerate(line)
            for sign, start, weight in images
        )

    def touch(self, barrier: float) -> float:
        """The value of 1 that is paid when x first touches the `barrier`. It needs r ≥ 0."""
        toward, distance = self.drift * math.copysign(1, barrier), abs(barrier)
        root = math.sqrt(toward**2 + 2 * self.r * self.sigma**2)
        # This is (toward − root) / σ², in a form that does not cancel at a tiny volatility.
        slow = -2 * self.r / (toward + root) if toward > 0 else (toward - root) / self.sigma**2
        fast = (toward + root) / self.sigma**2 if toward > 0 else 2 * self.r / (root - toward)
        return sum(
            math.exp(distance * rate + log_ndtr((speed * self.T - distance) / self.deviation))
            for rate, speed in ((slow, root), (fast, -root))
        )


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def draw_level(rng: np.random.Generator, model: Lognormal) -> float:
    """An x that matters: near the spot, on the drift's path, or near that path's end."""
    travel, spread = model.drift * model.T, model.deviation * rng.normal()
    choices = (rng.choice([-1, 1]) * log_uniform(rng, 1e-4, 0.3), travel * rng.random() + spread)
    return float(np.clip(rng.choice([*choices, travel + spread]), -3, 3))


def vanilla(rng: np.random.Generator, model: Lognormal) -> tuple[Any, tuple[Any, ...], str]:
    """A payoff, the first arguments of `Lognormal.value` for it, and its name."""
    k, kind = draw_level(rng, model), str(rng.choice(["call", "put", "digital"]))
    K = S0 * math.exp(k)
    payoff, pieces = {
        "call": (lambda S, r: ufl.max_value(S - K, 0), ((-K, S0), k, math.inf)),
        "put": (lambda S, r: ufl.max_value(K - S, 0), ((K, -S0), -math.inf, k)),
        "digital": (lambda S, r: ufl.conditional(S > K, 10, 0), ((10, 0), k, math.inf)),
    }[kind]
    return payoff, pieces, f"{kind} at {K:.6g}"


Drawn = tuple[dict[str, Any], float | None, str]
"""The arguments of `jd.price`, the exact price and a description."""


def european(rng: np.random.Generator, model: Lognormal) -> Drawn:
    payoff, pieces, name = vanilla(rng, model)
    return {"claim": jd.Claim(model.T, payoff)}, model.value(*pieces), name


def knock_out(rng: np.random.Generator, model: Lognormal) -> Drawn:
    (payoff, pieces, name), x = vanilla(rng, model), draw_level(rng, model)
    H, rebate = S0 * math.exp(x), float(rng.choice([0, 4]))
    barriers = (H, None) if x < 0 else (None, H)
    claim = jd.Claim(model.T, payoff, barriers=barriers, at_barrier=lambda t, S, r: rebate)
    exact = model.value(*pieces, x) + rebate * model.touch(x)
    return {"claim": claim}, exact, f"{name}, {rebate:g} at {H:.6g}"


def one_touch(rng: np.random.Generator, model: Lognormal) -> Drawn:
    x = draw_level(rng, model)
    H = S0 * math.exp(x)

    def pay(S: Any, r: Any) -> Any:
        return ufl.conditional(S < H if x < 0 else S > H, 15, 0)

    claim = jd.Claim(model.T, pay, early=lambda t, S, r: pay(S, r))
    return {"claim": claim}, 15 * model.touch(x), f"at {H:.6g}"


def narrow_or_remote(rng: np.random.Generator, model: Lognormal) -> Drawn:
    """A payment in a narrow range or a far tail, which is large enough to be worth about 1."""
    low = model.drift * model.T + model.deviation * rng.uniform(-5, 5)
    high = low + model.deviation * log_uniform(rng, 1e-3, 3)
    cash, (a, b) = 1 / model.value((1, 0), low, high), S0 * np.exp([low, high])
    claim = jd.Claim(model.T, lambda S, r: ufl.conditional(ufl.And(a < S, b > S), cash, 0))
    return {"claim": claim}, 1.0, f"{cash:.2g} from {a:.6g} to {b:.6g}"


def american(rng: np.random.Generator, model: Lognormal) -> Drawn:
    payoff, _, name = vanilla(rng, model)
    arguments: dict[str, Any] = {
        "claim": jd.Claim(model.T, payoff, None, lambda t, S, r: payoff(S, r))
    }
    extra = str(rng.choice(["", "", " with jumps", " with funding"]))
    if extra == " with jumps":
        jumps = jd.Jumps(log_uniform(rng, 0.1, 10), log_stock=scipy.stats.norm(-0.1, 0.15))
        arguments["terms"] = [lambda t, S, r: jd.Term(jumps=jumps)]
    elif extra:
        arguments["terms"] = [lambda t, S, r, V: jd.Term(source=-0.02 * ufl.max_value(V - 5, 0))]
    return arguments, None, name + extra


GROUPS = {
    "European": european,
    "knock-out": knock_out,
    "one-touch as early exercise": one_touch,
    "narrow or remote payment": narrow_or_remote,
    "American": american,
}


def draw(seed: int, number: int) -> seeded_sweep.Problem:
    """The groups take turns. A third of the volatilities are tiny, and a sixth are huge."""
    rng, group = np.random.default_rng([seed, number]), list(GROUPS)[number % len(GROUPS)]
    sigma = log_uniform(
        rng, *rng.choice([(1e-7, 0.02), (0.02, 1), (1, 5)], p=[1 / 3, 1 / 2, 1 / 6])
    )
    T = log_uniform(rng, 1 / 365, 30) if rng.random() < 0.5 else rng.uniform(0.25, 2)
    model = Lognormal(rng.uniform(0, 0.1), float(rng.choice([0, rng.uniform(0, 0.1)])), sigma, T)
    arguments, exact, words = GROUPS[group](rng, model)
    words += f", σ = {sigma:.2g}, T = {T:.3g}, r − q = {model.r - model.q:.3f}"
    case = market(model.r, sigma, S0, dividend_yield=model.q)
    return seeded_sweep.Problem(case, arguments, exact, group, words)


if __name__ == "__main__":
    seeded_sweep.main(draw, 500, __doc__)
