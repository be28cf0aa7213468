"""The adaptive method: high-order Galerkin in (log S, r − E[r_t]), refined to a tolerance."""

from jdcev_fem._finance.case import Case
from jdcev_fem._finance.exercise import rights_of
from jdcev_fem._finance.results import Result
from jdcev_fem._finance.schedule import schedule_of
from jdcev_fem._methods.adaptive.settings import Settings, check
from jdcev_fem._pde.term import Extension
from jdcev_fem._runtime.ranks import Comm, everyone, on_root
from jdcev_fem._runtime.stack import require_dolfinx

__all__ = ["Settings", "price"]


def price(case: Case, settings: Settings, extension: Extension, comm: Comm) -> Result:
    """Price on rank 0: the systems are too small to gain from more."""
    schedule = schedule_of(case.bond)
    rights = rights_of(case, schedule)
    check(case, extension, settings.resolution)
    require_dolfinx()
    from jdcev_fem._methods.adaptive.valuation import value

    return on_root(comm or everyone(), lambda: value(case, schedule, rights, settings, extension))
