"""How large a contract's payments are, near the spot and far from it.

A remote state matters by its probability times what is paid there. Both solvers continue the value
as a line beyond the domain, so a payment counts only where it departs from a line in S, or in r.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.symbolic.breaks import Ranges, box_of, breaks_of
from jdcev_fem.model.symbolic.expressions import depends_on
from jdcev_fem.model.symbolic.intervals import IntervalBounds
from jdcev_fem.model.symbolic.tracing import SYMBOLS
from jdcev_fem.model.term import Expr
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.domain.profiles import Profile, falling, outward_maximum

_LEAST_CHANCE = -100.0
"""Payments are examined where the logarithm of the probability is above this. Further out, one
would have to be 1e26 times its usual size to matter."""

_WIDEST_X = 300.0
"""Payments are examined out to this |x| at most, past which the square of S overflows."""

_USUAL_EXCESS = 4.0
"""A payment up to this many times the typical one needs no wider domain. The comparison with a
domain that leaves out 100 times less shows its effect."""

_STRAIGHT = 1e-9
"""Three values lie on a line if the middle one is off it by less than this share of their size."""

_MOST_TIMES = 50
"""A claim's typical size is read at this many times at most."""


def typical_payment(
    coefficients: ModelCoefficients, x: tuple[float, float], z: tuple[float, float], probes: Array
) -> float:
    """The scale of the contract's value: 1 for a bond, which is priced per unit of face, or a
    claim's largest payment in the ranges `x` and `z`. Early exercise is sampled at the times
    `probes`."""
    claim = coefficients.extension.claim
    if not claim:
        return 1.0
    S = coefficients.s0 * np.exp(np.linspace(max(x[0], -1), min(x[1], 1), 101))[:, None]
    T, shifts = claim.maturity, np.linspace(*z, 5)
    point = {"t": T, "S": S, "r": coefficients.centre(T) + shifts}
    amounts = [*claim.payoff.values(**point), coefficients.paid_at_default(T, S, shifts)]
    amounts.append(T * coefficients(T, 0.0, 0.0).source)
    if claim.early:
        times = np.array(claim.early_at or np.append(probes, T) if claim.early.uses("t") else [T])
        times = times[:: len(times) // _MOST_TIMES + 1, None, None]
        amounts += claim.early.values(**point | {"t": times})
    for level in claim.barriers if claim.at_barrier else ():
        if level and S[0] < level < S[-1]:
            amounts += claim.at_barrier.values(**point | {"S": level})
    return max(float(np.nanmax(np.abs(amount), initial=0)) for amount in amounts) or 1.0


def weighted_by_payments(
    profile: Profile, name: str, coefficients: ModelCoefficients, ranges: Ranges, unit: float
) -> Profile:
    """Return the `profile` along the state `name`, "S" or "r", with more weight on the states where
    the payments far exceed their typical size `unit`.

    Each point's probability and weight are multiplied by the largest payment on the way there, over
    `unit`. A payment counts only where it is not linear. `ranges` has the other variables' ranges.
    """
    claim, symbol = coefficients.extension.claim, SYMBOLS[name]
    payments = [x for x in _payments(coefficients, ranges["t"][1]) if depends_on(x, symbol)]
    barriers = [x for x in claim.barriers if x] if claim and name == "S" else []
    if not (payments or barriers):
        return profile
    points = profile.points[(profile.chance > _LEAST_CHANCE) & (abs(profile.points) < _WIDEST_X)]
    centre = float(coefficients.centre(ranges["t"][1]))
    states = coefficients.s0 * np.exp(points) if name == "S" else centre + points
    if len(states) < 3:
        return profile
    breaks = breaks_of(payments, name, (states[0], states[-1]), ranges).points
    if len(breaks) > 1:  # What is paid only between two breaks must be read there.
        breaks += ((np.array(breaks[1:]) + breaks[:-1]) / 2).tolist()
    states = np.union1d(states, [*breaks, *barriers])
    box = {**box_of(ranges), symbol: (states, states)}
    sizes = _departures(states, IntervalBounds(payments)(box))
    if barriers:
        sizes[(states < (claim.barriers[0] or 0)) | (states > (claim.barriers[1] or np.inf))] = 0
        paid = [*payments, *(claim.at_barrier.entries if claim.at_barrier else ())]
        for bounds in IntervalBounds(paid)(box):
            most = np.nan_to_num(np.maximum(-bounds[0], bounds[1]), posinf=0.0)
            sizes = np.where(np.isin(states, barriers), np.maximum(sizes, most), sizes)
    if sizes.max() <= _USUAL_EXCESS * unit:
        return profile
    places = np.log(states / coefficients.s0) if name == "S" else states - centre
    # Assign each payment to the neighbouring profile point on the side of the spot.
    nearer = np.searchsorted(profile.points, places).clip(1, len(profile.points) - 1) - (places > 0)
    excess = np.zeros(len(profile.points))
    np.maximum.at(excess, nearer, np.log(np.maximum(sizes / (_USUAL_EXCESS * unit), 1)))
    spot = int(profile.points.searchsorted(0))
    for outward in (excess[spot::-1], excess[spot:]):
        np.maximum.accumulate(outward, out=outward)

    def raised(logs: Array) -> Array:
        return falling(
            profile.points, outward_maximum(profile.points, np.minimum(logs + excess, 0))
        )

    return replace(profile, chance=raised(profile.chance), weight=raised(profile.weight))


def _payments(coefficients: ModelCoefficients, horizon: float) -> list[Expr]:
    """The user's expressions for what is paid. A source counts as if it lasted to the horizon."""
    extension = coefficients.extension
    paying = ("payoff", "early", "at_default", "recovery")
    found = [f.entries[0] for role, f in extension.functions if role in paying]
    arguments = (SYMBOLS["t"], SYMBOLS["S"], SYMBOLS["r"])
    return found + [horizon * term(*arguments).source for term in extension.terms]


def _departures(states: Array, bounds: list[Any]) -> Array:
    """The largest magnitude of the payments at each of the `states` where they are not locally
    linear, and 0 elsewhere. `bounds` holds each payment's lower and upper bounds at those states.
    """
    sizes = np.zeros(len(states))
    share = (states[1:-1] - states[:-2]) / (states[2:] - states[:-2])
    with np.errstate(all="ignore"):
        for values in (side + 0 * states for pair in bounds for side in pair):
            before, here, after = values[:-2], values[1:-1], values[2:]
            size = np.maximum(np.maximum(abs(before), abs(after)), abs(here))
            is_bent = np.abs(here - before - share * (after - before)) > _STRAIGHT * size
            sizes[1:-1] = np.where(
                is_bent & (size < np.inf), np.fmax(size, sizes[1:-1]), sizes[1:-1]
            )
    return sizes
