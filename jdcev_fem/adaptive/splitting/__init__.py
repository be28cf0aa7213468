"""The ADI solver, for solutions with kinks: exercise rights, claims, dividends and terms in V.

A free boundary holds any scheme to second order, so each solve is made cheap. It has linear
elements with a lumped mass, and alternating direction implicit (ADI) time steps, which solve along
one axis at a time. Richardson extrapolation then gives the price and its error estimate.
"""

from jdcev_fem._support.stack import require_dolfinx

require_dolfinx()
