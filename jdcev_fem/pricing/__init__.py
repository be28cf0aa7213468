"""`price` and `curve`: choose a method, run it, and add the yield and the spread.

`choice` turns a method and a case into a solver, and `settings` lists what a user can set. `price`
runs the solver, and `cross_check` checks a price that has no error estimate. `quoted` carries a
bond's value to `settlement`, and adds the results of `analytics` and `oas`. `option` adds an
option's implied volatility.
"""
