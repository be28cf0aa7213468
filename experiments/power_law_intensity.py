"""A replaced intensity: λ = λ₀·S⁻ᵖ in place of b(t) + c·σ².

The one function enters the stock's drift, the discounting and the recovery.
"""

from typing import Any

import jdcev_fem as jd

LEVEL, POWER = 0.01, 1.2
METHODS = {"adaptive": {"tol": 1e-6}, "paper": {"mesh": 32, "steps_per_year": 12}}


def intensity(t: Any, S: Any, r: Any) -> Any:
    """1% a year at S = 1."""
    return LEVEL * S**-POWER


POWER_LAW = jd.Model(intensity=intensity)


if __name__ == "__main__":
    case = jd.load_case("jpm")
    print(f"Without the change the price is {jd.price(case, tol=1e-6).price:.5f}.")
    for method, settings in METHODS.items():
        price = jd.price(case, method, model=POWER_LAW, **settings).price
        print(f"{method:8}  price {price:.5f}")
    print("The paper method's price has the error of its trapezoid, about 0.01.")
