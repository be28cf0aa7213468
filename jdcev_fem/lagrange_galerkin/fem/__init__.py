"""The finite-element machinery of the Lagrange–Galerkin solver. It knows nothing of finance.

Everything here works in one, two or three dimensions, on boxes or simplices, and on a mesh that is
partitioned over ranks. `space` numbers the unknowns, `probe` evaluates functions at any points,
`quadrature` integrates against the test functions, `matrix` has DOLFINx assemble a step's matrix,
and `linear_system` has PETSc solve with it.
"""
