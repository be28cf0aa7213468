"""CDS quotes as a `Market`: every kind of quote is fitted as a spread.

With P the value of the protection and A that of a premium of 1 a year, a swap with the coupon c
and the upfront U is fair when (P − U) / A = c. Both sides are shifted by U / Ã, where Ã is the
annuity at the flat intensity that makes the swap fair. So the target c + U / Ã is a fixed number
near the par spread, relative residuals mean the same for every kind of quote, and a par spread
(U = 0) is its own target.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.market.calibration.cds_quotes import CdsQuotes
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.stock import Stock
from jdcev_fem.pricing.analytics import BASIS_POINT
from jdcev_fem.reference import closed_form
from jdcev_fem.results.comparison import Comparison

if TYPE_CHECKING:
    from jdcev_fem.adaptive.term_structure import TermStructure

TOLERANCE = 4e-6
"""The error allowed in a solve's spreads: 0.04 bp."""

_NOISE = 0.01
"""How far a quote is taken to be off, as a fraction of its spread."""


_LEAST_INTENSITY = 1e-9
"""The search for the flat intensity that makes an upfront fair starts here, where default is as
good as impossible."""

_MOST_INTENSITY = 50.0
"""That search ends at this intensity a year, at which default is expected within about a week."""


class FlatIntensity:
    """The `CreditCurve` of a constant default intensity, which is the market's convention for
    converting between quoted spreads and upfronts."""

    def __init__(self, rate: Rate, intensity: float, horizon: float) -> None:
        from scipy.interpolate import CubicSpline

        # The times crowd near today, where a high intensity spends all of its probability.
        t = horizon * np.linspace(0, 1, 400) ** 2
        alive = CubicSpline(t, rate.discount(t) * np.exp(-intensity * t))
        self._curves = {
            "u1": (1.0, alive),
            "default_leg": (intensity, alive.antiderivative(1)),
            "default_area": (intensity, alive.antiderivative(2)),
        }

    def read(self, name: str, t: Times) -> Times:
        factor, curve = self._curves[name]
        return factor * curve(t)


def _interval_legs(hazards: Array, rates: Array, lengths: Array) -> tuple[Array, Array]:
    """The protection leg and the annuity of each of some consecutive intervals, valued at the start
    of the first.

    The protection leg pays 1 at a default within the interval, and the annuity pays 1 a year
    through it until default. `hazards` and `rates` are the integrals over each interval of a
    constant intensity and a constant rate.
    """
    decay = hazards + rates
    decay[decay == 0] = 1e-300
    mean_value = np.exp(-np.append(0.0, np.cumsum(decay[:-1]))) * -np.expm1(-decay) / decay
    return hazards * mean_value, lengths * mean_value


class SurrogateBootstrap:
    """The state of a bootstrap of b(t) on the closed-form approximation to the CDS spreads. It
    accumulates the swap's legs, so each further quote costs the same.

    `pieces` has an array for each period between quoted maturities, with a column for each
    subinterval. Its rows are the integral of the intensity other than b, the integral of the rate,
    and the length. `spread(index, protection, annuity)` turns a swap's legs into its spread.
    """

    def __init__(self, pieces: list[Array], spread: Callable[[int, float, float], float]) -> None:
        self._pieces, self._spread, self._index = pieces, spread, 0
        self._protection, self._annuity, self._alive = 0.0, 0.0, 1.0

    def spread(self, step: float) -> float:
        """Return the next quote's spread if b equals `step` since the previous quote's maturity."""
        return self._spread(self._index, *self._after(step)[:2])

    def accept(self, step: float) -> None:
        """Fix b at `step` up to the next quote's maturity, and move on to the following quote."""
        self._protection, self._annuity, self._alive = self._after(step)
        self._index += 1

    def _after(self, step: float) -> tuple[float, float, float]:
        """Return the protection leg, the annuity and the risky discount factor at the next quote's
        maturity, if b equals `step` since the previous one."""
        others, rates, lengths = self._pieces[self._index]
        hazards = others + step * lengths
        protection, annuity = _interval_legs(hazards, rates, lengths)
        return (
            self._protection + self._alive * protection.sum(),
            self._annuity + self._alive * annuity.sum(),
            self._alive * np.exp(-(hazards + rates).sum()),
        )


class CdsSpreads:
    """Computes the model's CDS spreads for trial stock parameters, under the rate of `case`.

    `targets` are the market's quotes as spreads, and `noise` is their assumed uncertainty.
    `recovery` is used for quotes that state none. A solve's error may be `error` times the noise,
    or `TOLERANCE` if that is larger.
    """

    def __init__(self, case: Case, quotes: CdsQuotes, recovery: float, error: float = 0.0) -> None:
        self._case, self.quotes, self.maturities = case, quotes, quotes.maturities
        self._swaps = quotes.swaps(case.rate)
        self.horizon = self._swaps.horizon
        self.losses = 1 - np.where(np.isnan(quotes.recoveries), recovery, quotes.recoveries)
        terms = [self._upfront_and_shift(index) for index in range(len(self.maturities))]
        self._upfronts, self._shifts = np.transpose(terms)
        self.targets = quotes.coupons + self._shifts
        self.noise = _NOISE * self.targets

        self._allowed = np.maximum(error * self.noise, TOLERANCE)
        self._tol = float(np.min(self._allowed))
        self._at_mean_rate = case.model_copy(
            update={"rate": case.rate.model_copy(update={"delta": 0})}
        )
        # The surrogate's quadrature has four intervals for each factor of e in t + ½ year.
        edges = np.append(0.0, self.maturities)
        parts = np.ceil(4 * np.diff(np.log(0.5 + edges))).astype(int)
        pieces = (
            np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], parts, strict=False)
        )
        self._grid = np.concatenate([[0.0], *pieces])
        self._ends = np.cumsum(parts) - 1
        self._rates = -np.diff(np.log(case.rate.discount(self._grid)))
        self._mean_rate_discount = self._at_mean_rate.rate.discount(self._grid)
        self._solved: tuple[Stock, TermStructure] | None = None
        self._bias: Array | None = None

    def surrogate(self, stock: Stock) -> Array:
        """Return approximate spreads in closed form, from the Carr–Linetsky survival probability
        with the rate at its mean and the premium paid continuously.

        They are within a few percent of the true spreads, and hundreds of times quicker to find.
        """
        protection, annuity = _interval_legs(self._hazards(stock), self._rates, np.diff(self._grid))
        protection, annuity = np.maximum(np.cumsum(protection), 0.0), np.cumsum(annuity)
        return self._spreads(protection[self._ends], self._swaps.accrual_rate * annuity[self._ends])

    def bootstrap_of(self, stock: Stock) -> "SurrogateBootstrap":
        """Start a bootstrap of a piecewise-constant b(t) on the closed-form `surrogate`, with the
        rest of the default intensity frozen at that of `stock`."""
        others = np.maximum(self._hazards(stock) - np.diff(stock.b_integral(self._grid)), 0.0)
        columns = np.array([others, self._rates, np.diff(self._grid)])

        def spread(index: int, protection: float, annuity: float) -> float:
            return float(self._spreads(protection, self._swaps.accrual_rate * annuity, index))

        return SurrogateBootstrap(np.split(columns, self._ends[:-1] + 1, axis=1), spread)

    def solve(self, stock: Stock) -> Array:
        """The spreads from a solve that is refined until they are as accurate as is asked."""

        def distance(a: "TermStructure", b: "TermStructure") -> float:
            return self._tol * float(np.max(np.abs(self._of(a) - self._of(b)) / self._allowed))

        if self._solved is None or self._solved[0] != stock:
            self._solved, self._bias = (stock, self._curve(stock, distance=distance)), None
        return self._of(self._solved[1])

    def solve_on_last_grid(self, stock: Stock) -> Array:
        """Return the spreads for `stock` on the grid of the last `solve`, shifted to agree with
        that solve at its own parameters.

        They are quicker to find, and smooth in the parameters.
        """
        assert self._solved is not None
        solved, like = self._solved
        if stock == solved:
            return self._of(like)
        if self._bias is None:
            self._bias = self._of(self._curve(solved, like=like)) - self._of(like)
        return self._of(self._curve(stock, like=like)) - self._bias

    def comparison(self, stock: Stock) -> Comparison:
        """Compare the market's quotes with the model's, as par spreads and as upfronts."""
        self.solve(stock)
        assert self._solved is not None
        protection, annuity = self._swaps.legs(self._solved[1])
        protection, coupons = self.losses * protection, self.quotes.coupons
        # Rounded so that 63 bp does not come back as 62.99…
        market = np.round((coupons + self._upfronts / annuity) / BASIS_POINT, 10)
        upfronts = np.array([self._upfronts, protection - coupons * annuity])
        paid = upfronts / self._swaps.cash_discount if self._upfronts.any() else ()
        return Comparison(self.maturities, market, protection / annuity / BASIS_POINT, *paid)

    def _upfront_and_shift(self, index: int) -> tuple[float, float]:
        """Return the present value U of the upfront of quote `index`, and its equivalent running
        spread U / Ã. Ã is the annuity at the flat intensity that makes the swap fair.

        A quoted spread is the par spread at a flat intensity, and stands for the upfront at that
        intensity.
        """
        from scipy.optimize import brentq

        quotes, quoted = self.quotes, self.quotes.quoted_spreads[index]
        coupon, upfront = quotes.coupons[index], quotes.upfronts[index] * self._swaps.cash_discount
        if np.isnan(quoted) and not upfront and coupon:
            return 0.0, 0.0

        def legs(intensity: float) -> Array:
            curve = FlatIntensity(self._case.rate, intensity, self.horizon)
            return np.array(self._swaps.legs(curve))[:, index] * (self.losses[index], 1)

        def value(intensity: float) -> float:
            protection, annuity = legs(intensity)
            return float(protection - (coupon if np.isnan(quoted) else quoted) * annuity - upfront)

        least, most = value(_LEAST_INTENSITY), value(_MOST_INTENSITY)
        if not least < 0 < most:
            reason = (
                "the buyer gains even if there is never a default; check its sign and unit"
                if least >= 0
                else "the buyer pays more than an immediate default would return; check the units"
            )
            raise InputError(f"{quotes.places[index]}: at this quote {reason}")
        protection, annuity = legs(brentq(value, _LEAST_INTENSITY, _MOST_INTENSITY, xtol=1e-13))
        upfront = upfront if np.isnan(quoted) else protection - coupon * annuity
        return upfront, upfront / annuity

    def _hazards(self, stock: Stock) -> Array:
        """The integral of the surrogate's default intensity over each interval of its grid."""
        alive = closed_form.u1(self._at_mean_rate.model_copy(update={"stock": stock}), self._grid)
        return -np.diff(np.log(np.maximum(alive / self._mean_rate_discount, 1e-300)))

    def _spreads(self, protection: Times, annuity: Times, at: int | slice = slice(None)) -> Array:
        return (self.losses[at] * protection - self._upfronts[at]) / annuity + self._shifts[at]

    def _of(self, curve: "TermStructure") -> Array:
        return self._spreads(*self._swaps.legs(curve))

    def _curve(self, stock: Stock, **options: Any) -> "TermStructure":
        from jdcev_fem.adaptive.term_structure import term_structure

        case = self._case.model_copy(update={"stock": stock})
        return term_structure(case, self.horizon, self._tol, **options)
