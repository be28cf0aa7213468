"""The solution through time, for ParaView, written in parallel by DOLFINx's VTK writer."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.files import atomic, make_folder
from jdcev_fem._support.ranks import on_root
from jdcev_fem.contracts.timeline import INSTANT
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.time_grid import EqualSteps
from jdcev_fem.solvers.contract.offers import actions_taken

_EVEN_FRAMES = 41
"""The series has the steps nearest to this many evenly spaced times, and the exercise dates."""

_MOST_DATES = 100
"""At most this many exercise dates get a frame of their own."""


class SeriesWriter:
    """Writes the ParaView collection `path`, with a file for each time (a frame) beside it.

    A frame has the value in money just after its time, once the choices of that time are made, on
    a mesh whose coordinates are the states themselves. Each frame is a file of its own, so a run
    that carries on from a checkpoint adds to those that it has.
    """

    def __init__(
        self, path: Path, posed: PosedProblem, space: Space, runs: Sequence[EqualSteps]
    ) -> None:
        self._path, self._posed, self._space = path, posed, space
        self._folder = path.with_name(f"{path.stem}_frames")
        contracts, times = posed.equations.contracts, np.concatenate([run.times for run in runs])
        dates = sorted({c.first for x in contracts for c in x.timeline.choices if not c.is_window})
        wanted = [*np.linspace(0, times[0], _EVEN_FRAMES), *dates[:: 1 + len(dates) // _MOST_DATES]]
        self._times = sorted({float(times[abs(times - t).argmin()]) for t in wanted})
        on_root(space.comm, lambda: make_folder(self._folder, argument="series"))

    def record(self, t: float, space: Space, values: Array | None) -> None:
        """Write a frame if one is due at time t. At maturity the `values` are `None`."""
        if t not in self._times:
            return
        posed, mesh, number = self._posed, space.mesh, self._times.index(t)
        time = t - INSTANT if values is None else t + INSTANT
        state, names = posed.frame.state(time, space.nodes), list(posed.equations.extension.system)
        fields = {}
        for c, contract in enumerate(posed.equations.contracts):
            if values is None:
                V = posed.payoff(SubProblem("contract", t), space.nodes, c)
            else:
                V = values[c :: len(posed.components)]
            choices = contract.timeline.choices_at(t)
            is_date = values is None or not all(choice.is_window for choice in choices)
            V, action, forced = actions_taken(
                V, contract.offers(choices, t if is_date else time, state)
            )
            suffix = f"_{names[c]}" if names else ""
            fields[f"V{suffix}"] = contract.money * V
            if contract.timeline.choices:
                fields |= {f"action{suffix}": action, f"forced{suffix}": forced}
        functions = []
        for name, nodal in fields.items():
            functions.append(dolfinx.fem.Function(space.functions, name=name))
            functions[-1].x.array[space.dofs] = nodal
            functions[-1].x.scatter_forward()
        x, on_the_cube = mesh.geometry.x, mesh.geometry.x.copy()
        states = posed.frame.state(time, on_the_cube.T)
        try:
            x[:, : space.dimension] = np.column_stack([states[name] for name in posed.frame.names])
            with dolfinx.io.VTKFile(space.comm, self._folder / f"{number:04d}_.pvd", "w") as file:
                file.write_function(functions, t)
        finally:
            x[:] = on_the_cube
        on_root(space.comm, lambda: self._write_collection(number))

    def _write_collection(self, earliest: int) -> None:
        """List the frames so far, in the order of time."""
        (self._folder / f"{earliest:04d}_.pvd").unlink()
        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        collection = ElementTree.SubElement(root, "Collection")
        for number, t in list(enumerate(self._times))[earliest:]:
            file = f"{self._folder.name}/{number:04d}_000000.pvtu"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(t), part="0", file=file)
        ElementTree.indent(root)
        with atomic(self._path) as scratch:
            ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
