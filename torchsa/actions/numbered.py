"""One choice among the actions 0, 1, ..."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution
from torch.nn import functional

from torchsa.actions import categorical
from torchsa.actions.base import ActionSpace, Randomness
from torchsa.core.checks import check_indices, check_size, integer, require
from torchsa.core.errors import InputError
from torchsa.core.families import reachable
from torchsa.core.modes import widened
from torchsa.core.policy import Certain, action_logits, action_probabilities, check_output
from torchsa.numerics.generators import parameters_of

_ALTERNATIVES = 3


class Numbered(ActionSpace):
    """Actions are ``[rows]`` whole numbers below `count`. With None, the policy says how many."""

    def __init__(self, count: int | None) -> None:
        self.count = None if count is None else integer(count, "num_actions")
        self.num_actions = self.count
        self.mask_size = self.count or 0
        self.phantom_count = self.breadth = self.count or 1

    def example(self, rows: int, masks: Tensor | None = None) -> Tensor:
        if masks is None:
            return torch.zeros(rows, dtype=torch.int64)
        return masks.byte().argmax(1)

    def choose(
        self, distribution: Distribution, masks: Tensor | None, randomness: Randomness | None
    ) -> Tensor:
        """Phantoms ask for the likeliest at every step, so that case builds no distribution."""
        if masks is None or randomness is not None or not isinstance(distribution, Categorical):
            return super().choose(distribution, masks, randomness)
        logits = self._checked(action_logits(distribution))
        return categorical.likeliest(categorical.masked(logits, masks))

    def from_rule(self, actions: Tensor, masks: Tensor | None) -> Tensor:
        return categorical.from_rule(actions, self.mask_size, masks)

    def check_masks(self, masks: Tensor) -> None:
        categorical.check_allowed(masks)

    def restrict(self, distribution: Distribution, masks: Tensor) -> Distribution:
        logits = self._checked(action_logits(distribution))
        fault = (
            f"an action mask must have one entry for each of the policy's {logits.shape[-1]} "
            "actions, and allow at least one"
        )
        if masks.shape != logits.shape:
            raise InputError(fault)
        require(masks.any(-1).all(), lambda: fault)
        return Categorical(logits=categorical.masked(logits, masks), validate_args=False)

    def chances(self, distribution: Distribution, masks: Tensor | None = None) -> Tensor:
        """``[rows, actions]``: the probability with which `choose` draws each."""
        if isinstance(distribution, Certain):
            return functional.one_hot(self.from_rule(distribution.actions, masks), self.mask_size)
        if masks is not None:
            distribution = self.restrict(distribution, masks)
        chances = self._checked(action_probabilities(distribution))
        check_output(chances)
        return widened(chances)

    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        chances = self.chances(distribution)
        return categorical.inverted(chances, randomness.like(torch.rand, chances[:, :1]))

    def likeliest(self, distribution: Distribution) -> Tensor:
        return categorical.likeliest(self._checked(action_logits(distribution)))

    def sharpened(self, distribution: Distribution, factor: float) -> Distribution:
        return Categorical(logits=factor * action_logits(distribution), validate_args=False)

    def _checked(self, table: Tensor) -> Tensor:
        if self.count is not None and table.shape[1:] != (self.count,):
            raise InputError(
                f"the problem has {self.count} actions, but the policy's probabilities have "
                f"shape {list(table.shape)}"
            )
        return table

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        """A log's whole numbers may also be counts, several choices, or amounts."""
        is_choice = isinstance(distribution, Categorical | Bernoulli)
        if self.count is None and not (is_choice and actions[0].numel() == 1):
            like = parameters_of(distribution)[0]
            return super().log_prob(distribution, actions.to(like))
        chances = self._checked(action_probabilities(distribution))
        count = chances.shape[-1]
        if chances.shape[:-1].numel() not in (1, len(actions)) or actions[0].numel() != 1:
            raise InputError(
                f"the actions have shape {list(actions.shape)}, but the policy's probabilities "
                f"have shape {list(chances.shape)}; give each step one action"
            )
        columns = actions.reshape(-1, 1).long().to(chances.device)
        check_indices(columns, "the path's actions", count)
        taken = chances.reshape(-1, count).expand(len(actions), -1).gather(1, columns)
        return widened(taken[:, 0]).log()

    def candidates(self, distribution: Distribution, generator: torch.Generator) -> Tensor:
        logits = action_logits(distribution).cpu()
        count = min(_ALTERNATIVES, logits.shape[1] - 1)
        others = categorical.alternatives(logits, count, generator)
        return torch.cat([logits.argmax(1, keepdim=True), others], 1)

    def preferences(self, distribution: Distribution, actions: Tensor) -> Tensor:
        logits = action_logits(distribution)
        return logits.gather(1, actions.to(logits.device))

    def phantoms(
        self, distribution: Distribution, taken: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Every action, weighted by its probability. The one taken stands in for the impossible."""
        chances = self._checked(action_probabilities(distribution))
        check_size(chances.numel(), "the phantoms", "Use fewer branches.")
        possible = reachable(distribution, chances).cpu()
        every = torch.arange(chances.shape[1])
        return every.where(possible, taken[:, None]), chances

    def features(self, distribution: Distribution, actions: Tensor) -> Tensor:
        count = action_probabilities(distribution).shape[-1]
        return functional.one_hot(actions.long(), count).float()
