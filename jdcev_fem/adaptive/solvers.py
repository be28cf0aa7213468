"""The adaptive method's two solvers, Radau and ADI, as their callers see them."""

from collections.abc import Mapping
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.validation import plain_key
from jdcev_fem.adaptive.settings import AdaptiveSettings, check
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.results.price import Result
from jdcev_fem.results.refinement import Norms
from jdcev_fem.results.solution import Solution
from jdcev_fem.solvers.features import Feature, equation_features
from jdcev_fem.solvers.interface import MeshSolver, Orders

_STUDY_RESOLUTION = {"stock_degree": 2, "stages": 2}
"""A study's defaults. At the method's own orders, the coarsest mesh is accurate to rounding."""

_STEP_OVERHEAD = 30
"""The part of a time step's cost that does not grow with the mesh, counted in cells along S."""


class _AdaptiveSolver(MeshSolver):
    """The base class of the Radau and ADI solvers. In a convergence study, a mesh is given as the
    number of cells in log S."""

    method = "adaptive"
    Settings = AdaptiveSettings
    study_meshes = (4, 8, 16, 32)
    study_steps = (1, 2, 4, 8)

    def price(self, settings: Any, comm: Comm) -> Result:
        """Price on rank 0, since the systems are too small to gain from more ranks."""
        case, extension = self.case, self.extension
        check(case, extension, settings)
        if not extension.claim:
            schedule = schedule_of(case.bond)
            rights = rights_of(case, schedule)
        require_dolfinx()
        from jdcev_fem.adaptive.valuation import value_bond, value_claim

        def value() -> Result:
            if extension.claim:
                return value_claim(case, settings, extension)
            # A bond with rights is priced without them too, by Radau steps if the equation allows.
            needed = equation_features(case, extension, schedule.maturity)
            is_split = not needed <= RadauSolver.supported
            return value_bond(case, schedule, rights, settings, extension, is_split)

        return on_root(comm or default_comm(), value)

    def arguments_at(self, fixed: Mapping[str, Any], mesh: Any, steps: Any) -> dict[str, Any]:
        """The settings for one level of a convergence study: the `fixed` ones, with `mesh` cells in
        log S, `steps` a year and any `degree` put into `resolution`."""
        arguments = dict(fixed)
        degree = {"stock_degree": arguments.pop("degree")} if "degree" in arguments else {}
        given = arguments.get("resolution", {})
        if not isinstance(given, Mapping):
            return arguments  # The check of the settings says what is wrong with it.
        chosen = {plain_key(key): value for key, value in given.items()}
        varied = {"stock_cells": mesh, "steps_per_year": steps}
        for key in filter(chosen.__contains__, varied):
            raise InputError(
                f"resolution.{key}: the study varies it, through meshes and steps_per_year"
            )
        return arguments | {"resolution": _STUDY_RESOLUTION | degree | chosen | varied}

    def level(self, settings: Any) -> tuple[int, float]:
        """The cells in log S, and the steps a year."""
        return settings.resolution.stock_cells, settings.resolution.steps_per_year

    def step_cost(self, settings: Any, cells_a_side: float) -> float:
        """The relative cost of a time step with this many cells in log S. It is linear in them,
        since a study refines only that axis."""
        return _STEP_OVERHEAD + cells_a_side


class RadauSolver(_AdaptiveSolver):
    """High-order Galerkin elements with Radau IIA steps: a straight bond with a linear equation."""

    name = "radau"
    supported = frozenset(
        {
            Feature.FLOATING_COUPONS,
            Feature.DIVIDEND_YIELD,
            Feature.TERMS,
            Feature.MODEL,
            Feature.JUMPS,
        }
    )

    def degree(self, settings: Any) -> int:
        """The elements' degree in log S, as the settings fix it."""
        return settings.resolution.stock_degree

    def orders(self, settings: Any) -> Orders:
        """The expected orders of convergence: those of the elements in space, and 2s − 1 in time
        for s stages."""
        return Orders.of_elements(self.degree(settings), 2 * settings.resolution.stages - 1)


class AdiSolver(_AdaptiveSolver):
    """Linear elements with alternating-direction implicit (ADI) steps: any other contract."""

    name = "adi"
    supported = RadauSolver.supported | {
        Feature.OPTION,
        Feature.CLAIM,
        Feature.RIGHTS,
        Feature.NOTICE,
        Feature.EARLY_EXERCISE,
        Feature.BARRIERS,
        Feature.CASH_DIVIDENDS,
        Feature.TERMS_IN_V,
    }

    def degree(self, settings: Any) -> int:
        """Return 1, since the elements are linear. A higher `stock_degree` only subdivides the
        cells."""
        return 1

    def orders(self, settings: Any) -> Orders:
        """The expected orders of convergence, which are all 2. That includes the gradient's, since
        the solution is a cubic through nodal values of order 2."""
        return Orders(Norms(2, 2, 2), Norms(2, 2, 2))

    def unknowns(self, used: Mapping[str, Any], solution: Solution) -> int:
        """The number of mesh vertices, from the settings that a solve `used`. The returned solution
        is an interpolant, with more nodes than were solved for."""
        in_stock = used["stock_cells"] + 1 if used["stock_degree"] else 1
        return in_stock * (used["rate_cells"] + 1)

    def require_field(self) -> None:
        """Raise `InputError` if the spot is at or beyond a barrier, since the claim has then ended
        and there is no solution to study."""
        claim, stock = self.extension.claim, self.case.stock
        low, high = claim.barriers if claim else (None, None)
        if stock and ((low and stock.s0 <= low) or (high and stock.s0 >= high)):
            raise InputError(
                f"Claim.barriers = {claim.barriers}: stock.s0 = {stock.s0:g} is at or beyond a "
                "barrier, so the claim has ended and there is no solution to study; start the "
                "stock between the barriers"
            )


SOLVERS = (RadauSolver, AdiSolver)
