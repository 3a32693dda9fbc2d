"""What `train` asks of a learning algorithm, and what its algorithms share."""

from typing import Any, Protocol

from torch import nn

from torchsa.models.problem import Problem, Sampler
from torchsa.models.simulators.simulation import Simulation


class Learner(Protocol):
    state: dict[str, Any]
    """Everything that a checkpoint must hold."""
    method: str
    """What was picked, in words."""
    batch_steps: int
    """Steps of the path in one iteration."""
    iterations: int
    """How many iterations it runs unless it is told."""

    @property
    def multipliers(self) -> list[float]: ...

    def step(self) -> dict[str, float]:
        """One iteration, and its scalars for TensorBoard."""

    def learned(self) -> nn.Module:
        """A copy of the best guess so far, without exploration. Training is not disturbed."""


def is_compiled(problem: Problem) -> bool:
    """Whether its sampler is the compiled one, whose steps cost next to nothing."""
    return problem.can_branch and not isinstance(problem, Simulation)


def batch_shape(problem: Problem, batch_steps: int | None) -> tuple[int, int, int]:
    """The chains and the steps of a batch, and the usual number of batches."""
    pairs = (problem.num_states or 0) * (problem.num_actions or 0)
    if is_compiled(problem):
        chains, size, iterations = 1, min(max(20 * pairs, 50_000), 2_000_000), 500
    elif problem.can_branch:
        chains, size, iterations = 64, max(2048, min(pairs, 100_000)), 120
    else:
        chains, size, iterations = problem.fixed_chains or 16, 4096, 60
    if problem.limits is not None:
        iterations *= 2
    size = batch_steps or size
    chains = problem.fixed_chains or max(1, min(chains, size // 8))
    return chains, max(1, size // chains), iterations


def path_scalars(sampler: Sampler) -> dict[str, float]:
    returns = getattr(sampler, "returns", None)
    return {"train/episode_return": sum(returns) / len(returns)} if returns else {}
