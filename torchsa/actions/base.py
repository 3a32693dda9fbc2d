"""The contract of an action space, and the random numbers with which actions are drawn."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.errors import InputError


class Randomness(NamedTuple):
    """Random numbers for a batch, in which the rows of one group get the same ones."""

    generator: torch.Generator
    groups: Tensor | None = None
    """Each row's group, numbered in order from 0. With None each row is a group."""

    def shared(self, draw: Callable[[int], Tensor], rows: int) -> Tensor:
        """``draw(n)`` gives n independent rows."""
        if self.groups is None:
            return draw(rows)
        values = draw(int(self.groups[-1]) + 1)
        return values.index_select(0, self.groups.to(values.device))

    def like(self, source: Callable[..., Tensor], like: Tensor) -> Tensor:
        """From a `source` such as `torch.rand`, with the shape, type and device of `like`."""

        def draw(rows: int) -> Tensor:
            return source(rows, *like.shape[1:], generator=self.generator)

        return self.shared(draw, len(like)).to(like)


class ActionSpace(ABC):
    """The type, shape and bounds of an action, and how a policy's distribution gives one.

    Every method takes a batch, on the first axis.
    """

    continuous = False
    """Whether actions are quantities in the user's own units, and can differ by any amount."""

    @abstractmethod
    def example(self, rows: int) -> Tensor:
        """Valid actions, with which to try a simulator."""

    @abstractmethod
    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        """One action a row. It refuses a distribution over something else."""

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        """One number a row."""
        return distribution.log_prob(actions).reshape(len(actions), -1).sum(1)

    def for_simulator(self, actions: Tensor, states: Tensor) -> Tensor:
        """The actions as a simulator in these states takes them."""
        return actions.to(states.device)

    def restrict(self, distribution: Distribution, masks: Tensor) -> Distribution:
        """The distribution, conditioned on the actions that `masks` allows."""
        raise InputError(f"{type(self).__name__} actions take no mask; leave it out")

    def phantoms(
        self, distribution: Distribution, taken: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The weak derivative: actions ``[rows, phantoms, ...]``, and a weight for each.

        For any cost Q of an action, Σ weight Q(action) has the gradient of E[Q] in expectation.
        """
        raise InputError(
            f"{type(self).__name__} actions have no weak derivative; use ScoreFunction(), or "
            "algorithm='score-function'"
        )

    def features(self, distribution: Distribution, actions: Tensor) -> Tensor:
        """``[rows, phantoms, features]``: what a critic sees of ``actions[row, phantom]``."""
        return actions.reshape(*actions.shape[:2], -1).float()

    @property
    def phantom_count(self) -> int:
        """About how many phantoms one row gets."""
        return 1
