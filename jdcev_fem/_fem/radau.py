"""Radau IIA collocation for M u′ + K(t) u = f(t).

With s stages it is L-stable and has order 2s − 1 at the ends of steps, and s + 1 in between. The
stages are solved together, as one sparse system for PETSc.
"""

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from jdcev_fem._fem.linear import linear_solver, solve
from jdcev_fem._fem.tensor_space import Array, Pattern

_INSIDE = 2e-9
"""Coefficients are read this far inside a step, in years, in case they jump at its end."""

_DENSE_ROW = 200
"""Past this many entries a row, MUMPS's dense kernels beat PETSc's own factorisation."""


@functools.cache
def collocation(stages: int) -> tuple[Array, Array]:
    """The nodes c in (0, 1], and the matrix D with u′(cᵢ) = Σⱼ Dᵢⱼ (u(cⱼ) − u(0))."""
    radau = np.polynomial.Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1])
    c = np.append(np.sort(radau.roots().real)[:-1], 1.0)
    powers = np.arange(1, stages + 1)
    return c, np.linalg.solve((c[:, None] ** powers).T, (powers * c[:, None] ** (powers - 1)).T).T


def times_in_steps(grid: Array, nodes: Array) -> Array:
    """The times (step, node) at which to read coefficients. The grid may run either way."""
    steps = np.diff(grid)[:, None]
    margin = np.minimum(_INSIDE / np.abs(steps), 0.01)
    return grid[:-1, None] + steps * np.clip(nodes, margin, 1 - margin)


class Radau:
    """The system (D ⊗ M / Δt + diag Kᵢ) U = fᵢ + (D 1)ᵢ M u / Δt of one step, and its solver.

    Stage vectors hold the stages of each unknown side by side. Open it with `radau`.
    """

    def __init__(self, pattern: Pattern, mass: Array, stages: int) -> None:
        self.nodes, derivative = collocation(stages)
        self._pattern, self._mass, self._start = pattern, mass, derivative.sum(axis=1)

        # Where the entry e of the pattern, between stages a and b, lies in the compressed rows.
        lengths = np.diff(pattern.indptr)
        begin, length = np.repeat(pattern.indptr[:-1], lengths), np.repeat(lengths, lengths)
        stage = np.arange(stages)
        row_a = stages * (begin * (stages - 1) + np.arange(len(begin)) + stage[:, None] * length)
        place = row_a[:, :, None] + stage
        self._own_stage = row_a + stage[:, None]
        self._inertia = np.empty(place.size)
        self._inertia[place] = derivative[:, None, :] * mass[:, None]
        self.indices = np.empty(place.size, PETSc.IntType)
        self.indices[place] = pattern.indices[:, None] * stages + stage
        self.indptr = np.append(0, np.cumsum(np.repeat(lengths * stages, stages)))

        self.values = self._inertia.copy()
        size = len(self.indptr) - 1
        arrays = (self.indptr.astype(PETSc.IntType), self.indices, self.values)
        self.matrix = PETSc.Mat().createAIJWithArrays(size, arrays, comm=PETSc.COMM_SELF)
        self.vectors = self.matrix.createVecs()
        self.ksp: Any = None

    def moments(self, vectors: Array) -> Array:
        """M u for each row u."""
        return self._pattern.multiply(self._mass, vectors)

    def impulse(self, when: Array) -> Array:
        """The sources (impulse, stage) that stand for unit impulses inside a step of length 1.

        Radau IIA is the discontinuous Galerkin method in time, in which an impulse has the exact
        moments against the polynomials of the step. `when` runs from 0 to 1.
        """
        powers = np.arange(len(self.nodes))
        to_stages = np.linalg.inv(self.nodes[:, None] ** powers)
        return (when[:, None] ** powers @ to_stages) / (1 / (powers + 1) @ to_stages)

    def begin(self, dt: float, K: Array, moments: Array, loads: Array) -> Array:
        """Set the matrix of a step, and return its right-hand sides as rows.

        `K` is (stage, entry), `moments` is M u as (row, unknown), `loads` (row, stage, unknown).
        """
        np.multiply(self._inertia, 1 / dt, out=self.values)
        self.values[self._own_stage] += K
        self.changed()
        rhs = loads.swapaxes(1, 2) + moments[:, :, None] * (self._start / dt)
        return rhs.reshape(len(rhs), -1)

    def changed(self) -> None:
        """Tell PETSc that `values`, whose memory it shares, are new."""
        self.matrix.stateIncrease()

    def solve(self, rhs: Array) -> Array:
        """The stages (unknown, stage) for one right-hand side."""
        solution, given = self.vectors
        given.array[:] = rhs
        solve(self.ksp, given, solution)
        return solution.array_r.reshape(-1, len(self.nodes)).copy()


@contextmanager
def radau(
    pattern: Pattern, mass: Array, stages: int, options: Mapping[str, Any]
) -> Iterator[Radau]:
    """Yield a stepper, and free its PETSc objects afterwards."""
    stepper = Radau(pattern, mass, stages)
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-13}
    dense = len(stepper.values) > _DENSE_ROW * len(stepper.indptr)
    if dense and "pc_type" not in options and PETSc.Sys.hasExternalPackage("mumps"):
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    else:
        defaults |= {"pc_factor_mat_ordering_type": "natural", "pc_factor_zeropivot": 1e-300}
    try:
        with linear_solver(stepper.matrix, defaults, options) as stepper.ksp:
            yield stepper
    finally:
        for resource in (*stepper.vectors, stepper.matrix):
            resource.destroy()
