"""What `train` asks of a learning algorithm."""

from typing import Any, Protocol

from torch import nn


class Learner(Protocol):
    state: dict[str, Any]
    """Everything that a checkpoint must hold."""
    method: str
    """What was picked, in words."""
    batch_steps: int
    """Simulated steps in one iteration."""
    iterations: int
    """How many iterations it runs unless it is told."""

    def step(self) -> dict[str, float]:
        """One iteration, and its scalars for TensorBoard."""

    def learned(self) -> nn.Module:
        """A copy of the best guess so far, without exploration. Training is not disturbed."""
