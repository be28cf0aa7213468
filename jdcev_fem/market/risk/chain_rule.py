"""How a move of a key or of the market changes the equation's coefficients over time."""

from collections.abc import Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.parameters import Parameter, changed
from jdcev_fem.market.risk.quantities import Quantity, Request

Weights = dict[str, Array]
"""The derivatives of some coefficients at some times, by the names of their influences."""

_RATE_STEP = 1e-5
"""The rate's closed forms are differenced over this share of a large move. A central difference
then has errors of truncation and of rounding that are both near 1e-10."""

_CONSTANTS = {
    "stock.a2": "a",
    "stock.b2": "b",
    "stock.c": "c",
    "stock.beta": "beta",
    "stock.rho": "rho",
    "stock.dividend_yield": "q",
    "rate.delta": "delta",
    "bond.recovery": "recovery",
}
"""The keys that move one coefficient by the same amount at all times, and that coefficient."""

_SLOPES = {"stock.a1": "a", "stock.b1": "b"}
"""The keys that move one coefficient in proportion to the time, until it turns flat."""

_ENDS_OF_SLOPES = {"stock.a_flat_after": "a", "stock.b_flat_after": "b"}
"""The keys that give the time at which a coefficient turns flat."""


def is_coefficient(quantity: Quantity) -> bool:
    """Whether the quantity moves the coefficients of the equation over a period, and nothing
    else."""
    name = quantity.name
    return (
        name in (*_CONSTANTS, *_SLOPES, *_ENDS_OF_SLOPES, "vega", "cs01")
        or name.startswith("stock.b_values")
        or quantity.moves_rate
    )


def weights_of(request: Request, quantity: Quantity, t: Array) -> Weights:
    """Return the derivatives of the PDE's coefficients at the times t, by name, with respect to the
    variable that `quantity` moves. The quantity must satisfy `is_coefficient`."""
    name, stock, rate, one = quantity.name, request.case.stock, request.case.rate, np.ones(len(t))
    if name in _CONSTANTS:
        return {_CONSTANTS[name]: one}
    if stock and name in _SLOPES:
        return {_SLOPES[name]: stock.ramp(_SLOPES[name], t)}
    if stock and (function := _ENDS_OF_SLOPES.get(name)):
        is_flat = stock.ramp(function, t) < t
        return {function: getattr(stock, f"{function}1") * one * is_flat}
    if name == "vega":
        return {"a": one / stock.s0**stock.beta if stock else 0 * t, "users_volatility": one}
    if name == "cs01":
        return {"b": one, "users_intensity": one}
    if name == "rate_vega":
        # The forward rate is E[r_t] − ½δ²B(t)², so E[r_t] must rise by δB² to hold the curve.
        return {"delta": one, "short_rate": rate.delta * rate.loading(t) ** 2}
    if quantity.moves_curve:
        return {"short_rate": request.curve_move(quantity)(t, 1)}
    assert quantity.parameter
    if quantity.moves_rate:
        return _of_rates_drift(request, quantity.parameter, t)
    assert stock
    return {"b": one * (np.searchsorted(stock.knots, t) == quantity.parameter.path[-1])}


def as_matrix(rows: Sequence[Weights], names: Sequence[str], count: int) -> Array:
    """Stack the weights in `rows` into a matrix that maps the adjoint's influences to derivatives.

    An influence is the price's sensitivity to one coefficient at one time. The columns run over the
    coefficients in `names`, and within each over `count` times.
    """
    table = np.zeros((len(rows), len(names), count))
    for row, weights in zip(table, rows, strict=True):
        for name, weight in weights.items():
            row[names.index(name)] = weight
    return table.reshape(len(rows), len(names) * count)


def _of_rates_drift(request: Request, parameter: Parameter, t: Array) -> Weights:
    """Return the derivatives of the PDE's coefficients at the times t with respect to a parameter
    of the short rate's drift.

    Under the case's own dynamics, the change of the drift is taken as the move of E[r_t] that it
    causes. The effect of one pillar of a fitted curve is then not a small difference of large
    terms.
    """
    rate, step = request.case.rate, _RATE_STEP * parameter.scale
    if parameter.is_time:
        step = min(step, np.diff((0, *rate.shift_times)).min() / 4)
    up, down = (changed(request.case, parameter, by, check=False).rate for by in (step, -step))
    by_kappa = np.full(len(t), float(parameter.name == "kappa"))
    if request.extension.moves_rate:
        by_level = (up.kappa_theta(t) - down.kappa_theta(t)) / (2 * step)
        return {"kappa_theta": by_level, "kappa": by_kappa}
    return {
        "short_rate": (up.mean(t) - down.mean(t)) / (2 * step),
        "kappa": by_kappa,
        "kappa_theta": by_kappa * rate.mean(t),
    }
