"""The divergence form on the unit cube, and the velocity that the characteristics follow."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import ufl

from jdcev_fem.lagrange_galerkin.equations import SymbolicEquations
from jdcev_fem.lagrange_galerkin.step import Name
from jdcev_fem.model.divergence import divergence, in_coordinates
from jdcev_fem.model.symbolic.expressions import derivative, is_zero, new_symbol, substituted
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.strength_reduction import strength_reduced
from jdcev_fem.model.symbolic.symbols import solution_name, symbol
from jdcev_fem.model.term import Expr

Follows = Literal["convection", "drift", "affine drift"]
"""The velocity w of the characteristics. What they leave of the convection v is a Galerkin term.

convection    all of v = Div A − drift, as in the paper
drift         the drift alone. Where Feller's condition fails, v points out through the floor of a
              state, but the drift never does
affine drift  the drift, made linear in each state. It is then smooth and bounded, whatever the
              coefficients do near S = 0 or at a user's switch
"""

_REVERSION_SHARE = 0.3
"""The share of its affine drift that the characteristics follow for a random state other than S.
Mean reversion contracts the cells, and following all of it made the error in time of three Heston
puts ten times as large. Following none of it did no better than this."""


class Structure(NamedTuple):
    """The choices that fix the symbolic form of the coefficients, whatever the parameters are.

    Attributes:
        axes: the state on each axis of the mesh.
        floors: the axes that begin on a floor, where the diffusion across them vanishes.
        inert: the axes along which the solution is constant, and whose derivatives are dropped.
        walls: the number of lines of constant S that no characteristic may cross.
    """

    axes: tuple[str, ...]
    follows: Follows
    floors: tuple[int, ...] = ()
    inert: tuple[int, ...] = ()
    walls: int = 0


class Formulation:
    """The coefficients of ∂τ u − Div(A ∇u) + v · ∇u + l u = f + R(u), for each component.

    They are UFL expressions in the following symbols, and in those of the equations.

    Attributes:
        x: the point of the unit cube.
        affine: for each axis, the four numbers of `MeshAxis.affine`.
        spot: the point at which the affine drift is exact.
        walls: for each wall, its coordinate and the distance over which the velocity falls to 0.
        expression: a scalar coefficient, by its component and its name.
        numeric: several of those as one NumPy function.
        jets: for each component, its value and its derivatives in x.
    """

    def __init__(self, equations: SymbolicEquations, structure: Structure) -> None:
        self._pdes, self.structure, axes = equations.pdes, structure, structure.axes
        self.x, self.spot = ([new_symbol() for _ in axes] for _ in range(2))
        self.affine = [[new_symbol() for _ in range(4)] for _ in axes]
        self.walls = [(new_symbol(), new_symbol()) for _ in range(structure.walls)]
        self.jets = [[new_symbol() for _ in range(1 + len(axes))] for _ in self._pdes]
        self._x = [ufl.variable(along) for along in self.x]
        self.state = self._state_at(self._x)
        self.numeric = functools.cache(self._numeric)
        self.expression = functools.cache(self._expression)
        self._tables = functools.cache(self._table)
        self.derived: dict[Any, Any] = {}

    def _expression(self, component: int, name: Name) -> Expr:
        """One scalar coefficient. These are its names, where i and j number the axes:

        ("A", i, j), ("v", i), ("l",)   the divergence form
        ("w", i), ("c", i)              the velocity of the characteristics, and v − w
        ("L", i, j), ("G", i)           ∇w and ∇Div w
        ("f", 0), ("f", 1)              the terms' source, and the expected payment at default
        ("mu", k)                       the intensity of each kind of jump that has an axis
        ("N",), ("dN", j, b)            the terms in V, and their slope in entry b of `jets[j]`
        """
        table, x = self._tables(component), self._x
        match name:
            case ("c", i) if self.structure.follows == "convection" and not self.walls:
                return ufl.zero()
            case ("c", i):
                return table["v", i] - table["w", i]
            case ("L", i, j):
                return derivative(table["w", i], x[j])
            case ("G", i):
                spreading = sum(self.expression(component, ("L", k, k)) for k in range(len(x)))
                return derivative(spreading, x[i])
            case ("dN", j, b):
                entry = ufl.variable(self.jets[j][b])
                return derivative(substituted([table["N",]], {self.jets[j][b]: entry})[0], entry)
        return table[name]

    def is_zero(self, component: int, name: Name) -> bool:
        """Whether the coefficient vanishes everywhere, whatever the parameters are."""
        if (key := ("is zero", component, name)) not in self.derived:
            self.derived[key] = is_zero(self.expression(component, name))
        return self.derived[key]

    def jump_laws(self, component: int) -> list[Any]:
        """The law of each kind of jump whose state has an axis."""
        return [law for law, _ in self._jumps(component)]

    def _numeric(self, component: int, names: tuple[Name, ...]) -> Numeric:
        return Numeric(strength_reduced(self.expression(component, name) for name in names))

    def _jumps(self, component: int) -> list[tuple[Any, Expr]]:
        return [x for x in self._pdes[component].jumps if x[0].state in self.structure.axes]

    def _state_at(self, x: Sequence[Expr]) -> list[Expr]:
        return [
            origin + slope * along
            for (origin, slope, *_), along in zip(self.affine, x, strict=True)
        ]

    def _at(self, x: Sequence[Expr], expressions: Sequence[Expr]) -> list[Expr]:
        """The expressions with the states at the point x in place of their symbols."""
        states = zip(map(symbol, self.structure.axes), self._state_at(x), strict=True)
        return substituted(expressions, dict(states))

    def _table(self, component: int) -> dict[Name, Expr]:
        pde, structure, x = self._pdes[component], self.structure, self._x
        names, axes, zero = structure.axes, range(len(x)), ufl.zero()
        moves = [i not in structure.inert for i in axes]
        diffusion = [
            self._at(
                x, [pde.diffusion[a, b] * (moves[i] and moves[j]) for j, b in enumerate(names)]
            )
            for i, a in enumerate(names)
        ]
        drift = self._at(x, [pde.drift[name] * moves[i] for i, name in enumerate(names)])
        moving = [rates[2] + rates[3] * x[i] for i, rates in enumerate(self.affine)]
        A, drift = in_coordinates(diffusion, drift, self.state, moving, x)
        # A skew part of A changes nothing inside the domain. With this one, no mixed term is
        # differentiated across a floor, where a volatility such as √r has an infinite slope.
        for i, j in itertools.product(structure.floors, axes):
            if j < i or (j > i and j not in structure.floors):
                A[j][i], A[i][j] = A[j][i] + A[i][j], zero
        v = [of_A - along for of_A, along in zip(divergence(A, x), drift, strict=True)]

        w = {"convection": v, "drift": [-along for along in drift]}.get(structure.follows) or [
            (moving[i] - self._affine_drift(pde.drift[names[i]], i)) / self.affine[i][1]
            for i in axes
        ]
        w = list(w)
        for i in axes if structure.follows == "affine drift" else ():
            if names[i] != "S" and not is_zero(A[i][i]):
                w[i] *= _REVERSION_SHARE
        for line, width in self.walls:
            gap = (x[0] - line) * (x[0] - line)
            w[0] *= gap / (gap + width * width)

        intensities = self._at(x, [mu for _, mu in self._jumps(component)])
        paid = pde.intensity * pde.at_default
        reaction, *sources, N = self._at(x, [pde.reaction, pde.source, paid, pde.nonlinear])
        table: dict[Name, Expr] = {("A", i, j): A[i][j] for i in axes for j in axes}
        for name, vector in (("v", v), ("w", w), ("f", sources), ("mu", intensities)):
            table |= {(name, k): entry for k, entry in enumerate(vector)}
        # Of a jump term μ (E[u after the jump] − u), the part −μ u is a reaction.
        return table | {("l",): reaction + sum(intensities), ("N",): self._in_jets(N, component)}

    def _affine_drift(self, drift: Expr, axis: int) -> Expr:
        """An affine approximation of the `drift` along one axis, which the characteristics follow.

        The stock grows at its rate at the spot, or at the top of its axis if that is slower, as it
        is where the intensity falls with S. Another state's drift is its secant from the low side,
        which may be a floor, to the middle of the axis.
        """
        if self.structure.axes[axis] == "S":
            here, top = (
                self._at([x, *self.spot[1:]], [drift / symbol("S")])[0] for x in (self.spot[0], 1.0)
            )
            slower = ufl.conditional(ufl.lt(abs(top), abs(here)), top, here)
            return slower * self.state[axis]
        low, middle = (
            self._at([*self.spot[:axis], along, *self.spot[axis + 1 :]], [drift])[0]
            for along in (0, 0.5)
        )
        return low + 2 * (middle - low) * self._x[axis]

    def _in_jets(self, N: Expr, own: int) -> Expr:
        """Rewrite the nonlinear terms N of component `own` in the symbols for each component's
        value and gradient on the unit cube.

        A derivative along a state with no axis is zero.
        """
        pde = self._pdes[own]
        values: dict[Expr, Any] = {}
        for component, number in [
            (None, own),
            *((name, k) for k, name in enumerate(pde.components)),
        ]:
            jet = self.jets[number]
            values |= {symbol(solution_name(component, state)): ufl.zero() for state in pde.drift}
            values[symbol(solution_name(component))] = jet[0]
            for i, state in enumerate(self.structure.axes):
                values[symbol(solution_name(component, state))] = jet[1 + i] / self.affine[i][1]
        return substituted([N], values)[0]
