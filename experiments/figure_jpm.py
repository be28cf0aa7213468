"""The JP Morgan bond's price over the whole mesh, with the paper's conditions and with free sides.

Run it alone or under mpirun, with --quick for coarser runs. It writes jpm-surface.png.
"""

import sys

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import jdcev_fem as jd

grid = {"mesh": 8, "steps_per_year": 1} if "--quick" in sys.argv else {}
figure = Figure(figsize=(10, 4.5))
for panel, boundary in enumerate(("paper", "free"), 1):
    surface = jd.price(jd.load_case("jpm"), "paper", boundary=boundary, **grid).surface
    axes = figure.add_subplot(1, 2, panel, projection="3d", azim=140, title=f"{boundary=}")
    axes.plot_surface(*np.meshgrid(surface.S, surface.r), surface.values.T, cmap="viridis")
    axes.set(xlabel="S", ylabel="r", zlabel="Price")
    axes.locator_params(nbins=4)
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("jpm-surface.png")
