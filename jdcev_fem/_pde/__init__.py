"""The equation as terms, changes of variables and the divergence form. UFL only."""
