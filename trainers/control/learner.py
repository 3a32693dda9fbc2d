"""What `train` asks of a learning algorithm, and what it hands one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.io.ranks import Ranks
from torchsa.models.problem import Problem, Sampler
from torchsa.numerics.random import derive_seed
from torchsa.optim import IterateAverage

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Job:
    """One call of `train`, from which a recipe builds its learner."""

    problem: Problem
    policy: nn.Module
    batch_steps: int | None
    monotone: str | None
    seed: int
    ranks: Ranks
    optimizer: torch.optim.Optimizer | None = None
    scheduler: Any = None
    critic: nn.Module | None = None
    settings: Any = None
    """These four are the caller's, in place of the recipe's own."""
    deterministic: bool = False
    trial_steps: int = 0
    """Taken already, to find the scale of the actions."""

    @property
    def parameters(self) -> list[nn.Parameter]:
        """Those of the policy that are learned."""
        return [param for param in self.policy.parameters() if param.requires_grad]

    @property
    def learned(self) -> list[nn.Parameter]:
        """Those, and any others that the caller's critic has."""
        if self.critic is None:
            return self.parameters
        both = nn.ModuleList([self.policy, self.critic])
        return [param for param in both.parameters() if param.requires_grad]

    def settings_or(self, usual: Settings) -> Settings:
        """The caller's, if they are of the same kind."""
        return self.settings if isinstance(self.settings, type(usual)) else usual

    @property
    def plain_seed(self) -> int:
        """The caller's own seed, on the first rank, so that a loop of theirs can repeat the run."""
        return derive_seed(self.seed, 1, self.ranks.rank) if self.ranks.rank else self.seed

    @property
    def rank_seed(self) -> int:
        """For what each rank draws on its own."""
        return derive_seed(derive_seed(self.seed, 1), self.ranks.rank)


class Learner(ABC):
    state: dict[str, Any]
    """Everything that a checkpoint must hold."""
    method: str
    """What was picked, in words. It is only shown, so it may change from release to release."""
    batch_steps: int
    """Steps of the path in one iteration."""
    iterations: int
    """How many it runs unless it is told, or has converged."""
    open_ended = False
    """Whether it goes on past those, if it is given only a time."""
    settings: Any = None
    """A dataclass, if it has settings that a user can pass."""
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

    def hyperparameters(self) -> dict[str, Any]:
        """Those of its optimizer, for TensorBoard."""
        return {}

    @property
    def converged(self) -> bool:
        """Whether more iterations would change nothing that matters."""
        return False

    @property
    def doubt(self) -> str | None:
        """Why the user should not trust that anything was learned, if there is a reason."""
        return None

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        """On the path, and by phantoms."""
        return iterations * self.batch_steps, 0

    @property
    def multipliers(self) -> list[float]:
        """The price of each limit."""
        return []

    def surrogates(self) -> Tensor:
        """Under limits, from one more batch: a surrogate of the cost, and of each constraint."""
        raise NotImplementedError

    def observations(self) -> Tensor | None:
        """Those of the last batch, or some of them, unless they are numbered states."""
        return None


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


def mean_costs(path: Path, ranks: Ranks) -> Tensor:
    """Over all the ranks. They are not finite if no episode of a total cost has ended."""
    totals = ranks.total(torch.cat([path.weighted_costs.sum((1, 2)), path.clock.sum()[None]]))
    return totals[:-1] / totals[-1]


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
