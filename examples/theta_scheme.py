"""A time scheme of one's own. This command shows its order:

mpirun -n 2 jdcev converge jpm --method paper --terms examples/theta_scheme.py
"""

import ufl

from jdcev_fem.lagrange_galerkin import Step

THETA = 0.75


def scheme(step: Step) -> ufl.Form:
    """The θ-method along the characteristics. It has order 1 unless θ is ½."""
    u, psi, old = step.trial, step.test, step.at_feet(1)
    change = (u - old.value) / step.dt
    operator = THETA * step.operator(u, psi) + (1 - THETA) * old.operator(psi)
    return change * psi * step.dx + operator
