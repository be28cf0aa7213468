"""All that one step needs beside the solution, derived from the scheme's form.

That is the matrix, the feet of each earlier level, the weights of the solution there, and the loads
of the sources. All the sub-problems on a rank share them. They lie in one array of numbers, so that
most steps can be interpolated in time from a few.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.coordinates import Side
from jdcev_fem.lagrange_galerkin.discretisation import Discretisation
from jdcev_fem.lagrange_galerkin.feet import feet_of, time_levels, where_defined
from jdcev_fem.lagrange_galerkin.fem.halo import reduced, together
from jdcev_fem.lagrange_galerkin.formulation import Formulation
from jdcev_fem.lagrange_galerkin.scheme_weights import IMPLICIT, SOURCE, Scheme, SchemeForm, Weights
from jdcev_fem.lagrange_galerkin.step import Name
from jdcev_fem.lagrange_galerkin.time_interpolation import interpolated
from jdcev_fem.model.symbolic.expressions import LiveConstant, is_zero, nodes_of, substituted
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.strength_reduction import strength_reduced
from jdcev_fem.model.symbolic.switches import switches
from jdcev_fem.model.symbolic.symbols import names_in

CELLS, SIDES = range(2)
"""The numbers of the two quadrature rules."""

_OF_THE_SIDE = ("n", "P")
"""The names of the normal, and of the entries of the gradient that a side's flux keeps."""

_MOST_INTERPOLATED = 12_000_000
"""Steps are interpolated only if a rank's data are at most this many numbers. The samples and the
interpolated steps then take about 1.3 GB."""


class _Weights:
    """The weights of a scheme's form for one component, in the cells or on the boundary, simplified
    by dropping the PDE coefficients that are identically zero."""

    def __init__(
        self, form: SchemeForm, weights: Weights, formulation: Formulation, component: int
    ) -> None:
        used = set(nodes_of(weights.values()))
        zeros = {
            symbol: ufl.zero()
            for (_, name), symbol in form.coefficients.items()
            if symbol in used
            and name[0] not in _OF_THE_SIDE
            and formulation.is_zero(component, name)
        }
        left = dict(zip(weights, substituted(weights.values(), zeros), strict=True))
        self.keys = [key for key, weight in left.items() if not is_zero(weight)]
        self.numeric = Numeric(strength_reduced(left[key] for key in self.keys))
        self.inputs = {key: x for key, x in form.coefficients.items() if x in self.numeric.symbols}

    def names(self, age: int) -> tuple[Name, ...]:
        """The names of the PDE coefficients that the weights need at the level `age` steps back."""
        return tuple(name for k, name in self.inputs if k == age and name[0] not in _OF_THE_SIDE)


class StepData:
    """Lays out and fills the flat array that holds a step's matrix, feet, weights and loads.

    `view(data, key)` gives these parts, where c is a component, k a level's age and `rule` either
    `CELLS` or `SIDES`:

    ("matrix",)                 the entries of the matrix
    ("feet", c, k, rule)        the feet of the rule's points
    ("weights", c, k, rule)     minus the weights of the jet there, in the order of `rows`
    ("implicit", c, k)          the weight of R at the points in the cells
    ("load", kind)              the right-hand side of each kind of source
    """

    def __init__(self, parts: Discretisation, scheme: Scheme, sources: Sequence[int]) -> None:
        self._parts, self._scheme, self._sources = parts, scheme, sources
        posed, dimension = parts.posed, parts.space.dimension
        self._form = form = scheme.in_dimension(dimension)
        formulation, self._weights = posed.formulation, {}
        self.rows: dict[tuple[int, int, int], np.ndarray] = {}
        shapes: dict[tuple[Any, ...], tuple[int, ...]] = {("matrix",): (parts.assembler.size,)}
        for c, number in itertools.product(
            posed.components, range(1 + bool(posed.sides_with_flux))
        ):
            if (key := (form, c, number)) not in formulation.derived:
                weights = (form.in_cells, form.on_sides)[number]
                formulation.derived[key] = _Weights(form, weights, formulation, c)
            self._weights[c, number] = weights = formulation.derived[key]
            rule = parts.rules[number]
            for age in sorted(
                {age for age, _, _ in weights.keys} | {age for age, _ in weights.inputs}
            ):
                if parts.has_implicit_terms and (age, 0, IMPLICIT) in weights.keys:
                    shapes["implicit", c, age] = rule.weights.shape
                if age:
                    is_used = np.zeros((dimension + 1,) * 2, bool)
                    for (row, a), (k, test, b) in itertools.product(
                        rule.to_reference, weights.keys
                    ):
                        if k == age and test == a and isinstance(b, int):
                            is_used[row, b] = True
                    self.rows[c, age, number] = np.where(
                        is_used, is_used.cumsum().reshape(is_used.shape) - 1, -1
                    )
                    shapes["feet", c, age, number] = rule.points.shape
                    shapes["weights", c, age, number] = (int(is_used.sum()), len(rule.weights))
        shapes |= {("load", kind): (parts.space.owned, len(posed.components)) for kind in sources}
        ends = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        self._places = {key: (slice(*ends[k : k + 2]), shapes[key]) for k, key in enumerate(shapes)}
        self.size = ends[-1]
        self._last: tuple[Any, Array] = (None, np.empty(0))

        self._symbols = self._used_symbols()
        is_live = any(isinstance(symbol, LiveConstant) for symbol in self._symbols)
        self._is_predictable = not (is_live or posed.forcing)
        mean_size = reduced(parts.space.comm, [self.size])[0] / parts.space.comm.size
        self._interpolates = mean_size <= _MOST_INTERPOLATED and self._is_analytic_in_time()

    def has(self, *key: Any) -> bool:
        """Whether a step's array has the part with this key, such as ("load", 0)."""
        return key in self._places

    def view(self, data: Array, *key: Any) -> Array:
        """A shaped view of the part of a step's array `data` with this key, such as ("matrix",)."""
        place, shape = self._places[key]
        return data[place].reshape(shape)

    def steps(self, times: Array, dt: float, negligible: float) -> Iterator[tuple[Array, bool]]:
        """For the step of length dt back from each of the `times`, yield its array of matrix, feet,
        weights and loads, and whether that differs from the previous step's.

        Interpolation in time leaves a relative error of about `negligible`.
        """

        def is_negligible(term: Array, data: Array) -> bool:
            kinds = sorted({key[0] for key in self._places})
            squares = np.zeros((len(kinds), 2))
            for key in self._places:
                small, whole = self.view(term, *key), self.view(data, *key)
                if key[0] == "weights":
                    small = small[:, ~self._is_crossing(data, *key[1:])]
                squares[kinds.index(key[0])] += np.vdot(small, small), np.vdot(whole, whole)
            of_term, of_data = reduced(self._parts.space.comm, squares).T
            return bool((of_term <= negligible**2 * of_data).all())

        def fill(t: float, out: Array) -> None:
            self._fill(t, dt, out)

        if (constants := self._if_constant(times, dt)) is not None:
            if is_new := constants != self._last[0]:
                self._last = constants, np.empty(self.size)
                fill(times[0], self._last[1])
            yield from ((self._last[1], is_new and not k) for k in range(len(times)))
            return
        self._last = None, np.empty(self.size)
        if self._is_predictable and self._interpolates:
            yield from ((x, True) for x in interpolated(times, fill, self.size, is_negligible))
            return
        for t in times.tolist():
            fill(t, self._last[1])
            yield self._last[1], True

    def _is_crossing(self, data: Array, c: int, age: int, number: int) -> np.ndarray:
        """A mask of the quadrature points whose feet are close to a lower Dirichlet boundary.

        The feet are those of component c, `age` steps back, for the quadrature rule `number`. Their
        weights may jump by O(Δτ) between steps, as `where_defined` switches. Either value serves,
        and so does an interpolated one.
        """
        feet, x = self.view(data, "feet", c, age, number), self._parts.rules[number].points
        conditions = self._parts.posed.conditions
        axes = [k for k in range(len(x)) if conditions[Side(k, 0)] == "dirichlet"]
        return (abs(feet[axes]) < abs(feet[axes] - x[axes]) / 2).any(axis=0)

    def _if_constant(self, times: Array, dt: float) -> list[float] | None:
        """A list of dt and the values of the coefficients' parameters, if those are constant over
        the steps back from `times`. Otherwise `None`."""
        if not self._is_predictable:
            return None
        latest = times[0] + (self._scheme.levels - 1) * dt
        late, early = time_levels(latest, latest - times[-1] + dt)
        values = map(self._parts.posed.constants, (late, (late + early) / 2, early))
        first, *others = ([at[symbol] for symbol in self._symbols if symbol in at] for at in values)
        return [float(f"{dt:.12g}"), *first] if all(x == first for x in others) else None

    def _used_symbols(self) -> list[Any]:
        formulation = self._parts.posed.formulation
        symbols: dict[Any, None] = {}
        for (c, _), weights in self._weights.items():
            velocity = tuple(("w", i) for i in range(len(formulation.x)))
            sources = tuple(("f", kind) for kind in self._sources)
            for names in (velocity, sources, *map(weights.names, range(self._scheme.levels + 1))):
                symbols |= dict.fromkeys(formulation.numeric(c, names).symbols)
        return list(symbols)

    def _is_analytic_in_time(self) -> bool:
        """Whether the coefficients at each mesh point are smooth enough to interpolate in time.

        They are not if a user's function has a kink or jump that moves across the mesh. One that
        depends on t alone does no harm, since a step ends there.
        """
        posed = self._parts.posed
        frame, extension = posed.frame, posed.equations.extension
        moving = {"t", *frame.others, *(axis.name for axis in frame.axes if axis.moves)}
        entries = [
            x
            for role, f in extension.functions
            if role not in ("payoff", "early")
            for x in f.entries
        ]
        used = (names_in([switch]) for switch in switches(entries))
        return not any(names & moving and names & set(posed.equations.spot) for names in used)

    def _fill(self, t: float, dt: float, out: Array, is_checked: bool = False) -> None:
        """Write the matrix, feet, weights and loads of the step from t back to t − dt into `out`.

        Every rank must call.

        If any value is not finite, the work is repeated with a check of each coefficient, so that
        the error names the cause.
        """
        parts = self._parts
        matrix: tuple[dict[int, Any], dict[int, Any]] = ({}, {})
        densities = {
            (kind, c): np.zeros(()) for kind in self._sources for c in parts.posed.components
        }

        def evaluate() -> None:
            for c, number in self._weights:
                self._fill_rule(t, dt, out, (c, number), matrix[number], densities, is_checked)

        with np.errstate(all="ignore"):
            together(parts.space.comm, evaluate)
            entries = self.view(out, "matrix")
            parts.assembler.assemble(*matrix, entries)
            parts.assembler.constrain(entries, parts.is_fixed, parts.fixed_diagonal)
            for (kind, c), density in densities.items():
                self.view(out, "load", kind)[:, c] = parts.rules[CELLS].load(density)
            if not (is_checked or np.isfinite(reduced(parts.space.comm, [out.sum()])[0])):
                self._fill(t, dt, out, is_checked=True)

    def _fill_rule(
        self,
        t: float,
        dt: float,
        out: Array,
        share: tuple[int, int],
        matrix: dict[int, Any],
        densities: dict[tuple[int, int], Array],
        is_checked: bool,
    ) -> None:
        """Compute the step's data for `share`, a pair of a component and `CELLS` or `SIDES`.

        It writes the feet and weights to `out`, the bilinear form's coefficients to `matrix`, and
        the sources at the quadrature points to `densities`. It makes no collective call.
        """
        parts, posed, weights, (c, number) = (
            self._parts,
            self._parts.posed,
            self._weights[share],
            share,
        )
        evaluate = posed.checked if is_checked else posed.evaluate
        rule, size = parts.rules[number], parts.space.dimension + 1
        known: dict[tuple[int, Name], Any] = {(0, name): x for name, x in parts.side_data.items()}
        sources = {}
        for age in range(self._scheme.levels + 1):
            time, x = time_levels(t, dt)[1], rule.points
            if self.has("feet", c, age, number):
                late = t + (age - 1) * dt
                feet = self.view(out, "feet", c, age, number)
                feet[:] = feet_of(
                    posed, x, late, age * dt, c, self._scheme.order, is_checked=is_checked
                )
                time, x = time_levels(late, age * dt)[0], where_defined(posed, feet, x)
            names = weights.names(age)
            kinds = self._sources if (age, 0, SOURCE) in weights.keys else ()
            values = evaluate(c, (*names, *(("f", kind) for kind in kinds)), time, x)
            known |= {(age, name): value for name, value in zip(names, values, strict=False)}
            for kind, f in zip(kinds, values[len(names) :], strict=True):
                forcing = posed.forcing and posed.forcing(
                    time, *posed.frame.state(time, x).values()
                )
                sources[age, kind] = f + forcing if posed.forcing else f
        symbols = {symbol: known[key] for key, symbol in weights.inputs.items()}
        found = dict(zip(weights.keys, weights.numeric(symbols | {self._form.dt: dt}), strict=True))

        for (age, kind), f in sources.items():
            densities[kind, c] = densities[kind, c] - found[age, 0, SOURCE] * f
        written = set()
        for (age, a, b), weight in found.items():
            if b == IMPLICIT and self.has("implicit", c, age):
                self.view(out, "implicit", c, age)[:] = weight
            elif isinstance(b, int) and not age:
                matrix[(c * size + a) * size + b if number == CELLS else c * (size + 2) + b] = (
                    weight
                )
            elif isinstance(b, int):
                table, rows = self.view(out, "weights", c, age, number), self.rows[c, age, number]
                for row, factor in (
                    (i, x) for (i, j), x in parts.negated[number].items() if j == a
                ):
                    if (age, row, b) in written:
                        table[rows[row, b]] += factor * weight
                    else:
                        np.multiply(factor, weight, out=table[rows[row, b]])
                        written.add((age, row, b))
        if number == SIDES:
            self._add_closure(t, dt, c, matrix)

    def _add_closure(self, t: float, dt: float, c: int, matrix: dict[int, Any]) -> None:
        """Put component c's two coefficients of `side_closure` into the boundary data `matrix`."""
        parts, scale = self._parts, self._scheme.scale(dt)
        axes, data = range(parts.space.dimension), parts.side_data
        first = c * (len(axes) + 3) + len(axes) + 1
        matrix[first] = data["is linear",] * (scale / dt)
        if parts.space.degree >= 3:
            names, x = tuple(("A", i, i) for i in axes), parts.rules[SIDES].points
            across = parts.posed.checked(c, names, time_levels(t, dt)[1], x)
            matrix[first + 1] = scale * sum(
                across[i] * data["n", i] ** 2 * data["P", i] for i in axes
            )
