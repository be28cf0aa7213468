"""Models, bonds, schedules and results, as frozen data. No DOLFINx."""
