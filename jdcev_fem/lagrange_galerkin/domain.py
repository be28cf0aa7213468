"""The size of the truncated domain, which the paper leaves open, and its trusted region."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.lagrange_galerkin.boundary import WITHOUT_DATA
from jdcev_fem.lagrange_galerkin.coordinates import SIDES, Box
from jdcev_fem.lagrange_galerkin.formulation import Formulation
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.lagrange_galerkin.state_range import LEAST_STOCK, Deviations, state_range
from jdcev_fem.results.solution import Region

if TYPE_CHECKING:
    from jdcev_fem.lagrange_galerkin.problem import Problem

_DOMAIN = Deviations(stock_down=4.0, stock_up=3.0, rate_down=3.75, rate_up=3.0)
"""A wider domain has less truncation error and larger cells. These balance the two on Mesh 32. The
Neumann side disturbs the solution far less than the Dirichlet ones, and discounting gives weight to
low rates and takes it from high ones."""

_LEAST_STOCK_RATIO, _RATE_MARGIN = 1.5, 0.02
"""With little volatility a bond's domain still spans S₀/1.5 to 1.5·S₀, and 2% each way in y, so
that the layers at its Dirichlet sides lie several cells from the spot."""

_CLAIM_STOCK_RATIO, _CLAIM_RATE_MARGIN = 1.02, 0.002
"""The same for a claim, whose kink needs the cells more."""

_SLOTS = 8
"""The spot is put on a multiple of 1/8 of the domain, which is a vertex from Mesh 8 on."""

_PAST_THE_DRIFT = 3.0
"""However long the stock's upper tail is, the domain reaches this multiple of its mean path."""

_WIDEST_EXPONENT = 30.0
"""Discount factors on the mesh may differ by exp(30), which leaves three digits of the least."""

_LAYER_DEVIATIONS = 2.5
"""A state that is within so many deviations of a side with artificial data is not trusted."""

_LAYER_WITHOUT_DATA = 1.0
"""The same for a free or a Neumann side, whose error is some fifty times smaller."""

_LAYER_CELLS = 3
"""So many cells next to a side with data are not trusted, since a thin layer oscillates there."""

_CANDIDATES = 33
"""The places that are tried for each limit of the trusted region."""


def choose_box(
    case: Case, formulation: Formulation, horizon: float, settings: Settings, boundary: str
) -> Box:
    """The user's domain, or one that holds all but the far tails of S and y up to `horizon`.

    The default does not depend on the mesh, and puts the spot on a vertex of the uniform meshes,
    where the elements are most accurate.
    """
    s0, r0 = spot_of(case)
    floor, is_claim = formulation.extension.model.rate_floor, bool(formulation.extension.claim)
    _refuse_spot_outside(s0, r0, floor, settings)
    lowest = -math.inf if floor is None else floor
    is_centred = boundary == "free" and settings.y_max is None
    pivot = case.rate.theta * is_centred if floor is None else floor
    reached = state_range(case, formulation, horizon, pivot, (s0, r0), _DOMAIN)

    if settings.s_max is None:
        ratio = _CLAIM_STOCK_RATIO if is_claim else _LEAST_STOCK_RATIO
        # From β = −½ down, the solution falls to zero in a line that the first cell can follow.
        steep = case.stock is not None and case.stock.beta <= -0.5
        reaches_zero = reached.stock_low < (1 / _SLOTS if steep else LEAST_STOCK)
        if boundary == "free":
            reaches_zero &= _is_singular_at_zero(case, formulation, horizon)
        low = 0.0 if reaches_zero else s0 * np.clip(reached.stock_low, LEAST_STOCK, 1 / ratio)
        # A uniform mesh cannot follow a long upper tail and still resolve the stock's way down.
        most = max(low + _SLOTS * (s0 - low), _PAST_THE_DRIFT * s0 * reached.stock_drifted)
        stock = _aligned(low, s0, min(s0 * max(reached.stock_high, ratio), most), low)
    else:
        stock = s0**2 / settings.s_max, settings.s_max
    if formulation.one_factor and stock[0] == 0:
        stock = s0 / _SLOTS, stock[1]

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


def trusted_region(problem: "Problem", edges: tuple[Array, Array]) -> Region:
    """The states that the artificial boundary does not spoil, on a mesh with these edges.

    Each such side is moved towards the spot, until the state is unlikely to reach it before
    maturity. The region always holds the spot.
    """
    box, case = problem.box, problem.case
    # The sides whose condition the true solution does not meet, and whether each has data.
    artificial = {
        side: condition not in (*WITHOUT_DATA, "neumann")
        for side, condition in problem.conditions.items()
        if condition != "natural"
    }
    # For each side, candidates for the limit, from that side to the spot.
    starts = np.tile(problem.spot[:, None, None], (1, len(SIDES), _CANDIDATES))
    k = np.zeros(starts.shape[1:])
    for row, (side, has_data) in enumerate(artificial.items()):
        axis, value = SIDES[side]
        cells = min(_LAYER_CELLS, len(edges[axis]) - 1) * has_data
        nearest = np.sort([edges[axis][-1 - cells if value else cells], problem.spot[axis]])
        starts[axis, row] = np.linspace(nearest[value], problem.spot[axis], _CANDIDATES)
        k[row] = _LAYER_DEVIATIONS if has_data else _LAYER_WITHOUT_DATA
    S, r = box.state(0.0, starts.reshape(2, -1))
    deviations = Deviations(*[k.ravel()] * 4)
    found = state_range(
        case, problem._formulation, problem.dates[-1], box.pivot, (S, r), deviations
    )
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


def _is_singular_at_zero(case: Case, formulation: Formulation, horizon: float) -> bool:
    """Whether σ or λ grows without bound as S falls. If not, the stock never reaches 0."""
    s0, r0 = spot_of(case)
    S = s0 * np.array([LEAST_STOCK, LEAST_STOCK**2])
    at = formulation.local(case, horizon / 2, S, np.array(r0))
    return any(x[1] > 1.1 * x[0] for x in (at.diffusion_S / S**2, at.intensity))


def _refuse_spot_outside(s0: float, r0: float, floor: float | None, settings: Settings) -> None:
    if settings.s_max is not None and settings.s_max <= s0:
        raise InputError(
            f"s_max = {settings.s_max:g}: the spot is outside the domain; it must be above "
            f"stock.s0 = {s0:g}"
        )
    if settings.y_max is not None and settings.y_max <= abs(r0):
        raise InputError(
            f"y_max = {settings.y_max:g}: the spot is outside the domain; it must be above "
            f"|rate.r0| = {abs(r0):g}"
        )
    if floor is not None and not floor <= r0:
        raise InputError(f"rate.r0 = {r0:g}: it must be at least Model.rate_floor = {floor:g}")


def _too_wide(case: Case, horizon: float, rate: tuple[float, float], settings: Settings) -> str:
    spread = "discount factors on the mesh would differ by more than floating point can hold"
    if settings.y_max is not None:
        most = _WIDEST_EXPONENT / 2 / case.rate.loading(horizon)
        return f"y_max = {settings.y_max:g}: {spread}; it must be below {most:.3g}"
    return (
        f"the paper method cannot price this case: with κT = {case.rate.kappa * horizon:.3g}, "
        f"y = r·exp(κt) needs a domain of width {rate[1] - rate[0]:.3g}, and {spread}; use the "
        "adaptive method"
    )


def _aligned(low: float, at: float, high: float, limit: float) -> tuple[float, float]:
    """Widen an interval as little as it takes, and not below `limit`, to put `at` on an eighth.

    Where `at` is too close to the limit for that, a sixteenth or a thirty-second will do.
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
