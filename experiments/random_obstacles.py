"""The method `lagrange-galerkin` on random bonds with rights, against the ADI baseline.

    mpirun -n 2 python experiments/random_obstacles.py [--cases N] [--seed SEED]

The bonds are those of `random_rights.py`.
"""

import random_rights
from seeded_sweep import Problem, main

import jdcev_fem as jd

_MOST_UNCERTAINTY = 3e-4
"""The baseline is refined until it is this sure, which is 6% of the default tolerance."""


def draw(seed: int, number: int) -> Problem:
    """One bond with the baseline's price."""
    for finest in (8, 16):
        known = random_rights.reference(seed, number, finest)
        if known["uncertainty"] <= _MOST_UNCERTAINTY:
            break
    case = jd.Case.parse(random_rights.draw(seed, number))
    kind = random_rights.KINDS[number % len(random_rights.KINDS)]
    description = f"T = {case.bond.maturity:g}, the baseline is sure to {known['uncertainty']:.0e}"
    return Problem(case, {}, known["price"], kind, description)


if __name__ == "__main__":
    main(draw, 105, __doc__, "lagrange-galerkin")
