"""Problems with further factors or coupled unknowns, whose values are known. Run it for the errors.

The values were computed for this project: by QuantLib's analytic Heston and Heston–Hull–White
engines, by Riccati equations, matrix exponentials or quadrature, and for the American puts by
extrapolated finite differences.
"""

from typing import Any, NamedTuple

import ufl
from known_claims import american_put, call, market

import jdcev_fem as jd


class KnownSystem(NamedTuple):
    """`values` has the price of each component, and each is known to `uncertainty`."""

    case: jd.Case
    arguments: dict[str, Any]
    values: tuple[float, ...]
    axes: int
    uncertainty: float = 1e-6


def square_root_factor(
    name: str, start: float, kappa: float, theta: float, nu: float, **correlation: float
) -> jd.Factor:
    """The Cox–Ingersoll–Ross process dx = κ(θ − x) dt + ν√x dW."""
    drift, volatility = lambda t, x: kappa * (theta - x), lambda t, x: nu * ufl.sqrt(x)
    return jd.Factor(name, start, drift, volatility, correlation, floor=0)


def heston(*parameters: float, rho: float) -> dict[str, jd.Model]:
    variance = square_root_factor("v", *parameters, S=rho)
    return {"model": jd.Model(factors=[variance], volatility=lambda t, S, *, v: ufl.sqrt(v))}


def stochastic_intensity(*parameters: float) -> dict[str, jd.Model]:
    factor = square_root_factor("h", *parameters)
    return {"model": jd.Model(factors=[factor], intensity=lambda t, S, r, *, h: h)}


def gaussian_spread(
    start: float, kappa: float, theta: float, volatility: float, **correlation: float
) -> dict[str, Any]:
    """A Gaussian factor h that is added to the discount rate and to the stock's return."""
    h = jd.Factor(
        "h", start, lambda t, h: kappa * (theta - h), lambda t, h: volatility, correlation
    )
    terms = [lambda t, S, r, *, h: jd.Term(drift=[h * S, 0], reaction=h)]
    return {"model": jd.Model(factors=[h]), "terms": terms}


def regimes(calm: jd.Model, crisis: jd.Model, into: float, out_of: float) -> dict[str, Any]:
    """Two regimes. `into` and `out_of` are the rates at which a crisis begins and ends."""

    def begins(t: Any, S: Any, r: Any, V: Any, *, crisis: Any) -> jd.Term:
        return jd.Term(source=into * (crisis - V))

    def ends(t: Any, S: Any, r: Any, V: Any, *, calm: Any) -> jd.Term:
        return jd.Term(source=out_of * (calm - V))

    components = [
        jd.Component(terms=[begins], model=calm),
        jd.Component(terms=[ends], model=crisis),
    ]
    return {"system": dict(zip(("calm", "crisis"), components, strict=True))}


def with_volatility(sigma: float) -> jd.Model:
    return jd.Model(volatility=lambda t, S: sigma)


def with_intensity(intensity: float) -> jd.Model:
    return jd.Model(intensity=lambda t, S, r: intensity)


def forward_with_xva(T: float, K: float, own: float, theirs: float, loss: float) -> dict[str, Any]:
    """A forward that is closed out at its risk-free value W if either party defaults."""

    def close_out(t: Any, S: Any, r: Any, *, W: Any) -> jd.Term:
        lost = loss * (theirs * ufl.max_value(W, 0) + own * ufl.min_value(W, 0))
        return jd.Term(reaction=own + theirs, source=(own + theirs) * W - lost)

    system = {"W": jd.Component(), "risky": jd.Component(terms=[close_out])}
    return {"claim": jd.Claim(T, lambda S, r: S - K), "system": system}


def put(T: float, K: float) -> dict[str, jd.Claim]:
    return {"claim": jd.Claim(T, lambda S, r: ufl.max_value(K - S, 0))}


_PLAIN, _BOND = market(0.03, 0.2), jd.load_case("jpm")
_HULL_WHITE = market(0.03, 0.2, b2=0.02).replace(
    {"rate.kappa": 0.2, "rate.theta": 0.04, "rate.delta": 0.015}
)
_VOLATILITIES = regimes(with_volatility(0.15), with_volatility(0.4), 0.5, 2)

KNOWN_SYSTEMS = {
    "Heston put": KnownSystem(
        _PLAIN, heston(0.12, 3, 0.12, 0.4, rho=-0.6) | put(1, 100), (11.880350,), 2
    ),
    "Heston put without Feller's condition": KnownSystem(
        _PLAIN, heston(0.04, 1.5, 0.04, 0.6, rho=-0.8) | put(1, 100), (5.589379,), 2
    ),
    "Heston American put": KnownSystem(
        market(0.1, 0.2, 10),
        heston(0.0625, 5, 0.16, 0.9, rho=0.1) | american_put(0.25, 10),
        (0.52002,),
        2,
        2e-5,
    ),
    "Heston–Hull–White call": KnownSystem(
        _HULL_WHITE, heston(0.04, 1.5, 0.04, 0.3, rho=-0.6) | call(2, 100), (16.287681,), 3
    ),
    "bond with a stochastic intensity": KnownSystem(
        _BOND, stochastic_intensity(0.02, 0.3, 0.03, 0.2), (99.049604,), 2
    ),
    "bond with three correlated factors": KnownSystem(
        _BOND.replace({"bond.recovery": 0}),
        gaussian_spread(0.02, _BOND.rate.kappa, 0.03, 0.01, S=-0.4, r=-0.2),
        (91.901978,),
        3,
    ),
    "bond in two regimes": KnownSystem(
        _BOND,
        regimes(with_intensity(0.005), with_intensity(0.12), 0.3, 1),
        (98.355087, 93.579930),
        1,
    ),
    "calls in two regimes": KnownSystem(
        _PLAIN, _VOLATILITIES | call(1, 100), (9.010203, 12.923098), 1
    ),
    "American puts in two regimes": KnownSystem(
        _PLAIN, _VOLATILITIES | american_put(1, 100), (6.27447, 10.37668), 1, 1e-5
    ),
    "forward with XVA": KnownSystem(
        market(0.03, 0.3), forward_with_xva(3, 100, 0.02, 0.05, 0.6), (8.606881, 7.463901), 1
    ),
}


def components_of(result: jd.Result) -> list[jd.Result]:
    """The result of each component of a system, or else the one result."""
    return list(result.components.values()) if result.components else [result]


if __name__ == "__main__":
    print(f"{'':40}{'price':>12}{'error':>10}{'estimate':>10}{'seconds':>9}")
    for name, known in KNOWN_SYSTEMS.items():
        result = jd.price(known.case, "lagrange-galerkin", **known.arguments)
        for each, value in zip(components_of(result), known.values, strict=True):
            figures = f"{each.price - value:10.1e}{each.error_estimate:10.1e}"
            print(f"{name:40}{each.price:12.6f}{figures}{result.seconds:9.2f}", flush=True)
