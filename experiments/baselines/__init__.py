"""Independent solvers that the package is checked and timed against. They import none of it."""
