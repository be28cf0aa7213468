"""The parts from which a time scheme is written, as UFL expressions and forms.

The equation is Du/Dτ + 𝓛u = 0, where Du/Dτ = ∂τ u + w · ∇u is the derivative along the
characteristics of a velocity w, and::

    𝓛u = −Div(A ∇u) + c · ∇u + l u − f − R(u).

The convection v of the divergence form is w + c. The paper's characteristics follow all of it, so
c = 0. R(u) holds the jumps and the terms that depend on the solution.
"""

from numbers import Integral
from typing import Any

import basix.ufl
import ufl

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.model.term import Expr
from jdcev_fem.model.weak_form import convection, diffusion_reaction

Name = tuple[Any, ...]
"""A scalar's name, followed by its indices, as in ("A", 0, 1)."""

MOST_LEVELS = 6
"""A scheme may look this many steps back. No backward differentiation formula beyond is stable."""

_BOXES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


class TimeLevel:
    """The solution and the coefficients at one time level, as UFL expressions.

    The new level is taken at the point x itself. An earlier one is taken at the foot of the
    characteristic through x.

    Attributes:
        value, gradient: u and ∇u.
        A, c, l, f: the diffusion, the convection that the characteristics leave, the reaction and
            the source.
        R: the jumps and the terms that depend on the solution.
    """

    def __init__(self, step: "Step", age: int) -> None:
        self._step, self._age, axes = step, age, range(step._dimension)
        self._scalars: dict[Name, Expr] = {}
        self.value = self._scalar("u", 0) if age else step.trial
        self.gradient = self._vector("u", 1) if age else ufl.grad(step.trial)
        self.A, self._grad_w = (
            ufl.as_matrix([[self._scalar(name, i, j) for j in axes] for i in axes]) for name in "AL"
        )
        self.c, self._grad_div_w = self._vector("c"), self._vector("G")
        self.l, self.f, self.R = self._scalar("l"), self._scalar("f"), self._scalar("R")
        self._normal, self._kept = self._vector("n"), self._vector("P")

    def operator(self, psi: Expr) -> Any:
        """The weak form of 𝓛u at this level, tested with ψ, with its boundary integral."""
        step, n = self._step, self._step.new._normal
        rest = -(self.f + self.R) * psi
        if not self._age:
            # On a Neumann side the normal derivative is 0, so only the rest of the flux is kept.
            flux = self.A * ufl.elem_mult(self._kept, self.gradient)
            inside = diffusion_reaction(self.A, self.l, self.value, psi)
            inside += convection(self.c, self.value, psi) + rest
            return inside * step.dx - ufl.dot(flux, n) * psi * step.ds
        # The flow deforms each cell, so Green's formula for Div(A ∇u)∘X brings in the inverse of
        # ∇X. Over the time s back to this level that is I + s ∇w, up to O(s²).
        span, F = self._age * step.dt, self.A * self.gradient
        flux = F + span * self._grad_w * F
        inside = span * ufl.dot(self._grad_div_w, F) + ufl.dot(self.c, self.gradient)
        inside = ufl.dot(flux, ufl.grad(psi)) + (inside + self.l * self.value) * psi + rest
        return inside * step.dx - ufl.dot(flux, n) * psi * step.ds

    def _scalar(self, *name: Any) -> Expr:
        self._scalars[name] = ufl.Coefficient(self._step._space)
        return self._scalars[name]

    def _vector(self, name: str, first: int = 0) -> Expr:
        return ufl.as_vector([self._scalar(name, first + i) for i in range(self._step._dimension)])


class Step:
    """The symbolic parts of one time step, from which a scheme is written. A scheme is a function
    that takes a `Step` and returns the step's residual as a UFL form.

    The step goes from the earlier levels to the new one, uⁿ⁺¹. The form must be linear in all of
    them, and the solver finds the uⁿ⁺¹ that makes it zero for every test function. Steps are equal.

    Attributes:
        trial, test: uⁿ⁺¹ and ψ.
        dt: the length Δτ of the step, in years.
        dx, ds: the measures of the cells, and of the sides that have a boundary integral.
        new: the `TimeLevel` of uⁿ⁺¹.
    """

    def __init__(self, dimension: int = 2) -> None:
        cell, self._dimension = _BOXES[dimension], dimension
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
        self._space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 2))
        self.trial, self.test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self.dt, self.dx, self.ds = ufl.Constant(domain), ufl.dx(domain), ufl.ds(domain)
        self.new = TimeLevel(self, 0)
        self._levels = [self.new]

    def at_feet(self, steps_back: int = 1) -> TimeLevel:
        """The `TimeLevel` that many steps earlier, evaluated at the feet of the characteristics.

        So 1 gives uⁿ∘X and 2 gives uⁿ⁻¹∘X².
        """
        if not (isinstance(steps_back, Integral) and 1 <= steps_back <= MOST_LEVELS):
            raise InputError(
                f"at_feet({short_repr(steps_back)}): it takes a number of steps "
                f"from 1 to {MOST_LEVELS}"
            )
        self._levels += [TimeLevel(self, age) for age in range(len(self._levels), steps_back + 1)]
        return self._levels[steps_back]

    def operator(self, u: Expr, psi: Expr) -> Any:
        """The weak form of 𝓛uⁿ⁺¹, tested with ψ. `u` must be `trial`."""
        if u is not self.trial:
            raise InputError(
                "step.operator takes step.trial itself: weight the form that it returns, and use "
                "step.at_feet(k).operator(psi) for an earlier level"
            )
        return self.new.operator(psi)
