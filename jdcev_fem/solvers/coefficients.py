"""The equation in the adaptive method's coordinates, x = log(S / S₀) and z = r − m(t).

m(t) is E[r_t], so that the mesh follows the rate. It is r₀ instead when the user's equation ties
something to a level of r: other rate dynamics, a floor, or a function that switches on r or has a
narrow feature in it.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.model.divergence import divergence_form
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.breaks import breaks_of
from jdcev_fem.model.symbolic.expressions import depends_on, derivative, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.switches import CONDITIONS, switch_levels
from jdcev_fem.model.symbolic.tracing import SYMBOLS
from jdcev_fem.model.total import total

Discounting = Literal["all", "intensity", "rate"]

_DOUBLE_RANGE = 60.0
"""Beyond this |x|, powers of S can overflow a double although the coefficients do not."""

_RATE_RANGE = 0.3
"""Before the domain is known, a function's narrow features are looked for this far each side of
today's rate."""


_STOCK_RANGE = (0.01, 100.0)
"""They are looked for between these multiples of today's stock price."""


class Values(NamedTuple):
    """The equation's coefficients at some points (t, x, z): A, v and l of the divergence form ∂τ u
    − Div(A ∇u) + v · ∇u + l u = f, the parts of its right-hand side, and the drifts."""

    A_xx: Any
    A_xz: Any
    """The whole coefficient of the mixed derivative: A_zx is zero."""
    A_zz: Any
    v_x: Any
    v_z: Any
    l: Any
    intensity: Any
    source: Any
    discount_rate: Any
    """l − λ: what discounts without being a default. It is r, plus any added reaction."""
    recovery: Any
    """What is paid at default."""
    jump_intensity: Any
    """The total intensity of all kinds of jump."""
    drift_x: Any
    drift_z: Any
    stock_return: Any
    """The stock's drift divided by S."""


class _Symbolic:
    """The equation's coefficients as NumPy functions of (t, x, z) and of the model's parameters, so
    that one instance serves every case with this extension."""

    def __init__(self, extension: Extension) -> None:
        self.p = Parameters.symbols(new_symbol)
        self.t, self.x, self.z, self.s0, self.m, self.m_slope = (new_symbol() for _ in range(6))
        self.recovery = new_symbol()
        equation = Equation(self.p, extension)
        form = divergence_form(
            equation.terms,
            lambda _, x, z: (self.s0 * ufl.exp(x), self.m + z, self.m_slope),
            self.t,
            (self.x, self.z),
        )
        added = total(extension.terms, self.t, form.S, form.r)
        A, v, drift = form.A, form.v, form.drift
        intensity = equation.intensity(self.t, form.S, form.r)
        recovery = extension.paid_at_default(self.recovery, self.t, form.S, form.r)
        jumps = extension.jump_intensities(self.t, form.S, form.r)
        # Adding a skew part to A leaves the operator as it is. With all of the mixed term above the
        # diagonal, v needs no derivative of it in z, which is infinite for a volatility of √r.
        v = (derivative(A[0, 0], form.x[0]) - drift[0], v[1] + derivative(A[0, 1], form.x[0]))
        operator = (A[0, 0], 2 * A[0, 1], A[1, 1], *v, form.l)
        stock_return = form.r - self.p.q + intensity + added.drift[0] / form.S
        values: tuple[Any, ...] = (
            *operator,
            intensity,
            form.f,
            form.r + added.reaction,
            recovery,
            sum(jumps),
        )
        values += (*drift, stock_return)
        self.values, self.jumps = Numeric(values), Numeric(jumps)
        self.paid_at_default = Numeric([recovery])
        source = form.f + intensity * recovery
        self.pointwise = Numeric(
            [A[0, 0], stock_return, form.l, source, 2 * A[0, 1], A[1, 1], drift[1]]
        )
        self.jet = [new_symbol() for _ in range(3)]
        jet = [ufl.variable(symbol) for symbol in self.jet]
        self.N = ufl.as_ufl(extension.nonlinear(self.t, form.S, form.r, *jet))
        self.nonlinear = Numeric([self.N, *(derivative(self.N, variable) for variable in jet)])
        switching = switch_levels(values)
        self.switches_on_stock = any(depends_on(argument, self.x) for argument in switching)
        self.switches_on_rate = any(depends_on(argument, self.z) for argument in switching)


@functools.cache
def _plain() -> _Symbolic:
    """The symbolic coefficients of the model without extensions.

    Only these are cached, since a user's function can change between calls.
    """
    return _Symbolic(Extension())


class ModelCoefficients:
    """Evaluates the coefficients of one case's equation in x = log(S / S₀) and z = r − m(t).

    m(t) is E[r_t] if `follow_rate` is set and the equation allows it, and otherwise r₀.

    `discounting` is what the reaction holds: everything, for a price; the intensity alone, for the
    probability of survival; or the rate alone, for a default-free discount factor.
    """

    def __init__(
        self,
        case: Case,
        extension: Extension,
        discounting: Discounting = "all",
        follow_rate: bool = True,
    ) -> None:
        self.case, self.discounting, claim = case, discounting, extension.claim
        pays_at_default = claim and (claim.at_barrier if claim.barriers[0] else claim.at_default)
        self.extended = bool(replace(extension, claim=None) or pays_at_default)
        """Whether any coefficient is the user's."""
        self._recovery = case.bond.recovery if case.bond and not claim else 0.0
        self.s0, _ = spot_of(case)
        self.extension = extension
        self._symbolic = _Symbolic(extension) if self.extended else _plain()
        model = extension.model
        functions = extension.functions if self.extended else []
        in_contract = ("payoff", "early") + ("at_barrier",) * (not (claim and claim.barriers[0]))
        self.entries = [x for role, f in functions if role not in in_contract for x in f.entries]
        """The user's expressions that enter the equation."""
        self.z_floor = -np.inf if model.rate_floor is None else model.rate_floor - case.rate.r0
        rates = case.rate.r0 + max(-_RATE_RANGE, self.z_floor), case.rate.r0 + _RATE_RANGE
        self.wide_ranges = {"S": (self.s0 * _STOCK_RANGE[0], self.s0 * _STOCK_RANGE[1]), "r": rates}
        """Ranges of S and r that hold all likely states, for use before the domain is known."""
        self.follows_rate = follow_rate and not self.is_tied_to_rate_levels()
        self.smooth = not (self._symbolic.switches_on_stock or self._symbolic.switches_on_rate)
        """Whether every coefficient is smooth in x and z."""
        if model.rate_floor is not None and self(0.0, 0.0, self.z_floor).A_zz > 1e-12:
            raise InputError(
                f"Model.rate_floor = {model.rate_floor}: the rate's volatility must be zero there, "
                "or the rate would cross it"
            )

    def is_tied_to_rate_levels(self) -> bool:
        """Whether the mesh must stay fixed in r: the user has replaced the rate's dynamics, or
        there is a floor, a kink, a discontinuity or a narrow feature at some value of r."""
        extension, r = self.extension, SYMBOLS["r"]
        if not extension.keeps_rate or np.isfinite(self.z_floor) or self._symbolic.switches_on_rate:
            return True
        claim = extension.claim
        if claim and claim.early and claim.early_at is None:
            jumps = switch_levels(claim.early.entries, CONDITIONS)
            if any(depends_on(argument, r) for argument in jumps):
                return True
        # What a put pays at default is a bond's price, which has no narrow feature.
        terms = (
            [x for x in self.entries if depends_on(x, r)]
            if not self.case.option or extension.terms
            else []
        )
        return bool(terms and breaks_of(terms, "r", self.wide_ranges["r"], self.wide_ranges).points)

    def centre(self, t: Any) -> Any:
        """The rate m(t) from which the coordinate z is measured.

        It is the mean of r if the mesh follows the rate, and otherwise r₀.
        """
        return self.case.rate.mean(t) if self.follows_rate else self.case.rate.r0

    def __call__(self, t: Any, x: Any, z: Any) -> Values:
        """The coefficients at points that broadcast together. Undefined ones are not finite."""
        values = Values(*self._evaluate(self._symbolic.values, t, x, z))
        if self.discounting == "intensity":
            return values._replace(l=values.intensity, discount_rate=0.0, source=0.0)
        if self.discounting == "rate":
            r = self.centre(t) + z
            return values._replace(l=r, discount_rate=r, intensity=0.0, source=0.0)
        return values

    def pointwise(self, t: Array, x: Array, z: Array) -> list[Array]:
        """The coefficients of S² ∂SS, S ∂S, −V, 1, S ∂S∂z, ∂zz and ∂z, with the recovery in the
        source. Those that are the same at all the times t have no axis for them."""
        return self._evaluate(self._symbolic.pointwise, t, x, z)

    def paid_at_default(self, t: Any, S: Any, z: Any) -> Any:
        """What the contract pays at a default from these states."""
        if not self.extended:
            return self._recovery
        return self._evaluate(self._symbolic.paid_at_default, t, np.log(S / self.s0), z)[0]

    def jump_intensities(self, t: Any, x: Any, z: Any) -> list[Array]:
        """The intensity of each of the extension's `jump_laws`."""
        return self._evaluate(self._symbolic.jumps, t, x, z) if self.extension.jump_laws else []

    def nonlinear(self, t: Any, x: Any, z: Any, *jet: Array) -> list[Array]:
        """The nonlinear term N at (t, x, z), and its derivatives with respect to V, ∂V/∂S and
        ∂V/∂r. `jet` holds the values of those three."""
        return self._evaluate(self._symbolic.nonlinear, t, x, z, jet)

    def nonlinear_uses(self, name: Literal["S", "V_r"]) -> bool:
        """Whether the nonlinear term depends on the stock price ("S") or on ∂V/∂r ("V_r")."""
        s = self._symbolic
        return depends_on(s.N, s.x if name == "S" else s.jet[2])

    def check(self, values: Values, t: Any, x: Any, z: Any) -> None:
        """Refuse coefficients that are undefined, or that make the equation ill-posed."""
        with np.errstate(all="ignore"):
            spare = values.A_xx * values.A_zz * (1 + 1e-9) - values.A_xz**2 / 4
            faults = {
                "has a coefficient that is not finite": ~np.isfinite(sum(values)),
                "has a negative intensity of default": np.less(values.intensity, -1e-12),
                "has a negative intensity of jumps": np.less(values.jump_intensity, -1e-12),
                "has a diffusion that is not positive semi-definite": (spare < -1e-20)
                | (values.A_xx < -1e-14)
                | (values.A_zz < -1e-14),
            }
        for fault, where in faults.items():
            if np.any(where):
                where, *point = np.broadcast_arrays(where, t, x, z)
                t, x, z = (float(axis[where][0]) for axis in point)
                S, r = self.s0 * np.exp(x), self.centre(t) + z
                self.extension.refuse_undefined(t, S, r)
                functions = replace(self.extension, claim=None).functions
                suspects = " and ".join(function.name for _, function in functions)
                raise InputError(
                    f"the equation {fault} at t = {t:.4g}, S = {S:.4g}, r = {r:.4g}: check "
                    f"{suspects or 'the model'} there"
                )

    def _evaluate(
        self, expressions: Numeric, t: Any, x: Any, z: Any, jet: Sequence[Array] = ()
    ) -> list[Any]:
        s, p, m = self._symbolic, Parameters.at(self.case.stock, self.case.rate, t), self.centre(t)
        if expressions is s.pointwise:
            p = replace(
                p, **{name: unless_constant(getattr(p, name)) for name in ("a", "b", "kappa_theta")}
            )
            m = unless_constant(m)
        slope = p.kappa_theta - p.kappa * m if self.follows_rate else 0.0
        point = {
            s.t: t,
            s.x: widened_for_powers(x),
            s.z: z,
            s.s0: self.s0,
            s.m: m,
            s.m_slope: slope,
        }
        point |= {s.recovery: self._recovery, **dict(zip(s.jet, jet, strict=False))}
        with np.errstate(over="ignore"):
            return [np.asarray(value, float) for value in expressions(s.p.bind(p) | point)]


def widened_for_powers(x: Any) -> Any:
    """Return x in extended precision if powers of exp(x) could overflow a double."""
    return np.asarray(x, np.longdouble) if np.abs(x).max(initial=0) > _DOUBLE_RANGE else x


def unless_constant(values: Any) -> Any:
    """Collapse an array of equal values to one value, so that what depends on it is computed
    once."""
    return values if np.ndim(values) == 0 or (values != values[0]).any() else values[:1]
