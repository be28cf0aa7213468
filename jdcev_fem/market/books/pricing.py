"""Pricing many bonds of one issuer: from one term structure where possible, or else one by one."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from jdcev_fem._support.errors import InputError, JdcevError, exit_status
from jdcev_fem._support.ranks import Comm, comm_self, on_each
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.work_queue import run_jobs
from jdcev_fem.adaptive.solvers import RadauSolver
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.contracts.cautions import collecting
from jdcev_fem.market.books.finished_rows import FinishedRows, PricedRow
from jdcev_fem.market.books.shared_solve import SharedSolve, error_weights
from jdcev_fem.market.books.table import Holding, column_at_fault
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.analytics import Analytics
from jdcev_fem.pricing.price import price
from jdcev_fem.results.book import NO_RIGHTS, BookRow, RowError
from jdcev_fem.solvers.features import equation_features

_OWN_SOLVE_KEYS = ("call", "put", "conversion_ratio", "floating")
"""A bond with any of these keys has payments that are not known today, and needs its own solve."""


def price_holdings(
    case: Case,
    share: Sequence[Holding | RowError],
    pricing: Mapping[str, Any],
    extension: Extension,
    finished: FinishedRows,
    comm: Comm,
) -> list[PricedRow]:
    """Price this rank's share of a book, and give every rank all the rows in the table's order.

    `pricing` has the method and the settings that `price` is given. With the adaptive method,
    every rank makes the same term-structure solve, sized for the whole book. So no price depends
    on the number of ranks, or on which rows an earlier run has `finished`. After a signal to stop,
    the rows that are not done are left out.
    """
    known: list[PricedRow] = []
    straight: list[Holding] = []
    alone: list[Holding] = []
    can_share = pricing["method"] == RadauSolver.method and _can_share_a_solve(case, extension)
    for entry in (_checked_horizon(case, entry) for entry in share):
        if isinstance(entry, RowError):
            known.append(PricedRow(entry))
        else:
            (straight if can_share and not _own_solve_keys(entry.bond) else alone).append(entry)
    weights = on_each(comm, lambda: error_weights(straight))
    straight, alone = (
        [holding for holding in holdings if holding.row not in finished.earlier]
        for holdings in (straight, alone)
    )
    jobs = [holding for part in on_each(comm, lambda: alone) for holding in part]
    if jobs or any(weights):
        require_dolfinx()
    shared = SharedSolve(
        case, pricing.get("tol"), extension, [pair for part in weights for pair in part.items()]
    )

    def price_straight_bonds() -> list[PricedRow]:
        with closing(shared.price(straight)) as rows:
            while priced := finished.unless_stopped(lambda: next(rows, None)):
                finished.add(priced)
                known.append(priced)
        return known

    def price_alone(holding: Holding) -> PricedRow | None:
        if priced := finished.unless_stopped(
            lambda: _priced_alone(case, pricing, extension, holding)
        ):
            finished.add(priced)
        return priced

    rows = [priced for part in on_each(comm, price_straight_bonds) for priced in part]
    jobs.sort(key=lambda holding: (-_relative_cost(holding.bond), holding.row))
    rows += filter(None, run_jobs(comm, jobs, price_alone, "Pricing bonds one by one"))
    return sorted([*finished.earlier.values(), *rows], key=lambda priced: priced.outcome.row)


def _can_share_a_solve(case: Case, extension: Extension) -> bool:
    """Whether one term-structure solve can price every straight bond under this equation."""
    return equation_features(case, extension) <= RadauSolver.supported


def _own_solve_keys(bond: Bond) -> list[str]:
    return [key for key in _OWN_SOLVE_KEYS if getattr(bond, key)]


def _rights_in_words(bond: Bond) -> str:
    rights = {"call": bond.call, "put": bond.put, "conversion": bond.conversion_ratio}
    return ", ".join(name for name, terms in rights.items() if terms) or NO_RIGHTS


def _relative_cost(bond: Bond) -> float:
    """A rough measure of a solve's cost. It only decides which bonds are started first."""
    has_window = any(right.at is None for right in (*bond.call, *bond.put))
    return bond.horizon * (1 + has_window) * (1 + bool(bond.conversion_ratio))


def _checked_horizon(case: Case, entry: Holding | RowError) -> Holding | RowError:
    if isinstance(entry, Holding):
        try:
            check_horizon(case, entry.bond.horizon)
        except InputError as error:
            return RowError(entry.id, entry.row, "maturity", str(error))
    return entry


def _priced_alone(
    case: Case, pricing: Mapping[str, Any], extension: Extension, holding: Holding
) -> PricedRow:
    name, row, bond, known = holding
    with collecting(known) as cautions:
        try:
            own = case.replace({"bond": bond})
            result = price(
                own, **pricing, terms=extension.terms, model=extension.model, comm=comm_self()
            )
        except JdcevError as error:
            keys = _own_solve_keys(bond)
            column = column_at_fault(str(error), keys) or next(iter(keys), None)
            fault = RowError(name, row, column, str(error), exit_status(error))
            return PricedRow(fault, tuple(cautions))
    figures = {key: getattr(result, key) for key in (*Analytics._fields, "error_estimate")}
    if bond.has_rights:
        figures |= {"straight_price": result.straight_price, "rights_value": result.rights_value}
    elif legs := result.legs:
        figures |= {
            "coupon_leg": legs.coupons,
            "principal_leg": legs.principal,
            "recovery_leg": legs.recovery,
            "source_leg": legs.sources or None,
        }
    priced = BookRow(name, row, result.price, rights=_rights_in_words(bond), **figures)
    return PricedRow(priced, tuple(cautions))
