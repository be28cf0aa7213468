"""The paper's table of meshes: the elements and nodes of the biquadratic space on each."""

from mpi4py import MPI

from jdcev_fem.lagrange_galerkin import function_space, unit_square

lines = ["Mesh  Elements  Nodes"]
for side in (4, 8, 16, 32):
    space = function_space(unit_square(side, MPI.COMM_WORLD), degree=2)
    elements = space.mesh.topology.index_map(2).size_global
    lines.append(f"{side:4}  {elements:8}  {space.dofmap.index_map.size_global:5}")
if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
