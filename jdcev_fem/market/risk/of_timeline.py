"""The risk of any contract that the ADI solver prices.

The derivatives in the equation's coefficients all come from one adjoint. Any other derivative is a
difference on the same grids. One that misses its target is found again on finer grids.

A free boundary that lies along the mesh moves from node to node, so the discrete price's slope is a
staircase, with steps of a few percent. The mean over meshes that are shifted by fractions of a cell
has steps that are as many times smaller.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.ranks import Comm
from jdcev_fem._support.work_queue import run_jobs
from jdcev_fem.adaptive.influences import INFLUENCES
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids, has_adjoint
from jdcev_fem.adaptive.splitting.layout import AdiGrid
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.parameters import changed, parameters_of
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.market.risk.chain_rule import as_matrix, is_coefficient, weights_of
from jdcev_fem.market.risk.differences import STEP, Difference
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
"""The same with rights, whose default tolerance for the price is 50 times as large."""

_TIGHTENING = 6.0
"""A derivative that misses its target is found again with the price's tolerance divided by this,
which takes about five times the work."""

_MOST_TIGHTENINGS = 2

_MOST_WORK_TO_TIGHTEN = 1e8
"""Grids with more steps times nodes than this are not refined again. It takes about a second."""

_MESHES = {1: 8, 2: 2}
"""The shifted meshes of a contract with a free boundary, by the number of axes. On one axis the
slope jumps most between nodes, and a sweep costs least."""

_SLOPES = {"stock.s0": 0, "rate.r0": 1, "gamma": 2}
"""The quantities that are derivatives of the solution itself, and their places in its `slopes`."""

_WITHOUT_EFFECT = ("bond.face", "bond.market_price")
"""These do not move the value per unit of face, at a fixed number of shares for each unit."""

Found = dict[str, Estimate]

Attempt = Callable[[float], tuple[FrozenGrids, Found]]
"""From a tolerance for the price to the grids that meet it, and some derivatives on those."""


def of_timeline(request: Request, value: Estimate, comm: Comm) -> Answers:
    """The derivatives of a known `value`, on every rank. Those that do not exist are left out."""
    finder = _Finder(request)
    found: Found = {}
    for part in run_jobs(comm, finder.jobs(), lambda job: job(), "Differentiating"):
        found |= part
    for name, (like, factor) in finder.multiples.items():
        if like in found:
            found[name] = found[like].times(factor)
    return Answers(finder.method, value, _with_total_of_key_rates(request, found), finder.share)


def _with_total_of_key_rates(request: Request, found: Found) -> Found:
    """The key rates must add up to the DV01, although their differences are taken one by one."""
    parts = [found[q.name] for q in request.quantities if q.tenor is not None and q.name in found]
    if "dv01" not in found or len(parts) < len(request.tenors) or any(x.kink for x in parts):
        return found
    total, own = sum(part.value for part in parts), found["dv01"]
    return found | {"dv01": own._replace(value=total, error=own.error + abs(total - own.value))}


class _Finder:
    """Splits one request into jobs. `multiples` has the derivatives that are another one times a
    factor, and so need no job."""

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
            if quantity.name in _WITHOUT_EFFECT or self._is_unused(quantity):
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
        """Those of the request. Without an adjoint, vega and CS01 are found from a2 and b2, unless
        the user has replaced σ or λ."""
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
        """Whether it moves a function that this problem does not have."""
        model = self._request.extension.model
        replaced = {"vega": model.volatility or model.a, "cs01": model.intensity or model.b}
        return not self._request.case.stock and replaced.get(quantity.name, True) is None

    @property
    def _hides_curve(self) -> bool:
        """Under the user's own rate dynamics, the curve moves by changing the user's functions. No
        node then sees a jump in one of those move across it."""
        extension = self._request.extension
        return extension.moves_rate and shifts.jumps_with_rate(extension)

    def _is_by_adjoint(self, quantity: Quantity) -> bool:
        is_missed = quantity.moves_rate and self._adjoint_misses_rate
        return self._has_adjoint and is_coefficient(quantity) and not is_missed

    def _with_every_axis(self, quantity: Quantity) -> PricingProblem | None:
        """A problem next to our own, if the derivative needs an axis that our own price does not.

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
        """The problem from whose solution a quantity is read. A floating coupon that is set today
        is known by tomorrow, and theta must not set it again."""
        case, fixings = self._request.case, self._own.timeline.fixings
        if quantity.name != "theta" or not fixings or fixings[0].set_at:
            return self._own
        return problem_of(_with_todays_fixing(case), self._request.extension)

    def _new_grids(self, problem: PricingProblem, tol: float) -> FrozenGrids:
        request, breaks = self._request, []
        if any(quantity.moves_curve for quantity in request.quantities):
            # A key rate moves the forward curve by a function that jumps at the tenors.
            breaks = request.tenors.tolist()
            breaks += [t + RAMP for t in (0.0, *breaks)] * needs_ramps(problem)
        breaks = [t for t in breaks if t < request.horizon - SAME_TIME]
        return FrozenGrids(*problem, tol, breaks, ONE_DAY if request.wants("theta") else None)

    def _refined(self, quantities: list[Quantity], attempt: Attempt) -> Found:
        """The first attempt that meets every target, or else the last that can be afforded."""
        found: Found = {}
        for tightening in range(_MOST_TIGHTENINGS + 1):
            try:
                grids, found = attempt(self._request.tol / _TIGHTENING**tightening)
            except ToleranceError:  # These grids are past the limit on work.
                if not found:
                    raise
                break
            for quantity in quantities:
                one = found[quantity.name]
                found[quantity.name] = one._replace(
                    error=one.error + grids.left_out / quantity.scale
                )
            is_met = (
                found[q.name].error <= self._allowed(q, found[q.name].steepest) for q in quantities
            )
            if all(is_met) or grids.work > _MOST_WORK_TO_TIGHTEN:
                break
        return found

    def _allowed(self, quantity: Quantity, derivative: float) -> float:
        return float(self._request.allowed(derivative, quantity.scale, self.share))

    def _extrapolated(self, grids: FrozenGrids, on: Callable[[AdiGrid, float], Array]) -> Array:
        """The best value and the error of something that is found on each grid and shift."""
        shifts = grids.shifts(
            _MESHES.get(grids.axes, 1) if grids.layout.features.has_windows else 1
        )
        return grids.extrapolated(lambda grid: np.mean([on(grid, s) for s in shifts], axis=0))

    def _by_adjoint(self, problem: PricingProblem, quantities: list[Quantity]) -> Found:
        request = self._request

        @functools.cache
        def matrix(times: bytes) -> Array:
            t = np.frombuffer(times)
            return as_matrix([weights_of(request, q, t) for q in quantities], INFLUENCES, len(t))

        def attempt(tol: float) -> tuple[FrozenGrids, Found]:
            grids = self._grids(problem, tol)

            def on(grid: AdiGrid, shift: float) -> Array:
                influences = grids.solved(grid, shift).influences
                assert influences
                return matrix(influences.t.tobytes()) @ influences.sums.ravel()

            values, errors = self._extrapolated(grids, on)
            values += [self._of_strike(quantity) for quantity in quantities]
            return grids, _by_name(quantities, values, errors)

        return self._refined(quantities, attempt)

    def _of_strike(self, quantity: Quantity) -> float:
        """The derivative of the default-free bond that `less_strike` has taken out."""
        case, T = self._request.case, self._request.horizon
        if not (self._is_plain_put and case.option):
            return 0.0
        paid = case.option.strike * float(case.rate.discount(T))
        return paid * log_discount_slope(self._request, quantity, T)

    def _from_solution(self, problem: PricingProblem, quantities: list[Quantity]) -> Found:
        places = [_SLOPES.get(quantity.name, -1) for quantity in quantities]

        def attempt(tol: float) -> tuple[FrozenGrids, Found]:
            grids = self._grids(problem, tol)

            def on(grid: AdiGrid, shift: float) -> Array:
                solved = grids.solved(grid, shift)
                return np.append(solved.slopes, solved.later - solved.value)[places]

            return grids, _by_name(quantities, *self._extrapolated(grids, on))

        return self._refined(quantities, attempt)

    def _by_difference(self, quantity: Quantity) -> Found:
        request, own = self._request, self._own
        move = move_of(request, own, quantity)
        if nudged := self._with_every_axis(quantity):
            own = nudged
        is_local = not (own.coefficients.extension.claim and quantity.name.startswith("option"))
        is_local = (
            is_local and not is_coefficient(quantity) and not own.coefficients.extension.claim
        )
        difference = Difference(quantity, move, is_local)
        if not difference.exists:
            return {}

        def attempt(tol: float) -> tuple[FrozenGrids, Found]:
            grids = self._grids(own, tol)
            extrapolated = functools.partial(self._extrapolated, grids)
            allowed = functools.partial(self._allowed, quantity)
            return grids, {quantity.name: difference.on(grids, extrapolated, tol, allowed)}

        return self._refined([quantity], attempt)


_PAYMENTS = ("payoff", "early", "at_default", "at_barrier", "recovery")


def _by_name(quantities: list[Quantity], values: Array, errors: Array) -> Found:
    estimates = map(Estimate, values.tolist(), errors.tolist())
    return {quantity.name: x for quantity, x in zip(quantities, estimates, strict=True)}


def _with_todays_fixing(case: Case) -> Case:
    schedule = schedule_of(case.bond)
    fixing = schedule.fixings[0]._replace(least=-math.inf)
    amount = float(fixing.amount(case.rate, np.array(case.rate.r0)))
    low, high = (
        case.replace({"bond.floating.current_rate": x, "bond.floating.floor": None})
        for x in (0.0, 0.5)
    )
    fraction = 2 * (schedule_of(high.bond).coupons - schedule_of(low.bond).coupons).sum()
    return case.replace({"bond.floating.current_rate": amount / fraction}) if fraction else case
