"""`risk`: from a case to the derivatives of its price, in the units that users read."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jdcev_fem import adaptive
from jdcev_fem._support.errors import AccuracyWarning, ComputationError, ToleranceError
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.versions import versions
from jdcev_fem.adaptive.settings import SOLVER_SHARE, check, default_tolerance
from jdcev_fem.contracts.case import Case, can_default, require_contract
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.parameters import parameters_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.market.risk.discounting import log_discount, log_discount_slope
from jdcev_fem.market.risk.key_rates import key_rate_name, key_tenors, tenor_name
from jdcev_fem.market.risk.quantities import (
    Answers,
    Estimate,
    Request,
    all_quantities,
    needed_for,
    selected_names,
)
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.plots.risk import plot_risk
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.pricing.analytics import BASIS_POINT, conversion_figures
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.price import checked_extension
from jdcev_fem.results.risk import Risk

if TYPE_CHECKING:
    from jdcev_fem.solvers.coefficients import ModelCoefficients

_VOLATILITY_POINT = 0.01
"""The rise of the volatility for which vega is quoted."""

_USUAL_RECOVERY = 0.4
"""The market's conventional recovery. It turns the spread of CS01 into an intensity where the
contract has no recovery below 1 of its own."""


@entry_point
def risk(
    case: Case,
    *,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    tol: float | None = None,
    key_rates: Sequence[float | str] | None = None,
    plot: str | Path | None = None,
    comm: Comm = None,
    only: Sequence[str] | str | None = None,
) -> Risk:
    """The derivative of the price in every real number of the case, and its vega, CS01, DV01,
    key-rate DV01, effective duration, rate vega, theta, gamma and jump to default.

    Every rank of `comm` (default: all) must call, and gets the result.

    `terms`, `model`, `claim` and `tol` are as for `price`. A smaller `tol` makes the derivatives
    more accurate too. `key_rates` are tenors, as years or as text such as "6M". `plot` is
    a file to draw the result in. `only` limits the work to some measures or keys, as in
    `["dv01", "stock.a2"]`; the start of a key, such as "stock.b_values", stands for all below it.
    """
    started, comm = time.perf_counter(), comm or default_comm()
    require_contract(case, claim)
    settings = adaptive.AdaptiveSettings.parse({"tol": tol})
    priced = checked_extension(case, "adaptive", terms, model, claim)
    check(case, priced, settings)
    horizon = priced.claim.maturity if priced.claim else case.bond.horizon
    usual = default_tolerance(case, priced)
    tenors = key_tenors(key_rates, horizon)
    parameters = parameters_of(case, horizon, with_contract=claim is None)
    quantities = all_quantities(case, parameters, tenors, horizon)
    names = selected_names(quantities, only)
    if priced.moves_rate:  # No formula says how to hold the curve of the user's own dynamics.
        if only is not None and "rate_vega" in names:
            warnings.warn("there is no rate vega: the rate has dynamics of your own", stacklevel=2)
        names = [name for name in names if name != "rate_vega"]
    request = Request(
        case,
        priced if claim else replace(priced, claim=None),
        horizon,
        needed_for(names, quantities),
        tenors,
        (settings.tol or usual) * (SOLVER_SHARE if priced.claim else SOLVER_SHARE / 100),
        (settings.tol or usual) / usual,
    )
    if plot is not None:
        on_root(comm, lambda: check_plot_path(plot))
    require_dolfinx()

    answers = _answers(request, settings, priced, comm)
    if not math.isfinite(price := answers.value.value):
        raise ComputationError(f"the adaptive method broke down: its price is {price}")
    if broken := [name for name, x in answers.derivatives.items() if not math.isfinite(x.value)]:
        raise ComputationError(
            f"the derivatives in {', '.join(broken)} are not finite: check that your functions "
            "have finite slopes wherever the state can go, or leave these out with `only`"
        )
    _warn_of_inaccurate_or_missing(request, answers)
    in_money = answers if priced.claim else on_root(comm, lambda: _in_money(request, answers))
    result = _result(request, priced, in_money, names)
    result = replace(result, seconds=time.perf_counter() - started, versions=versions())
    if not answers.value.error <= request.tol / SOLVER_SHARE:
        raise ToleranceError(
            f"the price's error estimate {result.error_estimate:.2g} is above the tolerance, and "
            "the grid cannot be refined further",
            result,
        )
    if plot is not None:
        on_root(comm, lambda: plot_risk(result, plot))
    return result


def _answers(
    request: Request, settings: adaptive.AdaptiveSettings, priced: Extension, comm: Comm
) -> Answers:
    """Choose the solver, and return today's value and its derivatives on every rank."""
    from jdcev_fem.market.risk import of_straight_bond

    if of_straight_bond.serves(request):
        return on_root(comm, lambda: of_straight_bond.of_straight_bond(request))
    from jdcev_fem.market.risk.of_timeline import of_timeline

    try:
        today = adaptive.price(request.case, settings, priced, comm)
    except ToleranceError as error:  # Its best attempt is a price, and has no risk to show.
        raise ToleranceError(str(error)) from None
    face = 1.0 if priced.claim else request.case.bond.face
    value = Estimate(today.price / face, (today.error_estimate or 0.0) / face)
    if today.solution is None:  # The claim has been knocked out.
        zeros = {quantity.name: Estimate(0.0, 0.0) for quantity in request.quantities}
        return Answers("repricing", value, zeros, 1.0)
    return of_timeline(request, value, comm)


def _warn_of_inaccurate_or_missing(request: Request, answers: Answers) -> None:
    loose, missing = [], []
    for quantity in request.quantities:
        if (found := answers.derivatives.get(quantity.name)) is None:
            missing.append(quantity)
        elif request.is_inaccurate(quantity, found, answers.share):
            loose.append(quantity.name)
    if loose:
        warnings.warn(
            "the grid could not be refined far enough, so these have fewer digits than usual: "
            + ", ".join(loose),
            AccuracyWarning,
            stacklevel=3,
        )
    if any(quantity.moves_curve for quantity in missing):
        warnings.warn(
            "there is no DV01: the rate has dynamics of your own, and another function switches on "
            "r with ufl.conditional; write that with ufl.max_value or ufl.tanh",
            stacklevel=3,
        )
    if stuck := [quantity.name for quantity in missing if not quantity.moves_curve]:
        warnings.warn(
            f"there is no derivative in {', '.join(stuck)}: the case would not be valid after a "
            "small change either way",
            stacklevel=3,
        )


def _in_money(request: Request, answers: Answers) -> Answers:
    """Convert a bond's value and derivatives from today's value per unit of face to the price in
    money that is paid at settlement."""
    bond, value = request.case.bond, answers.value
    settlement = bond.settlement_days and schedule_of(bond).settlement
    money = bond.face * math.exp(
        -log_discount(request, request.case, settlement) if settlement else 0
    )
    derivatives = {}
    for quantity in request.quantities:
        if found := answers.derivatives.get(quantity.name):
            by_log = log_discount_slope(request, quantity, settlement) if settlement else 0.0
            change, error = value.value * by_log, value.error * abs(by_log)
            found = Estimate(found.value - change, found.error + error, found.kink)
            derivatives[quantity.name] = found.times(money)
    price = value.times(money)
    if "bond.face" in derivatives:
        # The price is homogeneous of degree 1 in the face and the conversion ratio.
        by_ratio = derivatives.get("bond.conversion_ratio", Estimate(0.0, 0.0))
        shares = by_ratio.times(-bond.conversion_ratio)
        whole = Estimate(price.value + shares.value, price.error + shares.error)
        derivatives["bond.face"] = whole.times(1 / bond.face)
    if "bond.market_price" in derivatives:
        derivatives["bond.market_price"] = Estimate(0.0, 0.0)
    return answers._replace(value=price, derivatives=derivatives)


def _result(request: Request, priced: Extension, answers: Answers, names: list[str]) -> Risk:
    """Build the `Risk` with the results in `names`, scaled to market conventions, such as per basis
    point or per volatility point. `priced` has the user's terms, model and claim."""
    from jdcev_fem.solvers.coefficients import ModelCoefficients

    case, price = request.case, answers.value
    paid = _paid_at_default(ModelCoefficients(case, priced))
    recovery = paid if not priced.claim and paid < 1 else _USUAL_RECOVERY
    is_risky = can_default(case, priced.model)
    moves = {quantity.name: BASIS_POINT for quantity in request.quantities if quantity.moves_curve}
    moves |= {
        "vega": _VOLATILITY_POINT,
        "cs01": is_risky * BASIS_POINT / (1 - recovery),
        "rate_vega": BASIS_POINT,
    }
    found = {name: x.times(moves.get(name, 1.0)) for name, x in answers.derivatives.items()}
    paid *= 1.0 if priced.claim else case.bond.face
    found["jump_to_default"] = Estimate(paid - price.value, price.error).times(is_risky)
    if "gamma" in found and not case.stock:
        found["gamma"] = Estimate(0.0, 0.0)
    if (parallel := answers.derivatives.get("dv01")) and abs(price.value) > price.error:
        duration = parallel.times(-1 / price.value)
        error = duration.error + abs(duration.value * price.error / price.value)
        found["effective_duration"] = duration._replace(error=error)
    found = {name: Estimate._make(map(float, found[name])) for name in names if name in found}
    values = {name: x.value for name, x in found.items()}
    parameters = [q.parameter for q in request.quantities if q.parameter and q.name in found]
    key_rates = {tenor_name(t): values.get(key_rate_name(t)) for t in request.tenors.tolist()}
    conversion = {} if priced.claim else conversion_figures(case, price.value)
    return Risk(
        price=price.value,
        error_estimate=price.error,
        method=answers.method,
        vega=values.get("vega"),
        cs01=values.get("cs01"),
        dv01=values.get("dv01"),
        key_rate_dv01={tenor: x for tenor, x in key_rates.items() if x is not None},
        jump_to_default=values.get("jump_to_default"),
        sensitivities={parameter.key: values[parameter.key] for parameter in parameters},
        parameters={parameter.key: parameter.value for parameter in parameters},
        errors={name: x.error for name, x in found.items()},
        cs01_recovery=recovery,
        kinks={k: (x.value - x.kink / 2, x.value + x.kink / 2) for k, x in found.items() if x.kink},
        rate_vega=values.get("rate_vega"),
        theta=values.get("theta"),
        gamma=values.get("gamma"),
        effective_duration=values.get("effective_duration"),
        parity=conversion.get("parity"),
        conversion_premium=conversion.get("conversion_premium"),
    )


def _paid_at_default(coefficients: "ModelCoefficients") -> float:
    """What a default would pay now: per unit of face for a bond, and else money."""
    claim, s0 = coefficients.extension.claim, coefficients.s0
    if claim and s0 >= (claim.barriers[1] or math.inf):
        return 0.0
    return float(coefficients.paid_at_default(0.0, np.array(s0), 0.0))
