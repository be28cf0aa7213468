"""Claims, jumps and nonlinear terms whose values are known. Run it for the errors and times.

The problems are standard in the literature. Their values were computed for this project, by finite
differences, Fourier integrals or QuantLib, except Surkov's (2009) American put with jumps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import ufl

import jdcev_fem as jd


class Known(NamedTuple):
    """`jd.price(case, **arguments)` is `value`, which is itself known to `uncertainty`."""

    case: jd.Case
    arguments: dict[str, Any]
    value: float
    uncertainty: float = 1e-6


def market(r: float, a: float, s0: float = 100, **stock: float) -> jd.Case:
    """A constant rate, and by default a lognormal stock that cannot default."""
    plain = {"s0": s0, "a1": 0, "a2": a, "b1": 0, "b2": 0, "c": 0, "beta": 0, "rho": 0}
    rate = {"r0": r, "theta": r, "kappa": 0.1, "delta": 0}
    return jd.Case.parse({"stock": plain | stock, "rate": rate})


def call(T: float, K: float, **more: Any) -> dict[str, Any]:
    return {"claim": jd.Claim(T, lambda S, r: ufl.max_value(S - K, 0), **more)}


def american_put(T: float, K: float) -> dict[str, Any]:
    return {"claim": jd.Claim(T, lambda S, r: ufl.max_value(K - S, 0), early=lambda t, S, r: K - S)}


def jumps(intensity: float, size: Any) -> dict[str, list[Callable[..., jd.Term]]]:
    return {"terms": [lambda t, S, r: jd.Term(jumps=jd.Jumps(intensity, log_stock=size))]}


def jdcev_put(K: float) -> dict[str, Any]:
    def at_default(t: Any, S: Any, r: Any) -> Any:
        return K * ufl.exp(-0.05 * (1 - t))

    return {"claim": jd.Claim(1, lambda S, r: ufl.max_value(K - S, 0), at_default)}


def kou(y: np.ndarray) -> np.ndarray:
    up, down = 0.3445 * 3.0465 * np.exp(-3.0465 * y), 0.6555 * 3.0775 * np.exp(3.0775 * y)
    return np.where(y > 0, up, down)


def funding(t: Any, S: Any, r: Any, V: Any) -> jd.Term:
    return jd.Term(source=0.05 * ufl.max_value(S * ufl.diff(V, S) - V, 0))


def call_spread(S: Any, r: Any) -> Any:
    return ufl.max_value(S - 95, 0) - 2 * ufl.max_value(S - 105, 0)


_JDCEV = market(0.05, 10, 50, beta=-1, b2=0.02, c=1)
_CEV = market(0.05, 2, beta=-0.5, dividend_yield=0.1)
_STEEP = market(0.1, 25, beta=-1)
_CRASHES = jumps(0.1, scipy.stats.norm(-0.9, 0.45))

KNOWN = {
    **{
        f"JDCEV put at {K}": Known(_JDCEV, jdcev_put(K), value)
        for K, value in ((5, 0.268192), (30, 1.624135), (50, 4.311798), (60, 9.106090))
    },
    **{
        f"CEV call at {K}": Known(_CEV, call(1.2, K), value)
        for K, value in ((80, 16.029054), (100, 5.533566), (120, 1.276628))
    },
    "American put": Known(market(0.03, 0.15), american_put(1, 100), 4.820644),
    "up-and-out call": Known(market(0.03, 0.15), call(1, 100, barriers=(None, 125)), 3.2940865),
    **{
        f"low-volatility call from {S}": Known(market(0.1, 0.01, S), call(0.25, 100), value, 1e-8)
        for S, value in ((97, 0.03391318), (98, 0.51297819), (99, 1.46920334))
    },
    "CEV down-and-out call": Known(_STEEP, call(0.5, 95, barriers=(90, None)), 10.572843),
    "CEV double-barrier call": Known(_STEEP, call(0.5, 95, barriers=(90, 120)), 2.079972),
    "Merton call, a year": Known(
        market(0.03, 0.15), call(1, 100) | jumps(0.4, scipy.stats.norm(-0.5, 0.4)), 14.3362509
    ),
    "Merton call, a quarter": Known(market(0.05, 0.15), call(0.25, 100) | _CRASHES, 4.3912457),
    "Merton American put": Known(
        market(0.05, 0.15), american_put(0.25, 100) | _CRASHES, 3.2412, 1e-4
    ),
    "Kou call": Known(market(0.05, 0.15), call(0.25, 100) | jumps(0.1, kou), 3.9734788),
    "funding of a call spread": Known(
        market(0.01, 0.2), {"claim": jd.Claim(0.25, call_spread), "terms": [funding]}, 2.958454
    ),
}

if __name__ == "__main__":
    print(f"{'':30}{'price':>12}{'error':>10}{'estimate':>10}{'seconds':>9}")
    for name, known in KNOWN.items():
        result = jd.price(known.case, **known.arguments)
        figures = f"{result.price - known.value:10.1e}{result.error_estimate:10.1e}"
        print(f"{name:30}{result.price:12.7f}{figures}{result.seconds:9.2f}", flush=True)
