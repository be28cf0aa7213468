"""Fitting the stock's parameters to CDS and option quotes, by weighted least squares.

A finite-element solve is too slow to search on, so the search runs on a closed-form surrogate. Each
round then corrects the surrogate to the solves' value and Jacobian at the current point, and
searches again. A point where that gains nothing is a minimum for the true model.
"""

import math
from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.market.calibration.cds_spreads import CdsSpreads
from jdcev_fem.market.calibration.least_squares import Diagnostics, LeastSquares, Variable
from jdcev_fem.market.calibration.market import SOLVE_ERROR, Market
from jdcev_fem.market.calibration.option_prices import OptionPrices
from jdcev_fem.model.stock import Stock

_LEAST_VOLATILITY = 0.01
"""The fitted volatility at the spot is at least this, which is the least that the solver is tested
on."""

_MOST_VOLATILITY = 1.5
"""The fitted volatility at the spot is at most this, which is the most that the solver is tested
on."""


MAX_ROUNDS = 8
"""Each round costs a solve for each parameter. A fit that is still improving ends with a note."""

_USUAL_INTENSITY = 0.02
"""Without CDS quotes, the searches start from this intensity, and measure b against it."""

_REGULARISATION = 1e-2
"""Moving a variable by its scale costs as much as a residual of this fraction of the noise."""

_ANCHORINGS = 2
"""The American prices are corrected by full two-factor solves at most this many times. The second
correction hardly moves them."""


_FIRST_EVALUATIONS = 30
"""The evaluations of the surrogate that are spent on each starting point. They only have to rank
the starting points."""

_BEST_EVALUATIONS = 100
"""The further evaluations for the best starting point. They are cheap, and a better minimum of the
surrogate saves rounds of finite-element solves."""

_ROUND_EVALUATIONS = 40
"""The evaluations of the corrected surrogate in each round, which starts close to its minimum."""


_WORTHWHILE_GAIN = 0.002
"""A round that would lower the sum of squares by a smaller fraction is not worth its solves."""

_DAMPINGS = (0.0, 1.0, 10.0)
"""After a step that the solve rejects, the next is damped more, as by Levenberg and Marquardt."""


class _Coordinates:
    """The map between the fit's variables and the stock's `free` parameters, chosen so that the
    constraints are simple bounds. `hazard` is a typical intensity, which scales b.

    The variable for a slope, a1 or b1, is the value of a(t) or b(t) at the horizon, which must not
    be negative. The variables for a(t) are volatilities at the spot, so that a change of β leaves
    them alone whatever S0 is.
    """

    def __init__(self, start: Stock, free: Collection[str], horizon: float, hazard: float) -> None:
        self._start = start
        self._ramps = {name: float(start.ramp(name, horizon)) for name in "ab"}
        # A negative a1 that is held fixed sets a lower bound on a2 itself, not on the volatility.
        self._as_volatility = "stock.a1" in free or start.a1 >= 0
        unit = start.s0**start.beta
        spot, typical = (unit, 1.0) if self._as_volatility else (1.0, 1 / unit)
        least_a = 0.0 if "stock.a1" in free else max(0.0, -start.a1 * self._ramps["a"])
        least_b = 0.0 if "stock.b1" in free else max(0.0, -start.b1 * self._ramps["b"])
        low, high = (least_a + x * typical for x in (_LEAST_VOLATILITY, _MOST_VOLATILITY))
        a = (low, high, 0.2 * typical)
        a_then, b_then = (f"at {self._ramps[name]:.4g} years" for name in "ab")
        variables = [
            Variable("stock.a1", start.a(horizon) * spot, *a, f"the volatility at S0 {a_then}"),
            Variable("stock.a2", start.a2 * spot, *a, "today's volatility" * self._as_volatility),
            Variable("stock.b1", start.b(horizon), 0.0, math.inf, hazard, f"b {b_then}"),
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
        self.search = LeastSquares(
            [v for v in variables if v.key in free], regularisation=_REGULARISATION
        )

    def stock(self, x: Array) -> Stock:
        keys = (v.key.removeprefix("stock.") for v in self.search.variables)
        start, values = self._start, dict(zip(keys, x.tolist(), strict=True))
        if self._as_volatility:
            for key in values.keys() & {"a1", "a2"}:
                values[key] /= start.s0 ** values.get("beta", start.beta)
        for slope, level in (("a1", "a2"), ("b1", "b2")):
            if slope in values:
                today = values.get(level, getattr(start, level))
                values[slope] = (values[slope] - today) / self._ramps[slope[0]]
        return start.model_copy(update=values)

    def values(self, x: Array) -> dict[str, float]:
        """Return the fitted parameters at the point x by key, and today's volatility at the
        spot."""
        stock, keys = self.stock(x), (v.key for v in self.search.variables)
        fitted = {key: getattr(stock, key.removeprefix("stock.")) for key in keys}
        return fitted | {"volatility": stock.a2 * stock.s0**stock.beta}


def fit_stock(
    case: Case, spreads: CdsSpreads | None, options: OptionPrices | None, free: Collection[str]
) -> tuple[Stock, Diagnostics]:
    """Fit the stock's `free` parameters to the CDS and option quotes by weighted least squares.
    Return the fitted stock, and the fit's warnings and standard errors."""
    assert case.stock is not None
    markets: list[Market] = [market for market in (spreads, options) if market]
    contract = case.option or case.bond
    horizon = max(*(market.horizon for market in markets), contract.horizon if contract else 0.0)
    hazard = float(np.median(spreads.targets / spreads.losses)) if spreads else _USUAL_INTENSITY
    coordinates = _Coordinates(case.stock, free, horizon, hazard)
    search, stock = coordinates.search, coordinates.stock
    check_horizon(case.model_copy(update={"stock": stock(search.start)}), horizon)
    if not search.variables:
        if options:
            options.anchor(case.stock)
        return case.stock, Diagnostics([], {})

    def residuals_of(model: Callable[[Market, Stock], Array]) -> Callable[[Array], Array]:
        return lambda x: np.concatenate(
            [(model(market, stock(x)) - market.targets) / market.noise for market in markets]
        )

    surrogate = residuals_of(lambda market, at: market.surrogate(at))
    solve = residuals_of(lambda market, at: market.solve(at))
    solve_on_last_grid = residuals_of(lambda market, at: market.solve_on_last_grid(at))

    def defect(x: Array) -> Array:
        advance(1)
        return solve_on_last_grid(x) - surrogate(x)

    what = " and ".join(["CDS spreads"] * bool(spreads) + ["options"] * bool(options))
    guesses = _guesses(search, hazard, options.volatility if options else None)
    with track(f"Fitting {what}: searching", len(guesses)) as advance:
        ends = []
        for guess in guesses:
            ends.append(search.minimise(surrogate, guess, _FIRST_EVALUATIONS))
            advance(1)
        ends.sort(key=lambda end: search.cost(end, surrogate(end)))
        ends[0] = search.minimise(surrogate, ends[0], _BEST_EVALUATIONS)

    notes = []
    anchorings = _ANCHORINGS if options else 0
    anchored = None
    with track(f"Fitting {what}: refining", None) as advance:
        x, residuals = _first_solvable(ends, solve)
        for _ in range(MAX_ROUNDS):
            defect_jacobian = search.jacobian(defect, x, 1e-4)
            better = _improve(search, surrogate, solve, x, residuals, defect_jacobian)
            if better is None and options and anchorings and anchored is not x:
                options.anchor(stock(x))
                anchored, anchorings, residuals = x, anchorings - 1, solve(x)
                better = _improve(search, surrogate, solve, x, residuals, defect_jacobian)
            if better is None:
                break
            x, residuals = better
        else:
            notes.append(f"the fit was still improving after {MAX_ROUNDS} rounds: run it again")
            if options:
                options.anchor(stock(x))
    found = search.uncertainty(
        x, search.jacobian(surrogate, x, 1e-6) + defect_jacobian, residuals, 1.0
    )
    errors = search.standard_errors(x, found, coordinates.values)
    return stock(x), Diagnostics(notes + found.notes, errors)


def _guesses(search: LeastSquares, hazard: float, implied: float | None) -> list[Array]:
    """Return the fit's starting points: the user's own, and one for each source of default.
    `hazard` is the typical default intensity that the quotes imply.

    Those sources are the constant intensity b, the intensity c·σ², and diffusion of the stock to
    zero. Each of the three starts from the options' `implied` volatility, if there is one.
    """
    volatility = implied or min(math.sqrt(hazard), 1.0)
    shapes = [  # Each is (volatility, b, c, β).
        (implied or 0.2, hazard, 0.0, -0.3),
        (volatility, hazard / 4, hazard / volatility**2 if implied else 1.0, -0.5),
        (implied or 0.4, hazard / 4, 0.05, -1.0),
    ]
    keys = ("stock.a1", "stock.a2", "stock.b1", "stock.b2", "stock.c", "stock.beta")
    moved = (dict(zip(keys, (a, a, b, b, c, beta), strict=True)) for a, b, c, beta in shapes)
    return [search.start, *map(search.start_with, moved)]


def _first_solvable(ends: list[Array], solve: Callable[[Array], Array]) -> tuple[Array, Array]:
    for x in ends[:-1]:
        try:
            return x, solve(x)
        except ToleranceError:
            continue
    return ends[-1], solve(ends[-1])


def _improve(
    search: LeastSquares,
    surrogate: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    x: Array,
    residuals: Array,
    defect_jacobian: Array,
) -> tuple[Array, Array] | None:
    """Try one step from x, and return a better point with its residuals, or `None` if there is no
    worthwhile gain.

    `surrogate` and `solve` give the residuals in closed form and by finite elements. The step
    minimises the surrogate, corrected to first order by `defect_jacobian`, the Jacobian at x of
    their difference.
    """
    offset = residuals - surrogate(x)

    def corrected(y: Array) -> Array:
        return surrogate(y) + offset + defect_jacobian @ (y - x)

    def damped(weights: Array, y: Array) -> Array:
        return np.append(corrected(y), weights * (y - x))

    cost = search.cost(x, residuals)
    worthwhile = _WORTHWHILE_GAIN * cost + len(residuals) * (SOLVE_ERROR / 4) ** 2
    for damping in _DAMPINGS:
        weights = damping * math.sqrt(cost) / search.scale
        y = search.minimise(partial(damped, weights), x, _ROUND_EVALUATIONS)
        if cost - search.cost(y, corrected(y)) < worthwhile:
            return None
        try:
            if search.cost(y, found := solve(y)) < cost:
                return y, found
        except ToleranceError:
            continue
    return None
