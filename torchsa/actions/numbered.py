"""One choice among the actions 0, 1, ..."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from torchsa.actions.base import ActionSpace, Randomness
from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError
from torchsa.core.policy import action_probabilities, check_output


class Numbered(ActionSpace):
    """Actions are ``[rows]`` whole numbers below `count`. With None, the policy says how many."""

    def __init__(self, count: int | None) -> None:
        self.count = None if count is None else integer(count, "num_actions")

    def example(self, rows: int) -> Tensor:
        return torch.zeros(rows, dtype=torch.int64)

    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        """By inverting the cumulative sums, so that a shared random number couples rows well."""
        sums = action_probabilities(distribution).cumsum(-1)
        if sums.shape[1:] != (self.count,):
            raise InputError(
                f"the problem has {self.count} actions, but the policy's probabilities have "
                f"shape {list(sums.shape)}"
            )
        check_output(sums)
        total = sums[:, -1:]
        level = randomness.like(torch.rand, total) * total
        return (sums <= level).sum(1)

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        chances = action_probabilities(distribution)
        columns = actions[:, None].long().to(chances.device)
        return chances.gather(1, columns)[:, 0].log()

    def restrict(self, distribution: Distribution, masks: Tensor) -> Distribution:
        chances = action_probabilities(distribution)
        if masks.shape != chances.shape or not masks.any(-1).all():
            raise InputError(
                f"an action mask must have one entry for each of the policy's {chances.shape[-1]} "
                "actions, and allow at least one"
            )
        # If the policy gives all the allowed actions no chance at all, they share alike.
        allowed = (chances + 1e-30) * masks.to(chances.device)
        return Categorical(probs=allowed, validate_args=False)

    def phantoms(
        self, distribution: Distribution, taken: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Every action, weighted by its probability. The one taken stands in for the impossible."""
        chances = action_probabilities(distribution)
        check_size(chances.numel(), "the phantoms", "Use fewer branches.")
        possible = chances.detach().cpu() > 0
        every = torch.arange(chances.shape[1])
        return every.where(possible, taken[:, None]), chances

    def features(self, distribution: Distribution, actions: Tensor) -> Tensor:
        count = action_probabilities(distribution).shape[-1]
        return torch.nn.functional.one_hot(actions.long(), count).float()

    @property
    def phantom_count(self) -> int:
        return self.count or 1
