"""Work that takes many prices: convergence, verification, calibration and books."""
