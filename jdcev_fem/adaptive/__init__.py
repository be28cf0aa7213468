"""The adaptive method: high-order Galerkin in (log S, r − E[r_t]), refined to a tolerance.

`solvers` says what each of its two solvers supports, and `valuation` runs them. The ADI solver, in
`splitting`, takes what has kinks. The rest of this folder is the Radau solver, for a straight bond
with a linear equation, and reads best in this order:

- cells and steps: `grading`, `stock_axis`, `rate_axis`, `time_grid`, and the `grid` that has them;
- one solve: `discretise`, with the elements of `fem`, then `sweep` and `straight`;
- the error estimate: `plan` proposes grids, and `refine` compares them;
- floating coupons: `floating`, `floorlets`;
- sweeps forward from the spot: `forward_sweep`, for `term_structure` and `option_surface`, and
  `adjoint` for risk.
"""

from jdcev_fem._support.ranks import Comm
from jdcev_fem.adaptive.settings import AdaptiveSettings
from jdcev_fem.adaptive.solvers import SOLVERS
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Result
from jdcev_fem.solvers.features import features_of
from jdcev_fem.solvers.interface import first_to_support

__all__ = ["AdaptiveSettings", "price"]


def price(case: Case, settings: AdaptiveSettings, extension: Extension, comm: Comm) -> Result:
    """Today's value of a bond or a claim, for callers that have checked their input already."""
    solver = first_to_support(SOLVERS, features_of(case, extension))
    return solver(case, extension).price(settings, comm)
