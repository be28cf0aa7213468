"""A bond with exercise rights."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.contract import Claim, Contract, choose
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.frame import MovingMesh
from jdcev_fem.adaptive.grading import merged
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.kinks import Kinks
from jdcev_fem.adaptive.plan import Plan
from jdcev_fem.adaptive.readout import Points, Reading, distance
from jdcev_fem.adaptive.refine import Refined, refine
from jdcev_fem.adaptive.settings import Settings
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.exercise import Rights
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule
from jdcev_fem.results.price import ExerciseRegions

_MOST_REGIONS = 6
_FIRST_MOMENT = 0.02
"""The time, in years, that the mesh resolves at first when a right can be used from today."""


def solve_with_rights(
    reach: DomainEstimate,
    schedule: Schedule,
    rights: Rights,
    settings: Settings,
    tol: float,
    straight: Refined[Reading],
    points: Points,
) -> Refined[Reading]:
    """The price, to `tol` per unit of face, given the `straight` bond's at the same `points`.

    Each grid prices the straight bond too, and its error there is taken off. So only the value of
    the rights has to converge, and a right that is never used is worth exactly nothing.
    """
    coefficients, T = reach.coefficients, schedule.maturity
    dates = _dates(rights, schedule)
    frame = MovingMesh(rights, schedule, dates, coefficients.s0)
    kinks = _kinks(rights, coefficients, frame, T)
    pictured = _pictured_times(rights, dates, kinks)
    plan = Plan(reach, tol, settings.resolution, dates=[*dates, *pictured], kinks=kinks)
    motion = None if frame.kink is None else frame
    discretiser = Discretiser(coefficients, T, settings.petsc_options, motion)
    low, high = plan.stock.shown(-4)
    if rights.shares:  # Far past the point where the shares are worth the face, nothing changes.
        turn = max(frame.kink or 0.0, -np.log(rights.shares * coefficients.s0), 0.0)
        high = min(max(high, turn + 0.1), turn + 0.5)
    x_ends = (low, high)
    z_ends = (0.0, 0.0) if reach.rate_is_known else plan.rate.shown(-4)
    exact = straight.combine(lambda r: r.values), straight.combine(lambda r: r.sensitivities)

    def solve(grid: Grid) -> Reading:
        regions: list[ExerciseRegions] = []
        x, z = _within(grid.x.nodes, x_ends), _within(grid.z.nodes, z_ends)
        view = grid.view(x, z)

        def picture(t: float, W: Array, claims: list[Claim]) -> None:
            if np.abs(pictured - t).min() <= SAME_TIME:
                at = x + frame(np.array(t))[0]
                values = [claim.net(view, contract.shares(at)) for claim in claims]
                actions = [ExerciseRegions.ACTIONS.index(claim.action) for claim in claims]
                action = np.array([*actions, 0])[choose(view(W), claims, values)[1]]
                S, r = coefficients.s0 * np.exp(at), coefficients.centre(t) + z
                regions.insert(0, ExerciseRegions(float(t), S, r, action))

        with discretiser.open(grid) as system:
            contract = Contract(coefficients, schedule, rights, frame, grid, system)
            W, plain = contract.run(picture)
            claims = contract.claims(0.0)
        picture(0.0, W, claims)

        read, shares = grid.view(points.x, points.z), contract.shares(points.x)
        values = [claim.net(read, shares) for claim in claims]
        held = read(W)
        # Where the solution lies on an obstacle, it has no error to take off.
        held += (exact[0] - read(plain)) * (choose(held, claims, values)[1] < 0)
        chosen, taken = choose(held, claims, values)

        claim = [*claims, Claim("hold", 0.0, True, W - plain)][taken[0, 0]]
        slopes = exact[1] * (claim.action == "hold") + rights.shares * claim.shares * np.eye(5)[0]
        if claim.nodal is not None:
            slopes = slopes + points.sensitivities(grid.x, grid.z, claim.nodal)
        return Reading(chosen + shares, slopes, np.zeros(0), regions)

    return refine(plan, solve, distance, tol)


def _within(nodes: Array, ends: tuple[float, float]) -> Array:
    inside = nodes[(ends[0] <= nodes) & (nodes <= ends[1])]
    return inside if len(inside) else np.zeros(1)


def _dates(rights: Rights, schedule: Schedule) -> Array:
    """Every time at which a cash flow or an obstacle begins, ends or turns."""
    dates = list(schedule.times)
    windows = any(option.is_window for option in rights.options)
    turns = np.append(schedule.times, _turns_of_accrual(schedule) if windows else [])
    for option in rights.options:
        dates += [option.first, option.last]
        dates += [t for t in turns - option.notice if option.open_at(t)]
    return merged(dates, 0, schedule.maturity, SAME_TIME)


def _turns_of_accrual(schedule: Schedule) -> Array:
    """The days on which interest starts to accrue at another pace.

    Under 30/360 it stands still on a 31st and leaps at the end of February. Whoever can choose the
    day gains by that, and every grid that stepped over those days would miss the gain alike.
    """
    days = np.arange(int(schedule.maturity * DAYS_A_YEAR) + 1) / DAYS_A_YEAR
    paid = np.append(0, np.cumsum(schedule.coupons))
    earned = paid[np.searchsorted(schedule.times, days + SAME_TIME)]
    earned = earned + [schedule.accrued(t) for t in days]
    return days[1:-1][np.abs(np.diff(earned, 2)) > 1e-8]


def _kinks(rights: Rights, coefficients: Coefficients, frame: MovingMesh, maturity: float) -> Kinks:
    early = bool(rights.shares) and coefficients.extended
    ahead = [max(o.first, _FIRST_MOMENT) if o.is_window else o.first for o in rights.options]
    soonest = min([maturity, *(t for t in ahead if t > SAME_TIME), *[_FIRST_MOMENT] * early])
    return Kinks(
        soonest,
        bool(rights.shares),
        () if frame.kink is None else (frame.kink,),
        early or any(option.is_window for option in rights.options),
        frame.travel,
    )


def _pictured_times(rights: Rights, dates: Array, kinks: Kinks) -> Array:
    """A few times that show the exercise regions: the dates, and moments inside the windows."""
    windows = [option for option in rights.options if option.is_window]
    middles = ((dates[:-1] + dates[1:]) / 2).tolist() if kinks.obstacle else []
    groups = [
        sorted(o.first for o in rights.options if o.kind == kind and not o.is_window)
        for kind in ("call", "put")
    ]
    groups += [[t for t in middles if not windows or any(w.open_at(t) for w in windows)]]
    groups = sorted(filter(None, [*groups, [dates[-1]] * bool(rights.shares)]), key=len)
    times: list[float] = []
    for k, group in enumerate(groups):
        count = min(len(group), (_MOST_REGIONS - len(times)) // (len(groups) - k))
        times += [group[round(place)] for place in np.linspace(0, len(group) - 1, count)]
    return np.array(times)
