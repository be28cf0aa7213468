"""Par CDS spreads for the searches: a cheap guide, and the solves that correct it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.stock import Stock
from jdcev_fem.reference import closed_form

if TYPE_CHECKING:
    from jdcev_fem.adaptive.term_structure import TermStructure

TOLERANCE = 4e-6
"""The error allowed in a solve's spreads: 0.04 bp."""


class Spreads:
    """The spreads at `maturities` of any stock, under the rate and recovery of `case`.

    `allowed` raises the error that each spread may have above `TOLERANCE`.
    """

    def __init__(self, case: Case, maturities: Array, allowed: Array | float = 0.0) -> None:
        self._case, self._maturities = case, maturities
        self._allowed = np.maximum(allowed, TOLERANCE)
        self._tol = float(np.min(self._allowed))
        self._steady = case.model_copy(update={"rate": case.rate.model_copy(update={"delta": 0})})
        edges = np.append(0.0, maturities)
        parts = np.ceil(4 * np.diff(np.log(0.5 + edges))).astype(int)
        pieces = (
            np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], parts, strict=False)
        )
        self._grid = np.concatenate([[0.0], *pieces])
        self._ends = np.cumsum(parts) - 1
        self._log_discount = np.log(case.rate.discount(self._grid))
        self._steady_discount = self._steady.rate.discount(self._grid)
        self._solved: tuple[Stock, TermStructure] | None = None
        self._bias: Array | None = None

    def guide(self, stock: Stock) -> Array:
        """Carr–Linetsky survival along the mean rate, with the premium paid continuously.

        It is within a few percent of the true spreads, and hundreds of times quicker.
        """
        alive = closed_form.u1(self._steady.model_copy(update={"stock": stock}), self._grid)
        log_survival = np.log(np.maximum(alive / self._steady_discount, 1e-300))
        log_value = log_survival + self._log_discount
        decay = -np.diff(log_value)
        decay[decay == 0] = 1e-300
        mean_value = np.exp(log_value[:-1]) * -np.expm1(-decay) / decay
        protection = np.cumsum(-np.diff(log_survival) * mean_value)
        annuity = np.cumsum(np.diff(self._grid) * mean_value)
        spreads = (1 - self._case.bond.recovery) * (protection / annuity)[self._ends]
        return np.maximum(spreads, 0.0)

    def solve(self, stock: Stock) -> Array:
        """The spreads from a solve that is refined until they are as accurate as is asked."""

        def distance(a: "TermStructure", b: "TermStructure") -> float:
            return self._tol * float(np.max(np.abs(self._of(a) - self._of(b)) / self._allowed))

        curve = self._curve(stock, distance=distance)
        self._solved, self._bias = (stock, curve), None
        return self._of(curve)

    def solve_alike(self, stock: Stock) -> Array:
        """The spreads on the grid of the last `solve`, and equal to its own at its stock.

        They are quicker, and smooth in the parameters.
        """
        assert self._solved is not None
        solved, like = self._solved
        if stock == solved:
            return self._of(like)
        if self._bias is None:
            self._bias = self._of(self._curve(solved, like=like)) - self._of(like)
        return self._of(self._curve(stock, like=like)) - self._bias

    def _of(self, curve: "TermStructure") -> Array:
        return curve.cds_spread(self._maturities, self._case.bond.recovery)

    def _curve(self, stock: Stock, **options: Any) -> "TermStructure":
        from jdcev_fem.adaptive.term_structure import term_structure

        case = self._case.model_copy(update={"stock": stock})
        return term_structure(case, float(self._maturities[-1]), self._tol, **options)
