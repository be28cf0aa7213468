"""Edges that close in on the narrow smooth features of an expression, such as a Gaussian bump.

A smooth feature can only come from a nonlinear function, such as exp, tanh, a power or a quotient.
So each of those nodes is examined apart, against its own size, and a small bump on a large
coefficient is found like any other. Interval arithmetic first finds what hides between samples.
Cells are then halved until a polynomial fits every node on each, and joined again where that holds.

Where other variables enter a node, its lower and upper bounds over their ranges stand for it.
"""

import functools
from collections.abc import Iterable

import numpy as np
from ufl import classes

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.symbolic.intervals import IntervalBounds
from jdcev_fem.model.symbolic.lookup import Lookup
from jdcev_fem.model.symbolic.switches import Box, degrees_in
from jdcev_fem.model.term import Expr

_POINTS, _DEGREE = 48, 6
"""A cell is fitted at this many Chebyshev points, by a polynomial of this degree."""

_MISFIT = 0.02
"""A fit is poor if its mean error is above this share of the values' standard deviation."""

_NEGLIGIBLE = 1e-9
"""A poor fit is let pass if the integral of its error is below this share of the node's own."""

_NEGLIGIBLE_TAIL = 1e-12
"""A Radau step reads a coefficient at its very end, and weights it by a share of the whole step. So
the tail of a pulse that reaches into a long span of time counts by its height, and it is let pass
only below this share of the node's largest value. An hour's pulse then errs by 1e-9 of its area."""

_HIDDEN = 0.05
"""An excursion between samples counts if it is above this share of the node's largest value."""

_FIRST_PANELS = 256
"""The search for what hides between samples starts from this many panels."""

_MOST_PANELS = 20_000
"""The search stops if more panels than this are in doubt, as when the bounds are very loose."""

_NARROWEST = 1e-8
"""No cell is cut below this share of the whole range, which ends the approach to a singularity."""

_FIRST_CELLS = 4
"""A feature is narrow only if it is not resolved on this many equal cells, as any grid has."""

_LOW_POWERS = (2, 3, 4)
"""These powers are no narrower than their base, so they need no examination."""

_BATCH = 2_000_000
"""The most values that are held at once, which bounds the memory for a sum of many bumps."""


def feature_edges(
    expressions: Iterable[Expr],
    symbol: Expr,
    edges: Array,
    box: Box,
    logarithmic: bool,
    most: int,
    is_time: bool = False,
) -> tuple[Array, bool]:
    """Find the extra cell edges in the variable `symbol` that resolve the expressions' narrow
    smooth features. Return them, and whether they resolve every feature.

    `edges` holds the ends of the range and all kinks and discontinuities. `box` holds the ranges of
    the other variables.

    There are at most about `most`. If `logarithmic`, smoothness is judged in the logarithm of
    `symbol`, and large values count by their logarithm too. If `is_time`, the edges follow the tail
    of a feature until its height, and not only its area, is negligible.
    """
    degrees = degrees_in(expressions, symbol)
    nodes = [node for node in degrees if _can_be_narrow(node, degrees)]
    if not nodes:
        return np.zeros(0), True
    given = np.log(edges) if logarithmic else edges
    fit = _NodeFit(nodes, symbol, box, logarithmic, given, is_time)
    even = np.linspace(given[0], given[-1], _FIRST_CELLS + 1)[1:-1]
    first = np.union1d(given, even[np.abs(even[:, None] - given).min(axis=1) > fit.narrowest])
    found, low, high = first, first[:-1], first[1:]
    while len(low) and len(found) - len(first) <= 4 * most:
        is_cut = ~fit.holds(low, high) & (high - low > 2 * fit.narrowest)
        low, high, middle = low[is_cut], high[is_cut], ((low + high) / 2)[is_cut]
        found = np.union1d(found, middle)
        low, high = np.sort(np.append(low, middle)), np.sort(np.append(middle, high))
    if len(found) == len(first):
        return np.zeros(0), True
    added = np.setdiff1d(found if len(low) else _joined(fit, found, given), given)
    is_complete = not len(low) and len(added) <= most
    added = added[:: len(added) // (most + 1) + 1]
    return np.exp(added) if logarithmic else added, is_complete


def _can_be_narrow(node: Expr, degrees: dict[Expr, int]) -> bool:
    if not degrees[node] or isinstance(node, Lookup):
        return False
    if isinstance(node, classes.Division):
        return bool(degrees[node.ufl_operands[1]])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.ScalarValue) and float(exponent) in _LOW_POWERS)
    return isinstance(node, classes.MathFunction | classes.BesselFunction | classes.Atan2)


def _joined(fit: "_NodeFit", edges: Array, required: Array) -> Array:
    """Coarsen a partition: drop each of the `edges` whose two cells can be merged and still pass
    the polynomial test `fit`. The edges in `required` are always kept."""
    while True:
        count = len(edges)
        for first in (1, 2):
            inner = np.arange(first, len(edges) - 1, 2)
            inner = inner[~np.isin(edges[inner], required)]
            if len(inner):
                edges = np.delete(edges, inner[fit.holds(edges[inner - 1], edges[inner + 1])])
        if len(edges) == count:
            return edges


@functools.cache
def _fitting_rule() -> tuple[Array, Array, Array]:
    """Chebyshev points in (0, 1), their quadrature weights, and the matrix that maps values at
    those points to the residuals of their least-squares polynomial fit."""
    angles = np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
    points, weights = (1 - np.cos(angles)) / 2, np.sin(angles) / np.sin(angles).sum()
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(2 * points - 1, _DEGREE))[0]
    return points, weights, np.eye(_POINTS) - basis @ basis.T


class _NodeFit:
    """Tests whether polynomials in `symbol` approximate the UFL subexpressions `nodes` on given
    cells, within the range that `edges` span. The other arguments are as in `feature_edges`."""

    def __init__(
        self,
        nodes: list[Expr],
        symbol: Expr,
        box: Box,
        logarithmic: bool,
        edges: Array,
        is_time: bool,
    ) -> None:
        self._bounds, self._symbol, self._box = IntervalBounds(nodes), symbol, box
        self._logarithmic, self._rows = logarithmic, 2 * len(nodes)
        self.narrowest = _NARROWEST * (edges[-1] - edges[0])
        self._samples, self._sampled = self._search(edges)
        sizes = np.abs(self._sampled)
        self._largest = sizes.max(axis=1, keepdims=True)
        self._highest_tail = _NEGLIGIBLE_TAIL * self._largest if is_time else np.inf
        self._integral = (sizes @ np.gradient(self._samples))[:, None]

    def holds(self, low: Array, high: Array) -> np.ndarray:
        """For each cell from `low` to `high`, whether a polynomial fits every subexpression on it.
        The cells must be in increasing order."""
        size = max(_BATCH // (self._rows * _POINTS), 1)
        parts = (slice(first, first + size) for first in range(0, len(low), size))
        return np.concatenate([self._holds(low[part], high[part]) for part in parts])

    def _holds(self, low: Array, high: Array) -> np.ndarray:
        points, weights, to_error = _fitting_rule()
        at = (low[:, None] + (high - low)[:, None] * points).ravel()
        values = self._values(at).reshape(self._rows, len(low), _POINTS)
        misfit = np.abs(values @ to_error) @ weights
        deviation = np.sqrt((values - (values @ weights)[..., None]) ** 2 @ weights)
        # A neighbouring feature's tail may end before the first point, so sample the ends too.
        inset = np.minimum(self.narrowest / 4, (high - low) * points[0])
        has_tail = np.zeros(misfit.shape, bool)
        for end, nearest, second in ((low + inset, 0, 1), (high - inset, -1, -2)):
            at_end = self._values(end)
            has_tail |= np.abs(at_end - values[..., _POINTS // 2]) > self._highest_tail
            leap = np.abs(at_end - values[..., nearest])
            is_missed = leap > np.abs(values[..., second] - values[..., nearest]) + deviation
            misfit += np.where(is_missed, leap * points[0], 0)
            deviation = np.where(is_missed, 0, deviation)
        is_poor = misfit > _MISFIT * deviation
        is_felt = has_tail | (misfit * (high - low) > _NEGLIGIBLE * self._integral)
        holds = ~(is_poor & is_felt).any(axis=0)

        cell = (np.searchsorted(low + inset, self._samples) - 1).clip(0)
        inside = (self._samples > (low + inset)[cell]) & (self._samples < (high - inset)[cell])
        cell, sampled = cell[inside], self._sampled[:, inside]
        beyond = np.maximum(
            sampled - values.max(axis=2)[:, cell], values.min(axis=2)[:, cell] - sampled
        )
        holds[cell[(beyond > _HIDDEN * self._largest).any(axis=0)]] = False
        return holds

    def _search(self, edges: Array) -> tuple[Array, Array]:
        """Sample the subexpressions, bisecting between `edges` until interval arithmetic rules out
        a large peak between samples. Return the sorted points and the values there."""
        grid = np.union1d(edges, np.linspace(edges[0], edges[-1], _FIRST_PANELS + 1))
        is_wide = np.diff(grid) > self.narrowest / 2
        low, high = grid[:-1][is_wide] + self.narrowest / 4, grid[1:][is_wide] - self.narrowest / 4
        at_low, at_high = self._values(low), self._values(high)
        points, values = [low, high], [at_low, at_high]
        largest = np.maximum(np.abs(at_low), np.abs(at_high)).max(axis=1, keepdims=True)
        while True:
            # Rows 0, 2, 4, … are lower bounds, and the others upper bounds.
            bounds = self._over(low, high)
            excess = np.maximum(
                np.minimum(at_low, at_high) - bounds, bounds - np.maximum(at_low, at_high)
            )
            in_doubt = (excess > _HIDDEN * largest).any(axis=0) & (high - low > self.narrowest)
            if not 0 < in_doubt.sum() <= min(_MOST_PANELS, _BATCH // self._rows):
                break
            low, high = low[in_doubt], high[in_doubt]
            points.append(middle := (low + high) / 2)
            values.append(at_middle := self._values(middle))
            largest = np.maximum(largest, np.abs(at_middle).max(axis=1, keepdims=True))
            low, high = np.append(low, middle), np.append(middle, high)
            at_low = np.hstack([at_low[:, in_doubt], at_middle])
            at_high = np.hstack([at_middle, at_high[:, in_doubt]])
        order = np.argsort(np.concatenate(points))
        return np.concatenate(points)[order], np.hstack(values)[:, order]

    def _values(self, points: Array) -> Array:
        return np.nan_to_num(self._over(points, points), nan=0.0, posinf=0.0, neginf=0.0)

    def _over(self, low: Array, high: Array) -> Array:
        """Bound each subexpression on the intervals from `low` to `high`. Rows 2k and 2k + 1 hold
        the lower and upper bounds of the kth, and each column is an interval."""
        interval = (np.exp(low), np.exp(high)) if self._logarithmic else (low, high)
        rows = np.empty((self._rows, len(low)))
        for k, bounds in enumerate(self._bounds({**self._box, self._symbol: interval})):
            rows[2 * k], rows[2 * k + 1] = bounds
        # The clip keeps squares finite.
        return np.arcsinh(rows) if self._logarithmic else rows.clip(-1e100, 1e100)
