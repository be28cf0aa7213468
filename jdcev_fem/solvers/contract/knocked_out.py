"""The value of a claim whose stock is on or beyond a barrier today."""

from dataclasses import replace
from typing import Any

import ufl

from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.model.symbolic.expressions import derivative
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.tracing import SYMBOLS
from jdcev_fem.results.price import Result
from jdcev_fem.results.price_fields import SENSITIVITIES


def knocked_out(case: Case, claim: Any) -> Result:
    """The result for a claim whose barrier has already been reached: the rebate that it pays
    now, with the derivatives of that amount in S and r."""
    S, r = (ufl.variable(SYMBOLS[name]) for name in ("S", "r"))
    paid = claim.at_barrier(0.0, S, r) if claim.at_barrier else 0.0
    by_S, by_r = derivative(paid, S), derivative(paid, r)
    second = (derivative(by_S, S), derivative(by_S, r), derivative(by_r, r))
    spot = dict(zip((SYMBOLS["S"], SYMBOLS["r"]), map(float, spot_of(case)), strict=True))
    price, *slopes = map(float, Numeric([paid, by_S, by_r, *second])(spot))
    result = Result(price, "adaptive", 0.0, other_errors=dict.fromkeys(SENSITIVITIES, 0.0))
    return replace(result, **dict(zip(SENSITIVITIES, slopes, strict=True)))  # type: ignore[arg-type]
