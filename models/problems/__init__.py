"""Ready-made problems."""

from torchsa.models.problems.finite import (
    inventory,
    queue,
    random_mdp,
    replacement,
    transmission,
    two_state,
)
from torchsa.models.problems.simulators import AdaptiveModulation, CartPole, QueueingNetwork

__all__ = [
    "AdaptiveModulation",
    "CartPole",
    "QueueingNetwork",
    "inventory",
    "queue",
    "random_mdp",
    "replacement",
    "transmission",
    "two_state",
]
