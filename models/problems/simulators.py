"""Ready-made simulators. Wrap one in `Simulation`, or hand it straight to `train`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsa.core.checks import as_floats, integer, number, positive
from torchsa.core.errors import InputError
from torchsa.numerics.generators import new_generator


class CartPole:
    """Barto, Sutton and Anderson's pole on a cart, with Gymnasium's CartPole-v1 constants."""

    num_actions = 2
    time_limit = 500
    maximize = True

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return (torch.rand(n, 4, generator=generator) - 0.5) / 10

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.empty(n, 0)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gravity, pole, both, half_length, force, tick = 9.8, 0.1, 1.1, 0.5, 10.0, 0.02
        _, speed, angle, spin = state.T.contiguous()
        sin, cos, lever = angle.sin(), angle.cos(), pole * half_length / both
        push = action.to(state.dtype).mul_(2 * force / both).sub_(force / both)
        push.addcmul_(spin * spin, sin, value=lever)
        inertia = (cos * cos).mul_(-lever).add_(half_length * 4 / 3)
        turning = (gravity * sin).addcmul_(cos, push, value=-1).div_(inertia)
        moving = push.addcmul_(turning, cos, value=-lever)
        state = state.add(torch.stack([speed, moving, spin, turning], 1), alpha=tick)
        fallen = (state[:, 0].abs() > 2.4) | (state[:, 2].abs() > math.radians(12))
        return state, torch.ones_like(sin), fallen


class QueueingNetwork:
    """Queues in series that share one extra server. The action is the station that it helps.

    In each step a job arrives with probability `arrival`, and each busy station finishes one with
    probability ``service[i]``, or `boost` more if it is helped. A job waits if the next station is
    full. The cost is the number of jobs in the network. The defaults have 51^6 states.
    """

    def __init__(
        self,
        service: Sequence[float] = (0.4, 0.3, 0.45, 0.35, 0.3, 0.4),
        *,
        arrival: float = 0.35,
        boost: float = 0.5,
        capacity: int = 50,
    ) -> None:
        self.service = torch.tensor([number(rate, "service", 0, 1) for rate in service])
        self.arrival, self.boost = number(arrival, "arrival", 0, 1), number(boost, "boost", 0, 1)
        self.capacity = integer(capacity, "capacity")
        self.num_actions = len(self.service)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, self.num_actions)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.rand(n, self.num_actions + 1, generator=generator)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        helped = action[:, None] == torch.arange(self.num_actions)
        served = (noise[:, 1:] < self.service + self.boost * helped) & (state > 0)
        flow = torch.cat([noise[:, :1] < self.arrival, served], 1).to(state)
        flow[:, :-1] *= state < self.capacity
        return state - flow.diff(), state.sum(1)


class AdaptiveModulation:
    """The paper's radio link: choose the low (0) or the high (1) data rate, for most throughput.

    The packet error rate x is hidden. Its log-odds drift, with noise, towards a level that depends
    on the rate in use. What is observed is an unbiased measurement y of x. A step delivers
    (1 - x) times the rate. The paper gives the structure; these numbers are the library's own.
    """

    num_actions = 2
    maximize = True

    def __init__(
        self,
        rates: Sequence[float] = (1.0, 2.0),
        error_rates: Sequence[float] = (0.02, 0.9),
        *,
        memory: float = 0.85,
        fading: float = 0.4,
        measurement_noise: float = 0.5,
    ) -> None:
        if len(rates) != 2 or len(error_rates) != 2 or not all(0 < x < 1 for x in error_rates):
            raise InputError("give two rates, and two error_rates between 0 and 1")
        self.rates = torch.tensor([positive(rate, "rates") for rate in rates])
        self._levels = as_floats(error_rates, "error_rates").float().logit()
        self.memory, self.fading = number(memory, "memory", 0, 1), number(fading, "fading", 0)
        self.measurement_noise = number(measurement_noise, "measurement_noise", 0, 1)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        level = self._levels.mean()
        return torch.stack([level, level.sigmoid()]).repeat(n, 1)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.stack(
            [torch.randn(n, generator=generator), torch.rand(n, generator=generator)], 1
        )

    def observe(self, state: Tensor) -> Tensor:
        return state[:, 1:]

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        odds = self._levels[action].lerp(state[:, 0], self.memory) + self.fading * noise[:, 0]
        x = odds.sigmoid()
        y = x + self.measurement_noise * (2 * noise[:, 1] - 1) * torch.minimum(x, 1 - x)
        return torch.stack([odds, y], 1), (1 - x) * self.rates[action]

    def throughput(
        self,
        threshold: float | Tensor,
        seed: int | None = None,
        *,
        links: int = 100,
        steps: int = 50,
    ) -> float:
        """A noisy mean under the paper's rule: the high rate while y is below `threshold`.

        The first 20 steps are a burn-in, and come on top of `steps`.
        """
        generator, total = new_generator(seed), 0.0
        state = self.reset(integer(links, "links", most=10**7), generator)
        for t in range(-20, integer(steps, "steps")):
            action = (state[:, 1] < threshold).long()
            state, delivered = self.step(state, action, self.noise(links, generator))
            total += delivered.mean().item() if t >= 0 else 0
        return total / steps
