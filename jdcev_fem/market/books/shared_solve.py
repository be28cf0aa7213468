"""Straight bonds from one solve of the issuer's term structure.

value = face · (Σ couponᵢ·u1(tᵢ) + redemption·u1(T) + recovery·default_leg(T) + sources(T))

A `Model.recovery` replaces every bond's own, and the term structure has that leg whole.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.adaptive.settings import STRAIGHT_TOLERANCE
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.cautions import collecting, warn
from jdcev_fem.contracts.plausibility import likely_mistakes
from jdcev_fem.contracts.schedule import Schedule, schedule_of
from jdcev_fem.market.books.finished_rows import PricedRow
from jdcev_fem.market.books.table import Holding
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.analytics import analytics_of
from jdcev_fem.pricing.default_free import default_free_curve
from jdcev_fem.results.book import BookRow, RowError

if TYPE_CHECKING:
    from jdcev_fem.adaptive.term_structure import TermStructure

_BATCH = 128
"""The payments of this many bonds are looked up in the term structure in one call."""

_LONGEST_YEAR = 1.03
"""An upper bound on the accrual fraction of one year. ACT/360 gives 1.017, and a holiday adds a few
days."""

_MOST_GROWTH = 1.02
"""An upper bound on the growth of money until settlement. It allows 14% a year for 30 business
days."""


def error_weights(holdings: Sequence[Holding]) -> dict[float, float]:
    """For each maturity in years, return a bound on the factor by which the term structure's error
    is multiplied in the price, per unit of face, of a bond of that maturity."""
    weights: dict[float, float] = {}
    for _, _, bond, _ in holdings:
        horizon = bond.horizon
        highest = max([bond.coupon_rate, *(step.coupon_rate for step in bond.step)])
        # A long period may have begun years ago.
        starts = (bond.first_coupon_date and bond.issue_date, bond.last_coupon_date)
        past = [-dates.time_of(day) for day in starts if day and (dates := bond.dates)]
        coupons = _LONGEST_YEAR * highest * (horizon + max([1.0, *past]))
        weight = coupons + bond.redemption / 100 + bond.recovery
        weight *= _MOST_GROWTH if bond.settlement_days else 1
        weights[horizon] = max(weight, weights.get(horizon, 0.0))
    return weights


class SharedSolve:
    """Prices straight bonds from a single solve of the issuer's term structure.

    `weights` has the (maturity, weight) pairs of `error_weights` from all ranks. They set the
    solve's horizon and tighten its tolerance, so that every price meets `tol`.
    """

    def __init__(
        self,
        case: Case,
        tol: float | None,
        extension: Extension,
        weights: list[tuple[float, float]],
    ) -> None:
        self._case, self._extension, self._weights = case, extension, weights
        self._tol = (tol or STRAIGHT_TOLERANCE) / 100
        self._added_legs = bool(extension.terms) + bool(extension.model.recovery)

    def price(self, holdings: list[Holding]) -> Generator[PricedRow, None, None]:
        """Yield each bond's priced row. If the solve misses its tolerance, the bonds that mature
        after half of its horizon get an error, and a shorter solve is tried for the rest."""
        weights = self._weights
        while holdings:
            from jdcev_fem.adaptive.term_structure import term_structure

            horizon = max(time for time, _ in weights)
            tol = self._tol / (max(weight for _, weight in weights) + self._added_legs)
            try:
                curve = term_structure(self._case, horizon, tol, self._extension)
            except ToleranceError as error:
                fault = (
                    f"the solve to {horizon:.4g} years failed, so try a larger tolerance: {error}"
                )
                for name, row, bond, _ in holdings:
                    if bond.horizon > horizon / 2:
                        yield PricedRow(RowError(name, row, "maturity", fault, 1))
                holdings = [holding for holding in holdings if holding.bond.horizon <= horizon / 2]
                weights = [pair for pair in weights if pair[0] <= horizon / 2]
                continue
            default_free = default_free_curve(self._case, self._extension, horizon, tol)
            # Bonds with the same dates then follow each other, and find their periods cached.
            holdings.sort(key=lambda holding: (holding.bond.horizon, holding.bond.frequency))
            with track("Pricing straight bonds", len(holdings)) as advance:
                for start in range(0, len(holdings), _BATCH):
                    batch = holdings[start : start + _BATCH]
                    yield from self._batch(batch, curve, default_free)
                    advance(len(batch))
            return

    def _batch(
        self,
        batch: Sequence[Holding],
        curve: "TermStructure",
        default_free: Callable[[Array], Array] | None,
    ) -> Iterator[PricedRow]:
        laid_out: list[tuple[Holding, Schedule]] = []
        for holding in batch:
            try:
                laid_out.append((holding, schedule_of(holding.bond)))
            except InputError as fault:
                yield PricedRow(RowError(holding.id, holding.row, "calendar", str(fault)))
        if not laid_out:
            return
        # Each bond's settlement and then its payments, with every different time looked up once.
        own_times = [np.append(schedule.settlement, schedule.times) for _, schedule in laid_out]
        times, places = np.unique(np.concatenate(own_times), return_inverse=True)
        alive, discount = curve.u1(times), default_free and default_free(times)
        ends = np.array([own[-1] for own in own_times])
        if self._extension.model.recovery:
            recovered = curve.recovery_leg(ends)
        else:
            recovered = curve.default_leg(ends) * [holding.bond.recovery for holding, _ in laid_out]
        at_end = zip(recovered.tolist(), curve.sources(ends).tolist(), strict=True)
        own_places = np.split(places, np.cumsum([len(own) for own in own_times[:-1]], dtype=int))
        for (holding, schedule), at, legs in zip(laid_out, own_places, at_end, strict=True):
            own_discount = None if discount is None else discount[at]
            yield self._row(holding, schedule, alive[at[1:]], *legs, own_discount, curve.error)

    def _row(
        self,
        holding: Holding,
        schedule: Schedule,
        alive: Array,
        recovered: float,
        sources: float,
        discount: Array | None,
        error: float,
    ) -> PricedRow:
        name, row, bond, known = holding
        scale = bond.face
        if discount is not None:
            if schedule.settlement:
                scale /= float(discount[0])
            discount = discount[1:] / discount[0]
        elif schedule.settlement:
            message = "the price at settlement needs a default-free curve, and there is none"
            return PricedRow(RowError(name, row, "settlement_days", message, 1))
        premium = schedule.premium * float(alive[-1])
        legs = (
            scale * (float(schedule.coupons @ alive) - premium),
            scale * (float(alive[-1]) + premium),
            scale * recovered,
        )
        dirty = sum(legs) + scale * sources
        if not math.isfinite(dirty):
            message = f"face = {bond.face:g}: the price overflows"
            return PricedRow(RowError(name, row, "face", message))
        with collecting(known) as cautions:
            warn(likely_mistakes(self._case, bond, self._extension))
            figures = analytics_of(bond, schedule, discount, dirty)
        weight = float(schedule.coupons.sum()) + 1 + bond.recovery + self._added_legs
        priced = BookRow(
            name,
            row,
            dirty,
            **figures._asdict(),
            error_estimate=scale * weight * error,
            coupon_leg=legs[0],
            principal_leg=legs[1],
            recovery_leg=legs[2],
            source_leg=scale * sources or None,
        )
        return PricedRow(priced, tuple(cautions))
