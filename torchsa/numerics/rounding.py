"""What float64 arithmetic can tell apart."""

TINY = 1e-300
"""Below it numbers lose their digits, and their reciprocals may overflow."""
SOLVER_ROUNDING = 1e-10
"""A relative difference below this may come from a linear solver, so it counts as none."""
LOG_OF_ZERO = -1e4
"""Its exponential is exactly 0, yet unlike -inf it is a parameter that survives weight decay."""
