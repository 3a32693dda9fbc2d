"""Ready-made problems."""

from torchsa.models.problems.finite import (
    inventory,
    queue,
    random_mdp,
    replacement,
    transmission,
    two_state,
)
from torchsa.models.problems.inventories import DualSourcing, FivePeriods, LostSales, SerialChain
from torchsa.models.problems.queues import CrissCross, SixClass
from torchsa.models.problems.simulators import AdaptiveModulation, CartPole, QueueingNetwork

__all__ = [
    "AdaptiveModulation",
    "CartPole",
    "CrissCross",
    "DualSourcing",
    "FivePeriods",
    "LostSales",
    "QueueingNetwork",
    "SerialChain",
    "SixClass",
    "inventory",
    "queue",
    "random_mdp",
    "replacement",
    "transmission",
    "two_state",
]
