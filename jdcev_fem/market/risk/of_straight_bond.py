"""A straight bond's risk: each derivative is a weighted sum of the adjoint's influences."""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.adjoint import MOMENTS, Adjoint, Influences
from jdcev_fem.adaptive.fem.tensor_space import in_cells
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.influences import INFLUENCES
from jdcev_fem.adaptive.plan import RadauPlan
from jdcev_fem.adaptive.readout import NEIGHBOURS_SHARE, SURFACE_LEVEL, Points
from jdcev_fem.adaptive.refine import ROUNDING, refine
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.contracts.case import dividends_of
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.parameters import Parameter, changed
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule, schedule_of
from jdcev_fem.market.risk.chain_rule import Weights, as_matrix, is_coefficient, weights_of
from jdcev_fem.market.risk.quantities import ONE_DAY, Answers, Estimate, Quantity, Request
from jdcev_fem.model import shifts
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.points import gauss_rule

_SHARE = 5e-3
"""The error estimate that a derivative may have, as a share of itself. The estimate is that of a
coarser solution than the one returned, so the true error is far smaller: see docs/risk.md."""

_GAUSS_POINTS = 4
"""The points in each time step for the integral of an influence times its weight. They are exact
for an influence of degree 4 and a cubic weight."""


def serves(request: Request) -> bool:
    """Whether the contract is a fixed-rate straight bond, under an equation that is linear and that
    UFL can differentiate in r."""
    case, extension = request.case, request.extension
    if extension.claim or case.option or extension.is_nonlinear:
        return False
    schedule, recovery = schedule_of(case.bond), extension.model.recovery
    return not (
        case.bond.floating
        or any(t < request.horizon for t, _ in dividends_of(case))
        or (case.stock and not all(dividend.amount for dividend in case.stock.dividend))
        or rights_of(case, schedule)
        or (recovery and recovery.uses("r"))  # type: ignore[attr-defined]
        or (extension and shifts.jumps_with_rate(extension))
        or shifts.jump_intensity_uses_rate(extension)
    )


class _GridRisk(NamedTuple):
    """One grid's values at the spot and near it, and its derivatives."""

    values: Array
    derivatives: Array


def of_straight_bond(request: Request) -> Answers:
    """Compute a straight bond's value and the requested derivatives by the adjoint method, refining
    the grids until all of them meet their tolerances."""
    case, tol = request.case, request.tol
    scales = np.array([quantity.scale for quantity in request.quantities])
    schedule, coefficients = schedule_of(case.bond), ModelCoefficients(case, request.extension)
    domain = DomainEstimate(coefficients, schedule.maturity)
    points = Points(
        domain, domain.likely_stock(SURFACE_LEVEL, None, None), domain.likely_rates(None)
    )
    adjoint, rules = Adjoint(coefficients, schedule), dict[bytes, _Quadrature]()
    plan = _plan(domain, schedule, request)

    def solve(grid: RadauGrid) -> _GridRisk:
        found = adjoint.on(grid)
        if (rule := rules.get(steps := found.times.tobytes())) is None:
            rule = rules[steps] = _Quadrature(request, schedule, found.times)
        values = found.grid.view(points.x[: Points.NEAR], points.z[: Points.NEAR])(found.nodal[0])
        read = _read_from_solution(request, coefficients, schedule, found)
        derivatives = rule.weights @ found(rule.t).ravel()
        return _GridRisk(values, derivatives + [read.get(q.name, 0) for q in request.quantities])

    def distance(a: _GridRisk, b: _GridRisk) -> float:
        allowed = request.allowed(b.derivatives, scales, _SHARE)
        excess = (np.abs(a.derivatives - b.derivatives) / allowed).max(initial=0)
        return float(np.max([_value_change(np.abs(a.values - b.values)), tol * excess]))

    refined = refine(plan, solve, distance, tol)
    value = float(refined.combine(lambda reading: reading.values[0, 0]))
    left_out = plan.left_out + ROUNDING * max(abs(value), 1)
    error = _value_change(refined.spread(lambda reading: reading.values)) + left_out
    derivatives = refined.combine(lambda reading: reading.derivatives)
    errors = refined.spread(lambda reading: reading.derivatives) + left_out / scales
    names = [quantity.name for quantity in request.quantities]
    estimates = map(Estimate, derivatives.tolist(), errors.tolist())
    return Answers(
        "adjoint", Estimate(value, error), dict(zip(names, estimates, strict=True)), _SHARE
    )


def _value_change(changes: Array) -> float:
    """Reduce the `changes` of V between two grids, at and near the spot, to one error estimate. The
    neighbours count because the change at the spot can vanish by chance."""
    return float(np.max([changes[0, 0], NEIGHBOURS_SHARE * changes.max()]))


def _plan(domain: DomainEstimate, schedule: Schedule, request: Request) -> RadauPlan:
    """Return the plan of grid refinements for a bond's risk.

    A time step ends after one day if theta is wanted. If some coupons fall inside steps, which
    blurs their times, steps also end at the key-rate tenors.
    """
    paying = schedule.times[schedule.coupons != 0]
    dates = [ONE_DAY] * request.wants("theta")
    dates += [t for t in paying.tolist() if dates and t < ONE_DAY]
    plan = RadauPlan(domain, request.tol, Resolution(), dates=dates, coupons=paying.tolist())
    breaks = plan.grid(plan.first()).breaks
    if np.abs(paying[:, None] - breaks).min(axis=1).max(initial=0) <= SAME_TIME:
        return plan
    dates += request.tenors.tolist()
    return RadauPlan(domain, request.tol, Resolution(), dates=dates, coupons=paying.tolist())


def _read_from_solution(
    request: Request, coefficients: ModelCoefficients, schedule: Schedule, found: Influences
) -> dict[str, float]:
    """Return the sensitivities that are read directly from the solution V, by name: those to S₀ and
    r₀, gamma, and theta if it is wanted."""
    x, z, s0 = found.grid.x, found.grid.z, coefficients.s0
    at_spot = x.derivatives(0.0) @ found.nodal[0] @ z.derivatives(0.0).T
    read = {
        "stock.s0": at_spot[1, 0] / s0,
        "gamma": (at_spot[2, 0] - at_spot[1, 0]) / s0**2,
        # Under the case's own dynamics, r₀ moves E[r_t], which the chain rule has counted.
        "rate.r0": at_spot[0, 1] * request.extension.moves_rate,
    }
    if request.wants("theta"):
        tomorrow = schedule.cash_flows[schedule.times < ONE_DAY + SAME_TIME].sum()
        if schedule.maturity > ONE_DAY + SAME_TIME:
            nodal = found.nodal[np.abs(found.times - ONE_DAY).argmin()]
            held = np.array([request.case.rate.r0 - coefficients.centre(ONE_DAY)])
            tomorrow += found.grid.view(np.zeros(1), held)(nodal).item()
        read["theta"] = tomorrow - at_spot[0, 0]
    return read


class _Quadrature:
    """A quadrature in time that turns the adjoint's influences, the price's sensitivities to each
    coefficient at each time, into the requested derivatives.

    `weights` has a row for each derivative. The times `t` are Gauss points between the time levels
    `steps`, then the payment times, then the knots of b(t).
    """

    def __init__(self, request: Request, schedule: Schedule, steps: Array) -> None:
        self._request, self._schedule, case = request, schedule, request.case
        T, tenors = schedule.maturity, request.tenors
        edges, (points, weights) = np.union1d(steps, tenors[tenors < T]), gauss_rule(_GAUSS_POINTS)
        inside, knots = in_cells(edges, points), case.stock.knots if case.stock else ()
        self.t = np.concatenate([inside, schedule.times, np.minimum(knots, T)])
        self._dt = self._placed(0, np.outer(np.diff(edges), weights).ravel())
        self._first_payment, self._first_knot = len(inside), len(inside) + len(schedule.times)
        rows = [self._of(quantity) for quantity in request.quantities]
        self.weights = as_matrix(rows, (*INFLUENCES, *MOMENTS), len(self.t))

    def _placed(self, first: int, weights: Array) -> Array:
        """Return a vector over all the times, with `weights` from index `first` and 0 elsewhere."""
        placed = np.zeros(len(self.t))
        placed[first : first + len(weights)] = weights
        return placed

    def _of(self, quantity: Quantity) -> Weights:
        if is_coefficient(quantity):
            weights = weights_of(self._request, quantity, self.t)
            return {name: weight * self._dt for name, weight in weights.items()}
        if not (parameter := quantity.parameter):
            return {}
        return self._of_knot(parameter) if parameter.name == "b_times" else self._of_term(parameter)

    def _of_knot(self, parameter: Parameter) -> Weights:
        """Return the weights for the derivative in the time of a knot of the piecewise-constant
        b(t). Delaying the knot replaces the value after it by the value before it."""
        index, stock = int(parameter.path[-1]), self._request.case.stock
        assert stock is not None
        if index >= len(stock.knots) or parameter.value > self._schedule.maturity + SAME_TIME:
            return {}
        fall = stock.b_values[index] - stock.b_values[index + 1]
        return {"b": self._placed(self._first_knot + index, np.array([fall]))}

    def _of_term(self, parameter: Parameter) -> Weights:
        schedule, first = self._schedule, self._first_payment
        if parameter.key == "bond.maturity":  # Every payment is later, and the bond lives longer.
            delay = self._placed(first, -schedule.cash_flows)
            at_end = self._placed(self._first_knot - 1, np.ones(1))
            return {"default": delay, "discounting": delay, "recovered": at_end, "sources": at_end}
        if parameter.name in ("coupon_rate", "redemption"):  # The payments are linear in them.
            step = -parameter.value / 2 or parameter.scale
            moved = changed(self._request.case, parameter, step, check=False)
            change = schedule_of(moved.bond).coupons - schedule.coupons
            return {"alive": self._placed(first, change / step)}
        return {}
