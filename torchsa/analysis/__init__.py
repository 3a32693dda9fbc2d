"""How long to simulate, and how a stochastic approximation will converge."""

from torchsa.analysis.chains import chain_bounds, dobrushin, steps_for_accuracy
from torchsa.analysis.correlation import long_run_covariance, standard_error
from torchsa.analysis.recursion import Recursion

__all__ = [
    "Recursion",
    "chain_bounds",
    "dobrushin",
    "long_run_covariance",
    "standard_error",
    "steps_for_accuracy",
]
