"""Every maturity at once, from one sweep of the adjoint equation forward from the spot.

The integral of the discounted density of `forward_sweep` is u1(t). Its moments against the loads
are the rates of default, recovery, sources and discounting. Those are polynomials within each time
step, so any maturity can be read off.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.forward_sweep import (
    relative_dividends,
    step_times,
    sweep_forward,
)
from jdcev_fem.adaptive.grading import split
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.plan import RadauPlan
from jdcev_fem.adaptive.refine import ROUNDING, refine
from jdcev_fem.adaptive.resolved_density import RelativeDividends, ResolvedDensity
from jdcev_fem.adaptive.settings import AdaptiveSettings, Resolution, check
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.contracts.cds import Swaps
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.model.extension import Extension
from jdcev_fem.solvers.coefficients import Discounting, ModelCoefficients
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_AFTER_DIVIDEND = 4.0 ** np.arange(-2, 4) / 365
"""Steps end this long after each cash dividend, from 90 minutes to two months. The dividend leaves
some of the stock near 0, and that defaults at a rate which starts infinite, like a power of time.
The first of these steps is too short for any date to fall in, and its error is not measured."""


@dataclass(frozen=True)
class _Piecewise:
    """A piecewise polynomial in time: Σₖ coefficients[i, k]·sᵏ in step i of `grid`, where s runs
    from 0 to 1."""

    grid: Array
    coefficients: Array

    def __call__(self, t: Times) -> Times:
        # A payment on a dividend's date comes before it.
        step = np.clip(np.searchsorted(self.grid, t - SAME_TIME) - 1, 0, len(self.grid) - 2)
        s = (t - self.grid[step]) / np.diff(self.grid)[step]
        value = 0.0
        for coefficient in self.coefficients.T[::-1]:
            value = value * s + coefficient[step]
        return value

    def integral(self, starts: Array | None = None) -> "_Piecewise":
        """The antiderivative that is zero at time 0, or that has the given values where the steps
        start."""
        powers = np.arange(1, self.coefficients.shape[1] + 1)
        terms = np.diff(self.grid)[:, None] * self.coefficients / powers
        if starts is None:
            starts = np.append(0, np.cumsum(terms.sum(axis=1))[:-1])
        return _Piecewise(self.grid, np.column_stack([starts, terms]))


class TermStructure:
    """Values per unit of face, as functions of the maturity. They take arrays.

    `u1` is the value of 1 paid at t on survival, and `u2` that of r_t (plus any added reaction).
    `default_leg` is the value of 1 paid at a default before t, and `sources` that of the user's
    sources up to t. `error` bounds the errors that were controlled.
    """

    def __init__(
        self, curves: Callable[[str, Times], Times], grid: RadauGrid, error: float = 0
    ) -> None:
        self.read, self.grid, self.error = curves, grid, error

    def u1(self, t: Times) -> Times:
        """The value of 1 paid at t on survival: E[exp(−∫₀ᵗ(r + λ))], over the paths on which the
        stock has not reached zero."""
        return self.read("u1", t)

    def u2(self, t: Times) -> Times:
        """The value of the short rate r_t paid at t on survival: E[exp(−∫₀ᵗ(r + λ))·r_t]."""
        return self.read("u2", t)

    def default_leg(self, t: Times) -> Times:
        """The value of 1 paid at a default before time t, which is 1 − u1(t) − ∫₀ᵗ u2."""
        return self.read("default_leg", t)

    def recovery_leg(self, t: Times) -> Times:
        """Today's value of the recovery paid at a default before time t. The recovery is that of
        the case's bond, or else `Model.recovery`."""
        return self.read("recovery_leg", t)

    def sources(self, t: Times) -> Times:
        """Today's value of what the user's source terms pay up to time t."""
        return self.read("sources", t)

    def cds_spread(self, maturities: Times) -> Array:
        """Par spreads, as decimals, of swaps that pay quarterly in arrears, counting back from
        their maturity, and pay the accrued premium at default. They pay 1 less the recovery."""
        protection, annuity = Swaps.quarterly(maturities).legs(self)
        return (protection - self.recovery_leg(maturities)) / annuity


Distance = Callable[[TermStructure, TermStructure], float]


def term_structure(
    case: Case,
    horizon: float,
    tol: float,
    extension: Extension | None = None,
    *,
    like: TermStructure | None = None,
    discounting: Discounting = "all",
    distance: Distance | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> TermStructure:
    """Compute the `TermStructure` up to `horizon` by solving forward in time on this rank.

    The error in u1, the legs and the sources is within `tol` at every time. A `distance` between
    two term structures, which may be a relative one, replaces that measure of the error.

    With `like`, solve once on its grid, with no estimate: the result is smooth in the parameters.
    The survival probability and the default-free curve leave out any terms in V, which adjust a
    value and not the law of the state.
    """
    extension = extension or Extension()
    if extension.is_nonlinear and discounting == "all":
        raise InputError(
            f"{extension.nonlinear_names} depends on V, so values do not add up to a term structure"
        )
    check_horizon(case, horizon)
    check(case, extension, AdaptiveSettings())
    coefficients = ModelCoefficients(case, extension, discounting)
    discretiser = Discretiser(coefficients, petsc_options or {})
    dividends = relative_dividends(case, horizon) if discounting != "rate" else []
    if like is not None:
        return _curves(discretiser, like.grid, dividends)

    plan = RadauPlan(
        DomainEstimate(coefficients, horizon, relative=bool(distance)),
        tol,
        Resolution(),
        dates=[t + delay for t, _ in dividends for delay in (0, *_AFTER_DIVIDEND)],
        density=ResolvedDensity(dividends[0][0], dividends) if dividends else None,
        dense=True,
    )
    distance = distance or partial(_largest_difference, dividends)
    refined = refine(plan, lambda grid: _curves(discretiser, grid, dividends), distance, tol)
    result = TermStructure(
        lambda name, t: refined.combine(lambda solution: solution.read(name, t)),
        refined.grid,
        refined.estimate + ROUNDING * max(1, abs(refined.base.u1(horizon))),
    )
    if not result.error <= tol:
        raise ToleranceError(
            f"the error estimate of the term structure is {result.error:.2g} per unit of face, "
            f"above the {tol:.2g} that is needed, and it cannot be refined further",
            result,
        )
    return result


def _largest_difference(dividends: RelativeDividends, a: TermStructure, b: TermStructure) -> float:
    # Several times in each step, since the curves are read between the steps' ends too.
    t = split(step_times(a.grid), 7)
    for paid, _ in dividends:
        t = t[(t <= paid) | (t >= paid + _AFTER_DIVIDEND[0])]
    names = ("u1", "default_leg", "recovery_leg", "sources")
    return float(np.max([np.abs(a.read(name, t) - b.read(name, t)) for name in names]))


def _curves(
    discretiser: Discretiser, grid: RadauGrid, dividends: RelativeDividends
) -> TermStructure:
    times = step_times(grid)
    rates, moments, after, at_dividends = map(
        np.array, zip(*sweep_forward(discretiser, grid, dividends), strict=True)
    )
    default, recovered, sources, discounting = np.swapaxes(rates, 0, 1)
    alive = np.append(1.0, after.sum(axis=1)[:-1])
    default_leg = _Piecewise(times, default).integral()
    # A dividend that takes the whole of the stock is a default.
    default_leg.coefficients[1:, 0] += np.cumsum((moments - after).sum(axis=1))[:-1]
    recovery_leg = _Piecewise(times, recovered).integral()
    recovery_leg.coefficients[1:, 0] += np.cumsum(at_dividends)[:-1]
    curves = {
        "u1": _Piecewise(times, -default - discounting).integral(alive),
        "u2": _Piecewise(times, discounting),
        "default_leg": default_leg,
        "recovery_leg": recovery_leg,
        "default_area": default_leg.integral(),
        "sources": _Piecewise(times, sources).integral(),
    }
    return TermStructure(lambda name, t: curves[name](t), grid)
