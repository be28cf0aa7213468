"""The built-in semi-Lagrangian time schemes. These forms are what runs, and so is a user's own."""

from typing import Any

from jdcev_fem.lagrange_galerkin.step import Step


def crank_nicolson(step: Step) -> Any:
    """The paper's scheme: Crank–Nicolson along the characteristics, of order 2."""
    u, psi, old = step.trial, step.test, step.at_feet(1)
    change = (u - old.value) / step.dt
    return change * psi * step.dx + 0.5 * (step.operator(u, psi) + old.operator(psi))


def backward_euler(step: Step) -> Any:
    """Backward Euler along the characteristics, of order 1. It damps what a kink excites."""
    u, psi, old = step.trial, step.test, step.at_feet(1)
    change = (u - old.value) / step.dt
    return change * psi * step.dx + step.operator(u, psi)


def bdf2(step: Step) -> Any:
    """The backward differentiation formula of order 2 along the characteristics. It is L-stable."""
    u, psi, old, older = step.trial, step.test, step.at_feet(1), step.at_feet(2)
    change = (3 * u - 4 * old.value + older.value) / (2 * step.dt)
    return change * psi * step.dx + step.operator(u, psi)


SCHEMES = {"crank-nicolson": crank_nicolson, "backward-euler": backward_euler, "bdf2": bdf2}
