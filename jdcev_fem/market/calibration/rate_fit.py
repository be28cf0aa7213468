"""Fitting the short rate to zero rates or par yields, in closed form."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.market.calibration.least_squares import Diagnostics, LeastSquares, Variable
from jdcev_fem.market.calibration.rate_quotes import ParCoupons, RateQuotes, zero_rates
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.spline import integral_spline
from jdcev_fem.pricing.analytics import BASIS_POINT

_THETA_MARGIN = 0.1
"""How far θ may lie outside the quoted rates. As κ → 0 only κθ matters, and θ would run away."""

_PAR_YIELD_MET = 1e-6 * BASIS_POINT
"""An exact fit that leaves a larger residual has found no curve."""

_PAR_YIELD_AIM = 1e-14
"""The search for the zero rates stops at this residual, which is near the yields' rounding."""

_MOST_NEWTON_STEPS = 50
"""Ordinary curves take fewer than ten. The rest are for long curves with very high yields."""

_MOST_FOR_DENSE_SEARCH = 100
"""If Newton's method fails on a curve of at most this many quotes, Powell's hybrid method is tried.
It finds some very jagged curves, but its time grows with the cube of their number."""

_STARTING_KAPPAS = (0.03, 0.2, 1.0)
"""The sum of squares can have several minima in κ, so a search starts from each of these too."""


def _vasicek_values(rate: Rate, **values: float) -> dict[str, float]:
    return {key: getattr(rate, key) for key in ("r0", "kappa", "theta", "delta")} | values


def fit_vasicek(start: Rate, quotes: RateQuotes, free: Collection[str]) -> tuple[Rate, Diagnostics]:
    """Fit the `free` Vasicek parameters to the curve, and return the rate with its diagnostics. It
    minimises Σ T·(model − market)², from `start` and from several other values of κ.

    Equal weights would misprice long bonds, and a fit to prices would ignore the short end.
    """
    lowest = max(quotes.values.min() - _THETA_MARGIN, -0.99)
    highest = min(quotes.values.max() + _THETA_MARGIN, 0.99)
    variables = [
        Variable("rate.r0", start.r0, -0.99, 0.99, 0.01),
        Variable("rate.kappa", start.kappa, 0.0, 3.0, 0.1),
        Variable("rate.theta", start.theta, lowest, highest, 0.02),
        Variable("rate.delta", start.delta, 0.0, 0.15, 0.01),
    ]
    search = LeastSquares(
        [v for v in variables if v.key in free], regularisation=1e-4 * BASIS_POINT
    )
    keys = [v.key.removeprefix("rate.") for v in search.variables]
    if not keys:
        return Rate.parse(_vasicek_values(start)), Diagnostics([], {})

    def values(x: Array) -> dict[str, float]:
        return _vasicek_values(start, **dict(zip(keys, x.tolist(), strict=True)))

    def residuals(x: Array) -> Array:
        model = quotes.of(Rate.model_construct(None, **values(x)))
        return (model - quotes.values) * np.sqrt(quotes.maturities)

    # The rates depend on δ², so a search that starts at δ = 0 would stay there.
    guesses = [{"rate.kappa": kappa, "rate.delta": 0.01} for kappa in _STARTING_KAPPAS]
    ends = [search.minimise(residuals, search.start_with(guess), 200) for guess in ({}, *guesses)]
    x = min(ends, key=lambda end: search.cost(end, residuals(end)))
    found = search.uncertainty(x, search.jacobian(residuals, x, 1e-6), residuals(x), BASIS_POINT)
    errors = search.standard_errors(x, found, lambda y: {f"rate.{k}": values(y)[k] for k in keys})
    return Rate.parse(values(x)), Diagnostics(found.notes, errors)


def fit_hull_white(start: Rate, quotes: RateQuotes, free: Collection[str]) -> Rate:
    """Return the Hull–White short rate that reprices the curve exactly, with κ and δ from `start`.

    If `free` has r0, it is chosen to give the smoothest forward curve. If it has theta, that is set
    to r0, so that the deterministic shift carries the curve's whole shape.
    """
    maturities, times = quotes.maturities, tuple(quotes.maturities.tolist())

    def without_shift(r0: float) -> dict[str, float]:
        return _vasicek_values(start, r0=r0, theta=r0 if "rate.theta" in free else start.theta)

    def through(zeros: Array) -> dict[str, Any]:
        r0 = start.r0
        if "rate.r0" in free:
            means = zeros + start.integral_variance(maturities) / 2 / maturities
            r0 = float(integral_spline(times, tuple(means), None)(0.0, 1))
        values = without_shift(r0)
        shift = zeros - zero_rates(Rate.model_construct(None, **values), maturities)
        return {**values, "shift_times": times, "shift_values": tuple(shift.tolist())}

    if quotes.frequencies is None:
        return Rate.parse(through(quotes.values))
    coupons = quotes.coupons()

    def vasicek_exponent(r0: float) -> Array:
        """−log P at the coupons without the shift, which is affine in r0."""
        rate = Rate.model_construct(None, **without_shift(r0))
        return coupons.times * zero_rates(rate, coupons.times)

    at_zero = vasicek_exponent(0.0)
    slope = vasicek_exponent(1.0) - at_zero

    def factors(zeros: Array) -> Array:
        keys = through(zeros)
        shift = integral_spline(times, keys["shift_values"])(coupons.times)
        return np.exp(-at_zero - keys["r0"] * slope - shift)

    return Rate.parse(through(_zero_rates_of_par_yields(quotes, coupons, factors)))


def _zero_rates_of_par_yields(
    quotes: RateQuotes, coupons: ParCoupons, factors: Callable[[Array], Array]
) -> Array:
    """Solve for the zero rates at the quoted maturities that reproduce the par yields. `factors`
    maps such zero rates to the discount factors at the coupon times.

    Coupons fall between the maturities, where the spline depends on every quote, so all the zero
    rates are found at once. The Newton–Krylov method never forms that dense Jacobian, and so takes
    time in proportion to the number of coupons.
    """
    from scipy.optimize import NoConvergence, newton_krylov, root

    def residuals(zeros: Array) -> Array:
        return coupons.par_yields(factors(zeros)) - quotes.values

    def misses(zeros: Array) -> Array:
        return np.nan_to_num(np.abs(residuals(zeros)), nan=np.inf)

    best = quotes.values

    def keep_if_better(zeros: Array, *_: Array) -> None:
        nonlocal best
        best = min(best, zeros.copy(), key=lambda candidate: misses(candidate).max())

    # Quotes that no curve fits can also end the search with an overflow or a singular step.
    with np.errstate(all="ignore"), suppress(NoConvergence, ValueError, ArithmeticError):
        newton_krylov(
            residuals,
            quotes.values,
            inner_M=_bootstrap_step(quotes, coupons, factors(quotes.values)),
            f_tol=_PAR_YIELD_AIM,
            maxiter=_MOST_NEWTON_STEPS,
            callback=keep_if_better,
        )
    with np.errstate(all="ignore"):
        if misses(best).max() > _PAR_YIELD_MET and len(best) <= _MOST_FOR_DENSE_SEARCH:
            keep_if_better(root(residuals, quotes.values, tol=1e-13).x)
        left = misses(best)
    if left.max() > _PAR_YIELD_MET:
        raise InputError(
            f"no positive discount factors give the {quotes.maturities[left.argmax()]:.4g}-year "
            "par yield together with the others: check the quotes near it"
        )
    return best


def _bootstrap_step(quotes: RateQuotes, coupons: ParCoupons, factors: Array) -> Any:
    """The preconditioner: the inverse of the par yields' Jacobian if log P were linear between the
    maturities. That Jacobian is sparse and lower triangular, as in an ordinary bootstrap."""
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import LinearOperator, splu

    maturities, count = quotes.maturities, len(coupons.times)
    knots = np.concatenate([[0.0, 0.0], maturities, maturities[-1:]])
    exponents = BSpline.design_matrix(coupons.times, knots, 1)[:, 1:] * maturities
    bonds = np.repeat(np.arange(len(maturities)), np.diff(coupons.first, append=count))
    flows = quotes.values[bonds] * coupons.lengths
    flows[coupons.first] += 1
    weights = flows * factors / coupons.annuities(factors)[bonds]
    jacobian = sparse.csr_array((weights, (bonds, np.arange(count)))) @ exponents
    solver = splu(sparse.csc_array(jacobian), permc_spec="NATURAL", diag_pivot_thresh=0)
    return LinearOperator(jacobian.shape, solver.solve)
