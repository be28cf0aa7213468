"""The value P(t, T, r) of 1 paid for certain at T, as a UFL expression of t and r."""

import math
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.term import Expr

_DEGREE = 9
"""Interpolation of this degree follows e^(−κt) to 1e-12 over a time of 1/κ."""

_MOST_PIECES = 200
"""There is a piece for each time of 1/κ, up to this many."""


def discount_bond(rate: Rate, maturity: float) -> Callable[[Expr, Expr], Expr]:
    """Return the value of a default-free zero-coupon bond as a function of UFL expressions (t, r).

    P = exp(A(t) − B(T − t)·r), with A = B·E[r_t] − E[∫ₜᵀ r] + ½·Var[∫ₜᵀ r | r_t].

    A and B are written as polynomials between the rate's knots. Their closed forms would cancel
    as κ → 0, and a fitted rate has none.
    """
    import ufl

    from jdcev_fem.model.symbolic.lookup import Steps

    def loading(t: Array) -> Array:
        return np.asarray(rate.loading(maturity - t))

    def level(t: Array) -> Array:
        expected = rate.mean_integral(maturity) - rate.mean_integral(t)
        return loading(t) * rate.mean(t) - expected + rate.integral_variance(maturity - t) / 2

    pieces = min(max(math.ceil(rate.kappa * maturity), 1), _MOST_PIECES)
    edges = np.union1d(
        np.linspace(0, maturity, pieces + 1), [t for t in rate.knots if t < maturity]
    )
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    times = middles + halves * nodes[:, None]
    tables = [np.polyfit(nodes, function(times), _DEGREE) for function in (level, loading)]

    def value(t: Expr, r: Expr) -> Expr:
        def in_piece(values: Array) -> Expr:
            return Steps(edges[1:-1], values).of(t)

        s = (t - in_piece(middles)) / in_piece(halves)
        A = B = 0.0
        for of_level, of_loading in zip(*tables, strict=True):
            A, B = A * s + in_piece(of_level), B * s + in_piece(of_loading)
        return ufl.exp(A - B * r)

    return value
