"""`price`: choose a method, run it, and add what is common to all of them."""

import dataclasses
import importlib
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import ComputationError, InputError, ToleranceError
from jdcev_fem._support.ranks import Comm, default_comm
from jdcev_fem._support.validation import given_settings, plain_key
from jdcev_fem._support.versions import versions
from jdcev_fem.contracts.case import Case, check_horizon, require_contract
from jdcev_fem.contracts.cautions import warn
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.plausibility import likely_mistakes, model_mistakes
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.pricing.default_free import default_free_factors
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.option import option_claim, with_implied_volatility
from jdcev_fem.pricing.quote_report import subject_of
from jdcev_fem.pricing.quoted import as_quoted
from jdcev_fem.results.price import Result

METHODS = {
    "adaptive": "adaptive",
    "paper": "lagrange_galerkin.method",
    "monte-carlo": "reference.monte_carlo",
    "asymptotic": "reference.asymptotic",
    "closed-form": "reference.closed_form",
}
"""Each name's module has a `Settings` class and `price(case, settings, extension, comm)`."""


@entry_point
def price(
    case: Case,
    method: str = "adaptive",
    *,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    comm: Comm = None,
    tol: float | None = None,
    resolution: Mapping[str, Any] | None = None,
    mesh: int | str | Path | None = None,
    degree: int | None = None,
    steps_per_year: int | None = None,
    boundary: str | None = None,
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
    """Price the case's bond or option, or a `claim` in its place.

    Every rank of `comm` (default: all) must call, and gets the result.

    `terms` add to the equation and `model` replaces parts of it. The other arguments are settings:

    - adaptive: `tol` (per 100 of face for a bond, else money), `resolution`, `petsc_options`
    - paper: `mesh`, `degree`, `steps_per_year`, `boundary`, `s_max`, `y_max`, `ranks_per_problem`,
      `petsc_options`
    - monte-carlo: `paths`, `seed`, `crude`
    - asymptotic: `order`, `trapezoid`

    A method refuses a setting, a term or an exercise right that it cannot honour.
    """
    started = time.perf_counter()
    given = given_settings(
        tol=tol,
        resolution=resolution,
        mesh=mesh,
        degree=degree,
        steps_per_year=steps_per_year,
        boundary=boundary,
        s_max=s_max,
        y_max=y_max,
        ranks_per_problem=ranks_per_problem,
        petsc_options=petsc_options,
        paths=paths,
        seed=seed,
        crude=crude,
        order=order,
        trapezoid=trapezoid,
    )
    require_contract(case, claim)
    name = method_named(method)
    extension = checked_extension(case, name, terms, model, claim)
    option = None if claim else case.option
    arguments = (case, settings_of(name, given), extension, comm)

    def finish(result: Result) -> Result:
        if not math.isfinite(result.price):
            raise ComputationError(f"the {name} method broke down: its price is {result.price}")
        if option:
            discount = default_free_factors(case, extension, np.array([option.horizon]), 0.0, comm)
            result = with_implied_volatility(
                case, result, None if discount is None else discount[0]
            )
        elif not claim:
            result = as_quoted(case, extension, result, tol, comm or default_comm())
        seconds = time.perf_counter() - started
        return dataclasses.replace(
            result, seconds=seconds, versions=versions(), _subject=subject_of(case)
        )

    try:
        return finish(_module(name).price(*arguments))
    except ToleranceError as error:
        usable = isinstance(error.result, Result) and math.isfinite(error.result.price)
        error.result = finish(error.result) if usable else None
        raise


def checked_extension(
    case: Case, name: str, terms: Sequence[TermFunction], model: Model | None, claim: Claim | None
) -> Extension:
    """The user's equation, with any option as its claim, if the method `name` can price it."""
    extension = Extension.of(terms, model, claim)
    option = None if claim else case.option
    if option and name not in ("adaptive", "paper", "closed-form"):
        raise InputError(f"the {name} method cannot price an [option]: use the adaptive method")
    if option and name != "closed-form":
        extension = Extension.of(terms, model, option_claim(case, extension))
    _refuse_unsupported(name, case, extension)
    if claim:
        check_horizon(case, claim.maturity)
        warn(model_mistakes(case, extension, claim.maturity))
    elif option:
        warn(model_mistakes(case, extension, option.horizon))
    else:
        warn(likely_mistakes(case, case.bond, extension))
    return extension


def _refuse_unsupported(method: str, case: Case, extension: Extension) -> None:
    """Refuse the keys of a case that this method cannot honour. The adaptive one takes them all."""
    stock = case.stock
    unsupported = {
        "calls, puts or conversion": not extension.claim and case.bond and case.bond.has_rights,
        "cash dividends (stock.dividend)": stock and stock.dividend,
        "stock.dividend_yield": stock
        and stock.dividend_yield
        and method not in ("paper", "closed-form"),
    }
    if not extension.claim and case.bond and case.bond.floating:
        _refuse_floating(method, extension)
    for what, is_given in unsupported.items():
        if is_given and method != "adaptive":
            raise InputError(f"the {method} method cannot price {what}: use the adaptive method")


def _refuse_floating(method: str, extension: Extension) -> None:
    """Refuse floating coupons where their amounts would not be the model's."""
    subject = "floating coupons (bond.floating)"
    if method in ("paper", "asymptotic"):
        raise InputError(f"the {method} method cannot price {subject}: use the adaptive method")
    if extension.moves_rate:
        raise InputError(
            f"{subject} are set from the case's own Gaussian rate, so they cannot go with a term "
            "or a Model that changes the rate's drift or volatility, or makes it jump"
        )


def method_named(method: str) -> str:
    """The key of `METHODS` that `method` spells, in any letter case."""
    name = plain_key(method).replace("_", "-")
    if name not in METHODS:
        raise InputError(
            f"method = {short_repr(method)}: it must be one of {', '.join(METHODS)}"
            + suggestion(name, METHODS)
        )
    return name


def _module(method: str) -> ModuleType:
    return importlib.import_module(f"jdcev_fem.{METHODS[method]}")


def settings_of(method: str, given: Mapping[str, Any]) -> Any:
    """The method's checked settings."""
    settings = _module(method).Settings
    for key, value in given.items():
        if key not in settings.model_fields:
            owners = [name for name in METHODS if key in _module(name).Settings.model_fields]
            raise InputError(
                f"{key} = {short_repr(value)}: the {method} method has no such setting; "
                f"it needs the {' or '.join(owners)} method"
            )
    return settings.parse(given)
