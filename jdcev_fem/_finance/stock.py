"""The stock: dS = (r + λ) S dt + σ S dW until default."""

from pydantic import Field

from jdcev_fem._finance.arrays import Times
from jdcev_fem._finance.validation import Validated


class Stock(Validated):
    """σ = a(t)·S^β and λ = b(t) + c·σ², with a = a1·t + a2 and b = b1·t + b2."""

    s0: float = Field(gt=0)
    a1: float
    a2: float = Field(ge=0)
    b1: float
    b2: float = Field(ge=0)
    c: float = Field(ge=0)
    beta: float = Field(ge=-10, le=0)
    rho: float = Field(gt=-1, lt=1)

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which a(t) or b(t) is not smooth."""
        return ()

    def a(self, t: Times) -> Times:
        """The volatility scale."""
        return self.a1 * t + self.a2

    def b(self, t: Times) -> Times:
        """The part of the intensity that does not depend on the stock, a year."""
        return self.b1 * t + self.b2

    def b_integral(self, t: Times) -> Times:
        """∫₀ᵗ b."""
        return (0.5 * self.b1 * t + self.b2) * t
