"""`curve`: the issuer's term structure, from one adjoint sweep for each equation."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import versions
from jdcev_fem.adaptive.settings import STRAIGHT_TOLERANCE
from jdcev_fem.contracts.bond import MAX_YEARS
from jdcev_fem.contracts.case import Case, check_horizon, require_case
from jdcev_fem.contracts.cautions import Caution, warn
from jdcev_fem.contracts.plausibility import model_mistakes
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.results.price import Curve

if TYPE_CHECKING:
    from jdcev_fem.adaptive.term_structure import TermStructure

_USUAL_MATURITIES = (0.5, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 40, 50)
"""The market's usual tenors in years, from which a curve's default maturities are taken."""
_HORIZON_WITHOUT_CONTRACT = 10.0
"""The default length of a curve, in years, if the case has no contract to give a maturity."""
_MOST_MATURITIES = 10_000
"""The most maturities in one curve, so that a mistaken input cannot start a very long run."""
_SHORTEST = 1e-4
"""The shortest maturity, in years. A spread divides the error of u1 by it."""


class _CurveSettings(Validated):
    tol: float = Field(ge=1e-8, le=10)
    petsc_options: dict[str, Any]


@entry_point
def curve(
    case: Case,
    maturities: Sequence[float] | Array | None = None,
    *,
    tol: float = STRAIGHT_TOLERANCE,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    comm: Comm = None,
) -> Curve:
    """The term structure at `maturities`, in years: by default the usual ones up to the bond's.

    As for a price, `tol` is per 100 of face. So discount factors and probabilities are within
    `tol` / 100, and so are spreads of up to 10% a year, as decimals; wider ones in proportion.
    Under a term in V there is no `u2` and no CDS spread, and each maturity takes its own solve.
    A CDS spread also needs a recovery: the bond's, or `Model.recovery`.
    """
    started = time.perf_counter()
    require_case(case, with_bond=False)
    settings = _CurveSettings.parse({"tol": tol, "petsc_options": petsc_options or {}})
    extension = Extension.of(terms, model)
    contract = case.bond or case.option
    times = _checked(maturities, contract.horizon if contract else _HORIZON_WITHOUT_CONTRACT)
    check_horizon(case, float(times.max()))
    warn(model_mistakes(case, extension, float(times.max())))
    require_dolfinx()
    result = on_root(comm or default_comm(), lambda: _solve(case, times, settings, extension))
    return dataclasses.replace(result, seconds=time.perf_counter() - started, versions=versions())


def _checked(maturities: Any, horizon: float) -> Array:
    if maturities is None:
        return np.array(
            [*(t for t in _USUAL_MATURITIES if t < horizon - _SHORTEST), horizon], float
        )
    try:
        times = np.atleast_1d(np.asarray(maturities, float))
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or not 0 < len(times) <= _MOST_MATURITIES:
        raise InputError(
            f"maturities = {short_repr(maturities)}: it must be 1 to {_MOST_MATURITIES} numbers"
        )
    for t in times:
        if not _SHORTEST <= t <= MAX_YEARS:
            raise InputError(f"maturities has {t:g}: each must be {_SHORTEST} to {MAX_YEARS} years")
    return times


def _solve(case: Case, times: Array, settings: _CurveSettings, extension: Extension) -> Curve:
    from jdcev_fem.adaptive.term_structure import term_structure

    horizon = float(times.max())
    # If a user's coefficient has a kink at the spot, the spreads start like √t. Those of the
    # first days are costly, so they are held to the tolerance only if they are asked for.
    shortest = min(float(times.min()), horizon / 4) if extension else 0.0

    def apart(a: "TermStructure", b: "TermStructure") -> float:
        # The whole curve is held to the tolerance, so that no value depends on what else is asked.
        t = np.union1d(times, horizon * np.linspace(0, 1, 41)[1:] ** 2)
        changes = [a.u1(t) - b.u1(t), a.u2(t) - b.u2(t)]
        t = t[t >= shortest]
        for read in (lambda s: s.cds_spread(t), lambda s: np.log(s.u1(t)) / t):
            spread = read(a)  # Above 10% a year, its error may grow in proportion.
            changes.append((spread - read(b)) / np.maximum(1, 10 * np.abs(spread)))
        return float(np.abs(np.concatenate(changes)).max())

    def solve(share: float, **how: Any) -> "TermStructure":
        tol, options = share * settings.tol / 100, settings.petsc_options
        try:
            return term_structure(case, horizon, tol, extension, petsc_options=options, **how)
        except ToleranceError as error:
            raise ToleranceError(str(error)) from None

    # If the discount factor is not Vasicek's formula, the credit spread has the errors of two
    # solves, which get 0.3 and 0.7 of the tolerance.
    riskless = solve(0.3, discounting="rate", distance=apart) if extension else None
    alive = solve(1, discounting="intensity")
    u2 = cds_spread_bp = None
    if extension.is_nonlinear:
        from jdcev_fem.pricing.nonlinear_curve import zero_coupon_values

        u1, error = zero_coupon_values(case, extension, times, 0.7 * settings.tol / 100)
        names = extension.nonlinear_names
        reason = f"{names} depends on V, so the values of a contract's legs do not add up"
        warn([Caution("curve", f"there is no u2 and no CDS spread: {reason}")])
    else:
        risky = solve(0.7 if extension else 1, distance=apart)
        u1, u2, error = np.asarray(risky.u1(times)), np.asarray(risky.u2(times)), risky.error
        if case.bond or extension.model.recovery:
            least = -np.inf if extension.model.recovery else 0
            cds_spread_bp = 1e4 * risky.cds_spread(times).clip(least)
        else:
            reason = "it needs a recovery, from a [bond] table or Model.recovery"
            warn([Caution("curve", f"there is no CDS spread: {reason}")])
    discount = riskless.u1(times) if riskless else case.rate.discount(times)
    credit_spread = np.log(discount / u1) / times
    return Curve(
        maturities=times,
        discount=discount,
        u1=u1,
        u2=u2,
        survival=np.clip(alive.u1(times), 0, 1),
        credit_spread_bp=1e4 * credit_spread.clip(-np.inf if extension else 0),
        cds_spread_bp=cds_spread_bp,
        error_estimate=max(alive.error, error + (riskless.error if riskless else 0.0)),
    )
