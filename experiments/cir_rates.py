"""Replaced rate dynamics: Cox–Ingersoll–Ross, dr = κ(θ − r) dt + ν√r dW, against its closed form.

The drift is Vasicek's, so only the volatility is replaced. The floor ends the domain at r = 0.
"""

import math
from typing import Any

import ufl

import jdcev_fem as jd

KAPPA, THETA, NU, R0 = 0.15, 0.05, 0.08, 0.04
METHODS = {"adaptive": {"tol": 1e-6}, "paper": {"mesh": 32, "steps_per_year": 90}}


def volatility(t: Any, r: Any) -> Any:
    """ν√r."""
    return NU * ufl.sqrt(r)


CIR = jd.Model(rate_volatility=volatility, rate_floor=0)

# With no stock the bond is default-free. The replaced volatility leaves delta unused.
CASE = jd.Case.parse(
    {
        "bond": {"face": 100, "maturity": 5, "coupon_rate": 0.05, "frequency": 1},
        "rate": {"r0": R0, "kappa": KAPPA, "theta": THETA, "delta": 0},
    }
)


def discount(t: float) -> float:
    """The closed form of E[exp(−∫₀ᵗ r)]."""
    h = math.sqrt(KAPPA**2 + 2 * NU**2)
    denominator = 2 * h + (KAPPA + h) * math.expm1(h * t)
    A = (2 * h * math.exp((KAPPA + h) * t / 2) / denominator) ** (2 * KAPPA * THETA / NU**2)
    return A * math.exp(-2 * math.expm1(h * t) / denominator * R0)


if __name__ == "__main__":
    exact = 5 * sum(discount(t) for t in range(1, 6)) + 100 * discount(5)
    for method, settings in METHODS.items():
        price = jd.price(CASE, method, model=CIR, **settings).price
        print(f"{method:8}  price {price:.5f}, which is {price - exact:+.1e} from the closed form")
