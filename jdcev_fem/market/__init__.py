"""Work with market data: calibration and books of bonds."""
