"""Case files, tables, plots and field output."""
