"""The paper's method: Q2 elements, Crank–Nicolson along characteristics, and the trapezoid."""
