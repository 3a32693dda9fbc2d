"""What the states emit: the contract in `base`, and a module for each family."""

from torchsa.models.hmm.emissions.base import Emission
from torchsa.models.hmm.emissions.categorical import CategoricalEmission
from torchsa.models.hmm.emissions.gaussian import GaussianEmission
from torchsa.models.hmm.emissions.negative_binomial import NegativeBinomialEmission
from torchsa.models.hmm.emissions.poisson import PoissonEmission
from torchsa.models.hmm.emissions.regression import RegressionEmission
from torchsa.models.hmm.emissions.student import StudentTEmission

__all__ = [
    "CategoricalEmission",
    "Emission",
    "GaussianEmission",
    "NegativeBinomialEmission",
    "PoissonEmission",
    "RegressionEmission",
    "StudentTEmission",
]
