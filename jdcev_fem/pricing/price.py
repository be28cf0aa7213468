"""`price`: choose a method, run it, and add what is common to all of them."""

import dataclasses
import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

import numpy as np

from jdcev_fem._support.errors import ComputationError, ToleranceError
from jdcev_fem._support.ranks import Comm, default_comm
from jdcev_fem._support.versions import versions
from jdcev_fem.contracts.case import Case, check_horizon, require_contract
from jdcev_fem.contracts.cautions import warn
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.plausibility import likely_mistakes, model_mistakes
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.system import Component
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.pricing.choice import choose_solver, settings_of
from jdcev_fem.pricing.cross_check import cross_check
from jdcev_fem.pricing.default_free import default_free_factors
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.imply import implied
from jdcev_fem.pricing.option import with_implied_volatility
from jdcev_fem.pricing.quote_report import subject_of
from jdcev_fem.pricing.quoted import as_quoted
from jdcev_fem.pricing.settings import PriceSettings
from jdcev_fem.results.price import Result
from jdcev_fem.solvers.checks import require_sign
from jdcev_fem.solvers.interface import Solver


@entry_point
def price(
    case: Case,
    method: str = "adaptive",
    *,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    system: Mapping[str, Component] | None = None,
    comm: Comm = None,
    imply: str | None = None,
    **settings: Unpack[PriceSettings],
) -> Result:
    """Price the case's bond or option, or a `claim` in its place.

    Every rank of `comm` (default: all) must call, and gets the result.

    `terms` add to the equation and `model` replaces parts of it. `system` makes it a system of
    coupled equations, with a `Component` for each name. The other arguments are settings:

    - adaptive: `tol` (per 100 of face for a bond, else money), `resolution`, `petsc_options`
    - paper: `mesh`, `degree`, `steps_per_year`, `scheme`, `cell`, `boundary`, `s_max`, `y_max`,
      `ranks_per_problem`, `petsc_options`, `checkpoint`, `series`, `keep_partitioned`
    - lagrange-galerkin: those of paper, and `tol` and `skip_estimate`
    - monte-carlo: `paths`, `seed`, `crude`
    - asymptotic: `order`, `trapezoid`

    A method refuses a setting, a term or an exercise right that it cannot honour.

    `imply` is a key of the case, such as "stock.a2". The bond is then priced at the value of that
    key which gives `bond.market_price`, and the result has that value in `implied`.
    """
    started = time.perf_counter()
    given = Extension.of(terms, model, claim, system)
    require_contracts(case, given)
    if imply is not None:
        return implied(case, imply, partial(price, method=method, comm=comm, **settings), given)
    solver = checked_solver(case, method, given)
    extension, checked = solver.extension, settings_of(solver, settings)

    def finish(result: Result) -> Result:
        parts = enumerate((result.components or {}).items())
        components = {name: finish_one(part, c) for c, (name, part) in parts}
        return dataclasses.replace(finish_one(result, 0), components=components or None)

    def finish_one(result: Result, component: int) -> Result:
        if not math.isfinite(result.price):
            raise ComputationError(
                f"the {solver.method} method broke down: its price is {result.price}"
            )
        # The default-free curve needs the rate's own law, which holding the factors must not
        # change.
        of_rate = None if extension.rate_follows_others else extension.frozen(component)
        is_case_own = not given.components[component].claim
        if is_case_own and case.option:
            horizon = np.array([case.option.horizon])
            discount = default_free_factors(case, of_rate, horizon, 0.0, comm)
            result = with_implied_volatility(
                case, result, None if discount is None else discount[0]
            )
        elif is_case_own:
            result = as_quoted(case, of_rate, result, settings.get("tol"), comm or default_comm())
        seconds = time.perf_counter() - started
        return dataclasses.replace(
            result,
            method=solver.method,
            solver=result.solver or solver.name,
            seconds=seconds,
            versions=versions(),
            _subject=subject_of(case, extension),
        )

    try:
        result = solver.price(checked, comm)
        require_sign(case, extension, result)
        if solver.is_cross_checked:
            cross_check(solver, checked, result, comm)
        return finish(result)
    except ToleranceError as error:
        usable = isinstance(error.result, Result) and math.isfinite(error.result.price)
        error.result = finish(error.result) if usable else None
        raise


def require_contracts(case: Case, extension: Extension) -> None:
    """Refuse a case that has no bond or option for a component that has no claim."""
    for one in extension.components:
        require_contract(case, one.claim)


def checked_solver(case: Case, method: str, extension: Extension) -> Solver:
    """The solver that `price` uses, after warnings about any input that looks like a mistake."""
    solver = choose_solver(method, case, extension)
    plain = solver.extension.frozen()
    if claim := extension.components[0].claim:
        check_horizon(case, claim.maturity)
        warn(model_mistakes(case, plain, claim.maturity))
    elif case.option:
        warn(model_mistakes(case, plain, case.option.horizon))
    else:
        warn(likely_mistakes(case, case.bond, plain))
    return solver


def checked_extension(
    case: Case, name: str, terms: Sequence[TermFunction], model: Model | None, claim: Claim | None
) -> Extension:
    """Trace the user's `terms`, `model` and `claim`, check that the method `name` can price them,
    and return the `Extension`. If its solver takes claims, the case's option becomes one."""
    return checked_solver(case, name, Extension.of(terms, model, claim)).extension
