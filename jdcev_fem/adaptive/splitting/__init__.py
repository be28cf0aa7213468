"""The engine for solutions with kinks: exercise rights, claims, dividends and terms in V.

A free boundary holds any scheme to second order, so this one is as cheap as can be: linear elements
with a lumped mass, split steps that solve along one axis at a time, and Richardson's extrapolation.
"""

from jdcev_fem._support.stack import require_dolfinx

require_dolfinx()
