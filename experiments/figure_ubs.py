"""The paper's price surface of the UBS bond, drawn where it can be trusted.

Run it alone or under mpirun, with --quick for a coarser run. It writes ubs-surface.png.
"""

import sys

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import jdcev_fem as jd

mesh, steps = (16, 1) if "--quick" in sys.argv else (32, 360)
solution = jd.price(jd.load_case("ubs"), "paper", mesh=mesh, steps_per_year=steps).solution
S, r = np.meshgrid(*(np.linspace(low, high, 50) for low, high in solution.trusted))

if MPI.COMM_WORLD.rank == 0:
    figure = Figure()
    axes = figure.add_subplot(projection="3d", azim=140, xlabel="S", ylabel="r", zlabel="Price")
    axes.plot_surface(S, r, solution(S, r), cmap="viridis")
    axes.locator_params(nbins=4)
    figure.savefig("ubs-surface.png")
