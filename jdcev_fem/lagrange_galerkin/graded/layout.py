"""From a resolution in each direction to a posed problem, its mesh lines and its time steps."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.claim_scale import claim_scale
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.lagrange_galerkin.coordinates import Frame, MeshAxis, Side, at_rest
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.graded.axes import (
    NEAR_ZERO,
    AxisPlan,
    FactorAxisPlan,
    RateAxisPlan,
    StockAxisPlan,
)
from jdcev_fem.lagrange_galerkin.graded.grading import Grading
from jdcev_fem.lagrange_galerkin.posed import PosedProblem, wall_at
from jdcev_fem.lagrange_galerkin.settings import MAX_AXES, GradedSettings
from jdcev_fem.lagrange_galerkin.time_grid import (
    EqualSteps,
    TimeInterval,
    pulse_years,
    time_grid,
    with_graded_starts,
)
from jdcev_fem.model.factor import correlation_matrix, require_positive_semi_definite
from jdcev_fem.model.symbolic.symbols import names_in, solution_name
from jdcev_fem.solvers.points import merged

BOND_TOLERANCE = 5e-3
"""The default tolerance on the error of a bond's price, per 100 of face."""

CLAIM_TOLERANCE = 5e-5
"""The default tolerance on the error of a claim's price, as a share of the claim's scale."""

_DOMAIN_MARGIN = -1.0
"""The domain omits states whose weight in the price is below exp(this) · the relative tolerance."""

WIDENING = 4.0
"""Each widening of the domain lowers the log weight of the omitted states by this much."""

_HIGH_FACTOR = -1.5
"""The ranges of S and r also cover each factor held at an end of its range at this log weight."""

_IMPOSSIBLE = -25.0
"""A log weight in the price so low that no tolerance can notice a state which has it."""

_BASE_STEPS = 4
"""At level 1, a contract's life takes about this many steps if nothing else asks for more."""

_GRADED_STEP_RATIO = 1.5
"""The longest step of a graded interval over the mean one."""


@dataclass(frozen=True)
class SweepResolution:
    """The number of cells on each axis and the time steps of one backward solve.

    Attributes:
        steps: the multiple of the coarsest grid's steps, or the steps a year if `is_per_year`.
        widenings: for each axis, how often its domain has been widened.
        outer: an axis that gets cells beyond its domain, out to the next wider one.
    """

    cells: tuple[int, ...]
    steps: float
    is_per_year: bool = False
    widenings: tuple[int, ...] = (0,) * MAX_AXES
    outer: int | None = None


class GradedLayout:
    """The plan of the axes and dates from which a mesh and steps of any resolution are made.

    Making it loads no DOLFINx.

    `also` names states that the value depends on, although its equation and contract do not say so.

    Attributes:
        tol: the error allowed, as the user gives it.
        allowed: the same for each component, in its own units.
        axes: the plan of each axis. The stock's comes first, if it has one.
        features: where each component's contract is not smooth.
    """

    def __init__(
        self, equations: Equations, settings: GradedSettings, also: Sequence[str] = ()
    ) -> None:
        self.equations, self._settings, case = equations, settings, equations.case
        settings.require_spot_inside(
            equations.spot["S"], equations.spot["r"], equations.floors.get("r")
        )
        names, components = self._axis_names(also), range(len(equations.pdes))
        tolerances = [settings.tol or self._default_tolerance(c) for c in components]
        self.tol, contracts = tolerances[0], equations.contracts
        self.allowed = np.array(
            [tol / (1 if x.claim else 100) for tol, x in zip(tolerances, contracts, strict=True)]
        )

        follows = self._follows_mean()
        own = [equations.estimate(c, follows) for c in components]
        if follows and not all(each.coefficients.follows_rate for each in own):
            own = [equations.estimate(c, follows := False) for c in components]
        for each in own:
            each.refuse_if_hopeless()
        factors = [
            FactorAxisPlan(equations, name, own[0].slabs)
            for name in names
            if name not in ("S", "r")
        ]
        self._estimates = own + [
            equations.estimate(c, follows, **{axis.name: value})
            for c, axis in itertools.product(components, factors)
            for value in axis.ends(_HIGH_FACTOR)
            if value != equations.floors.get(axis.name)
        ]
        self.features = [equations.features(each, c) for c, each in enumerate(own)]
        self._breaks = merged(equations.dates, 0.0, equations.horizon, SAME_TIME)
        self._stock = (
            StockAxisPlan(equations, self._estimates, self.features, self._breaks)
            if "S" in names
            else None
        )
        rate = RateAxisPlan(equations, self._estimates, self.features) if "r" in names else None
        self.axes: list[AxisPlan] = [axis for axis in (self._stock, rate, *factors) if axis]
        relative = min(allowed / each.unit for allowed, each in zip(self.allowed, own, strict=True))
        self._level = min(math.log(relative), math.log(1e-3)) + _DOMAIN_MARGIN

        self._others: dict[str, Any] = {
            name: _constant(x) for name, x in equations.spot.items() if name not in names
        }
        if (
            "r" not in names
            and np.ptp(case.rate.mean(np.linspace(0, equations.horizon, 33))) > 1e-15
        ):
            self._others["r"] = case.rate.mean
        self.grading = functools.cache(self._grading)

    @property
    def has_windows(self) -> bool:
        """Whether any component has an American-style exercise window, and so a free boundary."""
        return any(each.has_windows for each in self.features)

    def posed(
        self, ends: list[tuple[float, float]], is_tensor: bool = True, **manufactured: Any
    ) -> PosedProblem:
        """The initial-boundary value problem on axes with these `ends`.

        `is_tensor` says that the mesh is a tensor grid. `manufactured` are further fields of
        `PosedProblem`, for a manufactured solution.
        """
        stock, settings = self._stock, self._settings
        axes = [
            MeshAxis(axis.name, *pair, axis.motion)
            for axis, pair in zip(self.axes, ends, strict=True)
        ]
        frame, conditions = Frame(axes, self._others), {}
        for (k, axis), end in itertools.product(enumerate(self.axes), (0, 1)):
            condition = axis.condition(ends[k][end])
            if condition in ("free", "linear") and settings.boundary == "paper":
                condition = "neumann" if axis is stock and end else "dirichlet"
            elif condition in ("free", "linear"):
                condition = (
                    "dirichlet"
                    if manufactured.get("has_exact_sides")
                    else settings.boundary or condition
                )
            conditions[Side(k, end)] = condition
        inside = (
            [level for level in stock.walls if ends[0][0] <= level <= ends[0][1]] if stock else []
        )
        claims = [x.claim for x in self.equations.contracts if x.claim]
        slants = any(x.claim_kinks.payoff_slants for x in self.features)
        slants |= any(claim.payoff.uses(*self.equations.extension.factor_names) for claim in claims)
        has_choices = any(x.timeline.choices for x in self.equations.contracts)
        return PosedProblem(
            self.equations,
            frame,
            conditions,
            "affine drift",
            walls=[wall_at(frame, level, stock.wall_width) for level in inside] if stock else (),
            features=self.features if has_choices else (),
            projects_on_data=True,
            kinks_on_lines=is_tensor and not slants,
            growth=self.equations.spot["S"]
            if stock and any(x.kinks_cross_stock for x in self.features)
            else None,
            **manufactured,
        )

    def edges(self, resolution: SweepResolution, is_users: bool = False) -> list[Array]:
        """The cell edges on each axis. With `is_users`, the user's `s_max` and `y_max` set the
        domain."""
        found = []
        for k, (count, widenings) in enumerate(
            zip(resolution.cells, resolution.widenings, strict=False)
        ):
            grading = self.grading(k, widenings, is_users)
            found.append(grading.edges(count))
            if resolution.outer == k:
                found[k] = grading.widened(found[k], *self.ends(k, widenings + 1))
        return found

    def ends(self, k: int, widenings: int) -> tuple[float, float]:
        """The range of axis k, after its automatic domain has been widened `widenings` times."""
        return self.axes[k].ends(self._level - WIDENING * widenings)

    def runs(self, resolution: SweepResolution) -> list[EqualSteps]:
        """The time steps, as stretches of equal steps from maturity back to today.

        Unless their number a year is given, they are shortest where the solution changes fastest.
        """
        equations, has_kink_at = self.equations, self._has_kink_at
        if resolution.is_per_year:

            def extra_years(early: float, late: float) -> float:
                return self._pulse_years(early, late) + (_GRADED_STEP_RATIO - 1) * (
                    late - early
                ) * has_kink_at(late)

            grid = time_grid(equations.horizon, self._breaks, resolution.steps, extra_years)
        else:
            counts = np.ceil(resolution.steps * self._base_steps - 1e-6).astype(int).tolist()
            grid = [
                TimeInterval(*ends, n)
                for ends, n in zip(itertools.pairwise(self._breaks.tolist()), counts, strict=True)
            ]
        return with_graded_starts(grid, has_kink_at)

    def likely(self, level: float, t: float = 0.0) -> Mapping[str, tuple[float, float]]:
        """For each state with an axis, the range at time t whose weight in the price exceeds
        exp(`level`)."""
        found = {}
        for k, axis in enumerate(self.axes):
            shift, scale, *_ = axis.motion(t)
            low, high = np.clip(axis.ends(level), *self.ends(k, 0))
            if (
                axis is self._stock
            ):  # A long tail can weigh in the price although S is unlikely to get there.
                x = self._estimates[0].likely_stock(level, None, None)
                low, high = (
                    np.clip(
                        self.equations.spot["S"] * np.exp(x), *np.multiply(scale, self.ends(k, 0))
                    )
                    / scale
                )
            found[axis.name] = float(shift + scale * low), float(shift + scale * high)
        return found

    @functools.cached_property
    def _pulse_years(self) -> Any:
        return pulse_years(self._estimates[: len(self.features)])

    @functools.cached_property
    def _has_kink_at(self) -> Any:
        """A function of t that says whether the steps back from t need a graded, damped start.

        They do at a kink, and in two cases at every payment. If the stock can reach 0, a payment
        makes the value jump there. In a system, it starts a layer in time as short as the coupling
        is fast.
        """
        equations = self.equations
        paid = np.array([t for contract in equations.contracts for t in contract.dates])
        is_absorbed = bool(self._stock and self._stock.is_absorbed(self._level))
        payments_count = is_absorbed or len(equations.contracts) > 1
        return functools.cache(
            lambda t: (
                equations.has_kink_at(t) or (payments_count and abs(paid - t).min() < SAME_TIME)
            )
        )

    @functools.cached_property
    def _base_steps(self) -> Array:
        """The number of steps between each two dates on the coarsest grid. It may be a fraction."""
        lengths, T, main = np.diff(self._breaks), self.equations.horizon, self._estimates[0]
        ordered = np.sort(lengths)
        usual = ordered[np.searchsorted(ordered.cumsum(), T / 2)]
        pace = max(_BASE_STEPS / T, main.late_pace, main.jump_intensity, 1 / usual)
        extra = np.array([self._pulse_years(*ends) for ends in itertools.pairwise(self._breaks)])
        steps = pace * (lengths + extra)
        ends = np.array([*self.equations.time_breaks, np.inf])
        is_marked = [
            self._has_kink_at(t) or abs(ends - t).min() < SAME_TIME for t in self._breaks[1:]
        ]
        return np.where(is_marked, np.maximum(np.rint(steps), 1), steps)

    def _grading(self, k: int, widenings: int, is_users: bool = False) -> Grading:
        axis, settings, (low, high) = self.axes[k], self._settings, self.ends(k, widenings)
        if is_users and axis.name == "S" and settings.s_max:
            barriers = self.equations.barriers
            low = max(self.equations.spot["S"] ** 2 / settings.s_max, barriers[0] or 0.0)
            high = min(settings.s_max, barriers[1] or math.inf)
        if is_users and axis.name == "r" and settings.y_max:
            assert axis.motion is at_rest
            low, high = (
                max(-settings.y_max, self.equations.floors.get("r", -math.inf)),
                settings.y_max,
            )
        return axis.grading(low, high)

    def _default_tolerance(self, component: int) -> float:
        claim = self.equations.extension.frozen(component).claim
        return (
            CLAIM_TOLERANCE * claim_scale(self.equations.case, claim) if claim else BOND_TOLERANCE
        )

    def _follows_mean(self) -> bool:
        """Whether the rate's axis should move with the rate's mean.

        A fixed axis keeps the matrix the same in every step, so it moves only if the mean travels
        more than a standard deviation of r.
        """
        rate, T = self.equations.case.rate, self.equations.horizon
        travel = np.ptp(rate.mean(np.linspace(0, T, 33)))
        return not self._settings.y_max and bool(travel > float(rate.variance(T)) ** 0.5)

    def _can_fall_to_zero(self) -> bool:
        """Whether the stock may default by diffusing to 0, which makes the value depend on it."""
        equations = self.equations
        if not equations.is_singular_at_zero:
            return False
        factors = set(equations.extension.factor_names)
        if factors & names_in(pde.diffusion["S", "S"] for pde in equations.pdes):
            return True
        lowest = (
            equations.estimate(c).stock_extent(_IMPOSSIBLE)[0] for c in range(len(equations.pdes))
        )
        return min(lowest) < math.log(NEAR_ZERO)

    def _axis_names(self, also: Sequence[str]) -> list[str]:
        """The states that need a mesh axis, given that the value depends on those in `also`.

        A deterministic rate follows its path, and has none.
        """
        equations, case, settings = self.equations, self.equations.case, self._settings
        is_file = not isinstance(settings.mesh, int | tuple | None)
        names = equations.states_that_matter([*also, "r", *"S" * is_file])
        if "S" not in names and self._can_fall_to_zero():
            names = equations.states_that_matter([*names, "S"])
        if case.stock is None and "S" in names and not is_file:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        components = equations.extension.components
        slopes = {solution_name(name, "r") for name in (None, *equations.extension.system)}
        uses_slope = slopes & names_in(pde.nonlinear for pde in equations.pdes)
        is_random = case.rate.delta or uses_slope or any(one.moves_rate for one in components)
        if not (is_random or is_file or names == ["r"]):
            names.remove("r")
        if len(names) > MAX_AXES:
            raise InputError(
                f"the value depends on {len(names)} states ({', '.join(names)}), and a mesh has at "
                f"most {MAX_AXES} axes: leave out a factor, or set rate.delta = 0"
            )
        if is_file and len(names) > 2:
            raise InputError(
                f"mesh = {settings.mesh}: a mesh file is for S and r alone, without factors"
            )
        kept = [k for k, name in enumerate(equations.spot) if name in names]
        for one in components:
            rho = 0.0 if one.model.correlation or not case.stock else case.stock.rho
            matrix = correlation_matrix(one.model.factors, rho)[np.ix_(kept, kept)]
            require_positive_semi_definite(matrix, names)
        return names


def _constant(value: float) -> Any:
    return lambda t: value
