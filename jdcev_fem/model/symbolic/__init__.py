"""Tools for UFL expressions: tracing users' functions, rewriting and evaluating them."""
