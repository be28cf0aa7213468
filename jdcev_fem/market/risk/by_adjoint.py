"""A straight bond's risk: each derivative is a weighted sum of the adjoint's influences."""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.adjoint import INFLUENCES, Adjoint
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.fem.tensor_space import gauss_rule, in_cells
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.plan import Plan
from jdcev_fem.adaptive.readout import NEIGHBOURS_SHARE, SURFACE_LEVEL, Points
from jdcev_fem.adaptive.refine import ROUNDING, refine
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.contracts.case import dividends_of
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule, schedule_of
from jdcev_fem.market.risk.figures import Figures, Request
from jdcev_fem.market.risk.parameters import Parameter, changed
from jdcev_fem.model import shifts

SHARE = 5e-3
"""The error estimate that a derivative may have, as a share of itself. The estimate is that of a
coarser solution than the one returned: `experiments/random_risk.py` measures the true error."""

_RATE_STEP = 1e-5
"""The rate's closed forms are differenced over this share of a parameter's scale."""

_GAUSS_POINTS = 4
"""In each time step, for the integral of an influence times its weight."""
_CONSTANTS = {"a2": "a", "b2": "b", "c": "c", "beta": "beta", "rho": "rho", "dividend_yield": "q"}
"""The stock's keys that move one of the equation's `Parameters` by as much at all times."""

Weights = dict[str, Array]
"""For some of the influences, their weight at each of the times."""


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


class _Reading(NamedTuple):
    """One grid's values at the spot and near it, and its derivatives."""

    values: Array
    derivatives: Array


def by_adjoint(request: Request) -> Figures:
    """Refine until the value and every derivative are accurate."""
    case, tol, scales = request.case, request.tol, request.scales
    schedule, coefficients = schedule_of(case.bond), Coefficients(case, request.extension)
    domain = DomainEstimate(coefficients, schedule.maturity)
    points = Points(
        domain, domain.likely_stock(SURFACE_LEVEL, None, None), domain.likely_rates(None)
    )
    adjoint, rules = Adjoint(coefficients, schedule), dict[bytes, _ChainRule]()
    plan = _plan(domain, schedule, request)

    def solve(grid: Grid) -> _Reading:
        found = adjoint.on(grid)
        if (rule := rules.get(steps := found.times.tobytes())) is None:
            rule = rules[steps] = _ChainRule(request, schedule, found.times)
        x, z, near = found.grid.x, found.grid.z, Points.NEAR
        values = found.grid.view(points.x[:near], points.z[:near])(found.nodal)
        at_spot = x.derivatives(0.0) @ found.nodal @ z.derivatives(0.0).T
        derivatives = (
            rule.weights @ found(rule.t).ravel() + rule.of_slopes @ at_spot[[1, 0], [0, 1]]
        )
        return _Reading(values, derivatives)

    def distance(a: _Reading, b: _Reading) -> float:
        apart = np.abs(a.derivatives - b.derivatives) / request.allowed(
            b.derivatives, scales, SHARE
        )
        return float(np.max([_value_change(np.abs(a.values - b.values)), tol * apart.max()]))

    refined = refine(plan, solve, distance, tol)
    value = float(refined.combine(lambda reading: reading.values[0, 0]))
    left_out = plan.left_out + ROUNDING * max(abs(value), 1)
    return Figures(
        "adjoint",
        value,
        _value_change(refined.spread(lambda reading: reading.values)) + left_out,
        refined.combine(lambda reading: reading.derivatives),
        refined.spread(lambda reading: reading.derivatives) + left_out / scales,
        SHARE,
        0 * scales,
    )


def _value_change(changes: Array) -> float:
    """An error can vanish at the spot by chance, but not at its neighbours too."""
    return float(np.max([changes[0, 0], NEIGHBOURS_SHARE * changes.max()]))


def _plan(domain: DomainEstimate, schedule: Schedule, request: Request) -> Plan:
    """A step with coupons inside it blurs their times, so no tenor may then lie inside one."""
    paying = schedule.times[schedule.coupons != 0]
    plan = Plan(domain, request.tol, Resolution(), coupons=paying.tolist())
    breaks = plan.grid(plan.first()).breaks
    if np.abs(paying[:, None] - breaks).min(axis=1).max(initial=0) <= SAME_TIME:
        return plan
    dates = request.tenors.tolist()
    return Plan(domain, request.tol, Resolution(), dates=dates, coupons=paying.tolist())


class _ChainRule:
    """The derivatives as `weights` on the influences at the times `t`, and weights `of_slopes` on
    ∂V/∂x and ∂V/∂r at the spot.

    The times are quadrature points within the `steps`, then the payments, then the knots of b(t).
    """

    def __init__(self, request: Request, schedule: Schedule, steps: Array) -> None:
        self._request, self._schedule, case = request, schedule, request.case
        T, tenors = schedule.maturity, request.tenors
        edges, (points, weights) = np.union1d(steps, tenors[tenors < T]), gauss_rule(_GAUSS_POINTS)
        inside, knots = in_cells(edges, points), case.stock.knots if case.stock else ()
        self.t = np.concatenate([inside, schedule.times, np.minimum(knots, T)])
        self._dt = self._placed(0, np.outer(np.diff(edges), weights).ravel())
        self._first_payment, self._first_knot = len(inside), len(inside) + len(schedule.times)

        key_rates = [self._dt * request.key_rate(k)(self.t, 1) for k in range(len(tenors))]
        rows = [*map(self._of, request.parameters), self._volatility(), self._intensity()]
        rows += [{"short_rate": weight} for weight in (*key_rates, self._dt)]
        table = np.zeros((len(rows), len(INFLUENCES), len(self.t)))
        for row, found in zip(table, rows, strict=True):
            for name, weight in found.items():
                row[INFLUENCES.index(name)] = weight
        self.weights = table.reshape(len(rows), -1)
        self.of_slopes = np.zeros((len(rows), 2))
        for row, parameter in zip(self.of_slopes, request.parameters, strict=False):
            row[0] = 1 / parameter.value if parameter.key == "stock.s0" else 0
            row[1] = parameter.key == "rate.r0" and request.extension.moves_rate

    def _placed(self, first: int, weights: Array) -> Array:
        placed = np.zeros(len(self.t))
        placed[first : first + len(weights)] = weights
        return placed

    def _volatility(self) -> Weights:
        stock = self._request.case.stock
        own = self._dt / stock.s0**stock.beta if stock else 0 * self._dt
        return {"a": own, "users_volatility": self._dt}

    def _intensity(self) -> Weights:
        return {"b": self._dt, "users_intensity": self._dt}

    def _of(self, parameter: Parameter) -> Weights:
        of_table = {"stock": self._of_stock, "rate": self._of_rate, "bond": self._of_bond}
        return of_table[str(parameter.path[0])](parameter)

    def _of_stock(self, parameter: Parameter) -> Weights:
        name, index, stock = parameter.name, parameter.path[-1], self._request.case.stock
        assert stock is not None
        if name in _CONSTANTS:
            return {_CONSTANTS[name]: self._dt}
        if name in ("a1", "b1"):
            return {name[0]: self._dt * self.t}
        if name == "b_values":
            return {"b": self._dt * (np.searchsorted(stock.knots, self.t) == index)}
        if name == "b_times" and isinstance(index, int) and index < len(stock.knots):
            matters = parameter.value <= self._schedule.maturity + SAME_TIME
            fall = matters * (stock.b_values[index] - stock.b_values[index + 1])
            return {"b": self._placed(self._first_knot + index, np.array([fall]))}
        return {}

    def _of_rate(self, parameter: Parameter) -> Weights:
        """Where it can, a change of the drift is taken as the move of E[r_t] that it causes. A
        pillar's effect is then no small difference of large ones."""
        rate, name, dt = self._request.case.rate, parameter.name, self._dt
        if name == "delta":
            return {"delta": dt}
        h = _RATE_STEP * parameter.scale
        if parameter.is_time:
            h = min(h, np.diff((0, *rate.shift_times)).min() / 4)
        up, down = (changed(self._request.case, parameter, by, check=False).rate for by in (h, -h))
        by_kappa = dt * (name == "kappa")
        if self._request.extension.moves_rate:
            return {
                "kappa_theta": dt * (up.kappa_theta(self.t) - down.kappa_theta(self.t)) / (2 * h),
                "kappa": by_kappa,
            }
        rate_move = dt * (up.mean(self.t) - down.mean(self.t)) / (2 * h)
        return {
            "short_rate": rate_move,
            "kappa": by_kappa,
            "kappa_theta": by_kappa * rate.mean(self.t),
        }

    def _of_bond(self, parameter: Parameter) -> Weights:
        request, schedule, first = self._request, self._schedule, self._first_payment
        if parameter.name == "recovery":
            return {} if request.extension.model.recovery else {"default": self._dt}
        if parameter.name == "maturity":  # Every payment is later, and the bond lives longer.
            delay = self._placed(first, -schedule.cash_flows)
            at_end = self._placed(self._first_knot - 1, np.ones(1))
            return {"default": delay, "discounting": delay, "recovered": at_end, "sources": at_end}
        if parameter.name in ("coupon_rate", "redemption"):  # The payments are linear in them.
            h = -parameter.value / 2 or parameter.scale
            payments = schedule_of(changed(request.case, parameter, h, check=False).bond).coupons
            return {"alive": self._placed(first, (payments - schedule.coupons) / h)}
        return {}
