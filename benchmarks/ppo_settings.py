"""What the PPO peers share: their settings, and the units in which they see a problem."""

import functools
from typing import NamedTuple

import numpy as np
import torch

from torchsa.models.problems.standard import STANDARD


class Settings(NamedTuple):
    rate: float = 3e-3
    """Adam's."""
    horizon: float = 20
    """1 / (1 - γ)."""
    trace: float = 5
    """1 / (1 - λ)."""
    entropy: float = 0.003
    chains: int = 256
    """Each takes 32 steps between updates, which go through them in 8 parts."""
    epochs: int = 2
    width: int = 64
    """Of each of the two layers of the actor and of the critic."""
    life: float = 1000
    """The mean steps before a chain restarts, to forget what an early policy piled up."""
    deviation: float = 0.5
    """The first of a real action, in units of the rule's own."""

    def at(self, share):
        """After this share of the steps, the rate has fallen, and lives have grown from 20."""
        share = min(share, 1)
        return self._replace(rate=self.rate * (1 - share), life=20 + self.life * share)


STEPS = 32
MINIBATCHES = 8


class Units(NamedTuple):
    """Means and deviations under the textbook rule: a help that torchsa does not get."""

    state_mean: np.ndarray
    state_scale: np.ndarray
    cost_mean: float
    cost_scale: float

    def observe(self, states, library=np):
        return 4 * library.arcsinh((states - self.state_mean) / self.state_scale / 4)

    def reward(self, costs, settings):
        return (self.cost_mean - costs) / self.cost_scale / settings.horizon**0.5


@functools.cache
def units(name):
    simulator, generator = STANDARD[name].make(), torch.Generator().manual_seed(0)
    states = simulator.reset(500, generator)
    for _ in range(1000):
        noise = simulator.noise(len(states), generator)
        states, costs = simulator.step(states, simulator.rule(states), noise)
    moments = states.mean(0).numpy(), states.std(0).clamp(min=1).numpy()
    return Units(*moments, costs.mean().item(), costs.std().item())
