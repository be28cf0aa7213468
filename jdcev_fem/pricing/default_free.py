"""The default-free discount factors that a spread is measured against."""

from collections.abc import Callable

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import JdcevError
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.cautions import Caution, warn
from jdcev_fem.model.term import Extension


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

    try:
        return term_structure(case, horizon, tol, extension, discounting="rate").u1
    except JdcevError as error:
        warn([Caution("spread", f"there is no spread, for want of a default-free curve: {error}")])
        return None
