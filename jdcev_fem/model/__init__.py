"""The equation, written once: the stock, the rate, their terms and the divergence form."""
