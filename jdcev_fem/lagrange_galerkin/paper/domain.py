"""The size of the truncated domain, which the paper leaves open, and its trusted region."""

import math
from collections.abc import Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.lagrange_galerkin.coordinates import SIDES, Box
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.paper.state_range import LEAST_STOCK, Deviations, state_range
from jdcev_fem.lagrange_galerkin.posed import WITHOUT_DATA, PosedProblem
from jdcev_fem.lagrange_galerkin.settings import LagrangeGalerkinSettings
from jdcev_fem.results.solution import Region

_DOMAIN = Deviations(stock_down=4.0, stock_up=3.0, rate_down=3.75, rate_up=3.0)
"""A wider domain has less truncation error and larger cells. These balance the two on Mesh 32. The
Neumann side disturbs the solution far less than the Dirichlet ones, and discounting gives weight to
low rates and takes it from high ones."""

_LEAST_STOCK_RATIO = 1.5
"""With little volatility a bond's domain still spans S₀ over this to S₀ times this, so that the
layers at its Dirichlet sides lie several cells from the spot."""

_RATE_MARGIN = 0.02
"""For the same reason, a bond's domain reaches this much further each way in y."""

_CLAIM_STOCK_RATIO = 1.02
"""The least ratio for a claim, whose kink needs the cells more."""

_CLAIM_RATE_MARGIN = 0.002
"""The margin in y for a claim, which has no Dirichlet side in y by default."""

_SLOTS = 8
"""The spot is put on a multiple of 1/8 of the domain, which is a vertex from Mesh 8 on."""

_PAST_THE_DRIFT = 3.0
"""However long the stock's upper tail is, the domain reaches this multiple of its mean path."""

_WIDEST_EXPONENT = 30.0
"""Discount factors on the mesh may differ by exp(30), which leaves three digits of the least."""

_LAYER_DEVIATIONS = 2.5
"""States within this many standard deviations of a side with artificial data are not trusted."""

_LAYER_WITHOUT_DATA = 1.0
"""The untrusted standard deviations at a free or Neumann side, whose error is some 50 times less.
"""

_LAYER_CELLS = 3
"""This many cells next to a side with data are not trusted, since a thin layer oscillates there."""

_CANDIDATES = 33
"""The places that are tried for each limit of the trusted region."""


def choose_box(
    equations: Equations, settings: LagrangeGalerkinSettings, boundary: str, one_factor: bool
) -> Box:
    """The user's domain, or one that holds all but the far tails of S and y up to maturity.

    `boundary` names the boundary conditions, and `one_factor` says that the value does not depend
    on S.

    The default does not depend on the mesh, and puts the spot on a vertex of the uniform meshes,
    where the elements are most accurate.
    """
    case, horizon, (s0, r0) = equations.case, equations.horizon, spot_of(equations.case)
    floor, is_claim = equations.floors.get("r"), bool(equations.extension.claim)
    settings.require_spot_inside(s0, r0, floor)
    lowest = -math.inf if floor is None else floor
    is_centred = boundary != "paper" and settings.y_max is None
    pivot = case.rate.theta * is_centred if floor is None else floor
    reached = state_range(equations, pivot, (s0, r0), _DOMAIN)

    if settings.s_max is None:
        ratio = _CLAIM_STOCK_RATIO if is_claim else _LEAST_STOCK_RATIO
        # From β = −½ down, the solution falls to zero in a line that the first cell can follow.
        steep = case.stock is not None and case.stock.beta <= -0.5
        reaches_zero = reached.stock_low < (1 / _SLOTS if steep else LEAST_STOCK)
        if boundary != "paper":
            reaches_zero &= equations.is_singular_at_zero
        paid_out = sum(amount for _, amount in equations.contracts[0].timeline.dividends)
        reached = reached._replace(stock_low=reached.stock_low - paid_out / s0)
        reaches_zero |= bool(paid_out) and reached.stock_low < LEAST_STOCK
        low = 0.0 if reaches_zero else s0 * np.clip(reached.stock_low, LEAST_STOCK, 1 / ratio)
        # A uniform mesh cannot follow a long upper tail and still resolve the stock's way down.
        most = max(low + _SLOTS * (s0 - low), _PAST_THE_DRIFT * s0 * reached.stock_drifted)
        stock = _aligned(low, s0, min(s0 * max(reached.stock_high, ratio), most), low)
    else:
        stock = s0**2 / settings.s_max, settings.s_max
    if one_factor and stock[0] == 0:
        stock = s0 / _SLOTS, stock[1]
    # A barrier ends the domain, unless it is so far away that it would take most of the cells.
    low, high = equations.barriers
    stock = (
        low if low and low > 2 * stock[0] - s0 else stock[0],
        high if high and high < 2 * stock[1] - s0 else stock[1],
    )

    margin = _CLAIM_RATE_MARGIN if is_claim else _RATE_MARGIN
    if settings.y_max is not None:
        rate = max(-settings.y_max, lowest), settings.y_max
    elif math.isfinite(reached.y_high - reached.y_low):
        rate = _aligned(max(reached.y_low - margin, lowest), r0, reached.y_high + margin, lowest)
    else:
        rate = -math.inf, math.inf
    if not (rate[1] - rate[0]) * case.rate.loading(horizon) < _WIDEST_EXPONENT:
        raise InputError(_too_wide(case, horizon, rate, settings))
    return Box(*map(float, (*stock, *rate, case.rate.kappa, pivot)))


def trusted_region(posed: PosedProblem, box: Box, edges: Sequence[Array]) -> Region:
    """The states that the artificial boundary does not spoil, on a mesh with these edges.

    Each such side is moved towards the spot, until the state is unlikely to reach it before
    maturity. The region always holds the spot.
    """
    case, conditions = (
        posed.equations.case,
        {name: posed.conditions[x] for name, x in SIDES.items()},
    )
    # The sides whose condition the true solution does not meet, and whether each has data.
    artificial = {
        side: condition not in (*WITHOUT_DATA, "neumann")
        for side, condition in conditions.items()
        if condition != "natural" and not posed.is_barrier(SIDES[side])
    }
    # For each side, candidates for the limit, from that side to the spot.
    starts = np.tile(posed.spot[:, None, None], (1, len(SIDES), _CANDIDATES))
    k = np.zeros(starts.shape[1:])
    for row, (side, has_data) in enumerate(artificial.items()):
        axis, value = SIDES[side]
        cells = min(_LAYER_CELLS, len(edges[axis]) - 1) * has_data
        nearest = np.sort([edges[axis][-1 - cells if value else cells], posed.spot[axis]])
        starts[axis, row] = np.linspace(nearest[value], posed.spot[axis], _CANDIDATES)
        k[row] = _LAYER_DEVIATIONS if has_data else _LAYER_WITHOUT_DATA
    S, r = box.state(0.0, starts.reshape(2, -1))
    deviations = Deviations(*[k.ravel()] * 4)
    found = state_range(posed.equations, box.pivot, (S, r), deviations)
    ends = (S * found.stock_low, found.y_low), (S * found.stock_high, found.y_high)

    limits = np.array([[0.0, 1.0], [0.0, 1.0]])
    for row, side in enumerate(artificial):
        axis, value = SIDES[side]
        safe = abs(box.point(0.0, *ends[value])[axis].reshape(k.shape)[row] - 0.5) < 0.5
        safe |= side == "left" and box.s_min == 0  # The data at S = 0 are the true ones.
        limits[axis, value] = starts[axis, row, np.append(np.flatnonzero(safe), -1)[0]]
    (S1, S2), (r1, r2) = np.array(box.state(0.0, limits)).tolist()
    s0, r0 = spot_of(case)
    return (min(S1, s0), max(min(S2, box.s_max), s0)), (min(r1, r0), max(min(r2, box.y_max), r0))


def _too_wide(
    case: Case, horizon: float, rate: tuple[float, float], settings: LagrangeGalerkinSettings
) -> str:
    spread = "discount factors on the mesh would differ by more than floating point can hold"
    if settings.y_max is not None:
        most = _WIDEST_EXPONENT / 2 / case.rate.loading(horizon)
        return f"y_max = {settings.y_max:g}: {spread}; it must be below {most:.3g}"
    return (
        f"the paper method cannot price this case: with κT = {case.rate.kappa * horizon:.3g}, "
        f"y = r·exp(κt) needs a domain of width {rate[1] - rate[0]:.3g}, and {spread}; use the "
        "adaptive or the lagrange-galerkin method"
    )


def _aligned(low: float, at: float, high: float, limit: float) -> tuple[float, float]:
    """Widen (low, high) as little as possible so that `at` lies at a multiple of 1/8 of it.

    The low end stays at or above `limit`. If that prevents it, 1/16 and then 1/32 are tried.
    """
    for slots in (_SLOTS, 2 * _SLOTS, 4 * _SLOTS):
        share = np.arange(1, slots) / slots
        widths = np.maximum((at - low) / share, (high - at) / (1 - share))
        allowed = np.flatnonzero(share * widths <= (at - limit) * (1 + 1e-12))
        if allowed.size:
            best = allowed[np.argmin(widths[allowed])]
            start = at - share[best] * widths[best]
            return (limit if start - limit < 1e-9 * widths[best] else start), start + widths[best]
    return low, high
