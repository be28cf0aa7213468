"""Monte Carlo prices with a 95% confidence interval, as an independent check of the PDE solvers."""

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
"""The number of paths that share one random stream. Each batch has its own seed, so the price does
not depend on the number of ranks."""

_NORMAL_QUANTILE = 1.959963984540054
"""The 97.5% quantile, for a two-sided interval of 95%."""

_MAX_VARIANCE = 100.0
"""A larger variance of ∫r at maturity is refused: the paths' weights would vary too widely."""

_WARNING_VARIANCE = 9.0
"""A larger variance of ∫r gets a warning if the default intensity is random. The forward measures
remove the discount factor's noise, but the price then depends on paths that are rarely drawn."""

_CRUDE_WARNING_VARIANCE = 2.0
"""The crude estimator warns from this lower variance, since it averages exp(−∫r) directly."""


class MonteCarloSettings(Validated):
    """The number of paths and the random seed. `crude` selects the paper's estimator, which has no
    variance reduction."""

    paths: int = Field(default=100_000, ge=1000, le=1_000_000_000)
    seed: int = Field(default=0, ge=0, lt=2**64)
    crude: bool = False


def price(case: Case, settings: MonteCarloSettings, comm: ranks.Comm) -> Result:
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
        """Return a row for each of this rank's batches: its count, its variance and `sample`'s
        means."""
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

    By the rule of three, an event that occurred on no path has a probability below 3 / paths, with
    95% confidence.
    """
    chance = min(3 / paths, chance_of_zero(case, grid.times[-1], deviations=5))
    return chance * max(value, case.bond.recovery)


def _check_discount_variance(case: Case, grid: Grid, crude: bool) -> None:
    """Refuse or warn if the variance of ∫r is large.

    The mean of the lognormal discount factor then comes from paths that are almost never drawn.
    """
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
