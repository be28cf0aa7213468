"""A scheme's form on a real mesh, for `dolfinx.fem.petsc.LinearProblem`."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import ufl

from jdcev_fem._support.errors import InputError
from jdcev_fem.lagrange_galerkin.coordinates import SIDES
from jdcev_fem.lagrange_galerkin.feet import feet_of, time_levels
from jdcev_fem.lagrange_galerkin.plain.coefficients import CoefficientsOnMesh
from jdcev_fem.lagrange_galerkin.plain.feet import Feet
from jdcev_fem.lagrange_galerkin.problem import Problem, paper_problem
from jdcev_fem.lagrange_galerkin.scheme_weights import scheme_of
from jdcev_fem.lagrange_galerkin.settings import PaperSettings
from jdcev_fem.lagrange_galerkin.side_closure import side_closure
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.term import Expr


class StepForms:
    """One step of a `scheme`: find uⁿ⁺¹ in V such that a(uⁿ⁺¹, ψ) = L(ψ).

    These are the two sides of the scheme's own form, with the problem's coefficients put in, and
    FFCx compiles them as they stand. `Stepper` derives its steps from the same form, and gives the
    same digits faster. The equation must be linear and have no jumps.

    Attributes:
        a, L: the bilinear and the linear UFL form, for `dolfinx.fem.petsc.LinearProblem`.
    """

    def __init__(self, problem: Problem, V: Any, scheme: Any = "crank-nicolson") -> None:
        self._posed = posed = paper_problem(problem).posed
        self._scheme = scheme_of(PaperSettings.parse({"scheme": scheme}).scheme)
        written, mesh = self._scheme.in_dimension(2), V.mesh
        u, psi = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._dt, self._scale = (dolfinx.fem.Constant(mesh, 1.0) for _ in range(2))
        self._new = new = CoefficientsOnMesh(posed, mesh, ufl.SpatialCoordinate(mesh))
        self._old: list[tuple[int, Feet, CoefficientsOnMesh]] = []
        form: Any = 0
        for side in (None, *(name for name, x in SIDES.items() if x in posed.sides_with_flux)):
            values = {written.step.trial: u, written.step.test: psi, written.step.dt: self._dt}
            own: dict[Any, Expr] = {("R",): 0.0}
            if side:
                own |= posed.side_values(SIDES[side])
            for age, scalars in enumerate(written.scalars):
                coefficients = new
                if age:
                    feet = Feet(problem, V, side)
                    coefficients = CoefficientsOnMesh(posed, mesh, feet.position)
                    self._old.append((age, feet, coefficients))
                    own |= {("u", b): entry for b, entry in enumerate([feet.value, *feet.gradient])}
                for name, scalar in scalars.items():
                    if scalar in written.form.coefficients() and (side or name[0] not in "nP"):
                        values[scalar] = ufl.as_ufl(
                            own[name] if name in own else coefficients[name]
                        )
            for integral in written.form.integrals_by_type("exterior_facet" if side else "cell"):
                form += ufl.replace(integral.integrand(), values) * feet.measure
            if side:
                axis, degree = SIDES[side].axis, V.ufl_element().embedded_superdegree
                penalty, across = (
                    own["is linear",] / self._dt,
                    own["P", axis] * new["A", axis, axis],
                )
                form += self._scale * side_closure(penalty, across, u, degree) * psi * feet.measure
        self.a, self.L = ufl.system(form)

    def update(self, sub: SubProblem, u: Any, t: float, dt: float) -> None:
        """Set the forms for the step from t back to t − dt. `u` is the solution at t.

        A scheme with several earlier levels takes a list of them, from the one at t to the oldest.
        Every rank of the mesh must call.
        """
        levels = u if isinstance(u, Sequence) else [u]
        if len(levels) < self._scheme.levels:
            raise InputError(
                f"u: the scheme needs a list of the last {self._scheme.levels} solutions"
            )
        self._dt.value, self._scale.value = dt, self._scheme.scale(dt)
        self._new.update(time_levels(t, dt)[1], sub)
        for age, feet, old in self._old:
            late, span = t + (age - 1) * dt, age * dt
            moved = feet_of(self._posed, feet.points, late, span, order=self._scheme.order)
            feet.update(levels[age - 1], moved, late)
            old.update(time_levels(late, span)[0], sub)
