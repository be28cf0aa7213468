"""One pricing equation in any number of states: the stock, the rate and the added factors."""

import itertools
from dataclasses import dataclass

import ufl

from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.factor import BUILT_IN_STATES, correlation_matrix
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.symbolic.symbols import SYMBOLS, symbol
from jdcev_fem.model.term import Expr
from jdcev_fem.model.total import total


@dataclass(frozen=True)
class Pde:
    """The coefficients of the following equation, as expressions in the symbols of the states::

        ∂t V + diffusion : ∇²V + drift · ∇V − reaction · V + source + intensity · at_default
             + nonlinear + Σ μ E[V(after a jump) − V] = 0.

    Attributes:
        diffusion: the symmetric matrix, by the names of two states.
        drift: the vector, by the name of a state.
        intensity: the intensity of default, which is also a part of the reaction.
        at_default: what the contract pays at default.
        discount_rate: the rest of the reaction, which discounts without being a default.
        nonlinear: the terms that depend on V or on another component.
        jumps: the law and the intensity μ of each kind of jump.
        components: the names of the unknowns of the system that it belongs to, if there is one.
    """

    diffusion: dict[tuple[str, str], Expr]
    drift: dict[str, Expr]
    reaction: Expr
    source: Expr
    intensity: Expr
    at_default: Expr
    discount_rate: Expr
    nonlinear: Expr
    jumps: list[tuple[JumpLaw, Expr]]
    components: tuple[str, ...] = ()


def pde_of(
    parameters: Parameters, recovery: Expr, extension: Extension, components: tuple[str, ...] = ()
) -> Pde:
    """The equation of one unknown: the model's own terms, the user's, and the factors' dynamics.

    `recovery` is the bond's, which the extension may replace. `components` names the unknowns of
    the system, if there is one.
    """
    t, S, r = point = [SYMBOLS[name] for name in ("t", *BUILT_IN_STATES)]
    equation, factors = Equation(parameters, extension), extension.model.factors
    states = (*BUILT_IN_STATES, *extension.factor_names)
    pairs, zero = list(itertools.product(range(len(states)), repeat=2)), ufl.as_ufl(0)
    summed = total(equation.terms, *point)
    drift = [*summed.drift, *(x.drift(t, symbol(x.name)) for x in factors)]

    volatilities = [equation.volatility(t, S) * S, equation.rate_volatility(t, r)]
    volatilities += [x.volatility(t, symbol(x.name)) for x in factors]
    correlations = correlation_matrix(factors, 0.0).tolist()
    diffusion = {
        (i, j): summed.diffusion[i][j]
        if max(i, j) < len(BUILT_IN_STATES)
        else zero + correlations[i][j] / 2 * (volatilities[i] * volatilities[j])
        for i, j in pairs
    }
    for added in (term.along_factors for term in extension.terms if term.along_factors):
        for (i, j), entry in zip(pairs, added, strict=False):
            diffusion[i, j] += entry / 2
            diffusion[j, i] += entry / 2
        drift = [own + entry for own, entry in zip(drift, added[len(pairs) :], strict=True)]

    solution = [SYMBOLS[name] for name in ("V", "V_S", "V_r")]
    return Pde(
        diffusion={(states[i], states[j]): entry for (i, j), entry in diffusion.items()},
        drift=dict(zip(states, drift, strict=True)),
        reaction=summed.reaction,
        source=summed.source,
        intensity=zero + equation.intensity(*point),
        at_default=zero + extension.paid_at_default(recovery, *point),
        discount_rate=total((equation.discounting, *extension.terms), *point).reaction,
        nonlinear=zero + extension.nonlinear(*point, *solution),
        jumps=list(zip(extension.jump_laws, extension.jump_intensities(*point), strict=True)),
        components=components,
    )
