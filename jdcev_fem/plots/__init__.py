"""The figures. Matplotlib is loaded only to draw."""
