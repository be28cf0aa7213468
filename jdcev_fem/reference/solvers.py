"""The independent methods as solvers. Each is derived for the built-in model alone."""

from typing import Any

from jdcev_fem._support.ranks import Comm
from jdcev_fem.reference import asymptotic, closed_form, monte_carlo
from jdcev_fem.results.price import Result
from jdcev_fem.solvers.features import Feature
from jdcev_fem.solvers.interface import Solver


class MonteCarloSolver(Solver):
    """Simulation of the stock and the rate."""

    name = method = "monte-carlo"
    Settings = monte_carlo.MonteCarloSettings
    supported = frozenset({Feature.FLOATING_COUPONS})
    shares_ranks = True

    def price(self, settings: Any, comm: Comm) -> Result:
        """The mean over the paths, with its 95% interval."""
        return monte_carlo.price(self.case, settings, comm)


class AsymptoticSolver(Solver):
    """The expansion of the coefficients about the spot."""

    name = method = "asymptotic"
    Settings = asymptotic.AsymptoticSettings
    supported = frozenset()

    def price(self, settings: Any, comm: Comm) -> Result:
        """The sum of the expansion up to the order in the settings."""
        return asymptotic.price(self.case, settings)


class ClosedFormSolver(Solver):
    """The formulas for a deterministic rate or a deterministic intensity."""

    name = method = "closed-form"
    Settings = closed_form.ClosedFormSettings
    supported = frozenset({Feature.OPTION, Feature.FLOATING_COUPONS, Feature.DIVIDEND_YIELD})

    def price(self, settings: Any, comm: Comm) -> Result:
        """The exact price."""
        return closed_form.price(self.case)
