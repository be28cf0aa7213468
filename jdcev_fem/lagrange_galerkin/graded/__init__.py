"""The method `lagrange-galerkin`: the solver on a graded mesh, refined until it meets a tolerance.

`axes` sizes and grades each axis, and `layout` makes a problem, a mesh and steps of any resolution
from them. `reading` takes what is needed from one sweep, `refinement` compares sweeps to estimate
each direction's error, and `price` makes the result.
"""
