"""First guesses at a hidden Markov model: the emission's own, and a chain to go with it."""

import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.models.hmm.emissions.observations import spread
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences

_STAYING_WEIGHT = 4
"""Times the number of states, on the diagonal: the chain stays put about five times in six."""


def first_guesses(
    data: Sequences, states: int, family: Family, count: int, generator: torch.Generator
) -> list[HMM]:
    """`count` different models from which to fit, each with a uniform start."""
    y = data.observed
    if data.lags and len(y) < 2:
        raise InputError(f"{data.lags} lags leave {len(y)} observations; use fewer")
    spread(y)  # refuses data that do not vary, whatever the emission
    if len(y) < states:
        raise InputError(f"{len(y)} observations cannot show {states} states; use fewer")
    uniform = [1 / states] * states
    models = []
    for attempt in range(count):
        emission = family.first_guess(data, states, attempt, generator)
        transition = _first_transition(states, attempt, generator)
        models.append(HMM.from_probabilities(uniform, transition, emission, lags=data.lags))
    return models


def _first_transition(states: int, attempt: int, generator: torch.Generator) -> Tensor:
    """Regimes mostly persist, but some series alternate, so every third guess is not sticky."""
    weights = 0.5 + torch.rand(states, states, generator=generator, dtype=torch.float64)
    if attempt == 0:  # the first guess treats all the states alike
        weights.fill_(0.5)
    if attempt % 3 != 2:
        weights += _STAYING_WEIGHT * states * torch.eye(states)
    return weights / weights.sum(1, keepdim=True)
