"""Richardson's extrapolation over three levels, refined until its estimate meets the tolerance.

At level k the error is about c / k², and two levels cancel it. The estimate is how far that value
moved from the two coarser levels to the two finer ones, with a margin. To it is added the change
from a wider domain. The levels form a ladder 1, 2, 3, 4, 6, 8, 12, …, so each refinement costs one
new solve. A level's `rung` is its place on that ladder.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError, InputError, ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.adaptive.readout import Points
from jdcev_fem.adaptive.splitting.coupled_terms import landing_count
from jdcev_fem.adaptive.splitting.floating import FloatingSweep, copies_of
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout, AdiLevel
from jdcev_fem.adaptive.splitting.reading import NodalValues
from jdcev_fem.adaptive.splitting.sweep import AdiSweep, Snapshot
from jdcev_fem.solvers.newton import NotConverged
from jdcev_fem.solvers.richardson import extrapolated, extrapolation_error, level_at

_SCALE_POWER = 0.2
"""The coarsest grid is scaled by the layout's `demand` to this power. It then usually needs three
levels."""

_SCALE_POWER_WITH_RIGHTS = 0.28
"""The same if the contract has exercise rights, which slow the convergence."""

_LEAST_SCALE = 0.8
"""A coarser first grid would not yet converge at order 2."""

_MOST_SCALE = 3.0
"""A finer first grid would be wasted if the problem turned out to be easy."""

_SCALE_OF_ONE_AXIS = 1.5
"""With one meshed axis the first grid is this much finer, which costs little and saves a round."""

_NEARBY_SHARE = 0.7
"""Two extrapolated values can agree at the spot by chance, so the estimate is at least this share
of the largest one at the neighbouring points."""

_DOMAIN_MARGIN = 1.2
"""The error from truncating the domain is taken as this many times the change on a wider one."""

_FIXED_DOMAIN_MARGIN = 2.2
"""The same for a domain that the user has fixed, beyond which the wider one may not reach far."""

_FIXED_MARGIN = 2.5
"""A fixed direction's error is taken as this many times the change from halving its cells or steps.
Halving shows only half of an error of first order."""

_LEFT_OUT = 0.03
"""The share of the tolerance for what no change shows: what lies outside even the wider domain, and
what Newton's method leaves."""

_LEFT_OUT_IN_WINDOWS = 0.12
"""The same with a free boundary, whose lag in time is irregular on coarse levels. On 300 random
American options it left up to 8% of the tolerance where the levels agreed by chance."""

_BESIDE_FIXED = 0.05
"""If the user has fixed some directions, the others are refined only until their error is this
share of the fixed ones'."""

_BEST_ORDER = 5
"""No estimate falls faster than with this power of the level."""

_DOMAIN_SHARE = 0.3
"""The domain is widened if its error is above this share of the tolerance."""

_RESOLUTION_SHARE = 0.8
"""The grid is refined in the same round if its error is above this share of the tolerance."""

_SPARE_WIDENING = 3
"""A widening aims at an error that is exp(−this) times what is allowed, to save a further round."""

_MOST_WIDENING = 8
"""One round lowers the logarithm of the weight outside the domain by at most this."""

_FURTHEST_TAIL = -40
"""The domain is widened no further once the logarithm of the weight outside it is below this."""

_MOST_ROUNDS = 20
"""Refinement stops after this many rounds, by which the limit on work has usually been reached."""

_MOST_NEWTON_FAILURES = 2
"""Newton's method may fail this many times. After each the steps are halved, which is two rungs of
the ladder."""

_MOST_WORK = 8e9
"""Steps times nodes, after which the method gives up: about a minute."""

_MOST_BRIEF_WORK = 2.2e8
"""The same for a claim with one factor, unless the user asks for more than the default accuracy.
That is at most about 3 seconds, and leaves time for the command to start and to report."""

_LEAST_WORK_A_ROW = 16
"""A row of few rates cannot be vectorised, so it costs as much as this many nodes."""

_WORK_IN_NUMPY = 4
"""Coefficients or jumps that NumPy evaluates at every node add this much to each node's cost."""

_WORK_OF_NEWTON = 25
"""A term in V adds this much to each node's cost, for about two iterations of Newton's method."""

_WORK_A_DENSE_ENTRY = 1 / 8
"""The cost of one entry in the product with a jump's matrix, in nodes."""

_WORK_A_COUPLED_STEP = 2.5e4
"""A step with jumps or a term in V is taken from Python, which costs as much as this many nodes."""

_WORK_A_LANDING = 40
"""The matrix of a jump costs as much as this many nodes for each pair of a start and a size."""

_MOST_NODES = 1.2e6
"""The most nodes of a mesh, which keeps the memory below 300 MB."""

_MOST_NODES_WITH_JUMPS = 3000
"""The most nodes along an axis on which the state jumps, since the jump's matrix is dense there."""


class Reading(NamedTuple):
    """One solve: the `values` at the `Points`, and what else is read from it.

    `is_taken` says that a right is used today at the spot, and `is_exercised` anywhere or ever.
    """

    values: Array
    sensitivities: Array
    nodal: NodalValues
    snapshots: list[Snapshot]
    is_taken: bool
    is_exercised: bool
    steps: int
    grid: AdiGrid


class _Truncation(NamedTuple):
    """The logarithm of the weight that a domain leaves out, and the `error` that this causes."""

    tail: float
    error: float


class Extrapolation:
    """The Richardson extrapolation and error estimate from three consecutive levels of refinement.

    `solve(level, wide)` solves on one grid. `rung` is the coarsest level's index in the sequence 1,
    2, 3, 4, 6, …, and the indices from `first` on have been tried. A direction that the user has
    fixed has one level, and its error is found by halving its cells or steps once.
    """

    def __init__(
        self, layout: AdiLayout, solve: Callable[[AdiLevel, bool], Reading], rung: int, first: int
    ) -> None:
        fixed = layout.fixed
        counts = {
            "stock": fixed.stock_cells,
            "rate": fixed.rate_cells,
            "time": fixed.steps_per_year,
        }
        self.fixed = {name for name in layout.directions if counts[name]}
        self.left_out = _left_out(layout) * layout.relative_tol * layout.features.unit
        self._solve, self._domain_is_fixed = solve, "domain" in fixed.fixed
        self._is_estimated = fixed.is_estimated
        # Past the first rung there is also a coarser level, which has been solved already.
        self._numbers = [level_at(k) for k in range(max(rung - 1, first), rung + 3)]
        self.levels = [self._level(number) for number in self._numbers[-3:]]

    def _level(self, number: int) -> AdiLevel:
        return AdiLevel(*(1 if name in self.fixed else number for name in AdiLevel._fields))

    @property
    def coarsest(self) -> Reading:
        """The solve on the coarsest of the three levels."""
        return self._solve(self.levels[0], False)

    @property
    def middle(self) -> Reading:
        """The solve on the middle level."""
        return self._solve(self.levels[1], False)

    @property
    def finest(self) -> Reading:
        """The solve on the finest level."""
        return self._solve(self.levels[2], False)

    def combine(self, read: Callable[[Reading], Any]) -> Any:
        """The Richardson extrapolation of the quantity that `read` takes from each solve."""
        return extrapolated(self._numbers, (read(self.middle), read(self.finest)))

    def changes(self, read: Callable[[Reading], Any]) -> dict[str, Any]:
        """The estimated error of the extrapolated quantity `read`, by cause."""
        numbers = self._numbers
        values = [read(self._solve(self._level(number), False)) for number in numbers]
        coarse, middle, _ = values[-3:]
        found = {"resolution": extrapolation_error(numbers, values)}
        if not self._is_estimated:  # Every direction is fixed, so the levels are one solve.
            return found | {"domain": found["resolution"]}
        wider = read(self._solve(self.levels[0], True))
        margin = _FIXED_DOMAIN_MARGIN if self._domain_is_fixed else _DOMAIN_MARGIN
        found["domain"] = margin * np.abs(wider - coarse)
        for name in self.fixed:
            halved = self._solve(self.levels[1]._replace(**{name: 2}), False)
            found[name] = _FIXED_MARGIN * np.abs(read(halved) - middle)
        return found

    def spread(self, read: Callable[[Reading], Any]) -> Any:
        """The error estimate of `combine(read)`."""
        return sum(self.changes(read).values())

    @functools.cached_property
    def errors(self) -> dict[str, float]:
        """The error of the price, by cause."""
        is_settled = all(self._solve(level, False).is_taken for level in self.levels)
        # A right that is used at once fixes the price, wherever its region may end further away.
        near = np.ix_(*[Points.NEAREST if is_settled else range(Points.NEAR)] * 2)
        errors = {
            cause: float(np.max([change[0, 0], _NEARBY_SHARE * change.max()]))
            for cause, change in self.changes(lambda reading: reading.values[near]).items()
        }
        return {cause: error if math.isfinite(error) else 1e300 for cause, error in errors.items()}

    @property
    def estimate(self) -> float:
        """The error estimate of the price."""
        return sum(self.errors.values()) + self.left_out


def _left_out(layout: AdiLayout) -> float:
    return _LEFT_OUT_IN_WINDOWS if layout.features.has_windows else _LEFT_OUT


def extrapolate(layout: AdiLayout, points: Points, tol: float, is_brief: bool) -> Extrapolation:
    """Refine until the Richardson extrapolation meets `tol` at the spot and its neighbours in
    `points`, or until the limit on work. `is_brief` lowers that limit to a few seconds for a
    problem with one factor."""
    scale = _first_scale(layout)
    most_work = _most_work(layout, is_brief)
    tail, rung, first, work = math.log(layout.relative_tol), 0, 0, 0.0
    tol *= 1 - _left_out(layout)
    attempts: list[Extrapolation] = []
    failures, may_widen = 0, "domain" not in layout.fixed.fixed
    narrower: _Truncation | None = None
    solver = functools.cache(lambda tail: _solver(layout, points, scale, tail))
    with track("Refining", None) as advance:
        while True:
            attempt = Extrapolation(layout, solver(tail), rung, first)
            last_work = work_of(layout, layout.grid(scale, tail, attempt.levels[2]))
            if (work := work + last_work) > most_work:
                break
            try:
                errors = attempt.errors
            except NotConverged as failure:
                if (failures := failures + 1) > _MOST_NEWTON_FAILURES or "time" in attempt.fixed:
                    raise ComputationError(str(failure)) from None
                rung = first = rung + 2
                continue
            attempts.append(attempt)
            advance(1)
            if narrower and errors["domain"] > narrower.error / 2:
                # A fixed number of cells is stretched over the wider domain, which gained nothing.
                tail, narrower, may_widen = narrower.tail, None, False
                continue
            domain, narrower = errors["domain"] if may_widen else 0.0, None
            free = errors["resolution"] + domain
            goal = max(tol, _BESIDE_FIXED * (sum(errors.values()) - free))
            if free <= goal or len(attempts) > _MOST_ROUNDS:
                break
            if domain > _DOMAIN_SHARE * goal:
                if attempt.fixed - {"time"}:
                    narrower = _Truncation(tail, domain)
                tail -= min(math.log(domain / goal) + _SPARE_WIDENING, _MOST_WIDENING)
                first, may_widen = rung, tail > _FURTHEST_TAIL
                if errors["resolution"] < _RESOLUTION_SHARE * goal:
                    continue
            refined = len(set(layout.directions) - attempt.fixed)
            least_work = last_work * (errors["resolution"] / goal) ** (refined / _BEST_ORDER)
            # The coarsest levels can be far off, so they do not show that a goal is out of reach.
            if not refined or (rung >= first + 3 and least_work > most_work):
                break
            rung += 1
    if not attempts:
        reason = difficulty(layout, is_brief) or "give a larger tol, or fix a coarser resolution"
        raise (InputError if layout.fixed.fixed else ToleranceError)(
            f"even the first grid is past the adaptive method's limit on work: {reason}"
        )
    # An earlier estimate that is smaller than a later one was so by chance.
    return attempts[-1]


def _most_work(layout: AdiLayout, is_brief: bool) -> float:
    return _MOST_BRIEF_WORK if is_brief and len(layout.directions) < 3 else _MOST_WORK


def difficulty(layout: AdiLayout, is_brief: bool) -> str:
    """Why a tolerance may have been missed, for a message, or else an empty string."""
    if layout.convection.difficulty or _most_work(layout, is_brief) == _MOST_WORK:
        return layout.convection.difficulty
    return (
        "a claim with one factor gets a few seconds' work, or about a minute's with a tol below "
        "the default"
    )


def _first_scale(layout: AdiLayout) -> float:
    power = _SCALE_POWER_WITH_RIGHTS if layout.timeline.choices else _SCALE_POWER
    scale = min(max(layout.demand**power, _LEAST_SCALE), _MOST_SCALE)
    is_cheap = len(layout.directions) < 3 and not layout.coefficients.extension.jump_laws
    return scale * _SCALE_OF_ONE_AXIS if is_cheap else scale


def sweep_of(layout: AdiLayout, grid: AdiGrid) -> AdiSweep:
    """Make the backward solver for this grid: a `FloatingSweep` if the contract has floating
    coupons, and otherwise an `AdiSweep`."""
    return (FloatingSweep if layout.timeline.fixings else AdiSweep)(layout, grid)


def _solver(
    layout: AdiLayout, points: Points, scale: float, tail: float
) -> Callable[[AdiLevel, bool], Reading]:
    @functools.cache
    def solve(level: AdiLevel, wide: bool) -> Reading:
        grid = layout.grid(scale, tail, level, wide)
        if wide:
            layout.features.require_finite_payments(grid.mesh.positive_S, grid.mesh.z)
        sweep = sweep_of(layout, grid)
        with np.errstate(all="ignore"):
            nodal = NodalValues(
                layout.coefficients,
                grid.mesh,
                sweep.today(),
                layout.features.todays_floor,
                layout.features.early_jump,
            )
            values, sensitivities, is_taken = nodal.with_sensitivities(points.x, points.z)
        is_exercised = sweep.is_exercised or is_taken
        return Reading(
            values, sensitivities, nodal, sweep.snapshots, is_taken, is_exercised, sweep.steps, grid
        )

    return solve


def work_of(layout: AdiLayout, grid: AdiGrid) -> float:
    """About how many steps times nodes a grid costs, or infinity if it needs too much memory."""
    (rows, rates), extension = grid.mesh.shape, layout.coefficients.extension
    dense = sum(
        (rows if law.variable == "log_stock" else rates) ** 2 for law in extension.jump_laws
    )
    if rows * rates > _MOST_NODES or dense > _MOST_NODES_WITH_JUMPS**2:
        return math.inf
    spans = zip(layout.dates[:-1].tolist(), layout.dates[1:].tolist(), strict=True)
    steps = sum(
        len(grid.times(layout.timeline, *span, layout.features.has_windows)) for span in spans
    )
    is_plain = layout.features.is_linear_in_z and not extension.jump_laws
    in_numpy = _WORK_OF_NEWTON if extension.is_nonlinear else 0 if is_plain else _WORK_IN_NUMPY
    # A notice adds short sweeps, and a longer one holds more coupons.
    notices = [3 + 20 * choice.notice for choice in layout.timeline.choices if choice.afterwards]
    rates *= copies_of(layout, grid.mesh)
    a_row = max(rates, _LEAST_WORK_A_ROW) + rates * in_numpy
    a_step = rows * a_row * max(notices, default=1) + _WORK_A_DENSE_ENTRY * dense
    a_step += _WORK_A_COUPLED_STEP * bool(extension.is_nonlinear or extension.jump_laws)
    landings = sum(landing_count(law, grid.mesh) for law in extension.jump_laws)
    return steps * a_step + _WORK_A_LANDING * landings
