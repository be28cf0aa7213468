"""The price's derivative in every number of a case, and the traders' measures of risk.

`risk` lists what is wanted, from `parameters` and `key_rates`. `by_adjoint` finds it for a straight
bond, and `by_repricing` for any other contract, with the stencils of `differences`.
"""
