"""The rectangle of states over which a study measures the errors of the field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.solution import Region, Solution, describe_region

_LEAST_LOG_STOCK_REACH = 0.02
"""The region reaches at least this far from the spot in log S, so that it has a width even with no
volatility."""

_MOST_LOG_STOCK_REACH = 0.7
"""It reaches at most this far, which is a factor of 2, to stay clear of the boundary layers."""


_TIME_SAMPLES = 32
"""The variances are averaged over this many times. They only size the region, so they need not be
exact."""


def checked_region(region: Any) -> Region | None:
    """Validate the user's `region`, ((S1, S2), (r1, r2)) or `None`, and return it as floats."""
    if region is None:
        return None
    try:
        (S1, S2), (r1, r2) = ends = np.asarray(region, dtype=float).tolist()
    except (TypeError, ValueError):
        S1 = S2 = r1 = r2 = ends = np.nan
    if not (np.isfinite(ends).all() and 0 <= S1 <= S2 and r1 <= r2):
        raise InputError(
            f"region = {short_repr(region)}: it must be ((S1, S2), (r1, r2)), with 0 ≤ S1 ≤ S2 "
            "and r1 ≤ r2"
        )
    return (S1, S2), (r1, r2)


def likely_region(case: Case, extension: Extension, horizon: float) -> Region:
    """The spot, and one standard deviation of log S and of r at `horizon` to either side.

    The variances are those of the equation's own diffusion at the spot, so they follow a user's
    terms.
    """
    import ufl

    from jdcev_fem.model.equation import Equation, Parameters
    from jdcev_fem.model.symbolic.expressions import new_symbol
    from jdcev_fem.model.symbolic.numeric import Numeric
    from jdcev_fem.model.total import total

    extension = extension.frozen()
    t, S, r = new_symbol(), new_symbol(), new_symbol()
    symbols = Parameters.symbols(new_symbol)
    diffusion = total(Equation(symbols, extension).terms, t, ufl.variable(S), ufl.variable(r))
    times = horizon * (np.arange(_TIME_SAMPLES) + 0.5) / _TIME_SAMPLES
    s0, r0 = spot_of(case)
    values = symbols.bind(Parameters.at(case.stock, case.rate, times)) | {t: times, S: s0, r: r0}
    along_S, along_r = Numeric([diffusion.diffusion[0][0], diffusion.diffusion[1][1]])(values)
    reversion = np.exp(-2 * case.rate.kappa * (horizon - times))
    variances = 2 * horizon * np.array([np.mean(along_S) / s0**2, np.mean(along_r * reversion)])
    in_log_S, in_r = np.sqrt(np.nan_to_num(variances).clip(0)).tolist()
    reach = np.clip(in_log_S, _LEAST_LOG_STOCK_REACH, _MOST_LOG_STOCK_REACH)
    ratio = float(np.exp(reach)) if case.stock else 1.0
    return (s0 / ratio, s0 * ratio), (r0 - in_r, r0 + in_r)


def trimmed(region: Region, solutions: Sequence[Solution]) -> Region:
    """Return the part of `region` that lies in every solution's domain and, if possible, in the
    last solution's trusted region, which is clear of boundary effects."""
    boxes = np.array([region, *(solution.domain[:2] for solution in solutions)])
    low, high = boxes[..., 0].max(axis=0), boxes[..., 1].min(axis=0)
    trusted = np.clip(solutions[-1].trusted[:2], low[:, None], high[:, None])
    # On a coarse mesh nothing may be trusted, and errors are still wanted.
    (S1, S2), (r1, r2) = (
        inner if inner[0] < inner[1] else outer
        for inner, outer in zip(
            trusted.tolist(), np.column_stack([low, high]).tolist(), strict=True
        )
    )
    return (S1, S2), (r1, r2)


def holds(outer: Region, inner: Region) -> bool:
    """Whether the region `outer` contains `inner`, up to rounding."""
    slack = 1e-12 * np.abs(inner)
    return bool(np.all((np.subtract(inner, outer[: len(inner)]) * [1, -1]) >= -slack))


def require_inside(region: Region, solution: Solution) -> None:
    """Refuse a user's region that leaves a run's domain."""
    if not holds(solution.domain, region):
        raise InputError(
            f"region = {short_repr(region)}: it must lie in the runs' domain, which has "
            f"{describe_region(solution.domain[:2])}; narrow it, or widen the domain"
        )
