"""Several choices in one step, each among its own values 0, 1, ..."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from torchsa.actions import categorical
from torchsa.actions.autoregressive import Autoregressive
from torchsa.actions.base import ActionSpace, Randomness
from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError
from torchsa.core.families import unwrapped
from torchsa.core.policy import action_logits, check_output, not_actions

_MOST_DECISIONS = 1000
_MOST_ALTERNATIVES = 7


class Decisions(ActionSpace):
    """Actions are ``[rows, decisions]``, and a mask holds the decisions' masks side by side.

    No method lists the combinations, so time grows with the sum of the `counts`.
    """

    def __init__(self, counts: Sequence[int]) -> None:
        integer(len(counts), "the number of decisions", most=_MOST_DECISIONS)
        self.counts = [integer(count, "each of num_actions") for count in counts]
        self.num_actions = tuple(self.counts)
        self.mask_size = self.phantom_count = sum(self.counts)
        self._tries = 1 + min(2 + len(self.counts), _MOST_ALTERNATIVES)
        # A decision has other logits after each choice of the earlier ones.
        self.breadth = self.counts[0] + self._tries * sum(self.counts[1:])

    def example(self, rows: int, masks: Tensor | None = None) -> Tensor:
        if masks is None:
            return torch.zeros(rows, len(self.counts), dtype=torch.int64)
        return torch.stack([part.byte().argmax(1) for part in masks.split(self.counts, 1)], 1)

    def from_rule(self, actions: Tensor, masks: Tensor | None) -> Tensor:
        if actions.shape[1:] != (len(self.counts),):
            raise not_actions(actions, f"{len(self.counts)} whole numbers a row")
        allowed = [None] * len(self.counts) if masks is None else masks.split(self.counts, 1)
        columns = map(categorical.from_rule, actions.unbind(1), self.counts, allowed)
        return torch.stack(list(columns), 1)

    def check_masks(self, masks: Tensor) -> None:
        for part in masks.split(self.counts, 1):
            categorical.check_allowed(part)

    def restrict(self, distribution: Distribution, masks: Tensor) -> Distribution:
        joint = self._joint(distribution)
        allowed = masks[:, None].split(self.counts, 2)

        def conditional(earlier: Tensor) -> Tensor:
            return categorical.masked(joint.conditional(earlier), allowed[earlier.shape[2]])

        return Autoregressive(conditional, masks.shape[0], len(self.counts))

    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        def pick(decision: int, logits: Tensor) -> Tensor:
            chances = self._checked(decision, logits).softmax(2)
            return categorical.inverted(chances, randomness.like(torch.rand, chances[..., :1]))

        return self._joint(distribution).decode(pick)[:, 0]

    def likeliest(self, distribution: Distribution) -> Tensor:
        def pick(decision: int, logits: Tensor) -> Tensor:
            return self._checked(decision, logits).max(2).indices

        return self._joint(distribution).decode(pick)[:, 0]

    def sharpened(self, distribution: Distribution, factor: float) -> Distribution:
        joint = self._joint(distribution)
        rows = joint.batch_shape[0]
        return Autoregressive(lambda e: factor * joint.conditional(e), rows, len(self.counts))

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        return self._joint(distribution).log_prob(actions)

    def candidates(self, distribution: Distribution, generator: torch.Generator) -> Tensor:
        """Each alternative changes one decision. Those after it answer it, or change as well."""
        rows = distribution.batch_shape[0]
        decisions = len(self.counts)
        tries = self._tries
        offsets = torch.randint(decisions, (rows, 1), generator=generator)
        changed = (offsets + torch.arange(tries)) % decisions
        changed[:, 0] = decisions

        def pick(decision: int, logits: Tensor) -> Tensor:
            flat = logits.flatten(0, 1).cpu()
            other = categorical.alternatives(flat, 1, generator).view(rows, tries)
            follows = torch.rand(rows, tries, generator=generator) < 1 / (1 + decisions)
            differs = (changed == decision) | (follows & (changed < decision))
            return other.where(differs, flat.argmax(1).view(rows, tries))

        return self._joint(distribution).decode(pick, tries)

    def preferences(self, distribution: Distribution, actions: Tensor) -> Tensor:
        """Each decision counts from its likeliest value, so that `likeliest` is the maximum."""
        return self._joint(distribution).total(actions, lambda logits: logits.amax(2, keepdim=True))

    def phantoms(
        self, distribution: Distribution, taken: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Every value of each decision, after those taken. The later ones are drawn again."""
        joint = self._joint(distribution)
        entries = len(taken) * self.mask_size * max(*self.counts, len(self.counts))
        check_size(entries, "the phantoms", "Use fewer branches.")
        owner = torch.arange(len(self.counts)).repeat_interleave(torch.tensor(self.counts))
        values = torch.cat([torch.arange(count) for count in self.counts])
        conditionals = (joint.conditional(taken[:, None, :d]) for d in range(len(self.counts)))
        weights = torch.cat([logits[:, 0].softmax(1) for logits in conditionals], 1)
        forced = values.where(weights.detach().cpu() > 0, taken[:, owner])

        def pick(decision: int, logits: Tensor) -> Tensor:
            levels = torch.rand(len(taken), 1, 1, generator=generator)
            drawn = categorical.inverted(logits.softmax(2).cpu(), levels)
            fixed = forced.where(owner == decision, taken[:, decision, None])
            return drawn.where(owner < decision, fixed)

        with torch.no_grad():
            return joint.decode(pick, self.mask_size), weights

    def features(self, distribution: Distribution, actions: Tensor) -> Tensor:
        columns = map(torch.nn.functional.one_hot, actions.unbind(2), self.counts)
        return torch.cat(list(columns), 2).float()

    def _joint(self, distribution: Distribution) -> Autoregressive:
        """A `Categorical` with a row for each decision stands for independent decisions."""
        shape = (len(self.counts),)
        if isinstance(distribution, Autoregressive) and distribution.event_shape == shape:
            return distribution
        family = unwrapped(distribution)
        wanted = (*shape, max(self.counts))
        if not isinstance(family, Categorical) or family.param_shape[1:] != wanted:
            raise InputError(
                f"for the decisions {tuple(self.counts)}, the policy must return a Categorical "
                f"with logits of shape [n, {shape[0]}, {max(self.counts)}], or be a DecisionPolicy"
            )
        logits = action_logits(family)

        def conditional(earlier: Tensor) -> Tensor:
            decision = earlier.shape[2]
            return logits[:, decision, None, : self.counts[decision]]

        return Autoregressive(conditional, logits.shape[0], len(self.counts))

    def _checked(self, decision: int, logits: Tensor) -> Tensor:
        if logits.shape[2] != self.counts[decision]:
            raise InputError(
                f"decision {decision} has {self.counts[decision]} values, but the policy gives it "
                f"{logits.shape[2]}; build the policy with the problem's num_actions"
            )
        check_output(logits.amax(2))
        return logits
