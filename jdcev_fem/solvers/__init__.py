"""What every solver promises to its callers. The solvers themselves are in the later layers.

`features` names what a case can ask for, and `interface` is the class by which a solver says which
of those it supports, what orders it has and what a run costs.
"""
