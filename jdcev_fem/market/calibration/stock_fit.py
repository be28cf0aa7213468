"""Fitting the stock's parameters to CDS spreads by relative least squares.

The search runs on a closed form. Each round then corrects that form, in value and slope, with
finite-element solves, so that the search ends at a minimum for the true model.
"""

import math
from collections.abc import Callable, Collection

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.market.calibration.search import Search, Variable
from jdcev_fem.market.calibration.spreads import Spreads
from jdcev_fem.model.stock import Stock

VOLATILITIES = (0.01, 1.5)
"""The range of the fitted volatility at S0, which is the one that the solver is tested on."""

MAX_ROUNDS = 6

SOLVE_ERROR = 2e-4
"""The relative error allowed in a spread, where that is more than the least."""

_QUOTE_NOISE = 0.01
"""The relative precision of a quote, for judging what the quotes determine."""


class _Coordinates:
    """Variables in which the constraints are a box.

    A slope, a1 or b1, is moved through its function's value at the horizon, which must not be
    negative. a is moved as a volatility at the spot, so that β can change whatever S0 is.
    """

    def __init__(self, start: Stock, free: Collection[str], horizon: float, hazard: float) -> None:
        self._start, self._horizon = start, horizon
        # A falling a1 that is held bounds a2 itself, not the volatility.
        self._as_volatility = "stock.a1" in free or start.a1 >= 0
        unit = start.s0**start.beta
        spot, typical = (unit, 1.0) if self._as_volatility else (1.0, 1 / unit)
        least_a = 0.0 if "stock.a1" in free else max(0.0, -start.a1 * horizon)
        least_b = 0.0 if "stock.b1" in free else max(0.0, -start.b1 * horizon)
        low, high = (least_a + volatility * typical for volatility in VOLATILITIES)
        a = (low, high, 0.2 * typical)
        then = f"at {horizon:.4g} years"
        variables = [
            Variable("stock.a1", start.a(horizon) * spot, *a, f"the volatility at S0 {then}"),
            Variable("stock.a2", start.a2 * spot, *a, "today's volatility" * self._as_volatility),
            Variable("stock.b1", start.b(horizon), 0.0, math.inf, hazard, f"b {then}"),
            Variable("stock.b2", start.b2, least_b, math.inf, hazard),
            Variable("stock.c", start.c, 0.0, 20.0, 0.5),
            Variable("stock.beta", start.beta, min(-2.0, start.beta), 0.0, 0.5),
            Variable("stock.rho", start.rho, min(-0.99, start.rho), 0.99, 0.5),
        ]
        self.search = Search([v for v in variables if v.key in free], pull=1e-4)

    def stock(self, x: Array) -> Stock:
        keys = (v.key.removeprefix("stock.") for v in self.search.variables)
        start, values = self._start, dict(zip(keys, x.tolist(), strict=True))
        if self._as_volatility:
            for key in values.keys() & {"a1", "a2"}:
                values[key] /= start.s0 ** values.get("beta", start.beta)
        for slope, level in (("a1", "a2"), ("b1", "b2")):
            if slope in values:
                today = values.get(level, getattr(start, level))
                values[slope] = (values[slope] - today) / self._horizon
        return start.model_copy(update=values)


def fit_stock(case: Case, spreads: Spreads, free: Collection[str]) -> tuple[Stock, list[str]]:
    """The fitted stock, and notes on its parameters."""
    assert case.stock is not None
    horizon = max(spreads.horizon, case.bond.horizon)
    hazard = float(np.median(spreads.targets / spreads.losses))
    coordinates = _Coordinates(case.stock, free, horizon, hazard)
    search, stock = coordinates.search, coordinates.stock
    check_horizon(case.model_copy(update={"stock": stock(search.start)}), horizon)
    if not search.variables:
        return case.stock, []

    def guide(x: Array) -> Array:
        return spreads.guide(stock(x)) / spreads.targets - 1

    def solve(x: Array) -> Array:
        return spreads.solve(stock(x)) / spreads.targets - 1

    def defect(x: Array) -> Array:
        advance(1)
        return spreads.solve_alike(stock(x)) / spreads.targets - 1 - guide(x)

    guesses = _guesses(search, hazard)
    with track("Fitting CDS spreads: searching", len(guesses)) as advance:
        ends = []
        for guess in guesses:
            ends.append(search.minimise(guide, guess, 30))
            advance(1)
        ends.sort(key=lambda end: search.cost(end, guide(end)))
        ends[0] = search.minimise(guide, ends[0], 100)
    notes = []
    with track("Fitting CDS spreads: refining", None) as advance:
        x, misses = _first_solvable(ends, solve)
        for _ in range(MAX_ROUNDS):
            slopes = search.slopes(defect, x, 1e-4)
            if (better := _improve(search, guide, solve, x, misses, slopes)) is None:
                break
            x, misses = better
        else:
            notes.append(f"the fit was still improving after {MAX_ROUNDS} rounds: run it again")
    jacobian = search.slopes(guide, x, 1e-6) + slopes
    notes += search.notes(x, jacobian, misses, _QUOTE_NOISE)
    return stock(x), notes


def _guesses(search: Search, hazard: float) -> list[Array]:
    """The user's start, then one for each source of default: b, c·σ², and diffusion to zero."""
    volatility = min(math.sqrt(hazard), 1.0)
    shapes = [
        (0.2, hazard, 0.0, -0.3),
        (volatility, hazard / 4, 1.0, -0.5),
        (0.4, hazard / 4, 0.05, -1.0),
    ]
    keys = ("stock.a1", "stock.a2", "stock.b1", "stock.b2", "stock.c", "stock.beta")
    moved = (dict(zip(keys, (a, a, b, b, c, beta), strict=True)) for a, b, c, beta in shapes)
    return [search.start, *map(search.moved, moved)]


def _first_solvable(ends: list[Array], solve: Callable[[Array], Array]) -> tuple[Array, Array]:
    for x in ends[:-1]:
        try:
            return x, solve(x)
        except ToleranceError:
            continue
    return ends[-1], solve(ends[-1])


def _improve(
    search: Search,
    guide: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    x: Array,
    misses: Array,
    slopes: Array,
) -> tuple[Array, Array] | None:
    """A point that fits better and its misses, or `None` if no gain is worth a solve."""
    offset = misses - guide(x)

    def corrected(y: Array) -> Array:
        return guide(y) + offset + slopes @ (y - x)

    cost = search.cost(x, misses)
    worthwhile = 0.002 * cost + len(misses) * (SOLVE_ERROR / 4) ** 2
    for stiffness in (0.0, 1.0, 10.0):
        # After a step that failed, a spring keeps the next where the correction holds.
        spring = stiffness * math.sqrt(cost) / search.scale
        y = search.minimise(lambda y, k=spring: np.append(corrected(y), k * (y - x)), x, 40)  # type: ignore[misc]
        if cost - search.cost(y, corrected(y)) < worthwhile:
            return None
        try:
            if search.cost(y, found := solve(y)) < cost:
                return y, found
        except ToleranceError:
            continue
    return None
