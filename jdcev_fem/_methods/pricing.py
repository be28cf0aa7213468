"""`price`: choose a method, run it, and add what is common to all of them."""

import dataclasses
import importlib
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jdcev_fem._finance.case import Case
from jdcev_fem._finance.results import Result
from jdcev_fem._pde.term import Extension, Model, TermFunction
from jdcev_fem._runtime.errors import InputError
from jdcev_fem._runtime.ranks import Comm

METHODS = {
    "adaptive": "adaptive",
    "paper": "paper",
    "monte-carlo": "monte_carlo",
    "asymptotic": "asymptotic",
}
"""Each name's module has a `Settings` class and `price(case, settings, extension, comm)`."""


def price(
    case: Case,
    method: str = "adaptive",
    *,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    comm: Comm = None,
    tol: float | None = None,
    resolution: Mapping[str, Any] | None = None,
    mesh: int | str | Path | None = None,
    steps_per_year: int | None = None,
    s_max: float | None = None,
    y_max: float | None = None,
    ranks_per_problem: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    paths: int | None = None,
    seed: int | None = None,
    crude: bool | None = None,
    order: int | None = None,
    trapezoid: bool | None = None,
) -> Result:
    """Price the case's bond. Every rank of `comm` (default: all) must call, and gets the result.

    `terms` add to the equation and `model` replaces parts of it. The other arguments are settings:

    - adaptive: `tol` (per 100 of face), `resolution`, `petsc_options`
    - paper: `mesh`, `steps_per_year`, `s_max`, `y_max`, `ranks_per_problem`, `petsc_options`
    - monte-carlo: `paths`, `seed`, `crude`
    - asymptotic: `order`, `trapezoid`

    A method refuses a setting, a term or an exercise right that it cannot honour.
    """
    started = time.perf_counter()
    settings = {
        "tol": tol,
        "resolution": resolution,
        "mesh": mesh,
        "steps_per_year": steps_per_year,
        "s_max": s_max,
        "y_max": y_max,
        "ranks_per_problem": ranks_per_problem,
        "petsc_options": petsc_options,
        "paths": paths,
        "seed": seed,
        "crude": crude,
        "order": order,
        "trapezoid": trapezoid,
    }
    given = {name: value for name, value in settings.items() if value is not None}
    if method not in METHODS:
        raise InputError(f"method = {method!r}: it must be one of {', '.join(METHODS)}")
    module = importlib.import_module(f"jdcev_fem._methods.{METHODS[method]}")
    for name in given:
        if name not in module.Settings.model_fields:
            raise InputError(f"the {method} method has no setting {name}")
    if case.bond.has_rights and method != "adaptive":
        raise InputError(
            f"the {method} method cannot price calls, puts or conversion: use the adaptive method"
        )
    result = module.price(case, module.Settings.parse(given), Extension.of(terms, model), comm)
    return dataclasses.replace(result, seconds=time.perf_counter() - started)
