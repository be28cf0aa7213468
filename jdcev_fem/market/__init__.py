"""A desk's work: books of bonds, calibration to quotes, and risk."""
