"""Methods with no finite elements: closed forms, Monte Carlo and an asymptotic expansion."""
