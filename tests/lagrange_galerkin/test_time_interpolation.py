"""Interpolation in time must save work on smooth data and never touch rough data."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from jdcev_fem.lagrange_galerkin._tuning.time_interpolation import interpolate_in_time


@pytest.mark.parametrize(
    ("formula", "saves"),
    [(lambda t: np.exp(0.3 * t), True), (lambda t: abs(t - 0.1), False), (lambda t: t**30, False)],
)
def test_values_are_those_of_direct_evaluation(formula, saves):
    vector, calls = PETSc.Vec().createSeq(3, comm=MPI.COMM_SELF), []

    def fill(t):
        calls.append(t)
        vector.array[:] = formula(t)

    times = np.linspace(0.25, 0, 90)
    values = [vector.array[0] for _ in interpolate_in_time(times, fill, [vector])]
    assert values == pytest.approx(formula(times), rel=2e-13, abs=0)
    assert (len(calls) < 10) == saves
