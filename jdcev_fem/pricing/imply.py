"""`price(imply=KEY)`: the value of one key at which the model gives the bond's market price.

The price need not be monotonic in the key, the key has bounds, and each price has an error. So the
search first walks out from the case's own value until the price crosses the quote, and then applies
Brent's method between the two values on either side. Its uncertainty is the distance to two values
whose prices lie above and below the quote by more than their errors.
"""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import AccuracyWarning, ComputationError, InputError, JdcevError
from jdcev_fem._support.printing import rounded_up, supported
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.keys import key_of, path_of
from jdcev_fem.contracts.parameters import Parameter, parameters_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Result

_FIRST_STEP = 0.25
"""The first step of the walk, as a share of a large move of the key. Each next one is twice as
long."""

_REACH_TOWARD = 256
"""While the price nears the quote, the walk goes on for this many large moves. For an intensity
that is 5 a year, which is enough for any quote above the recovery."""

_REACH_AWAY = 8
"""While the price leaves the quote, the walk goes on for this many large moves, in case it turns
back. For a volatility that is 160 points."""

_HOPELESS_GAP = 10
"""The walk ends once the price has moved less in a step than in the shorter one before it, and is
still this many such moves from the quote. The price is then levelling off."""

_BOUND_BISECTIONS = 30
"""A bound of the key is found to 2⁻³⁰ of a step. That only validates cases, and solves nothing."""

_TURN_ITERATIONS = 8
"""The prices that are spent on finding the turning point, where the price nears the quote and then
leaves it again."""

_LEAST_ERROR = 1e-8
"""The error per 100 of face that is assumed of a method with no estimate, and the least of any."""

_QUOTE_TICK = 0.01
"""Bonds are quoted to about this, per 100 of face. A key whose large move changes the price by less
is not determined by a quote."""

_LOOSE_SHARE = 0.1
"""The price also hardly depends on a key whose uncertainty is this share of a large move."""


class _Point(NamedTuple):
    """At one `value` of the key: the model's clean price less the quote, and the error of that
    price, both per 100 of face."""

    value: float
    gap: float
    error: float


def implied(case: Case, key: Any, price: Callable[..., Result], extension: Extension) -> Result:
    """Solve for the value of the parameter `key` at which the pricing function `price` gives
    `bond.market_price`, and return the result at that value.

    The result has that value in `implied`, and its uncertainty in `other_errors` if the method
    estimates its error. An `InputError` says why there is no such value.
    """
    started = time.perf_counter()
    parameter, price = _parameter(case, key, extension), partial(price, **extension.arguments)
    with warnings.catch_warnings(), track(f"Implying {parameter.key}", None) as advance:
        warnings.simplefilter("ignore")  # Only the final price's warnings concern the user.
        search = _Search(case, parameter, price, advance)
        root = search.root()
        uncertainty, slope = search.uncertainty(root)
    result = price(case.replace({parameter.key: root.value}))
    if uncertainty > _LOOSE_SHARE * parameter.scale or slope * parameter.scale < _QUOTE_TICK:
        within = max(uncertainty, _QUOTE_TICK / slope if slope else math.inf)
        extent = f"± {rounded_up(within)}" if within < math.inf else "a wide range"
        warnings.warn(
            f"the price hardly depends on {parameter.key} here, so the quote does not determine "
            f"it: values within {extent} of the implied one fit to about {_QUOTE_TICK:g} per 100 "
            "of face",
            AccuracyWarning,
            stacklevel=4,
        )
    errors = result.other_errors
    if _error_of(result) is not None:
        errors = {**(errors or {}), parameter.key: uncertainty}
    seconds = time.perf_counter() - started
    return replace(
        result, implied={parameter.key: root.value}, other_errors=errors, seconds=seconds
    )


def _parameter(case: Case, key: Any, extension: Extension) -> Parameter:
    """Return the parameter of the case that `key` names, or raise an `InputError` if it cannot be
    implied from a market price."""
    subject = f"imply = {short_repr(key)}"
    if case.bond is None or extension.claim:
        other = "an option has its implied_volatility" if case.option else "a claim has none"
        raise InputError(f"{subject}: it needs a bond with a market_price, and {other}")
    if case.bond.market_price is None:
        raise InputError(
            f"{subject}: bond.market_price is missing; it must be the clean price to match, per "
            "100 of face"
        )
    known = {x.key: x for x in parameters_of(case, case.bond.horizon, with_contract=True)}
    del known["bond.market_price"]
    if (name := key_of(path_of(key))) not in known:
        raise InputError(
            f"{subject}: it must be one real number that this case has and that the price can "
            f"depend on{suggestion(name, known) or ', such as rate.r0'}"
        )
    return known[name]


def _error_of(result: Result) -> float | None:
    """The error estimate of a price, or the half-width of its confidence interval."""
    if interval := result.confidence_interval:
        return (interval[1] - interval[0]) / 2
    return result.error_estimate


class _Search:
    """A root search for the value of `parameter` at which `price` gives the bond's market price. It
    caches every price, and calls `advance(1)` after each to report progress."""

    def __init__(
        self,
        case: Case,
        parameter: Parameter,
        price: Callable[[Case], Result],
        advance: Callable[[int], None],
    ) -> None:
        # Without the quote, a price does not also solve for the option-adjusted spread.
        self._case, self._quote = case.replace({"bond.market_price": None}), case.bond.market_price
        self._key, self._scale = parameter.key, parameter.scale
        self._price, self._advance = price, advance
        self._points: dict[float, _Point] = {}
        self._failure: JdcevError | None = None
        self._start = self._at(parameter.value)

    def root(self) -> _Point:
        """Find a value of the parameter whose price matches the quote to within its error, or raise
        an `InputError` that says why there is none."""
        from scipy.optimize import brentq

        def gap(value: float) -> float:
            point = self._at(value)
            return point.gap if abs(point.gap) > point.error / 2 else 0.0

        start = self._start
        above = self._try(start.value, _FIRST_STEP * self._scale)
        side = 1 if above and above.gap / (start.gap or 1) < 1 else -1
        for step in (partial(self._walk, side), partial(self._walk, -side), self._find_turn):
            if not self._bracket():
                step()
        self._require_dependence()
        if bracket := self._bracket():
            root = self._at(brentq(gap, *bracket, xtol=1e-10 * self._scale))
            if abs(root.gap) > 2 * root.error:
                raise self._no_value(f"the price jumps across it at {root.value:.6g}")
            return root
        nearest = min(self._points.values(), key=lambda point: abs(point.gap))
        if abs(nearest.gap) > nearest.error:
            failure = f"; further on, there is no price: {self._failure}" if self._failure else ""
            raise self._no_value(self._range() + failure)
        return nearest

    def uncertainty(self, root: _Point) -> tuple[float, float]:
        """Return the uncertainty in the parameter at `root` that the prices' errors cause, and the
        smaller of the price's absolute slopes over that distance on the two sides."""
        clear = [x for x in self._points.values() if abs(x.gap - root.gap) > 4 * root.error]
        near = min(clear, key=lambda point: abs(point.value - root.value), default=None)
        first = self._scale
        if near:
            slope = abs((near.gap - root.gap) / (near.value - root.value))
            first = min(1.25 * (root.error + abs(root.gap)) / slope, first)
        distances, slopes = [first], []
        for side in (-1, 1):
            distance, point = first, self._try(root.value, side * first)
            while point and abs(point.gap) <= point.error and distance < _REACH_AWAY * self._scale:
                if abs(point.value - root.value) < distance / 2:  # The key's bound is nearer.
                    break
                distance *= 2
                point = self._try(root.value, side * distance)
            if point:
                distances.append(abs(point.value - root.value))
                slopes.append(abs(point.gap - root.gap) / distances[-1])
        return max(distances), min(slopes, default=0.0)

    def _at(self, value: float) -> _Point:
        if value not in self._points:
            case = self._case.replace({self._key: float(value)})
            result, per_100 = self._price(case), 100 / case.bond.face
            assert result.clean_price is not None
            assert self._quote is not None
            gap = per_100 * result.clean_price - self._quote
            error = max(per_100 * (_error_of(result) or 0.0), _LEAST_ERROR)
            self._points[value] = _Point(float(value), gap, error)
            self._advance(1)
        return self._points[value]

    def _try(self, value: float, step: float) -> _Point | None:
        """Price at `value + step`, or at the parameter's bound if that is nearer. Return `None` if
        `value` is on the bound already, or if the method fails there."""
        inside, outside = value, value + step
        if self._is_valid(outside):
            inside = outside
        elif inside * outside <= 0 and self._is_valid(0.0) and not self._is_valid(1e-9 * step):
            inside = 0.0  # The usual bound, which bisection would only come close to.
        else:
            for _ in range(_BOUND_BISECTIONS):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if self._is_valid(middle) else (inside, middle)
        try:
            return self._at(inside) if abs(inside - value) > 1e-6 * abs(step) else None
        except JdcevError as error:
            self._failure = error
            return None

    def _is_valid(self, value: float) -> bool:
        with suppress(InputError):
            return bool(self._case.replace({self._key: value}))
        return False

    def _walk(self, side: int) -> None:
        """Move the parameter from its start in doubling steps, in the direction `side` (±1), until
        the price crosses the quote or shows no sign of doing so."""
        last, step, last_gain = self._start, _FIRST_STEP * self._scale, 0.0
        while (point := self._try(last.value, side * step)) and not self._bracket():
            gain = abs(last.gap) - abs(point.gap)
            reach = _REACH_TOWARD if gain > point.error else _REACH_AWAY
            is_levelling_off = 0 < gain < min(last_gain, abs(point.gap) / _HOPELESS_GAP)
            if is_levelling_off or abs(point.value - self._start.value) > reach * self._scale / 2:
                return
            last, step, last_gain = point, 2 * step, gain

    def _find_turn(self) -> None:
        """If the price is nearest to the quote between two other points, look for its extremum."""
        from scipy.optimize import minimize_scalar

        points = sorted(self._points.values())
        k = min(range(len(points)), key=lambda k: abs(points[k].gap))
        if 0 < k < len(points) - 1 and not self._is_flat():
            sign = math.copysign(1, points[k].gap)
            with suppress(ComputationError):
                minimize_scalar(
                    lambda value: sign * self._at(value).gap,
                    bounds=(points[k - 1].value, points[k + 1].value),
                    options={"maxiter": _TURN_ITERATIONS, "xatol": 1e-3 * self._scale},
                )

    def _bracket(self) -> tuple[float, float] | None:
        """The two neighbouring values that are nearest to the start and whose prices lie on either
        side of the quote. Prices that differ by no more than their errors show no crossing."""
        if self._is_flat():
            return None
        pairs = pairwise(sorted(self._points.values()))
        crossings = [(a.value, b.value) for a, b in pairs if a.gap * b.gap <= 0]
        return min(crossings, key=lambda x: abs(sum(x) / 2 - self._start.value), default=None)

    def _is_flat(self) -> bool:
        """Whether all the prices so far agree to within their errors."""
        points = self._points.values()
        return max(x.gap - x.error for x in points) <= min(x.gap + x.error for x in points)

    def _require_dependence(self) -> None:
        gaps = [point.gap for point in self._points.values()]
        if len(gaps) == 1:
            reason = self._failure or "the case would not be valid"
            raise InputError(f"{self._key} cannot be implied, since it cannot move: {reason}")
        if self._is_flat() or (max(gaps) - min(gaps) < _QUOTE_TICK and not self._bracket()):
            raise InputError(
                f"the price hardly depends on {self._key}, so the market price of "
                f"{self._quote:.10g} does not determine it: {self._range()}"
            )

    def _range(self) -> str:
        """Describe, for an error message, the range of values tried and of the clean prices
        found."""
        assert self._quote is not None
        error = max(_QUOTE_TICK / 100, *(point.error for point in self._points.values()))
        prices = [self._quote + point.gap for point in self._points.values()]
        low, high = supported(min(prices), error), supported(max(prices), error)
        found = f"stays at {low}" if low == high else f"lies between {low} and {high}"
        values = f"from {min(self._points):z.4g} to {max(self._points):z.4g}"
        return f"for values {values}, the clean price {found}"

    def _no_value(self, reason: str) -> InputError:
        return InputError(
            f"no value of {self._key} was found that gives the market price of "
            f"{self._quote:.10g}: {reason}"
        )
