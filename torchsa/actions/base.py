"""The contract of an action space, and the random numbers with which actions are drawn."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.actions import densities
from torchsa.core.checks import as_mask
from torchsa.core.errors import InputError
from torchsa.core.policy import Certain
from torchsa.numerics.generators import drawing


class Randomness(NamedTuple):
    """Random numbers for a batch, in which the rows of one group get the same ones."""

    generator: torch.Generator
    groups: Tensor | None = None
    """Each row's group, from 0. With None each row is a group."""
    num_groups: int = 0

    def shared(self, draw: Callable[[int], Tensor], rows: int) -> Tensor:
        """``draw(n)`` gives n independent rows."""
        if self.groups is None:
            return draw(rows)
        values = draw(self.num_groups)
        return values.index_select(0, self.groups.to(values.device))

    def like(self, source: Callable[..., Tensor], like: Tensor) -> Tensor:
        """From a `source` such as `torch.rand`, with the shape, type and device of `like`."""

        def draw(rows: int) -> Tensor:
            return source(rows, *like.shape[1:], generator=self.generator)

        return self.shared(draw, len(like)).to(like)


class ActionSpace(ABC):
    """The type, shape, bounds and mask of an action, and how a policy's distribution gives one.

    Every method takes a batch, on the first axis. A subclass must write `example`. The rest have
    defaults that serve any torch distribution.
    """

    continuous = False
    """Whether actions are quantities in the user's own units, and can differ by any amount."""
    is_decoded = False
    """Whether actions are decoded from a policy's scores, without a draw or a probability."""
    num_actions: int | tuple[int, ...] | None = None
    """As a problem states it, if actions are numbered."""
    mask_size = 0
    """The entries in one row of a mask; 0 if there can be none."""
    phantom_count = 1
    """About how many `phantoms` one row gets."""
    breadth = 1
    """About how many logits it takes to weigh one row's `candidates`."""

    @abstractmethod
    def example(self, rows: int, masks: Tensor | None = None) -> Tensor:
        """Valid actions, with which to try a simulator."""

    def choose(
        self, distribution: Distribution, masks: Tensor | None, randomness: Randomness | None
    ) -> Tensor:
        """One allowed action a row: a rule's own, a draw, or with no randomness the likeliest."""
        if isinstance(distribution, Certain):
            return self.from_rule(distribution.actions, masks)
        if masks is not None:
            distribution = self.restrict(distribution, masks)
        if randomness is None:
            return self.likeliest(distribution)
        return self.draw(distribution, randomness)

    def from_rule(self, actions: Tensor, masks: Tensor | None) -> Tensor:
        """A rule's actions in this space's type and shape. Any that lie outside it are refused."""
        return actions

    def restrict(self, distribution: Distribution, masks: Tensor) -> Distribution:
        """The distribution, conditioned on the actions that `masks` allows."""
        raise InputError(f"{type(self).__name__} actions take no mask; leave it out")

    def read_masks(self, given: Any, name: str, *rows: int) -> Tensor:
        """A user's masks, one for each of the `rows`, as checked flags."""
        masks = as_mask(given, name)
        shape = [*rows, self.mask_size]
        if self.mask_size and list(masks.shape) != shape:
            raise InputError(
                f"{name} must have shape {shape}, with several decisions' masks side by side, "
                f"not {list(masks.shape)}"
            )
        self.check_masks(masks)
        return masks

    def check_masks(self, masks: Tensor) -> None:
        """Refuse masks that leave a row with no action."""
        raise InputError(f"{type(self).__name__} actions take no mask; leave it out")

    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        with drawing(randomness.generator, distribution):
            return distribution.rsample() if distribution.has_rsample else distribution.sample()

    def likeliest(self, distribution: Distribution) -> Tensor:
        return distribution.mode

    def sharpened(self, distribution: Distribution, factor: float) -> Distribution:
        """One that takes the likeliest action, whichever are later masked."""
        return Certain(self.likeliest(distribution))

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        """One number a row."""
        return densities.log_prob(distribution, actions)

    def straying(self, distribution: Distribution) -> Tensor | float:
        """A penalty for a policy whose draws are all clipped, and so would show it no slope."""
        return 0.0

    def for_simulator(self, actions: Tensor, states: Tensor) -> Tensor:
        """The actions as a simulator in these states takes them."""
        return actions.to(states.device)

    def candidates(self, distribution: Distribution, generator: torch.Generator) -> Tensor:
        """``[rows, candidates, ...]``: the likeliest action, and then a few worth comparing."""
        draws = [self.draw(distribution, Randomness(generator)) for _ in range(3)]
        return torch.stack([self.likeliest(distribution), *draws], 1)

    def preferences(self, distribution: Distribution, actions: Tensor) -> Tensor:
        """``[rows, candidates]``: the log-probabilities of `actions`, up to a constant a row."""
        return torch.stack([self.log_prob(distribution, each) for each in actions.unbind(1)], 1)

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
