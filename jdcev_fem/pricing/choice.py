"""The one place where a method and a case become a solver."""

import importlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import plain_key
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.option import option_claim
from jdcev_fem.solvers.features import Feature, features_of
from jdcev_fem.solvers.interface import MeshSolver, Solver, first_to_support

METHODS = {
    "adaptive": ("adaptive.solvers", "RadauSolver", "AdiSolver"),
    "paper": ("lagrange_galerkin.solver", "PaperSolver"),
    "lagrange-galerkin": ("lagrange_galerkin.solver", "GradedSolver"),
    "monte-carlo": ("reference.solvers", "MonteCarloSolver"),
    "asymptotic": ("reference.solvers", "AsymptoticSolver"),
    "closed-form": ("reference.solvers", "ClosedFormSolver"),
}
"""Each method's module, and its solvers from the fastest to the most general. They are given by
name so that a price loads no other method's code."""


def choose_solver(
    method: str, case: Case, extension: Extension, *, ignoring: Collection[Feature] = ()
) -> Solver:
    """The first of the method's solvers that supports the case.

    If there is none, the error names the feature at fault and the methods that have it. Features
    in `ignoring` count in the choice but are never refused. A solver that takes claims is given
    the case's option as one.
    """
    features = features_of(case, extension)
    chosen = first_to_support(solvers_of(method), features)
    needed = features.difference(ignoring)
    if not needed <= chosen.supported:
        raise InputError(_refusal(chosen, needed))
    if Feature.FLOATING_COUPONS in needed and extension.moves_rate:
        raise InputError(
            "floating coupons (bond.floating) are set from the case's own Gaussian rate, so they "
            "cannot go with a term or a Model that changes the rate's drift or volatility, or "
            "makes it jump"
        )
    if Feature.OPTION in needed and Feature.CLAIM in chosen.supported:
        arguments: dict[str, Any] = extension.arguments | {"claim": option_claim(case, extension)}
        extension = Extension.of(**arguments)
    return chosen(case, extension)


def choose_mesh_solver(
    method: str, case: Case, extension: Extension, *, ignoring: Collection[Feature] = ()
) -> MeshSolver:
    """Choose the solver for a study, which needs a mesh to refine and a field to measure."""
    if not has_mesh(method):
        raise InputError(
            f"method = {method_named(method)!r}: it has no mesh; a study needs the "
            f"{' or '.join(filter(has_mesh, METHODS))} method"
        )
    solver = choose_solver(method, case, extension, ignoring=ignoring)
    assert isinstance(solver, MeshSolver)
    solver.require_field()
    return solver


def solver_that_ran(chosen: MeshSolver, name: str) -> MeshSolver:
    """The solver that a result records as `name`.

    It is the `chosen` one, unless the solve showed that a simpler one of the same method would do.
    A bond whose rights are never used, for one, gets the price of the straight bond.
    """
    (found,) = (solver for solver in solvers_of(chosen.method) if solver.name == name)
    assert issubclass(found, MeshSolver)
    return found(chosen.case, chosen.extension)


def method_named(method: str) -> str:
    """The key of `METHODS` that `method` spells, in any letter case."""
    name = plain_key(method).replace("_", "-")
    if name not in METHODS:
        raise InputError(
            f"method = {short_repr(method)}: it must be one of {', '.join(METHODS)}"
            + suggestion(name, METHODS)
        )
    return name


def solvers_of(method: str) -> list[type[Solver]]:
    """The method's solvers, in the order in which they are tried."""
    home, *names = METHODS[method_named(method)]
    module = importlib.import_module(f"jdcev_fem.{home}")
    return [getattr(module, name) for name in names]


def has_mesh(method: str) -> bool:
    """Whether the method finds the value at every state, and not only at the spot."""
    return all(issubclass(solver, MeshSolver) for solver in solvers_of(method))


def settings_of(solver: Solver | type[Solver], given: Mapping[str, Any]) -> Any:
    """Validate the `given` arguments of `price`, and return them as the solver's `Settings` with
    its defaults filled in."""
    for key, value in given.items():
        if key not in solver.Settings.model_fields:
            owners = [each.method for each in _most_general() if key in each.Settings.model_fields]
            raise InputError(
                f"{key} = {short_repr(value)}: the {solver.method} method has no such setting; "
                f"it needs the {' or '.join(owners)} method"
            )
    return solver.Settings.parse(given)


def _most_general() -> Iterator[type[Solver]]:
    return (solvers_of(method)[-1] for method in METHODS)


def _refusal(solver: type[Solver], needed: frozenset[Feature]) -> str:
    lacking = next(feature for feature in Feature if feature in needed - solver.supported)
    refusal = f"the {solver.method} method cannot {lacking.value}"
    # The methods without a mesh hold only in special cases, so they are not recommended.
    general = [other for other in _most_general() if issubclass(other, MeshSolver)]
    if able := [other.method for other in general if needed <= other.supported]:
        return f"{refusal}: use the {' or the '.join(able)} method"
    obstacles = [
        f"the {other.method} method cannot {feature.value}"
        for other in general
        if lacking in other.supported
        for feature in Feature
        if feature in needed - other.supported
    ]
    return f"{', and '.join([refusal, *obstacles[:1]])}: leave one of them out"
