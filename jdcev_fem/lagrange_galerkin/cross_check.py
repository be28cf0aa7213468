"""Saying when the paper's method has not given the model's price.

The scheme has no error estimate of its own, and what spoils it (large κT, a stock near zero,
little diffusion, few coupon dates) is too varied for a rule of thumb. So every price is compared
with the adaptive method's, which costs a small fraction as much.
"""

import math
import warnings

import numpy as np

from jdcev_fem import adaptive
from jdcev_fem._support.errors import AccuracyWarning, ComputationError, JdcevError
from jdcev_fem._support.ranks import Comm
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.lagrange_galerkin.boundary import INWARD, is_convective
from jdcev_fem.lagrange_galerkin.coordinates import SIDES
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.results.price import Legs, Result

_TOLERATED = 2e-4
"""The error that gets no warning, as a share of a bond's face: twice that of the trapezoid on the
paper's bonds. For a claim it is a share of its largest value in the domain, or of S₀ if less."""

_STRETCHED = 1.5
"""The κT above which the growth of y's domain is the likeliest cause of an error."""


def check(problem: Problem, result: Result, comm: Comm) -> None:
    """Warn if the price is off by more than `_TOLERATED`, and fail if it is meaningless."""
    assert result.surface
    case, extension = problem.case, problem._extension
    if extension.claim:
        largest = float(abs(result.surface.values).max())
        size = max(min(largest, case.stock.s0 if case.stock else largest), 1e-3)
    else:
        size = case.bond.face
    tolerated, unit = _TOLERATED * size, size if extension.claim else 100
    try:
        settings = adaptive.AdaptiveSettings(tol=min(_TOLERATED * unit / 4, 10))
        true = adaptive.price(case, settings, extension, comm)
    except JdcevError as error:
        _warn(f"the paper method's price could not be checked, and may be wrong: {error}")
        return
    gap, quadrature = result.price - true.price, 0.0
    if result.u2 is not None and result.legs and true.legs and problem._recovery:
        quadrature = _integral(case, result.legs) - _integral(case, true.legs)
    scheme, cause = gap - quadrature, _likely_cause(problem, result)
    if not abs(scheme) < max(size, abs(true.price)):
        raise ComputationError(
            f"the paper method broke down on this case: {cause}; use the adaptive method"
        )
    if max(abs(gap), abs(scheme)) <= tolerated:
        return
    causes = []
    if abs(scheme) > tolerated / 2:
        causes.append(f"{scheme:+.2g} from the mesh and domain ({cause})")
    if abs(quadrature) > tolerated / 2:
        points = np.size(result.maturities) + 1  # type: ignore[arg-type]
        causes.append(f"{quadrature:+.2g} from the integral of u2 (a trapezoid on {points} points)")
    decimals = max(0, math.ceil(-math.log10(tolerated)))
    settlement = 0.0 if extension.claim else schedule_of(case.bond).settlement
    quoted = true.price / float(case.rate.discount(settlement))
    _warn(
        f"the paper method's price is off by {gap:+.2g}, with {' and '.join(causes)}; the adaptive "
        f"method gives {quoted:.{decimals}f}"
    )


def _integral(case: Case, legs: Legs) -> float:
    """η·FV·(1 − ∫u2), which is the only part of the price that the trapezoid touches."""
    return legs.recovery + case.bond.recovery * legs.principal


def _likely_cause(problem: Problem, result: Result) -> str:
    case, used = problem.case, result.settings
    lacks_diffusion = any(is_convective(problem, side, INWARD) for side in SIDES)
    stretch = case.rate.kappa * problem.dates[-1]
    if used["degree"] > 2 and lacks_diffusion:
        return f"degree {used['degree']} can be unstable where there is drift and no diffusion"
    if stretch > _STRETCHED:
        return f"with κT = {stretch:.3g}, y = r·exp(κt) stretches the mesh thin"
    if case.stock and case.stock.beta < 0 and used["s_min"] == 0:
        return "the stock can come close to zero, where it needs a finer mesh and shorter steps"
    return f"mesh {used['mesh']}, {used['steps_per_year']} steps a year"


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
