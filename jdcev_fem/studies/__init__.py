"""Studies of the methods: convergence, verification, the error budget and the paper's tables."""
