"""`price` and `curve`: choose a method, run it, and add the yield and the spread.

`price` runs the method. `quoted` carries a bond's value to `settlement`, and adds the figures of
`analytics` and `oas`. `option` adds an option's implied volatility.
"""
