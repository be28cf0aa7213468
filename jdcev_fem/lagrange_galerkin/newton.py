"""Terms that depend on the solution or reach other points, and the iteration that solves a step.

They act as one more source, R(u) = N(u, ∇u) + Σ μ E[u(after a jump)], which enters a step like f:
as θ R(uⁿ⁺¹) at x, and (1 − θ) R(uⁿ) at the feet. About an iterate w, Newton's method replaces N by
N(w) + ∂N/∂u (u − w) + ∂N/∂∇u · ∇(u − w), with UFL's derivatives. For a max or a min that is policy
iteration. The jumps' expectation is taken from w, which converges at the rate θ μ Δτ.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem._support.ranks import collective
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import Probe
from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin.jumps import JumpExpectation
from jdcev_fem.lagrange_galerkin.problem import Problem

_TOLERANCE = 1e-11
"""What the last iterate may leave of R·θΔτ, relative to the largest |u|. Ten thousand steps then
move a price per 100 by less than 1e-5."""

_MOST_ITERATIONS = 100
"""Newton needs two or three. This leaves room for several jumps in one step."""

_STALLED_PASSES, _PROGRESS = 4, 0.95
"""The elements have no maximum principle, so policy iteration can alternate between two choices for
ever. If so many passes in a row leave this share of the least residual, each linearisation from
then on is averaged with the last."""


class ImplicitTerms:
    """R(u) at the Gauss `points` of a space, or at their feet. Every rank must call each method."""

    def __init__(self, problem: Problem, space: Space, points: Array) -> None:
        self._problem, self._comm, self._points = problem, space.comm, points
        self._jumps = [JumpExpectation(problem, space, law) for law in problem._extension.jump_laws]
        self._probe = Probe(space, points.shape[1])
        self._probe.move_to(points)

    def at_feet(self, t: float, x: Array, feet: Probe, values: Array, jet: Array) -> Array:
        """R(uⁿ) at the feet x, where uⁿ has these nodal `values`, and `jet` is (uⁿ, ∇uⁿ) there."""
        found = self._nonlinear(t, x, jet)[0]
        for mu, expected in zip(self._intensities(t, x), self._jumps, strict=True):
            found += mu * feet.evaluate(expected(t, values))[0]
        return found

    def iterate(
        self, t: float, weight: float, u: Array, solve: Callable[[Array, Array, Array], Array]
    ) -> Array:
        """The nodal values at the new time t, starting from u. `weight` is θΔτ.

        `solve(slopes, rest, guess)` takes the step with R(u) replaced by slopes · (u, ∇u) + rest.
        """
        intensities = self._intensities(t, self._points)
        slopes = rest = np.zeros(())
        kept, least, stalled = 0.0, np.inf, 0
        for iteration in range(_MOST_ITERATIONS + 1):
            jet = self._probe.evaluate(u)
            linearised = self._nonlinear(t, self._points, jet)
            R = linearised[0]
            for mu, expected in zip(intensities, self._jumps, strict=True):
                R += mu * self._probe.evaluate(expected(t, u))[0]
            if iteration:
                left_over = weight * self._largest(R - rest - (slopes * jet).sum(axis=0))
                if left_over <= _TOLERANCE * self._largest(u):
                    return u
                stalled = 0 if left_over < _PROGRESS * least else stalled + 1
                least, kept = min(least, left_over), 0.5 if stalled >= _STALLED_PASSES else kept
            # A term such as |∇V| has no derivative at 0, and any finite slope serves there.
            tangent = np.nan_to_num(linearised[1:], posinf=0, neginf=0)
            slopes = kept * slopes + (1 - kept) * tangent
            rest = kept * rest + (1 - kept) * (R - (tangent * jet).sum(axis=0))
            u = solve(slopes, rest, u)
        raise ComputationError(
            f"the iteration for {self._names()} did not converge in {_MOST_ITERATIONS} passes at "
            f"t = {t:.4g}: take more steps a year, and make a term continuous in V"
        )

    def _largest(self, values: Array) -> float:
        return self._comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)

    def _names(self) -> str:
        terms = self._problem._extension.terms
        return " and ".join(term.name for term in terms if term.is_nonlinear or term.laws)

    def _intensities(self, t: float, x: Array) -> Array:
        found = self._problem._evaluate("jumps", t, x)
        if self._jumps and self._largest(found.clip(max=0)):
            raise InputError(
                f"a jump intensity of {self._names()} is negative at t = {t:.4g}, in the domain: "
                "it must be 0 or more"
            )
        return found

    def _nonlinear(self, t: float, x: Array, jet: Array) -> Array:
        """N and its derivatives in (u, ∇u), as four rows."""
        found = self._problem._evaluate("nonlinear", t, x, *jet, check=False)

        def refuse() -> None:
            for point in np.flatnonzero(~np.isfinite(found[0]))[:1]:
                S, r = self._problem.box.state(t, x[:, point])
                self._problem._extension.refuse_undefined(t, S, r)
                raise ComputationError(
                    f"the iteration did not converge: {self._names()} is not finite at "
                    f"t = {t:.4g}, S = {S:.4g}, r = {r:.4g}, where V = {jet[0, point]:.4g}"
                )

        if self._largest(~np.isfinite(found[0]) * 1.0):
            collective(self._comm, refuse)
        return found
