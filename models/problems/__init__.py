"""Ready-made problems."""

from torchsa.models.problems.finite import inventory, queue, random_mdp, two_state

__all__ = ["inventory", "queue", "random_mdp", "two_state"]
