"""The risk of any contract, by central differences on grids that are held fixed.

Each difference is taken on three levels of refinement, and extrapolated as the price is. That gives
it an error estimate of its own, and those that miss their target are refined further.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem._support.ranks import Comm
from jdcev_fem._support.work_queue import share_out
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.contracts.timeline import Timeline, bond_timeline, claim_timeline
from jdcev_fem.market.risk.figures import MOVE_SCALES, Request
from jdcev_fem.market.risk.parameters import Parameter, changed
from jdcev_fem.model import shifts
from jdcev_fem.model.term import Extension
from jdcev_fem.pricing.option import option_claim

SHARE, SHARE_WITH_RIGHTS = 2e-3, 2e-2
"""The error estimate that a derivative may have, as a share of itself."""

_STEP, _STEP_WITH_RIGHTS = 1e-4, 1e-3
"""Of a difference, as a share of a large move. Nodes that cross a free boundary put small kinks in
the price, which a longer step averages."""

_TIGHTENING, _MOST_TIGHTENINGS = 6.0, 2
"""Each divides the price's tolerance by the first figure, and takes about five times the work."""

_RAMP = 1e-5
"""The years over which a jump of the forward curve is spread, where the mesh cannot follow it."""

_FROM_SOLUTION = ("stock.s0", "rate.r0")
_WITHOUT_EFFECT = ("bond.face", "bond.market_price")
"""On the value per unit of face, at a fixed number of shares for each unit."""

Problem = tuple[Coefficients, Timeline]


class _Move(NamedTuple):
    """A `problem` for each size of the move, and the `step` of its differences."""

    problem: Callable[[float], Problem]
    step: float


@dataclass(frozen=True)
class _Job:
    """Derivatives that share their grids, at these `places` of the answer. One more place than
    there are `moves` takes their sum.

    They are taken at a move of `offset` steps, and extrapolated back to none. Their grids are the
    case's own, unless they need those of the problem that `base` gives.
    """

    places: list[int]
    moves: list[_Move]
    base: Callable[[], Problem] | None = None
    offset: int = 0


def by_repricing(request: Request, comm: Comm) -> tuple[Array, Array, float]:
    """The derivatives, their errors and the share that those aim at, on every rank.

    A derivative that cannot be found is NaN.
    """
    repricer = _Repricer(request)
    jobs = repricer.jobs()
    found = np.zeros((2, len(request.scales)))
    for job, done in zip(jobs, share_out(comm, jobs, repricer.do, "Repricing"), strict=True):
        found[:, job.places] = done
    found[:, repricer.missing] = np.nan
    for place, (like, factor) in repricer.multiples.items():
        found[:, place] = factor * found[:, like]
    return found[0], found[1], repricer.share


class _Repricer:
    """`missing` has the places of derivatives that cannot be found, and `multiples` those that are
    another one times a factor."""

    def __init__(self, request: Request) -> None:
        self._request, self._case, self._extension = request, request.case, request.extension
        self._own = self._problem(self._case, self._extension)
        has_rights = bool(self._own[1].choices)
        self.share = SHARE_WITH_RIGHTS if has_rights else SHARE
        self._step = _STEP_WITH_RIGHTS if has_rights else _STEP
        self._own_grids = functools.cache(lambda tol: FrozenGrids(*self._own, tol))
        self.missing: list[int] = []
        self.multiples: dict[int, tuple[int, float]] = {}

    def jobs(self) -> list[_Job]:
        """All of the work, with the longest job first."""
        parameters = self._request.parameters
        places = {parameter.key: place for place, parameter in enumerate(parameters)}
        jobs = [self._of_curve(len(parameters) + 2), *self._of_stock_moves(places)]
        jobs += [
            self._of_parameter(place, parameter)
            for place, parameter in enumerate(parameters)
            if parameter.key not in (*_FROM_SOLUTION, *_WITHOUT_EFFECT)
        ]
        jobs.append(_Job([places[key] for key in _FROM_SOLUTION if key in places], []))
        return [job for job in jobs if job]

    def do(self, job: _Job) -> Array:
        """The job's derivatives and their errors, on grids that are as fine as they need."""
        request, best = self._request, None
        base, scales = job.base and job.base(), request.scales[job.places]
        for tightening in range(_MOST_TIGHTENINGS + 1):
            tol = request.tol / _TIGHTENING**tightening
            try:
                grids = FrozenGrids(*base, tol) if base else self._own_grids(tol)
            except ToleranceError:
                if best is None:
                    raise
                break
            best = (
                self._differences(job, grids)
                if job.moves
                else grids.slopes()[:, -len(job.places) :]
            )
            best[1] += grids.left_out / scales
            if (best[1] <= request.allowed(best[0], scales, self.share)).all():
                break
        assert best is not None
        return best

    def _differences(self, job: _Job, grids: FrozenGrids) -> Array:
        ends = [
            [grids.solver_of(*move.problem((job.offset + side) * move.step)) for side in (-1, 1)]
            for move in job.moves
        ]
        steps = np.array([move.step for move in job.moves])
        has_sum = len(job.places) > len(job.moves)

        @functools.cache
        def on(grid: Any) -> Array:
            """The slopes, and how much they change over one step."""
            down, up = np.array([[value(grid) for value in pair] for pair in ends]).T
            bends = (up - 2 * grids.value_on(grid) + down) / steps
            found = np.array([(up - down) / (2 * steps) - job.offset * bends, bends])
            return np.column_stack([found, found.sum(axis=1)]) if has_sum else found

        (slopes, bends), (errors, _) = grids.extrapolated(on)
        # If the price has a kink within the step, the slopes on its two sides are this far off.
        errors += np.abs(bends) * (0.5 + abs(job.offset))
        return np.array([slopes, errors])

    def _problem(self, case: Case, extension: Extension) -> Problem:
        if case.option and not extension.claim:
            extension = Extension.of(
                extension.terms, extension.model, option_claim(case, extension)
            )
        if extension.claim:
            return Coefficients(case, extension), claim_timeline(case, extension.claim)
        schedule = schedule_of(case.bond)
        timeline = bond_timeline(case, schedule, rights_of(case, schedule))
        return Coefficients(case, extension), timeline

    def _of_parameter(self, place: int, parameter: Parameter) -> _Job | None:
        """A parameter on a bound moves to one side only. So does a time, since the price has a kink
        or a jump where two dates meet. The grids must then suit that side."""
        own = self._own[0].extension
        # An option's payments, as a claim, depend on its terms and on the rate.
        extension = own if parameter.path[0] == "stock" else self._extension

        @functools.cache
        def problem(by: float) -> Problem:
            return self._problem(changed(self._case, parameter, by), extension)

        def allows(*moves: float) -> bool:
            try:
                return all(map(problem, moves))
            except InputError:
                return False

        h = self._step * parameter.scale
        if not parameter.is_time and allows(-h, h):
            return _Job([place], [_Move(problem, h)])
        for offset in (-2, 2):
            if allows((offset - 1) * h, (offset + 1) * h):
                return _Job([place], [_Move(problem, h)], lambda: problem(offset * h), offset)  # noqa: B023
        self.missing.append(place)
        return None

    def _of_stock_moves(self, places: dict[str, int]) -> list[_Job]:
        """The moves of σ and of λ. Unless the user has replaced those, a2 and b2 make them."""
        case, extension, model = self._case, self._own[0].extension, self._extension.model
        s0, beta = (case.stock.s0, case.stock.beta) if case.stock else (1.0, 0.0)
        place, jobs = len(places), []

        def job(at: int, name: str, raised: Callable[[float], Extension]) -> _Job:
            def problem(by: float) -> Problem:
                return self._problem(case, raised(by))

            h = self._step * MOVE_SCALES[name]  # Neither may fall below 0.
            return _Job([at], [_Move(problem, h)], lambda: problem(2 * h), 2)

        if model.volatility or model.a:
            raised = functools.partial(shifts.with_volatility_raised, extension, s0=s0, beta=beta)
            jobs.append(job(place, "volatility", raised))
        elif case.stock:
            self.multiples[place] = (places["stock.a2"], s0**-beta)
        if model.intensity or model.b:
            raised = functools.partial(shifts.with_intensity_raised, extension)
            jobs.append(job(place + 1, "intensity", raised))
        elif case.stock:
            self.multiples[place + 1] = (places["stock.b2"], 1.0)
        return jobs

    def _of_curve(self, first: int) -> _Job | None:
        """The key rates and their sum. Every grid's steps end on the tenors."""
        request, case, extension = self._request, self._case, self._extension
        places = list(range(first, first + len(request.tenors) + 1))
        if extension.moves_rate and shifts.jumps_with_rate(extension):
            self.missing += places
            return None
        ramp = 0.0 if extension.moves_rate or self._own[0].follows_rate else _RAMP

        def problem(index: int, by: float) -> Problem:
            move = request.key_rate(index, by)
            if not extension.moves_rate:
                rate = shifts.MovedRate.of(case.rate, move, ramp)
                return self._problem(case.model_copy(update={"rate": rate}), extension)
            rate = shifts.MovedRate.of(case.rate, request.key_rate(index, 0.0))
            moved = shifts.with_curve_moved(self._own[0].extension, move)
            return self._problem(case.model_copy(update={"rate": rate}), moved)

        h = self._step * MOVE_SCALES["curve"]
        moves = [_Move(functools.partial(problem, k), h) for k in range(len(request.tenors))]
        return _Job(places, moves, lambda: problem(0, 0.0))
