"""What every layer needs: errors, ranks, progress and files. No finance, no DOLFINx."""

# It notes the process that imports the package, by which a forked child knows that it is one.
from jdcev_fem._runtime import launcher  # noqa: F401
