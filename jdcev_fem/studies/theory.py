"""What the studies need to know of each scheme: its orders, and its number of unknowns."""

from collections.abc import Mapping
from typing import Any

from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.refinement import Norms
from jdcev_fem.results.solution import Solution


def takes_split_steps(case: Case, extension: Extension) -> bool:
    """Whether a study treats the adaptive method as linear elements with split steps.

    It does so for any jumps, although a straight bond with jumps is priced by Radau steps.
    """
    if extension.claim or case.option or extension.is_nonlinear or extension.jump_laws:
        return True
    return case.bond.has_rights or any(t < case.bond.horizon for t, _ in dividends_of(case))


def theoretical_orders(degree: int, stages: int | None, is_split: bool) -> dict[str, Norms]:
    """The orders in "space" and in "time" on a smooth solution.

    Elements of degree p have order p + 1, and p in H1. Radau IIA with s `stages` has order 2s − 1,
    and the other time schemes have 2. The split scheme's solution is a cubic through nodal values
    of order 2, so its gradient has that order too.
    """
    if is_split:
        return {"space": Norms(2, 2, 2), "time": Norms(2, 2, 2)}
    in_time = 2 * stages - 1 if stages else 2
    return {"space": Norms(degree + 1, degree, degree + 1), "time": Norms(*[in_time] * 3)}


def unknowns_of(settings: Mapping[str, Any], solution: Solution) -> int:
    """The nodal values that a run solved for, given its result's `settings`."""
    if settings.get("stock_degree") == settings.get("rate_degree") == 1:
        # The split scheme's cubics have more nodes than it solved for.
        return (settings["stock_cells"] + 1) * (settings["rate_cells"] + 1)
    return solution.unknowns
