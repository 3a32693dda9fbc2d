"""Mirror-descent steps for any network, fitted by regression."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import integer, number, positive
from torchsa.core.errors import InputError
from torchsa.core.policy import Policy
from torchsa.estimators.lookahead import Advantages
from torchsa.io.ranks import Ranks, average_gradients
from torchsa.numerics.generators import new_generator

_STEP = 2.0
"""How far a typical advantage asks its logit to move."""
_LEAST_SCALE = 0.1
"""Of the median advantage. Without noise, the scale would otherwise shrink for ever."""
_MINIBATCH = 256
_MOST_LOGITS = 2**16
"""In one minibatch, which is smaller for a policy over many values."""


def mirror_losses(
    policy: Policy,
    advantages: Advantages,
    multipliers: Tensor | None,
    *,
    entropy: float,
    knee: float,
    updates: int,
    ranks: Ranks,
) -> Iterator[Tensor]:
    """The squared errors from one step of `MirrorDescent`, on so many minibatches in turn."""
    costs = _priced(advantages.costs[..., 1:], multipliers)
    if not costs.numel():  # there is only one action
        return
    with torch.no_grad():
        before = _gaps(policy, advantages, slice(None))
    if not before.isfinite().all():
        raise InputError("the policy's output holds NaN or infinity; lower the step size")
    depth = before.double() / knee
    shrinkage = depth.clamp(-50, 50).cosh()
    shrunk = costs.to(depth) / shrinkage
    # Under limits the actions that are mixed tie. By the Lagrangian's own size, a small error in a
    # price would then move them by a whole step.
    unpriced = advantages.costs[0, :, 1:].to(depth) / shrinkage
    scale = torch.stack([shrunk, unpriced]).square().mean((1, 2)).max().sqrt().cpu()
    if costs.any():
        scale = scale.maximum(_LEAST_SCALE * costs[costs != 0].abs().median())
    moves = -_STEP * shrunk / (ranks.mean(scale).item() or 1.0) - entropy * knee * depth.tanh()
    targets = before + moves.to(before)
    for rows in _minibatches(advantages, updates):
        yield (_gaps(policy, advantages, rows) - targets[rows]).square().mean()


def _gaps(policy: Policy, advantages: Advantages, rows: Tensor | slice) -> Tensor:
    """g, as ``[states, candidates - 1]``."""
    distribution = advantages.distribution(policy, rows)
    preferences = advantages.space.preferences(distribution, advantages.actions[rows])
    return preferences[:, 1:] - preferences[:, :1]


def _minibatches(advantages: Advantages, updates: int) -> Sequence[Tensor]:
    states = len(advantages.actions)
    generator = new_generator(advantages.seed, 2)
    affordable = max(_MOST_LOGITS // advantages.space.breadth, _MINIBATCH // 8)
    size = max(min(_MINIBATCH, affordable), states // updates)
    passes = math.ceil(size * updates / states)
    order = torch.cat([torch.randperm(states, generator=generator) for _ in range(passes)])
    return order.split(size)[:updates]


class MirrorDescent:
    """Moves each candidate's log-probability against its advantage, and fits the network to that.

    With g a candidate's log-probability less the likeliest action's, and A its advantage,

        g ← g - 2 A / (s cosh(g/k)) - β k tanh(g/k),

    where s is the root mean square of A / cosh(g/k) in the batch, so the unit of the cost does not
    matter. Near g = 0 this is entropy-regularised mirror descent (Geist, Scherrer and Pietquin,
    2019), whose fixed point is π ∝ exp(-2 A / β s). Further out g grows only as log A. The step is
    a regression and not a gradient, so an action that has become unlikely can still recover.
    `LookaheadLoss` gives the same regression as losses, with `train`'s schedules.

    Args:
        optimizer: any, on the policy's parameters. Adam at 0.003, with a falling rate, suits most.
        forgetting: β, the entropy coefficient. Lower it as training goes on.
        knee: k, the soft limit on g.
        updates: the optimizer's steps for one batch.
        distributed: under torchrun, each rank passes its own advantages, and they learn together.
    """

    def __init__(
        self,
        policy: nn.Module,
        optimizer: torch.optim.Optimizer,
        *,
        forgetting: float = 0.03,
        knee: float = 4.0,
        updates: int = 16,
        distributed: bool = False,
    ) -> None:
        self._policy = policy
        self._optimizer = optimizer
        self._ranks = Ranks(distributed)
        self.forgetting = number(forgetting, "forgetting", 0, 1)
        self.knee = positive(knee, "knee")
        self.updates = integer(updates, "updates")

    def step(self, advantages: Advantages, multipliers: Tensor | None = None) -> None:
        """Call in place of ``optimizer.step()``. Under limits, pass each Lagrange multiplier."""
        settings: Any = {"entropy": self.forgetting, "knee": self.knee, "updates": self.updates}
        for loss in mirror_losses(
            self._policy, advantages, multipliers, **settings, ranks=self._ranks
        ):
            self._optimizer.zero_grad()
            loss.backward()
            if self._ranks.size > 1:
                average_gradients(self._policy.parameters())
            self._optimizer.step()


def _priced(costs: Tensor, multipliers: Tensor | None) -> Tensor:
    prices = costs.new_zeros(0) if multipliers is None else multipliers.to(costs)
    if len(prices) != len(costs) - 1:
        raise InputError(f"the problem has {len(costs) - 1} limits; pass one multiplier for each")
    return costs[0] + torch.tensordot(prices, costs[1:], 1)
