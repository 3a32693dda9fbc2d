"""Step sizes, averaging, projection, multipliers and consensus for stock torch optimizers."""

from torchsa.io.ranks import average_gradients
from torchsa.optim.averaging import IterateAverage
from torchsa.optim.consensus import add_consensus, mixing_weights
from torchsa.optim.primal_dual import PrimalDual
from torchsa.optim.projection import project_on_box, project_on_simplex
from torchsa.optim.schedulers import ConstantStepLR, KestenLR, PowerLawLR, SearchThenConvergeLR

__all__ = [
    "ConstantStepLR",
    "IterateAverage",
    "KestenLR",
    "PowerLawLR",
    "PrimalDual",
    "SearchThenConvergeLR",
    "add_consensus",
    "average_gradients",
    "mixing_weights",
    "project_on_box",
    "project_on_simplex",
]
