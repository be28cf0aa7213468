"""The derivative of the equation in each of its parameters, which both adjoints pair with a
density.

Let V solve ∂t V + L V + f = 0, and let p be the discounted density of the states in which the
contract is still alive. It solves the adjoint equation forward from the spot. If a parameter
changes by ε(t), the price changes to first order by

    ∫ ε(t)·⟨p(t), ∂(L V + f) / ∂parameter⟩ dt,

with V held. UFL differentiates L V + f, with the user's terms in it. The bracket is that
parameter's influence: one function of time, which serves every shape of ε.
"""

import functools
from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem.model import shifts
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.expressions import derivative, is_zero, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.total import total
from jdcev_fem.solvers.coefficients import ModelCoefficients, widened_for_powers

_SHIFTS = ("short_rate", "users_volatility", "users_intensity")

INFLUENCES = (*(field.name for field in fields(Parameters)), "recovery", *_SHIFTS)
"""The model's `Parameters`, the bond's recovery, and the moves of `model/shifts.py`."""

ORDERS = ((0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2))
"""The orders (i, j) of the derivatives Sⁱ ∂ⁱ⁺ʲV / ∂Sⁱ ∂rʲ that L V is made of."""


class ResidualDerivatives:
    """The derivatives of the pricing equation's L V + f in each parameter of `INFLUENCES`, with V
    held fixed. They are symbolic, so they serve every case that has this `extension`."""

    def __init__(self, extension: Extension) -> None:
        self._parameters = Parameters.symbols(new_symbol)
        self._point = t, S, r, s0 = [new_symbol() for _ in range(4)]
        self._products = V, SV_S, SSV_SS, V_r, SV_Sr, V_rr, one = [new_symbol() for _ in range(7)]
        self._recovery, self._shifts = new_symbol(), [new_symbol() for _ in _SHIFTS]
        symbols = (*vars(self._parameters).values(), self._recovery, *self._shifts)
        variables = [ufl.variable(symbol) for symbol in symbols]
        *parameters, recovery, rate_move, volatility, intensity = variables
        if extension:
            beta = self._parameters.beta
            extension = shifts.with_rate_raised(extension, lambda _: rate_move)
            extension = shifts.with_volatility_raised(extension, volatility, s0, beta)
            extension = shifts.with_intensity_raised(extension, intensity)
        equation = Equation(Parameters(*parameters), extension)
        L = total(equation.terms, t, S, r)
        paid = equation.intensity(t, S, r) * extension.paid_at_default(recovery, t, S, r)
        residual = (
            L.diffusion[0][0] / S**2 * SSV_SS
            + 2 * L.diffusion[0][1] / S * SV_Sr
            + L.diffusion[1][1] * V_rr
            + (L.drift[0] / S + rate_move) * SV_S
            + L.drift[1] * V_r
            - (L.reaction + rate_move) * V
            + (L.source + paid) * one
        )
        derivatives = [derivative(residual, variable) for variable in variables]
        self._used = [k for k, found in enumerate(derivatives) if not is_zero(found)]
        self._values = Numeric([derivatives[k] for k in self._used])

    @staticmethod
    def of(coefficients: ModelCoefficients) -> "ResidualDerivatives":
        """Build the derivatives for the equation of these coefficients. Those of the equation with
        no extension are cached."""
        return ResidualDerivatives(coefficients.extension) if coefficients.extended else _plain()

    def paired(
        self,
        coefficients: ModelCoefficients,
        t: Array,
        x: Array,
        z: Array,
        products: Sequence[Array],
    ) -> Array:
        """The inner products ⟨p, ∂(L V + f) / ∂parameter⟩ with the adjoint solution p, as an array
        (parameter, time).

        The `products` are p times each derivative of V in `ORDERS`, and then p itself, all with
        their quadrature weights. Each is an array (time, x, z), to which x and z broadcast.
        """
        case, t = coefficients.case, t[:, None, None]
        S = coefficients.s0 * np.exp(widened_for_powers(x))
        point = (t, S, coefficients.centre(t) + z, coefficients.s0)
        values = self._parameters.bind(Parameters.at(case.stock, case.rate, t))
        values |= dict(zip((*self._point, *self._products), (*point, *products), strict=True))
        is_bond = case.bond and not coefficients.extension.claim
        values[self._recovery] = case.bond.recovery if is_bond else 0.0
        sums = np.zeros((len(INFLUENCES), len(t)))
        found = self._values(values | dict.fromkeys(self._shifts, 0.0))
        sums[self._used] = [field.sum(axis=(1, 2)) for field in found]
        return sums


@functools.cache
def _plain() -> ResidualDerivatives:
    return ResidualDerivatives(Extension())
