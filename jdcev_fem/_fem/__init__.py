"""Meshes, forms, characteristics, time steppers and linear solvers. No finance."""

from jdcev_fem._runtime.stack import require_dolfinx

require_dolfinx()
