"""Switches and narrow features are found from the expressions, however brief they are."""

import math

import numpy as np
import pytest
import ufl

import jdcev_fem as jd
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.breaks import breaks_of, state_breaks, time_breaks
from jdcev_fem.model.symbolic.intervals import _RULES, IntervalBounds
from jdcev_fem.model.symbolic.numeric import OPERATIONS, Numeric
from jdcev_fem.model.symbolic.tracing import SYMBOLS

HOUR = 1 / 8760
RANGES = {"S": (5.0, 500.0), "r": (-0.05, 0.15)}


def source(function):
    return Extension.of([lambda t, S, r: jd.Term(source=function(t, S, r))], None)


def when(condition):
    return ufl.conditional(condition, 1, 0)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, S, r: when(ufl.And(t >= 0.7, t <= 0.7 + 1e-7)), [0.7, 0.7 + 1e-7]),
        (lambda t, S, r: when(ufl.eq(3 * t, 1)) + when(ufl.ne(t, 2)), [1 / 3, 2]),
        (lambda t, S, r: when((t - 7) ** 2 < 1e-12), [7 - 1e-6, 7 + 1e-6]),
        (lambda t, S, r: when(t * t - 14 * t + 49 < 1e-4), [6.99, 7.01]),
        (lambda t, S, r: ufl.max_value(1 - abs(t - 3) / HOUR, 0), [3 - HOUR, 3, 3 + HOUR]),
        (lambda t, S, r: ufl.sign(ufl.sin(t)), [math.pi, 2 * math.pi, 3 * math.pi]),
        (lambda t, S, r: jd.tabulated([1, 1 + HOUR], [0, 1])(t), [1, 1 + HOUR]),
        (lambda t, S, r: jd.tabulated([1, 2], [0, 1])(ufl.sqrt(t)), [1, 4]),
        (lambda t, S, r: when(S * (t - 2) > 0) + when(50 * ufl.exp(t / 9) < S), [2]),
        (lambda t, S, r: ufl.max_value(ufl.max_value(t - 1.3, 0), t - 1.3), [1.3]),
    ],
)
def test_every_switch_in_time_is_found(function, expected):
    assert time_breaks(source(function), 10, RANGES).switches == pytest.approx(expected, abs=1e-10)


def test_the_functions_of_a_model_a_claim_and_jumps_all_count():
    def jumps(t, S, r):
        return jd.Term(jumps=jd.Jumps(when(t < 1), rate=0.01))

    model = jd.Model(b=lambda t: when(t < 2))
    claim = jd.Claim(
        9,
        lambda S, r: when(S > 40),
        at_default=lambda t, S, r: when(t < 3),
        early=lambda t, S, r: when(ufl.conditional(t < 4, 50, 60) < S),
    )
    extension = Extension.of([jumps], model, claim)
    assert time_breaks(extension, 9, RANGES).points == [1, 2, 3, 4]
    assert state_breaks(extension, "S", (1e-9, 1e9), 9, RANGES).points == [40, 50, 60]


@pytest.mark.parametrize("width", [HOUR, 0.01, 0.3])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda u: ufl.exp(-u * u), math.sqrt(math.pi)),
        (lambda u: 1 / (1 + u**2) ** 4, 5 * math.pi / 16),
        (lambda u: ufl.tanh(u + 1) - ufl.tanh(u - 1), 4),
    ],
)
def test_gauss_points_between_the_edges_integrate_a_small_bump_on_a_slope(shape, area, width):
    extension = source(lambda t, S, r: t + 1e-3 * S * shape((t - 17.123) / width))
    edges = np.array([0, *time_breaks(extension, 30, RANGES).points, 30])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    t = edges[:-1, None] + half * (1 + nodes)
    bump = extension.terms[0].values(t=t, S=1e3, r=0.0)[7] - t
    assert (half * weights * bump).sum() == pytest.approx(area * width, rel=2e-4)
    assert len(edges) < 30


def test_a_narrow_bump_in_the_stock_is_closed_in():
    extension = source(lambda t, S, r: ufl.exp(-(((S - 61) / 0.01) ** 2) - t))
    edges = state_breaks(extension, "S", (1e-3, 1e5), 2, RANGES).features
    assert (np.abs(edges - 61) < 0.05).sum() >= 2


def test_slow_functions_need_no_edges():
    extension = source(lambda t, S, r: ufl.exp(-t / 3) * S**-0.7 + t / (1 + t) + ufl.ln(S))
    assert time_breaks(extension, 10, RANGES).points == []
    assert state_breaks(extension, "S", (1e-2, 1e4), 10, RANGES).points == []


def test_a_function_that_no_steps_could_follow_is_refused_by_name():
    with pytest.raises(jd.ToleranceError, match=r"the term .* varies too quickly in t"):
        time_breaks(source(lambda t, S, r: ufl.sin(1e7 * t)), 10, RANGES)


def test_the_bounds_hold_for_every_kind_of_node():
    assert set(_RULES) == set(OPERATIONS)
    x, y = SYMBOLS["t"], SYMBOLS["r"]
    unary = [ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh]
    unary += [ufl.asin, ufl.acos, ufl.atan, ufl.erf, abs, jd.tabulated([-1, 0, 2], [3, -1, 4])]
    bessel = [ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K]
    comparisons = [ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne]
    expressions = [f(x) for f in unary] + [f(1, abs(x) + 0.1) for f in bessel]
    expressions += [x * y, x * x, x / y, x**2, x**3, x**-2, x**-1, abs(x) ** y, ufl.atan2(x, y)]
    expressions += [ufl.min_value(x, y), ufl.max_value(x, y)]
    expressions += [ufl.conditional(f(x, y), x, 2 * y) for f in comparisons]
    expressions += [when(ufl.Or(ufl.Not(x < 0), ufl.And(x < y, y < 1)))]
    random = np.random.default_rng(0)
    low = random.uniform(-4, 4, (2, 300, 1))
    high = low + 10 ** random.uniform(-2, 1, low.shape)
    inside = low + (high - low) * random.uniform(size=(2, 300, 100))
    bounds = IntervalBounds(expressions)({x: (low[0], high[0]), y: (low[1], high[1])})
    values = Numeric(expressions)({x: inside[0], y: inside[1]})
    for expression, (least, most), value in zip(expressions, bounds, values, strict=True):
        slack = 1e-12 * (1 + np.abs(value))
        holds = (least - slack <= value) & (value <= most + slack)
        assert (holds | np.isnan(value)).all(), str(expression)


@pytest.mark.parametrize("centre", [0.249, 0.7, 1.37, 3.1])
def test_the_edges_in_time_follow_a_pulses_tail_until_its_height_is_negligible(centre):
    """A Radau step reads its very end, so a long step next to the pulse must find nothing there."""

    def plateau(tanh, t):
        return tanh(4 * (t - centre) / HOUR + 4) - tanh(4 * (t - centre) / HOUR - 4)

    found = breaks_of([plateau(ufl.tanh, SYMBOLS["t"])], "t", (0.0, 4.0), {})
    edges = np.array([0, *found.points, 4])
    heights, is_long = plateau(np.tanh, edges), np.diff(edges) > 100 * HOUR
    assert is_long.sum() >= 2
    assert np.maximum(heights[1:], heights[:-1])[is_long].max() < 1e-11
