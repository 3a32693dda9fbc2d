"""Functions that can only be evaluated: minima, roots, and the best of a list."""
