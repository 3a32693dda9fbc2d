"""Relative values, learned from the differences between phantoms."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsa.core.modes import learning
from torchsa.core.networks import FadingNormalizer, asinh, linear
from torchsa.core.path import Front
from torchsa.numerics.generators import new_generator
from torchsa.numerics.rounding import TINY
from torchsa.numerics.threads import in_blocks
from torchsa.optim.schedulers import SearchThenConvergeLR

_WIDTH = 48
_LEAST_PAIRS = 16
_MINIBATCH = 256
_UPDATES = 12
_RATE = 5e-3
_SEARCH_STEPS = 50


class RelativeValues:
    """Learns h(x) - h(x'), what a phantom in state x has yet to pay beyond one in x'.

    It stands in for the future of phantoms that a horizon cuts short. It learns by temporal
    differences (Sutton, 1988) between two phantoms of one branch: whatever their common noise
    costs them both cancels, which leaves far less to average away than a single run would.

    Attributes:
        loss: the squared error on its last minibatch, as a share of the targets' mean square.
    """

    def __init__(self) -> None:
        self._network: _Network | None = None
        self.loss = 0.0

    def ahead(self, front: Front, kinds: int) -> Tensor:
        """``[kinds, branches, phantoms]``: what each has yet to pay, up to a constant."""
        if not len(front.states):
            return torch.zeros((), dtype=torch.float64).expand(kinds, *front.rows.shape)
        values = self._of(front.states, kinds).T.contiguous()
        return values[:, front.rows].mul_(front.weights)

    def of_cost(self, states: Tensor) -> Tensor:
        """h of each state, for the cost and not the constraints."""
        return self._of(states, 1)[:, 0]

    @learning()
    def _of(self, states: Tensor, kinds: int) -> Tensor:
        if (network := self._network) is None:
            return torch.zeros(len(states), kinds, dtype=torch.float64)
        return in_blocks(lambda rows: network(states[rows]).double() * network.scale, len(states))

    @learning()
    @torch.no_grad()
    def learn(self, front: Front, ahead: Tensor, seed: int) -> None:
        """From an estimate of `ahead` that looked further."""
        apart = (front.rows != front.rows[:, :1]) | (front.weights != front.weights[:, :1])
        branch, phantom = apart.nonzero().T
        if len(branch) < _LEAST_PAIRS:
            return
        generator = new_generator(seed, 3)
        drawn = torch.randint(len(branch), (_UPDATES * _MINIBATCH,), generator=generator)
        branch, phantom = branch[drawn], phantom[drawn]
        columns = torch.stack([phantom, torch.zeros_like(phantom)], 1)
        pairs = front.states[front.rows[branch[:, None], columns]]
        signs = torch.tensor([1.0, -1.0])
        weights = (front.weights[branch[:, None], columns] * signs).float()[..., None]
        targets = ahead[:, branch, phantom].T
        network = self._network or self._build(pairs.shape[2], len(ahead), generator)
        unit = targets.square().mean(0).sqrt().clamp(min=TINY)
        network.adapt(pairs, weights, unit)
        gain = (network.scale / unit).clamp(max=1e6).float()
        targets = (targets / unit).float()
        parts = network.inputs(pairs), weights * gain, targets
        minibatches = (part.split(_MINIBATCH) for part in parts)
        for inputs, factors, wanted in zip(*minibatches, strict=True):
            with torch.enable_grad():
                predicted = (network.of_inputs(inputs) * factors).sum(1)
                self._optimizer.zero_grad()
                loss = (predicted - wanted).square().mean()
                loss.backward()
            self._optimizer.step()
        self._scheduler.step()
        self.loss = loss.item()

    def _build(self, inputs: int, kinds: int, generator: torch.Generator) -> "_Network":
        self._network = _Network(inputs, kinds, generator)
        parameters = self._network.parameters()
        self._optimizer = torch.optim.Adam(parameters, _RATE, betas=(0.9, 0.99), fused=True)
        self._scheduler = SearchThenConvergeLR(self._optimizer, _SEARCH_STEPS)
        return self._network

    def state_dict(self) -> dict[str, Any]:
        if self._network is None:
            return {}
        state = {"network": dict(self._network.state_dict()), "adam": self._optimizer.state_dict()}
        return copy.deepcopy(state) | {"lessons": self._scheduler.last_epoch}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._network = None
        if state:
            saved = state["network"]
            inputs = len(saved["normalizer.mean"])
            network = self._build(inputs, len(saved["scale"]), new_generator(0))
            network.load_state_dict(saved)
            self._optimizer.load_state_dict(copy.deepcopy(state["adam"]))
            self._scheduler.last_epoch = state["lessons"]


class _Network(nn.Module):
    """Half of its last units are squares, since the value of a queue is about quadratic."""

    scale: Tensor

    def __init__(self, inputs: int, kinds: int, generator: torch.Generator) -> None:
        super().__init__()
        self.normalizer = FadingNormalizer(inputs)
        self.first = linear(inputs, _WIDTH, 1.0, generator)
        self.second = linear(_WIDTH, 2 * _WIDTH, 1.0, generator)
        self.last = linear(2 * _WIDTH, kinds, 0.0, generator)
        self.float()
        self.register_buffer("scale", torch.zeros(kinds, dtype=torch.float64))

    def forward(self, states: Tensor) -> Tensor:
        return self.of_inputs(self.inputs(states))

    def inputs(self, states: Tensor) -> Tensor:
        return 4 * asinh((states - self.normalizer.mean) / (4 * self.normalizer.scale))

    def of_inputs(self, inputs: Tensor) -> Tensor:
        hidden = functional.silu(self.first(inputs))
        smooth, squared = self.second(hidden).chunk(2, -1)
        return self.last(torch.cat([functional.silu(smooth), squared.square() / 2], -1))

    @torch.no_grad()
    def adapt(self, pairs: Tensor, weights: Tensor, unit: Tensor) -> None:
        """Scale the output so that its slopes are about 1, and keep the values as they are."""
        self.normalizer.update(pairs)
        z = (pairs - self.normalizer.mean) / self.normalizer.scale
        differences = torch.cat([(z * weights).sum(1), weights.sum(1)], 1)
        wanted = unit / differences.square().sum(1).mean().sqrt().clamp(min=1e-6)
        scale = self.scale.lerp(wanted, 0.2).where(self.scale > 0, wanted)
        self.last.weight.mul_((self.scale / scale)[:, None])
        self.last.bias.mul_(self.scale / scale)
        self.scale.copy_(scale)
