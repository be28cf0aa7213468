"""What every solver promises to its callers. The solvers themselves are in the later layers.

`features` names what a case can ask for, and `interface` is the class by which a solver says which
of those it supports, what orders it has and what a run costs.

The other modules are the numerical parts that the mesh solvers share: the `coefficients` in
(log S, r), the size of the `domain`, the `jump_matrix`, `newton` and `richardson`.
"""
