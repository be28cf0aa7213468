"""Monte Carlo prices with a 95% interval. No finite elements, and no trapezoid on coupon dates."""

import math
import warnings

import numpy as np
from pydantic import Field

from jdcev_fem._support import progress, ranks
from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import AccuracyWarning, InputError
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case
from jdcev_fem.reference.closed_form import LOGNORMAL, chance_of_zero
from jdcev_fem.reference.monte_carlo.estimator import fitted_mixture, sample
from jdcev_fem.reference.monte_carlo.grid import Grid, grid_of
from jdcev_fem.results.price import Legs, Result

BATCH = 4096
"""Paths that share a random stream. A batch is the same on whichever rank it runs."""

_NORMAL_QUANTILE = 1.959963984540054
"""The 97.5% quantile, for a two-sided interval of 95%."""

_MAX_VARIANCE = 100.0
_WARNING_VARIANCE, _CRUDE_WARNING_VARIANCE = 9.0, 2.0
"""Variances of ∫r at maturity. A case above the first is refused, and the others get a warning."""


class Settings(Validated):
    """`crude` selects the paper's estimator, which has no variance reduction."""

    paths: int = Field(default=100_000, ge=1000, le=1_000_000_000)
    seed: int = Field(default=0, ge=0, lt=2**64)
    crude: bool = False


def price(case: Case, settings: Settings, comm: ranks.Comm) -> Result:
    """Average the bond's value over simulated paths."""
    comm = comm or ranks.default_comm()
    grid = grid_of(case, settings.paths)
    _check_discount_variance(case, grid, settings.crude)

    def stream(index: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(index,)))

    today = (grid.times == 0).astype(float)
    mixture = today if settings.crude else fitted_mixture(case, grid, stream(0))
    batches = range(math.ceil(settings.paths / BATCH))

    def my_batches() -> Array:
        """For each batch: its paths, the variance of their values, and the means of `sample`."""
        mine = batches[comm.rank :: comm.size]
        rows = np.empty((len(mine), 6))
        with progress.track("Simulating", len(mine)) as advance:
            for row, batch in zip(rows, mine, strict=True):
                count = min(BATCH, settings.paths - batch * BATCH)
                parts = sample(case, grid, mixture, count, stream(batch + 1))
                row[:] = count, parts[:3].sum(axis=0).var(), *parts.mean(axis=1)
                advance(1)
        return rows

    moments = np.empty((len(batches), 6))
    for rank, rows in enumerate(ranks.on_each(comm, my_batches)):
        moments[rank :: comm.size] = rows
    shares = moments[:, :1] / settings.paths
    *legs, correction = (shares * moments[:, 2:]).sum(axis=0)
    value = sum(legs)
    # The variance over all paths is that within the batches plus that between their means.
    deviations = moments[:, 2:5].sum(axis=1) - value
    variance = (shares[:, 0] * (moments[:, 1] + deviations**2)).sum()
    half_width = (
        _NORMAL_QUANTILE * math.sqrt(variance / (settings.paths - 1))
        + abs(correction)
        + _unseen_defaults(case, grid, settings.paths, value)
        + 1e-12 * value
    )
    face = case.bond.face
    return Result(
        price=float(face * value),
        method="monte-carlo",
        confidence_interval=(
            float(face * (value - half_width)),
            float(face * (value + half_width)),
        ),
        legs=Legs(*(float(face * leg) for leg in legs)),
        settings={**settings.model_dump(), "steps": grid.times.size - 1},
    )


def _unseen_defaults(case: Case, grid: Grid, paths: int, value: float) -> float:
    """An allowance for falls of the stock to zero that are too rare to show in the variance.

    An event that no path met has a probability under 3/paths, with 95% confidence.
    """
    chance = min(3 / paths, chance_of_zero(case, grid.times[-1], deviations=5))
    return chance * max(value, case.bond.recovery)


def _check_discount_variance(case: Case, grid: Grid, crude: bool) -> None:
    """A lognormal discount factor with a large variance has its mean in paths never drawn."""
    variance = 2 * grid.convexity[-1]
    cause = (
        f"rate.delta = {case.rate.delta} and rate.kappa = {case.rate.kappa} give the logarithm of "
        f"the discount factor a variance of {variance:.3g} at maturity"
    )
    if variance > _MAX_VARIANCE:
        raise InputError(f"{cause}: the monte-carlo method allows at most {_MAX_VARIANCE:g}")
    random_default = case.stock is not None and case.stock.beta < -LOGNORMAL
    limit = _WARNING_VARIANCE if random_default else math.inf
    if variance > (_CRUDE_WARNING_VARIANCE if crude else limit):
        warnings.warn(
            f"{cause}: rare paths carry the price, so the interval may be too narrow",
            AccuracyWarning,
            stacklevel=4,
        )
