"""What the stock's fit needs of each market that it is fitted to."""

from typing import Protocol

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.stock import Stock

SOLVE_ERROR = 0.02
"""The error allowed in a solve during a least-squares fit, as a fraction of a quote's noise."""


class Quoted(Protocol):
    """Quotes up to `horizon`. The fit minimises Σ ((model − targets) / noise)²."""

    horizon: float
    targets: Array
    noise: Array

    def guide(self, stock: Stock) -> Array:
        """The model's quotes, roughly and quickly."""

    def solve(self, stock: Stock) -> Array:
        """The model's quotes, from a solve with an error estimate."""

    def solve_alike(self, stock: Stock) -> Array:
        """The same on the grid of the last `solve`: quicker, and smooth in the parameters."""
