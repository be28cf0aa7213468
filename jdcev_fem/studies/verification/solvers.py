"""A solver on a manufactured problem at a fixed resolution, and the adaptive method's two."""

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.adaptive.settings import UnestimatedResolution
from jdcev_fem.contracts.case import spot_of
from jdcev_fem.pricing.choice import settings_of
from jdcev_fem.pricing.price import price
from jdcev_fem.results.price import Result
from jdcev_fem.results.solution import Region
from jdcev_fem.solvers.interface import MeshSolver, Orders
from jdcev_fem.studies.region import likely_region
from jdcev_fem.studies.verification.manufactured import Manufactured

SPACE_SHARE = 1 / 8
"""The share of the horizon that a study in space covers, since high degrees need very short steps.
The study in time covers all of it."""

_LEAST_REACH = 0.4
"""The region's least half-width in log S with Radau steps. Over less, the error of degree 4 would
be down to rounding."""

_JUMP_WIDENING = 3
"""About how many times as wide the domain is in log S if the stock jumps. A study in time with
Radau steps takes that many times the cells along S."""

_MESHES_WITH_JUMPS = (16, 24, 32)
"""The default meshes with Radau steps if the stock jumps. Coarser ones miss the wave."""


class TrialGrid(NamedTuple):
    """One run's discretisation: `mesh` cells a side of this `degree`, and `steps` time steps from
    `maturity` back to today. `stages` is the number of Radau stages, if that is the scheme."""

    mesh: int
    degree: int
    steps: int
    maturity: float
    stages: int | None = None


class Trial(ABC):
    """A `solver` on a manufactured problem, with the settings that keep one direction's error out
    of a study of the other.

    Attributes:
        problem: the manufactured problem, whose solution the trial may have replaced.
        region: where the errors are measured.
        meshes: the default meshes of a study in space, if the usual ones do not suit.
        space_steps: the time steps with which a study in space starts.
        space_stages, time_stages: of Radau's method in each study, if that is the scheme.
        time_degree, time_meshes: a study in time takes the first mesh that is fine enough.
        extrapolates_in_space: whether that study also removes the error of order 2 in h.
        has_exact_sides: whether the solution itself gives the boundary data.
    """

    name: str
    region: Region
    meshes: tuple[int, ...] | None = None
    space_steps = 16
    space_stages: int | None = None
    time_stages: int | None = None
    time_degree: int
    time_meshes: tuple[int, ...]
    has_exact_sides = extrapolates_in_space = False

    def __init__(
        self,
        solver: MeshSolver,
        problem: Manufactured,
        region: Region | None,
        fixed: Mapping[str, Any] = {},
    ) -> None:
        self.solver, self.problem, self._fixed = solver, problem, fixed
        self.region = region or self._default_region()

    def orders(self, grid: TrialGrid) -> Orders:
        """The orders that the solver claims for this grid."""
        fixed: dict[str, Any] = {**self._fixed, "degree": grid.degree}
        if grid.stages:
            fixed["resolution"] = {"stages": grid.stages}
        return self.solver.orders(settings_of(self.solver, self.solver.arguments_at(fixed, 1, 1)))

    @abstractmethod
    def _default_region(self) -> Region:
        """Return the region over which errors are measured if the user gives none."""

    @abstractmethod
    def solve(self, grid: TrialGrid) -> Result:
        """Solve the manufactured problem on `grid`, on this rank alone."""


class _Adaptive(Trial):
    """The adaptive method on a manufactured problem, at a fixed resolution and with its usual
    boundary conditions.

    The exact solution does not satisfy those, so the domain extends past the region of measurement.
    It does so by `margin` times the half-width of the method's own domain, found on the grid
    `pilot`.
    """

    margin: float
    pilot: tuple[int, int, int]
    boundary: str | None = None

    def __init__(self, solver: MeshSolver, problem: Manufactured, region: Region | None) -> None:
        self._reach = functools.cache(self._usual_reach)
        super().__init__(solver, problem, region)

    def _solve(self, grid: TrialGrid, is_graded: bool, **chosen: Any) -> Result:
        (s0, r0), (stock, rates) = spot_of(self.problem.case), np.array(self.region)
        own = [np.abs(np.log(stock[stock > 0] / s0)).max(initial=0), np.abs(rates - r0).max()]
        beyond = self._reach(grid.maturity)
        in_log_S, in_r = (own + (beyond if is_graded else np.maximum(own, beyond))).tolist()
        domain = {"rate_width": in_r, "graded": is_graded, **chosen}
        if in_log_S:
            domain |= {"s_min": s0 * math.exp(-in_log_S), "s_max": s0 * math.exp(in_log_S)}
        return self._price(grid, domain)

    @abstractmethod
    def _contract(self, maturity: float) -> dict[str, Any]:
        """Return the arguments of `price` that pose the manufactured problem and select this
        scheme."""

    def _usual_reach(self, maturity: float) -> Array:
        """How far the solver's own domain extends from the spot in log S and in r, times the
        margin."""
        usual = self._price(TrialGrid(*self.pilot, maturity), {}).solution
        assert usual is not None
        (s0, r0), (stock, rates) = spot_of(self.problem.case), np.array(usual.domain)
        in_log_S = np.abs(np.log(stock / s0)).max() if np.isfinite(stock[1]) else 0.0
        return self.margin * np.array([in_log_S, np.abs(rates - r0).max()])

    def _price(self, grid: TrialGrid, domain: dict[str, Any]) -> Result:
        resolution: Any = {
            **dict.fromkeys(("stock_cells", "rate_cells"), grid.mesh),
            **dict.fromkeys(("stock_degree", "rate_degree"), grid.degree),
            "steps_per_year": grid.steps / grid.maturity,
            "stages": grid.stages,
            "boundary": self.boundary,
        }
        if domain:  # With every direction fixed, the method's own estimate is of no use.
            resolution = UnestimatedResolution(**resolution | domain)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The contract is made up, and the grids are coarse.
            posed = self._contract(grid.maturity)
            if not domain:
                # The manufactured source is large near S = 0, and would widen the method's domain
                # to states that are far from the region.
                posed["terms"] = posed["terms"][:-1]
            return price(**posed, resolution=resolution, comm=comm_self())


class RadauGalerkin(_Adaptive):
    """The adaptive method's scheme for a straight bond with linear terms."""

    name = "Galerkin elements with Radau steps"
    space_steps, space_stages, time_stages = 4, 3, 2
    time_degree = 8
    time_meshes: tuple[int, ...] = (6, 9)
    margin, pilot = 1.1, (2, 2, 1)

    def __init__(self, solver: MeshSolver, problem: Manufactured, region: Region | None) -> None:
        laws = problem.given.jump_laws
        # With jumps, an open side on fine cells of a high degree is so ill-conditioned that GMRES
        # stalls. The method itself falls back on Neumann sides when open ones are unstable.
        self.boundary = "neumann" if laws else None
        super().__init__(solver, problem, region)
        self._stock_factor = _JUMP_WIDENING if any(x.variable != "rate" for x in laws) else 1
        self.time_meshes = tuple(self._stock_factor * mesh for mesh in self.time_meshes)
        if self._stock_factor > 1:
            self.meshes = _MESHES_WITH_JUMPS

    def _default_region(self) -> Region:
        problem = self.problem
        (s0, r0), floor = spot_of(problem.case), problem.given.model.rate_floor
        in_log_S, in_r = self._reach(SPACE_SHARE * problem.horizon).tolist()
        ratio = math.exp(max(in_log_S, _LEAST_REACH)) if problem.case.stock else 1.0
        lowest = r0 - in_r if floor is None else max(r0 - in_r, (r0 + floor) / 2)
        return ((s0 / ratio, s0 * ratio), (lowest, r0 + in_r))

    def solve(self, grid: TrialGrid) -> Result:
        """Solve the manufactured problem on `grid`. The cells are graded only in a study in time
        without jumps.

        On uniform cells the default region is the middle half of the domain, so it consists of
        whole cells if their number is a multiple of 4. Jumps widen the domain so much that graded
        cells would span whole waves of the solution, and their error would hide that of the time
        steps.
        """
        in_time = grid.stages == self.time_stages
        if not self.problem.given.jump_laws:
            return self._solve(grid, is_graded=in_time)
        rate_cells = grid.mesh // self._stock_factor if in_time else grid.mesh
        return self._solve(grid, is_graded=False, rate_cells=rate_cells)

    def _contract(self, maturity: float) -> dict[str, Any]:
        case, added = self.problem.as_bond(maturity)
        return {"case": case, "terms": added.terms, "model": added.model}


class AdiTrial(_Adaptive):
    """The adaptive method's ADI scheme, which prices rights, claims and terms in V."""

    name = "linear elements with ADI steps"
    meshes = (64, 96, 128)  # Linear elements show their order only on fine meshes.
    time_degree, time_meshes = 1, (96, 192, 384)
    extrapolates_in_space = True
    margin, pilot = 0.8, (48, 1, 32)

    def _default_region(self) -> Region:
        problem = self.problem
        return likely_region(problem.case, problem.given, problem.horizon)

    def solve(self, grid: TrialGrid) -> Result:
        """Solve the manufactured problem on a graded mesh, since jumps can make the domain wide."""
        return self._solve(grid, is_graded=True)

    def _contract(self, maturity: float) -> dict[str, Any]:
        case, added = self.problem.case, self.problem.as_claim(maturity)
        return {"case": case, "terms": added.terms, "model": added.model, "claim": added.claim}
