"""Saying when a method with no error estimate has not given the model's price.

What spoils the paper's scheme (a large κT, a stock near zero, little diffusion, few coupon dates)
is too varied for a rule of thumb. So its price is compared with the adaptive method's, which costs
a small fraction as much.
"""

import math
import warnings
from typing import Any

import numpy as np

from jdcev_fem import adaptive
from jdcev_fem._support.errors import AccuracyWarning, ComputationError, JdcevError
from jdcev_fem._support.ranks import Comm
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.claim_scale import claim_scale
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.results.price import Legs, Result
from jdcev_fem.solvers.interface import Solver

_TOLERATED = 2e-4
"""The error that gets no warning, as a share of the contract's size. It is twice the error of the
trapezoidal rule on the paper's bonds."""

_CHECK_SHARE = 1 / 4
"""The tolerance of the adaptive price, as a share of the error that is tolerated."""

_LEAST_CLAIM_SIZE = 1e-3
"""In money. It keeps the tolerance within reach for a claim that is worth next to nothing."""


def cross_check(solver: Solver, settings: Any, result: Result, comm: Comm) -> None:
    """Compare the solver's `result` with the adaptive method's price. Warn if they differ by more
    than is tolerated, and raise a `ComputationError` if the gap is as large as the contract."""
    case, claim, method = solver.case, solver.extension.claim, f"the {solver.method} method"
    size = _claim_size(case, claim, result) if claim else case.bond.face
    tolerated = _TOLERATED * size
    # A claim's tolerance is in money, and a bond's is per 100 of face.
    tol = _CHECK_SHARE * _TOLERATED * (size if claim else 100)
    try:
        true = adaptive.price(case, adaptive.AdaptiveSettings(tol=tol), solver.extension, comm)
    except JdcevError as error:
        _warn(f"{method}'s price could not be checked, and may be wrong: {error}")
        return
    gap, quadrature = result.price - true.price, 0.0
    if result.u2 is not None and result.legs and result.legs.recovery and true.legs:
        quadrature = _integral(case, result.legs) - _integral(case, true.legs)
    scheme = gap - quadrature
    if max(abs(gap), abs(scheme)) <= tolerated and math.isfinite(gap):
        return
    cause = solver.likely_cause(settings, result)
    if not abs(scheme) < max(size, abs(true.price)):
        raise ComputationError(
            f"{method} broke down on this case: {cause}; use the adaptive method"
        )
    causes = []
    if abs(scheme) > tolerated / 2:
        causes.append(f"{scheme:+.2g} from the mesh and domain ({cause})")
    if abs(quadrature) > tolerated / 2:
        points = np.size(result.maturities) + 1  # type: ignore[arg-type]
        causes.append(f"{quadrature:+.2g} from the integral of u2 (a trapezoid on {points} points)")
    decimals = max(0, math.ceil(-math.log10(tolerated)))
    settlement = 0.0 if claim else schedule_of(case.bond).settlement
    quoted = true.price / float(case.rate.discount(settlement))
    _warn(
        f"{method}'s price is off by {gap:+.2g}, with {' and '.join(causes)}; the adaptive "
        f"method gives {quoted:.{decimals}f}"
    )


def _claim_size(case: Case, claim: Any, result: Result) -> float:
    """The claim's largest value in the domain, or S₀ if that is less."""
    largest = (
        float(abs(result.surface.values).max()) if result.surface else claim_scale(case, claim)
    )
    return max(min(largest, case.stock.s0 if case.stock else largest), _LEAST_CLAIM_SIZE)


def _integral(case: Case, legs: Legs) -> float:
    """The part of a bond's price that depends on the time integral of u2, and so on the trapezoidal
    rule: η·FV·(1 − ∫u2), for the recovery η and the face value FV."""
    return legs.recovery + case.bond.recovery * legs.principal


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
