"""Par CDS spreads for the searches: a cheap guide, and the solves that correct it."""

from typing import TYPE_CHECKING

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.case import Case
from jdcev_fem._finance.stock import Stock
from jdcev_fem._methods import closed_form

if TYPE_CHECKING:
    from jdcev_fem._methods.adaptive.term_structure import TermStructure


class Spreads:
    """The spreads at `maturities` of any stock, under the rate and recovery of `case`."""

    def __init__(self, case: Case, maturities: Array) -> None:
        self._case, self._maturities = case, maturities
        self._steady = case.model_copy(update={"rate": case.rate.model_copy(update={"delta": 0})})
        edges = np.append(0.0, maturities)
        parts = np.ceil(8 * np.diff(np.log(0.5 + edges))).astype(int)
        pieces = (
            np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], parts, strict=False)
        )
        self._grid = np.concatenate([[0.0], *pieces])
        self._ends = np.cumsum(parts) - 1
        self._log_discount = np.log(case.rate.discount(self._grid))
        self._steady_discount = self._steady.rate.discount(self._grid)
        self._last: TermStructure | None = None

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
        """The spreads from a solve whose error is controlled, to about 0.01 bp."""
        self._last = self._curve(stock, None)
        return self._last.cds_spread(self._maturities, self._case.bond.recovery)

    def solve_alike(self, stock: Stock) -> Array:
        """The spreads on the mesh of the last `solve`: quicker, and smooth in the parameters."""
        curve = self._curve(stock, self._last)
        return curve.cds_spread(self._maturities, self._case.bond.recovery)

    def _curve(self, stock: Stock, like: "TermStructure | None") -> "TermStructure":
        from jdcev_fem._methods.adaptive.term_structure import term_structure

        # A spread's error is about the default leg's, over the annuity.
        tol = 1e-6 * min(1.0, float(self._maturities[0]))
        case = self._case.model_copy(update={"stock": stock})
        return term_structure(case, float(self._maturities[-1]), tol, like=like)
