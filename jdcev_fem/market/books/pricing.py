"""Pricing many bonds of one issuer. The straight ones share one term-structure solve."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jdcev_fem._support.errors import InputError, JdcevError, ToleranceError, exit_status
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm, comm_self, on_each
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.adaptive.settings import STRAIGHT_TOLERANCE
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.contracts.cautions import BookCautions, Caution, warn
from jdcev_fem.contracts.plausibility import doubts_about
from jdcev_fem.contracts.schedule import Schedule, schedule_of
from jdcev_fem.model.term import Extension
from jdcev_fem.pricing.analytics import analytics_of
from jdcev_fem.pricing.price import price

if TYPE_CHECKING:
    from jdcev_fem.adaptive.term_structure import TermStructure

_BATCH = 128
"""Bonds whose payments are looked up in the term structure together."""


@dataclass(frozen=True, slots=True)
class BookRow:
    """One bond's figures, in the units of its face. `row` is its row in the table."""

    id: str
    row: int
    price: float
    clean_price: float | None
    accrued: float | None
    yield_: float | None
    spread_bp: float | None
    error_estimate: float | None
    coupon_leg: float | None = None
    principal_leg: float | None = None
    recovery_leg: float | None = None
    source_leg: float | None = None
    straight_price: float | None = None
    rights_value: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, under their JSON keys."""
        values = ((key, getattr(self, name)) for key, name in ROW_KEYS.items())
        return {key: value for key, value in values if value is not None}


ROW_KEYS = {entry.name.rstrip("_"): entry.name for entry in fields(BookRow)}
"""The attribute behind each key of a written row."""


class RowError(NamedTuple):
    """A row that has no price. `status` is 2 for bad input and 1 for a failed computation."""

    id: str
    row: int
    column: str | None
    message: str
    status: int = 2

    def __str__(self) -> str:
        column = f", column {self.column}" if self.column else ""
        name = f" (id {self.id[:60]!r})" if self.id else ""
        return f"row {self.row}{column}{name}: {self.message}"


@dataclass(frozen=True)
class Book:
    """The rows that were priced and those that were not, each in the table's order."""

    rows: tuple[BookRow, ...]
    errors: tuple[RowError, ...]
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The book as plain Python values under their JSON keys."""
        return {
            "rows": [row.to_dict() for row in self.rows],
            "errors": [error._asdict() for error in self.errors],
            "seconds": self.seconds,
            "versions": self.versions,
        }


class Holding(NamedTuple):
    """A valid row of a book, and the `cautions` that reading it gave rise to."""

    id: str
    row: int
    bond: Bond
    cautions: tuple[Caution, ...] = ()


Outcome = BookRow | RowError


def price_holdings(
    case: Case,
    share: Sequence[Holding | RowError],
    tol: float | None,
    extension: Extension,
    comm: Comm,
) -> list[Outcome]:
    """Price this rank's share of a book, and give every rank all the outcomes in row order.

    Every rank makes the same term-structure solve, so no price depends on the number of ranks.
    """
    screened = [_screened(case, entry) for entry in share]
    outcomes: list[Outcome] = [entry for entry in screened if isinstance(entry, RowError)]
    holdings = [entry for entry in screened if isinstance(entry, Holding)]
    straight = [holding for holding in holdings if not holding.bond.has_rights]
    with_rights = [holding for holding in holdings if holding.bond.has_rights]
    demands = on_each(comm, lambda: _demands(straight))
    everyones = [entry for part in on_each(comm, lambda: with_rights) for entry in part]
    mine = sorted(everyones, key=lambda holding: holding.row)[comm.rank :: comm.size]
    if everyones or any(demands):
        require_dolfinx()
    cautions = BookCautions()

    def work() -> list[Outcome]:
        if straight:
            with track("Pricing straight bonds", len(straight)) as advance:
                every = [demand for part in demands for demand in part.items()]
                outcomes.extend(_straight(case, straight, every, tol, extension, cautions, advance))
        with track("Pricing bonds with rights", len(mine)) as advance:
            for holding in mine:
                with cautions.of_row(holding.row, holding.id, holding.cautions):
                    outcomes.append(_with_rights(case, holding, tol, extension))
                advance(1)
        return outcomes

    parts = on_each(comm, lambda: (work(), cautions))
    BookCautions.merged(of_rank for _, of_rank in parts).warn()
    return sorted((one for part, _ in parts for one in part), key=lambda one: one.row)


def _screened(case: Case, entry: Holding | RowError) -> Holding | RowError:
    if isinstance(entry, Holding):
        try:
            check_horizon(case, entry.bond.horizon)
        except InputError as error:
            return RowError(entry.id, entry.row, "maturity", str(error))
    return entry


def _demands(holdings: Sequence[Holding]) -> dict[float, float]:
    """For each horizon, a bound on the factor by which a bond multiplies the solve's error."""
    weights: dict[float, float] = {}
    for _, _, bond, _ in holdings:
        horizon = bond.horizon
        highest = max([bond.coupon_rate, *(step.coupon_rate for step in bond.step)])
        # A long period may have begun years ago, and Actual/360 counts a longer year.
        starts = (bond.first_coupon_date and bond.issue_date, bond.last_coupon_date)
        past = [-dates.time_of(day) for day in starts if day and (dates := bond.dates)]
        weight = 1.03 * highest * (horizon + max([1.0, *past])) + 1 + bond.recovery
        weights[horizon] = max(weight, weights.get(horizon, 0.0))
    return weights


def _straight(
    case: Case,
    holdings: list[Holding],
    demands: list[tuple[float, float]],
    tol: float | None,
    extension: Extension,
    cautions: BookCautions,
    advance: Callable[[int], None],
) -> Iterator[Outcome]:
    """If the longest bonds put the tolerance out of reach, they fail and the rest are priced."""
    from jdcev_fem.adaptive.term_structure import term_structure

    while holdings:
        horizon = max(time for time, _ in demands)
        weight = max(weight for _, weight in demands) + bool(extension.terms)
        try:
            curve = term_structure(
                case, horizon, (tol or STRAIGHT_TOLERANCE) / 100 / weight, extension
            )
        except ToleranceError as error:
            demands = [demand for demand in demands if demand[0] <= horizon / 2]
            message = f"the solve to {horizon:.4g} years failed, so try a larger tolerance: {error}"
            for name, row, bond, _ in holdings:
                if bond.horizon > horizon / 2:
                    yield RowError(name, row, "maturity", message, 1)
            holdings = [holding for holding in holdings if holding.bond.horizon <= horizon / 2]
            continue
        # Neighbours then share their QuantLib schedule.
        holdings.sort(key=lambda holding: (holding.bond.horizon, holding.bond.frequency))
        for start in range(0, len(holdings), _BATCH):
            batch = holdings[start : start + _BATCH]
            yield from _from_curve(case, batch, curve, extension, cautions)
            advance(len(batch))
        return


def _from_curve(
    case: Case,
    batch: Sequence[Holding],
    curve: "TermStructure",
    extension: Extension,
    cautions: BookCautions,
) -> Iterator[Outcome]:
    """face · (Σ couponᵢ·u1(tᵢ) + u1(T) + recovery · default_leg(T) + sources(T))."""
    laid_out: list[tuple[Holding, Schedule]] = []
    for holding in batch:
        try:
            laid_out.append((holding, schedule_of(holding.bond)))
        except InputError as fault:
            yield RowError(holding.id, holding.row, "calendar", str(fault))
    if not laid_out:
        return
    schedules = [schedule for _, schedule in laid_out]
    times, places = np.unique(np.concatenate([s.times for s in schedules]), return_inverse=True)
    alive, discount = curve.u1(times), case.rate.discount(times)
    ends = np.array([schedule.maturity for schedule in schedules])
    defaults, sources = curve.default_leg(ends).tolist(), curve.sources(ends).tolist()
    start = 0
    for index, (holding, schedule) in enumerate(laid_out):
        name, row, bond, _ = holding
        at = places[start : start + len(schedule.times)]
        start += len(at)
        legs = (
            bond.face * float(schedule.coupons @ alive[at]),
            bond.face * float(alive[at[-1]]),
            bond.face * bond.recovery * defaults[index],
        )
        source = bond.face * sources[index]
        dirty = sum(legs) + source
        if not math.isfinite(dirty):
            yield RowError(name, row, "face", f"face = {bond.face:g}: the price overflows")
            continue
        weight = float(schedule.coupons.sum()) + 1 + bond.recovery + bool(extension.terms)
        with cautions.of_row(holding.row, holding.id, holding.cautions):
            warn(doubts_about(case, bond))
            figures = analytics_of(
                bond, schedule, discount[at] if extension.keeps_rate else None, dirty
            )
        error = bond.face * weight * curve.error
        yield BookRow(name, row, dirty, *figures, error, *legs, source or None)


def _with_rights(case: Case, holding: Holding, tol: float | None, extension: Extension) -> Outcome:
    name, row, bond, _ = holding
    try:
        own = case.replace({"bond": bond})
        result = price(own, tol=tol, terms=extension.terms, model=extension.model, comm=comm_self())
    except JdcevError as error:
        rights = [key for key in ("call", "put", "conversion_ratio") if getattr(bond, key)]
        column = next((key for key in rights if f"bond.{key}" in str(error)), rights[0])
        return RowError(name, row, column, str(error), exit_status(error))
    return BookRow(
        name,
        row,
        result.price,
        result.clean_price,
        result.accrued,
        result.yield_,
        result.spread_bp,
        result.error_estimate,
        straight_price=result.straight_price,
        rights_value=result.rights_value,
    )
