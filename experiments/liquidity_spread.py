"""An added reaction: a liquidity spread that widens as the stock falls.

It discounts every cash flow, but it is no default: it pays no recovery and adds no drift.
"""

from typing import Any

import jdcev_fem as jd

SPREAD = 0.002
METHODS = {"adaptive": {"tol": 1e-6}, "paper": {"mesh": 32, "steps_per_year": 12}}


def liquidity(t: Any, S: Any, r: Any) -> jd.Term:
    """20 basis points a year at S = 1."""
    return jd.Term(reaction=SPREAD * S**-0.5)


if __name__ == "__main__":
    case = jd.load_case("jpm")
    print(f"Without the change the price is {jd.price(case, tol=1e-6).price:.5f}.")
    for method, settings in METHODS.items():
        price = jd.price(case, method, terms=[liquidity], **settings).price
        print(f"{method:8}  price {price:.5f}")
    print("The paper method's price has the error of its trapezoid, about 0.01.")
