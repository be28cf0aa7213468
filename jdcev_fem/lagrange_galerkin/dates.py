"""What happens to the value on a date: the payoff, a coupon, a choice, or a cash dividend.

Forward in time, the order is: exercise in an open window, the coupon, exercise on that date, and
the dividend. A value that is smooth afterwards is changed at the nodes. One that gets a kink is
projected in L2, since interpolating a kink inside a cell would make the error jump about as the
mesh is refined.
"""

import functools

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.timeline import INSTANT, due_at
from jdcev_fem.lagrange_galerkin.discretisation import Discretisation
from jdcev_fem.lagrange_galerkin.fem.halo import together
from jdcev_fem.lagrange_galerkin.fem.projection import adaptive_load
from jdcev_fem.lagrange_galerkin.obstacles import Bounds
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.solvers.contract.offers import obstacles, taken

_NEAR_ZERO = 1e-12
"""The least share of a barrier to which a dividend can take the stock, so that log S is finite."""

_SAME_AMOUNT = 1e-8
"""Two obstacles that are this close, relative to their size, are treated as equal."""


def starting_values(parts: Discretisation, sub: SubProblem) -> Array:
    """The sub-problem's terminal condition, as a vector of nodal values.

    A contract's payoff includes any exercise at maturity, and is projected in L2 if it has a kink.
    """
    posed, space, t = parts.posed, parts.space, sub.maturity
    is_whole = sub.kind == "contract" and not posed.exact

    def payoff(c: int, x: Array) -> Array:
        V = posed.payoff(sub, x, c)
        return _with_data(posed, c, t, x, _chosen(posed, c, t, x, V)) if is_whole else V

    values = together(
        space.comm, lambda: _columns([payoff(c, space.nodes) for c in posed.components])
    )
    if is_whole and (posed.equations.has_kink_at(t) or posed.projects_on_data):
        load = parts.load_of if posed.kinks_on_lines else functools.partial(adaptive_load, space)
        _project(
            parts,
            t,
            _columns([load(functools.partial(payoff, c)) for c in posed.components]),
            values,
        )
    return values


def pass_date(parts: Discretisation, t: float, values: Array) -> None:
    """Apply the dividend, exercise rights and coupon of time t to a contract's nodal `values`.

    They are changed in place, from the value just after t to the value just before it.
    """
    posed, space, contracts = parts.posed, parts.space, parts.posed.equations.contracts
    columns = values.reshape(-1, len(contracts))
    if posed.exact:
        return
    if not (posed.slides_at(t) or any(contract.changes_at(t) for contract in contracts)):
        coupons = [due_at(contract.timeline.coupons, t) for contract in contracts]
        if any(coupons) and posed.projects_on_data:
            columns += parts.projected_one.reshape(columns.shape) * coupons
        else:
            columns += np.outer(~posed.has_defaulted(space.nodes), coupons)
        return

    def before(c: int, x: Array) -> Array:
        moved = landing_points(posed, c, t, x)
        after = parts.probe.evaluate(moved, columns[:, c])[0]
        return together(space.comm, lambda: _before(posed, c, t, x, after))

    loads = _columns(
        [parts.fine_rule.load(before(c, parts.fine_rule.points)) for c in posed.components]
    )
    values[:] = _columns([before(c, space.nodes) for c in posed.components])
    _project(parts, t, loads, values)


def _project(parts: Discretisation, t: float, loads: Array, values: Array) -> None:
    """Overwrite `values` with the L2 projection whose integrals against ψ are `loads`.

    Dirichlet unknowns keep their values, as do those at which the two obstacles meet just before
    time t.
    """
    is_held, data = parts.is_fixed & parts.posed.projects_on_data, values[parts.is_fixed]
    if bounds := bounds_at(parts, t - INSTANT):
        is_held = is_held | (bounds[0] >= bounds[1] * (1 - _SAME_AMOUNT))
    parts.project(loads, values, is_held)
    values[parts.is_fixed] = data


def choose_today(parts: Discretisation, values: Array) -> None:
    """Apply the exercise rights that can be used at t = 0 to the nodal `values`, in place."""
    posed, x = parts.posed, parts.space.nodes
    for c, contract in enumerate(posed.equations.contracts if not posed.exact else ()):
        offers = contract.offers(contract.timeline.choices_at(0.0), 0.0, posed.frame.state(0.0, x))
        own = values[c :: len(posed.components)]
        own[:] = taken(own, offers)[0]


def bounds_at(parts: Discretisation, t: float) -> Bounds | None:
    """The lower and upper obstacles at the nodes at time t, or `None` if no exercise window is
    open."""
    posed, x = parts.posed, parts.space.nodes
    windows = [posed.windows_at(t, c) for c in posed.components]
    if not any(windows):
        return None
    state, found = posed.frame.state(t, x), np.empty((2, x.shape[1], len(windows)))
    for c, contract in enumerate(posed.equations.contracts):
        found[0, :, c], found[1, :, c] = obstacles(contract.offers(windows[c], t, state))
    if contract.claim:
        # A user's amount need not be defined at S = 0, and nothing can be exercised there anyway.
        found[0, (x[0] == 0) & np.isnan(found[0]).any(axis=1)] = -np.inf
        is_undefined = np.isnan(found).any(axis=(0, 2)) | np.isposinf(found[0]).any(axis=1)
        together(
            parts.space.comm,
            lambda: posed.require_finite([np.where(is_undefined, np.nan, 0)], t, x),
        )
    return found[0].ravel(), found[1].ravel()


def landing_points(posed: PosedProblem, c: int, t: float, x: Array) -> Array:
    """Map mesh points x just before time t to the points that they become just after it.

    They move along S if component c has a cash dividend at t, or if the moving mesh jumps then.
    """
    drop = due_at(posed.equations.contracts[c].timeline.dividends, t)
    if not (drop or posed.slides_at(t)):
        return x
    state = posed.frame.state(t - INSTANT, x)
    moved = posed.frame.point(t + INSTANT, state | {"S": np.maximum(state["S"] - drop, 0)})
    return np.vstack([moved[:1], x[1:]])


def after_dividend(posed: PosedProblem, c: int, t: float, x: Array, landed: Array) -> Array:
    """Component c's value at the points x just before any dividend at time t is paid.

    `landed` is its value at their `landing_points`. Where the dividend takes the stock below 0 or
    through a barrier, the result is the payment at default or at the barrier.

    A dividend that the stock cannot pay is a default, and one may take it through a barrier.
    """
    contract = posed.equations.contracts[c]
    if not (drop := due_at(contract.timeline.dividends, t)):
        return landed
    state, barrier = posed.frame.state(t - INSTANT, x), contract.timeline.barriers[0]
    if barrier and contract.timeline.at_barrier:
        beyond = state | {"S": np.maximum(state["S"] - drop, _NEAR_ZERO * barrier)}
        paid = contract.amount(contract.timeline.at_barrier, t, beyond)
    else:
        paid = posed.equations.local(t, state, c).at_default
    return np.where(state["S"] - drop < (barrier or 0.0), paid, landed)


def _before(posed: PosedProblem, c: int, t: float, x: Array, landed: Array) -> Array:
    contract, V = posed.equations.contracts[c], after_dividend(posed, c, t, x, landed)
    if contract.closing_at(t):
        V = _chosen(posed, c, t, x, V)
    V = V + due_at(contract.timeline.coupons, t)
    state = posed.frame.state(t - INSTANT, x)
    V = taken(V, contract.offers(contract.timeline.windows_at(t - INSTANT), t - INSTANT, state))[0]
    return _with_data(posed, c, t, x, V)


def _chosen(posed: PosedProblem, c: int, t: float, x: Array, V: Array) -> Array:
    """Component c's value at the points x after optimal exercise at time t, given the continuation
    value V."""
    contract = posed.equations.contracts[c]
    offers = contract.offers(contract.timeline.choices_at(t), t, posed.frame.state(t - INSTANT, x))
    is_inside = x[0] > 0
    posed.require_finite(
        [np.where(is_inside, value, 0) for choice, value in offers if contract.claim], t, x
    )
    return taken(V, offers)[0]


def _with_data(posed: PosedProblem, c: int, t: float, x: Array, V: Array) -> Array:
    """Return V with component c's payments at the points x that are on a barrier or at S = 0.

    Any exercise window that is open just before time t is applied to those payments.

    Just before the stock gets there, an open window may be used.
    """
    contract, is_out, is_gone = (
        posed.equations.contracts[c],
        posed.is_knocked_out(x),
        posed.has_defaulted(x),
    )
    if not (is_out | is_gone).any():
        return V
    state, timeline = posed.frame.state(t - INSTANT, x), contract.timeline
    paid = np.zeros(len(V)) + (
        contract.amount(timeline.at_barrier, t, state) if timeline.at_barrier else 0.0
    )
    if is_gone.any():
        paid = np.where(is_gone, posed.equations.local(t, state, c).at_default, paid)
    offers = contract.offers(timeline.windows_at(t - INSTANT), t - INSTANT, state)
    return np.where(is_out | is_gone, taken(paid, offers)[0], V)


def _columns(components: list[Array]) -> Array:
    return np.column_stack(components).ravel()
