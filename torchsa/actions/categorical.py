"""The arithmetic of one choice among the values 0, 1, ..., which lie on the last axis."""

import torch
from torch import Tensor

from torchsa.core.checks import first, require
from torchsa.core.errors import InputError
from torchsa.core.policy import check_output, numbered_actions

IMPOSSIBLE = -1e30
"""The logit of a masked value. Unlike -inf, it makes no NaN in a difference or a gradient."""
_LEAST_ALLOWED = -1e20
_EXPLORING = 0.5
"""How often the last alternative ignores the policy."""


def masked(logits: Tensor, allowed: Tensor) -> Tensor:
    """If the policy gives all the allowed values no chance at all, they share alike."""
    return logits.clamp(min=_LEAST_ALLOWED).where(allowed.to(logits.device), IMPOSSIBLE)


def likeliest(logits: Tensor) -> Tensor:
    highest, values = logits.max(-1)
    check_output(highest)
    return values


def inverted(chances: Tensor, levels: Tensor) -> Tensor:
    """The value at each quantile in [0, 1). Rows that share a level get values that are close."""
    sums = chances.cumsum(-1)
    return (sums <= levels * sums[..., -1:]).sum(-1)


def alternatives(logits: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``[rows, count]``: allowed values other than the likeliest, which fills any places left.

    They are drawn from the policy without replacement, by adding Gumbel noise (Kool, van Hoof and
    Welling, 2019). A policy that has settled in one basin would never look at another, such as
    "order nothing" beside a fixed charge. So the last is often an end of the range, or anywhere.
    """
    logits = logits.detach().cpu()
    best = logits.argmax(1, keepdim=True)
    others = (logits > IMPOSSIBLE / 2).scatter(1, best, False)
    gumbel = -torch.empty_like(logits).exponential_(generator=generator).log()
    keys = logits.clamp(min=_LEAST_ALLOWED) + gumbel
    chosen = keys.where(others, IMPOSSIBLE).topk(count).indices
    if logits.shape[1] > count + 1:
        explores = torch.rand(len(logits), generator=generator) < _EXPLORING
        chosen[:, -1] = _explorer(others, gumbel, generator).where(explores, chosen[:, -1])
    return chosen.where(others.gather(1, chosen), best)


def _explorer(allowed: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
    """The least allowed value, the greatest, or any, in the ratio 4 : 1 : 3."""
    kind = torch.rand(len(allowed), generator=generator)
    least = allowed.byte().argmax(1)
    greatest = allowed.shape[1] - 1 - allowed.flip(1).byte().argmax(1)
    anywhere = noise.where(allowed, IMPOSSIBLE).argmax(1)
    return least.where(kind < 4 / 8, greatest.where(kind < 5 / 8, anywhere))


def check_allowed(allowed: Tensor) -> None:
    possible = allowed.any(-1)
    require(
        possible.all(),
        lambda: (
            f"row {first(~possible)[0]} of the action mask allows nothing; allow at least one "
            "action in every state, and for each decision"
        ),
    )


def from_rule(values: Tensor, count: int, allowed: Tensor | None) -> Tensor:
    """A rule's ``[rows]`` choices, as whole numbers that are in range and allowed."""
    whole = numbered_actions(values, count)
    if allowed is not None:
        forbidden = ~allowed.to(whole.device).gather(1, whole[:, None])[:, 0]
        if forbidden.any():
            raise InputError(
                f"the rule chose action {whole[forbidden][0].item()} where the mask forbids it; "
                "make the rule keep to the mask"
            )
    return whole
