"""The compiler, its cache and the linear solvers, which both finite-element methods use."""

from jdcev_fem._support.stack import require_dolfinx

require_dolfinx()
