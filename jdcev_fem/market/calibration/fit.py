"""The two stages of a calibration, and which parameters each may move."""

from collections.abc import Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.market.calibration.bootstrap import fit_steps
from jdcev_fem.market.calibration.cds_quotes import CdsQuotes
from jdcev_fem.market.calibration.rate_fit import fit_hull_white, fit_vasicek
from jdcev_fem.market.calibration.rate_quotes import RateQuotes
from jdcev_fem.market.calibration.spreads import Spreads
from jdcev_fem.market.calibration.stock_fit import SOLVE_ERROR, fit_stock
from jdcev_fem.pricing.analytics import BASIS_POINT
from jdcev_fem.results.calibration import Calibration, Comparison

_RATE = ("rate.r0", "rate.kappa", "rate.theta", "rate.delta")
_STOCK = tuple(f"stock.{key}" for key in ("a1", "a2", "b1", "b2", "c", "beta", "rho"))
_HELD_BY_DEFAULT = ("rate.delta", "stock.rho")
"""A zero curve says almost nothing about δ, nor CDS spreads about ρ."""

_POOR_RATE_BP, _POOR_SPREAD = 20.0, 0.1
"""A miss of a rate, and a relative miss of a spread, past which a note points to the exact fit."""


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
    case: Case, curve: RateQuotes | None, cds: CdsQuotes | None, exact: bool, free: Sequence[str]
) -> Calibration:
    """Fit the rate to `curve`, then the stock to `cds`. A part that has no quotes is kept."""
    fitted = list(free)
    notes: list[str] = []
    rates = swaps = None
    is_par = curve is not None and curve.frequencies is not None
    if curve:
        if exact:
            rate = fit_hull_white(case.rate, curve, free)
            fitted.append("rate.shift_values")
        else:
            rate, notes = fit_vasicek(case.rate, curve, free)
        case = case.replace({"rate": rate})
        market = np.round(curve.values / BASIS_POINT, 10)  # So that 63 bp is not 62.99…
        rates = Comparison(curve.maturities, market, curve.of(rate) / BASIS_POINT)
        notes += _poor_fit(rates, _POOR_RATE_BP, "par yield" if is_par else "zero rate")
    if cds:
        case = case.replace({"stock.b_times": (), "stock.b_values": ()})
        spreads = Spreads(case, cds, case.bond.recovery, 0.0 if exact else SOLVE_ERROR)
        if exact:
            stock = fit_steps(case, spreads)
            fitted.append("stock.b_values")
        else:
            stock, remarks = fit_stock(case, spreads, free)
            notes += remarks
        swaps = spreads.comparison(stock)
        notes += _poor_fit(swaps, _POOR_SPREAD * swaps.market_bp, "spread")
        case = case.replace({"stock": stock.model_dump(exclude_defaults=True)})
    zero, par = (None, rates) if is_par else (rates, None)
    return Calibration(case, tuple(fitted), zero, swaps, tuple(notes), par_curve=par)


def _poor_fit(quotes: Comparison, allowed_bp: Array | float, what: str) -> list[str]:
    misses = np.abs(quotes.model_bp - quotes.market_bp)
    worst = int(np.argmax(misses / allowed_bp))
    note = (
        f"the fit misses the {quotes.maturities[worst]:.4g}-year {what} by "
        f"{misses[worst]:.1f} bp; an exact fit (--exact) reprices every quote"
    )
    return [note] if np.any(misses > allowed_bp) else []
