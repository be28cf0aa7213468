"""The extended JDCEV equation, written once, as terms in the variables (S, r)."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from jdcev_fem._support.arrays import Times
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.stock import Stock
from jdcev_fem.model.term import Expr, Term, TermFunction


@dataclass(frozen=True)
class Parameters:
    """The model's parameters at one instant, as numbers or as the symbols that stand for them.

    `a`, `b` and `kappa_theta` are the values of functions of time. Forms hold them as constants, so
    linear and piecewise models share one compiled kernel.
    """

    a: Expr
    b: Expr
    c: Expr
    beta: Expr
    rho: Expr
    q: Expr
    kappa: Expr
    kappa_theta: Expr
    delta: Expr

    @classmethod
    def symbols(cls, new_constant: Callable[[], Expr]) -> "Parameters":
        """Make a fresh symbol for each parameter."""
        return cls(*(new_constant() for _ in fields(cls)))

    @classmethod
    def at(cls, stock: Stock | None, rate: Rate, t: Times) -> "Parameters":
        """The numerical values of the parameters at time t. Without a stock, the stock's are 0."""
        vasicek = (rate.kappa, rate.kappa_theta(t), rate.delta)
        if stock is None:
            return cls(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, *vasicek)
        constants = (stock.c, stock.beta, stock.rho, stock.dividend_yield)
        return cls(stock.a(t), stock.b(t), *constants, *vasicek)

    def bind(self, values: "Parameters") -> dict[Expr, Expr]:
        """Pair each of these symbols with its value."""
        return dict(zip(vars(self).values(), vars(values).values(), strict=True))


@dataclass(frozen=True)
class Equation:
    """The terms of the pricing operator in (S, r), for the parameters `p` and a user's `extension`.
    It is the paper's operator L̄ before its change of variable."""

    p: Parameters
    extension: Extension

    def volatility(self, t: Expr, S: Expr) -> Expr:
        """σ = a(t)·S^β."""
        model = self.extension.model
        return model.replaced("volatility", model.replaced("a", self.p.a, t) * S**self.p.beta, t, S)

    def intensity(self, t: Expr, S: Expr, r: Expr) -> Expr:
        """λ = b(t) + c·σ²."""
        model = self.extension.model
        own = model.replaced("b", self.p.b, t) + self.p.c * self.volatility(t, S) ** 2
        return model.replaced("intensity", own, t, S, r)

    def rate_volatility(self, t: Expr, r: Expr) -> Expr:
        """The short rate's volatility: δ, unless the user's model replaces it."""
        return self.extension.model.replaced("rate_volatility", self.p.delta, t, r)

    def stock(self, t: Expr, S: Expr, r: Expr) -> Term:
        """½σ²S² ∂SS + (r − q)S ∂S, where q is the dividend yield."""
        diffusion = (self.volatility(t, S) * S) ** 2 / 2
        return Term(diffusion=[[diffusion, 0], [0, 0]], drift=[(r - self.p.q) * S, 0])

    def default(self, t: Expr, S: Expr, r: Expr) -> Term:
        """λS ∂S − λ: the jump to default, and the drift that compensates for it."""
        intensity = self.intensity(t, S, r)
        return Term(drift=[intensity * S, 0], reaction=intensity)

    def rate(self, t: Expr, S: Expr, r: Expr) -> Term:
        """½δ² ∂rr + κ(θ − r) ∂r."""
        drift = self.extension.model.replaced(
            "rate_drift", self.p.kappa_theta - self.p.kappa * r, t, r
        )
        return Term(diffusion=[[0, 0], [0, self.rate_volatility(t, r) ** 2 / 2]], drift=[0, drift])

    def correlation(self, t: Expr, S: Expr, r: Expr) -> Term:
        """The mixed-derivative term ρδσS ∂Sr, from the correlation of the stock and the rate."""
        rho = self.extension.model.replaced("correlation", self.p.rho, t)
        half = rho * self.rate_volatility(t, r) * self.volatility(t, S) * S / 2
        return Term(diffusion=[[0, half], [half, 0]])

    def discounting(self, t: Expr, S: Expr, r: Expr) -> Term:
        """The term −r·V, which discounts at the short rate."""
        return Term(reaction=r)

    @property
    def terms(self) -> tuple[TermFunction, ...]:
        """The model's own terms, then the user's."""
        own = (self.stock, self.default, self.rate, self.correlation, self.discounting)
        return (*own, *self.extension.terms)
