"""Terms that depend on the solution, on another component or on other points.

They act as one more source, R(u) = N(u, ∇u) + Σ μ E[u(after a jump)], with the weights that the
scheme's form gives R at each level. At the new level, Newton's method replaces N by its tangent at
an iterate w, with UFL's derivatives. That couples the components of a system implicitly, and for a
max or a min it is policy iteration. The jumps' expectation is taken from w, which converges at a
rate of about μ Δτ.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem.lagrange_galerkin.discretisation import Discretisation
from jdcev_fem.lagrange_galerkin.feet import exact_outside, where_defined
from jdcev_fem.lagrange_galerkin.fem.halo import largest, reduced, together
from jdcev_fem.lagrange_galerkin.jumps import JumpExpectation
from jdcev_fem.solvers.newton import Linearisation, newton

_SLACK = 1000.0
"""The tolerance of Newton's method for the residual of R·Δτ over the largest |u|, as a multiple of
the accuracy of the linear solves."""

_MOST_ITERATIONS = 100
"""Newton needs two or three. This leaves room for several jumps in one step."""


class ImplicitTerms:
    """Evaluates the jump and nonlinear terms R(u), and solves a step with them by Newton's method.

    Every rank must call each method.
    """

    def __init__(self, parts: Discretisation) -> None:
        self._parts, self._comm, self._x = parts, parts.space.comm, parts.rules[0].points
        self._posed = posed = parts.posed
        formulation, components = posed.formulation, posed.components
        self._jumps = [
            [JumpExpectation(posed, parts.space, law, c) for law in formulation.jump_laws(c)]
            for c in components
        ]
        entries = list(itertools.product(components, range(parts.space.dimension + 1)))
        self._slopes = [
            [x for x in entries if not formulation.is_zero(c, ("dN", *x))] for c in components
        ]
        self._sizes = posed.size_at(self._x)
        parts.probe.cover([self._x])
        self._coupling: tuple[dict[int, Array], Array] = ({}, np.zeros(parts.assembler.size))

    def at_feet(self, t: float, feet: Array, component: int, u: Array) -> Array:
        """One component's jump and nonlinear terms R(u) at the `feet`, for nodal values u at time
        t."""
        x, jets = where_defined(self._posed, feet, self._x), self._jets(feet, u)
        if self._posed.has_exact_sides:
            jets = [exact_outside(self._posed, feet, t, c, jet) for c, jet in enumerate(jets)]
        return self._nonlinear(t, x, component, jets)[0] + self._of_jumps(t, x, feet, component, u)

    def solve(
        self,
        t: float,
        dt: float,
        weights: list[Array],
        guess: Array,
        accuracy: float,
        solve: Callable[[Array | None, Array, Array], Array],
    ) -> Array:
        """Solve one time step of length dt by Newton's method, and return the nodal values at time
        t.

        `weights` multiply each component's R in the scheme, and `accuracy` is that of the linear
        solves. `solve(entries, load, guess)` solves the linear step with `entries` added to its
        matrix and `load` to its right side.
        """
        parts, components = self._parts, self._posed.components
        count = len(components)

        def linearise(u: Array) -> Linearisation:
            """Linearise each component's R about u. Its rows are the intercept and then the
            slopes."""
            jets, found = self._jets(self._x, u), []
            for c in components:
                N, *slopes = self._nonlinear(t, self._x, c, jets, with_slopes=True)
                rest = (
                    N + self._of_jumps(t, self._x, self._x, c, u) - self._tangent(c, slopes, jets)
                )
                found.append(np.array(np.broadcast_arrays(self._sizes, rest, *slopes)[1:]))
            self._latest_jets = jets
            return found

        def step(used: Linearisation, u: Array) -> Array:
            loads = [parts.rules[0].load(-weights[c] * used[c][0]) for c in components]
            data = {
                (c * count + j) * (parts.space.dimension + 1) + b: weights[c] * slope
                for c in components
                for (j, b), slope in zip(self._slopes[c], used[c][1:], strict=True)
            }
            return solve(self._coupling_entries(data), np.column_stack(loads).ravel(), u)

        def residual(used: Linearisation, exact: Linearisation, u: Array) -> float:
            gaps = [exact[c] - used[c] for c in components]
            left = [x[0] + self._tangent(c, x[1:], self._latest_jets) for c, x in enumerate(gaps)]
            size = largest(self._comm, np.array(left) / self._sizes) * dt
            return size and size / (
                _SLACK * accuracy * largest(self._comm, u / parts.sizes) or size / 2
            )

        failure = (
            f"the iteration for {self._names()} did not converge in {_MOST_ITERATIONS} passes at "
            f"t = {t:.4g}: take more steps a year, and make a term continuous in V"
        )
        return newton(guess, linearise, step, residual, failure, _MOST_ITERATIONS)

    def _coupling_entries(self, data: dict[int, Array]) -> Array | None:
        """The Jacobian's matrix entries for the slopes in `data`, or `None` if there are none.

        It is assembled again only if the slopes have changed.
        """
        if not data:
            return None
        (last, entries), parts = self._coupling, self._parts
        is_same = last.keys() == data.keys() and all(
            np.array_equal(x, last[k]) for k, x in data.items()
        )
        if reduced(self._comm, [not is_same])[0]:
            parts.assembler.assemble_coupling(data, entries)
            parts.assembler.constrain(entries, parts.is_fixed, 0 * parts.sizes)
            self._coupling = data, entries
        return entries

    def _tangent(self, c: int, slopes: list[Array], jets: list[Array]) -> Array | float:
        return sum(
            slope * jets[j][b] for (j, b), slope in zip(self._slopes[c], slopes, strict=True)
        )

    def _jets(self, points: Array, u: Array) -> list[Array]:
        """Each component's value and gradient at the points, or [] if no term is nonlinear."""
        if not self._posed.equations.is_nonlinear:
            return []
        probe, columns = self._parts.probe, u.reshape(-1, len(self._jumps)).T
        return [probe.jets(points, probe.fetch(values[:, None]))[..., 0] for values in columns]

    def _of_jumps(self, t: float, x: Array, points: Array, c: int, u: Array) -> Array | float:
        """Σ μ E[u(after a jump)] at the `points`, with the intensities taken at x."""
        if not self._jumps[c]:
            return 0.0
        probe, names = self._parts.probe, tuple(("mu", k) for k in range(len(self._jumps[c])))

        def intensities() -> list[Array]:
            found = self._posed.checked(c, names, t, x)
            if any(np.any(mu < 0) for mu in found):
                raise InputError(
                    f"a jump intensity of {self._names()} is negative at t = {t:.4g}, in the "
                    "domain: it must be 0 or more"
                )
            return found

        total: Array | float = 0.0
        for mu, expected in zip(together(self._comm, intensities), self._jumps[c], strict=True):
            if largest(self._comm, np.asarray(mu)):
                table = probe.fetch(expected(t, u[c :: len(self._jumps)])[:, None])
                total = total + mu * probe.jets(points, table)[0, :, 0]
        return total

    def _nonlinear(
        self, t: float, x: Array, c: int, jets: list[Array], with_slopes: bool = False
    ) -> list[Array]:
        """Component c's nonlinear term at time t and the points x, and its derivatives if
        `with_slopes`.

        `jets` holds each component's value and gradient at those points.
        """
        posed = self._posed
        names = (("N",), *(("dN", *entry) for entry in self._slopes[c] * with_slopes))
        N, *slopes = posed.evaluate(c, names, t, x, jets)

        def check() -> None:
            for point in np.flatnonzero(~np.isfinite(N + 0 * x[0]))[:1]:
                state = posed.frame.state(t, x[:, point])
                posed.equations.extension.refuse_undefined(t, **state)
                listed = ", ".join(f"{name} = {state[name]:.4g}" for name in posed.equations.spot)
                raise ComputationError(
                    f"the iteration did not converge: {self._names()} is not finite at "
                    f"t = {t:.4g}, {listed}, where V = {jets[c][0, point]:.4g}"
                )

        if jets:
            together(self._comm, check)
        # A term such as |∇V| has no derivative at 0, and any finite slope serves there.
        return [N, *(np.nan_to_num(slope, posinf=0, neginf=0) for slope in slopes)]

    def _names(self) -> str:
        components = self._posed.equations.extension.components
        terms = [term for one in components for term in one.terms if term.is_nonlinear or term.laws]
        return " and ".join(dict.fromkeys(term.name for term in terms))
