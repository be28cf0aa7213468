"""The adaptive method: high-order Galerkin in (log S, r − E[r_t]), refined to a tolerance.

`valuation` picks one of two solvers. `splitting` takes what has kinks. The rest of this folder
takes a straight bond with a linear equation, and reads best in this order:

- the equation in these coordinates: `coefficients`;
- how far the state can go, which both solvers use: `profiles`, `stock_profile`, `domain`;
- cells and steps: `grading`, `stock_axis`, `rate_axis`, `time_grid`, and the `grid` that has them;
- one solve: `discretise`, with the elements of `fem`, then `sweep` and `straight`;
- the error estimate: `plan` proposes grids, and `refine` compares them;
- floating coupons: `floating`, `floorlets`;
- sweeps forward from the spot: `forward_sweep`, for `term_structure` and `option_surface`, and
  `adjoint` for risk.
"""

from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.adaptive.settings import Settings, check
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Result

__all__ = ["Settings", "price"]


def price(case: Case, settings: Settings, extension: Extension, comm: Comm) -> Result:
    """Price on rank 0: the systems are too small to gain from more."""
    check(case, extension, settings)
    if not extension.claim:
        schedule = schedule_of(case.bond)
        rights = rights_of(case, schedule)
    require_dolfinx()
    from jdcev_fem.adaptive.valuation import value_bond, value_claim

    def value() -> Result:
        if extension.claim:
            return value_claim(case, settings, extension)
        return value_bond(case, schedule, rights, settings, extension)

    return on_root(comm or default_comm(), value)
