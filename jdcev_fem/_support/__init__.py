"""General services with no finance: errors, validation, MPI, progress, files and solvers."""
