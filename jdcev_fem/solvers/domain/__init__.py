"""How far the stock and the rate can go before maturity, which sizes every solver's domain.

`estimate.DomainEstimate` is the entry point. It integrates the coefficients over time
(`time_slabs`), bounds the probability of reaching each state (`profiles`, `stock_profile`), and
weights that by what is paid there (`payment_sizes`). It also says where cells must end
(`state_breaks`) and how many time steps a pulse of a coefficient needs (`activity`).
"""
