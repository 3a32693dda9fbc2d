"""Step sizes and averaging for stock torch optimizers."""

from torchsa.optim.averaging import IterateAverage
from torchsa.optim.schedulers import ConstantStepLR, PowerLawLR, SearchThenConvergeLR

__all__ = ["ConstantStepLR", "IterateAverage", "PowerLawLR", "SearchThenConvergeLR"]
