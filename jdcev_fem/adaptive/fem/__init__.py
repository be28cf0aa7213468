"""Tensor-product elements, their assembly and the time steppers. No finance."""

from jdcev_fem._support.stack import require_dolfinx

require_dolfinx()
