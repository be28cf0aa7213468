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
from jdcev_fem.market.calibration.option_prices import OptionPrices
from jdcev_fem.market.calibration.option_quotes import OptionQuotes
from jdcev_fem.market.calibration.quoted import SOLVE_ERROR
from jdcev_fem.market.calibration.rate_fit import fit_hull_white, fit_vasicek
from jdcev_fem.market.calibration.rate_quotes import RateQuotes
from jdcev_fem.market.calibration.search import Findings
from jdcev_fem.market.calibration.spreads import Spreads
from jdcev_fem.market.calibration.stock_fit import fit_stock
from jdcev_fem.model.stock import Stock
from jdcev_fem.pricing.analytics import BASIS_POINT
from jdcev_fem.results.calibration import Calibration, Comparison

_RATE = ("rate.r0", "rate.kappa", "rate.theta", "rate.delta")
_STOCK = tuple(f"stock.{key}" for key in ("a1", "a2", "b1", "b2", "c", "beta", "rho"))
_YIELD = "stock.dividend_yield"
_B = ("stock.b1", "stock.b2")
_HELD_BY_DEFAULT = ("rate.delta", "stock.rho", _YIELD)
"""A curve says almost nothing about δ, nor do the other quotes about ρ. Dividends are known."""

_POOR_RATE_BP, _POOR_SPREAD = 20.0, 0.1
"""A miss of a rate, and a relative miss of a spread, past which a note points to the exact fit."""

_POOR_OPTIONS = 3.0
"""The options' typical miss, in units of their noise, past which a note says so."""

_SHARES_OF_C = (1.0, 0.8, 0.5, 0.2, 0.0)
"""What is tried in turn of a fitted c, if an exact fit would need a negative b."""


def full_key(name: str, option: str) -> str:
    """The parameter that `kappa` or `rate.kappa` names."""
    keys = (*_RATE, *_STOCK, _YIELD, "stock.s0", "bond.recovery")
    for key in keys:
        if name.strip().lower() in (key, key.partition(".")[2]):
            return key
    bare = [key.partition(".")[2] for key in keys]
    raise InputError(
        f"{option} {short_repr(name)}: it must be one of {', '.join(bare)}"
        + suggestion(name.rpartition(".")[2], bare)
    )


class Markets(NamedTuple):
    """The quotes of each kind, if there are any. `recovery` is that of swaps that state none."""

    curve: RateQuotes | None
    cds: CdsQuotes | None
    options: OptionQuotes | None
    recovery: float


def free_keys(markets: Markets, exact: bool, fix: Sequence[str], free: Sequence[str]) -> list[str]:
    """The parameters to fit by least squares: the defaults, less `fix`, and `free`."""
    held = {full_key(name, "fix") for name in fix}
    freed = {full_key(name, "free") for name in free}
    curve, cds, options, _ = markets
    movable = [*(("rate.r0", "rate.theta") if exact else _RATE) * bool(curve)]
    if options or (cds and not exact):
        movable += [*_STOCK, *[_YIELD] * bool(options)]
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


def fit(case: Case, markets: Markets, exact: bool, free: Sequence[str]) -> Calibration:
    """Fit the rate to the curve, then the stock to the rest. A part that has no quotes is kept."""
    fitted, (curve, cds, quotes, recovery) = list(free), markets
    of_rate = of_stock = Findings([], {})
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
    notes = of_rate.notes + _poor_fit(rates, _POOR_RATE_BP, "par yield" if is_par else "zero rate")

    if cds or quotes:
        # Steps of b(t) from an earlier exact fit stay only if nothing here takes their place.
        if cds or set(_B) & set(free):
            case = case.replace({"stock.b_times": (), "stock.b_values": ()})
        options = OptionPrices(case, quotes, _YIELD not in free) if quotes else None
        spreads = Spreads(case, cds, recovery, SOLVE_ERROR) if cds else None
        stock = case.stock
        if options or not exact:
            stock, of_stock = fit_stock(case, spreads, options, free)
        assert stock is not None
        if cds and exact:
            spreads = Spreads(case, cds, recovery)
            stock, of_stock = _with_steps(case, stock, spreads, options, free, of_stock)
            fitted = [*(key for key in fitted if key not in _B), "stock.b_values"]
        swaps = spreads.comparison(stock) if spreads else None
        notes += of_stock.notes
        notes += _poor_fit(swaps, _POOR_SPREAD * swaps.market_bp, "spread") if swaps else []
        if options:
            smile = options.comparison(stock)
            notes += _poor_options((smile.model - smile.market) / options.noise, _YIELD in free)
        case = case.replace({"stock": stock.model_dump(exclude_defaults=True)})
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


def _with_steps(
    case: Case,
    stock: Stock,
    spreads: Spreads,
    options: OptionPrices | None,
    free: Sequence[str],
    joint: Findings,
) -> tuple[Stock, Findings]:
    """The stock with steps of b(t) that reprice the swaps.

    With options, `stock` is the `joint` fit to both markets. Its volatility is fitted again under
    the steps, and the steps again under that. c is kept, as it would only trade places with b.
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
        return stock, Findings(notes, {})
    shape = [key for key in free if key not in (*_B, "stock.c")]
    stock, found = fit_stock(case.model_copy(update={"stock": stock}), None, options, shape)
    stock = steps(stock)
    # The joint fit's errors allow for the trade between b, c and β, which the second one hides.
    errors = {key: error for key, error in joint.standard_errors.items() if key not in _B}
    return stock, Findings(found.notes + notes[-1:], errors)


def _poor_options(misses: Array, has_free_yield: bool) -> list[str]:
    typical = float(np.sqrt(np.mean(misses**2)))
    note = (
        f"the fit misses the options by {typical:.1f} times their noise, which is half of the "
        "bid–ask spread or half a point of volatility; check stock.s0 and the dividends"
    ) + ", or fit a cost of borrowing the stock with --free dividend_yield" * (not has_free_yield)
    return [note] if typical > _POOR_OPTIONS else []


def _poor_fit(quotes: Comparison | None, allowed_bp: Array | float, what: str) -> list[str]:
    if quotes is None:
        return []
    misses = np.abs(quotes.model_bp - quotes.market_bp)
    worst = int(np.argmax(misses / allowed_bp))
    note = (
        f"the fit misses the {quotes.maturities[worst]:.4g}-year {what} by "
        f"{misses[worst]:.1f} bp; an exact fit (--exact) reprices every quote"
    )
    return [note] if np.any(misses > allowed_bp) else []
