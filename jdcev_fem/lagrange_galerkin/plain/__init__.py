"""The parts of a step as ordinary DOLFINx objects, for a user's own time loop and solver."""
