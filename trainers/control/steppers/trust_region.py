"""Natural-gradient steps for any network, on any torch optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, kl_divergence

from torchsa.core.checks import number
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.estimators.base import distribution_at
from torchsa.numerics.generators import drawing, new_generator

_SAMPLES = 512
_DAMPING = 0.03
_SCALE_MEMORY = 0.95
_FADE_STEPS = 15


class TrustRegion:
    """Wraps an optimizer's step so that it changes the policy's behaviour by a known amount.

    The gradient is replaced by the natural gradient, found by conjugate gradients, in units of its
    recent length. With plain SGD a step of size ε then moves the policy by a Kullback-Leibler
    divergence of at most about ε²/2, whatever the network and the unit of the cost. A step that
    moves it much further is halved until it does not.

    Args:
        entropy: the first weight of a pull towards more random actions. It fades as 1/n².
    """

    def __init__(
        self, policy: nn.Module, optimizer: torch.optim.Optimizer, *, entropy: float = 0.2
    ) -> None:
        self._policy, self._optimizer = policy, optimizer
        self._params = [param for param in policy.parameters() if param.requires_grad]
        self._entropy = number(entropy, "entropy", 0)
        self._state = {"steps": 0, "scale": 0.0}
        self.divergence = 0.0

    def step(self, path: Path) -> None:
        """Call in place of ``optimizer.step()``, after ``loss.backward()``."""
        if all(param.grad is None for param in self._params):
            raise InputError("the policy has no gradient; call loss.backward() first")
        generator = new_generator(path.seed, 2)
        steps = torch.randperm(path.costs.numel(), generator=generator)[:_SAMPLES]
        with torch.no_grad():
            before = distribution_at(self._policy, path, steps)
        now = distribution_at(self._policy, path, steps)
        distance = _distance_from(before, generator)
        direction = self._direction(now, distance(now))
        for param, part in zip(
            self._params, direction.split([p.numel() for p in self._params]), strict=True
        ):
            param.grad = part.view_as(param).to(param)

        start = [param.detach().clone() for param in self._params]
        allowed = float(self._optimizer.param_groups[0]["lr"]) ** 2
        self._optimizer.step()
        self._state["steps"] += 1
        with torch.no_grad():
            for _ in range(20):
                self.divergence = distance(distribution_at(self._policy, path, steps)).item()
                if self.divergence <= allowed + 1e-6:
                    break
                assign(
                    self._params, ((p + s) / 2 for p, s in zip(self._params, start, strict=True))
                )

    def _direction(self, now: Distribution, divergence: Tensor) -> Tensor:
        slope = self._gradient(divergence, create_graph=True)

        def fisher(vector: Tensor) -> Tensor:
            return self._gradient(slope, vector) + _DAMPING * vector

        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._params]
        gradient = torch.cat([grad.flatten() for grad in grads])
        if not gradient.isfinite().all():
            raise InputError("the policy's gradient holds NaN or infinity; check the network")
        size = gradient.abs().max().item() or 1.0  # so that squares neither overflow nor vanish
        direction = _solve(fisher, gradient / size, 8)
        length = size * (direction @ (gradient / size)).clamp(min=0).sqrt().item()
        scale = self._state["scale"] or length
        self._state["scale"] = scale = scale + (1 - _SCALE_MEMORY) * (length - scale)
        direction *= size / (max(scale, length) or 1.0)
        weight = self._entropy / (1 + self._state["steps"] / _FADE_STEPS) ** 2
        if weight > 1e-3:
            try:
                direction -= weight * _solve(fisher, self._gradient(now.entropy().mean()), 3)
            except NotImplementedError:  # this distribution does not know its entropy
                self._entropy = 0.0
        return direction

    def _gradient(self, output: Tensor, vector: Tensor | None = None, **options: bool) -> Tensor:
        if not output.requires_grad:
            return torch.cat([torch.zeros_like(param).flatten() for param in self._params])
        parts = torch.autograd.grad(
            output, self._params, vector, retain_graph=True, materialize_grads=True, **options
        )
        return torch.cat([part.flatten() for part in parts])

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = dict(state)


def _distance_from(
    before: Distribution, generator: torch.Generator
) -> Callable[[Distribution], Tensor]:
    """The mean divergence over a batch; without a formula, a sampled second-order estimate."""
    count = before.batch_shape[0]
    if isinstance(before, torch.distributions.Categorical):  # its logits are clamped, so finite
        old = before.probs, before.logits
        return lambda now: (old[0] * (old[1] - now.logits).nan_to_num(0)).sum() / count  # type: ignore[attr-defined]
    try:
        kl_divergence(before, before)
    except NotImplementedError:
        with drawing(generator, before):
            actions = before.sample()
        return lambda now: (
            (now.log_prob(actions) - before.log_prob(actions)).square().sum() / (2 * count)
        )
    return lambda now: kl_divergence(before, now).sum() / count


def _solve(matrix: Callable[[Tensor], Tensor], b: Tensor, iterations: int) -> Tensor:
    """Conjugate gradients."""
    x, residual, search = torch.zeros_like(b), b, b
    first = squared = (b @ b).item()
    for _ in range(iterations):
        if (
            squared <= 1e-8 * first
            or (curvature := (search @ (image := matrix(search))).item()) <= 0
        ):
            break
        x = x.add(search, alpha=squared / curvature)
        residual = residual.sub(image, alpha=squared / curvature)
        squared, previous = (residual @ residual).item(), squared
        search = residual.add(search, alpha=squared / previous)
    return x
