"""Cheap checks of a price that do not rely on the solver's own error estimate.

They turn nonsense into a `ComputationError`, and are far too loose to measure an error.
"""

import math
from collections.abc import Iterable

from jdcev_fem._support.errors import ComputationError
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Result

_FORWARD_ERROR = 0.01
"""The relative error that is allowed in the stock's forward. A grid that prices a contract to any
useful tolerance is far more accurate on the stock itself, whose value is linear in S."""

_HUGE = 1e100
"""Stands for infinity in the ranges of the states."""


def require_sign(case: Case, extension: Extension, result: Result) -> None:
    """Refuse a price that is negative beyond its error estimate, if nothing negative is ever paid.

    That is the maximum principle, which holds for every linear equation.
    """
    estimate = result.error_estimate
    if estimate is not None and result.price < -estimate and _is_never_negative(case, extension):
        raise ComputationError(
            f"the solver broke down: its price is {result.price:.6g} ± {estimate:.2g}, although "
            "nothing that the contract pays is negative; try another method or a smaller tol"
        )


def require_forward(expected: float, values: Iterable[float]) -> None:
    """Raise a `ComputationError` if a discretisation does not reproduce the stock's prepaid
    forward.

    `expected` is `DomainEstimate.prepaid_forward`. The `values` are the solver's prices for the
    payoff S on ever finer grids. They are read only until one is near enough.
    """
    value = math.nan
    for value in values:
        if abs(value - expected) <= _FORWARD_ERROR * expected:
            return
    raise ComputationError(
        f"the solver broke down: on its grid the stock itself is worth {value:.6g} and not "
        f"{expected:.6g}; try another method or a smaller tol"
    )


def _is_never_negative(case: Case, extension: Extension) -> bool:
    """Whether interval arithmetic proves that every payment and every source is at least 0."""
    if extension.is_nonlinear or extension.system:
        return False
    if not extension.claim:
        schedule = schedule_of(case.bond)
        if schedule.fixings or (schedule.cash_flows < 0).any():
            return False
    if not extension:
        return True
    from jdcev_fem.model.symbolic.intervals import IntervalBounds
    from jdcev_fem.model.symbolic.tracing import SYMBOLS

    t, S, r = (SYMBOLS[name] for name in ("t", "S", "r"))
    # The holder need not take a negative `early` amount, so that is left out.
    paying = ("payoff", "at_default", "at_barrier", "recovery")
    payments = [function.entries[0] for role, function in extension.functions if role in paying]
    payments += [term(t, S, r).source for term in extension.terms]
    box = dict.fromkeys(SYMBOLS.values(), (-_HUGE, _HUGE)) | {t: (0.0, _HUGE), S: (0.0, _HUGE)}
    return all(low >= 0 for low, _ in IntervalBounds(payments)(box))
