"""The sub-problems of a price, and which ranks solve which."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError

Kind = Literal["u1", "u2", "sources", "recovery", "contract"]


@dataclass(frozen=True)
class SubProblem:
    """One Cauchy problem, solved from `maturity` back to today. `weight` multiplies it in the
    price.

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


def share_out(
    problems: Sequence[SubProblem], ranks: int, ranks_per_problem: int = 1
) -> list[list[SubProblem]]:
    """Divide the ranks into groups and the sub-problems among them: entry i is rank i's share.

    A sub-problem costs in proportion to its maturity. The longest one left goes to the group with
    the least work, and then each spare rank to the group with the most work a rank. The ranks of
    a group hold the same list, and are meant to partition one mesh.
    """
    if not len(problems):
        raise InputError("problems is empty: it must hold at least one SubProblem")
    for name, count in (("ranks", ranks), ("ranks_per_problem", ranks_per_problem)):
        if not isinstance(count, Integral):
            raise InputError(f"{name} = {short_repr(count)}: it must be a whole number")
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
