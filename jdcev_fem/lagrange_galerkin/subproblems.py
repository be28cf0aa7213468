"""The sub-problems of a price, their time grid, and which ranks solve which."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.schedule import SAME_TIME

if TYPE_CHECKING:
    from jdcev_fem.lagrange_galerkin.problem import Problem

Kind = Literal["u1", "u2", "sources", "recovery", "contract"]


@dataclass(frozen=True)
class SubProblem:
    """One Cauchy problem, from `maturity` back to today. `weight` times it enters the price.

    ========  =======================  ==============================
    kind      pays at maturity         pays before
    ========  =======================  ==============================
    u1        1
    u2        the short rate
    sources                            the terms' sources
    recovery                           the recovery, at default
    contract  the face, or the payoff  both of those, and any coupons
    ========  =======================  ==============================
    """

    kind: Kind
    maturity: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            kinds = ", ".join(get_args(Kind))
            raise InputError(f"kind = {short_repr(self.kind)}: it must be one of {kinds}")


class TimeInterval(NamedTuple):
    """An interval of time with no date or knot inside, and how many equal steps cross it."""

    early: float
    late: float
    steps: int


def time_grid(dates: Array, knots: Sequence[float], steps_per_year: float) -> list[TimeInterval]:
    """From 0 to the last date through every date and knot, in steps of at most 1/steps_per_year."""
    inner = [t for t in knots if SAME_TIME < t < dates[-1] and min(abs(dates - t)) > SAME_TIME]
    return [
        TimeInterval(early, late, max(1, math.ceil((late - early) * steps_per_year - 1e-6)))
        for early, late in pairwise(sorted([0.0, *dates, *inner]))
    ]


def trapezoid_weights(dates: Array) -> Array:
    """The weights of the composite trapezoidal rule at 0 and at each date."""
    widths = np.diff(dates, prepend=0)
    return (np.append(0, widths) + np.append(widths, 0)) / 2


def sub_problems(problem: "Problem") -> list[SubProblem]:
    """The sub-problems of the price: for a bond, u1 and then u2 at each coupon date.

    Their weights are those of Σ cpᵢ u1(tᵢ) + u1(T) + η (1 − u1(T) − ∫u2), per unit of face, with
    the trapezoid for the integral. The terms' sources are one more. That formula needs a constant
    recovery η, so `Model.recovery` has one sub-problem in place of the u2. A claim is a single
    "contract", and so is a bond whose equation is nonlinear, since its parts do not add up.
    """
    dates, extension = problem.dates.tolist(), problem._extension
    if extension.claim or extension.is_nonlinear or problem._exact:
        return [SubProblem("contract", dates[-1])]
    recovery, cash = problem._recovery, problem._coupons.copy()
    cash[-1] += 1 - recovery
    found = [SubProblem("u1", *pair) for pair in zip(dates, cash.tolist(), strict=True)]
    if extension.model.recovery:
        found.append(SubProblem("recovery", dates[-1]))
    else:
        weights = (-recovery * trapezoid_weights(problem.dates)[1:]).tolist()
        found += [SubProblem("u2", *pair) for pair in zip(dates, weights, strict=True)]
    return found + [SubProblem("sources", dates[-1])] * problem._formulation.has_source


def share_out(
    problems: Sequence[SubProblem], ranks: int, ranks_per_problem: int = 1
) -> list[list[SubProblem]]:
    """Divide the ranks into groups and the sub-problems among them: entry i is rank i's share.

    A sub-problem costs in proportion to its maturity. The longest one left goes to the group with
    the least work, and then each spare rank to the group with the most work a rank. The ranks of
    a group hold the same list, and are meant to partition one mesh.
    """
    if not 1 <= ranks_per_problem <= ranks:
        raise InputError(
            f"ranks_per_problem = {ranks_per_problem}: it must be from 1 to the number of ranks, "
            f"which is {ranks}"
        )
    count = min(len(problems), ranks // ranks_per_problem)
    shares: list[list[SubProblem]] = [[] for _ in range(count)]
    loads, sizes = np.zeros(count), np.full(count, ranks_per_problem)
    for problem in sorted(problems, key=lambda problem: -problem.maturity):
        lightest = np.argmin(loads)
        shares[lightest].append(problem)
        loads[lightest] += problem.maturity
    while sizes.sum() < ranks:
        sizes[np.argmax(loads / sizes)] += 1
    return [share for share, size in zip(shares, sizes, strict=True) for _ in range(size)]
