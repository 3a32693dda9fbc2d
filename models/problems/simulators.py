"""Ready-made simulators. Wrap one in `Simulation`, or hand it straight to `train`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsa.core.checks import MAX_COUNT, as_floats, integer, number, positive
from torchsa.core.errors import InputError
from torchsa.numerics.generators import new_generator

# CartPole-v1's constants, in metres, kilograms, seconds and radians.
_GRAVITY = 9.8
_POLE_MASS = 0.1
_TOTAL_MASS = 1.1
_HALF_LENGTH = 0.5
_FORCE = 10.0
_TIME_STEP = 0.02
_TRACK_LIMIT = 2.4
_ANGLE_LIMIT = math.radians(12)

_BURN_IN = 20
"""At the default memory of 0.85, a link keeps 4% of its first state after this many steps."""


class CartPole:
    """A pole on a cart, with Gymnasium's CartPole-v1 constants.

    The state is (x, x', θ, θ'), and the action pushes left or right with a force F. With m the
    pole's mass, M the total mass and l half the pole's length, it takes Euler steps of

        a = (F + m l θ'² sin θ) / M
        θ'' = (g sin θ - a cos θ) / (l (4/3 - m cos² θ / M))
        x'' = a - m l θ'' cos θ / M.

    From Barto, Sutton and Anderson, "Neuronlike Adaptive Elements That Can Solve Difficult
    Learning Control Problems" (1983), without friction.
    """

    num_actions = 2
    time_limit = 500
    discount = 0.99
    maximize = True
    observation_names = ("position", "velocity", "angle", "angular velocity")
    action_names = ("push right",)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return (torch.rand(n, 4, generator=generator) - 0.5) / 10

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.empty(n, 0)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _, velocity, angle, angular_velocity = state.T.contiguous()
        sin = angle.sin()
        cos = angle.cos()
        lever = _POLE_MASS * _HALF_LENGTH / _TOTAL_MASS

        # The operations are fused and in place, to spare temporary tensors.
        push = action.to(state.dtype).mul_(2 * _FORCE / _TOTAL_MASS).sub_(_FORCE / _TOTAL_MASS)
        push.addcmul_(angular_velocity * angular_velocity, sin, value=lever)
        inertia = (cos * cos).mul_(-lever).add_(_HALF_LENGTH * 4 / 3)
        angular_acceleration = (_GRAVITY * sin).addcmul_(cos, push, value=-1).div_(inertia)
        acceleration = push.addcmul_(angular_acceleration, cos, value=-lever)

        rates = torch.stack([velocity, acceleration, angular_velocity, angular_acceleration], 1)
        state = state.add(rates, alpha=_TIME_STEP)
        off_track = state[:, 0].abs() > _TRACK_LIMIT
        fallen = state[:, 2].abs() > _ANGLE_LIMIT
        reward = torch.ones_like(sin)
        return state, reward, off_track | fallen


class QueueingNetwork:
    """Queues in series that share one extra server. The action is the station that it helps.

    In each step a job arrives with probability `arrival`, and each busy station finishes one with
    probability ``service[i]``, or `boost` more if it is helped. A job waits if the next station is
    full. The cost is the number of jobs in the network. The defaults have 51^6 states.
    """

    action_names = ("station helped",)

    def __init__(
        self,
        service: Sequence[float] = (0.4, 0.3, 0.45, 0.35, 0.3, 0.4),
        *,
        arrival: float = 0.35,
        boost: float = 0.5,
        capacity: int = 50,
    ) -> None:
        self.service = torch.tensor([number(rate, "service", 0, 1) for rate in service])
        self.arrival = number(arrival, "arrival", 0, 1)
        self.boost = number(boost, "boost", 0, 1)
        self.capacity = integer(capacity, "capacity")
        self.num_actions = len(self.service)
        self.observation_names = tuple(f"jobs at station {k}" for k in range(self.num_actions))

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, self.num_actions)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.rand(n, self.num_actions + 1, generator=generator)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        helped = action[:, None] == torch.arange(self.num_actions)
        service = torch.where(helped, self.service + self.boost, self.service)
        arrived = noise[:, :1] < self.arrival
        served = (noise[:, 1:] < service) & (state > 0)
        # Column i is the flow into station i, and the last is the flow out of the network.
        moving = torch.cat([arrived, served], 1)
        moving[:, :-1] &= state < self.capacity
        flow = moving.to(state)
        return state - flow.diff(), state.sum(1)


class AdaptiveModulation:
    """The paper's radio link: choose the low (0) or the high (1) data rate, for most throughput.

    The packet error rate x is hidden. Its log-odds drift, with noise, towards a level that depends
    on the rate in use. What is observed is an unbiased measurement y of x. A step delivers
    (1 - x) times the rate. The paper gives the structure; these numbers are the library's own.

    With z the log-odds of x, u the action, w standard normal and v uniform on (-1, 1),

        z ← memory z + (1 - memory) logit(error_rates[u]) + fading w
        y = x + measurement_noise min(x, 1 - x) v.
    """

    num_actions = 2
    maximize = True
    observation_names = ("measured error rate",)
    action_names = ("high rate",)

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
        self.memory = number(memory, "memory", 0, 1)
        self.fading = number(fading, "fading", 0)
        self.measurement_noise = number(measurement_noise, "measurement_noise", 0, 1)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        level = self._levels.mean()
        return torch.stack([level, level.sigmoid()]).repeat(n, 1)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        normal = torch.randn(n, generator=generator)
        uniform = torch.rand(n, generator=generator)
        return torch.stack([normal, uniform], 1)

    def observe(self, state: Tensor) -> Tensor:
        return state[:, 1:]

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        drifted = self._levels[action].lerp(state[:, 0], self.memory)
        log_odds = drifted + self.fading * noise[:, 0]
        error_rate = log_odds.sigmoid()
        margin = torch.minimum(error_rate, 1 - error_rate)
        measurement = error_rate + self.measurement_noise * (2 * noise[:, 1] - 1) * margin
        delivered = (1 - error_rate) * self.rates[action]
        return torch.stack([log_odds, measurement], 1), delivered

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
        generator = new_generator(seed)
        state = self.reset(integer(links, "links", most=MAX_COUNT), generator)
        total = 0.0
        for t in range(_BURN_IN + integer(steps, "steps")):
            action = (state[:, 1] < threshold).long()
            state, delivered = self.step(state, action, self.noise(links, generator))
            if t >= _BURN_IN:
                total += delivered.mean().item()
        return total / steps
