"""The two stages of a calibration, and which parameters each may move."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.market.calibration.bootstrap import fit_steps
from jdcev_fem.market.calibration.cds_quotes import CdsQuotes
from jdcev_fem.market.calibration.cds_spreads import CdsSpreads
from jdcev_fem.market.calibration.extrapolation import (
    extrapolation_notes,
    flat_after,
    last_quotes_of,
)
from jdcev_fem.market.calibration.least_squares import Diagnostics
from jdcev_fem.market.calibration.market import SOLVE_ERROR
from jdcev_fem.market.calibration.option_prices import OptionPrices
from jdcev_fem.market.calibration.option_quotes import OptionQuotes
from jdcev_fem.market.calibration.rate_fit import fit_hull_white, fit_vasicek
from jdcev_fem.market.calibration.rate_quotes import RateQuotes
from jdcev_fem.market.calibration.stock_fit import fit_stock
from jdcev_fem.model.stock import Stock
from jdcev_fem.pricing.analytics import BASIS_POINT
from jdcev_fem.results.calibration import Calibration
from jdcev_fem.results.comparison import Comparison, OptionComparison

_RATE = ("rate.r0", "rate.kappa", "rate.theta", "rate.delta")
_STOCK = tuple(f"stock.{key}" for key in ("a1", "a2", "b1", "b2", "c", "beta", "rho"))
_YIELD = "stock.dividend_yield"
_B = ("stock.b1", "stock.b2")
_HELD_BY_DEFAULT = ("rate.delta", "stock.rho", _YIELD)
"""These are not fitted unless the user asks. A curve says almost nothing about δ, the other quotes
say almost nothing about ρ, and the dividend yield is usually known."""


_POOR_RATE_BP = 20.0
"""A note suggests the exact fit if a zero rate or a par yield is off by more basis points than
this."""

_POOR_SPREAD = 0.1
"""A note also suggests it if a CDS spread is off by more than this share of itself, which is ten
times the noise that the fit assumes."""


_POOR_OPTIONS = 3.0
"""A note reports a root-mean-square residual of the options above this many times their noise."""

_SHARES_OF_C = (1.0, 0.8, 0.5, 0.2, 0.0)
"""If an exact fit would need a negative b, a fitted c is scaled by each of these in turn."""


def full_key(name: str, option: str) -> str:
    """Return the full key of a parameter, such as `rate.kappa` for the `name` `kappa`. `option`
    names the user's argument, "fix" or "free", in the error for an unknown name."""
    keys = (*_RATE, *_STOCK, _YIELD, "stock.s0", "bond.recovery")
    for key in keys:
        if name.strip().lower() in (key, key.partition(".")[2]):
            return key
    bare = [key.partition(".")[2] for key in keys]
    raise InputError(
        f"{option} {short_repr(name)}: it must be one of {', '.join(bare)}"
        + suggestion(name.rpartition(".")[2], bare)
    )


class Quotes(NamedTuple):
    """The quotes of each kind, if there are any. `recovery` is that of swaps that state none."""

    curve: RateQuotes | None
    cds: CdsQuotes | None
    options: OptionQuotes | None
    recovery: float


def free_keys(quotes: Quotes, exact: bool, fix: Sequence[str], free: Sequence[str]) -> list[str]:
    """The keys that least squares may move: the default ones without those in `fix`, and with those
    in `free`."""
    held = {full_key(name, "fix") for name in fix}
    freed = {full_key(name, "free") for name in free}
    curve, cds, options, _ = quotes
    movable: list[str] = []
    if curve:
        movable += ("rate.r0", "rate.theta") if exact else _RATE
    if options:
        movable += [*_STOCK, _YIELD]
    elif cds and not exact:
        movable += _STOCK
    if exact and cds:
        for key in held & set(_B):
            raise InputError(f"fix {key}: an exact fit replaces the whole of b(t)")
    by_default = set(_HELD_BY_DEFAULT)
    if options and not cds and np.ptp(options.options.maturities) == 0:
        by_default |= {"stock.a1", "stock.b1"}  # One maturity says nothing of a slope in time.
    for key in sorted(freed):
        if key in held:
            raise InputError(f"{key} is both fixed and free: choose one")
        if key not in movable:
            choices = f"only {', '.join(movable)}" if movable else "no parameter but b(t)"
            raise InputError(f"free {key}: with these quotes and options, {choices} can be fitted")
    return [key for key in movable if key in freed or key not in held | by_default]


def fit(
    case: Case, quotes: Quotes, exact: bool, free: Sequence[str], flat_after_quotes: bool = False
) -> Calibration:
    """Fit the short rate to the curve, and then the stock to the CDS and option quotes.

    `free` lists the keys that may change, and a part with no quotes is kept. `exact` and
    `flat_after_quotes` are as in `calibrate`.
    """
    fitted, (curve, cds, chain, recovery) = list(free), quotes
    of_rate = of_stock = Diagnostics([], {})
    rates = swaps = smile = None
    is_par = curve is not None and curve.frequencies is not None
    if curve:
        if exact:
            rate = fit_hull_white(case.rate, curve, free)
            fitted.append("rate.shift_values")
        else:
            rate, of_rate = fit_vasicek(case.rate, curve, free)
        case = case.replace({"rate": rate})
        market = np.round(curve.values / BASIS_POINT, 10)  # So that 63 bp is not 62.99…
        rates = Comparison(curve.maturities, market, curve.of(rate) / BASIS_POINT)
    notes = of_rate.notes + _poor_fit_notes(
        rates, _POOR_RATE_BP, "par yield" if is_par else "zero rate"
    )

    if cds or chain:
        # Steps of b(t) from an earlier exact fit stay only if nothing here takes their place.
        if cds or set(_B) & set(free):
            case = case.replace({"stock.b_times": (), "stock.b_values": ()})
        options = OptionPrices(case, chain, _YIELD not in free) if chain else None
        spreads = CdsSpreads(case, cds, recovery, SOLVE_ERROR) if cds else None
        last_quotes = last_quotes_of(spreads, options)
        if flat_after_quotes:
            case = flat_after(case, last_quotes, free)
        stock = case.stock
        if options or not exact:
            stock, of_stock = fit_stock(case, spreads, options, free)
        assert stock is not None
        if cds and exact:
            spreads = CdsSpreads(case, cds, recovery)
            stock, of_stock = _exact_cds_fit(case, stock, spreads, options, free, of_stock)
            fitted = [*(key for key in fitted if key not in _B), "stock.b_values"]
        swaps = spreads.comparison(stock) if spreads else None
        case = case.replace({"stock": stock.model_dump(exclude_defaults=True)})
        notes += of_stock.notes + extrapolation_notes(case, last_quotes, fitted)
        notes += _poor_fit_notes(swaps, _POOR_SPREAD * swaps.market_bp, "spread") if swaps else []
        if options:
            smile = options.comparison(stock)
            notes += _poor_option_fit_notes(smile, options.noise, _YIELD in free)
    return Calibration(
        case,
        tuple(fitted),
        None if is_par else rates,
        swaps,
        tuple(notes),
        par_curve=rates if is_par else None,
        options=smile,
        standard_errors=of_rate.standard_errors | of_stock.standard_errors,
    )


def _exact_cds_fit(
    case: Case,
    stock: Stock,
    spreads: CdsSpreads,
    options: OptionPrices | None,
    free: Sequence[str],
    joint: Diagnostics,
) -> tuple[Stock, Diagnostics]:
    """Return the stock with a piecewise-constant b(t) that reprices the CDS quotes, and the fit's
    diagnostics.

    With options, `stock` and `joint` come from the least-squares fit to both markets. The `free`
    parameters are refitted to the options under the new b(t), and b(t) is then bootstrapped again.
    The refit keeps c, since the bootstrap would undo any change in it.
    """
    notes: list[str] = []

    def steps(stock: Stock) -> Stock:
        shares = _SHARES_OF_C if "stock.c" in free and stock.c else (1.0,)
        for share in shares:
            lower = stock.model_copy(update={"c": share * stock.c})
            try:
                found = fit_steps(case.model_copy(update={"stock": lower}), spreads)
            except InputError as error:
                if share == shares[-1] or "negative b" not in str(error):
                    raise
            else:
                break
        if share < 1:
            notes.append(f"stock.c was lowered to {found.c:.4g}, or b(t) would have been negative")
        return found

    stock = steps(stock)
    if not options:
        return stock, Diagnostics(notes, {})
    shape = [key for key in free if key not in (*_B, "stock.c")]
    stock, found = fit_stock(case.model_copy(update={"stock": stock}), None, options, shape)
    stock = steps(stock)
    # The second fit holds b and c, so its standard errors would be too small.
    errors = {key: error for key, error in joint.standard_errors.items() if key not in _B}
    return stock, Diagnostics(found.notes + notes[-1:], errors)


def _poor_option_fit_notes(
    quotes: OptionComparison, noise: Array, has_free_yield: bool
) -> list[str]:
    residuals = np.abs(quotes.model - quotes.market) / noise
    typical, worst = float(np.sqrt(np.mean(residuals**2))), residuals.argmax()
    note = (
        f"the fit misses the options by {typical:.1f} times their noise, which is half of the "
        f"bid–ask spread or half a point of volatility, and row {quotes.rows[worst]} by "
        f"{residuals[worst]:.0f} times; check that row, stock.s0 and the dividends"
    )
    if not has_free_yield:
        note += ", or fit a cost of borrowing the stock with --free dividend_yield"
    return [note] if typical > _POOR_OPTIONS else []


def _poor_fit_notes(quotes: Comparison | None, allowed_bp: Array | float, what: str) -> list[str]:
    if quotes is None:
        return []
    misses = np.abs(quotes.model_bp - quotes.market_bp)
    worst = int(np.argmax(misses / allowed_bp))
    note = (
        f"the fit misses the {quotes.maturities[worst]:.4g}-year {what} by "
        f"{misses[worst]:.1f} bp; an exact fit (--exact) reprices every quote"
    )
    return [note] if np.any(misses > allowed_bp) else []
