"""The risk of any contract that the ADI solver prices.

The derivatives in the equation's coefficients all come from one adjoint. Any other derivative is a
difference on the same grids. One that misses its target is found again on finer grids.

A free boundary that lies along the mesh moves from node to node, so the discrete price's slope is a
staircase, with steps of a few percent. The mean over meshes that are shifted by fractions of a cell
has steps that are as many times smaller.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import Comm
from jdcev_fem._support.work_queue import run_jobs
from jdcev_fem.adaptive.influences import INFLUENCES
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids, has_adjoint
from jdcev_fem.adaptive.splitting.ladder import Ladder, OnGrid
from jdcev_fem.adaptive.splitting.layout import AdiGrid
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.parameters import changed, parameters_of
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.market.risk.chain_rule import as_matrix, is_coefficient, weights_of
from jdcev_fem.market.risk.differences import STEP, Difference, step_of
from jdcev_fem.market.risk.discounting import log_discount_slope
from jdcev_fem.market.risk.moves import (
    RAMP,
    PricingProblem,
    less_strike,
    move_of,
    needs_ramps,
    problem_of,
)
from jdcev_fem.market.risk.quantities import ONE_DAY, Answers, Estimate, Quantity, Request
from jdcev_fem.model import shifts

_SHARE = 2e-3
"""The error estimate that a derivative may have without exercise rights, as a share of itself."""

_SHARE_WITH_RIGHTS = 2e-2
"""That share with exercise rights, where the price's default tolerance is 50 times as large."""

_MOST_REFINEMENTS = 3
"""A derivative that misses its target is found again with one more level, or on a wider domain.
Each level takes two to four times the work of all before it. So that is repeated, up to this many
times in all, only for a derivative that would otherwise get a warning."""

_MOST_WORK = 1e8
"""No grid with more steps times nodes than this is added. Its adjoint takes about three seconds."""

_SHIFTS_ON_ONE_AXIS = 8
"""The shifted meshes of a contract with a free boundary, if only S or only r has a mesh. The slope
jumps most between nodes there, and a sweep costs least. The number is halved for a difference,
which takes sweeps for each key, and for a window under notice, whose sweeps cost ten times more."""

_SHIFTS_ON_TWO_AXES = 2
"""The same on a mesh in both, where the boundary slants across the nodes and partly evens out."""

_SLOPES = {"stock.s0": 0, "rate.r0": 1, "gamma": 2}
"""The quantities that are derivatives of the solution itself, and their places in its `slopes`."""

_UNSEEN_SHARE = 2
"""Each estimate also has this many times the price's relative tolerance, as a share of the
derivative. The levels can agree by chance, but the grids were sized for no more than that."""

_GAMMA_MARGIN = 2
"""Gamma's estimate is this many times the usual one. A second derivative of the nodal values can
converge at first order only, as it does under jumps, and the usual estimate barely covers that."""

_WITHOUT_EFFECT = ("bond.face", "bond.market_price")
"""These do not move the value per unit of face, at a fixed number of shares for each unit."""

_PAYMENTS = ("payoff", "early", "at_default", "at_barrier", "recovery")
"""The roles of the user's functions that are payments. The adjoint does not differentiate them."""

Found = dict[str, Estimate]

Attempt = Callable[[Ladder], Found]
"""Finds some derivatives on the grids of a ladder."""


def of_timeline(request: Request, value: Estimate, comm: Comm) -> Answers:
    """Compute the requested derivatives with the ADI solver, and return them on every rank with
    `value`, the price already found. Derivatives that do not exist are left out."""
    finder = _Finder(request)
    found: Found = {}
    for part in run_jobs(comm, finder.jobs(), lambda job: job(), "Differentiating"):
        found |= part
    for name, (like, factor) in finder.multiples.items():
        if like in found:
            found[name] = found[like].times(factor)
    return Answers(finder.method, value, _with_total_of_key_rates(request, found), finder.share)


def _with_total_of_key_rates(request: Request, found: Found) -> Found:
    """Return the derivatives with the DV01 replaced by the sum of the key-rate DV01s, if all of
    those were found without a kink. The discrepancy is added to its error estimate."""
    parts = [found[q.name] for q in request.quantities if q.tenor is not None and q.name in found]
    if "dv01" not in found or len(parts) < len(request.tenors) or any(x.kink for x in parts):
        return found
    total, own = sum(part.value for part in parts), found["dv01"]
    return found | {"dv01": own._replace(value=total, error=own.error + abs(total - own.value))}


class _Finder:
    """Computes the derivatives of one request, as independent jobs that ranks can share.

    `multiples` maps each derivative that needs no job to (another derivative's name, a factor).
    """

    def __init__(self, request: Request) -> None:
        self._request, self._own = request, problem_of(request.case, request.extension)
        coefficients, timeline = self._own
        self.share = _SHARE_WITH_RIGHTS if timeline.choices else _SHARE
        self.multiples: dict[str, tuple[str, float]] = {}
        self._has_adjoint = has_adjoint(coefficients, timeline)
        self.method = "adjoint" if self._has_adjoint else "repricing"
        option, extension = request.case.option, coefficients.extension
        self._is_plain_put = (
            option is not None
            and (option.kind, option.style) == ("put", "european")
            and not (request.extension.claim or extension.terms)
        )
        payments = [f for role, f in extension.functions if role in _PAYMENTS]
        self._adjoint_misses_rate = (
            any(function.uses("r") for function in payments) and not self._is_plain_put
        ) or shifts.jumps_with_rate(request.extension)
        self._grids = functools.cache(self._new_grids)

    def jobs(self) -> list[Callable[[], Found]]:
        """All the work, as functions that each find some derivatives. The longest come first."""
        of_adjoint: dict[PricingProblem, list[Quantity]] = {}
        of_solution: dict[PricingProblem, list[Quantity]] = {}
        jobs: list[Callable[[], Found]] = []
        adjoints_own = less_strike(self._own) if self._is_plain_put else self._own
        for quantity in self._quantities():
            is_zero = self._is_unused(quantity) or _is_idle_end(self._request.case, quantity)
            if quantity.name in _WITHOUT_EFFECT or is_zero:
                jobs.append(functools.partial(dict, {quantity.name: Estimate(0.0, 0.0)}))
            elif quantity.name in _SLOPES or quantity.name == "theta":
                of_solution.setdefault(self._to_read(quantity), []).append(quantity)
            elif self._is_by_adjoint(quantity):
                problem = self._with_every_axis(quantity)
                problem = less_strike(problem) if problem and self._is_plain_put else problem
                of_adjoint.setdefault(problem or adjoints_own, []).append(quantity)
            elif not (quantity.moves_curve and self._hides_curve):
                jobs.append(functools.partial(self._by_difference, quantity))
        grouped = [(self._by_adjoint, of_adjoint), (self._from_solution, of_solution)]
        return [functools.partial(f, *job) for f, group in grouped for job in group.items()] + jobs

    def _quantities(self) -> list[Quantity]:
        """The quantities to find. Without an adjoint, vega and CS01 are multiples of the
        derivatives in a2 and b2, unless the user has replaced σ or λ."""
        request, stock = self._request, self._request.case.stock
        quantities = {quantity.name: quantity for quantity in request.quantities}
        if self._has_adjoint or not stock:
            return request.quantities
        model, keys = request.extension.model, parameters_of(request.case, request.horizon, False)
        for name, key, factor, is_replaced in (
            ("vega", "stock.a2", stock.s0**-stock.beta, model.volatility or model.a),
            ("cs01", "stock.b2", 1.0, model.intensity or model.b),
        ):
            if not is_replaced and name in quantities:
                del quantities[name]
                parameter = next(parameter for parameter in keys if parameter.key == key)
                quantities[key] = Quantity(key, parameter.scale, parameter)
                self.multiples[name] = (key, factor)
        return list(quantities.values())

    def _is_unused(self, quantity: Quantity) -> bool:
        """Whether the quantity is vega or CS01 in a problem with no volatility or no intensity."""
        model = self._request.extension.model
        replaced = {"vega": model.volatility or model.a, "cs01": model.intensity or model.b}
        return not self._request.case.stock and replaced.get(quantity.name, True) is None

    @property
    def _hides_curve(self) -> bool:
        """Whether the DV01 cannot be found.

        Under the user's own rate dynamics, the curve is moved by shifting r in the user's
        functions. If one of those jumps at some r, no node sees that jump move.
        """
        extension = self._request.extension
        return extension.moves_rate and shifts.jumps_with_rate(extension)

    def _is_by_adjoint(self, quantity: Quantity) -> bool:
        is_missed = quantity.moves_rate and self._adjoint_misses_rate
        return self._has_adjoint and is_coefficient(quantity) and not is_missed

    def _with_every_axis(self, quantity: Quantity) -> PricingProblem | None:
        """Return a slightly perturbed problem if the derivative needs a mesh in S or r that the
        price itself does not, and otherwise `None`.

        With c = 0 a bond may not depend on S, but its derivative in c does. So it is with β = 0,
        and with δ = 0 if the rate is correlated with the stock.
        """
        case, model = self._request.case, self._request.extension.model
        if not (stock := case.stock):
            return None
        key = "rate.delta" if quantity.name == "rate_vega" else quantity.name
        needs_axis = {
            "stock.c": not stock.c and (stock.beta or model.volatility),
            "stock.beta": not stock.beta and stock.c,
            "rate.delta": not case.rate.delta and (stock.rho or model.correlation),
        }
        is_on_stock = self._own.timeline.shares or self._own.coefficients.extension.claim
        if not needs_axis.get(key) or (key != "rate.delta" and is_on_stock and case.option):
            return None
        if key != "rate.delta" and self._own.timeline.shares:
            return None
        return self._nudged(key)

    @functools.cache  # noqa: B019 (The finder lives for one call of `risk`.)
    def _nudged(self, key: str) -> PricingProblem:
        request = self._request
        parameters = parameters_of(request.case, request.horizon, False)
        parameter = next(parameter for parameter in parameters if parameter.key == key)
        by = STEP * parameter.scale / 10 * (-1 if key == "stock.beta" else 1)
        return problem_of(changed(request.case, parameter, by), request.extension)

    def _to_read(self, quantity: Quantity) -> PricingProblem:
        """Return the problem from whose solution a quantity is read. For theta, a floating coupon
        that is set today is fixed first, so that it is not set again tomorrow."""
        case, fixings = self._request.case, self._own.timeline.fixings
        if quantity.name != "theta" or not fixings or fixings[0].set_at:
            return self._own
        return problem_of(_with_todays_fixing(case), self._request.extension)

    def _new_grids(self, problem: PricingProblem) -> FrozenGrids:
        request, breaks = self._request, []
        if any(quantity.moves_curve for quantity in request.quantities):
            # A key rate moves the forward curve by a function that jumps at the tenors.
            breaks = request.tenors.tolist()
            breaks += [t + RAMP for t in (0.0, *breaks)] * needs_ramps(problem)
        breaks = [t for t in breaks if t < request.horizon - SAME_TIME]
        later = ONE_DAY if request.wants("theta") else None
        return FrozenGrids(*problem, request.tol, breaks, later)

    def _refined(
        self,
        quantities: list[Quantity],
        grids: FrozenGrids,
        attempt: Attempt,
        is_shared: bool = True,
    ) -> Found:
        """Call `attempt` on finer or wider grids until each of the `quantities` meets its error
        target or the work limit is reached, and return the last estimates.

        A near miss is refined only if `is_shared`, which says that one attempt gives many
        derivatives.
        """
        request, ladder = self._request, grids.ladder
        for refinements in itertools.count():
            found, misses = attempt(ladder), []
            for quantity in quantities:
                one = found[quantity.name]
                unseen = _UNSEEN_SHARE * grids.layout.relative_tol * abs(one.value)
                one = one._replace(error=one.error + unseen + grids.left_out / quantity.scale)
                found[quantity.name] = one
                is_short = one.error > self._allowed(quantity, one.steepest)
                if (is_short and is_shared and not refinements) or request.is_inaccurate(
                    quantity, one, self.share
                ):
                    misses.append(one)
            if not misses or refinements == _MOST_REFINEMENTS:
                break
            is_too_narrow = any(miss.domain_error > miss.error / 2 for miss in misses)
            ladder = ladder.wider() if is_too_narrow else ladder.finer()
            if grids.work(ladder) > _MOST_WORK:
                break
        return found

    def _allowed(self, quantity: Quantity, derivative: float) -> float:
        return float(self._request.allowed(derivative, quantity.scale, self.share))

    def _by_adjoint(self, problem: PricingProblem, quantities: list[Quantity]) -> Found:
        request, grids = self._request, self._grids(problem)

        @functools.cache
        def matrix(times: bytes) -> Array:
            t = np.frombuffer(times)
            return as_matrix([weights_of(request, q, t) for q in quantities], INFLUENCES, len(t))

        of_strike = np.array([self._of_strike(quantity) for quantity in quantities])

        def on(grid: AdiGrid, shift: float) -> Array:
            influences = grids.solved(grid, shift).influences
            assert influences
            return matrix(influences.t.tobytes()) @ influences.sums.ravel() + of_strike

        return self._refined(quantities, grids, functools.partial(_attempt, quantities, grids, on))

    def _of_strike(self, quantity: Quantity) -> float:
        """Return the derivative of a European put's discounted strike, which `less_strike`
        subtracts from the problem. It is 0 for any other contract."""
        case, T = self._request.case, self._request.horizon
        if not (self._is_plain_put and case.option):
            return 0.0
        paid = case.option.strike * float(case.rate.discount(T))
        return paid * log_discount_slope(self._request, quantity, T)

    def _from_solution(self, problem: PricingProblem, quantities: list[Quantity]) -> Found:
        places = [_SLOPES.get(quantity.name, -1) for quantity in quantities]
        grids = self._grids(problem)

        def on(grid: AdiGrid, shift: float) -> Array:
            solved = grids.solved(grid, shift)
            return np.append(solved.slopes, solved.later - solved.value)[places]

        return self._refined(quantities, grids, functools.partial(_attempt, quantities, grids, on))

    def _by_difference(self, quantity: Quantity) -> Found:
        request, own = self._request, self._own
        move = move_of(request, own, quantity)
        if nudged := self._with_every_axis(quantity):
            own = nudged
        is_local = not (is_coefficient(quantity) or own.coefficients.extension.claim)
        grids, allowed = self._grids(own), functools.partial(self._allowed, quantity)
        step = step_of(quantity, own, move, grids.coefficient_breaks)
        if not (difference := Difference(quantity, move, step, is_local)).exists:
            return {}
        shifts = _shifts(grids, is_difference=True)
        find = difference.on(grids, shifts, request.tol, allowed)
        return self._refined(
            [quantity], grids, lambda ladder: {quantity.name: find(ladder)}, is_shared=False
        )


def _is_idle_end(case: Case, quantity: Quantity) -> bool:
    """Whether the quantity is the end date of a call or put window that lasts to maturity, where
    exercise gains nothing over redemption.

    The derivative is then 0. Whoever gains by exercising in the last moment also gains just before
    it, so closing the window ε earlier changes the price by o(ε). A difference would instead show
    the grid's error in the layer that the payoff leaves at maturity.
    """
    path, bond = quantity.parameter.path if quantity.parameter else (), case.bond
    if path[-1:] != ("end",):
        return False
    right = getattr(bond, str(path[1]))[path[2]]
    gain = (right.price - bond.redemption) * (1 if path[1] == "put" else -1)
    return right.start != right.end == bond.maturity and not right.notice and gain <= 0


def _shifts(grids: FrozenGrids, is_difference: bool = False) -> list[float]:
    """The shifts of the mesh, in cells, over which a derivative on these grids is averaged."""
    if grids.axes != 1:
        return grids.shifts(_SHIFTS_ON_TWO_AXES)
    has_notice = any(choice.notice for choice in grids.layout.timeline.choices if choice.is_window)
    return grids.shifts(_SHIFTS_ON_ONE_AXIS // 2 ** (is_difference + has_notice))


def _attempt(quantities: list[Quantity], grids: FrozenGrids, on: OnGrid, ladder: Ladder) -> Found:
    """Return an estimate of each quantity by Richardson extrapolation over the grids of `ladder`.
    `on(grid, shift)` gives the values of all the quantities on one shifted mesh."""
    values, errors, of_domain = (x.tolist() for x in ladder.extrapolated(on, _shifts(grids)))
    margins = [_GAMMA_MARGIN if quantity.name == "gamma" else 1 for quantity in quantities]
    return {
        quantity.name: Estimate(values[k], margins[k] * errors[k], domain_error=of_domain[k])
        for k, quantity in enumerate(quantities)
    }


def _with_todays_fixing(case: Case) -> Case:
    """The floater with the coupon that is set today written in as its `current_rate`."""
    schedule = schedule_of(case.bond)
    fixing = schedule.fixings[0]._replace(least=-math.inf)
    amount = float(fixing.amount(case.rate, np.array(case.rate.r0)))
    low, high = (
        case.replace({"bond.floating.current_rate": x, "bond.floating.floor": None})
        for x in (0.0, 0.5)
    )
    fraction = 2 * (schedule_of(high.bond).coupons - schedule_of(low.bond).coupons).sum()
    return case.replace({"bond.floating.current_rate": amount / fraction}) if fraction else case
