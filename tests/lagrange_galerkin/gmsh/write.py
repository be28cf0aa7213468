"""Have Gmsh save a mesh of four squares here in several ways. The tests do not need Gmsh."""

from itertools import product
from pathlib import Path

import gmsh

gmsh.initialize()
for name, order, partitions in (("groups", 1, 0), ("partitioned", 2, 2)):
    gmsh.clear()
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    for _, side in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(side, 3)
    gmsh.model.mesh.setTransfiniteSurface(1)
    gmsh.model.mesh.setRecombine(2, 1)
    for dimension, group in ((2, "domain"), (2, "again"), (1, "side")):
        gmsh.model.addPhysicalGroup(dimension, [1], name=group)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    for version, binary in product((2.2, 4.1), (0, 1)):
        # In MSH 2.2, SaveAll would drop the groups, and with them the repeated cells.
        options = {"MshFileVersion": version, "Binary": binary, "SaveAll": version > 4}
        for option, value in (options | {"SaveParametric": order == 2}).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        form = "binary" if binary else "text"
        gmsh.write(str(Path(__file__).parent / f"{name}-{version}-{form}.msh"))
