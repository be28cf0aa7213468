"""Fitting the rate to a zero curve, then the stock to CDS spreads."""
