"""Gauss quadrature in time, for functions that are smooth between known points."""

from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case, knots_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def integrals(function: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """∫ function over each panel. The function gets the nodes of a panel along a new last axis."""
    half = (ends - starts) / 2
    return half * (function((starts + half)[..., None] + half[..., None] * _NODES) @ _WEIGHTS)


def panel_edges(case: Case, horizon: float) -> Array:
    """Return the edges of quadrature panels, which are at most 0.25 years long and include the
    knots.

    They shrink geometrically towards today, where a distressed issuer's survival falls fastest.
    """
    graded = 2.0 ** np.arange(-30, 0, 0.5)
    edges = np.concatenate([graded, np.arange(0, horizon, 0.25), knots_of(case)])
    return np.unique(np.concatenate([[0.0], edges[edges < horizon], [horizon]]))


def antiderivative(function: Callable[[Array], Array], edges: Array, t: Array) -> Array:
    """∫₀ᵗ function, for times t that lie within `edges`."""
    whole = np.concatenate([[0.0], np.cumsum(integrals(function, edges[:-1], edges[1:]))])
    panel = np.searchsorted(edges, t, side="right") - 1
    return whole[panel] + integrals(function, edges[panel], t)
