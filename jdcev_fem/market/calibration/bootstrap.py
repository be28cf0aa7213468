"""The piecewise-constant b(t) that reprices every CDS quote.

b also drives the stock's drift, so no quote has a formula. Each round bootstraps the closed-form
surrogate, shifted by its difference from the last finite-element spreads, until those spreads are
the quotes.
"""

from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.market.calibration.cds_spreads import CdsSpreads, SurrogateBootstrap
from jdcev_fem.model.stock import Stock
from jdcev_fem.pricing.analytics import BASIS_POINT

TARGET = 0.02 * BASIS_POINT
"""The residual that the fit aims for. With the solve's own error it stays within 0.1 bp."""

MAX_ROUNDS = 30
"""Each round costs a solve. A fit that needs more is not converging, and fails."""

_MOST_PASSES = 40
"""One round makes at most this many passes of the surrogate's bootstrap. The next round carries on
from where they end."""

_SETTLED = TARGET / 20
"""The passes stop once none of the steps of b moves by more than this intensity. No spread then
moves by more either."""

_HIGHEST_INTENSITY = 1e4
"""An intensity, a year, at which default takes an hour: no larger one changes a spread."""


def fit_steps(case: Case, spreads: CdsSpreads) -> Stock:
    """Return the case's stock with the piecewise-constant b(t) that reprices every CDS quote."""
    assert case.stock is not None
    times = tuple(spreads.maturities.tolist())
    no_line = {"b1": 0.0, "b2": 0.0, "b_flat_after": None}
    base = case.stock.model_copy(update=no_line | {"b_times": times})
    check_horizon(case.model_copy(update={"stock": base}), spreads.horizon)

    def stock(steps: Array) -> Stock:
        return base.model_copy(update={"b_values": tuple(steps.tolist())})

    with track("Fitting CDS spreads exactly", None) as advance:
        steps, stuck = _bootstrap(spreads, stock, np.zeros(len(times)), spreads.targets)
        model, has_estimate = spreads.solve(stock(steps)), True
        for _ in range(MAX_ROUNDS):
            advance(1)
            # A step of zero cannot be lowered, so it may use up what is left of the 0.1 bp.
            allowed = np.where(steps > 0, TARGET, 3 * TARGET)
            missed = np.flatnonzero(np.abs(model - spreads.targets) > allowed)
            if len(missed):
                was_stuck = stuck
                corrected = spreads.targets - model + spreads.surrogate(stock(steps))
                better, stuck = _bootstrap(spreads, stock, steps, corrected)
                if missed[0] not in stuck & was_stuck:
                    steps, has_estimate = better, False
                    model = spreads.solve_on_last_grid(stock(steps))
                    continue
            if not has_estimate:
                model, has_estimate = spreads.solve(stock(steps)), True
            elif len(missed):
                raise InputError(_out_of_reach(spreads, model, int(missed[0])))
            else:
                return stock(steps)
    worst = int(np.argmax(np.abs(model - spreads.targets)))
    raise ComputationError(
        f"{spreads.quotes.places[worst]}: after {MAX_ROUNDS} rounds the fit still misses "
        f"this quote by {abs(model - spreads.targets)[worst] / BASIS_POINT:.2g} bp"
    )


def _bootstrap(
    spreads: CdsSpreads, stock: Callable[[Array], Stock], steps: Array, targets: Array
) -> tuple[Array, set[int]]:
    """Return the piecewise-constant values of b at which the closed-form surrogate gives the
    spreads `targets`, and the indices of the quotes that no value can match.

    `steps` is the first guess, and `stock` builds a stock from such values. Each pass freezes the
    rest of the default intensity, which depends only weakly on b, so its cost is linear in the
    number of quotes.
    """
    for _ in range(_MOST_PASSES):
        before, (steps, stuck) = steps, _one_pass(spreads.bootstrap_of(stock(steps)), targets)
        if np.allclose(steps, before, rtol=0, atol=_SETTLED):
            break
    return steps, stuck


def _one_pass(surrogate: SurrogateBootstrap, targets: Array) -> tuple[Array, set[int]]:
    from scipy.optimize import brentq

    steps, stuck, level = np.zeros(len(targets)), set(), 0.0
    for index, target in enumerate(targets):

        def miss(step: float, target: float = target) -> float:
            return surrogate.spread(step) - target

        # Once default is almost sure, later quotes do not determine b, so it keeps its last value.
        if index and abs(miss(level)) < TARGET / 4 and abs(miss(1.1 * level + 1e-3)) < TARGET:
            pass
        elif miss(0.0) >= 0:
            level = 0.0
            stuck.add(index)
        else:
            high = 2 * (level + target) + 1e-4
            while (short := miss(high) < 0) and high < _HIGHEST_INTENSITY:
                high *= 4
            if short:
                stuck.add(index)
            else:
                level = brentq(miss, 0.0, high, xtol=1e-10)
        steps[index] = level
        surrogate.accept(level)
    return steps, stuck


def _out_of_reach(spreads: CdsSpreads, model: Array, index: int) -> str:
    since = spreads.maturities[index - 1] if index else 0.0
    quote = (
        f"{spreads.quotes.places[index]}: the {spreads.maturities[index]:.4g}-year quote of "
        f"{spreads.targets[index] / BASIS_POINT:.6g} bp"
    )
    if model[index] > spreads.targets[index]:
        return (
            f"{quote} would need a negative b: with b = 0 after {since:.4g} years the spread is "
            f"still {model[index] / BASIS_POINT:.2f} bp; "
            "check the quote, or lower stock.c or stock.a2"
        )
    return (
        f"{quote} is too far above those before it: even certain default just after "
        f"{since:.4g} years gives less; check the quote, or lower the recovery"
    )
