"""An added drift: the stock pays a dividend yield q, so it grows at r + λ − q.

The stock drifts lower, its volatility and the intensity rise, and the bond is worth less.
"""

from typing import Any

import jdcev_fem as jd

DIVIDEND_YIELD = 0.03
METHODS = {"adaptive": {"tol": 1e-6}, "paper": {"mesh": 32, "steps_per_year": 12}}


def dividend(t: Any, S: Any, r: Any) -> jd.Term:
    """−qS ∂S."""
    return jd.Term(drift=[-DIVIDEND_YIELD * S, 0])


if __name__ == "__main__":
    case = jd.load_case("jpm")
    print(f"Without the change the price is {jd.price(case, tol=1e-6).price:.5f}.")
    for method, settings in METHODS.items():
        price = jd.price(case, method, terms=[dividend], **settings).price
        print(f"{method:8}  price {price:.5f}")
    print("The paper method's price has the error of its trapezoid, about 0.01.")
