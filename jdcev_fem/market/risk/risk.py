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
from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import AccuracyWarning, ComputationError, ToleranceError
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.versions import versions
from jdcev_fem.adaptive.settings import SOLVER_SHARE, check, default_tolerance
from jdcev_fem.contracts.case import Case, can_default, require_contract
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.market.risk.figures import Figures, Request
from jdcev_fem.market.risk.key_rates import key_tenors, tenor_name
from jdcev_fem.market.risk.parameters import changed, parameters_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.plots.risk import plot_risk
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.pricing.analytics import BASIS_POINT
from jdcev_fem.pricing.default_free import default_free_curve, no_settlement_curve
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.price import checked_extension
from jdcev_fem.results.risk import Risk

if TYPE_CHECKING:
    from jdcev_fem.adaptive.coefficients import Coefficients

_VOLATILITY_POINT = 0.01

_USUAL_RECOVERY = 0.4
"""Turns a spread into an intensity, where the contract has no recovery that can."""

_SETTLEMENT_STEP = 1e-3
"""The discount factor to settlement is differenced over this share of a parameter's scale."""

_WARNING_EXCESS = 1.5
"""A warning names each figure whose error estimate is this many times its target, unless the
error would not move the price by its tolerance over a large move."""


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
) -> Risk:
    """The derivative of the price in every real number of the case, and its vega, CS01, DV01,
    key-rate DV01 and jump to default.

    Every rank of `comm` (default: all) must call, and gets the result.

    `terms`, `model`, `claim` and `tol` are as for `price`. A smaller `tol` makes the derivatives
    more accurate too. `key_rates` are tenors, as years or as text such as "6M". `plot` is
    a file to draw the result in.
    """
    started, comm = time.perf_counter(), comm or default_comm()
    require_contract(case, claim)
    settings = adaptive.Settings.parse({"tol": tol})
    priced = checked_extension(case, "adaptive", terms, model, claim)
    check(case, priced, settings)
    horizon = priced.claim.maturity if priced.claim else case.bond.horizon
    usual = default_tolerance(case, priced)
    request = Request(
        case,
        priced if claim else replace(priced, claim=None),
        horizon,
        parameters_of(case, horizon, with_contract=claim is None),
        key_tenors(key_rates, horizon),
        (settings.tol or usual) * (SOLVER_SHARE if priced.claim else SOLVER_SHARE / 100),
        (settings.tol or usual) / usual,
    )
    if plot is not None:
        on_root(comm, lambda: check_plot_path(plot))
    require_dolfinx()

    figures = _figures(request, settings, priced, comm)
    if not math.isfinite(figures.value):
        raise ComputationError(f"the adaptive method broke down: its price is {figures.value}")
    _warn_of_inaccurate_or_missing(request, figures)
    result = _result(request, priced, on_root(comm, lambda: _in_money(request, priced, figures)))
    result = replace(result, seconds=time.perf_counter() - started, versions=versions())
    if not figures.error <= request.tol / SOLVER_SHARE:
        raise ToleranceError(
            f"the price's error estimate {result.error_estimate:.2g} is above the tolerance, and "
            "the grid cannot be refined further",
            result,
        )
    if plot is not None:
        on_root(comm, lambda: plot_risk(result, plot))
    return result


def _figures(
    request: Request, settings: adaptive.Settings, priced: Extension, comm: Comm
) -> Figures:
    from jdcev_fem.market.risk import by_adjoint, by_repricing

    if by_adjoint.serves(request):
        return on_root(comm, lambda: by_adjoint.by_adjoint(request))
    try:
        today = adaptive.price(request.case, settings, priced, comm)
    except ToleranceError as error:  # Its best attempt is a price, and has no risk to show.
        raise ToleranceError(str(error)) from None
    face = 1.0 if priced.claim else request.case.bond.face
    value, error_estimate = today.price / face, (today.error_estimate or 0.0) / face
    if today.solution is None:  # The claim has been knocked out.
        zeros = np.zeros(len(request.scales))
        return Figures("repricing", value, error_estimate, zeros, zeros, 1.0, zeros)
    return by_repricing.by_repricing(request, value, error_estimate, comm)


def _names(request: Request) -> list[str]:
    key_rates = [f"key_rate_dv01[{tenor_name(tenor)}]" for tenor in request.tenors]
    return [*(p.key for p in request.parameters), "vega", "cs01", *key_rates, "dv01"]


def _warn_of_inaccurate_or_missing(request: Request, figures: Figures) -> None:
    names = np.array(_names(request))
    steepest = np.abs(figures.derivatives) + np.abs(figures.kinks) / 2
    allowed = request.allowed(steepest, request.scales, figures.share)
    harmless = request.tol / request.scales
    if loose := names[figures.errors > np.maximum(_WARNING_EXCESS * allowed, harmless)].tolist():
        warnings.warn(
            "the grid could not be refined far enough, so these have fewer digits than usual: "
            + ", ".join(loose),
            AccuracyWarning,
            stacklevel=3,
        )
    if np.isnan(figures.derivatives[-1]):
        warnings.warn(
            "there is no DV01: the rate has dynamics of your own, and another function switches on "
            "r with ufl.conditional; write that with ufl.max_value or ufl.tanh",
            stacklevel=3,
        )
    if stuck := [
        p.key for p, x in zip(request.parameters, figures.derivatives, strict=False) if x != x
    ]:
        warnings.warn(
            f"there is no derivative in {', '.join(stuck)}: the case would not be valid after a "
            "small change either way",
            stacklevel=3,
        )


def _in_money(request: Request, priced: Extension, figures: Figures) -> Figures:
    """From today's value per unit of face to the price that is paid at settlement."""
    if priced.claim:
        return figures
    bond, places = request.case.bond, {p.key: k for k, p in enumerate(request.parameters)}
    discount, by_log = _settlement_discount(request)
    money = bond.face / discount
    derivatives = money * (figures.derivatives - figures.value * by_log)
    errors = money * (figures.errors + figures.error * np.abs(by_log))
    price, error = money * figures.value, money * figures.error
    # The price is homogeneous of degree 1 in the face and the conversion ratio.
    face, ratio = places["bond.face"], places.get("bond.conversion_ratio", places["bond.face"])
    derivatives[face] = (price - bond.conversion_ratio * derivatives[ratio]) / bond.face
    errors[face] = (error + bond.conversion_ratio * errors[ratio]) / bond.face
    if "bond.market_price" in places:
        errors[places["bond.market_price"]] = 0.0
    return figures._replace(
        value=price,
        error=error,
        derivatives=derivatives,
        errors=errors,
        kinks=money * figures.kinks,
    )


def _settlement_discount(request: Request) -> tuple[float, Array]:
    """The default-free discount factor to settlement, and the derivatives of its logarithm."""
    by_log, bond = np.zeros(len(request.scales)), request.case.bond
    if not (t := bond.settlement_days and schedule_of(bond).settlement):
        return 1.0, by_log

    def log_discount(case: Case) -> float:
        if (curve := default_free_curve(case, request.extension, t, 0.0)) is None:
            raise no_settlement_curve(bond)
        return math.log(curve(np.array([t]))[0])

    here = log_discount(request.case)
    for k, parameter in enumerate(request.parameters):
        if parameter.path[0] == "rate":
            h = _SETTLEMENT_STEP * parameter.scale
            by_log[k] = (log_discount(changed(request.case, parameter, h, check=False)) - here) / h
    count = len(request.tenors)
    by_log[-count - 1 :] = [*(-request.key_rate(k)(t, 0) for k in range(count)), -t]
    return math.exp(here), by_log


def _result(request: Request, priced: Extension, figures: Figures) -> Risk:
    from jdcev_fem.adaptive.coefficients import Coefficients

    case, count = request.case, len(request.parameters)
    paid = _paid_at_default(Coefficients(case, priced))
    recovery = paid if not priced.claim and paid < 1 else _USUAL_RECOVERY
    is_risky = can_default(case, priced.model)
    units = np.full(len(request.scales), BASIS_POINT)
    units[: count + 2] = [
        *[1] * count,
        _VOLATILITY_POINT,
        is_risky * BASIS_POINT / (1 - recovery),
    ]
    values, errors, kinks = (
        {
            name: x + 0.0
            for name, x in zip(_names(request), (units * found).tolist(), strict=True)
            if x == x
        }
        for found in (figures.derivatives, figures.errors, figures.kinks)
    )
    paid *= 1.0 if priced.claim else case.bond.face
    tenors = [tenor_name(tenor) for tenor in request.tenors]
    return Risk(
        price=figures.value,
        error_estimate=figures.error,
        method=figures.method,
        vega=values["vega"],
        cs01=values["cs01"],
        dv01=values.get("dv01"),
        key_rate_dv01={t: values[f"key_rate_dv01[{t}]"] for t in tenors if "dv01" in values},
        jump_to_default=paid - figures.value if is_risky else 0.0,
        sensitivities={p.key: values[p.key] for p in request.parameters if p.key in values},
        parameters={p.key: p.value for p in request.parameters if p.key in values},
        errors=errors | {"jump_to_default": figures.error * is_risky},
        cs01_recovery=recovery,
        kinks={k: (values[k] - gap / 2, values[k] + gap / 2) for k, gap in kinks.items() if gap},
    )


def _paid_at_default(coefficients: "Coefficients") -> float:
    """What a default would pay now: per unit of face for a bond, and else money."""
    claim, s0 = coefficients.extension.claim, coefficients.s0
    if claim and s0 >= (claim.barriers[1] or math.inf):
        return 0.0
    return float(coefficients.paid_at_default(0.0, np.array(s0), 0.0))
