"""Fitting the rate to a curve, then the stock to CDS and option quotes.

`calibrate` reads the tables with the `*_quotes` modules, and `fit` runs the two stages. `rate_fit`
needs only closed forms. `stock_fit` does least squares over each `Market`, of which there are two:
`cds_spreads` and `option_prices`. `bootstrap` reprices the swaps exactly instead.
"""
