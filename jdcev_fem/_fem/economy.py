"""Rewriting UFL so that it evaluates with fewer powers and divisions, which dominate a kernel."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from jdcev_fem._pde.term import Expr


class _Economy(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def division(self, _: Expr, top: Expr, bottom: Expr) -> Expr:
        """One reciprocal serves every quotient with the same denominator."""
        return top * (1.0 / bottom)

    def power(self, _: Expr, base: Expr, exponent: Expr) -> Expr:
        """Derivatives of S^β bring S^(β − 1), S^(β − 2) and so on, which all follow from S^β."""
        if isinstance(exponent, classes.Sum):
            shift, rest = exponent.ufl_operands
            if isinstance(shift, classes.RealValue) and shift.value() == -1:
                return self.power(_, base, rest) * (1.0 / base)
        return ufl.as_ufl(base**exponent)


def economical(form: Any) -> Any:
    """The same form or expression, up to rounding."""
    return map_integrand_dags(_Economy(), expand_derivatives(form))
