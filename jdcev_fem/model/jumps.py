"""Jumps of the stock or of the rate, and a quadrature rule for the law of their size."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError

_LARGEST = 60.0
"""The largest jump that is looked for. A stock that falls by a factor of exp(60) is worth 0."""

_PANEL_ERROR = 1e-13
"""The error allowed in the probability of one panel of the rule."""

_TAIL = 1e-13
"""The probability left out at each end. The stock's upper tail is weighted by its growth."""

_MOST_PIECES = 200
"""A rule cuts one panel into at most this many, which bounds its size on a very fine mesh."""

_MOST_CUTS = 70
"""This many cuts in a row bring a panel down to rounding."""

_MOST_PANELS = 20_000
"""A density that needs more panels than this is noisy, and is cut no further."""

_UNIT_MASS = 1e-6
"""How nearly a density must integrate to 1. What is left over is divided out."""


@dataclass(frozen=True)
class Jumps:
    """The term intensity · E[V(after the jump) − V], for jumps of log S or of r.

    `intensity` is their number a year: a number or a UFL expression. Their size is one of
    `log_stock` and `rate`: a frozen SciPy distribution, which may be discrete or a histogram, a
    density as a NumPy function, or one number. The stock's drift is lowered by
    intensity · (E[e^size] − 1), so that its expected return stays the same. The rate's drift is
    left as it is.
    """

    intensity: Any
    log_stock: Any = None
    rate: Any = None

    def __post_init__(self) -> None:
        if (self.log_stock is None) == (self.rate is None):
            raise InputError("Jumps needs one of log_stock and rate: the law of the jumps' size")


@dataclass(frozen=True, eq=False)
class JumpLaw:
    """The law of a jump of `variable`: a `density` that is smooth between `edges` and negligible
    outside them. With no density the law is discrete: the size is one of the `edges`, with these
    `probabilities`."""

    variable: Literal["log_stock", "rate"]
    edges: Array
    density: Callable[[Array], Array] | None
    probabilities: tuple[float, ...] = (1.0,)

    @property
    def state(self) -> str:
        """The name of the state that jumps."""
        return "r" if self.variable == "rate" else "S"

    def rule(self, spacing: float = np.inf) -> tuple[Array, Array]:
        """A quadrature rule for the jump size: sizes y and weights w, with E[f(size)] ≈ Σ w·f(y)
        for any f that is smooth on the length scale `spacing`."""
        if self.density is None:
            return self.edges, np.array(self.probabilities)
        # A piece has 8 points, and an error that goes with its probability times a high power of
        # its width. So a panel of little probability may keep a wider spacing for the same error.
        widths, chance = np.diff(self.edges), self._weights(self.edges)[1].sum(axis=1)
        pieces = np.ceil(widths * chance.clip(0) ** (1 / 8) / (8 * spacing)).clip(1, _MOST_PIECES)
        marks = np.append(0, np.cumsum(pieces))
        sizes, weights = self._weights(np.interp(np.arange(marks[-1] + 1), marks, self.edges))
        return sizes[weights > 0], weights[weights > 0] / weights.sum()

    def expectation(self, function: Callable[[Array], Array]) -> Any:
        """E[function(size)], for a smooth function whose last axis runs over the sizes."""
        sizes, weights = self._plain_rule
        return function(sizes) @ weights

    @property
    def compensator(self) -> float:
        """The mean relative jump of the stock, E[e^size] − 1. It is 0 for jumps of the rate."""
        return float(self.expectation(np.expm1)) if self.variable == "log_stock" else 0.0

    @functools.cached_property
    def _plain_rule(self) -> tuple[Array, Array]:
        return self.rule()

    def _weights(self, edges: Array) -> tuple[Array, Array]:
        assert self.density is not None
        return _gauss(self.density, edges[:-1], edges[1:], 8)


def law_of(jumps: Jumps, name: str) -> JumpLaw:
    """Validate the size distribution of `jumps`, and return it as a `JumpLaw`. Error messages call
    the term that has these jumps `name`."""
    variable: Literal["log_stock", "rate"] = "rate" if jumps.log_stock is None else "log_stock"
    size, name = getattr(jumps, variable), f"Jumps.{variable} in {name}"
    if isinstance(size, Real) and abs(float(size)) < _LARGEST:
        return JumpLaw(variable, np.array([float(size)]), None)
    if _is_discrete(size):
        return _discrete_law(size, variable, name)
    function = getattr(size, "pdf", size)
    if not callable(function) or _lacks_parameters(size):
        raise InputError(
            f"{name} is {short_repr(size)}: it must be a SciPy distribution with its "
            "parameters, such as scipy.stats.norm(-0.1, 0.2), a density, or one number"
        )

    def density(y: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(np.asarray(function(y.ravel()), float), y.size)
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__} on an array of sizes ({error}): it must be "
                "a NumPy function"
            ) from error
        if (values < 0).any():
            raise InputError(f"{name} is negative at {y.ravel()[values < 0][0]:.4g}")
        # A formula such as exp(−y)·(y > 0) overflows far out on the side where it is zero.
        return np.nan_to_num(values, nan=0.0, posinf=0.0).reshape(y.shape)

    def weighted(y: Array) -> Array:
        return density(y) * (np.exp(np.maximum(y, 0)) if variable == "log_stock" else 1)

    for samples in (200, 20_000):  # The second try finds a narrow peak far from zero.
        far = np.geomspace(1e-7, _LARGEST, samples)
        edges = _resolved(weighted, np.unique([*-far, 0, *far, *_quantiles(size)]))
        mass = _integrals(density, edges[:-1], edges[1:]).sum()
        if abs(mass - 1) < _UNIT_MASS:
            break
    shares = _integrals(weighted, edges[:-1], edges[1:])
    if shares[np.abs(edges[1:] + edges[:-1]) > 1.5 * _LARGEST].sum() > 1e-9 * mass:
        what = "the stock's expected return" if variable == "log_stock" else "the discount factor"
        raise InputError(f"{name} has so heavy a tail that {what} cannot be computed: truncate it")
    if not abs(mass - 1) < _UNIT_MASS:
        raise InputError(f"{name} integrates to {mass:.7g}: a density must integrate to 1")
    kept = np.flatnonzero((np.cumsum(shares) > _TAIL) & (np.cumsum(shares[::-1])[::-1] > _TAIL))
    return JumpLaw(variable, _joined(weighted, edges[kept[0] : kept[-1] + 2]), density)


def _lacks_parameters(size: Any) -> bool:
    """Whether `size` is a SciPy family of distributions without its parameters, such as `norm`. A
    histogram or a table of values needs none."""
    return hasattr(size, "freeze") and not (hasattr(size, "_hbins") or hasattr(size, "xk"))


def _is_discrete(size: Any) -> bool:
    if not hasattr(size, "pmf") or _lacks_parameters(size):
        return False
    # SciPy's newer classes have both a density and a mass function, one of which is degenerate.
    return not hasattr(size, "pdf") or bool(size.pmf(size.median()) > 0)


def _discrete_law(size: Any, variable: Literal["log_stock", "rate"], name: str) -> JumpLaw:
    """Convert `size`, a discrete SciPy distribution, to a `JumpLaw` without its negligible sizes.
    It is a table of values, or a distribution on the integers with any shift."""
    table = getattr(size, "dist", size)
    if hasattr(table, "xk"):
        sizes, probabilities = table.xk + (size.support()[0] - table.xk[0]), table.pk
    else:
        sizes = size.median() + np.arange(-2 * _LARGEST, 2 * _LARGEST)
        probabilities = size.pmf(sizes)
    growth = np.exp(sizes.clip(0, _LARGEST)) if variable == "log_stock" else 1
    kept = probabilities * growth > _TAIL
    sizes, probabilities = np.array(sizes[kept], float), probabilities[kept]
    if not (abs(probabilities.sum() - 1) < _UNIT_MASS and np.abs(sizes).max() < _LARGEST):
        raise InputError(f"{name} has sizes beyond ±{_LARGEST:g} that matter: truncate it")
    return JumpLaw(variable, sizes, None, tuple((probabilities / probabilities.sum()).tolist()))


def _quantiles(distribution: Any) -> Array:
    """Initial panel edges for integrating a SciPy distribution: a few quantiles and the ends of its
    support, or a histogram's bin edges. A plain density function has none."""
    histogram = getattr(distribution, "dist", distribution)
    if hasattr(histogram, "_hbins"):  # Its density jumps at every edge of a bin.
        bins = histogram._hbins
        return np.interp(bins, bins[[0, -1]], distribution.support()).clip(-_LARGEST, _LARGEST)
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if quantile is None:
        return np.zeros(0)
    points = np.ravel(quantile(np.array([0, 1e-9, 1e-3, 0.5, 0.999, 1 - 1e-9, 1])))
    return points[np.abs(points) < _LARGEST]


def _gauss(f: Callable[[Array], Array], low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """The `count` Gauss–Legendre points of each panel from `low` to `high`, and their weights times
    f. Both arrays have the shape (panel, point)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = (high - low)[:, None] / 2
    points = low[:, None] + half * (1 + nodes)
    return points, half * weights * f(points)


def _integrals(f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    return _gauss(f, low, high, 7)[1].sum(axis=1)


def _is_one_panel(f: Callable[[Array], Array], low: Array, cut: Array, high: Array) -> Any:
    """For each panel from `low` to `high`, whether splitting it at `cut` changes the quadrature of
    f by no more than the tolerance."""
    whole, parts = _integrals(f, low, high), _integrals(f, low, cut) + _integrals(f, cut, high)
    return np.abs(whole - parts) <= _PANEL_ERROR * np.maximum(1, parts)


def _resolved(f: Callable[[Array], Array], edges: Array) -> Array:
    """Return `edges` refined by splitting panels until the quadrature of f has converged on each.
    The new edges cluster at any discontinuity of f."""
    low, high = edges[:-1], edges[1:]
    for _ in range(_MOST_CUTS):
        cut = low + 0.45 * (high - low)  # Off centre, or a symmetric rule could miss a jump there.
        rough = ~_is_one_panel(f, low, cut, high)
        if not 0 < rough.sum() < _MOST_PANELS:
            break
        edges = np.union1d(edges, cut[rough])
        low, high = np.append(low[rough], cut[rough]), np.append(cut[rough], high[rough])
    return edges


def _joined(f: Callable[[Array], Array], edges: Array) -> Array:
    """Return `edges` without those whose two panels can be merged with a negligible change in the
    quadrature of f."""
    while True:
        count = len(edges)
        for first in (1, 2):
            inner = np.arange(first, len(edges) - 1, 2)
            needless = _is_one_panel(f, edges[inner - 1], edges[inner], edges[inner + 1])
            edges = np.delete(edges, inner[needless])
        if len(edges) == count:
            return edges
