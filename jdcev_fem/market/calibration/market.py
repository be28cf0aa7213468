"""What the stock's fit needs of each market that it is fitted to."""

from typing import Protocol

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.stock import Stock

SOLVE_ERROR = 0.02
"""The error allowed in a solve during a least-squares fit, as a fraction of a quote's noise."""


class Market(Protocol):
    """A set of quotes to fit, with the model's values for them. The last matures at `horizon`.

    The fit minimises Σ ((model − targets) / noise)², where `targets` are the quotes and `noise` is
    their assumed uncertainty, in the same units.
    """

    horizon: float
    targets: Array
    noise: Array

    def surrogate(self, stock: Stock) -> Array:
        """The model's quotes from a closed form: approximate, and cheap enough to search on."""

    def solve(self, stock: Stock) -> Array:
        """The model's quotes, from a finite-element solve with an error estimate."""

    def solve_on_last_grid(self, stock: Stock) -> Array:
        """The model's quotes on the grid of the last `solve`, which is quicker than a new solve and
        is smooth in the parameters."""
