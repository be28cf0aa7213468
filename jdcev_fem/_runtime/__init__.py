"""What every layer needs: errors, ranks, progress and files. No finance, no DOLFINx."""
