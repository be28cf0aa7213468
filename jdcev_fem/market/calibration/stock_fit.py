"""Fitting the stock's parameters to CDS and option quotes, by weighted least squares.

The search runs on a closed form. Each round then corrects that form, in value and slope, with
finite-element solves, so that the search ends at a minimum for the true model.
"""

import math
from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.market.calibration.option_prices import OptionPrices
from jdcev_fem.market.calibration.quoted import SOLVE_ERROR, Quoted
from jdcev_fem.market.calibration.search import Findings, Search, Variable
from jdcev_fem.market.calibration.spreads import Spreads
from jdcev_fem.model.stock import Stock

VOLATILITIES = (0.01, 1.5)
"""The range of the fitted volatility at S0, which is the one that the solver is tested on."""

MAX_ROUNDS = 8

_USUAL_INTENSITY = 0.02
"""Without CDS quotes, the searches start from this intensity, and measure b against it."""

_PULL = 1e-2
"""Moving a variable by its scale costs as much as missing one quote by this part of its noise."""

_ANCHORINGS = 2
"""How often American prices are corrected by full solves. The second hardly moves them."""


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
            Variable(
                "stock.dividend_yield",
                start.dividend_yield,
                min(-0.5, start.dividend_yield),
                0.5,
                0.02,
            ),
        ]
        self.search = Search([v for v in variables if v.key in free], pull=_PULL)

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

    def values(self, x: Array) -> dict[str, float]:
        """The fitted keys of the case, and today's volatility at the spot."""
        stock, keys = self.stock(x), (v.key for v in self.search.variables)
        fitted = {key: getattr(stock, key.removeprefix("stock.")) for key in keys}
        return fitted | {"volatility": stock.a2 * stock.s0**stock.beta}


def fit_stock(
    case: Case, spreads: Spreads | None, options: OptionPrices | None, free: Collection[str]
) -> tuple[Stock, Findings]:
    """The stock that fits the quotes best, and how well they determine it."""
    assert case.stock is not None
    markets: list[Quoted] = [market for market in (spreads, options) if market]
    contract = case.option or case.bond
    horizon = max(*(market.horizon for market in markets), contract.horizon if contract else 0.0)
    hazard = float(np.median(spreads.targets / spreads.losses)) if spreads else _USUAL_INTENSITY
    coordinates = _Coordinates(case.stock, free, horizon, hazard)
    search, stock = coordinates.search, coordinates.stock
    check_horizon(case.model_copy(update={"stock": stock(search.start)}), horizon)
    if not search.variables:
        if options:
            options.anchor(case.stock)
        return case.stock, Findings([], {})

    def misses_by(method: str, x: Array) -> Array:
        at = stock(x)
        return np.concatenate([(getattr(m, method)(at) - m.targets) / m.noise for m in markets])

    guide, solve = partial(misses_by, "guide"), partial(misses_by, "solve")

    def defect(x: Array) -> Array:
        advance(1)
        return misses_by("solve_alike", x) - guide(x)

    what = " and ".join(["CDS spreads"] * bool(spreads) + ["options"] * bool(options))
    guesses = _guesses(search, hazard, options.volatility if options else None)
    with track(f"Fitting {what}: searching", len(guesses)) as advance:
        ends = []
        for guess in guesses:
            ends.append(search.minimise(guide, guess, 30))
            advance(1)
        ends.sort(key=lambda end: search.cost(end, guide(end)))
        ends[0] = search.minimise(guide, ends[0], 100)

    notes = []
    anchorings = _ANCHORINGS if options else 0
    anchored = None
    with track(f"Fitting {what}: refining", None) as advance:
        x, misses = _first_solvable(ends, solve)
        for _ in range(MAX_ROUNDS):
            slopes = search.slopes(defect, x, 1e-4)
            better = _improve(search, guide, solve, x, misses, slopes)
            if better is None and options and anchorings and anchored is not x:
                options.anchor(stock(x))
                anchored, anchorings, misses = x, anchorings - 1, solve(x)
                better = _improve(search, guide, solve, x, misses, slopes)
            if better is None:
                break
            x, misses = better
        else:
            notes.append(f"the fit was still improving after {MAX_ROUNDS} rounds: run it again")
            if options:
                options.anchor(stock(x))
    found = search.determination(x, search.slopes(guide, x, 1e-6) + slopes, misses, 1.0)
    errors = search.standard_errors(x, found, coordinates.values)
    return stock(x), Findings(notes + found.notes, errors)


def _guesses(search: Search, hazard: float, implied: float | None) -> list[Array]:
    """The user's start, then one for each source of default: b, c·σ², and diffusion to zero.

    Each has the options' `implied` volatility, if there is one.
    """
    volatility = implied or min(math.sqrt(hazard), 1.0)
    shapes = [
        (implied or 0.2, hazard, 0.0, -0.3),
        (volatility, hazard / 4, hazard / volatility**2 if implied else 1.0, -0.5),
        (implied or 0.4, hazard / 4, 0.05, -1.0),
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
