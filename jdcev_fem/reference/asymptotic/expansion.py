"""The expansion of Lorig, Pagliarani and Pascucci, about the spot in (log S, y = r·exp(κt)).

The generator is split as A₀ + A₁ + …, where Aₙ holds the terms of degree n in the Taylor series of
its coefficients. The corrections solve (∂t + A₀) uₙ = −Σₖ Aₖ uₙ₋ₖ and are polynomials in
x = log(S/S₀) and ξ = r − E[r]. Their values at the spot, for every maturity at once, follow from
the adjoint system ṁₙ = Σₖ mₙ₋ₖ Aₖ for the discounted moments mₙ[xⁱξʲ], a linear ODE.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.contracts.case import Case, knots_of

Moment = tuple[int, int, int]
"""(n, i, j) stands for mₙ[xⁱξʲ]."""

_FACTORS = ("one", "variance", "covariance", "frozen_rate", "rate_gap", "b")


def corrections(case: Case, times: Array, order: int) -> tuple[Array, Array, Array]:
    """Return the expansions of u1, u2 and ∫₀ᵗ u2. Row n is the correction of order n at each
    time."""
    from scipy.integrate import solve_ivp

    moments = [
        (n, i, j)
        for n in range(order + 1)
        for i in range(order - n + 2)
        for j in range(order - n + 2 - i)
    ]
    place = {moment: index for index, moment in enumerate(moments)}
    generator = np.zeros((len(_FACTORS), len(moments), len(moments)))
    for moment in moments:
        for factor, source, weight in _action(case, moment):
            if weight and source in place:
                generator[_FACTORS.index(factor), place[moment], place[source]] += weight
    ones, excess = ([place[n, 0, j] for n in range(order + 1)] for j in (0, 1))

    def slope(t: float, state: Array, start: float, end: float) -> Array:
        # b(t) jumps at a knot, and the solver samples both ends of its interval.
        inside = min(max(t, start + 1e-13), end - 1e-13)
        mean = case.rate.mean(inside)
        change = _factors(case, inside, mean) @ (generator @ state[: len(moments)])
        return np.concatenate([change, state[excess] + mean * state[ones]])

    state = np.zeros(len(moments) + order + 1)
    state[place[0, 0, 0]] = 1
    history = []
    edges = [0.0, *(t for t in knots_of(case) if 0 < t < times[-1]), times[-1]]
    for span in itertools.pairwise(edges):
        wanted = times[(times > span[0]) & (times <= span[1])]
        with np.errstate(all="ignore"):
            solution = solve_ivp(
                slope, span, state, "DOP853", np.union1d(wanted, span[1:]),
                args=span, rtol=1e-10, atol=1e-13,
            )  # fmt: skip
        if not solution.success:
            raise ComputationError("the asymptotic expansion overflows: use the adaptive method")
        history.append(solution.y[:, : wanted.size])
        state = solution.y[:, -1]
    states = np.hstack(history)
    u2 = states[excess] + case.rate.mean(times) * states[ones]
    return states[ones], u2, states[len(moments) :]


def _factors(case: Case, t: float, mean: float) -> Array:
    """The functions of time in the generator, in the order of `_FACTORS`."""
    stock, rate = case.stock, case.rate
    sigma = stock.a(t) * stock.s0**stock.beta if stock else 0.0
    covariance = stock.rho * rate.delta * sigma if stock else 0.0
    frozen = rate.r0 * math.exp(-rate.kappa * t)
    return np.array([1, sigma**2, covariance, frozen, mean - frozen, stock.b(t) if stock else 0])


def _action(case: Case, moment: Moment) -> Iterator[tuple[str, Moment, float]]:
    """The terms of ṁₙ[xⁱξʲ]: a function of time, the moment that it multiplies, and a weight."""
    n, i, j = moment
    beta, c = (case.stock.beta, case.stock.c) if case.stock else (0.0, 0.0)

    # ½δ² ∂ξξ − κξ ∂ξ. It is of order 0, because in y its coefficients depend on time alone.
    yield "one", (n, i, j - 2), case.rate.delta**2 * j * (j - 1) / 2
    yield "one", (n, i, j), -case.rate.kappa * j

    # (r + b)(∂x − 1). At y = y₀ the rate is r₀·exp(−κt); the rest of it is of order 1.
    for power, weight in ((i - 1, i), (i, -1)):
        yield "b", (n, power, j), weight
        yield "frozen_rate", (n, power, j), weight
        yield "rate_gap", (n - 1, power, j), weight
        yield "one", (n - 1, power, j + 1), weight

    # σ²(½ ∂xx + (c − ½) ∂x − c) + ρδσ ∂xξ, with σ = σ₀·exp(βx).
    for k in range(n + 1):
        taylor = beta**k / math.factorial(k)
        yield "variance", (n - k, i + k - 2, j), 2**k * taylor * i * (i - 1) / 2
        yield "variance", (n - k, i + k - 1, j), 2**k * taylor * i * (c - 0.5)
        yield "variance", (n - k, i + k, j), -(2**k) * taylor * c
        yield "covariance", (n - k, i + k - 1, j - 1), taylor * i * j
