"""The equations and the contracts of one price, before a domain has been chosen for them."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, knots_of, spot_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import claim_timeline
from jdcev_fem.lagrange_galerkin.contract import Contract
from jdcev_fem.model.equation import Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.pde import pde_of
from jdcev_fem.model.symbolic.breaks import time_breaks
from jdcev_fem.model.symbolic.expressions import is_zero, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.symbols import SYMBOLS, names_in, symbol
from jdcev_fem.model.symbolic.tracing import Traced
from jdcev_fem.model.term import Expr
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_MAY_VANISH = ("c", "beta", "rho", "delta")
"""Parameters that are left out of the expressions if they are zero, and with them some states."""

_SMALL_STOCKS = np.array([1e-3, 1e-6])
"""The shares of S₀ at which the coefficients are compared, to see whether they blow up at 0."""


class Local(NamedTuple):
    """Some of an equation's coefficients at given states. `Pde` says what they are."""

    diffusion_S: Array
    diffusion_r: Array
    drift_S: Array
    drift_r: Array
    reaction: Array
    source: Array
    discount_rate: Array
    intensity: Array
    at_default: Array


class SymbolicEquations:
    """Each component's `Pde`, with symbols for the model's parameters. Those named in `zeros` are
    replaced by 0.

    `derived` is a store for what is computed from these expressions alone.
    """

    def __init__(self, extension: Extension, zeros: frozenset[str]) -> None:
        self.parameters, self.recovery = Parameters.symbols(new_symbol), new_symbol()
        used = replace(self.parameters, **dict.fromkeys(zeros, ufl.zero()))
        live = (one.with_each_function(Traced.with_live_constants) for one in extension.components)
        self.pdes = [pde_of(used, self.recovery, one, tuple(extension.system)) for one in live]
        self.derived: dict[Any, Any] = {}


@functools.cache
def _unextended(zeros: frozenset[str]) -> SymbolicEquations:
    """The cached equations of the built-in model.

    Those of an extension are never cached, since a user's function may read variables that have
    changed.
    """
    return SymbolicEquations(Extension(), zeros)


class Equations:
    """A case with its extension: one equation and one contract for each component.

    Attributes:
        spot: today's value of each state, in the order S, r and then the added factors.
        floors: the floor of each state that has one.
        horizon: the maturity, which all the contracts share.
    """

    def __init__(self, case: Case, extension: Extension, has_rights: bool = True) -> None:
        self.case, self.extension = case, extension
        now = Parameters.at(case.stock, case.rate, 0.0)
        vanish = {name for name in _MAY_VANISH if not getattr(now, name)}
        zeros = frozenset(vanish | (set() if case.stock else {"a", "b"}))
        self.symbolic = SymbolicEquations(extension, zeros) if extension else _unextended(zeros)
        self.pdes, model = self.symbolic.pdes, extension.components[0].model
        self.contracts = [Contract(case, one, has_rights) for one in extension.components]
        self.spot = dict(zip("Sr", spot_of(case), strict=True))
        self.spot |= {factor.name: factor.start for factor in model.factors}
        floors = {"r": model.rate_floor} | {factor.name: factor.floor for factor in model.factors}
        self.floors = {name: floor for name, floor in floors.items() if floor is not None}
        first = self.contracts[0].timeline
        self.horizon, self.barriers = first.maturity, first.barriers
        for name, contract in zip(extension.system, self.contracts, strict=False):
            own = contract.timeline
            if abs(own.maturity - self.horizon) > SAME_TIME or own.barriers != self.barriers:
                raise InputError(
                    f"the components {next(iter(extension.system))!r} and {name!r} have different "
                    "maturities or barriers: their contracts must share both"
                )

    @property
    def is_nonlinear(self) -> bool:
        """Whether any term is a user's function of the solution or of another component."""
        return not all(is_zero(pde.nonlinear) for pde in self.pdes)

    @functools.cached_property
    def time_breaks(self) -> list[float]:
        """The times at which a user's function is not smooth, or a short pulse of it starts or
        ends."""
        if not any(function.uses("t") for _, function in self.extension.functions):
            return []
        ranges = {
            name: (start - abs(start), start + abs(start)) for name, start in self.spot.items()
        }
        ranges |= ModelCoefficients(self.case, self.extension.frozen()).wide_ranges
        return time_breaks(self.extension, self.horizon, ranges).points

    def estimate(
        self, component: int = 0, follows_rate: bool = False, **factors: float
    ) -> DomainEstimate:
        """Estimate the range of S and r under one component's equation.

        `factors` fixes the added factors, by name. `follows_rate` asks for r to be measured from
        its mean path.
        """
        coefficients = ModelCoefficients(
            self.case, self.extension.frozen(component, **factors), follow_rate=follows_rate
        )
        return DomainEstimate(coefficients, self.horizon)

    def features(self, estimate: DomainEstimate, component: int = 0) -> Features:
        """The kinks and exercise features of a component's contract, given the `estimate` of its
        domain."""
        claim, timeline = estimate.coefficients.extension.claim, self.contracts[component].timeline
        is_frozen = claim and self.extension.factor_names
        return Features(estimate, claim_timeline(self.case, claim) if is_frozen else timeline)

    @property
    def dates(self) -> list[float]:
        """The times at which a step must end: the contracts' dates, and then the times at which a
        payment or a coefficient is not smooth."""
        timelines = [contract.timeline for contract in self.contracts]
        own = [t for x in self.contracts for t in x.dates] + [t for x in timelines for t in x.dates]
        return [
            *own,
            *(t for x in timelines for t in x.turns),
            *knots_of(self.case),
            *self.time_breaks,
        ]

    @functools.cached_property
    def is_singular_at_zero(self) -> bool:
        """Whether σ or λ grows without bound as S falls. If not, the stock never reaches 0."""
        S = self.spot["S"] * _SMALL_STOCKS
        each = (
            self.local(self.horizon / 2, {**self.spot, "S": S}, c) for c in range(len(self.pdes))
        )
        return any(x[1] > 1.1 * x[0] for at in each for x in (at.diffusion_S / S**2, at.intensity))

    def has_kink_at(self, t: float) -> bool:
        """Whether any component's value has a new kink or jump just before time t."""
        return any(contract.has_kink_at(t) for contract in self.contracts)

    def constants(self, t: Any) -> dict[Expr, Any]:
        """The value at time t of each symbol that is not a state."""
        case, symbolic = self.case, self.symbolic
        values = symbolic.parameters.bind(Parameters.at(case.stock, case.rate, t))
        return values | {
            SYMBOLS["t"]: t,
            symbolic.recovery: case.bond.recovery if case.bond else 0.0,
        }

    def evaluate(self, expressions: Numeric, t: Any, state: Mapping[str, Any]) -> list[Array]:
        """Evaluate `expressions` with this case's parameters, at times t and states that
        broadcast."""
        values = self.constants(t) | {symbol(name): x for name, x in state.items()}
        zero = np.zeros(np.broadcast(t, *state.values()).shape)
        return [zero + value for value in expressions(values)]

    def local(self, t: Any, state: Mapping[str, Any], component: int = 0) -> Local:
        """Evaluate one component's PDE coefficients at times t and states that broadcast."""
        derived, pde = self.symbolic.derived, self.pdes[component]
        if (key := ("local", component)) not in derived:
            along = [
                pde.diffusion["S", "S"],
                pde.diffusion["r", "r"],
                pde.drift["S"],
                pde.drift["r"],
            ]
            derived[key] = Numeric([*along, *(getattr(pde, name) for name in Local._fields[4:])])
        return Local(*self.evaluate(derived[key], t, state))

    def states_that_matter(self, also: Iterable[str] = ()) -> list[str]:
        """The states on which the value depends, through a payment, a coefficient or another state.

        `also` names some that are known to matter.
        """
        needed = set(also)
        for pde, contract in zip(self.pdes, self.contracts, strict=True):
            paid = [pde.reaction, pde.source, pde.intensity * pde.at_default, pde.nonlinear]
            functions = [
                getattr(contract.claim, x, None) for x in ("payoff", "early", "at_barrier")
            ]
            needed |= names_in([*paid, *(f.entries[0] for f in functions if f)])
            timeline = contract.timeline
            if timeline.shares or timeline.dividends or any(timeline.barriers):
                needed.add("S")
        for _ in self.spot:  # Each pass adds at least one state, or else none is left to add.
            for pde in self.pdes:
                moving = [drift for name, drift in pde.drift.items() if name in needed]
                moving += [x for pair, x in pde.diffusion.items() if needed.issuperset(pair)]
                moving += [mu for law, mu in pde.jumps if law.state in needed]
                needed |= names_in(moving)
        return [name for name in self.spot if name in needed]
