"""Bonds, their schedules and rights, and the case that joins one to a model. No DOLFINx."""
