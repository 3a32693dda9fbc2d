"""Natural-gradient steps for any network, on any torch optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, kl_divergence

from torchsa.core.checks import number
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign, restored
from torchsa.core.path import Path
from torchsa.estimators.base import distribution_at
from torchsa.numerics.generators import drawing, new_generator

_SAMPLES = 512
"""The steps at which divergences are measured, so that a long batch costs no more to solve."""
_DAMPING = 0.03
"""Added to the Fisher matrix's diagonal, since a network's has many eigenvalues near 0."""
_GRADIENT_ITERATIONS = 8
"""Each costs a backward pass, and conjugate gradients make most of their progress early."""
_ENTROPY_ITERATIONS = 3
"""Fewer, since the pull towards random actions need only be roughly right."""
_SOLVER_TOLERANCE = 1e-8
"""A squared residual this much smaller than the first is close to float32's rounding."""
_SCALE_MEMORY = 0.95
"""The gradient's length is averaged over about 20 steps, so steps shrink when it falls."""
_FADE_STEPS = 15
"""The entropy's weight falls to a quarter in this many steps, so it shapes only early learning."""
_LEAST_ENTROPY_WEIGHT = 1e-3
"""A weaker pull, beside a gradient of length near 1, is not worth its own solve."""
_PROBE = 0.01
"""The length of a step for differences: small beside a weight, and large beside its rounding."""
_MOST_HALVINGS = 20
"""By then a millionth of the step is left."""
_DIVERGENCE_ROUNDING = 1e-6
"""In float32, a policy that has hardly moved can show a divergence of about this size."""


class TrustRegion:
    """Wraps an optimizer's step so that it changes the policy's behaviour by a known amount.

    The gradient is replaced by the natural gradient, found by conjugate gradients, in units of its
    recent length. With plain SGD a step of size ε then moves the policy by a Kullback-Leibler
    divergence of at most about ε²/2, whatever the network and the unit of the cost. A step that
    moves it much further is halved until it does not.

    With g the gradient, F the damped Fisher matrix, H the mean entropy and w its weight,

        direction = F⁻¹g / max(L, running mean of L) - w F⁻¹∇H,  where L = √(gᵀF⁻¹g).

    See Kakade, "A Natural Policy Gradient" (2001), and Schulman, Levine, Moritz, Jordan and
    Abbeel, "Trust Region Policy Optimization" (2015).

    Args:
        entropy: the first weight of a pull towards more random actions. It fades as 1/n².
    """

    def __init__(
        self, policy: nn.Module, optimizer: torch.optim.Optimizer, *, entropy: float = 0.2
    ) -> None:
        self._policy = policy
        self._optimizer = optimizer
        self._params = [param for param in policy.parameters() if param.requires_grad]
        self._entropy = number(entropy, "entropy", 0)
        self._state = {"steps": 0, "scale": 0.0}
        self._twice_differentiable = True
        self.divergence = 0.0

    def step(self, path: Path) -> None:
        """Call in place of ``optimizer.step()``, after ``loss.backward()``."""
        if all(param.grad is None for param in self._params):
            raise InputError("the policy has no gradient; call loss.backward() first")
        generator = new_generator(path.seed, 2)
        steps = torch.randperm(path.costs.numel(), generator=generator)[:_SAMPLES]
        with torch.no_grad():
            before = distribution_at(self._policy, path, steps)
        divergence_of = _divergence_from(before, generator)
        now = partial(distribution_at, self._policy, path, steps)
        self._set_gradient(self._direction(now, divergence_of))

        start = [param.detach().clone() for param in self._params]
        allowed = float(self._optimizer.param_groups[0]["lr"]) ** 2
        self._optimizer.step()
        self._state["steps"] += 1
        with torch.no_grad():
            for _ in range(_MOST_HALVINGS):
                after = distribution_at(self._policy, path, steps)
                self.divergence = divergence_of(after).item()
                if self.divergence <= allowed + _DIVERGENCE_ROUNDING:
                    break
                self._halve_step(start)

    def _set_gradient(self, direction: Tensor) -> None:
        for param, part in zip(self._params, self._shaped(direction), strict=True):
            param.grad = part

    def _shaped(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([param.numel() for param in self._params])
        return [part.view_as(p).to(p) for p, part in zip(self._params, parts, strict=True)]

    def _halve_step(self, start: list[Tensor]) -> None:
        midpoints = [(new + old) / 2 for new, old in zip(self._params, start, strict=True)]
        assign(self._params, midpoints)

    def _direction(
        self, now: Callable[[], Distribution], divergence_of: Callable[[Distribution], Tensor]
    ) -> Tensor:
        curvature = self._curvature(lambda: divergence_of(now()))

        def fisher_product(vector: Tensor) -> Tensor:
            """The Fisher matrix is the divergence's Hessian, and is never formed."""
            return curvature(vector) + _DAMPING * vector

        direction = self._scaled_natural_gradient(fisher_product)
        weight = self._entropy / (1 + self._state["steps"] / _FADE_STEPS) ** 2
        if weight > _LEAST_ENTROPY_WEIGHT:
            try:
                entropy_gradient = self._gradient(now().entropy().mean())
                pull = _conjugate_gradients(fisher_product, entropy_gradient, _ENTROPY_ITERATIONS)
                direction -= weight * pull
            except NotImplementedError:  # this distribution does not know its entropy
                self._entropy = 0.0
        return direction

    def _curvature(self, divergence: Callable[[], Tensor]) -> Callable[[Tensor], Tensor]:
        """Products with the Hessian: by autograd, or else by differences of the gradient.

        Torch has no second derivative for attention, for compiled graphs, and for some others.
        """
        if self._twice_differentiable:
            try:
                gradient = self._gradient(divergence(), create_graph=True, retain_graph=True)
                product = partial(self._gradient, gradient, retain_graph=True)
                if product(torch.ones_like(gradient)).any():
                    return product
            except RuntimeError:
                self._twice_differentiable = False

        def by_differences(vector: Tensor) -> Tensor:
            size = _PROBE / (vector.norm().item() or 1.0)
            sides = []
            with restored(list(self._params)) as start:
                for step in size * vector, -size * vector:
                    assign(self._params, map(torch.add, start, self._shaped(step)))
                    sides.append(self._gradient(divergence()))
            return (sides[0] - sides[1]) / (2 * size)

        return by_differences

    def _scaled_natural_gradient(self, fisher_product: Callable[[Tensor], Tensor]) -> Tensor:
        """F⁻¹g in units of its recent length, which this brings up to date."""
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._params]
        gradient = torch.cat([grad.flatten() for grad in grads])
        if not gradient.isfinite().all():
            raise InputError("the policy's gradient holds NaN or infinity; check the network")
        size = gradient.abs().max().item() or 1.0
        unit_gradient = gradient / size  # so that squares neither overflow nor vanish
        natural = _conjugate_gradients(fisher_product, unit_gradient, _GRADIENT_ITERATIONS)
        length = size * natural.dot(unit_gradient).clamp(min=0).sqrt().item()

        scale = self._state["scale"] or length  # the first step starts the running mean
        scale += (1 - _SCALE_MEMORY) * (length - scale)
        self._state["scale"] = scale
        divisor = max(scale, length) or 1.0
        return natural * (size / divisor)

    def _gradient(self, output: Tensor, vector: Tensor | None = None, **options: bool) -> Tensor:
        if not output.requires_grad:
            return torch.cat([torch.zeros_like(param).flatten() for param in self._params])
        parts = torch.autograd.grad(output, self._params, vector, materialize_grads=True, **options)
        return torch.cat([part.flatten() for part in parts])

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = dict(state)


def _divergence_from(
    before: Distribution, generator: torch.Generator
) -> Callable[[Distribution], Tensor]:
    """The function that gives KL(before ‖ now), averaged over the batch.

    Where torch has no formula it is ½ (log now(u) - log before(u))² at actions u drawn from
    `before`, whose mean is right to second order.
    """
    count = before.batch_shape[0]
    if isinstance(before, Categorical):
        probabilities = before.probs
        logits = before.logits  # they are clamped, so finite

        def categorical(now: Any) -> Tensor:
            log_ratios = (logits - now.logits).nan_to_num(0)
            return (probabilities * log_ratios).sum() / count

        return categorical

    if _has_divergence_formula(before):
        return lambda now: kl_divergence(before, now).sum() / count

    with drawing(generator, before):
        actions = before.sample()

    def sampled(now: Distribution) -> Tensor:
        log_ratios = now.log_prob(actions) - before.log_prob(actions)
        return log_ratios.square().sum() / (2 * count)

    return sampled


def _has_divergence_formula(distribution: Distribution) -> bool:
    try:
        kl_divergence(distribution, distribution)
    except NotImplementedError:
        return False
    return True


def _conjugate_gradients(product: Callable[[Tensor], Tensor], b: Tensor, iterations: int) -> Tensor:
    """Approach the x with A x = b, given ``product(v)`` = A v (Hestenes and Stiefel, 1952)."""
    x = torch.zeros_like(b)
    residual = b
    direction = b
    squared_residual = b.dot(b).item()
    tolerance = _SOLVER_TOLERANCE * squared_residual
    for _ in range(iterations):
        if squared_residual <= tolerance:
            break
        image = product(direction)
        curvature = direction.dot(image).item()
        if curvature <= 0:  # A is positive definite, but for rounding
            break
        step_size = squared_residual / curvature
        x = x.add(direction, alpha=step_size)
        residual = residual.sub(image, alpha=step_size)
        previous = squared_residual
        squared_residual = residual.dot(residual).item()
        direction = residual.add(direction, alpha=squared_residual / previous)
    return x
