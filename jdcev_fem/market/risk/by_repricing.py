"""The risk of any contract, by repricing it on grids that are held fixed.

A derivative that misses its target is taken again on finer grids.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem._support.ranks import Comm
from jdcev_fem._support.work_queue import run_jobs
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.contracts.timeline import bond_timeline, claim_timeline
from jdcev_fem.market.risk.differences import (
    ABOVE,
    BELOW,
    CENTRAL,
    Move,
    Problem,
    Slopes,
    Stencil,
    differences,
)
from jdcev_fem.market.risk.figures import Figures, Request
from jdcev_fem.market.risk.parameters import Parameter, changed
from jdcev_fem.model import shifts
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.option import option_claim

_SHARE, _SHARE_WITH_RIGHTS = 2e-3, 2e-2
"""The error estimate that a derivative may have, as a share of itself."""

_TIGHTENING, _MOST_TIGHTENINGS = 6.0, 2
"""A derivative that misses its target is taken again with the price's tolerance divided by 6, which
is about five times the work. That is done twice at most."""

_MESHES_ON_ONE_AXIS, _MESHES_ON_TWO, _MESHES_OF_CONVERTIBLE = 8, 4, 2
"""The shifted meshes of a contract with a free boundary. Each costs one more price a derivative. On
one axis the slope jumps most between nodes, and a convertible's boundaries cut across the mesh."""

_CLEAR_JUMP = 3
"""Two prices that differ by this many tolerances are not the same price."""

_RAMP = 1e-5
"""The years over which a jump of the forward curve is spread, where the mesh cannot follow it."""

_FROM_SOLUTION = ("stock.s0", "rate.r0")
"""The derivatives in these are the slopes of the solution itself."""
_WITHOUT_EFFECT = ("bond.face", "bond.market_price")
"""These do not move the value per unit of face, at a fixed number of shares for each unit."""


class _Job(NamedTuple):
    """The derivatives along `moves` that share their grids, if a `stencil` can find them.

    They go to these `places` of the answer, and one more place takes their sum. With no moves, they
    are the solution's own slopes in S and r. A time may also have a stencil on its `other` side.
    """

    places: list[int]
    moves: list[Move]
    stencil: Stencil | None
    other: Stencil | None = None


def by_repricing(request: Request, value: float, error: float, comm: Comm) -> Figures:
    """The figures for a known `value`, on every rank. A derivative that cannot be found is NaN."""
    repricer = _Repricer(request)
    jobs = repricer.jobs()
    found = np.zeros((3, len(request.scales)))
    for job, done in zip(jobs, run_jobs(comm, jobs, repricer.do, "Repricing"), strict=True):
        found[:, job.places] = done
    for place, (like, factor) in repricer.multiples.items():
        found[:, place] = factor * found[:, like]
    return Figures("repricing", value, error, found[0], found[1], repricer.share, found[2])


def _problem(case: Case, extension: Extension) -> Problem:
    if case.option and not extension.claim:
        extension = Extension.of(extension.terms, extension.model, option_claim(case, extension))
    if extension.claim:
        return Coefficients(case, extension), claim_timeline(case, extension.claim)
    schedule = schedule_of(case.bond)
    return Coefficients(case, extension), bond_timeline(case, schedule, rights_of(case, schedule))


class _Repricer:
    """`multiples` has the places of the derivatives that are another one times a factor."""

    def __init__(self, request: Request) -> None:
        self._request, self._case, self._extension = request, request.case, request.extension
        self._own = _, timeline = _problem(self._case, self._extension)
        self._own_grids = functools.cache(lambda tol: FrozenGrids(*self._own, tol))
        self.share = _SHARE_WITH_RIGHTS if timeline.choices else _SHARE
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
        return [
            *jobs,
            _Job([places[key] for key in _FROM_SOLUTION if key in places], [], CENTRAL),
        ]

    def do(self, job: _Job) -> Slopes:
        """The first attempt that meets the target, or else the one that comes nearest."""
        scales = self._request.scales[job.places]
        allowed = functools.partial(self._request.allowed, scales=scales, share=self.share)
        best, least = Slopes(*np.full((3, len(scales)), np.nan)), np.inf
        for attempt in self._attempts(self._on_continuous_side(job), scales, allowed):
            steepest = np.abs(attempt.values) + np.abs(attempt.kinks) / 2
            if (excess := (attempt.errors / allowed(steepest)).max()) < least:
                best, least = attempt, excess
            if excess <= 1:
                break
        return best

    def _on_continuous_side(self, job: _Job) -> _Job:
        """The job with its `other` stencil, if the price jumps on the first one's side alone.

        A call just before a coupon, for one, can force a conversion without that coupon.
        """
        if job.stencil is None or job.other is None:
            return job
        tol, scale = self._request.tol, self._request.scales[job.places[0]]

        def jumps(stencil: Stencil) -> bool:
            # The price is smooth on each side, so a line through two points gives its limit.
            grids = FrozenGrids(*job.moves[0](stencil.middle * scale), tol)
            nearer = grids.solver_of(*job.moves[0](stencil.step * scale))
            limit = 2 * grids.extrapolated(lambda grid: np.array(nearer(grid, 0.0)))[0]
            return abs(limit - grids.value - self._own_grids(tol).value) > _CLEAR_JUMP * tol

        try:
            is_better = jumps(job.stencil) and not jumps(job.other)
        except ToleranceError:
            return job
        return job._replace(stencil=job.other) if is_better else job

    def _attempts(
        self, job: _Job, scales: Array, allowed: Callable[[Array], Array]
    ) -> Iterator[Slopes]:
        stencil, with_sum = job.stencil, len(job.places) > len(job.moves)
        if stencil is None:
            return
        for tightening in range(_MOST_TIGHTENINGS + 1):
            tol = self._request.tol / _TIGHTENING**tightening
            try:
                if job.moves and (stencil.middle or with_sum):
                    grids = FrozenGrids(*job.moves[0](stencil.middle * scales[0]), tol)
                else:
                    grids = self._own_grids(tol)
            except ToleranceError:  # These grids are past the limit on work.
                return
            if job.moves:
                meshes = self._meshes(grids)
                found = differences(grids, job.moves, stencil, scales[0], meshes, with_sum, allowed)
            else:
                slopes, errors = grids.slopes()[:, -len(scales) :]
                found = Slopes(slopes, errors, 0 * slopes)
            yield found._replace(errors=found.errors + grids.left_out / scales)

    def _meshes(self, grids: FrozenGrids) -> int:
        timeline = self._own[1]
        if not any(choice.is_window for choice in timeline.choices):
            return 1
        if timeline.shares:
            return _MESHES_OF_CONVERTIBLE
        return _MESHES_ON_ONE_AXIS if grids.axes == 1 else _MESHES_ON_TWO

    def _of_parameter(self, place: int, parameter: Parameter) -> _Job:
        """A parameter on a bound moves to one side only. So does a time, since the price has a kink
        or a jump where two dates meet."""
        # An option's payments, as a claim, depend on its terms and on the rate.
        extension = self._own[0].extension if parameter.path[0] == "stock" else self._extension

        def move(by: float) -> Problem:
            return _problem(changed(self._case, parameter, by), extension)

        def fits(stencil: Stencil) -> bool:
            try:
                for point in stencil.points[::2]:
                    case = changed(self._case, parameter, point * stencil.step * parameter.scale)
                    if not (extension.claim or case.option):
                        rights_of(case, schedule_of(case.bond))
            except InputError:
                return False
            return True

        if parameter.is_time:
            sides = filter(fits, (BELOW, ABOVE))
            return _Job([place], [move], next(sides, None), next(sides, None))
        return _Job([place], [move], next(filter(fits, (CENTRAL, ABOVE, BELOW)), None))

    def _of_stock_moves(self, places: dict[str, int]) -> list[_Job]:
        """The moves of σ and of λ. Unless the user has replaced those, a2 and b2 make them.

        Neither may fall below 0, so they only rise.
        """
        case, extension, model = self._case, self._own[0].extension, self._extension.model
        s0, beta = (case.stock.s0, case.stock.beta) if case.stock else (1.0, 0.0)
        place, jobs = len(places), []

        def more_volatile(by: float) -> Problem:
            return _problem(case, shifts.with_volatility_raised(extension, by, s0, beta))

        def riskier(by: float) -> Problem:
            return _problem(case, shifts.with_intensity_raised(extension, by))

        if case.stock and (model.volatility or model.a):
            jobs.append(_Job([place], [more_volatile], ABOVE))
        elif case.stock:
            self.multiples[place] = (places["stock.a2"], s0**-beta)
        if model.intensity or model.b:
            jobs.append(_Job([place + 1], [riskier], ABOVE))
        elif case.stock:
            self.multiples[place + 1] = (places["stock.b2"], 1.0)
        return jobs

    def _of_curve(self, first: int) -> _Job:
        """The key rates and their sum. Every grid's steps end on the tenors."""
        request, case, extension = self._request, self._case, self._extension
        count = len(request.tenors)
        ramp = 0.0 if extension.moves_rate or self._own[0].follows_rate else _RAMP

        def move(index: int, by: float) -> Problem:
            curve, equation = request.key_rate(index, by), extension
            if extension.moves_rate:
                equation = shifts.with_curve_moved(self._own[0].extension, curve)
                curve = request.key_rate(index, 0.0)
            rate = shifts.MovedRate.of(case.rate, curve, ramp)
            return _problem(case.model_copy(update={"rate": rate}), equation)

        is_unseen = extension.moves_rate and shifts.jumps_with_rate(extension)
        return _Job(
            list(range(first, first + count + 1)),
            [functools.partial(move, k) for k in range(count)],
            None if is_unseen else CENTRAL,
        )
