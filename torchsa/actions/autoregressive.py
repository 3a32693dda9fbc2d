"""A distribution over several decisions, each of which may depend on those before it."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.actions import categorical

Conditional = Callable[[Tensor], Tensor]


class Autoregressive(Distribution):
    """π(a) = Π_d π(a_d | a_0, ..., a_(d-1)): any joint law, at the cost of the sum of the sizes.

    Args:
        conditional: from the earlier decisions, ``[rows, tries, d]``, to the logits of decision d,
            ``[rows, tries, values]``. Where they do not depend on the try, that axis may be 1.
        rows: the size of the batch.
        decisions: how many there are.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, conditional: Conditional, rows: int, decisions: int) -> None:
        super().__init__(torch.Size([rows]), torch.Size([decisions]), validate_args=False)
        self.conditional = conditional

    def decode(self, pick: Callable[[int, Tensor], Tensor], tries: int = 1) -> Tensor:
        """``[rows, tries, decisions]``, where ``pick(d, logits)`` gives ``[rows, tries]``."""
        actions = torch.zeros(self.batch_shape[0], tries, 0, dtype=torch.int64)
        for decision in range(self.event_shape[0]):
            logits = self.conditional(actions).expand(-1, tries, -1)
            picked = pick(decision, logits)
            actions = torch.cat([actions.to(picked.device), picked[..., None]], 2)
        return actions

    def total(self, actions: Tensor, level: Callable[[Tensor], Tensor]) -> Tensor:
        """``[rows, tries]``: Σ_d the logit of decision d, less the `level` of its logits."""
        terms = []
        for decision in range(self.event_shape[0]):
            logits = self.conditional(actions[..., :decision])
            shifted = (logits - level(logits)).expand(-1, actions.shape[1], -1)
            terms.append(shifted.gather(2, actions[..., decision, None].to(logits.device)))
        return torch.cat(terms, 2).sum(2)

    @property
    def mode(self) -> Tensor:
        """The likeliest value of each decision in turn."""
        return self.decode(lambda _, logits: logits.argmax(2))[:, 0]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        def pick(_: int, logits: Tensor) -> Tensor:
            return categorical.inverted(logits.softmax(2), torch.rand_like(logits[..., :1]))

        with torch.no_grad():
            draws = self.decode(pick, torch.Size(sample_shape).numel())
        return draws.movedim(1, 0).reshape(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        tries = value.reshape(-1, *self.batch_shape, *self.event_shape).movedim(0, 1)
        logs = self.total(tries, lambda logits: logits.logsumexp(2, keepdim=True))
        return logs.T.reshape(value.shape[:-1])
