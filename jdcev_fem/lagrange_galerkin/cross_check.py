"""Saying when the paper's method has not given the model's price.

The scheme has no error estimate of its own, and what spoils it (large κT, a stock near zero,
little diffusion, few coupon dates) is too varied for a rule of thumb. So every price is compared
with the adaptive method's, which costs a small fraction as much.
"""

import warnings

from jdcev_fem import adaptive
from jdcev_fem._support.errors import AccuracyWarning, ComputationError, JdcevError
from jdcev_fem._support.ranks import Comm
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.term import Extension
from jdcev_fem.results.price import Legs, Result

_TOLERATED = 0.02
"""Per 100 of face: twice the error of the trapezoid on the paper's own bonds."""


def check(case: Case, extension: Extension, result: Result, comm: Comm) -> None:
    """Warn if the price is off by more than `_TOLERATED`, and fail if it is meaningless."""
    try:
        true = adaptive.price(case, adaptive.Settings(tol=_TOLERATED / 4), extension, comm)
    except JdcevError as error:
        _warn(f"the paper method's price could not be checked, and may be wrong: {error}")
        return
    assert result.legs and true.legs and result.maturities is not None
    gap, tolerated = result.price - true.price, _TOLERATED * case.bond.face / 100
    quadrature = _integral(case, result.legs) - _integral(case, true.legs)
    scheme = gap - quadrature
    if not abs(scheme) < max(case.bond.face, abs(true.price)):
        raise ComputationError(
            f"the paper method broke down on this case: {_likely_cause(case, result)}; use the "
            "adaptive method"
        )
    if max(abs(gap), abs(scheme)) <= tolerated:
        return
    causes = []
    if abs(scheme) > tolerated / 2:
        causes.append(f"{scheme:+.2g} from the mesh and domain ({_likely_cause(case, result)})")
    if abs(quadrature) > tolerated / 2:
        points = len(result.maturities) + 1
        causes.append(f"{quadrature:+.2g} from the integral of u2 (a trapezoid on {points} points)")
    _warn(
        f"the paper method's price is off by {gap:+.2g}, with {' and '.join(causes)}; the adaptive "
        f"method gives {true.price:.2f}"
    )


def _integral(case: Case, legs: Legs) -> float:
    """η·FV·(1 − ∫u2), which is the only part of the price that the trapezoid touches."""
    return legs.recovery + case.bond.recovery * legs.principal


def _likely_cause(case: Case, result: Result) -> str:
    used = result.settings
    stretch = case.rate.kappa * result.maturities[-1]  # type: ignore[index]
    if stretch > 1.5:
        return f"with κT = {stretch:.3g}, y = r·exp(κt) stretches the mesh thin"
    if case.stock and case.stock.beta < 0 and used["s_min"] == 0:
        return "the stock can come close to zero, where it needs a finer mesh and shorter steps"
    return f"mesh {used['mesh']}, {used['steps_per_year']} steps a year"


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
