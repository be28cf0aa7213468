"""Studies of the methods: convergence, verification and the paper's tables."""
