"""A bond that can be called or put under notice on any day, by central differences in log S and r.

It shares no code with the package. The model must not depend on time, so that what a bond under
notice is worth can be found once for all days.
"""

import numpy as np
import QuantLib as ql
from scipy import sparse
from scipy.sparse.linalg import splu

DAY = 1 / 365


def _derivatives(nodes):
    """First and second central differences, with no slope at the ends."""
    n, h = len(nodes), nodes[1] - nodes[0]
    first = sparse.diags([-0.5, 0.5], [-1, 1], (n, n), "lil")
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), "lil")
    first[0, 1] = first[-1, -2] = 0
    second[0, 1] = second[-1, -2] = 2
    return first / h, second / h**2


def _one_day(case, cells):
    """The step back over a day, the number of nodes, and the index of the spot."""
    stock, rate = case.stock, case.rate
    xs = np.arange(-7 * cells, 2 * cells + 1) * 2 / cells
    rs = rate.r0 + np.linspace(-0.09, 0.09, 2 * cells + 1)
    x, r = (grid.ravel() for grid in np.meshgrid(xs, rs, indexing="ij"))
    (Dx, Dxx), (Dr, Drr) = _derivatives(xs), _derivatives(rs)
    Ix, Ir = sparse.eye(len(xs)), sparse.eye(len(rs))
    sigma = stock.a2 * (stock.s0 * np.exp(x)) ** stock.beta
    hazard = stock.b2 + stock.c * sigma**2
    terms = [
        (sigma**2 / 2, Dxx, Ir),
        (stock.rho * rate.delta * sigma, Dx, Dr),
        (rate.delta**2 / 2 + 0 * r, Ix, Drr),
        (r + hazard - sigma**2 / 2, Dx, Ir),
        (rate.kappa * (rate.theta - r), Ix, Dr),
        (-r - hazard, Ix, Ir),
    ]
    L = sum(sparse.diags(c) @ sparse.kron(along_x, along_r) for c, along_x, along_r in terms)
    alive, recovery = x > xs[0], 100 * case.bond.recovery  # The lowest stock price is a default.
    theta = 1 - np.sqrt(0.5)
    implicit = splu((sparse.eye(len(x)) - theta * DAY * sparse.diags(1.0 * alive) @ L).tocsc())

    def step(V, recovers=True):
        """Alexander's L-stable scheme of two stages."""

        def stage(start):
            paid = recovers * recovery
            return implicit.solve(np.where(alive, start + theta * DAY * hazard * paid, paid))

        return stage(V + (stage(V) - V) * (1 - theta) / theta)

    return step, len(x), np.hypot(x, r - rate.r0).argmin()


def daily_exercise_price(case, notice_days, cells):
    """The dirty price per 100 of a 30/360 bond with windows for calls or else for puts."""
    bond, date = case.bond, ql.Date.from_date
    today, last = date(bond.valuation_date), (bond.maturity - bond.valuation_date).days
    schedule = ql.MakeSchedule(
        date(bond.issue_date),
        date(bond.maturity),
        ql.Period(12 // bond.frequency, ql.Months),
        firstDate=date(bond.first_coupon_date),
    )
    basis = ql.Thirty360(ql.Thirty360.BondBasis)
    flows = ql.FixedRateBond(0, 100, schedule, [bond.coupon_rate], basis)
    coupons = np.zeros(last + 1)
    for flow in flows.cashflows()[:-1]:
        if flow.date() > today:
            coupons[flow.date() - today] = flow.amount()
    choose = np.minimum if bond.call else np.maximum
    amounts = {
        day: window.price + (flows.accruedAmount(today + day) if day < last else 0)
        for window in bond.call or bond.put
        for day in range(date(window.start) - today, date(window.end) - today + 1)
    }

    step, size, spot = _one_day(case, cells)
    zero_bonds, recovery = [np.ones(size)], np.zeros(size)
    for _ in range(notice_days):
        zero_bonds.append(step(zero_bonds[-1], recovers=False))
        recovery = step(recovery)

    V = np.full(size, 100.0)
    for day in range(last, 0, -1):
        if day + notice_days in amounts:
            due = coupons[day + 1 : day + notice_days + 1]
            redeemed = amounts[day + notice_days] * zero_bonds[-1] + recovery
            V = choose(V, redeemed + sum(due[k] * zero_bonds[k + 1] for k in due.nonzero()[0]))
        V = step(V + coupons[day])
    return V[spot]
