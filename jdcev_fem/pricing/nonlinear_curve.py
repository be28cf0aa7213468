"""u1 under terms that depend on the solution, by a backward solve for each maturity."""

from dataclasses import replace

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.adaptive.settings import AdaptiveSettings
from jdcev_fem.adaptive.valuation import value_claim
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.model.extension import Extension


def zero_coupon_values(
    case: Case, extension: Extension, times: Array, tol: float
) -> tuple[Array, float]:
    """The zero-coupon values of a nonlinear equation at `times`, and their largest error. Each is
    the value of a claim that pays 1 on survival, less that of a claim that pays nothing.

    For a linear equation that is u1. Each value, and the spread that it implies, is within `tol`.
    """
    model = replace(extension.model, recovery=None)

    def value(maturity: float, amount: float, allowed: float) -> tuple[float, float]:
        claimed = Extension.of(extension.terms, model, Claim(maturity, lambda S, r: amount))
        result = value_claim(case, AdaptiveSettings.model_construct(tol=allowed), claimed)
        return result.price, result.error_estimate or 0.0

    values, errors = np.zeros((2, len(times)))
    with track("Pricing each maturity", len(times)) as advance:
        for k, t in enumerate(times.tolist()):
            # An error e in a value u moves its spread by e / (u·t). The first pass guesses u.
            allowed = tol * min(1.0, t / 2)
            try:
                for _ in range(2):
                    sources, first = value(t, 0.0, allowed / 2)
                    total, second = value(t, 1.0, allowed - first)
                    values[k], errors[k] = total - sources, first + second
                    allowed = tol * min(1.0, abs(values[k]) * t)
                    if errors[k] <= allowed:
                        break
            except ToleranceError as error:
                raise ToleranceError(f"at the maturity {t:g}, {error}") from None
            advance(1)
    return values, float(errors.max())
