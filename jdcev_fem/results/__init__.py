"""The frozen data classes that the pricing functions and the studies return, and how they print."""
