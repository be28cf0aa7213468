"""What every subject needs: errors, checks of input, ranks, progress, files and PETSc's solvers."""
