"""Exact prices of bonds with rights, and their derivatives. No solver of the package is used.

The markets are those of `pulse_reference`. A bond with one call or put date has Jamshidian's
formula, and a convertible on a stock with no dividends has Black's. A zero-coupon convertible with
a soft call is an up-and-out option with a rebate, since the issuer calls as soon as it may. Each
derivative is a central difference of those formulas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pulse_reference
import scipy.optimize
from pulse_reference import Market
from scipy.special import ndtr

BASIS_POINT, ONE_DAY = 1e-4, 1 / 365

STEP = 1e-6
"""The step of a first difference, in any of the numbers. It leaves about nine digits."""

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)

DEVIATIONS = 9
"""A normal density is integrated over this many standard deviations on each side."""


@dataclass(frozen=True)
class Bond:
    """A bond with yearly coupons, per unit of face.

    `kind` is "call" or "put" for one right at the `date`, which is decided `notice` earlier. It is
    "convertible" for conversion into `shares` alone. For "soft call", the bond can also be put on
    the `date`, and from then on is called once its shares are worth the `trigger`.
    """

    kind: str
    maturity: float
    coupon: float
    recovery: float
    redemption: float = 1.0
    date: float = 0.0
    strike: float = 0.0
    notice: float = 0.0
    shares: float = 0.0
    trigger: float = 0.0


class Added(NamedTuple):
    """Any function of time that is added to a coefficient, as a pulse is."""

    coefficient: str
    function: Callable[[Any], Any]
    edges: Any = ()

    def __call__(self, t: Any) -> Any:
        return self.function(t)


def price(market: Market, bond: Bond) -> float:
    """Today's value, per 100 of face."""
    if bond.kind == "soft call":
        return 100 * soft_callable(market, bond)
    value = payments(market, bond, 0, 0)[1].sum()
    if bond.kind == "convertible":  # Whoever converts at maturity forgoes the last coupon.
        strike = (bond.redemption + bond.coupon) / bond.shares
        call = pulse_reference.option(market, "call", strike, bond.maturity)
        return 100 * (value + bond.shares * call)
    # The right exchanges the later payments for the strike and the accrued interest.
    decided = bond.date - bond.notice
    times, values = payments(market, bond, decided, bond.date)
    accrued = bond.coupon * ((bond.date - bond.maturity + 1e-12) % 1)
    paid = (bond.strike + accrued) * market.values(decided, [bond.date])
    exchanged = np.append(bond.date, times), np.append(-paid, values)
    return 100 * (value + pulse_reference.right(market, bond.kind, decided, 0.0, *exchanged))


def payments(market: Market, bond: Bond, now: float, start: float) -> tuple[Any, Any]:
    """The times after `start` at which the bond pays, and the values of those payments `now`."""
    dates = np.arange(bond.maturity, start + 1e-3, -1)
    t, weights = market.rule(start, bond.maturity)
    at_default = bond.recovery + market.added("recovery", t)
    running = weights * (market.added("source", t) + market.intensity(t) * at_default)
    amounts = np.append(running, bond.coupon + bond.redemption * (dates == bond.maturity))
    return np.append(t, dates), amounts * market.values(now, np.append(t, dates))


def normal_mean(function: Callable[[Any], Any], mean: Any, deviation: float, *ends: Any) -> Any:
    """The integral of a smooth function between two ends, against a normal density."""
    reach = DEVIATIONS * deviation
    low, high = (np.clip(end, mean - reach, mean + reach)[..., None] for end in ends)
    x = (low + high) / 2 + (high - low) / 2 * NODES
    density = np.exp(-(((x - np.asarray(mean)[..., None]) / deviation) ** 2) / 2)
    return (function(x) * density * (high - low)) @ WEIGHTS / deviation / math.sqrt(8 * math.pi)


def soft_callable(market: Market, bond: Bond) -> float:
    """The rate must be constant, and every pulse must be over by the bond's `date`."""
    years, intensity = bond.maturity - bond.date, float(market.intensity(np.array(bond.maturity)))
    rate, variance = market.r0 + intensity, market.sigma**2
    drift, deviation = rate - variance / 2, math.sqrt(variance * years)
    perpetuity = bond.recovery * intensity / rate
    barrier, kink = math.log(bond.trigger), math.log(bond.redemption)

    def at_maturity(mean: Any) -> Any:
        cash = normal_mean(lambda y: bond.redemption - perpetuity, mean, deviation, -np.inf, kink)
        return cash + normal_mean(lambda y: np.exp(y) - perpetuity, mean, deviation, kink, barrier)

    def in_window(x: Any) -> Any:
        """The value on the date, for a logarithm x of the shares' value below the barrier."""
        gap, speed = barrier - x, math.sqrt(drift**2 + 2 * rate * variance)
        image = np.exp(2 * drift * gap / variance) * at_maturity(x + 2 * gap + drift * years)
        hit = sum(
            np.exp(gap * (drift - v) / variance) * ndtr((v * years - gap) / deviation)
            for v in (speed, -speed)
        )
        survived = math.exp(-rate * years) * (at_maturity(x + drift * years) - image)
        return perpetuity + survived + (bond.trigger - perpetuity) * hit

    zero, one, two = (market.cumulant(0, bond.date, p) for p in range(3))
    spread = math.sqrt(two - 2 * one + zero)
    mean = math.log(bond.shares * market.s0) + one - zero - spread**2 / 2
    put = scipy.optimize.brentq(lambda x: in_window(x) - bond.strike, -8, barrier, xtol=1e-14)
    parts = [(lambda x: bond.strike, -np.inf, put), (in_window, put, barrier)]
    parts.append((np.exp, barrier, np.inf))
    on_date = sum(normal_mean(function, mean, spread, *ends) for function, *ends in parts)
    before = pulse_reference.running_payments(market, 0, bond.date, bond.recovery)[1].sum()
    return float(math.exp(zero) * on_date + before)


def with_rate_added(market: Market, function: Callable[[Any], Any], edges: Any = ()) -> Market:
    """The market with a function of time added to the short rate."""
    added = (Added(name, function, edges) for name in ("reaction", "stock drift"))
    return replace(market, pulses=(*market.pulses, *added))


def derivatives(market: Market, bond: Bond, tenors: list[int]) -> dict[str, Callable[[], float]]:
    """A function for each result of `risk` that has a formula, by its name in `Risk.errors`."""

    def slope(moved: Callable[[float], tuple[Market, Bond]], unit: float = 1) -> Any:
        return lambda: unit * (price(*moved(STEP)) - price(*moved(-STEP))) / (2 * STEP)

    def of_market(*names: str, unit: float = 1) -> Any:
        def moved(h: float) -> tuple[Market, Bond]:
            return replace(market, **{name: getattr(market, name) + h for name in names}), bond

        return slope(moved, unit)

    def of_bond(name: str, unit: float = 1) -> Any:
        return slope(lambda h: (market, replace(bond, **{name: getattr(bond, name) + h})), unit)

    def of_added(coefficient: str, function: Callable[[Any], Any]) -> Any:
        def moved(h: float) -> tuple[Market, Bond]:
            added = Added(coefficient, lambda t: h * function(t))
            return replace(market, pulses=(*market.pulses, added)), bond

        return slope(moved)

    def of_tenor(tenor: int) -> Any:
        """The zero rate moves by a tent Δ(t), and so the short rate by (t·Δ)′."""
        tent = np.equal(tenors, tenor).astype(float)
        slopes = np.concatenate([[0], np.diff(tent) / np.diff(tenors), [0]])

        def move(t: Any) -> Any:
            return np.interp(t, tenors, tent) + t * slopes[np.searchsorted(tenors, t)]

        return slope(
            lambda h: (with_rate_added(market, lambda t: h * move(t), tenors), bond), BASIS_POINT
        )

    def with_curve_held(h: float) -> tuple[Market, Bond]:
        """The forward rate is the mean rate less δ²B(t)² / 2, so the mean must make up for δ."""
        moved = replace(market, delta=market.delta + h)
        size = (moved.delta**2 - market.delta**2) / 2
        return with_rate_added(moved, lambda t: size * market.loading(t) ** 2), bond

    def theta() -> float:
        pulses = tuple(replace(pulse, centre=pulse.centre - ONE_DAY) for pulse in market.pulses)
        later = replace(bond, maturity=bond.maturity - ONE_DAY, date=bond.date - ONE_DAY)
        return price(replace(market, pulses=pulses), later) - price(market, bond)

    def gamma() -> float:
        h = 2e-4 * market.s0
        low, own, high = (price(replace(market, s0=market.s0 + k * h), bond) for k in (-1, 0, 1))
        return (low - 2 * own + high) / h**2

    found = {
        "vega": of_market("sigma", unit=0.01),
        "cs01": of_market("hazard", unit=BASIS_POINT / (1 - bond.recovery)),
        "dv01": of_market("r0", "theta", unit=BASIS_POINT),
        "theta": theta,
        "gamma": gamma,
        "stock.s0": of_market("s0"),
        "stock.a2": of_market("sigma"),
        "stock.b2": of_market("hazard"),
        "stock.c": of_market("c"),
        "bond.recovery": of_bond("recovery"),
        "bond.redemption": of_bond("redemption", 0.01),
        "bond.maturity": of_bond("maturity"),
    }
    if bond.kind == "soft call":
        # The trigger is a multiple of the face, so more shares lower it in terms of the stock.
        return found | {
            "bond.conversion_ratio": of_bond("shares", 0.01),
            "bond.call[0].trigger": of_bond("trigger"),
            "bond.put[0].price": of_bond("strike", 0.01),
        }
    found |= {f"rate.{name}": of_market(name) for name in ("r0", "kappa", "theta", "delta")}
    found |= {f"key_rate_dv01[{tenor}Y]": of_tenor(tenor) for tenor in tenors}
    found |= {
        "rate_vega": slope(with_curve_held, BASIS_POINT),
        "stock.rho": of_market("rho"),
        "stock.a1": of_added("volatility", lambda t: t),
        "stock.b1": of_added("intensity", lambda t: t),
        "stock.dividend_yield": of_added("stock drift", lambda t: 0 * t - 1),
        "bond.coupon_rate": of_bond("coupon"),
    }
    if bond.kind == "convertible":
        return found | {"bond.conversion_ratio": of_bond("shares", 0.01)}
    right = f"bond.{bond.kind}[0]"
    found |= {f"{right}.price": of_bond("strike", 0.01), f"{right}.at": of_bond("date")}
    return found | ({f"{right}.notice": of_bond("notice")} if bond.notice else {})
