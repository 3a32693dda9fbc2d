"""A vector of real numbers, perhaps within bounds."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsa.actions.base import ActionSpace, Randomness
from torchsa.core.bounds import read_bounds
from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError
from torchsa.core.policy import check_output
from torchsa.estimators.triplets import rule_for, triplets
from torchsa.numerics.generators import drawing, parameters_of, unwrapped


class Real(ActionSpace):
    """Actions are ``[rows, size]``. A policy may pass the `bounds`, and is then clipped to them."""

    continuous = True

    def __init__(self, size: int, bounds: Any = None) -> None:
        self.size = integer(size, "action_size")
        self.bounds = None if bounds is None else read_bounds(bounds, torch.zeros(self.size))

    def example(self, rows: int) -> Tensor:
        return torch.zeros(rows, self.size)

    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        family = unwrapped(distribution)
        if isinstance(family, Normal):
            noise = randomness.like(torch.randn, family.loc)
            actions = torch.addcmul(family.loc, family.scale, noise)
        else:
            with drawing(randomness.generator, distribution):
                actions = distribution.sample()
        return self._checked(actions, family)

    def _checked(self, actions: Tensor, family: Distribution) -> Tensor:
        if not actions.is_floating_point() or actions.ndim == 0 or actions[0].numel() != self.size:
            raise InputError(
                f"the problem takes {self.size} real numbers an action, but the policy's "
                f"{type(family).__name__} gives shape {list(actions.shape)}; use a GaussianPolicy"
            )
        check_output(actions)
        return actions

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        like = parameters_of(distribution)[0]
        return super().log_prob(distribution, actions.to(like))

    def for_simulator(self, actions: Tensor, states: Tensor) -> Tensor:
        actions = actions.to(states.device).view(len(states), -1)
        if states.is_floating_point():
            actions = actions.to(states.dtype)
        if self.bounds is None:
            return actions
        lower, upper = self.bounds
        return actions.clamp(lower.to(actions), upper.to(actions))

    def phantoms(
        self, distribution: Distribution, taken: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """A pair for each coordinate and parameter, from the family's triplet g (p⁺ - p⁻)."""
        family = _with_weak_derivative(distribution)
        sample = taken.to(family.mean).reshape(1, *family.batch_shape)
        fix = "Use fewer branches, or ScoreFunction()."
        check_size(self.phantom_count * sample.numel(), "the phantoms", fix)
        rows = sample.view(-1, 1, self.size)
        one_coordinate = torch.eye(self.size, dtype=torch.bool, device=sample.device)
        actions = []
        weights = []
        for parameter, weight, plus, minus in triplets(family, sample, generator):
            scaled = (parameter * weight).reshape(-1, self.size)
            for part, sign in (plus, 1), (minus, -1):
                actions.append(part.reshape(rows.shape).where(one_coordinate, rows))
                weights.append(sign * scaled)
        every = torch.cat(actions, 1).to(taken)
        return every.view(*every.shape[:2], *taken.shape[1:]), torch.cat(weights, 1)

    @property
    def phantom_count(self) -> int:
        """A normal has two parameters, and each gets a pair."""
        return 4 * self.size


def _with_weak_derivative(distribution: Distribution) -> Distribution:
    family = unwrapped(distribution)
    try:
        rule_for(family)
    except InputError:
        raise InputError(
            f"no weak derivative is registered for {type(family).__name__} actions; "
            "use ScoreFunction(), or algorithm='score-function'"
        ) from None
    return family
