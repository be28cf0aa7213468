"""The initial-boundary value problem on the unit cube, as the solver's parts share it.

Each side of the cube has one of these conditions:

dirichlet  u is given
neumann    ∂u/∂n = 0, so that the flux keeps only its part along the side
natural    A ∇u · n = 0, which asks nothing of u where there is no diffusion across the side
free       no data: the flux stays in the weak form, taken from u itself, so ∂³u/∂n³ = 0
linear     the same with ∂²u/∂n² = 0
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT, Choice
from jdcev_fem.lagrange_galerkin.coordinates import Frame, Side
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.formulation import Follows, Formulation, Structure
from jdcev_fem.lagrange_galerkin.step import Name
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.symbolic.expressions import derivative
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.symbols import symbol
from jdcev_fem.model.term import Expr
from jdcev_fem.solvers.contract.features import Features

WITHOUT_DATA = ("free", "linear")
"""The conditions that continue the solution past their side."""

_ON_THE_SIDE = 1e-14
"""A coordinate this small is 0 but for rounding. A graded mesh has far wider cells."""

_WALL_WIDTH = 0.25
"""The characteristics slow down within this share of a wall's stock price, unless a width is given.
"""


@dataclass(frozen=True, eq=False)
class PosedProblem:
    """An initial-boundary value problem on the unit cube.

    It holds the `equations`, the map from the cube to the states (`frame`), and the boundary
    condition on each side.

    Attributes:
        follows: the name of the velocity that the characteristics follow.
        walls: the coordinate on the stock's axis of each line that they must not cross, and the
            distance over which they slow down. The solution has a kink there, or ends, and a flux
            that was taken from beyond it would cost an order in time.
        inert: the axes along which the solution is constant.
        features: the kinks and exercise features of each contract, if it has exercise rights.
        exact: each component's manufactured solution, which replaces its contract's payments.
        has_exact_sides: whether that solution also gives the Dirichlet data and the values outside.
        forcing: a NumPy function of (t, S, r) that is added to the source.
        kinks_on_lines: whether the mesh has a line along each kink of the payoff.
        projects_on_data: whether a payment is projected among the functions that have the Dirichlet
            data. Otherwise those nodes are set afterwards, which costs an order in space if the
            payment differs from the data.
        growth: if the value may grow in proportion to S, the S from which it does.
    """

    equations: Equations
    frame: Frame
    conditions: Mapping[Side, str]
    follows: Follows
    walls: Sequence[tuple[float, float]] = ()
    inert: tuple[int, ...] = ()
    features: Sequence[Features] = ()
    exact: Sequence[Any] = ()
    has_exact_sides: bool = False
    forcing: Callable[[float, Array, Array], Array] | None = None
    kinks_on_lines: bool = False
    projects_on_data: bool = False
    growth: float | None = None
    _constants: dict[float, dict[Expr, Any]] = field(default_factory=dict, init=False)

    @property
    def components(self) -> range:
        """The indices of the unknown functions of the system."""
        return range(len(self.equations.pdes))

    @functools.cached_property
    def spot(self) -> Array:
        """The point that stands for today's state."""
        return self.frame.point(0.0, self.equations.spot)

    @functools.cached_property
    def floors(self) -> tuple[int, ...]:
        """The axes that begin on their state's floor."""
        floors, axes = self.equations.floors, enumerate(self.frame.axes)
        return tuple(k for k, axis in axes if axis.low == floors.get(axis.name))

    @functools.cached_property
    def sides_with_flux(self) -> list[Side]:
        """The sides on which the weak form has a boundary integral of the diffusive flux.

        They include a state's floor. The flux vanishes there at the new time, but not at the feet.
        """
        return [
            side
            for side, condition in self.conditions.items()
            if condition in (*WITHOUT_DATA, "neumann")
            or (condition == "natural" and not side.end and side.axis in self.floors)
        ]

    @functools.cached_property
    def formulation(self) -> Formulation:
        """The coefficients as expressions. Problems that differ only in numbers share them."""
        structure = Structure(
            self.frame.names, self.follows, self.floors, self.inert, len(self.walls)
        )
        symbolic = self.equations.symbolic
        if structure not in symbolic.derived:
            symbolic.derived[structure] = Formulation(symbolic, structure)
        return symbolic.derived[structure]

    def side_values(self, side: Side) -> dict[Name, float]:
        """The constants in the boundary integral over this side, by name.

        ("n", i) is the outward normal. ("P", i) is 1 if the flux at the new time includes ∂u/∂xᵢ,
        and ("is linear",) is 1 if the condition is "linear". Otherwise those are 0.
        """
        condition, values = self.conditions[side], {}
        for i in range(len(self.frame.axes)):
            values["n", i] = (2.0 * side.end - 1) * (i == side.axis)
            values["P", i] = float(
                condition in WITHOUT_DATA or (condition == "neumann" and i != side.axis)
            )
        return {**values, ("is linear",): float(condition == "linear")}

    def constants(self, t: float) -> dict[Expr, Any]:
        """The value at time t of each symbol in the coefficients, other than x, u and ∇u."""
        if t not in self._constants:
            formulation, frame = self.formulation, self.frame
            values = self.equations.constants(t)
            values |= {symbol(name): value(t) for name, value in frame.others.items()}
            pairs: list[tuple[Any, Any]] = [
                (formulation.spot, self.spot),
                *zip(formulation.walls, self.walls, strict=True),
            ]
            pairs += zip(formulation.affine, (axis.affine(t) for axis in frame.axes), strict=True)
            for symbols, numbers in pairs:
                values |= zip(symbols, numbers, strict=True)
            if len(self._constants) > 16:  # A step uses a few times, and most of them twice.
                self._constants.clear()
            self._constants[t] = values
        return self._constants[t]

    def evaluate(
        self, component: int, names: tuple[Name, ...], t: float, x: Array, jets: Any = ()
    ) -> list[Any]:
        """Evaluate the named coefficients at time t and the points x, as numbers or arrays.

        `jets` holds each component's value and gradient, which the nonlinear terms need.
        """
        formulation = self.formulation
        values = self.constants(t) | dict(zip(formulation.x, x, strict=False))
        for symbols, entries in zip(formulation.jets, jets, strict=False):
            values |= zip(symbols, entries, strict=True)
        return formulation.numeric(component, names)(values)

    def checked(self, component: int, names: tuple[Name, ...], t: float, x: Array) -> list[Any]:
        """Evaluate coefficients, and name the user's function in an error if one is not finite."""
        found = self.evaluate(component, names, t, x)
        self.require_finite(found, t, x)
        return found

    def require_finite(self, values: Sequence[Any], t: float, x: Array) -> None:
        """Raise an error if any of the `values`, taken at time t and the points x, is not
        finite."""
        for array in values:
            if not np.isfinite(np.add.reduce(array, axis=None)) and x.size:
                self.refuse_undefined(t, x[:, np.isfinite(array).argmin()])

    def refuse_undefined(self, t: float, point: Array) -> NoReturn:
        """Raise an error that names the user's function that is not finite at time t and this
        point."""
        self.equations.extension.refuse_undefined(t, **self.frame.state(t, point))
        raise ComputationError("a coefficient or its derivative is not finite in the domain")

    def sources_of(self, sub: SubProblem) -> tuple[bool, bool]:
        """Two flags: whether the sub-problem's source includes the terms' source, and whether it
        includes the payment at default."""
        is_paid = not self.exact and sub.kind in ("recovery", "contract")
        return sub.kind in ("sources", "contract"), is_paid

    def has_defaulted(self, x: Array) -> np.ndarray:
        """A mask of the points x at S = 0. It is all false unless that side is a default
        boundary."""
        first = self.frame.axes[0]
        is_default = (
            first.name == "S" and not first.low and self.conditions[Side(0, 0)] == "dirichlet"
        )
        return (x[0] < _ON_THE_SIDE) & is_default

    def is_knocked_out(self, x: Array) -> np.ndarray:
        """Which points are on a barrier."""
        low, high = (self.is_barrier(Side(0, end)) for end in (0, 1))
        return (low & (x[0] < _ON_THE_SIDE)) | (high & (x[0] > 1 - _ON_THE_SIDE))

    def is_barrier(self, side: Side) -> bool:
        """Whether this side is one of the contract's barriers."""
        axis = self.frame.axes[side.axis]
        return (
            axis.name == "S"
            and (axis.low, axis.high)[side.end] == self.equations.barriers[side.end]
        )

    def payoff(self, sub: SubProblem, x: Array, component: int = 0) -> Array:
        """The sub-problem's value at its maturity at the points x, before any right is
        exercised."""
        # A term such as (1 − e⁻ᵗ)/t has only a limit today.
        t, contract = max(sub.maturity, SAME_TIME), self.equations.contracts[component]
        if self.exact:
            return self.exact_at(t, x, component)[0]
        state, defaulted = self.frame.state(t, x), self.has_defaulted(x)
        values: Any = float(sub.kind == "u1")
        if sub.kind == "u2":
            values = self.equations.local(t, state).discount_rate
        elif sub.kind == "contract" and contract.claim:
            values = contract.claim.payoff.with_live_constants().values(**state)[0]
        elif sub.kind == "contract":
            values = contract.amount(contract.timeline.payoff, t, state)
        at_default: Any = 0.0
        if self.sources_of(sub)[1] and defaulted.any():
            at_default = self.equations.local(t, state, component).at_default
        found = np.where(defaulted, at_default, values)
        self.require_finite([found], t, x)
        return found

    def windows_at(self, t: float, component: int) -> list[Choice]:
        """The exercise windows that may bind around time t."""
        timeline = self.equations.contracts[component].timeline
        return self.features[component].obstacles_at(timeline, t) if self.features else []

    def slides_at(self, t: float) -> bool:
        """Whether the moving mesh in S is discontinuous at time t, as when the kink it follows
        jumps."""
        before, after = (self.frame.axes[0].affine(t + gap)[1] for gap in (-INSTANT, INSTANT))
        return self.frame.names[0] == "S" and abs(before / after - 1) > 1e-7

    def size_at(self, x: Array) -> Array:
        """About how large the value can be at each point, as a multiple of that near the spot."""
        if not self.growth:
            return np.ones(x.shape[1])
        return np.maximum(self.frame.state(0.0, x)["S"] / self.growth, 1)

    def exact_at(self, t: float, x: Array, component: int, gradient: bool = False) -> Array:
        """The manufactured solution as one row, and then its derivatives in x if asked for."""
        state = self.frame.state(t, x)
        values = {symbol(name): value for name, value in (state | {"t": t}).items()}
        found = np.array(np.broadcast_arrays(*self._exact_jets[component][gradient](values), *x))
        for k, axis in enumerate(self.frame.axes if gradient else (), 1):
            found[k] *= axis.affine(t)[1]
        return found[: -len(x)]

    @functools.cached_property
    def _exact_jets(self) -> list[tuple[Numeric, Numeric]]:
        variables, jets = {name: ufl.variable(symbol(name)) for name in self.frame.names}, []
        for function in self.exact:
            (u,) = function.with_values(variables).entries
            jets.append(
                (Numeric([u]), Numeric([u, *(derivative(u, x) for x in variables.values())]))
            )
        return jets


def wall_at(frame: Frame, level: float, width: float = _WALL_WIDTH) -> tuple[float, float]:
    """The mesh coordinate of a line S = `level` that no characteristic may cross, and the mesh
    distance over which they slow down. `width` is that distance as a share of `level`."""
    axis = frame.axes[0]
    return (level - axis.low) / (axis.high - axis.low), width * level / (axis.high - axis.low)
