"""Verification: a method's orders on a manufactured solution of any equation.

`manufactured` poses the problem, `solvers` runs a scheme on it, and `orders` chooses the grids.
"""
