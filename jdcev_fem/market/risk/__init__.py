"""The price's derivative in every number of a case, and the measures that a hedger uses.

`quantities` lists what is wanted, from the case's `parameters` and the `key_rates`.
`of_straight_bond` finds it with the high-order solver, and `of_timeline` finds it for any other
contract with the ADI solver. Both turn an adjoint's influences into derivatives by the
`chain_rule`. What is not a coefficient of the equation is one of the `moves`, whose derivative
comes from `differences`. `risk` puts the result in money.
"""
