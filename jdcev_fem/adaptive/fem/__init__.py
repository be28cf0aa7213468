"""Tensor-product finite elements, their assembly and the Radau time steps. Nothing here knows about
finance."""

from jdcev_fem._support.stack import require_dolfinx

require_dolfinx()
