"""The default-free discount factors that a spread is measured against."""

from collections.abc import Callable

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError, JdcevError
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.cautions import Caution, warn
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model

_TOLERANCES = (1e-9, 1e-7)
"""The default-free curve is made as good as a price, but within this range per unit of face."""


def default_free_curve(
    case: Case, extension: Extension, horizon: float, tol: float
) -> Callable[[Array], Array] | None:
    """E[exp(−∫₀ᵗ r)] as a function of t, to `tol` per unit of face, on this rank alone.

    It is Vasicek's formula unless the user's equation moves the rate. If it cannot be computed,
    a warning says why.
    """
    if not extension.moves_rate:
        return case.rate.discount
    from jdcev_fem.adaptive.term_structure import term_structure

    tol = min(max(tol, _TOLERANCES[0]), _TOLERANCES[1])
    try:
        return term_structure(case, horizon, tol, extension, discounting="rate").u1
    except JdcevError as error:
        warn([Caution("spread", f"there is no spread, for want of a default-free curve: {error}")])
        return None


def default_free_factors(
    case: Case, extension: Extension | None, times: Array, error: float, comm: Comm
) -> Array | None:
    """The default-free discount factors at increasing `times`, on every rank, as accurate as a
    price with this relative `error`.

    It warns and returns `None` if they cannot be computed, or if `extension` is `None`, which means
    that the rate depends on a factor or a regime.
    """
    if extension is None:
        warn(
            [
                Caution(
                    "spread", "there is no spread, since the rate depends on a factor or a regime"
                )
            ]
        )
        return None
    if not extension.moves_rate:
        return case.rate.discount(times)

    def solve() -> Array | None:
        curve = default_free_curve(case, extension, times[-1], error)
        return curve(times) if curve else None

    return on_root(comm or default_comm(), solve)


def no_settlement_curve(bond: Bond) -> ComputationError:
    """The error for a bond that settles later, where there is no default-free curve."""
    return ComputationError(
        f"bond.settlement_days = {bond.settlement_days}: the price at settlement needs a "
        "default-free curve, which could not be computed"
    )


def rate_part_of(extension: Extension) -> Extension | None:
    """The part of an extension that changes the dynamics of the short rate, or `None` if that
    part depends on the stock."""
    terms = tuple(term.rate_part() for term in extension.terms if term.moves_rate)
    if any(term.uses("S") for term in terms):
        return None
    kept = ("rate_drift", "rate_volatility", "rate_floor")
    return Extension(terms, Model(**{name: getattr(extension.model, name) for name in kept}))
