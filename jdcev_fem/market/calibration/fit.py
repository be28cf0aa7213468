"""The two stages of a calibration, and which parameters each may move."""

from collections.abc import Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.market.calibration.bootstrap import fit_steps
from jdcev_fem.market.calibration.quotes import Calibration, Comparison, Quotes
from jdcev_fem.market.calibration.rate_fit import fit_hull_white, fit_vasicek, zero_rates
from jdcev_fem.market.calibration.stock_fit import fit_stock
from jdcev_fem.pricing.analytics import BASIS_POINT

_RATE = ("rate.r0", "rate.kappa", "rate.theta", "rate.delta")
_STOCK = tuple(f"stock.{key}" for key in ("a1", "a2", "b1", "b2", "c", "beta", "rho"))
_HELD_BY_DEFAULT = ("rate.delta", "stock.rho")
"""A zero curve says almost nothing about δ, nor CDS spreads about ρ."""

_POOR_RATE, _POOR_SPREAD = 20 * BASIS_POINT, 0.1


def full_key(name: str, option: str) -> str:
    """The parameter that `kappa` or `rate.kappa` names."""
    keys = (*_RATE, *_STOCK, "stock.s0", "bond.recovery")
    for key in keys:
        if name.strip().lower() in (key, key.partition(".")[2]):
            return key
    bare = [key.partition(".")[2] for key in keys]
    raise InputError(
        f"{option} {short_repr(name)}: it must be one of {', '.join(bare)}"
        + suggestion(name.rpartition(".")[2], bare)
    )


def free_keys(
    has_curve: bool, has_cds: bool, exact: bool, fix: Sequence[str], free: Sequence[str]
) -> list[str]:
    """The parameters to fit: the defaults, less `fix`, and `free`."""
    held = {full_key(name, "fix") for name in fix}
    freed = {full_key(name, "free") for name in free}
    movable = [*_RATE * has_curve, *_STOCK * has_cds]
    if exact:
        movable = ["rate.r0", "rate.theta"] * has_curve
        for key in held & {"stock.b1", "stock.b2"} if has_cds else ():
            raise InputError(f"fix {key}: an exact fit replaces the whole of b(t)")
    for key in sorted(freed):
        if key in held:
            raise InputError(f"{key} is both fixed and free: choose one")
        if key not in movable:
            choices = f"only {', '.join(movable)}" if movable else "no parameter but b(t)"
            raise InputError(f"free {key}: with these quotes and options, {choices} can be fitted")
    return [key for key in movable if key in freed or key not in (*held, *_HELD_BY_DEFAULT)]


def fit(
    case: Case, curve: Quotes | None, cds: Quotes | None, exact: bool, free: Sequence[str]
) -> Calibration:
    """Fit the rate to `curve`, then the stock to `cds`. A part that has no quotes is kept."""
    fitted = list(free)
    notes: list[str] = []
    rates = spreads = None
    if curve:
        if exact:
            rate = fit_hull_white(case.rate, curve, free)
            fitted.append("rate.shift_values")
        else:
            rate, notes = fit_vasicek(case.rate, curve, free)
        case = case.replace({"rate": rate})
        model = zero_rates(rate, curve.maturities)
        rates = _comparison(curve, model)
        notes += _poor_fit(curve, model, _POOR_RATE, "zero rate")
    if cds:
        case = case.replace({"stock.b_times": (), "stock.b_values": ()})
        if exact:
            stock, model = fit_steps(case, cds)
            fitted.append("stock.b_values")
        else:
            stock, model, remarks = fit_stock(case, cds, free)
            notes += remarks + _poor_fit(cds, model, _POOR_SPREAD * cds.values, "spread")
        case = case.replace({"stock": stock.model_dump(exclude_defaults=True)})
        spreads = _comparison(cds, model)
    return Calibration(case, tuple(fitted), rates, spreads, tuple(notes))


def _comparison(quotes: Quotes, model: Array) -> Comparison:
    market = np.round(quotes.values / BASIS_POINT, 10)  # So that 63 bp does not come back as 62.99…
    return Comparison(quotes.maturities, market, model / BASIS_POINT)


def _poor_fit(quotes: Quotes, model: Array, allowed: Array | float, what: str) -> list[str]:
    misses = np.abs(model - quotes.values)
    worst = int(np.argmax(misses / allowed))
    note = (
        f"the fit misses the {quotes.maturities[worst]:.4g}-year {what} by "
        f"{misses[worst] / BASIS_POINT:.1f} bp; an exact fit (--exact) reprices every quote"
    )
    return [note] if np.any(misses > allowed) else []
