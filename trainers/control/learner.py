"""What `train` asks of a learning algorithm, and what it hands one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchsa.core.parameters import assign
from torchsa.io.ranks import Ranks
from torchsa.models.problem import Problem, Sampler
from torchsa.numerics.random import derive_seed
from torchsa.optim import IterateAverage


@dataclass(frozen=True)
class Job:
    """One call of `train`, from which a recipe builds its learner."""

    problem: Problem
    policy: nn.Module
    batch_steps: int | None
    monotone: str | None
    seed: int
    ranks: Ranks
    trial_steps: int = 0
    """Taken already, to find the scale of the actions."""

    @property
    def parameters(self) -> list[nn.Parameter]:
        """Those of the policy that are learned."""
        return [param for param in self.policy.parameters() if param.requires_grad]

    @property
    def rank_seed(self) -> int:
        """For what each rank draws on its own."""
        return derive_seed(self.seed, self.ranks.rank)


class Learner(ABC):
    state: dict[str, Any]
    """Everything that a checkpoint must hold."""
    method: str
    """What was picked, in words. It is only shown, so it may change from release to release."""
    batch_steps: int
    """Steps of the path in one iteration."""
    iterations: int | None
    """How many iterations it runs unless it is told. With None, it says when it is done."""
    likeliest: bool | None = None
    """Whether its policy is meant to take the likeliest action. With None, that is tried."""
    may_collapse = False
    """Whether a noisy step can spoil a good policy, so that an earlier one should be kept."""

    @abstractmethod
    def step(self) -> dict[str, float]:
        """One iteration, and its scalars for TensorBoard."""

    @abstractmethod
    def learned(self) -> nn.Module:
        """A copy of the best guess so far, without exploration. Training is not disturbed."""

    def adopt(self, policy: nn.Module, learned: nn.Module) -> None:
        """Make the policy that was trained in place the same as a copy from `learned`."""
        policy.load_state_dict(learned.state_dict())

    def close(self) -> None:
        """Close any environments that its sampler made."""
        sampler: Any = self.state.get("sampler")
        if hasattr(sampler, "close"):
            sampler.close()

    @property
    def converged(self) -> bool:
        """Whether more iterations would change nothing that matters."""
        return False

    @property
    def doubt(self) -> str | None:
        """Why the user should not trust that anything was learned, if there is a reason."""
        return None

    @property
    def spent(self) -> bool:
        """Whether it has made its usual effort."""
        return False

    @property
    def usual_seconds(self) -> float | None:
        """The most time that it takes unless it is told."""
        return None

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        """On the path, and by phantoms."""
        return iterations * self.batch_steps, 0

    @property
    def multipliers(self) -> list[float]:
        """The price of each limit."""
        return []

    @property
    def constraint_scales(self) -> list[float]:
        """How much each constraint's cost varies, which is the unit of its tolerance."""
        return []


class RunningAverage(IterateAverage):
    """The average of whatever `iterate` returns, which may be new tensors at each call."""

    def __init__(self, iterate: Callable[[], list[Tensor]], power: float) -> None:
        self._iterate = iterate
        self._latest = [part.clone() for part in iterate()]
        super().__init__(self._latest, power=power)

    def update(self) -> None:
        assign(self._latest, self._iterate())
        super().update()


class Batches(NamedTuple):
    """How a learner samples."""

    chains: int
    steps: int
    """Of each chain, in one batch."""
    iterations: int


def usual_batches(problem: Problem, batch_steps: int | None) -> Batches:
    """Batches that take some tens of milliseconds to sample, and enough of them to converge."""
    pairs = problem.pairs
    if problem.cheap_steps:  # one long chain, which tries each pair many times
        chains = 1
        size = min(max(20 * pairs, 50_000), 2_000_000)
        iterations = 500
    elif problem.can_branch and not problem.copies_itself:  # phantoms do most of the work
        chains = 64
        size = max(2048, min(pairs, 100_000))
        iterations = 120
    else:
        chains = 16
        size = 4096
        iterations = 60
    if problem.limits is not None:  # the multipliers must settle too
        iterations *= 2
    size = batch_steps or size
    chains = problem.fixed_chains or max(1, min(chains, size // 8))
    return Batches(chains, max(1, size // chains), iterations)


def path_scalars(sampler: Sampler) -> dict[str, float]:
    return return_scalars(getattr(sampler, "returns", []))


def return_scalars(returns: list[float]) -> dict[str, float]:
    """The mean return of the live episodes that ended in a batch, if any did."""
    return {"train/episode_return": sum(returns) / len(returns)} if returns else {}


def constraint_scalars(values: Tensor, limits: Tensor, multipliers: Tensor) -> dict[str, float]:
    columns = {"value": values, "limit": limits, "multiplier": multipliers}
    return {
        f"constraint_{index}/{name}": value
        for name, column in columns.items()
        for index, value in enumerate(column.tolist())
    }
